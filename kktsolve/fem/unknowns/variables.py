"""The link between the Functions in the user's forms and the unknowns of the optimiser."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.linalg.blocks import BlockGrid
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.checksums import digest
from kktsolve.runtime.parallel import Array, count

# For each segment, its coefficients by time slot: an array, or a dictionary of the slots at hand.
Parts = Mapping[Segment, Any]
# Gives a fresh array of a variable's coefficients at a time point, where they are not unknowns.
Background = Callable[[int], Array]


@dataclass(frozen=True, eq=False)
class Link:
    """How a segment enters a variable from time point ``first`` on, or only then if it ``is_momentary``.

    Either the segment is the coefficients ``kept`` (all, if None), or it adds ``lift`` times itself.
    With ``taps``, it enters only at those points, and each has the slot that does and its factor.
    """

    segment: Segment
    kept: Array | None = None
    lift: Sparse | None = None
    first: int = 0
    is_momentary: bool = False
    taps: Mapping[int, tuple[int, float]] | None = None

    @classmethod
    def keeping(cls, mask: Array, segment: Segment) -> Link:
        return cls(segment, np.flatnonzero(mask) if count(segment.partition.space, ~mask) else None)

    def slot(self, point: int) -> int | None:
        if self.taps is not None:
            return self.taps[point][0] if point in self.taps else None
        return self.segment.slot(point) if point >= self.first else None

    def factor(self, point: int) -> float:
        return 1.0 if self.taps is None else self.taps[point][1]

    def insert(self, unknowns: Array, coefficients: Array) -> None:
        if self.lift is None:
            places = slice(None) if self.kept is None else self.kept
            coefficients[places] = unknowns if self.taps is None else coefficients[places] + unknowns
        else:
            coefficients += self.lift @ unknowns

    @cached_property
    def signature(self) -> Hashable:
        """A value that is equal for links that restrict a matrix in the same way."""
        if self.lift is None:
            return None if self.kept is None else digest([self.kept])
        lift = self.lift.rows()
        return digest([lift.indptr, lift.indices, lift.data])

    def on_columns(self, matrix: Sparse) -> Sparse:
        """Return a matrix on the variable's coefficients as one on the segment."""
        return matrix.submatrix(None, self.kept) if self.lift is None else matrix.times(self.lift)

    def restrict(self, dual: Array) -> Array:
        """Apply the transpose of ``insert``."""
        if self.lift is not None:
            return self.lift.transpose_times(dual)
        return dual if self.kept is None else dual[self.kept]


def restrict_matrix(whole: BlockGrid, row: Link, column: Link, drops_zeros: bool = False) -> Sparse:
    """Return a copy of a matrix between two variables that acts between their segments."""
    matrix = whole.submatrix(row.kept, column.kept, drops_zeros)
    if column.lift is not None:
        matrix = matrix.times(column.lift)
    if row.lift is not None:
        matrix = row.lift.transposed().times(matrix)
    return matrix


class Variable:
    """A Function in the forms. Its coefficients are those of its ``links``, on top of the ``background`` or of zero."""

    def __init__(
        self, functions: Sequence[fd.Function], size: int, links: Sequence[Link], background: Background | None
    ) -> None:
        self.functions, self.size, self.links, self.background = list(functions), size, list(links), background
        self.comm = spaces.mesh_of(functions[0]).comm
        self._lasting = [link for link in links if not link.is_momentary]
        self._momentary: dict[int, list[Link]] = {}
        for link in (link for link in links if link.is_momentary):
            self._momentary.setdefault(link.first, []).append(link)

    @property
    def segment(self) -> Segment:
        return self.links[0].segment

    def active(self, point: int) -> dict[Link, int]:
        """Return the links through which this has unknowns at a time point, with their slots."""
        links = *self._lasting, *self._momentary.get(point, ())
        return {link: slot for link in links if (slot := link.slot(point)) is not None}

    def coefficients(self, point: int, parts: Parts) -> Array:
        return self._inserted(point, parts, np.zeros(self.size) if self.background is None else self.background(point))

    def change(self, point: int, parts: Parts) -> Array:
        """Return the change of the coefficients for a change of the unknowns."""
        return self._inserted(point, parts, np.zeros(self.size))

    def _inserted(self, point: int, parts: Parts, values: Array) -> Array:
        for link, slot in self.active(point).items():
            unknowns = parts[link.segment][slot]
            link.insert(unknowns if link.taps is None else link.factor(point) * unknowns, values)
        return values

    def read(self) -> Array:
        raise NotImplementedError

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        """Put coefficients into the variable's own Functions, or into others like them."""
        raise NotImplementedError


class Field(Variable):
    """A finite element function."""

    def __init__(self, function: fd.Function, links: Sequence[Link] = (), background: Background | None = None) -> None:
        self.function, self.space = function, function.function_space()
        self.field_sizes = spaces.field_sizes(self.space)
        super().__init__([function], sum(self.field_sizes), links, background)

    def read(self) -> Array:
        return internals.read(self.function)

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        internals.write((functions or self.functions)[0], values)


class Scalars(Variable):
    """Functions in Real spaces, as one vector that rank 0 owns."""

    def __init__(self, functions: Sequence[fd.Function], make_segment: Callable[[int], Segment]) -> None:
        self.sizes = [int(np.prod(function.ufl_shape)) for function in functions]
        self.count = sum(self.sizes)
        size = self.count if spaces.mesh_of(functions[0]).comm.rank == 0 else 0
        super().__init__(functions, size, [Link(make_segment(size))], None)

    def owned(self, values: Any) -> Array:
        return np.array(values, float)[: self.size]

    def read(self) -> Array:
        return self.owned(np.concatenate([internals.read(function) for function in self.functions]))

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        shared, start = np.array(values, float) if self.size else np.empty(self.count), 0
        self.comm.Bcast(shared)
        for function, size in zip(functions or self.functions, self.sizes, strict=True):
            internals.write(function, shared[start : (start := start + size)])
