"""Vectors over space and time. A stationary problem is the case of one time slot.

A vector is a run of segments, one for each unknown function. Within a segment time runs fastest, so
the history of a node is contiguous and an incomplete factorisation solves along it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from kktsolve.linalg.spacetime.tableau import ONE_STAGE, Tableau
from kktsolve.runtime.heap import sparse_zeros
from kktsolve.runtime.parallel import Array, Comm, offsets


class Partition:
    """How the ranks share space and time. Time ranks own consecutive steps.

    The time points are the start, which is step 0, and then the stages of each step. If time ``is_periodic``, step 1
    follows the last one.
    """

    def __init__(
        self,
        space: Comm,
        points: int = 1,
        time: Comm = MPI.COMM_SELF,
        world: Comm = None,
        is_periodic: bool = False,
        tableau: Tableau = ONE_STAGE,
    ) -> None:
        self.is_periodic, self.tableau, self.stages = is_periodic, tableau, tableau.stages
        self.space, self.time, self.world, self.points = space, time, world or space, points
        self.steps = (points - 1) // self.stages
        # Point 0 is often data, so it comes on top of the first rank's share.
        self.starts = 1 + self.stages * (self.steps * np.arange(time.size + 1) // time.size)
        self.starts[0] = 0
        self.owned = range(*self.starts[time.rank : time.rank + 2])

    def place(self, point: int) -> tuple[int, int]:
        """Return the step and the stage of a time point. The start counts as a last stage."""
        return divmod(point + self.stages - 1, self.stages)

    def points_of(self, step: int) -> range:
        return range(max((step - 1) * self.stages + 1, 0), step * self.stages + 1)

    def steps_of(self, points: range) -> range:
        return range(self.place(points.start)[0], self.place(points.stop - 1)[0] + 1)


@dataclass(eq=False)
class Segment:
    """``size`` local coefficients at each time slot from ``first`` on, or once if ``static``.

    If it ``reaches_back``, the first slot also stands for the time points before it.
    """

    partition: Partition
    size: int
    first: int = 0
    static: bool = False
    reaches_back: bool = False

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
        return max(point, self.first) if point >= self.first or self.reaches_back else None

    def zeros(self) -> Array:
        """Return a (slot, coefficient) array. Slots that this rank never touches take no memory."""
        is_mostly_foreign = not self.static and self.partition.time.size > 2
        return (sparse_zeros if is_mostly_foreign else np.zeros)((self.stored, self.size))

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
            received = np.empty(values[edge].shape)
            time.Sendrecv(values[ghost], neighbour, recvbuf=received, source=neighbour)
            values[edge] += received
            values[ghost] = 0

    def _neighbours(self) -> Iterable[tuple[int, slice, slice]]:
        """Yield each neighbouring time rank, with this rank's step next to it, and with its own."""
        partition, time = self.partition, self.partition.time

        def after(point: int) -> slice:
            return slice(point, point + partition.stages)

        first, last = partition.owned.start, partition.owned.stop - partition.stages
        if time.rank > 0:
            yield time.rank - 1, after(first), after(first - partition.stages)
        if time.rank < time.size - 1:
            yield time.rank + 1, after(last), after(partition.owned.stop)
        if partition.is_periodic and time.size > 1 and time.rank in (0, time.size - 1):
            end = after(partition.points - partition.stages)
            yield (0, end, after(1)) if time.rank else (time.size - 1, after(1), end)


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
        self._starts = {s: starts[:-1] + np.diff(offsets(self.comm, self.places[s].start)) for s in segments}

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
