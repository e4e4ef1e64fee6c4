"""Two coupled fields in space and time, stored and smoothed along the history of each node.

PETSc's ILU needs the matrix over all nodes and slots, and building that takes several times longer
than the solve. Here a matrix that does not change in time is stored once, and every loop over the
steps is vectorised.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.bridge import Bridge, python_matrix
from kktsolve.linalg.halo import Halo
from kktsolve.linalg.operators import Diagonal, Sparse, summands
from kktsolve.linalg.spacetime.kronecker import Kronecker
from kktsolve.multigrid.coupled import Part
from kktsolve.runtime.native import addresses, call
from kktsolve.runtime.parallel import Array, Comm, count

SHIFTS = -1, 0, 1
# The kernels read one number beyond either end of a vector; this many keep its alignment.
_MARGIN = 8
# The absolute row sums of an M-matrix are at most twice its diagonal.
_DOMINANT = 2.05
# Iteration counts start to grow where the smoother overcorrects an error by this factor; at two it diverges.
_LARGEST_GAIN = 1.6


def _library(stages: int) -> str:
    return f"multigrid/lines STAGES={stages}"


def _csr(matrix: sp.csr_matrix) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


class _Piece:
    """A summand of a part: a spatial matrix with its weights ``in_time``, or without them one over nodes and slots."""

    def __init__(self, part: Part, factor: float, matrix: Any, in_time: sp.spmatrix | None, slots: int) -> None:
        self.part, self.factor, self.matrix, self.in_time = part, factor, matrix, in_time
        self.copies = slots if in_time is None else 1

    def localise(self, halo: Halo, stages: int) -> sp.csr_matrix:
        """Fetch the entries among the nodes of ``halo``, and return which nodes they couple."""
        self.rows, size = halo.subdomain(self.matrix, self.copies).storage.inside, len(halo.nodes)
        if self.in_time is not None:
            return sp.csr_matrix((np.ones(self.rows.nnz, bool), *_csr(self.rows)[::-1]), (size, size))
        indptr, indices = np.empty(size + 1, np.int32), np.empty(self.rows.nnz, np.int32)
        seen, self.is_used = np.full(size, -1, np.int32), np.zeros((stages, stages, len(SHIFTS)), np.int32)
        call(
            _library(stages), "lines_pattern", size, self.copies, *_csr(self.rows), seen, indptr, indices, self.is_used
        )
        return sp.csr_matrix((np.ones(indptr[-1], bool), indices[: indptr[-1]], indptr), (size, size)).sorted_indices()


def _pieces(parts: Sequence[Part], slots: int) -> Iterator[_Piece]:
    for part in parts:
        for factor, term in summands(part.operator):
            if isinstance(term, Kronecker):
                yield from (_Piece(part, factor, block.matrix, block.in_time, slots) for block in term.blocks)
            elif not (term.is_zero or isinstance(term, Diagonal)):
                yield _Piece(part, factor, term.assembled(), None, slots)


def _shifted(histories: Array, shift: int) -> Array:
    """Return the histories whose step t has the old step t − ``shift``; what wraps around is zero."""
    return np.roll(histories, shift, axis=-1) if shift else histories


class LineMatrix:
    """The context of a PETSc matrix that is the sum of ``parts``, which couple only neighbouring steps.

    It acts on the same vectors as the ``interleaved`` matrix of these parts.
    """

    def __init__(self, comm: Comm, size: int, slots: int, parts: Sequence[Part], stages: int = 1) -> None:
        self.comm, self.slots, self.stages, self.library = comm, slots, stages, _library(stages)
        self.steps, self.lacking = -(-slots // stages), -slots % stages
        pieces = list(_pieces(parts, slots))
        self.halo = Halo(comm, size, ((piece.matrix.ghost_columns(), piece.copies) for piece in pieces))
        self._set_pattern([piece.localise(self.halo, stages) for piece in pieces])
        # By row field, column field, shift and weights in time, of which a term that varies freely has none.
        self.terms: dict[tuple[int, int, int, bytes], tuple[Array, Array | None]] = {}
        while pieces:
            self._add_varying(pieces.pop()) if pieces[-1].in_time is None else self._add_product(pieces.pop())
        self.diagonals = [
            (2 * stage + part.row, 2 * stage + part.column, values)
            for part in parts
            for factor, term in summands(part.operator)
            if isinstance(term, Diagonal)
            for stage, values in enumerate(
                self._by_stage(self.halo.extended(factor * part.factor * term.values, slots))
            )
        ]
        table = [
            [*key[:3], 0, values, 0 if weights is None else weights] for key, (values, weights) in self.terms.items()
        ]
        table += [[row, column, 0, 1, values, 0] for row, column, values in self.diagonals]
        self.table = np.array([*map(addresses, table)])
        self.flops = 2 * self.steps * len(self.mirror) * len(self.terms)
        self.struct[5:7] = len(self.table), self.table.ctypes.data
        self.lines = np.zeros(2 * stages * self.steps * len(self.halo.nodes) + 2 * _MARGIN)[_MARGIN:]
        self.work = np.empty(60 * stages**2 * self.steps)

    def _by_stage(self, values: Array) -> Array:
        """Return a vector over nodes and slots as an array over stages, nodes and steps."""
        padded = np.pad(values.reshape(-1, self.slots), ((0, 0), (self.lacking, 0)))
        return np.ascontiguousarray(padded.reshape(-1, self.steps, self.stages).transpose(2, 0, 1))

    def _set_pattern(self, patterns: Sequence[sp.csr_matrix]) -> None:
        nodes = len(self.halo.nodes)
        joint = sum(patterns, sp.identity(nodes, bool, "csr"))
        joint = (joint + joint.T).sorted_indices()
        numbered = sp.csr_matrix((np.arange(joint.nnz, dtype=np.int32), *_csr(joint)[::-1]), joint.shape)
        self.mirror = numbered.T.tocsr().data
        self.pattern = *_csr(joint), numbered.diagonal(), self.mirror
        sizes = nodes, self.halo.owned.start, self.halo.owned.stop, self.steps, 2 * self.lacking
        # The Matrix of lines.c, whose terms are filled in later.
        self.struct = np.array([*sizes, 0, 0, *(array.ctypes.data for array in self.pattern)])

    def _spread(self, piece: _Piece, first: int, offset: int, steps: int) -> Array:
        values = np.zeros((len(self.mirror), steps))
        rows, factor = piece.rows, float(piece.factor * piece.part.factor)
        call(
            self.library, "lines_spread", self.struct, piece.copies, *_csr(rows), rows.data, factor, first, self.stages,
            offset, steps, values,
        )  # fmt: skip
        return values

    def _add_varying(self, piece: _Piece) -> None:
        part = piece.part
        for row, column, shift in (np.argwhere(piece.is_used) - (0, 0, 1)).tolist():
            values = self._spread(piece, row - self.lacking, column - row + shift * self.stages, self.steps)
            if part.is_transposed:
                values, row, column, shift = _shifted(values[self.mirror], shift), column, row, -shift
            key = 2 * row + part.row, 2 * column + part.column, shift, b""
            self.terms[key] = values + self.terms[key][0] if key in self.terms else values, None

    def _add_product(self, piece: _Piece) -> None:
        assert piece.in_time is not None
        part, values, time = piece.part, self._spread(piece, 0, 0, 1).ravel(), piece.in_time.tocoo()
        if part.is_transposed:
            values, time = values[self.mirror], time.T
        (steps, rows), (others, columns) = (
            np.divmod(each + self.lacking, self.stages) for each in (time.row, time.col)
        )
        table, is_near = np.zeros((self.stages, self.stages, len(SHIFTS), self.steps)), abs(others - steps) <= 1
        table[tuple(each[is_near] for each in (rows, columns, others - steps + 1, steps))] = time.data[is_near]
        for row, column, shift in (np.argwhere(table.any(axis=3)) - (0, 0, 1)).tolist():
            place, weights = (2 * row + part.row, 2 * column + part.column, shift), table[row, column, shift + 1]
            used = np.flatnonzero(weights)
            if len(used) > 2:
                size = weights[used[0]]
                key = *place, np.round(weights / size, 12).tobytes()
                self.terms.setdefault(key, (np.zeros(len(values)), weights / size))[0][:] += size * values
                continue
            if (key := (*place, b"")) not in self.terms:
                self.terms[key] = np.zeros((len(values), self.steps)), None
            for step in used:
                self.terms[key][0][:, step] += weights[step] * values

    def as_mat(self) -> PETSc.Mat:
        return python_matrix(self.comm, 2 * self.slots * self.halo.size, self)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source = self.halo.extended(x.array_r, 2 * self.slots)
        PETSc.Log.logFlops(self.flops)
        call(self.library, "lines_multiply", self.struct, source, y.array_w, self.lines, self.work)


class LineSmoother:
    """The context of a PETSc PC for a ``LineMatrix``: diagonal ILU, with each node's history as one pivot.

    Ranks overlap by one layer of nodes, and each keeps the result at its own.
    """

    def __init__(self, matrix: LineMatrix) -> None:
        self.matrix = matrix
        # Single precision halves the memory traffic, and a smoother needs no more.
        self.factors = np.empty((len(matrix.halo.nodes), 12 * matrix.stages**2 * matrix.steps), np.float32)
        call(matrix.library, "lines_factorise", matrix.struct, self.factors, matrix.work)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        matrix = self.matrix
        PETSc.Log.logFlops(matrix.flops + 4 * self.factors.size)
        rhs = matrix.halo.extended(residual.array_r, 2 * matrix.slots)
        call(
            matrix.library,
            "lines_solve",
            matrix.struct,
            self.factors,
            rhs,
            change.array_w,
            matrix.lines,
            matrix.work,
        )


def smooths_well(matrix: Sparse) -> bool:
    """Return whether the line smoother suits a spatial matrix.

    It suits any M-matrix. Otherwise, as for elasticity or anisotropy across the cells, its pivots can be
    so small that it amplifies errors, which a few Arnoldi steps show.
    """
    comm, size = matrix.comm, 2 * matrix.shape[0]
    if not count(comm, matrix.row_sums() > _DOMINANT * abs(matrix.diagonal())):
        return True
    ksp = PETSc.KSP().create(comm)
    lines = LineMatrix(comm, matrix.shape[0], 1, [Part(k, k, 1.0, matrix) for k in range(2)])
    ksp.setOperators(lines.as_mat())
    ksp.setType("gmres")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(LineSmoother(lines))
    ksp.setTolerances(rtol=1e-6, atol=0, max_it=8)
    ksp.setComputeEigenvalues(True)
    noise = np.random.default_rng(comm.rank).normal(size=size)
    Bridge(comm, size, size)(ksp.solve, matrix.diagonal().repeat(2) * noise)
    if not (np.isfinite(ksp.getResidualNorm()) and ksp.getIterationNumber()):
        return False
    gains = ksp.computeEigenvalues()
    return not count(comm, (gains.real <= 0) | (abs(gains) > _LARGEST_GAIN))
