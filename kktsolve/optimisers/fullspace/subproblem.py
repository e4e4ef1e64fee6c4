"""The quadratic programme of one SQP iteration, and a Newton step for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktsolve.kkt.solver import Circumstances, KKTSolver
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.operators import Diagonal, Zero, weighted_product
from kktsolve.model.interface import Point
from kktsolve.model.records import Hessian, Iterate
from kktsolve.optimisers.fullspace.forcing import WHILE_BOUNDS_SWING, Forcing
from kktsolve.runtime.parallel import Array, count, dot

# Tolerances: of a solve whose order of magnitude matters, of one whose sign does, and of an eliminated constraint.
_MAGNITUDE_RTOL, _SIGN_RTOL, _ELIMINATION_RTOL = 1e-3, 1e-2, 1e-6
# Integral constraints whose scaled couplings are this close to dependent count as one.
_DEPENDENT = 1e-13


class Response(NamedTuple):
    """How a multiplier follows its constraint: it is ``base`` plus ``slope`` times the constraint's change."""

    base: Array
    slope: Array


@dataclass(frozen=True)
class Proposal:
    """An approximate solution of a subproblem.

    It is ``settled`` if the treatment of the inequalities has come to rest, and ``cycling`` if it
    will not. An optimiser may go at most ``reach`` of the way to it.
    """

    target: Iterate
    settled: bool = True
    cycling: bool = False
    reach: float = 1.0


@dataclass(frozen=True)
class Step:
    """A share ``length`` of the way from ``origin`` to a proposal, which leads to ``point``.

    ``size`` is the relative size of the whole way.
    """

    origin: Iterate
    problem: Subproblem
    proposal: Proposal
    size: float
    length: float
    point: Point
    is_regularised: bool


