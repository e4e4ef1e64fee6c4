"""LU factors for a preconditioner that solves thousands of times with the small matrix of a time step.

SuperLU computes them, and ``supernodes.c`` stores them in half the memory and applies them several times as fast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.native import addresses, call
from kktsolve.runtime.options import are_given
from kktsolve.runtime.parallel import Array, anywhere, offsets

# Every rank holds all the factors, so the gain over MUMPS falls with the ranks and with the matrix's entries.
_MOST_RANKS, _MOST_ENTRIES = 4, 3_000_000
# A diagonal entry is the pivot unless it is below this share of the largest in its column.
_PIVOT_THRESHOLD = 1e-4
# An unknown without a diagonal entry waits for so many of those that have this share of its largest coupling.
_AWAITED, _STRONG = 5, 0.05
# The relative error that rounding the factors to single precision may cause.
_TOLERATED = 1e-3


class _Triangle:
    """A lower triangular matrix whose columns are divided by their diagonal entries, the ``pivots``."""

    def __init__(self, matrix: sp.csc_matrix, pivots: Array) -> None:
        size, indptr, indices = matrix.shape[0], matrix.indptr, matrix.indices
        starts, row_starts = np.zeros((2, size + 1), np.int32)
        marks, rows, totals = np.full(size, -1, np.int32), np.empty_like(indices), np.zeros(2, np.int64)
        call(
            "linalg/factors/supernodes",
            "find_supernodes",
            size,
            indptr,
            indices,
            marks,
            starts,
            row_starts,
            rows,
            totals,
        )
        self.count, self.length = map(int, totals)
        self._arrays = [starts, row_starts, rows[: row_starts[self.count]].copy(), np.zeros(self.length, np.float32)]
        self._supernodes = addresses(self._arrays)
        call(
            "linalg/factors/supernodes",
            "fill_supernodes",
            self.count,
            self._supernodes,
            indptr,
            indices,
            matrix.data,
            pivots,
            marks,
        )

    def solve(self, x: Array) -> None:
        call("linalg/factors/supernodes", "solve_lower", self.count, self._supernodes, x, np.empty_like(x))

    def solve_transposed(self, x: Array) -> None:
        call(
            "linalg/factors/supernodes",
            "solve_transposed",
            self.count,
            self._supernodes,
            self.length,
            x,
            np.empty_like(x),
        )


class _Side(NamedTuple):
    """A factor, with the ``places`` of its rows in the matrix, and the ``scales`` that they had there."""

    triangle: _Triangle
    places: Array
    scales: Array


def _row_maxima(matrix: sp.csr_matrix, values: Array) -> Array:
    """Return the largest of each row's ``values``, which are not negative."""
    return np.maximum.reduceat(np.append(values, 0), matrix.indptr[:-1]) * (np.diff(matrix.indptr) > 0)


def _ordering(matrix: sp.csr_matrix) -> Array:
    """Return an order of elimination with little fill, in which a pressure has gained a pivot by its turn."""
    size, sizes = matrix.shape[0], abs(matrix)
    graph = Sparse.from_rows(MPI.COMM_SELF, sizes + sizes.T + sp.identity(size), size)
    order = graph.mat.getOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")[0].indices
    places, has_pivot = np.argsort(order).astype(float), matrix.diagonal() != 0
    waiting = np.flatnonzero(~has_pivot)
    couplings = sp.csr_matrix(sizes[waiting].multiply(has_pivot))[:, order]
    couplings.data *= couplings.data > _STRONG * _row_maxima(couplings, couplings.data).repeat(
        np.diff(couplings.indptr)
    )
    couplings.eliminate_zeros()
    couplings.sort_indices()
    counts = np.diff(couplings.indptr)
    last = (couplings.indptr[:-1] + np.minimum(counts, _AWAITED) - 1)[counts > 0]
    waiting = waiting[counts > 0]
    places[waiting] = np.maximum(places[waiting], couplings.indices[last] + 0.5)
    return np.argsort(places, kind="stable")


