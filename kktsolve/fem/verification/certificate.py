"""The whole check of a result, over all time points and scenarios."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from kktsolve.fem.verification.adjoint import AdjointEquation, rough_terms
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.fem.verification.controls import ControlCheck
from kktsolve.fem.verification.functionals import Functionals
from kktsolve.fem.verification.lagrangian import Gradient, Key, Lagrangian
from kktsolve.fem.verification.limits import Limit
from kktsolve.fem.verification.prior import PriorTerm
from kktsolve.fem.verification.readings import Readings
from kktsolve.fem.verification.state_equation import StateEquation
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.model.claims import AGREEMENT, GIVEN_PENALTY, NUDGE, OFFSET_SHARE, Certificate, Finding, limit_misses
from kktsolve.problem.arguments import as_list
from kktsolve.runtime.parallel import Comm, anywhere, count, summed

_NO_ADJOINT = "a run within a memory budget keeps no adjoint"


class ScenarioCheck:
    """One scenario, or a problem without any. Its Lagrangian has a ``weight``, and the objective a ``share`` in it."""

    def __init__(
        self, candidate: Candidate, nullspace: Nullspace, unavoidable: float, weight: float = 1.0, share: float = 1.0
    ) -> None:
        self.candidate, self.nullspace, self.weight, self.share = candidate, nullspace, weight, share
        self.equation, self.functionals = StateEquation(candidate, unavoidable), Functionals(candidate)
        pairs = zip(candidate.statement.observed, as_list(candidate.given.observations), strict=True)
        self.readings = [Readings(candidate, observed, given.of) for observed, given in pairs]
        self.priors = [PriorTerm(candidate, prior) for prior in candidate.statement.priors]
        self.limits = [Limit(candidate, constraint) for constraint in candidate.discrete.constraints]
        self.reaches: dict[str | None, float] = defaultdict(float)

    def feasibility(self) -> None:
        """Check all that needs no derivative, and sum the objective with the size of its terms."""
        parts: list[Any] = [self.equation, self.functionals, *self.readings, *self.priors, *self.limits]
        for point in self.candidate.points:
            self.candidate.load(point)
            for part in parts:
                part.add(point)
        self.equation.finish()
        self.functionals.finish()
        own = self.functionals.sums[None], self.functionals.sizes[None]
        others = [each.finish() for each in self.readings] + [each.finish() for each in self.priors]
        self.objective, self.size = np.sum([own, *others], axis=0)

    def optimality(self, total: Gradient) -> None:
        """Check the adjoint equation, and add the derivative by the controls to ``total``."""
        candidate = self.candidate
        factors: dict[str | None, float] = {None: self.share}
        factors |= {name: candidate.solution.multipliers[name] for name in candidate.statement.integrals}
        self.lagrangian = Lagrangian(
            candidate, self.equation, self.functionals, self.readings, self.priors, self.limits, factors
        )
        adjoint = AdjointEquation(self.lagrangian, self.nullspace)
        for point in candidate.points:
            candidate.load(point)
            adjoint.add(point, gradient := self.lagrangian.at(point, is_counted=True))
            for key in (key for key in gradient.sums if key[0] is not candidate.state):
                total.sums[key] += self.weight * gradient.sums[key]
                total.terms[key] += self.weight * gradient.terms[key]
        self.reaches |= {name: summed(candidate.partition.time, self.lagrangian.reaches[name]) for name in factors}

    def add_rough_terms(self, total: Gradient) -> None:
        """Add to the terms of the controls what a rough error of all unknowns can cause."""
        for point in self.candidate.points:
            self.candidate.load(point)
            for key, terms in rough_terms(self.lagrangian, point, self.lagrangian.at(point)).terms.items():
                total.terms[key] += 0 if key[0] is self.candidate.state else self.weight * terms

    def findings(self, l1_cost: float) -> dict[str, Finding]:
        candidate, claim, sums = self.candidate, self.candidate.claim, self.functionals.sums
        gap = abs(self.objective + l1_cost - claim.objective)
        terms = self.size + l1_cost + self.reaches[None] + NUDGE * claim.gain
        found = Certificate({"objective": Finding("the stated objective", gap, AGREEMENT * terms)})
        for name, integral in candidate.statement.integrals.items():
            reach = self.reaches[name] + OFFSET_SHARE * self.functionals.sizes[name]
            excesses = np.array([sums[name] - integral.upper, integral.lower - sums[name]])
            key, slack = f"constraint '{name}'", max(claim.tolerance, claim.limit_tolerance) * reach
            found.add({key: Finding(f"the {key}", float(np.maximum(excesses.max(), 0)), slack)})
            # A multiplier belongs to the limit that its sign names. If there is no such limit, its sign is wrong.
            multiplier = candidate.solution.multipliers[name]
            excess = excesses[int(multiplier < 0)]
            signed = np.array(abs(multiplier) * (-1 if excess == -np.inf else 1))
            for kind, gain in limit_misses(excess, signed, reach, slack).items():
                found.add({kind: Finding(f"the {kind}", float(gain), claim.tolerance * claim.gain, f" of the {key}")})
        found.add(candidate.gauge.findings())
        return found.findings


def certify(checks: Sequence[ScenarioCheck], groups: Comm = MPI.COMM_SELF) -> list[dict[str, Finding]]:
    """Return the findings of each of this group's scenarios. The first has those of the controls too."""
    first = checks[0].candidate
    controls = [
        ControlCheck([each.candidate for each in checks], groups, i) for i in range(len(first.statement.declared))
    ]
    for check in checks:
        check.feasibility()
    l1_cost = summed(first.partition.time, sum(control.feasibility() for control in controls))
    if first.solution.adjoint is not None:
        _stationarity(checks, groups, controls)
    return [check.findings(l1_cost) for check in checks]