class Subproblem:
    """The problem with its constraints linearised at ``point``, and ``hessian`` for its curvature.

    Active sets and barriers both solve it through ``linearise`` and ``newton``; they differ only in
    how their multipliers respond.
    """

    def __init__(
        self, point: Point, hessian: Hessian, solver: KKTSolver, forcing: Forcing, circumstances: Circumstances
    ) -> None:
        self.point, self.hessian, self.solver, self.forcing = point, hessian, solver, forcing
        self.model, self.comm, self.circumstances = point.model, point.model.comm, circumstances
        self.residual_norms: list[float] = []
        # A number may matter only through these.
        self.is_involved = bool(hessian.dense or self.model.traits.has_pointwise or len(self.model.integral_lower))
        self.idle, self.constrained_directions = self._idle_controls(), 0

    def _idle_controls(self) -> Array:
        """Mark the controls that change nothing, such as those outside an indicator function."""
        idle = (self.hessian.control.diagonal() == 0) & (self.point.derivative.control == 0)
        idle &= ~self.model.structure.global_controls | (not self.is_involved)
        return idle & ~self.point.acting(idle)

    def pointwise(self, z: Iterate) -> Array:
        by_state, by_control = self.point.pointwise_jacobian
        return self.point.pointwise + by_state @ (z.y - self.point.y) + by_control @ (z.u - self.point.u)

    def integrals(self, z: Iterate) -> Array:
        return self.point.integrals + self.integral_change(z.y - self.point.y, z.u - self.point.u)

    def integral_change(self, dy: Array, du: Array) -> Array:
        by_state, by_control = self.point.integral_jacobian
        return self.comm.allreduce(by_state @ dy + by_control @ du)

    def residual(self, z: Iterate) -> Triple:
        """Return the residual of the optimality system, without the multiplier of the bounds."""
        point, compatible = self.point, self.model.nullspace.compatible
        dy, du = z.y - point.y, z.u - point.u
        slope, equation = point.lagrangian_derivative(z), point.residual
        if self.comm.allreduce(bool(dy.any() or du.any())):
            self.hessian.add_times(dy, du, slope)
            equation = point.jacobian.control.add_times(du, point.jacobian.state.add_times(dy, equation.copy()))
        return Triple(compatible(slope.state), slope.control, self.model.singularity.equation.compatible(equation))

    def control_residual(self, z: Iterate) -> Array:
        """Return the control's part of ``residual``, for a fraction of its cost."""
        return self.hessian.add_control_part(z.y - self.point.y, z.u - self.point.u, self.point.control_gradient(z))

    def linearise(self, free: Array, bound_slope: Array, pointwise_slope: Array) -> None:
        """Set up the KKT system for the given free controls and stiffness of the inequalities."""
        comm = self.comm
        state, mixed, control = self.hessian
        nodal = Hessian(Zero(comm, state.shape), Zero(comm, mixed.shape), Zero(comm, control.shape))
        if count(comm, pointwise_slope):
            by_state, by_control = self.point.pointwise_jacobian
            pairs = (by_state, by_state), (by_state, by_control), (by_control, by_control)
            state, mixed, control = (weighted_product(left, pointwise_slope, right) for left, right in pairs)
            nodal = Hessian(state, mixed, control)
        if count(comm, bound_slope):
            nodal = nodal.with_cost(Diagonal(comm, bound_slope))
        self.system = KKTSystem(self.point, self.hessian, nodal, free & ~self.idle)
        self.forcing.observe_scaling(self.system.adjoint_per_state)
        self.solver.use(self.system, (self.system.free, bound_slope, pointwise_slope), self.circumstances)
        self._responses: dict[int, Triple] = {}

    def newton(
        self, z: Iterate, bound_base: Array, pointwise: Response, integral: Response, rtol: float | None
    ) -> Iterate:
        """Return the Newton iterate from ``z``, solved to ``rtol`` or else as accurately as the forcing asks.

        An infinite slope makes an integral constraint an equation, whose ``base`` is then its excess.
        """
        system, is_equation = self.system, np.isinf(integral.slope)
        z = replace(z, pointwise=pointwise.base, integral=np.where(integral.slope > 0, z.integral, 0.0))
        residual = self.residual(z)
        load = Triple(-residual.y, -(residual.u + bound_base) * system.free, -residual.p)
        self.residual_norms.append(system.norm(load))
        rtol = self._tolerance(rtol)
        step = self.solver.solve(load, rtol)

        # Integral constraints are dense rows, so they are eliminated at the price of one solve each.
        active = np.flatnonzero(integral.slope > 0)
        change, self.constrained_directions = np.zeros(len(z.integral)), 0
        if len(active):
            responses = [self._response(index, rtol) for index in active.tolist()]
            coupling = np.transpose([self.integral_change(r.y, r.u)[active] for r in responses])
            slope = integral.slope[active]
            offset = np.where(is_equation[active], integral.base[active], (integral.base - z.integral)[active] / slope)
            excess = offset + self.integral_change(step.y, step.u)[active]
            matrix = coupling + np.diag(1 / slope)
            self.constrained_directions = int((np.linalg.eigvalsh(matrix + matrix.T) < 0).sum())
            scale = 1 / np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
            change[active] = scale * np.linalg.lstsq(scale[:, None] * matrix * scale, scale * excess, _DEPENDENT)[0]
            for amount, response in zip(change[active], responses, strict=True):
                step = Triple(*(part - amount * other for part, other in zip(step, response, strict=True)))

        self.last_step = step
        by_state, by_control = self.point.pointwise_jacobian
        multiplier = pointwise.base + pointwise.slope * by_control.add_times(step.u, by_state @ step.y)
        return Iterate(z.y + step.y, z.u + step.u, z.adjoint + step.p, multiplier, z.integral + change, z.bound)

    def _tolerance(self, while_sets_change: float | None) -> float:
        needed = self.forcing.tolerance(self.residual_norms[-1], max(self.solver.counts, default=0))
        if while_sets_change is None:
            return needed
        # The first solve for a new linearisation carries Newton's fast convergence, whatever the sets do.
        if len(self.residual_norms) == 1 and not self.model.traits.is_linear_quadratic:
            return min(while_sets_change, max(needed, WHILE_BOUNDS_SWING))
        return while_sets_change

    def integral_responses(self) -> Array:
        """Return how far each integral moves for a unit of its multiplier, with every control free."""
        number, free = len(self.point.integrals), self.model.lower < self.model.upper
        if number:
            self.linearise(free, np.zeros(len(free)), np.zeros(len(self.point.pointwise)))
        return np.array(
            [self.integral_change(*self._response(index, _MAGNITUDE_RTOL)[:2])[index] for index in range(number)]
        )

    def _response(self, index: int, rtol: float) -> Triple:
        if index not in self._responses:
            by_state, by_control = self.point.integral_jacobian
            load = Triple(by_state[index], by_control[index] * self.system.free, np.zeros(len(self.point.y)))
            self._responses[index] = self.solver.solve(load, min(rtol, _ELIMINATION_RTOL))
        return self._responses[index]

    def curvature(self, dy: Array, du: Array) -> float:
        """Return the second derivative of the last KKT system's objective along a step."""
        by_state, by_control = self.system.hessian.times(dy, du)
        return dot(self.comm, by_state, dy) + dot(self.comm, by_control, du)

    @property
    def is_indefinite(self) -> bool:
        """Whether the last system is known to have negative curvature that no integral constraint rules out."""
        return not self.hessian.dense and (self.solver.negative_directions() or 0) > self.constrained_directions

    def is_convex_along(self, z: Iterate) -> bool:
        """Return whether the curvature is positive along the part of a step that keeps the constraints."""
        dy, du = z.y - self.point.y, z.u - self.point.u
        if self.curvature(dy, du) >= 0:
            return True
        # The part that restores feasibility may have any curvature, so solve again without it.
        slope = self.system.times(Triple(dy, du, np.zeros(len(dy))))
        tangent = self.solver.solve(Triple(slope.y, slope.u, np.zeros(len(dy))), _SIGN_RTOL)
        return self.curvature(tangent.y, tangent.u) >= 0
