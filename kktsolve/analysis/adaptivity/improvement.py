"""Most of one Newton step from an optimum towards that of a richer discretisation.

The richer problem is never solved. Its state and adjoint equations are, roughly. The controls are then corrected in two
levels: in their own space with the KKT matrix of the optimum, and beyond it with their cost alone.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from kktsolve.analysis.adaptivity.richer import Richer
from kktsolve.analysis.optimum import Optimum
from kktsolve.kkt.system import Triple
from kktsolve.linalg.operators import Sparse
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.runtime.parallel import Array, Comm, count, dot, total

# The Lagrangian is stationary, so the estimate feels the square of what a solve leaves.
_RTOL, _LAST_CORRECTION = 3e-3, 0.3
# A correction is left out, or ended, when it can change no more than this share of the estimate or of itself.
_NEGLIGIBLE, _PROXIMAL_STEPS = 0.02, 60
_ROUNDING = 1e-10


def pairing(comm: Comm, dual: Triple, x: Iterate) -> float:
    return dot(comm, dual.y, x.y) + dot(comm, dual.u, x.u) + dot(comm, dual.p, x.adjoint)


def constraint_terms(point: Point, x: Iterate) -> float:
    """Return the constraints at a point, weighed by the multipliers of ``x``."""
    comm = point.model.comm
    return dot(comm, x.adjoint, point.residual) + dot(comm, x.pointwise, point.pointwise) + x.integral @ point.integrals


class Improvement:
    """``start`` is the optimum as a fine iterate, and ``residual`` that of the optimality conditions there.

    ``change`` leads to the better iterate. ``beyond`` is its part in the controls that the coarse space lacks, and
    ``gains`` says what each entry of that adds to the objective.
    """

    def __init__(self, optimum: Optimum, richer: Richer, is_for_objective: bool) -> None:
        self.optimum, self.richer, self.model, self.comm = optimum, richer, richer.fine.model, optimum.model.comm
        model, start = self.model, richer.raised(optimum.x, is_change=False)
        inside = np.clip(start.u, model.lower, model.upper)
        overshoots = count(self.comm, abs(inside - start.u) > _ROUNDING * abs(inside).max(initial=0))
        self.start = start = start if overshoots else replace(start, u=inside)
        self.point = point = model.at(start.y, start.u)
        self.hessian, self.residual = point.hessian(start), Triple(*point.lagrangian_derivative(start), point.residual)
        self._at_start = point.whole_objective + constraint_terms(point, start)
        self._at_start -= optimum.point.stated_objective + optimum.model.l1_cost(optimum.x.u)
        self._at_start -= constraint_terms(optimum.point, optimum.x)
        self.is_costless = self.hessian.control.diagonal() <= 0

        self.change = model.iterate_at(0 * start.y, 0 * start.u)
        # A control that meets its bounds only at its nodes has gained by that. Clipping it would lose far more.
        self.beyond = (
            np.where(self.is_costless, inside - start.u, self._proximal_step(self.residual.u))
            if overshoots
            else 0 * inside
        )
        self.gains = self._gains(self.residual.u, self.beyond)
        self.change = model.iterate_at(
            -point.solve(self.residual.p + point.jacobian.control @ self.beyond, _RTOL), self.beyond
        )
        load = self.residual.y + self.hessian.times(self.change.y, self.change.u).state
        self.change = replace(self.change, adjoint=-point.solve(load, _RTOL, transpose=True))
        if not (is_for_objective and self._is_settled()):
            before, value = self.change, self.difference()
            self._correct_coarse()
            # The active sets of such a control say little about those of the richer one.
            self.change = before if overshoots and self.difference() > value else self.change
            # A multiplier at a point in time leaves a jump in the adjoint, which no control would follow.
            if not (richer.in_time and count(self.comm, optimum.x.pointwise)):
                self._correct_beyond()

    def times(self, d: Iterate) -> Triple:
        """Return the product with the fine KKT matrix."""
        point, (by_state, by_control) = self.point, self.hessian.times(d.y, d.u)
        for side, into in enumerate((by_state, by_control)):
            point.jacobian[side].add_transpose_times(d.adjoint, into)
            point.pointwise_jacobian[side].add_transpose_times(d.pointwise, into)
            into += d.integral @ point.integral_jacobian[side] if len(d.integral) else 0
        return Triple(by_state, by_control, point.jacobian.state.add_times(d.y, point.jacobian.control @ d.u))

    def remaining(self) -> Triple:
        """Return the residual after the change, without the L1 cost and the bounds."""
        return Triple(*map(np.add, self.residual, self.times(self.change)))

    @property
    def u(self) -> Array:
        return self.start.u + self.change.u

    @property
    def pointwise(self) -> Array:
        by_state, by_control = self.point.pointwise_jacobian
        return self.point.pointwise + by_state @ self.change.y + by_control @ self.change.u

    @property
    def integrals(self) -> Array:
        return self.point.integrals + self.point.integral_change(self.change.y, self.change.u)

    def unmet(self) -> Triple:
        """Return the residual after the change, with the L1 cost, and without the controls that are held."""
        left, model = self.remaining(), self.model
        return left._replace(u=(left.u + model.sparsity * np.sign(self.u)) * ~model.is_at_corner(self.u))

    def difference(self) -> float:
        """Return the Lagrangian after the change less that of the optimum, for the same multipliers of g and h."""
        d = replace(self.change, pointwise=0 * self.change.pointwise, integral=0 * self.change.integral)
        rise = pairing(self.comm, self.residual, d) + pairing(self.comm, self.times(d), d) / 2
        return self._at_start + rise + self.model.l1_cost(self.u) - self.model.l1_cost(self.start.u)

    def _is_settled(self) -> bool:
        """The cost is a lower bound of the reduced Hessian, so a step with it alone overrates the gain."""
        optimum = self.optimum
        if (
            count(self.comm, self.is_costless)
            or len(optimum.linear.active)
            or len(optimum.model.singularity.compatibility)
        ):
            return False
        gradient = self.remaining().u
        gain = total(self.comm, self._gains(gradient, self._proximal_step(gradient)))
        return abs(gain) <= _NEGLIGIBLE * abs(self.difference())

    def _correct_coarse(self) -> None:
        optimum, model = self.optimum, self.model
        rhs, excess = (
            self.richer.restricted(Triple(*map(np.negative, self.unmet()))),
            self.integrals - optimum.point.integrals,
        )
        self.change = self.change.plus(self.richer.raised(optimum.solve(rhs, excess, _LAST_CORRECTION)))
        self.change = replace(self.change, u=np.clip(self.u, model.lower, model.upper) - self.start.u)

    def _correct_beyond(self) -> None:
        gradient, point = self.remaining().u, self.point
        step = self._proximal_step(gradient)
        gains, length = self._gains(gradient, step), 1.0
        if abs(total(self.comm, gains)) > _NEGLIGIBLE * abs(self.difference()):
            # The state may resist more than the cost does.
            move = self.model.iterate_at(-point.solve(point.jacobian.control @ step, _RTOL), step)
            curvature, cost = (
                pairing(self.comm, self.times(move), move),
                dot(self.comm, step, self.hessian.control @ step),
            )
            length = min((cost / 2 - total(self.comm, gains)) / curvature, 1.0) if curvature > 0 else 1.0
            gains = gains * length
        else:
            move = self.model.iterate_at(0 * self.change.y, step)
        self.change = self.change.plus(move, length)
        self.beyond, self.gains = self.beyond + length * step, self.gains + gains

    def _gains(self, gradient: Array, step: Array) -> Array:
        l1_change = self.model.sparsity * (abs(self.u + step) - abs(self.u))
        return step * (gradient + self.hessian.control @ step / 2) + l1_change

    @cached_property
    def _step_lengths(self) -> Array:
        """The inverse of a diagonal that exceeds the Hessian of the controls."""
        cost = self.hessian.control
        sizes = cost.row_sums() if isinstance(cost, Sparse) else cost.absolute() @ np.ones(cost.shape[1])
        return np.divide(1, sizes, out=0 * sizes, where=~self.is_costless)

    def _proximal_step(self, gradient: Array) -> Array:
        """Minimise over the controls with their own Hessian, bounds and L1 cost (Beck and Teboulle's FISTA)."""
        model, cost, u = self.model, self.hessian.control, self.u
        step = ahead = np.zeros(len(u))
        if cost.is_zero:
            return step
        inverse, image, pushed, gain = self._step_lengths, step, step, 0.0
        for iteration in range(_PROXIMAL_STEPS):
            trial = u + ahead - inverse * (gradient + pushed)
            trial = np.sign(trial) * np.maximum(abs(trial) - inverse * model.sparsity, 0)
            new, last, momentum = np.clip(trial, model.lower, model.upper) - u, gain, iteration / (iteration + 3)
            new_image = cost @ new
            ahead, pushed = new + momentum * (new - step), new_image + momentum * (new_image - image)
            step, image = new, new_image
            gain = total(self.comm, step * (gradient + image / 2) + model.sparsity * (abs(u + step) - abs(u)))
            if abs(gain - last) <= _NEGLIGIBLE / 4 * abs(gain):
                break
        return step
