"""LU factors of a tiny matrix that is solved with at every time step or in every scenario."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from kktsolve.errors import SolveFailure
from kktsolve.linalg.factors.supernodal_lu import equilibration
from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.parallel import Array, first_index, summed

# Up to so many rows, a dense solve on every rank takes less time than MUMPS needs to begin one.
DENSE_LIMIT = 200


class DenseLU:
    def __init__(self, matrix: Sparse, prefix: str) -> None:
        self.comm, first, size = matrix.comm, first_index(matrix.comm, matrix.shape[0]), matrix.mat.getSize()[0]
        self.own, whole = slice(first, first + matrix.shape[0]), np.zeros((size, size))
        whole[self.own] = matrix.rows().toarray()
        whole = summed(self.comm, whole)
        self.scales = rows, columns = equilibration(sp.csr_matrix(whole))
        self.factors, self.pivots, zero_pivot = dgetrf(rows[:, None] * whole * columns)
        if zero_pivot:
            raise SolveFailure(f"the matrix of the direct solver '{prefix}' is singular")

    def solve(self, rhs: Array, rtol: float = 0.0, transpose: bool = False) -> Array:
        whole, (rows, columns) = np.zeros(len(self.pivots)), self.scales[:: -1 if transpose else 1]
        whole[self.own] = rhs
        return (columns * dgetrs(self.factors, self.pivots, rows * summed(self.comm, whole), int(transpose))[0])[
            self.own
        ]