def equilibration(matrix: sp.csr_matrix) -> tuple[Array, Array]:
    """Return factors for the rows and the columns, after which the units of the fields do not sway the pivoting."""

    def inverse(sizes: Array) -> Array:
        return 1 / np.where(sizes > 0, sizes, 1)

    def largest(entries: sp.csr_matrix, rows: Array, columns: Array) -> Array:
        return rows * _row_maxima(entries, entries.data * columns[entries.indices])

    sizes, ones = abs(matrix), np.ones(matrix.shape[0])
    diagonal, mirrored = sizes.diagonal(), sizes.T.tocsr()
    roots = (diagonal > 0) * inverse(np.sqrt(diagonal))
    rows, columns = (np.where(roots, roots, inverse(largest(each, ones, roots))) for each in (sizes, mirrored))
    rows = rows * inverse(largest(sizes, rows, columns))
    return rows, columns * inverse(largest(mirrored, columns, rows))


class SupernodalLU:
    """A solver that is exact but for the rounding of its factors, which leaves the relative ``error``.

    The row ``equations[i]`` of this rank has the pivot for its unknown i.
    """

    def __init__(self, matrix: Sparse, equations: Array) -> None:
        self.comm, starts = matrix.comm, offsets(matrix.comm, matrix.shape[0])
        self.counts, self.own = np.diff(starts), slice(*starts[self.comm.rank : self.comm.rank + 2])
        equations = np.concatenate(self.comm.allgather(self.own.start + equations))
        whole = sp.vstack(self.comm.allgather(matrix.rows()), "csr")[equations]
        row_scales, column_scales = equilibration(whole)
        whole = sp.diags(row_scales) @ whole @ sp.diags(column_scales)
        order = _ordering(whole)
        factors = splu(whole[order][:, order].tocsc(), "NATURAL", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
        rows, columns = order[np.argsort(factors.perm_r)], order[np.argsort(factors.perm_c)]
        lower, upper = factors.L, factors.U
        del factors
        self.pivots = upper.diagonal()
        self.lower = _Side(_Triangle(lower, np.ones(len(order))), equations[rows], row_scales[rows])
        del lower
        self.upper = _Side(_Triangle(upper.T.tocsc(), self.pivots), columns, column_scales[columns])
        probe, rhs = np.random.default_rng(0).normal(size=len(order)), np.empty(len(order))
        rhs[equations] = whole @ probe / row_scales
        self.error = np.linalg.norm(self._solve(rhs, False) / column_scales - probe) / np.linalg.norm(probe)

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        first, second = (self.upper, self.lower) if transpose else (self.lower, self.upper)
        x, solution = rhs[first.places] * first.scales, np.empty(len(rhs))
        first.triangle.solve(x)
        x /= self.pivots
        second.triangle.solve_transposed(x)
        solution[second.places] = x * second.scales
        return solution

    def solve(self, rhs: Array, rtol: float = 0.0, transpose: bool = False) -> Array:
        if self.comm.size == 1:
            return self._solve(rhs, transpose)
        whole = np.empty(len(self.pivots))
        self.comm.Allgatherv(np.ascontiguousarray(rhs), (whole, self.counts))
        return self._solve(whole, transpose)[self.own]


def supernodal_lu(matrix: Sparse, prefix: str, equations: Array | None = None) -> SupernodalLU | None:
    """Return such a solver, unless it would not pay or be inaccurate, or the user has options for PETSc's."""
    comm = matrix.comm
    if comm.size > _MOST_RANKS or are_given(prefix):
        return None
    if matrix.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] > _MOST_ENTRIES:
        return None
    try:
        with np.errstate(all="ignore"):
            factors = SupernodalLU(matrix, np.arange(matrix.shape[0]) if equations is None else equations)
    except RuntimeError:
        # SuperLU has found the matrix singular, which the caller's own solver puts into words.
        factors = None
    return None if anywhere(comm, factors is None or not factors.error <= _TOLERATED) else factors
