"""Time discretisations, as the weights with which forms are summed over the time points."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.linalg.parallel import Array
from kktsolve.problem.expressions import components_of

Rows = dict[int, list[tuple[int, float]]]


class Stationary:
    """No time: one point, with weight 1. ``weights`` is the quadrature rule in time."""

    def __init__(self) -> None:
        self.times = np.zeros(1)
        self.weights = {0: 1.0}
        self.interval_lengths = np.ones(1)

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

    def __init__(self, times: Array) -> None:
        self.times, self.last = times, len(times) - 1
        self.steps = dict(enumerate(np.diff(times).tolist(), start=1))
        self.weights = self.steps
        self.interval_lengths = np.array([self.steps[1], *self.steps.values()])

    def differences(self) -> Rows:
        return {
            k: [(row, sign) for row, sign in ((k, 1.0), (k + 1, -1.0)) if row in self.steps]
            for k in range(self.last + 1)
        }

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

    def __init__(self, times: Array) -> None:
        super().__init__(times)
        self.halves = {k: [(r, self.steps[r] / 2) for r in (k, k + 1) if r in self.steps] for k in range(self.last + 1)}
        self.weights = {k: sum(weight for _, weight in rows) for k, rows in self.halves.items()}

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
