"""A sparse Cholesky factorisation R = C Cᵀ that also gives the diagonal of R⁻¹.

It is multifrontal, in the order of a nested dissection by coordinates. That order depends on the positions of the
unknowns alone, so C is the same for any number of ranks. The first rank holds it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.parallel import Array, count, offsets, on_root

# A part of at most so many unknowns is dense. Measured: smaller ones cost more in the interpreter than they save.
_LEAF, _TILE = 96, 256
# A pivot below this share of its diagonal entry is rounding.
_LEAST_PIVOT = 1e-10


class NotDefinite(ArithmeticError):
    """The matrix is singular or indefinite."""


@dataclass
class _Front:
    """The ``own`` columns of C reach the later rows ``rest``. Their blocks are ``inverse``⁻¹ and ``below``."""

    own: slice
    children: list[_Front]
    rest: Array
    inverse: Array
    below: Array


def canonical_order(positions: Array) -> Array:
    """Return the order of the rows of ``positions``, which must be whole numbers, by their first column and so on."""
    return np.lexsort(positions.T[::-1])


def _transposed(array: Array) -> Array:
    """NumPy's own copy of a long, thin array misses the cache at every entry."""
    copy, axis = np.empty(array.shape[::-1]), int(array.shape[1] > array.shape[0])
    source, target = (array, copy.T) if axis == 0 else (array.T, copy)
    for start in range(0, len(source), _TILE):
        target[start : start + _TILE] = source[start : start + _TILE]
    return copy


def _places(front: _Front, rows: Array) -> Array:
    """Return where some rows stand in a front."""
    own = front.own
    return np.where(rows < own.stop, rows - own.start, own.stop - own.start + np.searchsorted(front.rest, rows))


class _Factor:
    def __init__(self, matrix: sp.csr_matrix, positions: Array) -> None:
        self._positions, self._parts = positions, list[Array]()
        self._reach = np.maximum(positions, np.maximum.reduceat(positions[matrix.indices], matrix.indptr[:-1]))
        self.fronts: list[_Front] = []
        self._dissect(canonical_order(positions))
        self.order = np.concatenate(self._parts)
        upper, updates = sp.triu(matrix[self.order][:, self.order], format="csr"), dict[int, Array]()
        for front in self.fronts:
            updates[id(front)] = self._eliminate(front, upper, [updates.pop(id(child)) for child in front.children])

    def _dissect(self, unknowns: Array) -> _Front:
        """Cut across the axis that leaves the smallest separator."""
        cuts = []
        for places, reach in zip(self._positions[unknowns].T, self._reach[unknowns].T, strict=True):
            middle = min(np.median(places), places.max() - 1)
            if len(unknowns) > _LEAF and (is_left := places <= middle).any():
                is_between = is_left & (reach > middle)
                smaller = min(is_left.sum(), (~is_left).sum())
                cuts.append(((is_between.sum() + 1) / smaller, is_left & ~is_between, ~is_left, is_between))
        children = []
        if cuts:
            _, *sides, is_between = min(cuts, key=lambda cut: cut[0])
            children, unknowns = [self._dissect(unknowns[side]) for side in sides if side.any()], unknowns[is_between]
        start, nothing = self.fronts[-1].own.stop if self.fronts else 0, np.zeros(0)
        self.fronts.append(_Front(slice(start, start + len(unknowns)), children, nothing, nothing, nothing))
        self._parts.append(unknowns)
        return self.fronts[-1]

    @staticmethod
    def _eliminate(front: _Front, upper: sp.csr_matrix, updates: list[Array]) -> Array:
        """Factorise a front's own columns, and return the Schur complement that they leave."""
        own, size = front.own, front.own.stop - front.own.start
        starts = upper.indptr[own.start : own.stop + 1]
        columns, values = upper.indices[starts[0] : starts[-1]], upper.data[starts[0] : starts[-1]]
        reached = np.unique(np.concatenate([columns, *(child.rest for child in front.children)]))
        front.rest = reached[reached >= own.stop]
        dense = np.zeros(2 * [size + len(front.rest)])
        dense[_places(front, columns), np.repeat(np.arange(size), np.diff(starts))] = values
        diagonal = dense.diagonal()[:size].copy()
        for child, update in zip(front.children, updates, strict=True):
            places = _places(front, child.rest)
            dense[np.ix_(places, places)] += update
        front.inverse = np.zeros((0, 0))
        if size:
            factor, failure = lapack.dpotrf(dense[:size, :size], lower=True)
            if failure or not (factor.diagonal() ** 2 > _LEAST_PIVOT * diagonal).all():
                raise NotDefinite
            front.inverse = lapack.dtrtri(factor, lower=True)[0]
        front.below = dense[size:, :size] @ front.inverse.T
        return dense[size:, size:] - front.below @ front.below.T

    def solve(self, x: Array) -> Array:
        for front in self.fronts:
            x[front.own] = own = front.inverse @ x[front.own]
            x[front.rest] -= front.below @ own
        return x

    def solve_transposed(self, x: Array) -> Array:
        for front in reversed(self.fronts):
            x[front.own] = front.inverse.T @ (x[front.own] - front.below.T @ x[front.rest])
        return x

    def inverse_diagonal(self) -> Array:
        """The recurrence of Takahashi, Fagan and Chen needs only those entries of the inverse that C has."""
        diagonal, waiting = np.empty(len(self.order)), [(self.fronts[-1], np.zeros((0, 0)))]
        while waiting:
            front, later = waiting.pop()
            multipliers = front.below @ front.inverse
            across = -later @ multipliers
            own = front.inverse.T @ front.inverse - multipliers.T @ across
            diagonal[front.own] = own.diagonal()
            whole = np.block([[own, across.T], [across, later]]) if front.children else own
            waiting += [(child, whole[np.ix_(*2 * [_places(front, child.rest)])]) for child in front.children]
        return diagonal


