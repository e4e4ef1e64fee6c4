"""The gradient of the Lagrangian at one time point."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.forms.compiled import derivative_by_numbers
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.fem.verification.functionals import Functionals
from kktsolve.fem.verification.gauge import Blocks
from kktsolve.fem.verification.limits import Limit
from kktsolve.fem.verification.prior import PriorTerm
from kktsolve.fem.verification.readings import Readings
from kktsolve.fem.verification.state_equation import StateEquation
from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.problem.expressions import terminals
from kktsolve.problem.functionals import existing_rates
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, summed

# An unknown Function, and the time point whose value of it is meant.
Key = tuple[fd.Function, int]


class Gradient:
    """The ``sums`` of some dual vectors by unknown, and those of the sizes of their ``terms``."""

    def __init__(self) -> None:
        self.sums: dict[Key, Any] = defaultdict(float)
        self.terms: dict[Key, Any] = defaultdict(float)

    def add(self, vectors: Mapping[Key, Array], factor: float = 1.0, doubt: float = 0.0) -> None:
        """The factor itself may be in ``doubt``."""
        for key, vector in vectors.items():
            self.sums[key] += factor * vector
            self.terms[key] += (abs(factor) + doubt) * abs(vector)


class Lagrangian:
    """share · J + pᵀc + λᵀg + νᵀh. ``reaches`` sums how far the unknowns can move J, and each h."""

    def __init__(
        self,
        candidate: Candidate,
        equation: StateEquation,
        functionals: Functionals,
        readings: Sequence[Readings],
        priors: Sequence[PriorTerm],
        limits: Sequence[Limit],
        factors: Mapping[str | None, float],
    ) -> None:
        self.candidate, self.equation, self.functionals = candidate, equation, functionals
        self.readings, self.limits, self.factors, self.state = readings, limits, factors, candidate.state
        self.priors, self.adjoints = priors, candidate.series(candidate.solution.adjoint)
        self.blocks = {function: Blocks.of(self.space(function)) for function in candidate.values}
        self.reaches: dict[str | None, float] = defaultdict(float)
        self._is_controlled = bool(candidate.discrete.dirichlet.controlled_by([*candidate.controls]))

    def space(self, function: fd.Function) -> Any:
        is_own = function is self.state or spaces.is_real(function)
        return function.function_space() if is_own else self.candidate.controls[function].space

    def key(self, function: fd.Function, point: int) -> Key:
        if function is self.state:
            return function, point
        segment = self.candidate.controls[function].segment
        return function, 0 if segment.static else max(point, segment.first)

    def _partials(self, functional: ufl.Form, point: int, rule: Any = None) -> dict[Key, Array]:
        candidate, found = self.candidate, dict[Key, Any]()
        takers = [(f, f, {point: 1.0}) for f in candidate.values if f is not self.state or point >= self.equation.first]
        if rule is not None:
            taps = candidate.set_rates(rule, point)
            takers += [(rate, rate.of, taps) for rate in existing_rates([*candidate.controls])]
        for taker, function, factors in takers:
            if (vector := candidate.assemble.gradient(functional, taker, self.space(function))) is not None:
                for other, factor in factors.items():
                    key = self.key(function, other)
                    found[key] = found.get(key, 0) + factor * vector
        return found

    def _reach(self, vectors: Mapping[Key, Array], sizes: Mapping[fd.Function, Array]) -> float:
        return sum(float(sizes[f] @ self.blocks[f].sums(abs(vector))) for (f, _), vector in vectors.items())

    def at(self, point: int, adjoint_change: Array | float = 0.0, is_counted: bool = False) -> Gradient:
        """The user's Functions hold the point's values."""
        candidate, gradient, assemble = self.candidate, Gradient(), self.candidate.assemble
        statement, claim = candidate.statement, candidate.claim
        sizes = {f: candidate.sizes(f, candidate.claimed(f, claim.sizes)) for f in candidate.values}
        scales = {f: np.maximum(own, candidate.claimed(f, claim.scales)) for f, own in sizes.items()}
        for term, form, (weight, rule), slope, curvature in self.functionals.slopes(point):
            partials = self._partials(assemble.functional(form), point, rule)
            reach = weight * self._reach(partials, sizes if term.name is None else scales)
            # An integral over time answers to the errors at all points.
            doubt = curvature * reach * (candidate.partition.points if term.is_terminal else 1)
            factor = self.factors[term.name] * weight
            gradient.add(partials, factor * slope, abs(factor) * doubt)
            self.reaches[term.name] += is_counted * (abs(slope) + claim.tolerance * doubt) * reach
        for readings in (each for each in self.readings if point in each.shares and point >= self.equation.first):
            vector, doubts = readings.gradient(point, candidate.blocks[self.state].spread(sizes[self.state]))
            gradient.add({(self.state, point): vector}, self.factors[None])
            gradient.terms[self.state, point] += self.factors[None] * doubts
            self.reaches[None] += is_counted * self._reach({(self.state, point): vector}, sizes)
        for readings in (each for each in self.readings if each.displacement is not None and point in each.shares):
            gradient.add({(readings.displacement, 0): readings.shape_gradient(point)}, self.factors[None])
        for prior in (each for each in self.priors if point == each.point):
            partials = {(prior.control, 0): prior.gradient()}
            gradient.add(partials, self.factors[None])
            self.reaches[None] += is_counted * self._reach(partials, sizes)
        for limit in self.limits:
            if (tested := limit.tested(point)) is not None:
                gradient.add(self._partials(tested[0], point, limit.rule), tested[1])
        for piece in self.equation.pieces(point, statement.equation, statement.evolution and statement.evolution.mass):
            kept = 1.0 if piece.kept is None else piece.kept
            with self.equation.with_only(piece.kept):
                adjoints = (w * (self.adjoints(k) + (k == point) * adjoint_change) for k, w in piece.rows.items())
                multiplier = sum(adjoints) * kept * candidate.free
                partials = self._partials(assemble.functional(piece.form, multiplier), point)
            gradient.add({key: each * kept if key[0] is self.state else each for key, each in partials.items()})
        if self._is_controlled and point >= self.equation.first:
            self._add_reactions(gradient, point)
        return gradient

    def _add_reactions(self, gradient: Gradient, point: int) -> None:
        """A control in a Dirichlet value feels the derivative by the coefficients that it sets."""
        candidate, is_open = self.candidate, ~self.candidate.free
        reactions = gradient.sums[self.state, point] + np.zeros(len(is_open))
        pairs = zip(candidate.conditions[self.state], candidate.statement.conditions, strict=True)
        for applied, condition in reversed([*pairs]):
            own = np.zeros(len(applied.places))
            own[applied.nodes] = (reactions * is_open)[applied.fixed]
            is_open[applied.fixed] = False
            for function in (f for f in candidate.controls if f in terminals(condition.value)):
                if point >= candidate.controls[function].segment.first:
                    vector = self._pulled_back(own, condition.value, applied.bc.function_space(), function, point)
                    gradient.add({self.key(function, point): vector})

    def _pulled_back(self, dual: Array, value: Any, space: Any, function: fd.Function, point: int) -> Array:
        candidate, comm, is_number = self.candidate, self.candidate.partition.space, spaces.is_real(function)

        def derived() -> tuple[Any, Any]:
            if is_number:
                direction = fd.Constant(np.zeros(int(np.prod(function.ufl_shape))))
                slope = derivative_by_numbers(value, [function], direction)
            else:
                direction, slope = None, ufl.derivative(value, function, fd.TrialFunction(self.space(function)))
            return ufl.algorithms.expand_derivatives(slope), direction

        slope, direction = candidate.assemble.once((value, function), derived)

        def matrix() -> Any:
            if not is_number:
                return Sparse(comm, fd.assemble(fd.interpolate(slope, space.collapse()), mat_type="aij").petscmat)
            columns = []
            for unit in np.eye(direction.ufl_shape[0]):
                internals.write(direction, unit)
                columns.append(internals.read(spaces.interpolant(slope, space.collapse())))
            return np.array(columns)

        varies = candidate.clock.drives(slope) or not terminals(slope).isdisjoint(
            {*candidate.values, *candidate.clock.scenario}
        )
        lift = matrix() if varies else candidate.assemble.once((slope, space), matrix)
        return summed(comm, lift[:, dual != 0] @ dual[dual != 0]) if is_number else lift.transpose_times(dual)
