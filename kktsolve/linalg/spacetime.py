"""Vectors and operators over space and time. A stationary problem is the case of one time slot.

A vector is a run of segments, one for each unknown function. Within a segment time runs fastest, so
the history of a node is contiguous and an incomplete factorisation solves along it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.linalg.operators import Operator, Sparse, Sum, Zero
from kktsolve.linalg.parallel import Array, Comm, offsets


class Partition:
    """How the ranks share space and time. Time ranks own consecutive time points."""

    def __init__(self, space: Comm, points: int = 1, time: Comm = MPI.COMM_SELF, world: Comm = None) -> None:
        self.space, self.time, self.world, self.points = space, time, world or space, points
        # Point 0 is often data, so it comes on top of the first rank's share.
        self.starts = 1 + (points - 1) * np.arange(time.size + 1) // time.size
        self.starts[0] = 0
        self.owned = range(*self.starts[time.rank : time.rank + 2])


@dataclass(eq=False)
class Segment:
    """``size`` local coefficients at each time slot from ``first`` on, or once if ``static``."""

    partition: Partition
    size: int
    first: int = 0
    static: bool = False

    def __post_init__(self) -> None:
        owned = self.partition.owned
        self.stored = 1 if self.static else self.partition.points
        self.slots = range(owned.start == 0) if self.static else range(max(self.first, owned.start), owned.stop)
        self.window = slice(self.slots.start, self.slots.stop)
        self.starts = offsets(self.partition.space, self.size)

    def slot(self, point: int) -> int | None:
        """Return the slot that holds the unknowns of a time point, if it has any."""
        if self.static:
            return 0
        return point if point >= self.first else None

    def zeros(self) -> Array:
        """Return a (slot, coefficient) array. Slots that this rank never touches take no memory."""
        return np.zeros((self.stored, self.size))

    def share(self, values: Array) -> None:
        """Fill in the slots of other time ranks that this rank reads."""
        time = self.partition.time
        if self.static:
            time.Bcast(values)
            return
        for neighbour, edge, ghost in self._neighbours():
            time.Sendrecv(values[edge], neighbour, recvbuf=values[ghost], source=neighbour)

    def collect(self, values: Array) -> None:
        """Add contributions to other time ranks' slots at their owners: the transpose of ``share``."""
        time = self.partition.time
        if self.static:
            time.Allreduce(MPI.IN_PLACE, values)
            return
        for neighbour, edge, ghost in self._neighbours():
            received = np.empty(self.size)
            time.Sendrecv(values[ghost], neighbour, recvbuf=received, source=neighbour)
            values[edge] += received

    def _neighbours(self) -> Iterable[tuple[int, int, int]]:
        time, owned = self.partition.time, self.partition.owned
        if time.rank > 0:
            yield time.rank - 1, owned.start, owned.start - 1
        if time.rank < time.size - 1:
            yield time.rank + 1, owned.stop - 1, owned.stop


Unpacked = dict[Segment, Array]


class Layout:
    """The order of the segments in a vector."""

    def __init__(self, partition: Partition, segments: Sequence[Segment]) -> None:
        self.partition, self.segments, self.comm = partition, list(segments), partition.world
        ends = np.cumsum([0] + [segment.size * len(segment.slots) for segment in segments])
        self.places = {segment: slice(*ends[i : i + 2]) for i, segment in enumerate(segments)}
        self.size = int(ends[-1])
        starts = offsets(self.comm, self.size)
        self.global_size = int(starts[-1])
        self._starts = {s: starts[:-1] + self.comm.allgather(self.places[s].start) for s in segments}

    def view(self, x: Array, segment: Segment) -> Array:
        """Return a segment's part of ``x`` as a (coefficient, owned slot) array, without a copy."""
        return x[self.places[segment]].reshape(segment.size, len(segment.slots))

    def spread(self, values: Mapping[Segment, Array]) -> Array:
        """Return the vector that repeats each segment's spatial values at all its slots."""
        return np.concatenate([np.repeat(values[s], len(s.slots)) for s in self.segments] or [np.zeros(0)])

    def locate(self, index: int) -> tuple[Segment, int, int]:
        """Return the segment, coefficient and slot of a local entry."""
        segment = next(s for s in self.segments if index < self.places[s].stop)
        coefficient, slot = divmod(index - self.places[segment].start, len(segment.slots))
        return segment, int(coefficient), segment.slots[slot]

    def zeros(self) -> Unpacked:
        return {segment: segment.zeros() for segment in self.segments}

    def unpack(self, x: Array) -> Unpacked:
        parts = self.zeros()
        for segment, values in parts.items():
            values[segment.window] = self.view(x, segment).T
            segment.share(values)
        return parts

    def pack(self, parts: Mapping[Segment, Array], summed: bool = True) -> Array:
        """Return the vector of the parts; if ``summed``, time ranks first add up their contributions."""
        x = np.empty(self.size)
        for segment in self.segments:
            if summed:
                segment.collect(parts[segment])
            self.view(x, segment)[:] = parts[segment][segment.window].T
        return x

    def first_slot_index(self, segment: Segment, spatial: Array) -> Array:
        """Return the global index, at this time rank's first slot, of global spatial indices."""
        owner = np.searchsorted(segment.starts, spatial, side="right") - 1
        rank = owner + self.partition.time.rank * self.partition.space.size
        return self._starts[segment][rank] + (spatial - segment.starts[owner]) * len(segment.slots)