def _stationarity(checks: Sequence[ScenarioCheck], groups: Comm, controls: Sequence[ControlCheck]) -> None:
    first, own = checks[0].candidate, Gradient()
    for check in checks:
        check.optimality(own)
    sums, gain = _joined(own.sums, controls, groups), first.claim.gain * checks[0].weight

    def misses() -> list[tuple[Any, ...]]:
        terms = _joined(own.terms, controls, groups)
        return [
            (*miss, first.place(control.space, slot, np.flatnonzero(control.kept)))
            for control in controls
            for slot in control.slots
            for miss in control.misses(slot, sums[control.function, slot], terms[control.function, slot], gain)
        ]

    found = misses()
    # Only a gradient that is not small beside its summands needs a closer look.
    fails = count(first.partition.world, np.array([not (values <= allowed).all() for _, values, allowed, _ in found]))
    if anywhere(groups, fails):
        for check in checks:
            check.add_rough_terms(own)
        found = misses()
    for miss in found:
        first.gauge.see(*miss)


def _joined(vectors: dict[Key, Any], controls: Sequence[ControlCheck], groups: Comm) -> dict[Key, Any]:
    """Return the sums over all time ranks and groups, for the slots that this rank owns."""
    joined, time = {}, controls[0].candidate.partition.time
    for control in controls:
        function = control.function
        foreign = {slot: each for (f, slot), each in vectors.items() if f is function and slot not in control.slots}
        if control.control.is_static:
            parts = [{0: summed(time, np.zeros(len(control.kept)) + foreign.get(0, 0))}]
        else:
            # A slot is touched only from the steps next to it, or across the end of a period.
            ways = [1, -1][: time.size - 1]
            parts = [
                time.sendrecv(foreign, (time.rank + way) % time.size, source=(time.rank - way) % time.size)
                for way in ways
            ]
        for slot in control.slots:
            own = (
                np.zeros(len(control.kept))
                + vectors.get((function, slot), 0)
                + sum(part.get(slot, 0) for part in parts)
            )
            joined[function, slot] = summed(groups, own) if groups.size > 1 else own
    return joined


def not_checked(candidate: Candidate) -> dict[str, str]:
    reasons = {"optimality": _NO_ADJOINT} if candidate.solution.adjoint is None else {}
    if candidate.claim.gamma and candidate.discrete.constraints:
        reasons["pointwise constraints"] = GIVEN_PENALTY
    return reasons