class Cholesky:
    """Vectors are the rows of an array, of which each rank has the columns that it has of the ``matrix``.

    ``positions`` has a row of whole numbers for each of this rank's unknowns, and no two rows are equal.
    """

    def __init__(self, matrix: Sparse, positions: Array) -> None:
        self.comm, self.starts = matrix.comm, offsets(matrix.comm, matrix.shape[0])
        if count(self.comm, ~(matrix.diagonal() > 0)):
            raise NotDefinite
        rows, places = (self.comm.gather(each) for each in (matrix.rows(), positions))

        def factorise() -> None:
            whole = sp.vstack(rows, "csr")
            self._factor = _Factor(whole, np.vstack(places))

        on_root(self.comm, factorise)

    def _scattered(self, make: Callable[[], Array], width: int) -> Array:
        """Hand out the vectors that the first rank makes, with a row for each unknown in the factor's order."""
        whole, sizes = np.empty((self.starts[-1] * (self.comm.rank == 0), width)), np.diff(self.starts)
        if self.comm.rank == 0:
            whole[self._factor.order] = make()
        own = whole if self.comm.size == 1 else np.empty((sizes[self.comm.rank], width))
        if self.comm.size > 1:
            self.comm.Scatterv([whole, sizes * width], own)
        return _transposed(own)

    def _applied(self, rows: Array, *sweeps: Callable[[_Factor, Array], Array]) -> Array:
        whole = own = _transposed(rows)
        if self.comm.size > 1:
            whole = np.empty((self.starts[-1] * (self.comm.rank == 0), len(rows)))
            self.comm.Gatherv(own, [whole, np.diff(self.starts) * len(rows)])
        return self._scattered(
            lambda: reduce(lambda x, sweep: sweep(self._factor, x), sweeps, whole[self._factor.order]), len(rows)
        )

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Solve with C, or with Cᵀ."""
        return self._applied(rows, _Factor.solve_transposed if transpose else _Factor.solve)

    def solve_whole(self, rows: Array) -> Array:
        return self._applied(rows, _Factor.solve, _Factor.solve_transposed)

    def noise(self, random: np.random.Generator, number: int) -> Array:
        """Return standard normal vectors, in which each unknown gets the same numbers on any ranks."""
        return self._scattered(lambda: random.standard_normal((number, self.starts[-1])).T, number)

    def inverse_diagonal(self) -> Array:
        return self._scattered(lambda: self._factor.inverse_diagonal()[:, None], 1)[0]
