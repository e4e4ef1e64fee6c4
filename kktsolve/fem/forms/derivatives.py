"""One partial derivative of a functional, assembled between the unknowns of a discretisation."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.fem.forms.compiled import CompiledForm
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.unknowns.variables import Field, Link, Scalars, Variable, restrict_matrix
from kktsolve.linalg.blocks import BlockGrid
from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.problem.expressions import ordered_terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.checksums import digest
from kktsolve.runtime.heartbeat import Heartbeat
from kktsolve.runtime.parallel import Array, anywhere
from kktsolve.runtime.shared_cache import SharedCache

# Entries below this share of their row's largest come from evaluating a basis function at another's node.
_ROUNDING = 1e-10


class Assembly(NamedTuple):
    """What the terms of one discretisation share. The first of the ``unknowns`` is the state."""

    clock: Clock
    heartbeat: Heartbeat
    unknowns: Sequence[Variable]
    shared_cache: SharedCache


class Derivative:
    """The derivative of a functional ``along`` none, one or two of the ``candidates`` for its variables."""

    def __init__(
        self,
        compiled: CompiledForm,
        assembly: Assembly,
        candidates: Sequence[Variable],
        along: tuple[Variable, ...] = (),
    ) -> None:
        self.compiled, self.assembly, self.candidates, self.along = compiled, assembly, candidates, along
        self.clock = clock = assembly.clock
        self.variables = [v for v in candidates if compiled.terminals.intersection(v.functions)]
        self.uses_clock = clock.moves_mesh or bool(compiled.terminals & clock.terminals)
        self.uses_scenario = not compiled.terminals.isdisjoint(clock.scenario)
        self.is_constant = not (self.variables or self.uses_clock)
        is_of_controls = {*self.variables} <= {*assembly.unknowns[1:]} and not self.uses_clock
        self._may_recur = is_of_controls and (self.is_constant or len(clock.times) > 1)
        self._last: tuple[Sequence[Array], dict[tuple[Link, Link], Sparse]] = (), {}
        self._children: dict[Variable, Derivative] = {}

    def by(self, variable: Variable) -> Derivative:
        if variable not in self._children:
            compiled = self.compiled.by(variable.functions)
            self._children[variable] = Derivative(compiled, self.assembly, self.candidates, (*self.along, variable))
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

    def recalled(self, inputs: Sequence[Array], pairs: Sequence[tuple[Link, Link]]) -> list[Sparse] | None:
        """Return the matrices that were ``remembered`` for these values of the variables, if there are any."""
        last, kept = self._last
        if kept and inputs and anywhere(self.variables[0].comm, not all(map(np.array_equal, last, inputs))):
            kept.clear()
        return [kept[pair] for pair in pairs] if all(pair in kept for pair in pairs) else None

    def remembered(
        self, inputs: Sequence[Array], pairs: Sequence[tuple[Link, Link]], found: list[Sparse]
    ) -> list[Sparse]:
        if not self._may_recur:
            return found
        _, kept = self._last = inputs, self._last[1]
        return [kept.setdefault(pair, matrix) for pair, matrix in zip(pairs, found, strict=True)]

    def matrices(
        self, pairs: Sequence[tuple[Link, Link]], prune: bool = False, is_smoothed: bool = False
    ) -> list[Sparse]:
        """Return the matrix between each pair of links, the first of which belongs to ``along[0]``.

        A constant one loses the zeros between components, unless it ``is_smoothed``: ILU fills them in.
        """
        shared_cache, key = self.assembly.shared_cache, self._common_key()
        keys = [(key, row.signature, column.signature, index) for index, (row, column) in enumerate(pairs) if key]
        parts = [shared_cache.find(each) for each in keys]
        if not parts or None in parts:
            whole, drops_zeros = self._matrix(), self.is_constant and self.compiled.has_components and not is_smoothed
            whole = BlockGrid.of(whole.submatrix(None, None).pruned(_ROUNDING)) if prune else whole
            parts = [restrict_matrix(whole, *pair, drops_zeros) for pair in pairs]
            for each, part in zip(keys, parts, strict=False):
                shared_cache.add(each, part)
        return parts

    def _common_key(self) -> Hashable:
        """Return a value that is equal for scenarios whose matrices are, or None where that would be chance."""
        controls = self.assembly.unknowns[1:]
        if not self.assembly.shared_cache.is_shared or self.clock.moves_mesh or not {*self.variables} <= {*controls}:
            return None
        varying = {*self.clock.terminals, *self.clock.scenario, *(f for v in self.variables for f in v.functions)}
        return self.compiled, digest(map(internals.read, ordered_terminals(*(varying & self.compiled.terminals))))

    def _matrix(self) -> BlockGrid:
        (row, column), values = self.along, self.compiled.assemble()
        if not self.compiled.directions:
            return _between_fields(row, column, values)
        if isinstance(row, Scalars) and isinstance(column, Scalars):
            return BlockGrid.of(Sparse.from_dense(row.comm, values[: row.size], column.size))
        if isinstance(column, Scalars):
            return BlockGrid.of(Sparse.from_dense(row.comm, values.T, column.size))
        return BlockGrid.of(Sparse.from_dense(row.comm, values.T, row.size).transposed())


def _between_fields(row: Variable, column: Variable, blocks: Mapping[tuple[int, int], PETSc.Mat]) -> BlockGrid:
    """The blocks of Real fields have no sparse form of their own."""
    assert isinstance(row, Field) and isinstance(column, Field)
    comm, heights, widths = row.comm, row.field_sizes, column.field_sizes

    def block(i: int, j: int) -> Sparse:
        if blocks[i, j].getType() != "python":
            return Sparse(comm, blocks[i, j])
        entries = internals.dense_entries(blocks[i, j])[:, None]
        if spaces.is_real(column.space[j]):
            return Sparse.from_dense(comm, entries[: heights[i]], widths[j])
        return Sparse.from_dense(comm, entries, heights[i]).transposed()

    return BlockGrid(comm, {place: block(*place) for place in blocks}, heights, widths)
