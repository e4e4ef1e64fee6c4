"""The link between the Functions in the user's forms and the unknowns of the optimiser."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.formulation import spaces
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array
from kktsolve.linalg.spacetime import Segment

# For each segment, its coefficients by time slot: an array, or a dictionary of the slots at hand.
Parts = Mapping[Segment, Any]


@dataclass(eq=False)
class Link:
    """How a segment enters a variable from time point ``first`` on.

    Either the segment is the coefficients ``kept`` (all, if None), or it adds ``lift`` times itself.
    """

    segment: Segment
    kept: Array | None = None
    lift: Sparse | None = None
    first: int = 0

    def slot(self, point: int) -> int | None:
        return self.segment.slot(point) if point >= self.first else None

    def insert(self, unknowns: Array, coefficients: Array) -> None:
        if self.lift is None:
            coefficients[slice(None) if self.kept is None else self.kept] = unknowns
        else:
            coefficients += self.lift @ unknowns

    def restrict(self, dual: Array) -> Array:
        """Apply the transpose of ``insert``."""
        if self.lift is not None:
            return self.lift.transpose_times(dual)
        return dual if self.kept is None else dual[self.kept]


def restrict_matrix(matrix: Sparse, row: Link, column: Link) -> Sparse:
    """Return a copy of a matrix between two variables that acts between their segments."""
    matrix = matrix.submatrix(row.kept, column.kept)
    if column.lift is not None:
        matrix = matrix.times(column.lift)
    if row.lift is not None:
        matrix = row.lift.transposed().times(matrix)
    return matrix


class Variable:
    """A Function in the forms. Its coefficients are those of its ``links``, on top of ``background``."""

    def __init__(self, functions: Sequence[fd.Function], size: int) -> None:
        self.functions, self.size = list(functions), size
        self.comm = spaces.mesh_of(functions[0]).comm
        self.links: list[Link] = []
        self.background: Callable[[int], Array] = lambda point: np.zeros(size)

    @property
    def segment(self) -> Segment:
        return self.links[0].segment

    def coefficients(self, point: int, parts: Parts) -> Array:
        values = self.background(point)
        for link in self.links:
            slot = link.slot(point)
            if slot is not None:
                link.insert(parts[link.segment][slot], values)
        return values

    def read(self) -> Array:
        raise NotImplementedError

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        """Put coefficients into the variable's own Functions, or into others like them."""
        raise NotImplementedError


class Field(Variable):
    """A finite element function."""

    def __init__(self, function: fd.Function) -> None:
        self.function, self.space = function, function.function_space()
        super().__init__([function], sum(spaces.field_sizes(self.space)))

    def read(self) -> Array:
        return spaces.read(self.function)

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        spaces.write((functions or self.functions)[0], values)

    def keep(self, mask: Array, make_segment: Callable[[int], Segment]) -> None:
        """Make the coefficients in ``mask`` unknowns."""
        everywhere = self.comm.allreduce(int(np.count_nonzero(~mask))) == 0
        self.links = [Link(make_segment(int(mask.sum())), None if everywhere else np.flatnonzero(mask))]


class Scalars(Variable):
    """Functions in Real spaces, as one vector that rank 0 owns.

    Firedrake cannot put them in a sparse matrix, so forms are differentiated in a constant direction
    and assembled once for each entry.
    """

    def __init__(self, functions: Sequence[fd.Function]) -> None:
        self.sizes = [int(np.prod(function.ufl_shape)) for function in functions]
        self.count = sum(self.sizes)
        super().__init__(functions, self.count if spaces.mesh_of(functions[0]).comm.rank == 0 else 0)

    def owned(self, values: Any) -> Array:
        return np.array(values, float)[: self.size]

    def read(self) -> Array:
        return self.owned(np.concatenate([np.ravel(function.dat.data_ro) for function in self.functions]))

    def write(self, values: Array, functions: Sequence[fd.Function] | None = None) -> None:
        pieces = np.split(self.comm.bcast(values), np.cumsum(self.sizes)[:-1])
        for function, piece in zip(functions or self.functions, pieces, strict=True):
            function.dat.data[...] = piece.reshape(function.dat.data_ro.shape)

    def derivative(self, form: Any, direction: fd.Constant) -> Any:
        """Return the derivative of a form or expression in a direction with ``count`` entries."""
        starts = np.cumsum([0, *self.sizes])
        terms = []
        for function, start, size in zip(self.functions, starts, self.sizes, strict=False):
            entries = np.array([direction[int(start) + i] for i in range(size)], object).reshape(function.ufl_shape)
            terms.append(ufl.derivative(form, function, ufl.as_tensor(entries.tolist())))
        return sum(terms[1:], terms[0])


class Clock:
    """The time points, and the data in the forms that changes with them."""

    def __init__(self, times: Array, time: Any = None, data: Mapping[Any, Any] | None = None) -> None:
        self.times, self.time, self.data = times, time, dict(data or {})
        self.terminals = {*self.data, *([] if time is None else [time])}

    def drives(self, expression: Any) -> bool:
        return bool(self.terminals & terminals(expression))

    def set(self, point: int) -> None:
        now = float(self.times[point])
        if self.time is not None:
            self.time.dat.data[...] = now
        for target, source in self.data.items():
            target.assign(source(now) if callable(source) else source[point])


def terminals(expression: Any) -> set[Any]:
    """Return the Functions and Constants in a form or expression."""
    if not isinstance(expression, ufl.Form | ufl.core.expr.Expr):
        return set()
    found = ufl.algorithms.extract_type(expression, ufl.core.terminal.Terminal)
    return {terminal for terminal in found if isinstance(terminal, fd.Function | fd.Constant)}
