"""The reduced Hessian as the control's cost R = C Cᵀ, plus a term of low rank: C (I + V Λ Vᵀ) Cᵀ.

See Isaac, Petra, Stadler and Ghattas, "Scalable and efficient algorithms for the propagation of uncertainty from data
through inference to prediction for large-scale problems".
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.kkt.newton_system import NewtonSystem
from kktsolve.linalg.block_lanczos import BlockLanczos
from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.linalg.factors.dissection import Cholesky, NotDefinite
from kktsolve.linalg.krylov import factorise
from kktsolve.linalg.operators import Diagonal, Sparse
from kktsolve.model.records import Pair
from kktsolve.model.sensitivities import quotient
from kktsolve.multigrid.state_solvers import is_factorised
from kktsolve.runtime.capacity import TooLarge, capacity
from kktsolve.runtime.options import are_given
from kktsolve.runtime.parallel import Array, count, dot, largest, summed

# The errors of state solves are multiplied by the largest eigenvalue.
_STATE_RTOL, _CG_RTOL = 1e-11, 1e-6
# A singular cost gets this share of its diagonal, over the number of unknowns: less than the least curvature in 2D.
_SHIFT = 1e-3
# Beyond this rank the dense algebra takes longer than anyone would wait.
_MOST_VECTORS = 6_000
_ROWS_AT_ONCE = 64
# Probes are drawn so many at a time, until so many standard errors at the worst unknown are below the tolerance.
_PROBES, _SIGMAS = 40, 2.5


class LowRankHessian:
    """That of the free controls, on the null space of the active integral constraints.

    ``values`` is Λ, and the rows of ``vectors`` are V. Those of ``held`` are the constraints' gradients, times C⁻¹.
    The relative ``error`` of the whole is at least the tolerance.
    """

    def __init__(self, linear: NewtonSystem, positions: Pair, tolerance: float) -> None:
        self.positions = positions
        self.linear, self.point, self.model, self.comm = linear, linear.point, linear.point.model, linear.system.comm
        self.tolerance, self.free = tolerance, np.flatnonzero(linear.system.free)
        self.cost, self.factor = self._definite_cost(positions.control[self.free])
        gradients = (
            Pair(*(rows[[index]].toarray()[0] for rows in self.point.integral_jacobian)) for index in linear.active
        )
        held = np.reshape([*map(self.whitened, gradients)], (len(linear.active), len(self.free)))
        held /= np.sqrt(summed(self.comm, (held**2).sum(axis=1, keepdims=True))).clip(np.finfo(float).tiny)
        random, self._available = np.random.default_rng(0), capacity(self.comm)
        lanczos = BlockLanczos(self.comm, self._times, lambda number: self.factor.noise(random, number), held)
        self.held, (self.values, self.vectors, self.error) = (
            lanczos.held,
            lanczos.eigenpairs(tolerance, self._check_size),
        )
        if len(self.values) and self.values[-1] <= -1 + np.finfo(float).eps * abs(self.values).max() * len(self.values):
            kind = "indefinite" if self.values[-1] < -1 - _CG_RTOL else "singular, or indefinite"
            raise ProblemError(
                f"The Hessian is {kind}, so it is the precision of no Gaussian: the result is no isolated minimum. "
                "Give each control a prior, or solve again. For a misfit, hessian='gauss-newton' leaves out the "
                "curvature of the equation."
            )

    def _definite_cost(self, positions: Array) -> tuple[Sparse, Cholesky]:
        """What must be added to make the cost definite comes off again in the term of low rank."""
        cost = self.point.control_cost.assembled().submatrix(self.free, self.free)
        diagonal = abs(cost.diagonal())
        stand_in = self._mean_curvatures(diagonal == 0)

        def plus(added: Array) -> Sparse:
            return (cost + Diagonal(self.comm, added)).assembled()

        for shift in (0, _SHIFT / summed(self.comm, len(diagonal))):
            with suppress(NotDefinite):
                return (matrix := plus(stand_in + shift * diagonal)), Cholesky(matrix, positions)
        return (matrix := Sparse.from_diagonal(self.comm, stand_in + diagonal)), Cholesky(matrix, positions)

    def _mean_curvatures(self, is_costless: Array) -> Array:
        """Return a lumped mass for the controls without a cost, as large as the Hessian is for a uniform change."""
        controls, metric = self.model.parts.controls, self.linear.system.metric
        marks = self._whole(1.0 * is_costless)
        volumes, curvatures = controls.sums(marks * metric.control)[0], np.zeros(len(controls))
        for index in np.flatnonzero(volumes):
            uniform = marks * controls.spread(np.eye(len(controls))[index])
            curvatures[index] = dot(self.comm, uniform, self.linear.reduced_hessian_times(uniform, _STATE_RTOL))
        return (marks * metric.control * controls.spread(quotient(curvatures, volumes, metric.objective)))[self.free]

    def _check_size(self, vectors: int) -> None:
        self.model.heartbeat("multiplying by the Hessian, vector", vectors)
        if vectors > _MOST_VECTORS or 2 * 8 * vectors * summed(self.comm, len(self.free)) > self._available.size:
            raise TooLarge(
                f"The data inform more than {vectors:,} directions, which is too many for {self._available}. "
                "Raise the tolerance, and state the prior as a cost of the control itself, such as kktsolve.Matern."
            )

    def _whole(self, values: Array) -> Array:
        whole = np.zeros(len(self.point.u))
        whole[self.free] = values
        return whole

    @cached_property
    def _solved(self) -> Callable[[Array, bool], Array]:
        """Solves with the state's matrix, or its transpose, for each row. So many solves pay for a factorisation."""
        model, point, traits, prefix = self.model, self.point, self.model.traits, f"{self.model.prefix}state_"
        is_plain = not (traits.is_transient or traits.has_scenarios or len(model.nullspace) or are_given(prefix))
        if not (is_plain and (model.level.dimension < 3 or is_factorised(model.level))):
            return lambda rows, transpose: np.array([point.solve(row, _STATE_RTOL, transpose) for row in rows])
        matrix = point.jacobian.state.assembled()
        # On many vectors, its dense blocks are five times as fast as those of MUMPS.
        with suppress(NotDefinite):
            if matrix.is_symmetric and self.positions.state is not None:
                factor = Cholesky(matrix, self.positions.state)
                return lambda rows, transpose: factor.solve_whole(rows)
        return factorise(matrix, prefix, is_planar=model.level.dimension < 3).solve_rows

    def _times(self, rows: Array) -> Array:
        """Apply C⁻¹ (H − R) C⁻ᵀ."""
        B, hessian, steps = self.point.jacobian.control, self.linear.system.hessian, self.factor.solve(rows, True)
        states = self._solved(np.array([B @ self._whole(-step) for step in steps]), False)
        for step, state in zip(steps, states, strict=True):
            state[:], by_control = hessian.times(state, self._whole(step))
            step[:] = by_control[self.free] - self.cost @ step
        for step, adjoint in zip(steps, self._solved(states, True), strict=True):
            step -= B.transpose_times(adjoint)[self.free]
        return self.factor.solve(steps)

    def whitened(self, partials: Pair) -> Array:
        """Return C⁻¹ times the reduced derivative of what has these partial ones."""
        adjoint = self._solved(partials.state[None], True)[0]
        return self.factor.solve(
            (partials.control - self.point.jacobian.control.transpose_times(adjoint))[None, self.free]
        )[0]

    def controls(self, rows: Array) -> Array:
        """Return C⁻ᵀ times each row, as whole control vectors."""
        return np.reshape([*map(self._whole, self.factor.solve(rows, True))], (len(rows), len(self.point.u)))

    def power(self, rows: Array, exponent: float) -> Array:
        """Apply a power of I + V Λ Vᵀ on the null space of the constraints."""
        rows = rows - summed(self.comm, rows @ self.held.T) @ self.held
        return rows + (summed(self.comm, rows @ self.vectors.T) * ((1 + self.values) ** exponent - 1)) @ self.vectors

    @cached_property
    def cost_variances(self) -> Array:
        return self._whole(self.factor.inverse_diagonal())

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        variances = self.cost_variances.copy()
        for rows, shares in ((self.held, np.ones(len(self.held))), (self.vectors, self.values / (1 + self.values))):
            for part in (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(rows), _ROWS_AT_ONCE)):
                variances[self.free] -= shares[part] @ self.factor.solve(rows[part], True) ** 2
        return (variances + self._sampled_rest(variances) if self.error > self.tolerance else variances).clip(0)

    def _sampled_rest(self, variances: Array) -> Array:
        """Estimate what the low rank misses, as in Baston and Nakatsukasa, "Stochastic diagonal estimation".

        If the Hessian over its approximation is I + E, the inverse has I − E + E² in place of I.
        """
        random, number, first, second = np.random.default_rng(1), 0, 0 * variances, 0 * variances
        while True:
            noise = self.power(self.factor.noise(random, _PROBES), 0)
            roots = self.power(noise, -0.5)
            misses = self.power(roots + self._times(roots), -0.5) - noise
            samples, changes = (self.factor.solve(rows, True) for rows in (roots, self.power(misses, -0.5)))
            first[self.free] += np.einsum("ki,ki->i", samples, changes)
            second[self.free] += np.einsum("ki,ki->i", changes, changes)
            number += _PROBES
            if _SIGMAS * largest(self.comm, quotient(second, variances)) ** 0.5 / number <= self.tolerance:
                return (second - first) / number

    def inverse_along(self, partials: Pair) -> float:
        """Return gᵀH⁻¹g for a reduced derivative g, without truncation: the low rank only preconditions CG."""
        # Rounding would let CG leave the null space of the constraints, if g had a part outside it.
        rhs = self.power(self.power(self.whitened(partials)[None], 0), 0)[0]
        if not count(self.comm, rhs):
            return 0.0
        cg = ConjugateGradients(
            self.comm, lambda x: x + self._times(x[None])[0], lambda r: self.power(r[None], -1)[0], rhs
        )
        return dot(self.comm, rhs, cg.solution(_CG_RTOL**0.5))
