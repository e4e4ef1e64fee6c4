"""Telling a saddle point or a maximum from a minimum, and leaving it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.kkt import curvature
from kktsolve.kkt.newton_system import NewtonSystem, Stiffness
from kktsolve.model.interface import Point
from kktsolve.model.records import Hessian, Iterate, Pair
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import require_bounded, solved_point
from kktsolve.runtime.parallel import Array, count, dot


@dataclass(frozen=True)
class SearchOptions:
    # Lanczos steps by state solves, which a problem with more unknowns takes only if KKT solves do not serve.
    steps: int = 25
    small: int = 20_000
    # Those by KKT solves.
    inverse_steps: int = 3
    # The lengths that are tried along a direction, in the controls' scales.
    lengths: tuple[float, ...] = (1e-3, 1e-2, 0.1, 1, 10, 100)
    # The dimensionless penalty on leaving the constraints.
    penalty: float = 100
    # A multiplier or a gain below this share of its scale is none.
    negligible: float = 1e-8
    # Lanczos steps for a shape, in whose elastic metric a negative eigenvalue stands out sooner.
    shape_steps: int = 8


class LastSystem(NamedTuple):
    """The KKT system of a method's last step, and the Hessian of the Lagrangian there if it has assembled that."""

    linear: NewtonSystem
    hessian: Hessian | None


class Verdict(NamedTuple):
    """A ``lower`` point, or the reason why the curvature is ``not_checked``. Neither means that none is negative."""

    lower: Iterate | None = None
    not_checked: str | None = None


