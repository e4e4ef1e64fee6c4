"""Time discretisations, as the weights with which forms are summed over the time points."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from kktsolve.problem.expressions import components_of
from kktsolve.runtime.parallel import Array

Rows = dict[int, list[tuple[int, float]]]


class RateRule(NamedTuple):
    """Weights in time, and for each point the two slots and the step whose ``differences`` give a control's rate."""

    weights: dict[int, float]
    differences: dict[int, tuple[tuple[int, int], float]]


class Stationary:
    """No time: one point, with weight 1. ``weights`` is the quadrature rule in time."""

    is_piecewise_constant = True

    def __init__(self) -> None:
        self.times = np.zeros(1)
        self.weights = {0: 1.0}
        self.interval_lengths = np.ones(1)

    def home(self, point: int) -> int:
        """Return the time point that stands for one. If time is periodic, the last stands for the first."""
        return point

    def after(self, point: int) -> int | None:
        """Return the point at the end of the interval that starts at one."""
        return None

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

    def sample(self, times: Array) -> tuple[Array, Array]:
        """Return the point at or after each time, and the share of the point before it in the state there."""
        return np.zeros(len(times), int), np.zeros(len(times))


class ImplicitEuler(Stationary):
    """dG0: state and control are constant on each interval, and forms are taken at its end."""

    def __init__(self, times: Array, is_periodic: bool) -> None:
        self.times, self.last, self.is_periodic = times, len(times) - 1, is_periodic
        self.steps = dict(enumerate(np.diff(times).tolist(), start=1))
        self.weights, self.points = self.steps, range(is_periodic, len(times))
        self.interval_lengths = np.array([self.steps[1], *self.steps.values()])

    def home(self, point: int) -> int:
        return self.last if self.is_periodic and point == 0 else point

    def after(self, point: int) -> int | None:
        return point + 1 if point < self.last else 1 if self.is_periodic else None

    def differences(self) -> Rows:
        return {k: [(row, sign) for row, sign in ((k, 1.0), (self.after(k), -1.0)) if row] for k in self.points}

    def rate_rules(self) -> list[RateRule]:
        """The control may start at any value, so it has no rate on the first interval."""
        jumps = {k: ((self.home(k - 1), k), step) for k, step in self.steps.items() if self.home(k - 1)}
        return [RateRule(self.steps, jumps)]

    def forms(
        self, equation: ufl.Form, mass: ufl.Form | None, state: fd.Function, multiplier_fields: Collection[int]
    ) -> list[ufl.Form]:
        return [mass, equation]

    def rows(self) -> list[Rows]:
        return [self.differences(), {k: [(k, step)] for k, step in self.steps.items()}]

    def sample(self, times: Array) -> tuple[Array, Array]:
        tolerance = 1e-9 * min(self.steps.values())
        return np.searchsorted(self.times, times - tolerance).clip(0, self.last), np.zeros(len(times))


class CrankNicolson(ImplicitEuler):
    """cG1: state and control are linear on each interval, and forms are summed by the trapezoidal rule."""

    is_piecewise_constant = False

    def __init__(self, times: Array, is_periodic: bool) -> None:
        super().__init__(times, is_periodic)
        self.halves = {k: [(r, self.steps[r] / 2) for r, _ in rows] for k, rows in self.differences().items()}
        self.weights = {k: sum(weight for _, weight in rows) for k, rows in self.halves.items()}

    def rate_rules(self) -> list[RateRule]:
        """Each interval has its own rate, at both of its ends."""
        slopes = [((self.home(k - 1), k), step) for k, step in self.steps.items()]
        return [
            RateRule({ends[side]: step / 2 for ends, step in slopes}, {slope[0][side]: slope for slope in slopes})
            for side in (0, 1)
        ]

    def forms(
        self, equation: ufl.Form, mass: ufl.Form | None, state: fd.Function, multiplier_fields: Collection[int]
    ) -> list[ufl.Form]:
        if not multiplier_fields:
            return [mass, equation]
        # A pressure belongs to an interval and its constraint to the interval's end. Averaging them
        # too would let any error in the initial value oscillate for ever.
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
        differences, at_ends = super().rows()
        return [differences, self.halves, at_ends]

    def sample(self, times: Array) -> tuple[Array, Array]:
        points, _ = super().sample(times)
        return points, ((self.times[points] - times) / self.interval_lengths[points]).clip(0, 1)


SCHEMES = {"dG0": ImplicitEuler, "cG1": CrankNicolson}
