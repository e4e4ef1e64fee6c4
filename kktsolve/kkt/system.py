"""The linear system of one Newton step, as Krylov methods and preconditioners see it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, Zero
from kktsolve.model.interface import Point
from kktsolve.model.records import Hessian, Pair
from kktsolve.model.scaling import Metric
from kktsolve.model.sensitivities import quotient
from kktsolve.runtime.parallel import Array, count, dot, largest, random_signs, summed, total

# An H1 cost does not see a constant, so this share of its diagonal bounds its price from below.
_LEAST_PRICE = 1e-4
# The effect of a rough control counts this much, so that it decides only where a uniform one has little.
_ROUGH_SHARE = 0.03
# A compatibility condition yields this share of what all controls together would. Newton's method mends that.
_COMPLIANCE = 1e-9
# The diagonals overrate the curvature that the objective gives the roughest control by about this factor.
_ROUGHEST_SHARE = 0.1
_EPSILON = float(np.finfo(float).eps)


class Triple(NamedTuple):
    """The parts of a KKT vector. As a residual, ``p`` holds the rows of the state equation."""

    y: Array
    u: Array
    p: Array


class KKTSystem:
    """The symmetric matrix below, restricted to the ``free`` controls.

        [ H   N   Aᵀ ]
        [ Nᵀ  R   Bᵀ ]
        [ A   B   0  ]

    It is the sum of a ``smooth`` part, which a mass matrix resembles, and of ``nodal`` terms from
    penalties and barriers. The blocks are in the user's units. PETSc sees them with a diagonal ``scaling`` on both
    sides, under which the Euclidean norm of a residual depends on neither the units, the mesh nor the cost.
    """

    def __init__(
        self,
        point: Point,
        smooth: Hessian,
        nodal: Hessian,
        free: Array,
        metric: Metric,
        proximal: Operator | None = None,
    ) -> None:
        """``proximal`` is the part of ``smooth`` that only regularises the step."""
        self.point, self.smooth, self.nodal, self.free = point, smooth, nodal, free
        self.model, self.comm, self.metric, self.proximal = point.model, point.model.comm, metric, proximal
        self.hessian = smooth.plus(nodal)
        self.H, self.N, self.R = self.hessian
        self.A, self.B = point.jacobian
        self.needs_definite_preconditioner = self.allows_varying_preconditioner = self.is_rough = False
        self._has_fixed = not free.all()

    @property
    def gauss_newton(self) -> Hessian:
        """The smooth part without the curvature of the constraints."""
        plain = self.point.hessian(None)
        return plain if self.proximal is None else plain.with_cost(self.proximal)

    def split(self, x: Array) -> Triple:
        return Triple(*np.split(x, np.cumsum([len(self.point.y), len(self.point.u)])))

    def times(self, x: Triple, into: Triple | None = None) -> Triple:
        """Return the product, in the arrays ``into`` if those are given. They must hold zeros."""
        y, u, p = into or map(np.zeros_like, x)
        self.hessian.add_times(x.y, x.u, Pair(y, u))
        self.A.add_transpose_times(x.p, y)
        self.B.add_transpose_times(x.p, u)
        self.B.add_times(x.u, self.A.add_times(x.y, p))
        if len(compatibility := self.model.singularity.compatibility):
            p -= compatibility.as_dual(self._compliance * compatibility.of_state(x.p))
        return self.projected(Triple(y, u, p), Nullspace.compatible)

    @cached_property
    def _compliance(self) -> Array:
        """How much each condition yields to its multiplier, so that it can be met when all controls are fixed."""
        conditions = self.model.singularity.compatibility
        volumes = conditions.of_dual(self.metric.equation * conditions.as_state(1.0 * conditions.active))
        return _COMPLIANCE * self.sizes[1] * volumes

    def projected(self, x: Triple, projection: Callable[[Nullspace, Array], Array]) -> Triple:
        """Zero the fixed controls and project the other parts, in place."""
        if self._has_fixed:
            x.u[:] *= self.free
        state, equation, _, _ = self.model.singularity
        if len(state):
            x.y[:], x.p[:] = projection(state, x.y), projection(equation, x.p)
        return x

    def admissible(self, x: Triple) -> Triple:
        """Return ``x`` without fixed controls and null vectors."""
        state, equation, _, _ = self.model.singularity
        return Triple(state.normalised(x.y), self.free * x.u if self._has_fixed else x.u, equation.normalised(x.p))

    def unscaled(self, x: Array, into: Array) -> Triple:
        """Return the admissible unknowns that a vector of PETSc's stands for, as parts of ``into``."""
        return self.projected(self.split(np.multiply(self.scaling, x, out=into)), Nullspace.normalised)

    def scaled_times(self, x: Array, image: Array, work: Array) -> None:
        image[:] = 0
        self.times(self.unscaled(x, work), self.split(image))
        image *= self.scaling

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """The typical sizes of H and of B R⁻¹ Bᵀ in the metric. They have the objective's unit, and its inverse."""
        comm, metric = self.comm, self.metric
        (states, controls, _), cost = self.model.parts, np.maximum(abs(self.smooth.control.diagonal()), self._own_cost)
        observations = states.sums(abs(self.smooth.state.diagonal())).sum(axis=0)
        observation = float(quotient(observations, states.sums(metric.state).sum(axis=0)).max()) or metric.objective
        uniform = (cost > 0) * np.sqrt(controls.weights / (metric.control * controls.spread(controls.volumes)))
        least_price = _LEAST_PRICE * dot(comm, cost, uniform**2)

        def effect(u: Array) -> float:
            price = max(*(dot(comm, u, R @ u) for R in (self.smooth.control, self.point.control_cost)), least_price)
            return metric.residual_norm(self.B @ u) ** 2 / price if price else 0.0

        # A uniform change of a coefficient may have no effect at all.
        size = max(effect(uniform), _ROUGH_SHARE * effect(uniform * random_signs(comm, len(cost))))
        return observation, size if size and not self._is_cost_rounding(size * observation) else 1 / observation

    @cached_property
    def _own_cost(self) -> Array:
        """The diagonal of J_uu. The curvature of the constraints may cancel it, which makes no control cheap."""
        return abs(self.point.control_cost.diagonal())

    def _is_cost_rounding(self, gain: float) -> bool:
        """Whether B R⁻¹ Bᵀ leaves A H⁻¹ Aᵀ below rounding, if ``gain`` is the product of the ``sizes``.

        At a perfect fit the adjoint is noise, and so is the curvature that it gives a control without a cost.
        Taking that for a price would scale the state equation away.
        """
        if _EPSILON * gain <= 1:
            return False
        metric = self.metric
        return _EPSILON * gain > largest(self.comm, self._state_diagonal**2 / (metric.state * metric.equation))

    @property
    def _state_diagonal(self) -> Array:
        """The size of the diagonal of A. Without a matrix, the image of a rough vector stands in."""
        if self.model.traits.has_matrices:
            return abs(self.A.diagonal())
        return abs(self.A @ random_signs(self.comm, len(self.point.y)))

    @property
    def adjoint_scale(self) -> float:
        """The norm of an adjoint that weighs as much as a state of norm 1, capped for a costly control."""
        observation, effect = self.sizes
        return min((observation / effect) ** 0.5, observation)

    @property
    def balance(self) -> float:
        """The factor that makes the entries of an adjoint comparable to those of a state."""
        observation, effect = self.sizes
        ratios = self.metric.equation / self.metric.state
        typical = np.exp(total(self.comm, np.log(ratios)) / max(summed(self.comm, len(ratios)), 1))
        return float(effect / observation * typical) ** 0.5

    @cached_property
    def control_floor(self) -> Array:
        """What stands in for the diagonal of R where that vanishes, or is negligible beside the control's effect."""
        (observation, effect), metric, controls = self.sizes, self.metric, self.model.parts.controls
        floor = metric.control * min(observation, 1 / effect)
        if not self.model.traits.has_bounds:
            return floor
        # Narrow bounds give a control a scale on which its effect is as slight as its cost.
        probe = 1 + random_signs(self.comm, len(metric.equation)) / 2
        reach = controls.sums(self.B.transpose_times(probe) ** 2 / metric.control) / metric.adjoint_norm(probe) ** 2
        return np.where(self._own_cost > 0, floor * controls.spread(np.minimum(reach, 1)), floor)

    @cached_property
    def _barred(self) -> Array | None:
        """Mark the controls of fields that have no cost but their barriers, if there are any."""
        if self.nodal.control.is_zero or not self.model.traits.has_matrices:
            return None
        marks = self.free & (self._own_cost == 0) & ~self.model.structure.global_controls
        marks &= self.nodal.control.diagonal() > 0
        return marks if count(self.comm, marks) else None

    @cached_property
    def least_cost(self) -> Operator:
        """What a preconditioner adds to R, since a barrier's curvature falls to rounding level away from its bound.

        It is about the curvature that the objective gives the roughest control.
        """
        if self._barred is None:
            return Zero(self.comm, self.R.shape)
        gains = quotient(np.sqrt(self.sizes[0] * self.metric.state), self._state_diagonal)
        return Diagonal(self.comm, _ROUGHEST_SHARE * self._barred * self.B.absolute().transpose_times(gains) ** 2)

    @cached_property
    def scaling(self) -> Array:
        (observation, effect), scaling = self.sizes, np.empty(2 * len(self.point.y) + len(self.free))
        by_state, cost, by_equation = self.split(scaling)
        np.add(observation * self.metric.state, abs(self.H.diagonal()), out=by_state)
        np.maximum(abs((self.R + self.least_cost).diagonal()), self._own_cost, out=cost)
        np.copyto(cost, self.control_floor, where=~(cost > _EPSILON * self.control_floor))
        np.multiply(effect, self.metric.equation, out=by_equation)
        return np.reciprocal(np.sqrt(scaling, out=scaling), out=scaling)

    def norm(self, residual: Triple) -> float:
        scaled = (part * scale for part, scale in zip(residual, self.split(self.scaling), strict=True))
        return sum(dot(self.comm, part, part) for part in scaled) ** 0.5

    def rounding_level(self, x: Triple) -> float:
        """Estimate the norm of the residual that rounding errors alone leave at the iterate ``x``."""
        state_diagonal = self._state_diagonal
        terms = Triple(
            abs(self.H.diagonal() * x.y) + abs(state_diagonal * x.p) + abs(self.point.derivative.state),
            abs(self.smooth.control.diagonal() * x.u) * self.free,
            abs(state_diagonal * x.y) + abs(self.B @ x.u),
        )
        return _EPSILON * self.norm(terms)

    def matrix(self, states: Array | None = None, controls: Array | None = None) -> Sparse:
        """Return the regular matrix of some unknowns, or of all, with the identity for fixed controls."""
        model = self.model

        def part(operator: Operator, rows: Array | None, columns: Array | None) -> Sparse:
            return operator.assembled() if states is None else operator.assembled().submatrix(rows, columns)

        B, N, R = self.B, self.N, self.R
        if controls is None:
            B, N = (block.assembled().scaled(right=1.0 * self.free) for block in (B, N))
            R = self.with_fixed_rows(R)
        A, H = (
            part(block, states, states)
            for block in (model.level.pinned(self.A.assembled(), model.nullspace.active), self.H)
        )
        B, N, R = part(B, states, controls), part(N, states, controls), part(R, controls, controls)
        return block_matrix(self.comm, [[H, N, A.transposed()], [N.transposed(), R, B.transposed()], [A, B, None]])

    def with_fixed_rows(self, operator: Operator) -> Operator:
        """Return a control-space operator with the identity in place of the fixed rows and columns."""
        mask = 1.0 * self.free
        return operator.assembled().scaled(mask, mask) + Diagonal(self.comm, 1 - mask)
