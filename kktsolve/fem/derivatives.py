"""One partial derivative of a functional, assembled between the unknowns of a discretisation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import scipy.sparse as sp

from kktsolve.fem.clock import Clock
from kktsolve.fem.compiled import CompiledForm
from kktsolve.fem.variables import Link, Scalars, Variable, restrict_matrix
from kktsolve.linalg.heartbeat import Heartbeat
from kktsolve.linalg.operators import Sparse, joined
from kktsolve.linalg.parallel import Array

# Entries below this share of their row's largest come from evaluating a basis function at another's node.
_ROUNDING = 1e-10


class Assembly(NamedTuple):
    """What the terms of one discretisation share. The first of the ``unknowns`` is the state."""

    clock: Clock
    heartbeat: Heartbeat
    unknowns: Sequence[Variable]


class Derivative:
    """The derivative of a functional ``along`` none, one or two of the ``candidates`` for its variables."""

    def __init__(
        self, compiled: CompiledForm, clock: Clock, candidates: Sequence[Variable], along: tuple[Variable, ...] = ()
    ) -> None:
        self.compiled, self.clock, self.candidates, self.along = compiled, clock, candidates, along
        self.variables = [v for v in candidates if compiled.terminals.intersection(v.functions)]
        self.uses_clock = clock.moves_mesh or bool(compiled.terminals & clock.terminals)
        self.is_constant = not (self.variables or self.uses_clock)
        self._constant_matrices: dict[tuple[Link, Link], Sparse] = {}
        self._children: dict[Variable, Derivative] = {}

    def by(self, variable: Variable) -> Derivative:
        if variable not in self._children:
            compiled = self.compiled.by(variable.functions)
            self._children[variable] = Derivative(compiled, self.clock, self.candidates, (*self.along, variable))
        return self._children[variable]

    def by_each(self, variables: Sequence[Variable]) -> Iterator[tuple[Variable, Derivative]]:
        """Yield the derivatives that do not vanish."""
        for variable in variables:
            if variable in self.variables and not self.by(variable).compiled.is_zero:
                yield variable, self.by(variable)

    def value(self) -> float:
        return float(self.compiled.assemble())

    def vector(self) -> Array:
        (variable,), values = self.along, self.compiled.assemble()
        return variable.owned(values) if isinstance(variable, Scalars) else values

    def matrices(
        self, pairs: Sequence[tuple[Link, Link]], prune: bool = False, is_smoothed: bool = False
    ) -> list[Sparse]:
        """Return the matrix between each pair of links, the first of which belongs to ``along[0]``.

        A constant one loses the zeros between components, unless it ``is_smoothed``: ILU fills them in.
        """
        kept = self._constant_matrices
        if all(pair in kept for pair in pairs):
            return [kept[pair] for pair in pairs]
        whole = self._matrix()
        if prune or (self.is_constant and self.compiled.has_components and not is_smoothed):
            whole = whole.pruned(_ROUNDING * prune)
        parts = [restrict_matrix(whole, *pair) for pair in pairs]
        if self.is_constant:
            parts = [kept.setdefault(pair, part) for pair, part in zip(pairs, parts, strict=True)]
            self.compiled.release()
        return parts

    def _matrix(self) -> Sparse:
        row, column = self.along
        values = self.compiled.assemble(is_rare=self.is_constant or len(self.clock.times) == 1)
        if not self.compiled.directions:
            mat = values.petscmat
            return joined(row.comm, mat) if mat.getType() == "nest" else Sparse(row.comm, mat)
        if isinstance(row, Scalars) and isinstance(column, Scalars):
            return Sparse.from_rows(row.comm, sp.csr_matrix(values[: row.size]), column.size)
        scalars = row if isinstance(row, Scalars) else column
        columns = Sparse.from_rows(row.comm, sp.csr_matrix(values.T), scalars.size)
        return columns if scalars is column else columns.transposed()
