"""Linear operators that act on local arrays, and become PETSc matrices when a solver needs entries."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.errors import ProblemError
from kktsolve.linalg.bridge import Bridge, as_vec
from kktsolve.runtime.native import call
from kktsolve.runtime.parallel import Array, Comm, count, offsets


def _copied_rows(mat: PETSc.Mat) -> sp.csr_matrix:
    indptr, indices, data = mat.getValuesCSR()
    return sp.csr_matrix((data, indices, indptr), shape=(mat.getLocalSize()[0], mat.getSize()[1]))


class Operator:
    """A distributed linear map. ``shape`` counts the rows and columns that this rank owns."""

    comm: Comm
    shape: tuple[int, int]
    is_zero = False

    def __matmul__(self, x: Array) -> Array:
        raise NotImplementedError

    def transpose_times(self, x: Array) -> Array:
        raise NotImplementedError

    def add_times(self, x: Array, into: Array) -> Array:
        """Add the product with ``x`` to the contiguous array ``into``, and return that."""
        if not self.is_zero:
            into += self @ x
        return into

    def add_transpose_times(self, x: Array, into: Array) -> Array:
        if not self.is_zero:
            into += self.transpose_times(x)
        return into

    def diagonal(self) -> Array:
        return self.assembled().diagonal()

    def absolute(self) -> Operator:
        """Return an operator whose entries bound the absolute values of these."""
        return self.assembled().absolute()

    def assembled(self) -> Sparse:
        raise ProblemError(
            "This preconditioner needs matrices, but the problem's derivatives are matrix-free. "
            "Use preconditioner='reduced' or a reduced method."
        )

    def weighted_product(self, weights: Array, right: Operator) -> Operator:
        return WeightedProduct(self, weights, right)

    def __add__(self, other: Operator) -> Operator:
        if other.is_zero:
            return self
        return other if self.is_zero else Sum([(1.0, self), (1.0, other)])

    def __rmul__(self, factor: float) -> Operator:
        return Zero(self.comm, self.shape) if factor == 0 or self.is_zero else Sum([(factor, self)])


class Sparse(Operator):
    """A PETSc AIJ matrix. No method changes it, so it can be shared and compared by identity."""

    def __init__(self, comm: Comm, mat: PETSc.Mat) -> None:
        self.comm, self.mat, self.shape = comm, mat, mat.getLocalSize()

    @classmethod
    def from_rows(cls, comm: Comm, rows: Any, owned_columns: int) -> Sparse:
        """Build the matrix from this rank's rows, a SciPy matrix with global column indices."""
        rows = sp.csr_matrix(rows)
        rows.sum_duplicates()
        index = PETSc.IntType
        csr = (rows.indptr.astype(index, copy=False), rows.indices.astype(index, copy=False), rows.data)
        return cls(comm, PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, None)), csr=csr, comm=comm))

    @classmethod
    def from_local(cls, comm: Comm, block: Any) -> Sparse:
        """Build a matrix that couples no ranks from this rank's diagonal block."""
        block = sp.csr_matrix(block)
        starts = offsets(comm, block.shape[1])
        rows = sp.csr_matrix(
            (block.data, block.indices + starts[comm.rank], block.indptr), shape=(block.shape[0], starts[-1])
        )
        return cls.from_rows(comm, rows, block.shape[1])

    @classmethod
    def from_diagonal(cls, comm: Comm, values: Array) -> Sparse:
        return cls.from_local(comm, sp.diags(values, shape=(len(values),) * 2, format="csr", dtype=float))

    def rows(self) -> sp.csr_matrix:
        """Return a copy of this rank's rows, with global column indices."""
        return _copied_rows(self.mat)

    def ghost_columns(self) -> Array:
        """Return the columns of other ranks that this rank's rows reach. There must be several ranks."""
        number = np.zeros(1, PETSc.IntType)
        call("linalg/matrices", "ghost_columns", self.mat, number, 0, 0)
        ghosts = np.empty(number[0], PETSc.IntType)
        call("linalg/matrices", "ghost_columns", self.mat, number, len(ghosts), ghosts)
        return ghosts

    def local_block(self) -> sp.csr_matrix:
        """Return a copy of the entries whose row and column this rank owns."""
        return _copied_rows(self.mat.getDiagonalBlock())

    @cached_property
    def _forward(self) -> Bridge:
        return Bridge(self.comm, *self.shape[::-1])

    @cached_property
    def _backward(self) -> Bridge:
        return Bridge(self.comm, *self.shape)

    def __matmul__(self, x: Array) -> Array:
        return self._forward(self.mat.mult, x)

    def transpose_times(self, x: Array) -> Array:
        return self._backward(self.mat.multTranspose, x)

    def add_times(self, x: Array, into: Array) -> Array:
        return self._forward(lambda x, y: self.mat.multAdd(x, y, y), x, into)

    def add_transpose_times(self, x: Array, into: Array) -> Array:
        return self._backward(lambda x, y: self.mat.multTransposeAdd(x, y, y), x, into)

    def diagonal(self) -> Array:
        return self.mat.getDiagonal().array.copy()

    def assembled(self) -> Sparse:
        return self

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether a square matrix equals its transpose up to rounding, judged by its action on a random vector."""
        x = np.random.default_rng(self.comm.rank).uniform(1, 2, self.shape[1])
        return not count(self.comm, abs(self @ x - self.transpose_times(x)) > 1e-13 * self.row_sums())

    def transposed(self) -> Sparse:
        return Sparse(self.comm, self.mat.transpose(PETSc.Mat()))

    def times(self, other: Sparse) -> Sparse:
        return Sparse(self.comm, self.mat.matMult(other.mat))._without_product_data()

    def galerkin(self, basis: Sparse) -> Sparse:
        """Return ``basisᵀ self basis``."""
        return Sparse(self.comm, self.mat.ptap(basis.mat))._without_product_data()

    def _without_product_data(self) -> Sparse:
        # A product keeps its factors and work space alive; a copy does not.
        copy = Sparse(self.comm, self.mat.duplicate(copy=True))
        self.mat.destroy()
        return copy

    def scaled(self, left: Array | None = None, right: Array | None = None) -> Sparse:
        mat = self.mat.duplicate(copy=True)
        mat.diagonalScale(*(None if side is None else as_vec(self.comm, side) for side in (left, right)))
        return Sparse(self.comm, mat)

    def pruned(self, tolerance: float = 0.0) -> Sparse:
        """Return the matrix without the entries below ``tolerance`` times the largest in their row."""
        rows = self.rows()
        if tolerance:
            rows.data[abs(rows.data) < np.repeat(tolerance * self.row_sizes(), np.diff(rows.indptr))] = 0
        if not count(self.comm, rows.data == 0):
            return self
        rows.eliminate_zeros()
        return Sparse.from_rows(self.comm, rows, self.shape[1])

    def within(self, groups: Array) -> Sparse:
        """Return the entries of a square matrix whose row and column this rank owns, and has in the same group."""
        entries = self.local_block()
        entries.data *= np.repeat(groups, np.diff(entries.indptr)) == groups[entries.indices]
        entries.eliminate_zeros()
        return Sparse.from_local(self.comm, entries)

    def row_sizes(self) -> Array:
        """Return the largest absolute entry of each row."""
        sizes = np.zeros(self.shape[0])
        call("linalg/matrices", "row_sizes", self.mat, as_vec(self.comm, sizes))
        return sizes

    def row_sums(self) -> Array:
        """Return the sum of the absolute entries of each row."""
        sums = np.zeros(self.shape[0])
        call("linalg/matrices", "row_sums", self.mat, as_vec(self.comm, sums))
        return sums

    def absolute(self) -> Sparse:
        return Sparse.from_rows(self.comm, abs(self.rows()), self.shape[1])

    def submatrix(self, rows: Array | None, columns: Array | None) -> Sparse:
        """Return a copy of the given local rows and columns, where None stands for all."""
        if rows is None and columns is None:
            return Sparse(self.comm, self.mat.duplicate(copy=True))
        ranges = self.mat.getOwnershipRange(), self.mat.getOwnershipRangeColumn()
        sets = [
            PETSc.IS().createGeneral(
                (np.arange(start, end) if kept is None else start + kept).astype(PETSc.IntType), comm=self.comm
            )
            for kept, (start, end) in zip((rows, columns), ranges, strict=True)
        ]
        return Sparse(self.comm, self.mat.createSubMatrix(*sets))

    def repeated(self, copies: int) -> Sparse:
        """Return the Kronecker product with an identity, which acts on ``copies`` interleaved vectors."""
        if copies == 1:
            return self
        return Sparse.from_rows(self.comm, sp.kron(self.rows(), sp.identity(copies), "csr"), self.shape[1] * copies)


class Zero(Operator):
    is_zero = True

    def __init__(self, comm: Comm, shape: tuple[int, int]) -> None:
        self.comm, self.shape = comm, shape

    def __matmul__(self, x: Array) -> Array:
        return np.zeros(self.shape[0])

    def transpose_times(self, x: Array) -> Array:
        return np.zeros(self.shape[1])

    def diagonal(self) -> Array:
        return np.zeros(self.shape[0])

    def assembled(self) -> Sparse:
        return Sparse.from_local(self.comm, sp.csr_matrix(self.shape))


class Diagonal(Operator):
    def __init__(self, comm: Comm, values: Array) -> None:
        self.comm, self.values, self.shape = comm, values, (len(values), len(values))

    def __matmul__(self, x: Array) -> Array:
        return self.values * x

    def transpose_times(self, x: Array) -> Array:
        return self.values * x

    def diagonal(self) -> Array:
        return self.values

    def assembled(self) -> Sparse:
        return Sparse.from_diagonal(self.comm, self.values)


class Sum(Operator):
    """A linear combination, which is assembled only on request."""

    def __init__(self, terms: Sequence[tuple[float, Operator]]) -> None:
        self.terms = [(factor * inner, part) for factor, term in terms for inner, part in summands(term)]
        self.comm, self.shape = terms[0][1].comm, terms[0][1].shape

    def __matmul__(self, x: Array) -> Array:
        return sum((factor * (term @ x) for factor, term in self.terms), np.zeros(self.shape[0]))

    def transpose_times(self, x: Array) -> Array:
        return sum((factor * term.transpose_times(x) for factor, term in self.terms), np.zeros(self.shape[1]))

    def diagonal(self) -> Array:
        return sum((factor * term.diagonal() for factor, term in self.terms), np.zeros(self.shape[0]))

    def absolute(self) -> Operator:
        return Sum([(abs(factor), term.absolute()) for factor, term in self.terms])

    def assembled(self) -> Sparse:
        (factor, first), *others = self.terms
        if factor == 1 and not others:
            return first.assembled()
        mat = first.assembled().mat.duplicate(copy=True)
        mat.scale(factor)
        for factor, term in others:
            mat.axpy(factor, term.assembled().mat, structure=PETSc.Mat.Structure.UNKNOWN)
        return Sparse(self.comm, mat)


def summands(operator: Operator) -> list[tuple[float, Operator]]:
    """Return the terms of a sum with their factors; any other operator is its own only term."""
    return operator.terms if isinstance(operator, Sum) else [(1.0, operator)]


class WeightedProduct(Sparse):
    """The matrix ``leftᵀ diag(weights) right``. It keeps its factors, which may be stored step by step."""

    def __init__(self, left: Operator, weights: Array, right: Operator) -> None:
        super().__init__(left.comm, left.assembled().transposed().times(right.assembled().scaled(weights)).mat)
        self.left, self.weights, self.right = left, weights, right


def weighted_product(left: Operator, weights: Array, right: Operator) -> Operator:
    """Return ``leftᵀ diag(weights) right``."""
    if left.is_zero or right.is_zero:
        return Zero(left.comm, (left.shape[1], right.shape[1]))
    return left.weighted_product(weights, right)


def block_matrix(comm: Comm, blocks: Sequence[Sequence[Sparse | None]]) -> Sparse:
    """Join blocks into one matrix, in which every rank holds its parts of the blocks in turn."""
    return joined(comm, PETSc.Mat().createNest([[block and block.mat for block in row] for row in blocks], comm=comm))


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    if len(blocks) == 1:
        return blocks[0]
    rows = [[block if row == column else None for column in range(len(blocks))] for row, block in enumerate(blocks)]
    return block_matrix(blocks[0].comm, rows)


def joined(comm: Comm, nest: PETSc.Mat) -> Sparse:
    """Return the entries of a nest as one matrix."""
    if comm.size == 1:
        return Sparse(comm, nest.convert("aij", PETSc.Mat()))
    # In parallel, PETSc's own conversion gathers the indices of all columns on every rank.
    joint = PETSc.Mat().create(comm)
    joint.setSizes(nest.getSizes())
    joint.setType("aij")
    call("linalg/matrices", "join", nest, joint)
    return Sparse(comm, joint)
