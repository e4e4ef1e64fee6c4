"""The parts of a vector that have units of their own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from kktsolve.runtime.parallel import Array, Comm, reduce_in_place


@dataclass(frozen=True, eq=False)
class Quantities:
    """A vector is a run of quantities, such as fields or numbers, with ``lengths`` entries on this rank.

    Within a quantity, each node has ``slots`` entries for each scenario in ``own``, out of ``scenarios`` in all.
    A table has a row for each scenario and a column for each quantity, and is the same on every rank.
    ``weights`` integrate a vector.
    """

    comm: Comm
    names: tuple[str, ...]
    lengths: tuple[int, ...]
    weights: Array
    scenarios: int = 1
    own: range = range(1)
    slots: int = 1
    least_variations: Array | float = 0.0
    # A linearisation says nothing about a larger change, such as that of a shape by more than its size.
    largest_changes: Array | float = np.inf

    def __len__(self) -> int:
        return len(self.names)

    def _parts(self, x: Array) -> list[Array]:
        ends = np.cumsum((0, *self.lengths))
        return [x[start:end].reshape(-1, len(self.own), self.slots) for start, end in pairwise(ends)]

    def _table(self, columns: list[Array], operation: MPI.Op, empty: float) -> Array:
        table = np.full((self.scenarios, len(self)), empty)
        table[self.own.start : self.own.stop] = np.reshape(columns, (len(self), len(self.own))).T
        reduce_in_place(self.comm, table, operation)
        return table

    def sums(self, *factors: Array) -> Array:
        """Return the table of the sums of a product of vectors."""
        subscripts = ",".join(["nst"] * len(factors)) + "->s"
        columns = [np.einsum(subscripts, *parts) for parts in zip(*map(self._parts, factors), strict=True)]
        return self._table(columns, MPI.SUM, 0.0)

    def maxima(self, x: Array, initial: float = 0.0) -> Array:
        return self._table([part.max(axis=(0, 2), initial=initial) for part in self._parts(x)], MPI.MAX, initial)

    def spread(self, table: Array) -> Array:
        """Return the vector that has each entry of a table throughout its part."""
        x, table = np.empty(len(self.weights)), np.broadcast_to(table, (self.scenarios, len(self)))
        for part, column in zip(self._parts(x), table[self.own.start : self.own.stop].T, strict=True):
            part[:] = column[:, None]
        return x

    @cached_property
    def volumes(self) -> Array:
        """A quantity without unknowns has the volume 1."""
        volumes = self.sums(self.weights)
        return np.where(volumes > 0, volumes, 1.0)

    def means(self, x: Array) -> Array:
        return self.sums(self.weights, x) / self.volumes

    def rms(self, x: Array) -> Array:
        return np.sqrt(self.sums(self.weights, x, x) / self.volumes)

    def deviation(self, x: Array) -> Array:
        return x - self.spread(self.means(x))

    def variations(self, x: Array) -> Array:
        """Return how much each quantity varies, which no offset changes: two standard deviations."""
        return np.maximum(2 * self.rms(self.deviation(x)), self.least_variations)


class Parts(NamedTuple):
    """The quantities of a model. The equation has one block for each field of the state."""

    states: Quantities
    controls: Quantities
    constraints: Quantities
