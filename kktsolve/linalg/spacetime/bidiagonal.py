"""Matrices that couple only neighbouring time steps, stored as the spatial matrices of each step.

A vector is an array with a row for each step of this time rank. A row holds the step's fields in turn, and each
stage of a function is a field.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.operators import Sparse, Sum, Zero
from kktsolve.runtime.parallel import Array, Comm

# Weights that cancel to this share do so but for rounding.
_ROUNDING = 1e-13


def by_step(histories: Array, stages: int, steps: int) -> Array:
    """Return a (node, slot) array with a row for each of so many steps. Slots that it lacks come first, as zeros."""
    nodes, slots = histories.shape
    rows = np.zeros((steps * stages, nodes))
    rows[len(rows) - slots :] = histories.T
    return rows.reshape(steps, stages * nodes)


def by_node(rows: Array, stages: int, slots: int) -> Array:
    """Undo ``by_step``, and return a vector."""
    return rows.reshape(len(rows) * stages, rows.shape[1] // stages)[len(rows) * stages - slots :].T.ravel()


class Piece(NamedTuple):
    """``weight`` times a spatial matrix or its transpose, which takes the field ``column`` to the field ``row``."""

    row: int
    column: int
    weight: float
    matrix: Sparse
    is_transposed: bool = False

    @property
    def mirrored(self) -> Piece:
        return Piece(self.column, self.row, self.weight, self.matrix, not self.is_transposed)


class Fields:
    """The fields of one step, with ``sizes`` unknowns on this rank of the spatial communicator ``comm``."""

    def __init__(self, comm: Comm, sizes: Sequence[int]) -> None:
        ends = np.cumsum([0, *sizes])
        self.comm, self.sizes, self.size = comm, list(sizes), int(ends[-1])
        self.places = [slice(*ends[field : field + 2]) for field in range(len(sizes))]


class StepMatrix:
    """A sum of pieces. Those that share their matrix and their place are merged."""

    def __init__(self, fields: Fields, pieces: Iterable[Piece]) -> None:
        weights: dict[Piece, list[float]] = defaultdict(list)
        for piece in pieces:
            weights[piece._replace(weight=1.0)].append(piece.weight)
        self.fields = fields
        self.pieces = [
            piece._replace(weight=sum(terms))
            for piece, terms in weights.items()
            if not abs(sum(terms)) <= _ROUNDING * sum(map(abs, terms))
        ]
        # Steps of a uniform grid differ in their last bits.
        self.key = frozenset((*piece._replace(weight=1.0), f"{piece.weight:.11e}") for piece in self.pieces)

    def __add__(self, other: StepMatrix) -> StepMatrix:
        return StepMatrix(self.fields, [*self.pieces, *other.pieces])

    def subtract_times(self, x: Array, into: Array, transpose: bool = False) -> Array:
        places = self.fields.places
        for piece in self.pieces:
            row, column, weight, matrix, is_transposed = piece.mirrored if transpose else piece
            add = matrix.add_transpose_times if is_transposed else matrix.add_times
            add(-weight * x[places[column]], into[places[row]])
        return into

    def times(self, x: Array, transpose: bool = False) -> Array:
        return -self.subtract_times(x, np.zeros(len(x)), transpose)

    def block(self, row: int, column: int) -> Sparse | None:
        pieces = [piece for piece in self.pieces if (piece.row, piece.column) == (row, column)]
        terms = [(p.weight, p.matrix.transposed() if p.is_transposed else p.matrix) for p in pieces]
        return Sum(terms).assembled() if terms else None

    def assembled(self, regular: Callable[[Sparse], Sparse] = lambda block: block) -> Sparse:
        """``regular`` is applied to each block on the diagonal."""
        comm, sizes = self.fields.comm, self.fields.sizes
        blocks = [[self.block(row, column) for column in range(len(sizes))] for row in range(len(sizes))]
        diagonal = [regular(blocks[i][i] or Zero(comm, (size, size)).assembled()) for i, size in enumerate(sizes)]
        for field, block in enumerate(diagonal):
            blocks[field][field] = block
        return block_matrix(comm, blocks) if len(sizes) > 1 else diagonal[0]


@dataclass
class BlockBidiagonal:
    """``subdiagonal[k]`` takes step k to the equations of the next. The ranks of ``time`` hold consecutive steps."""

    time: Comm
    fields: Fields
    subdiagonal: list[StepMatrix]

    def zeros(self) -> Array:
        return np.zeros((len(self.subdiagonal), self.fields.size))

    def has_neighbour(self, offset: int) -> bool:
        return 0 <= self.time.rank + offset < self.time.size

    def shifted(self, offset: int, values: Array) -> Array:
        """Send values to the time rank at an ``offset``, and return those from the other side, or zeros."""
        to, source = (self.time.rank + way if self.has_neighbour(way) else MPI.PROC_NULL for way in (offset, -offset))
        received = np.zeros(values.shape)
        self.time.Sendrecv(values, to, recvbuf=received, source=source)
        return received

    def receive(self, offset: int, rows: int = 1) -> Array:
        """Return what the time rank at an ``offset`` sends, or zeros if there is no such rank."""
        values = np.zeros((rows, self.fields.size))
        if self.has_neighbour(offset):
            self.time.Recv(values, self.time.rank + offset)
        return values

    def send(self, offset: int, *rows: Array) -> None:
        if self.has_neighbour(offset):
            self.time.Send(np.array(rows), self.time.rank + offset)
