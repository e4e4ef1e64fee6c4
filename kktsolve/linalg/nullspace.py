"""The null space of a state operator, and the gauge that picks one solution."""

from __future__ import annotations

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.parallel import Array, Comm, first_found, locate_largest


class Nullspace:
    """Spatial null vectors, as the rows of ``basis``, shared by the operator and its transpose.

    A state is normalised to be orthogonal to them in the inner product ``weights``. Vectors may hold
    several time slots, each of which is treated alone.
    """

    def __init__(self, comm: Comm, basis: Array, weights: Array) -> None:
        self.comm, self.basis = comm, basis
        self.global_size = comm.allreduce(basis.shape[1])
        gram = comm.allreduce((basis * weights) @ basis.T)
        self.gauge = np.linalg.solve(gram, basis * weights) if len(basis) else basis

    def __len__(self) -> int:
        return len(self.basis)

    def normalised(self, state: Array) -> Array:
        """Return the state without its component in the null space."""
        return self._remove(state, self.gauge, self.basis)

    def compatible(self, load: Array) -> Array:
        """Return the part of a dual vector that lies in the operator's range."""
        return self._remove(load, self.basis, self.gauge)

    def _remove(self, x: Array, measure: Array, direction: Array) -> Array:
        if not len(self):
            return x
        slots = x.reshape(self.basis.shape[1], self.comm.allreduce(len(x)) // self.global_size)
        return x - (direction.T @ self.comm.allreduce(measure @ slots)).ravel()


def pins(comm: Comm, basis: Array) -> Array:
    """Mark one entry for each row of ``basis``, such that fixing these entries removes the null space."""
    marked = np.zeros(basis.shape[1], bool)
    remaining = basis.copy()
    for row in range(len(basis)):
        index = locate_largest(comm, abs(remaining[row]))
        column = first_found(comm, None if index is None else remaining[:, index].copy())
        assert column is not None
        if index is not None:
            marked[index] = True
        remaining -= np.outer(column / column[row], remaining[row])
    return marked


class GaugedSolver:
    """Applies a solver to the compatible part of a load, and normalises the solution."""

    def __init__(self, solver: LinearSolver, nullspace: Nullspace) -> None:
        self.solver, self.nullspace = solver, nullspace

    def solve(self, load: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        return self.nullspace.normalised(self.solver.solve(self.nullspace.compatible(load), rtol, transpose))
