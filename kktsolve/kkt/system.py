"""The linear system of one Newton step, as Krylov methods and preconditioners see it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, block_matrix
from kktsolve.model.interface import Point
from kktsolve.model.records import Hessian, Pair
from kktsolve.runtime.parallel import Array, dot, largest, total, weighted_norm

# An H1 cost does not see a constant, so this share of its diagonal bounds its price from below.
_LEAST_PRICE = 1e-4
# The effect of a rough control counts this much, so that it decides only where a uniform one has little.
_ROUGH_SHARE = 0.03
# A balance yields this share of what all controls together would. Newton's method takes that error out again.
_BALANCE_COMPLIANCE = 1e-9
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
    penalties and barriers. PETSc sees it with a diagonal ``scaling`` on both sides, under which the
    Euclidean norm of a residual approximates a function-space norm whatever the mesh and the cost.
    """

    def __init__(self, point: Point, smooth: Hessian, nodal: Hessian, free: Array) -> None:
        self.point, self.smooth, self.nodal, self.free = point, smooth, nodal, free
        self.model, self.comm = point.model, point.model.comm
        self.hessian = smooth.plus(nodal)
        self.H, self.N, self.R = self.hessian
        self.A, self.B = point.jacobian
        self.needs_definite_preconditioner = self.is_rough = False
        # The proximal weight that ``smooth`` includes.
        self.shift = 0.0
        self._has_fixed = not free.all()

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
        return self._projected(Triple(y, u, p), Nullspace.compatible)

    @cached_property
    def _compliance(self) -> Array:
        """How much each balance yields to its multiplier, so that it can be solved for when all controls are fixed."""
        compatibility, weights = self.model.singularity.compatibility, self.model.state_weights
        return (
            _BALANCE_COMPLIANCE
            * self.sizes[1]
            * compatibility.of_dual(weights * compatibility.as_state(1.0 * compatibility.active))
        )

    def _projected(self, x: Triple, projection: Callable[[Nullspace, Array], Array]) -> Triple:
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
        return self._projected(self.split(np.multiply(self.scaling, x, out=into)), Nullspace.normalised)

    def scaled_times(self, x: Array, image: Array, work: Array) -> None:
        image[:] = 0
        self.times(self.unscaled(x, work), self.split(image))
        image *= self.scaling

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """The typical sizes of H and of B R⁻¹ Bᵀ, as multiples of the state's mass matrix."""
        comm, weights = self.comm, self.model.state_weights
        observation = total(comm, abs(self.smooth.state.diagonal())) / total(comm, weights) or 1.0
        cost = abs(self.smooth.control.diagonal())
        costly = 1.0 * (cost > 0)
        noise = costly * self._signs(len(cost))

        def effect(u: Array) -> float:
            price = max(dot(comm, u, self.smooth.control @ u), _LEAST_PRICE * total(comm, cost))
            return weighted_norm(comm, self.B @ u, 1 / weights) ** 2 / (price or 1.0)

        # A uniform change of a coefficient may have no effect at all.
        size = max(effect(costly), _ROUGH_SHARE * effect(noise))
        return observation, size if size and not self._is_cost_rounding(size * observation) else 1 / observation

    def _is_cost_rounding(self, gain: float) -> bool:
        """Whether B R⁻¹ Bᵀ leaves A H⁻¹ Aᵀ below rounding, if ``gain`` is the product of the ``sizes``.

        At a perfect fit the adjoint is noise, and so is the curvature that it gives a control without a cost.
        Taking that for a price would scale the state equation away.
        """
        if _EPSILON * gain <= 1:
            return False
        return _EPSILON * gain > largest(self.comm, self._state_diagonal / self.model.state_weights) ** 2

    @property
    def _state_diagonal(self) -> Array:
        """The size of the diagonal of A. Without a matrix, the image of a rough vector stands in."""
        if self.model.traits.has_matrices:
            return abs(self.A.diagonal())
        return abs(self.A @ self._signs(len(self.point.y)))

    def _signs(self, size: int) -> Array:
        return np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], size)

    @property
    def adjoint_per_state(self) -> float:
        """The ratio of an adjoint to a state that weigh equally in the scaling, capped for a costly control."""
        observation, effect = self.sizes
        return min((observation / effect) ** 0.5, observation)

    @cached_property
    def control_floor(self) -> Array:
        """What stands in for the diagonal of R where that vanishes."""
        observation, effect = self.sizes
        return self.model.control_weights * min(observation, 1 / effect)

    @cached_property
    def scaling(self) -> Array:
        weights = self.model.state_weights
        observation, effect = self.sizes
        cost = abs(self.R.diagonal())
        diagonal = (
            observation * weights + abs(self.H.diagonal()),
            np.where(cost > _EPSILON * self.control_floor, cost, self.control_floor),
            effect * weights,
        )
        scaling = np.concatenate(diagonal)
        return np.reciprocal(np.sqrt(scaling, out=scaling), out=scaling)

    def norm(self, residual: Triple) -> float:
        scaled = (part * scale for part, scale in zip(residual, self.split(self.scaling), strict=True))
        return sum(dot(self.comm, part, part) for part in scaled) ** 0.5

    def rounding_level(self, x: Triple) -> float:
        """Estimate the norm of the residual that rounding errors alone leave at the iterate ``x``."""
        state_diagonal = self._state_diagonal
        terms = Triple(
            abs(self.H.diagonal() * x.y) + abs(state_diagonal * x.p) + abs(self.point.derivative.state),
            abs(self.R.diagonal() * x.u) * self.free,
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
