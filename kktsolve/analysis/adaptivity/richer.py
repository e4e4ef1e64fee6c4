"""An optimum beside a richer discretisation of its problem, and the maps between the two."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from kktsolve.analysis.optimum import Optimum
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.goal import Goal
from kktsolve.fem.problems import FormProblem
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.transfer.embedding import Embedding
from kktsolve.fem.transfer.richer_arguments import Enricher
from kktsolve.kkt.system import Triple
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.model.records import Iterate, Pair
from kktsolve.multigrid.levels import Level
from kktsolve.problem.reading import aliases_of, resolved
from kktsolve.runtime.parallel import Array


def _coarsened(up: Embedding, level: Level) -> tuple[Sparse, Level]:
    return up.of_states(), level


class Richer:
    """The ``fine`` instance has one degree more ``in_time``, or else in space. ``kept`` is as for an ``Enricher``."""

    def __init__(self, optimum: Optimum, in_time: bool) -> None:
        self.coarse, self.in_time = optimum.forms, in_time
        coarse, statement = self.coarse, self.coarse.statement
        coarse.restore_guess()
        arguments = resolved(coarse.arguments, statement)
        if arguments.risk is not None:
            # To first order a risk is the mean with its own weights.
            weights = optimum.point.risk_weights  # type: ignore[attr-defined]
            arguments = replace(arguments, risk=None, scenario_weights=weights.clip(0) / weights.clip(0).sum())
        self._enricher = None if in_time else Enricher(statement)
        if self._enricher is None:
            arguments = replace(arguments, scheme=Tableau(coarse.discrete.partition.tableau.degree + 1, False))  # type: ignore[call-arg]
        else:
            arguments = self._enricher.arguments(arguments)
        self.kept = self._enricher.kept if self._enricher else {}
        assert isinstance(optimum.problem, FormProblem)
        fine = optimum.problem._restated(arguments)._instance("estimate_")
        assert isinstance(fine, FormInstance | ScenarioInstance)
        self.fine = fine
        pairs, matrices = [*zip(coarse.members, self.fine.members, strict=True)], dict[Any, Any]()
        self._up = [Embedding(low.discrete, high.discrete, matrices) for low, high in pairs]
        self._down = [Embedding(high.discrete, low.discrete, matrices) for low, high in pairs]

        if not in_time:
            # For multigrid the optimum's own space is the next level, with all that lie below it.
            level, below = self.fine.members[0].model.level, coarse.members[0].model.level
            level.coarsen, level.refinements = partial(_coarsened, self._up[0], below), below.refinements + 1

    def goal(self, form: Any, is_terminal: bool) -> Goal:
        statement = self.coarse.statement
        form = aliases_of(self.coarse.arguments, statement.unknowns, statement.scenario)(form)
        return Goal(self.fine, self._enricher(form) if self._enricher else form, is_terminal)

    def raised(self, x: Iterate, is_change: bool = True) -> Iterate:
        """Return the same functions as a fine iterate. Pointwise multipliers stay at their points."""
        triples = zip(self._up, self._down, self.coarse.split(x), strict=True)
        parts = [replace(up(own, is_change), pointwise=down.multipliers(own.pointwise)) for up, down, own in triples]
        return replace(self.fine.join(parts), integral=x.integral)

    def surplus(self, change: Iterate) -> Iterate:
        """Return what is left of a fine change after its interpolant is taken away."""
        triples = zip(self._up, self._down, self.fine.split(change), strict=True)
        return change.plus(self.fine.join([up(down(own, True), True) for up, down, own in triples]), -1)

    def restricted(self, dual: Triple) -> Triple:
        """Apply the transpose of ``raised`` to the residuals of the optimality conditions."""
        coarse, fine = self.coarse, self.fine
        parts = fine.split(replace(fine.model.iterate_at(dual.y, dual.u), adjoint=dual.p))
        share = 1 / coarse.total([1] * len(parts))
        own = [up.transpose(x.y, share * x.u, x.adjoint) for up, x in zip(self._up, parts, strict=True)]
        by_adjoint = [
            replace(m.model.iterate_at(y, u), adjoint=p) for m, (y, u, p) in zip(coarse.members, own, strict=True)
        ]
        return Triple(*coarse.joined([Pair(y, u) for y, u, _ in own]), coarse.join(by_adjoint).adjoint)

    def rises(self, x: Iterate, values: Array) -> Array:
        """Return how far the fine constraints with these ``values`` rise around each point of the coarse ``x``."""
        model = self.fine.model
        given = self.fine.split(replace(model.iterate_at(model.state_weights, model.lower), pointwise=values))
        quadruples = zip(self._up, self._down, given, self.coarse.split(x), strict=True)
        parts = [replace(own, pointwise=down.rises(each.pointwise, up)) for up, down, each, own in quadruples]
        return self.coarse.join(parts).pointwise
