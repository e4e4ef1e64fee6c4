"""The Hessian that a subproblem uses: exact if possible, else Gauss–Newton, else with a proximal term."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.linalg.operators import Diagonal
from kktsolve.model.interface import BORDER_LIMIT, Point
from kktsolve.model.records import Hessian, Iterate
from kktsolve.optimisers.fullspace.curvature import CurvatureShare
from kktsolve.runtime.parallel import Array, count, dot, largest, total

# The proximal weight, relative to the reduced curvature: where it starts, and where it stops
# for a control that costs nothing.
_FIRST, _SMALLEST, _LARGEST = 1e-2, 1e-10, 1e8
# It rises more slowly than it falls, so that it settles near the least value that works. At rest it has no effect left.
_RISE, _FALL, _FALL_AT_REST = 4, 10, 1e4
# A design needs some shift for most of the way, so after a rise it falls by this factor, which grows with each step.
_FALL_AFTER_RISE, _FALL_GROWTH = 2, 1.3
# The shift of a design weighs every control at least this much.
_EVEN_SHARE = 0.05
# After a relative step below this, a design has found its basin.
_DESIGN_AT_REST = 1e-3
# Only the order of magnitude of the reduced curvature matters.
_RTOL = 1e-3


def reduced_curvature(point: Point) -> float:
    """Estimate the largest curvature of the reduced objective, per unit norm of the control.

    One step of the power method suffices, since only the order of magnitude matters.
    """
    model, hessian = point.model, point.hessian(None)
    coupling = point.jacobian.control
    du = np.ones(len(point.u))
    estimate = 0.0
    for _ in range(2):
        size = model.control_norm(du)
        if not size:
            break
        dy = -point.solve(coupling @ (du / size), _RTOL)
        by_state, by_control = hessian.times(dy, du / size)
        estimate = max(estimate, abs(dot(model.comm, by_state, dy)) + abs(dot(model.comm, by_control, du / size)))
        du = (
            coupling.transpose_times(point.solve(by_state + point.derivative.state, _RTOL, True))
            / model.control_weights
        )
    # An objective that is linear has no curvature; its slope then sets a step of the size of the bounds.
    width = largest(model.comm, np.nan_to_num(model.upper - model.lower, posinf=0.0)) or 1.0
    return estimate or largest(model.comm, abs(du)) / width or 1.0


def _design_metric(point: Point, x: Iterate) -> Diagonal:
    """Weigh each control by its sensitivity, as moving asymptotes do, since the curvature varies with that."""
    comm, weights = point.model.comm, point.model.control_weights
    slope = abs(point.control_gradient(replace(x, integral=0 * x.integral)))
    mean = total(comm, slope) / total(comm, weights)
    return Diagonal(comm, _EVEN_SHARE * weights + slope / mean if mean else weights)


class Regularisation:
    """Adds ``shift``/2 ‖u − u_k‖² to the subproblem, as Levenberg–Marquardt does.

    A large shift makes it convex and its active sets easy. Lowering the shift by factors of ten is
    continuation in the cost of the control, and so also solves problems where that cost is zero.
    """

    def __init__(self, point: Point, stiffened: Array) -> None:
        model, self.is_design = point.model, point.is_design
        self.model, self.shift, self.curvature = model, 0.0, CurvatureShare()
        self.scale = self.floor = self.cost = 0.0
        self.stiffened, self.is_degenerate = stiffened, False
        self.fall: float = _FALL
        is_global = model.structure.global_controls
        self.needs_cost = ~stiffened & ~(is_global & (count(model.comm, is_global) <= BORDER_LIMIT))

    def hessian(self, point: Point, x: Iterate) -> Hessian:
        model = self.model
        has_multipliers = count(model.comm, x.adjoint) > 0
        has_curvature = has_multipliers and not model.traits.is_linear_quadratic
        self.could_drop_curvature = has_curvature and self.curvature.share > 0 and not self.is_design
        kept = x if has_curvature and self.is_design else None
        hessian = point.hessian(self.curvature.multipliers(x) if self.could_drop_curvature else kept)
        costs = hessian.control.diagonal() / model.control_weights
        self.cost = -largest(model.comm, -costs[costs > 0], -np.inf) if count(model.comm, costs > 0) else 0.0
        self.is_degenerate = self.is_design or count(model.comm, self.stiffened & (costs == 0)) > 0
        if not self.floor and model.traits.has_matrices and self._has_costless(point, costs):
            self._measure(point)
            self.floor, self.shift = _SMALLEST * self.scale, max(self.shift, _FIRST * self.scale)
        if not self.shift:
            return hessian
        metric = _design_metric(point, x) if self.is_design else model.control_mass
        return hessian.with_cost(self.shift * metric)

    def _has_costless(self, point: Point, costs: Array) -> bool:
        # A number that does not enter the state equation gets no curvature from it.
        numbers = self.model.structure.global_controls & (costs == 0) & ~self.stiffened
        numbers &= ~point.acting(numbers) & (point.derivative.control != 0)
        return count(self.model.comm, numbers | point.acting(self.needs_cost & (costs == 0))) > 0

    def _measure(self, point: Point) -> None:
        self.scale = self.scale or reduced_curvature(point)

    @property
    def is_negligible(self) -> bool:
        return self.shift <= self.floor

    def increase(self, point: Point, has_misled: bool) -> bool:
        """Make the next subproblem tamer. Return False if that has gone as far as it can.

        The last one ``has_misled`` if it was solved, but its step was of no use.
        """
        if self.could_drop_curvature:
            self.curvature.drop(has_misled)
            return True
        self._measure(point)
        self.shift = _RISE * self.shift if self.shift else _FIRST * self.scale
        self.fall = _FALL_AFTER_RISE if self.is_design else _FALL
        return self.shift <= _LARGEST * self.scale

    def relax(self, step: float, is_stationary: bool) -> None:
        """Take in a good step of a relative size."""
        self.curvature.observe(step)
        is_at_rest = is_stationary or (self.is_design and step < _DESIGN_AT_REST)
        self.shift = max(self.shift / (_FALL_AT_REST if is_at_rest else self.fall), self.floor)
        self.fall = min(_FALL_GROWTH * self.fall, _FALL)
        if (self.shift < self.cost and not (self.floor or self.is_design)) or self.shift < _SMALLEST * self.scale:
            self.shift = self.floor