class SaddleSearch:
    """``penalty`` is the stiffness of each pointwise constraint, were it active."""

    def __init__(self, scales: Scales, x: Iterate, penalty: Array | float, last: LastSystem | None) -> None:
        self.scales, self.model, self.x, self.penalty, self.last = scales, scales.model, x, penalty, last
        self.options = SearchOptions()

    def run(self, is_design: bool) -> Verdict:
        model, x, last = self.model, self.x, self.last
        point = model.cheaply_at(x.y, x.u) if last is None else last.linear.point
        hessian = (last and last.hessian) or point.hessian(x)
        stiffness, weak = Stiffness.at_optimum(point, x, self.penalty), self._weakly_held(point, hessian)
        linear = NewtonSystem(point, hessian, stiffness._replace(free=stiffness.free | weak), self.scales.metric)
        has_conditions, is_done, direction = len(model.singularity.compatibility) > 0, False, None
        if last is not None and not (is_design or model.traits.has_shape):
            is_enough = has_conditions or model.unknowns > self.options.small
            searched = self._with_free(last.linear, weak) if is_enough and count(model.comm, weak) else last.linear
            # A solve may fail just because the system is indefinite.
            with suppress(SolveFailure), searched.solver.probing():
                direction = self._by_kkt_solves(searched, hessian, linear.system.hessian)
                direction = None if direction is None else self._on(linear.system.free, direction)
                is_done = is_enough
        if direction is None and not is_done:
            if has_conditions:
                return Verdict(not_checked="the controls must keep the equation compatible, which needs method='sqp'")
            steps = self.options.shape_steps if model.traits.has_shape else self.options.steps
            try:
                direction = curvature.by_state_solves(linear, steps)
            except SolveFailure:
                return Verdict(not_checked="the linearised state equation has no unique solution")
        if direction is None:
            return Verdict()
        lower = self._lowest_along(direction / self.scales.metric.control_norm(direction))
        shallow = f"it is negative in a direction that gains under {self.options.negligible:g} of the objective's scale"
        return Verdict(lower, None if lower else shallow)

    def _with_free(self, linear: NewtonSystem, freed: Array) -> NewtonSystem:
        """On a fine mesh some node at the edge of an active set is always weakly held. That should cost one set-up."""
        system, held = linear.system, linear.stiffness
        stiffness = held._replace(free=held.free | freed, bounds=held.bounds * ~freed)
        return NewtonSystem(linear.point, system.smooth, stiffness, system.metric, linear.solver, None, system.proximal)

    def _on(self, free: Array, direction: Array) -> Array | None:
        """Barriers hold a control without fixing it. A direction that mostly moves such ones shows nothing."""
        norm = self.scales.metric.control_norm
        return free * direction if 2 * norm(free * direction) > norm(direction) else None

    def _weakly_held(self, point: Point, hessian: Hessian) -> Array:
        """Mark the controls on a bound that nothing presses them against. They may leave it to one side."""
        model, controls = self.model, self.model.parts.controls
        least = (
            self.options.negligible
            * self.scales.objective
            * controls.spread(1 / self.scales.controls / controls.volumes)
        )
        is_weak = model.is_at_corner(self.x.u) & (model.lower < model.upper) & (model.sparsity == 0)
        is_weak &= abs(self.x.bound) <= least * controls.weights
        if not count(model.comm, is_weak):
            return is_weak
        is_curved = hessian.times(0 * self.x.y, 1 + np.random.default_rng(0).random(len(is_weak))).control != 0
        return is_weak & (is_curved | point.acting(is_weak))

    def _by_kkt_solves(self, linear: NewtonSystem, hessian: Hessian, with_penalties: Hessian) -> Array | None:
        cost = linear.point.hessian(None)
        diagonals = (
            None
            if self.model.traits.has_convex_objective
            else (abs(cost.state.diagonal()), abs(cost.control.diagonal()))
        )

        def doubtful(dy: Array, du: Array) -> Pair:
            convex = cost.times(dy, du) if diagonals is None else (diagonals[0] * dy, diagonals[1] * du)
            return Pair(*map(np.subtract, hessian.times(dy, du), convex))

        return curvature.by_kkt_solves(linear, with_penalties, doubtful, self.options.inverse_steps)

    def _lowest_along(self, direction: Array) -> Iterate | None:
        """Return the lowest point of the augmented Lagrangian on a line. That falls even where constraints bend."""
        model, x, scales, options = self.model, self.x, self.scales, self.options
        best = start = solved_point(scales, x.u, x.y)
        if start is None:
            return None
        lowest, weights = -options.negligible * scales.objective, self._weights(start)
        for sign in (1, -1):
            guess, last = start.y, np.inf
            for length in options.lengths:
                trial = solved_point(scales, np.clip(x.u + sign * length * direction, model.lower, model.upper), guess)
                if trial is None or not (value := self._rise(start, trial, weights)) <= max(last, -lowest):
                    break
                guess, last = trial.y, value
                best, lowest = (trial, value) if value < lowest else (best, lowest)
        if best is start or best is None:
            return None
        require_bounded(scales, x, best.u - x.u)
        return replace(x, y=best.y, u=best.u)

    def _weights(self, point: Point) -> tuple[Array, Array]:
        constraints, stiffness = self.model.parts.constraints, self.options.penalty * self.scales.objective
        pointwise = np.zeros(0)
        if self.model.traits.has_pointwise:
            pointwise = constraints.weights * constraints.spread(
                self.scales.pointwise(point) ** -2 / constraints.volumes
            )
        return stiffness * pointwise, stiffness / self.scales.integrals(point) ** 2

    def _rise(self, start: Point, trial: Point, weights: tuple[Array, Array]) -> float:
        x, comm = self.x, self.model.comm
        pointwise = np.where(x.pointwise > 0, trial.pointwise - start.pointwise, trial.pointwise.clip(0))
        integrals = np.where(x.integral != 0, trial.integrals - start.integrals, trial.integral_excess())
        rise = trial.whole_objective - start.whole_objective + dot(comm, x.adjoint, trial.residual - start.residual)
        rise += dot(comm, x.pointwise + weights[0] * pointwise, pointwise)
        return rise + float((x.integral + weights[1] * integrals) @ integrals)
