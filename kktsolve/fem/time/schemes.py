"""Time discretisations, as the weights with which forms are summed over the time points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from kktsolve.linalg.spacetime.tableau import ONE_STAGE, Tableau, lagrange, slopes
from kktsolve.problem.expressions import components_of
from kktsolve.runtime.parallel import Array

Rows = dict[int, list[tuple[int, float]]]


class RateRule(NamedTuple):
    """Weights in time, and for each point the slots and the factors whose sum is a control's rate there."""

    weights: dict[int, float]
    taps: Rows


class Stationary:
    """No time: one point, with weight 1.

    ``weights`` is the quadrature rule in time, and ``interval_lengths`` has the time that each point stands for.
    """

    tableau = ONE_STAGE

    def __init__(self) -> None:
        self.times = np.zeros(1)
        self.weights = {0: 1.0}
        self.interval_lengths = np.ones(1)

    def home(self, point: int) -> int:
        """Return the time point that stands for one. If time is periodic, the last stands for the first."""
        return point

    def neighbours(self, point: int) -> list[int]:
        """Return the points that share a polynomial with one."""
        return [point]

    def rate_rules(self) -> list[RateRule]:
        """Return the sums that make up the integral over time of a form with the rate of a control."""
        return []

    def forms(
        self, equation: ufl.Form, mass: ufl.Form | None, state: fd.Function, multiplier_fields: Collection[int]
    ) -> list[ufl.Form]:
        """Return the forms whose values make up the state equation."""
        return [equation]

    def rows(self) -> list[Rows]:
        """Return for each form, and each time point, the rows (slot, weight) to which its value is added."""
        return [{0: [(0, 1.0)]}]

    def sample(self, times: Array, jumps: bool = False) -> tuple[Array, Array]:
        """Return a row of time points for each time, and their shares in the state, or in what ``jumps``, there."""
        return np.zeros((len(times), 1), int), np.ones((len(times), 1))


class Scheme(Stationary):
    """A tableau on the steps between the times of a ``grid``. The time points are the start and all stages."""

    def __init__(self, grid: Array, tableau: Tableau, is_periodic: bool) -> None:
        self.grid, self.tableau, self.is_periodic = grid, tableau, is_periodic
        self.times, self.lengths = tableau.stage_times(grid), np.diff(grid)
        self.last = len(self.times) - 1
        # For each step, the point before it and then its stages.
        self.steps = np.add.outer(np.arange(0, self.last, tableau.stages), np.arange(tableau.stages + 1))
        self.steps[0, 0] = self.home(0)
        weights = np.bincount(self.steps.ravel(), np.outer(self.lengths, tableau.weights).ravel())
        self.weights = {point: weight for point, weight in enumerate(weights.tolist()) if weight}
        self.interval_lengths = np.outer(self.lengths, tableau.shares).ravel()[[0, *range(self.last)]]

    def home(self, point: int) -> int:
        return self.last if self.is_periodic and point == 0 else point

    def neighbours(self, point: int) -> list[int]:
        step, first = (point - 1) // self.tableau.stages, int(not self.tableau.is_continuous)
        near = self.steps[[step % len(self.steps), (step + 1) % len(self.steps)], first:].tolist()
        return sorted({point}.union(*(points for points in near if point in points)))

    def rate_rules(self) -> list[RateRule]:
        """A rate includes the jump from the step before, so the first step of a discontinuous control has its own rule.

        A continuous control has two rates where steps meet, and the last rule has the earlier.
        """
        tableau, steps = self.tableau, [*zip(self.steps.tolist(), self.lengths.tolist(), strict=True)]
        usual, first, rules = slopes(tableau.points, tableau.points), np.zeros((tableau.stages + 1,) * 2), []
        first[1:, 1:] = slopes(tableau.nodes, tableau.nodes)
        for places in [[0]] * tableau.is_continuous + [[*range(1, len(usual))]]:
            rules.append(rule := RateRule({}, {}))
            for points, length in steps:
                table = usual if points[0] or tableau.is_continuous else first
                for place in places:
                    rule.weights[points[place]] = length * float(tableau.weights[place])
                    if taps := [(k, float(w) / length) for k, w in zip(points, table[place], strict=True) if w]:
                        rule.taps[points[place]] = taps
        return rules

    def forms(
        self, equation: ufl.Form, mass: ufl.Form | None, state: fd.Function, multiplier_fields: Collection[int]
    ) -> list[ufl.Form]:
        if not (multiplier_fields and self.tableau.is_continuous):
            return [mass, equation]
        # A pressure and its constraint belong to the stages of a step. If the step before entered
        # too, any error in the initial value would oscillate for ever.
        (test,) = equation.arguments()
        fields = [i for i, sub in enumerate(state.function_space()) for _ in range(sub.value_size)]

        def joined(main: Any, multipliers: Any) -> ufl.core.expr.Expr:
            entries = zip(fields, components_of(main), components_of(multipliers), strict=True)
            return ufl.as_vector([second if field in multiplier_fields else first for field, first, second in entries])

        zero, marker = ufl.zero(state.ufl_shape), fd.Function(state.function_space())
        momentum, constraint = (fd.replace(equation, {test: joined(*pair)}) for pair in ((test, zero), (zero, test)))
        averaged = fd.replace(momentum, {state: joined(state, zero)})
        # As a difference, a linear pressure term would look nonlinear, and be assembled again at every step.
        marked = fd.replace(momentum, {state: joined(state, marker)})
        pressure = ufl.algorithms.expand_derivatives(ufl.derivative(marked, marker, state))
        if marker in pressure.coefficients():
            pressure = momentum - averaged
        return [mass, averaged, constraint + pressure]

    def rows(self) -> list[Rows]:
        tableau, of_pressures = self.tableau, np.pad(self.tableau.multipliers, ((0, 0), (1, 0)))
        tables = (tableau.mass, 1 + 0 * self.lengths), (tableau.equation, self.lengths), (of_pressures, self.lengths)
        return [self._rows(*each) for each in tables]

    def _rows(self, table: Array, factors: Array) -> Rows:
        rows: Rows = defaultdict(list)
        entries = [(1 + i, j, float(table[i, j])) for i, j in np.argwhere(table).tolist()]
        for points, factor in zip(self.steps.tolist(), factors.tolist(), strict=True):
            for row, column, weight in entries:
                rows[points[column]].append((points[row], factor * weight))
        return dict(sorted(rows.items()))

    def sample(self, times: Array, jumps: bool = False) -> tuple[Array, Array]:
        tolerance, first = 1e-9 * self.lengths.min(), int(jumps or not self.tableau.is_continuous)
        steps = np.searchsorted(self.grid, times - tolerance).clip(0, len(self.steps)) - 1
        shares = lagrange(self.tableau.points[first:], ((times - self.grid[steps]) / self.lengths[steps]).clip(0, 1))
        points, is_start = self.steps[steps, first:], steps < 0
        points[is_start], shares[is_start] = self.home(0), np.eye(1, shares.shape[1])
        return points, shares
