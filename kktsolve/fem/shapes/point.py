"""A point of the pulled-back model, seen through a chart."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kktsolve.fem.shapes.cells import BARRIER_FROM, quality
from kktsolve.fem.shapes.chart import RTOL, Chart
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.operators import Diagonal, Implicit, Operator, Zero
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Hessian, Iterate, Pair
from kktsolve.runtime.parallel import Array, anywhere, count


@dataclass(frozen=True, eq=False)
class Controls:
    """The map from the controls to those of the pulled-back model, in which the displacement comes last.

    The chart's centre has the motion ``origin``. Of the groups of an ensemble, only one ``holds`` the controls.
    The barrier has the weight ``pressure``.
    """

    chart: Chart
    origin: Array
    others: int
    holds: bool
    groups: Any
    pressure: float = 0.0

    def change(self, du: Array) -> Array:
        return np.append(du[: self.others], self.chart.extended(du[self.others :])) if self.holds else du

    def dual(self, force: Array) -> Array:
        return np.append(force[: self.others], self.chart.restricted(force[self.others :])) if self.holds else force

    def displacement(self, u: Array) -> Array:
        """Every group gets it."""
        with self.chart.products_to(RTOL):
            own: Any = self.chart.centre + self.chart.extended(u[self.others :] - self.origin) if self.holds else None
        return self.groups.bcast(own) if self.groups.size > 1 else own

    def padded(self, values: Array, others: Array | None = None) -> Array:
        """Return the vector that ends with these values."""
        return np.append(
            np.zeros(self.others) if others is None else others[: self.others], values[: self.holds * len(values)]
        )


class ShapePoint(Point):
    def __init__(
        self, model: Model, controls: Controls, at: Callable[[Array, Array], Point], y: Array, u: Array
    ) -> None:
        super().__init__(model, y, u)
        self.controls, self.displacement, self.cells = controls, controls.displacement(u), controls.chart.cells
        self.inner = at(y, controls.padded(self.displacement, u))

    @cached_property
    def is_barred(self) -> bool:
        is_poor = quality(self.cells.maps(self.displacement)) < BARRIER_FROM
        return bool(self.controls.pressure) and count(self.model.comm, is_poor) > 0

    @cached_property
    def barrier_force(self) -> Array:
        force = self.cells.barrier_gradient(self.displacement) if self.is_barred else 0 * self.displacement
        return self.controls.pressure * force

    @cached_property
    def objective(self) -> float:
        return self.inner.objective + (
            self.is_barred and self.controls.pressure * self.cells.barrier(self.displacement)
        )

    @property
    def stated_objective(self) -> float:
        return self.inner.stated_objective

    @property
    def scenario_objectives(self) -> Array:
        return self.inner.scenario_objectives

    def __getattr__(self, name: str) -> Any:
        """What only scenarios have, such as their risk weights."""
        return getattr(object.__getattribute__(self, "inner"), name)

    @cached_property
    def derivative(self) -> Pair:
        by_state, by_control = self.inner.derivative
        return Pair(by_state, self._restricted(by_control + self.controls.padded(self.barrier_force)))

    def _restricted(self, force: Array) -> Array:
        with self.controls.chart.products_to(RTOL):
            return self.controls.dual(force)

    def _inner_iterate(self, x: Iterate) -> Iterate:
        return replace(x, u=self.inner.u, bound=0 * self.inner.u)

    def state_gradient(self, x: Iterate) -> Array:
        return self.model.nullspace.compatible(self.inner.state_gradient(self._inner_iterate(x)))

    def control_gradient(self, x: Iterate) -> Array:
        """The terms are summed first, since each pass through the chart is a solve."""
        force = self.inner.control_gradient(self._inner_iterate(x))
        return self._restricted(force + self.controls.padded(self.barrier_force))

    @cached_property
    def residual(self) -> Array:
        return self.model.nullspace.compatible(self.inner.residual)

    def _on_chart(self, operator: Operator) -> Operator:
        controls, shape = self.controls, (operator.shape[0], len(self.u))
        if operator.is_zero:
            return Zero(operator.comm, shape)
        return Implicit(
            operator.comm,
            shape,
            lambda du: operator @ controls.change(du),
            lambda x: controls.dual(operator.transpose_times(x)),
        )

    @cached_property
    def jacobian(self) -> Pair:
        return Pair(self.inner.jacobian.state, self._on_chart(self.inner.jacobian.control))

    @cached_property
    def state_solver(self) -> LinearSolver:
        return self.inner.state_solver

    @cached_property
    def pointwise(self) -> Array:
        return self.inner.pointwise

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        return Pair(self.inner.pointwise_jacobian.state, self._on_chart(self.inner.pointwise_jacobian.control))

    @cached_property
    def pointwise_jacobian_sizes(self) -> Pair:
        """The vertices move by about as much as the boundary does."""
        by_state, by_control = self.inner.pointwise_jacobian_sizes
        controls, comm = self.controls, self.model.comm

        def times(du: Array) -> Array:
            reach = max(comm.allgather(du[controls.others :].max(initial=0)))
            return by_control @ controls.padded(np.full(len(self.displacement), reach), du)

        return Pair(by_state, Implicit(comm, (by_control.shape[0], len(self.u)), times, np.array))

    @cached_property
    def integrals(self) -> Array:
        return self.inner.integrals

    @cached_property
    def integral_jacobian(self) -> Pair:
        by_state, by_control = self.inner.integral_jacobian
        rows = [self._restricted(by_control[[i]].toarray()[0]) for i in range(by_control.shape[0])]
        return Pair(by_state, sp.csr_array(np.reshape(rows, (len(rows), len(self.u)))))

    @cached_property
    def control_cost(self) -> Operator:
        """The shape has no cost of its own."""
        controls = self.controls
        has_others = anywhere(self.model.comm, controls.others)
        costs = self.inner.control_cost.diagonal() if has_others else np.zeros(0)
        return Diagonal(self.model.comm, controls.padded(np.zeros(len(controls.chart.nodes)), costs))

    @cached_property
    def _cost_hessian(self) -> Hessian:
        return self._hessian(self.inner.hessian(None))

    def hessian(self, multipliers: Iterate | None) -> Hessian:
        if multipliers is None:
            return self._cost_hessian
        return self._hessian(self.inner.hessian(self._inner_iterate(multipliers)))

    def _hessian(self, whole: Hessian) -> Hessian:
        """All products with the controls are one dense term, which passes through the chart once each way."""
        controls, comm, sizes = self.controls, self.model.comm, (len(self.y), len(self.u))
        rest = replace(whole, state=0 * whole.state)
        barrier = self.cells.barrier_hessian(self.displacement) if self.is_barred else None

        def times(dy: Array, du: Array) -> Pair:
            by_state, by_control = rest.times(dy, change := controls.change(du))
            if barrier is not None and controls.holds:
                by_control += controls.padded(controls.pressure * (barrier @ change[controls.others :]))
            return Pair(by_state, controls.dual(by_control))

        return Hessian(whole.state, Zero(comm, sizes), Zero(comm, (sizes[1], sizes[1])), (times,))
