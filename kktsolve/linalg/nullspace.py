"""The null space of a state operator, and the gauge that picks one solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.parallel import Array, Comm, first_found, locate_largest, summed, total

# A matrix annihilates a vector if the product is this share of that with a random multiple of each entry.
_NEGLIGIBLE = 1e-8


class Nullspace:
    """Spatial null vectors, as the rows of ``basis``, which are orthonormal in the inner product ``weights``.

    A state is normalised to be orthogonal to them. Vectors hold several time slots, each of which is
    treated alone; ``active`` marks for each null vector the slots at which it is one.
    """

    def __init__(self, comm: Comm, basis: Array, weights: Array, active: Array) -> None:
        self.comm, self.basis, self.weights, self.active = comm, basis, weights, active
        self.gauge = basis * weights

    @staticmethod
    def orthonormal(comm: Comm, vectors: Sequence[Array], weights: Array) -> Array:
        """Return a basis of the span of some vectors."""
        basis = np.zeros((0, len(weights)))
        for vector in vectors:
            rest = vector - summed(comm, basis @ (weights * vector)) @ basis
            size, whole = (summed(comm, weights @ each**2) ** 0.5 for each in (rest, vector))
            basis = np.vstack([basis, rest / size]) if size > _NEGLIGIBLE * whole else basis
        return basis

    def __len__(self) -> int:
        return len(self.basis)

    def only(self, active: Array) -> Nullspace:
        return Nullspace(self.comm, self.basis, self.weights, active)

    def at(self, index: int, slots: int = 1) -> Nullspace:
        """Return the null space of so many slots from one on, for vectors that hold one whole slot after the other."""
        return _SlotBySlot(self.comm, self.basis, self.weights, self.active[:, index : index + slots])

    def normalised(self, state: Array) -> Array:
        """Return the state without its component in the null space."""
        return state - self.as_state(self.of_state(state)) if len(self) else state

    def compatible(self, rhs: Array) -> Array:
        """Return the part of a dual vector that lies in the operator's range."""
        return rhs - self.as_dual(self.of_dual(rhs)) if len(self) else rhs

    def of_state(self, state: Array) -> Array:
        """Return the amount of each null vector at each slot."""
        return self._amounts(self.gauge, state)

    def of_dual(self, rhs: Array) -> Array:
        return self._amounts(self.basis, rhs)

    def as_state(self, amounts: Array) -> Array:
        return (self.basis.T @ amounts).ravel()

    def as_dual(self, amounts: Array) -> Array:
        return (self.gauge.T @ amounts).ravel()

    def _amounts(self, measure: Array, x: Array) -> Array:
        return summed(self.comm, measure @ x.reshape(measure.shape[1], self.active.shape[1])) * self.active


class _SlotBySlot(Nullspace):
    def as_state(self, amounts: Array) -> Array:
        return (amounts.T @ self.basis).ravel()

    def as_dual(self, amounts: Array) -> Array:
        return (amounts.T @ self.gauge).ravel()

    def _amounts(self, measure: Array, x: Array) -> Array:
        return summed(self.comm, measure @ x.reshape(self.active.shape[1], measure.shape[1]).T) * self.active


class Singularity(NamedTuple):
    """The null space of the ``state``, split by what the equation demands of the unknowns.

    Along ``compatibility`` a control can make the equation incompatible, so that part of the residual
    is a constraint, and that part of the adjoint its multiplier. Along the rest, the ``equation``'s
    null space, both are dropped. If it ``is_skew``, the transpose has other null vectors.
    """

    state: Nullspace
    equation: Nullspace
    compatibility: Nullspace
    is_skew: bool

    @classmethod
    def absent(cls, empty: Nullspace) -> Singularity:
        return cls(empty, empty, empty, False)


def annihilated(matrix: Sparse, vectors: Array) -> Array:
    """Mark the rows of ``vectors`` that are null vectors of a matrix."""
    comm, random = matrix.comm, np.random.default_rng(matrix.comm.rank).random
    effects = [[total(comm, abs(matrix @ x)) for x in (z, z * random(len(z)))] for z in vectors]
    return np.array([along <= _NEGLIGIBLE * across for along, across in effects], bool)


def pins(comm: Comm, basis: Array) -> Array:
    """Mark one entry in each row of ``basis``, such that fixing these entries removes the null space."""
    marked, remaining = np.zeros(basis.shape, bool), basis.copy()
    for row in range(len(basis)):
        index = locate_largest(comm, abs(remaining[row]))
        column = first_found(comm, None if index is None else remaining[:, index].copy())
        assert column is not None
        if index is not None:
            marked[row, index] = True
        remaining -= np.outer(column / column[row], remaining[row])
    return marked


class GaugedSolver:
    """Applies a solver to the compatible part of a right-hand side, and normalises the solution."""

    def __init__(self, solver: LinearSolver, nullspace: Nullspace) -> None:
        self.solver, self.nullspace = solver, nullspace

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        return self.nullspace.normalised(self.solver.solve(self.nullspace.compatible(rhs), rtol, transpose))


class SkewSolver:
    """Solves with a singular matrix whose transpose has other null vectors, up to a source along the gauge."""

    def __init__(self, solver: LinearSolver, matrix: Sparse, nullspace: Nullspace) -> None:
        self.solver, self.comm, is_null = solver, nullspace.comm, annihilated(matrix, nullspace.basis)
        self.gauge = nullspace.gauge[is_null]
        left = [z - solver.solve(matrix.transpose_times(z), 1e-13, True) for z in nullspace.basis[is_null]]
        left_rows = np.reshape(left, self.gauge.shape)
        self.left = np.linalg.solve(summed(self.comm, left_rows @ self.gauge.T), left_rows)

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        if not transpose:
            return self.solver.solve(rhs - summed(self.comm, self.left @ rhs) @ self.gauge, rtol)
        x = self.solver.solve(rhs, rtol, True)
        return x - summed(self.comm, self.gauge @ x) @ self.left
