"""Linear operators that act on local arrays, and become PETSc matrices when a solver needs entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.errors import ProblemError
from kktsolve.linalg.bridge import Bridge, as_vec
from kktsolve.linalg.storage import Storage, Summand, merged, places_in, storage_of
from kktsolve.runtime.native import call
from kktsolve.runtime.parallel import Array, Comm, anywhere, count, first_index


class Operator:
    """A distributed linear map. ``shape`` counts the rows and columns that this rank owns."""

    comm: Comm
    shape: tuple[int, int]
    is_zero = False
    # A preconditioner, where the diagonal would be a poor one.
    roughly_inverse: Callable[[Array], Array] | None = None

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
        if right is self and self.squares is not None:
            return Diagonal(self.comm, self.squares.transpose_times(weights))
        return WeightedProduct(self, weights, right)

    @property
    def squares(self) -> Operator | None:
        """The operator of the squared entries, if no row has more than one, as for bounds on single unknowns."""
        return None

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
    def from_dense(cls, comm: Comm, rows: Array, owned_columns: int) -> Sparse:
        """Build the matrix from this rank's rows, an array with all the columns. Zeros are left out."""
        is_entry = rows != 0
        indptr = np.append(0, np.cumsum(is_entry.sum(axis=1))).astype(PETSc.IntType)
        csr = indptr, np.nonzero(is_entry)[1].astype(PETSc.IntType), rows[is_entry]
        return cls(comm, PETSc.Mat().createAIJ(((len(rows), None), (owned_columns, None)), csr=csr, comm=comm))

    @classmethod
    def from_local(cls, comm: Comm, block: Any) -> Sparse:
        """Build a matrix that couples no ranks from this rank's diagonal block."""
        block, start = sp.csr_matrix(block), first_index(comm, block.shape[1])
        shape = block.shape[0], start + block.shape[1]
        return cls.from_rows(
            comm, sp.csr_matrix((block.data, block.indices + start, block.indptr), shape), block.shape[1]
        )

    @classmethod
    def from_diagonal(cls, comm: Comm, values: Array) -> Sparse:
        return cls.from_local(comm, sp.diags(values, shape=(len(values),) * 2, format="csr", dtype=float))

    def rows(self) -> sp.csr_matrix:
        """Return a copy of this rank's rows, with global column indices."""
        indptr, indices, data = self.mat.getValuesCSR()
        return sp.csr_matrix((data, indices, indptr), shape=(self.shape[0], self.mat.getSize()[1]))

    def rows_at(self, wanted: Array) -> sp.csr_matrix:
        """Return the rows of any ranks that have the ``wanted`` global numbers, which must be sorted."""
        rows = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        columns = PETSc.IS().createStride(self.mat.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
        return storage_of(self.mat.createSubMatrices(rows, columns)[0]).inside

    @property
    def storage(self) -> Storage:
        return storage_of(self.mat)

    def ghost_columns(self) -> Array:
        """Return the columns of other ranks that this rank's rows reach."""
        return self.storage.ghosts.copy()

    def local_block(self) -> sp.csr_matrix:
        """Return a copy of the entries whose row and column this rank owns."""
        return self.storage.inside.copy()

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

    @cached_property
    def squares(self) -> Sparse | None:  # type: ignore[override]
        rows = self.pruned().rows()
        return (
            None
            if count(self.comm, np.diff(rows.indptr) > 1)
            else Sparse.from_rows(self.comm, rows.power(2), self.shape[1])
        )

    def transposed(self) -> Sparse:
        return Sparse(self.comm, self.mat.transpose(PETSc.Mat()))

    def times(self, other: Sparse) -> Sparse:
        return Sparse(self.comm, self.mat.matMult(other.mat))._without_product_data()

    def galerkin(self, basis: Sparse) -> Sparse:
        """Return ``basisᵀ self basis``."""
        return Sparse(self.comm, self.mat.ptap(basis.mat))._without_product_data()

    def _without_product_data(self) -> Sparse:
        call("linalg/matrices", "forget_factors", self.mat)
        return self

    def scaled(self, left: Array | None = None, right: Array | None = None) -> Sparse:
        mat = self.mat.duplicate(copy=True)
        mat.diagonalScale(*(None if side is None else as_vec(self.comm, side) for side in (left, right)))
        return Sparse(self.comm, mat)

    def pruned(self, tolerance: float = 0.0) -> Sparse:
        """Return the matrix without the entries below ``tolerance`` times the largest in their row."""
        if not tolerance:
            inside, outside, _ = self.storage
            has_zeros = anywhere(self.comm, not (inside.data.all() and outside.data.all()))
            return Sparse(self.comm, merged(self.comm, self.shape, [Summand(self.mat)], True)) if has_zeros else self
        rows = self.rows()
        rows.data[abs(rows.data) < np.repeat(tolerance * self.row_sizes(), np.diff(rows.indptr))] = 0
        if not count(self.comm, rows.data == 0):
            return self
        rows.eliminate_zeros()
        return Sparse.from_rows(self.comm, rows, self.shape[1])

    def with_stored_diagonal(self) -> Sparse:
        """Return the same square matrix with all its diagonal entries stored, which PETSc's factorisations need."""
        zeros = np.zeros(self.shape[0])
        return (self + Sparse.from_diagonal(self.comm, zeros + 1).scaled(zeros)).assembled()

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
        targets = None if columns is None else places_in(columns, self.shape[1])
        shape = [size if kept is None else len(kept) for kept, size in zip((rows, columns), self.shape, strict=True)]
        return Sparse(self.comm, merged(self.comm, shape, [Summand(self.mat, 1.0, rows, targets)]))

    def repeated(self, copies: int) -> Sparse:
        """Return the Kronecker product with an identity, which acts on ``copies`` interleaved vectors."""
        if copies == 1:
            return self
        rows, places = self.rows(), np.arange(copies, dtype=PETSc.IntType)
        picked = rows[np.arange(self.shape[0]).repeat(copies)]
        columns = picked.indices * copies + np.tile(places, self.shape[0]).repeat(np.diff(picked.indptr))
        shape = picked.shape[0], rows.shape[1] * copies
        return Sparse.from_rows(
            self.comm, sp.csr_matrix((picked.data, columns, picked.indptr), shape), self.shape[1] * copies
        )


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


class Implicit(Operator):
    """An operator that has no entries. It may know about its ``diagonal``, and how to invert it roughly."""

    def __init__(
        self,
        comm: Comm,
        shape: tuple[int, int],
        times: Callable[[Array], Array],
        transpose_times: Callable[[Array], Array],
        diagonal: Array | None = None,
        roughly_inverse: Callable[[Array], Array] | None = None,
    ) -> None:
        self.comm, self.shape, self.roughly_inverse = comm, shape, roughly_inverse
        self._times, self._transpose_times, self._diagonal = times, transpose_times, diagonal

    def __matmul__(self, x: Array) -> Array:
        return self._times(x)

    def transpose_times(self, x: Array) -> Array:
        return self._transpose_times(x)

    def diagonal(self) -> Array:
        return super().diagonal() if self._diagonal is None else self._diagonal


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
        terms = [Summand(term.assembled().mat, factor) for factor, term in self.terms]
        return Sparse(self.comm, merged(self.comm, self.shape, terms))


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
    if isinstance(right, Implicit):
        return Implicit(
            left.comm,
            (left.shape[1], right.shape[1]),
            lambda x: left.transpose_times(weights * (right @ x)),
            lambda x: right.transpose_times(weights * (left @ x)),
        )
    return left.weighted_product(weights, right)