@dataclass
class Block:
    """A spatial matrix, and the (row slot, column slot, weight) of every place where it stands."""

    row: Segment
    column: Segment
    matrix: Sparse
    entries: list[tuple[int, int, float]] = field(default_factory=list)


class Kronecker(Operator):
    """A sum of Kronecker products. A matrix that does not change in time is stored once."""

    def __init__(self, rows: Layout, columns: Layout, blocks: Sequence[Block]) -> None:
        self.rows, self.columns, self.blocks = rows, columns, list(blocks)
        self.comm, self.shape = rows.comm, (rows.size, columns.size)

    def __matmul__(self, x: Array) -> Array:
        source, image = self.columns.unpack(x), self.rows.zeros()
        for block in self.blocks:
            last = None
            for row, column, weight in block.entries:
                if column != last:
                    last, product = column, block.matrix @ source[block.column][column]
                image[block.row][row] += weight * product
        return self.rows.pack(image)

    def transpose_times(self, x: Array) -> Array:
        source, image = self.rows.unpack(x), self.columns.zeros()
        for block in self.blocks:
            combined: dict[int, Array] = {}
            for row, column, weight in block.entries:
                combined[column] = combined.get(column, 0.0) + weight * source[block.row][row]
            for column, values in combined.items():
                image[block.column][column] += block.matrix.transpose_times(values)
        return self.columns.pack(image)

    def diagonal(self) -> Array:
        parts = self.rows.zeros()
        for block in self.blocks:
            if self.rows.segments.index(block.row) == self.columns.segments.index(block.column):
                spatial = block.matrix.diagonal()
                for row, column, weight in block.entries:
                    if row == column:
                        parts[block.row][row] += weight * spatial
        return self.rows.pack(parts)

    def absolute(self) -> Operator:
        blocks = [
            Block(block.row, block.column, block.matrix.absolute(), [(i, j, abs(w)) for i, j, w in block.entries])
            for block in self.blocks
        ]
        return Kronecker(self.rows, self.columns, blocks)

    def assembled(self) -> Sparse:
        pieces = [self._triplets(block) for block in self.blocks]
        values, rows, columns = (np.concatenate(part) for part in zip(*pieces, strict=True))
        del pieces
        matrix = sp.csr_matrix((values, (rows, columns)), shape=(self.rows.size, self.columns.global_size))
        return Sparse.from_rows(self.comm, matrix, self.columns.size)

    def _triplets(self, block: Block) -> tuple[Array, Array, Array]:
        spatial = block.matrix.rows().tocoo()
        row_slots, column_slots, weights = (np.array(part) for part in zip(*block.entries, strict=True))
        if not (np.isin(row_slots, block.row.slots).all() and np.isin(column_slots, block.column.slots).all()):
            raise ProblemError("A matrix that couples time ranks cannot be assembled. Use preconditioner='paradiag'.")
        rows = self.rows.places[block.row].start + spatial.row * len(block.row.slots)
        columns = self.columns.first_slot_index(block.column, spatial.col)
        index = np.int32 if self.columns.global_size + self.rows.global_size < 2**31 else np.int64
        return (
            np.outer(spatial.data, weights).ravel(),
            np.add.outer(rows.astype(index), (row_slots - block.row.slots.start).astype(index)).ravel(),
            np.add.outer(columns.astype(index), (column_slots - block.column.slots.start).astype(index)).ravel(),
        )


def from_blocks(rows: Layout, columns: Layout, blocks: Iterable[Block]) -> Operator:
    """Return the operator made of those blocks that belong to the two layouts."""
    kept = [block for block in blocks if block.row in rows.places and block.column in columns.places]
    if not rows.partition.time.allreduce(len(kept)):
        return Zero(rows.comm, (rows.size, columns.size))
    if rows.partition.points == 1 and len(rows.segments) == len(columns.segments) == 1:
        terms = [(weight, block.matrix) for block in kept for _, _, weight in block.entries]
        return Sum(terms).assembled()
    return Kronecker(rows, columns, kept)
