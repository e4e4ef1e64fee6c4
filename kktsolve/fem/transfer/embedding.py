"""Interpolating the unknowns of one discretisation into those of another, on the same mesh and time steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.forms.nodal_constraints import NodalConstraint
from kktsolve.fem.transfer.prolongation import interpolation
from kktsolve.fem.unknowns.variables import Field, Variable
from kktsolve.linalg.blocks import block_diagonal
from kktsolve.linalg.bridge import gather
from kktsolve.linalg.operators import Diagonal, Operator, Sparse
from kktsolve.linalg.spacetime.layout import Layout, Segment
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array

Taps = dict[int, list[tuple[int, float]]]


class Embedding:
    """The ``source`` and the ``target`` state the same problem. Scenarios can share their ``matrices``."""

    def __init__(self, source: Discretisation, target: Discretisation, matrices: dict[Any, Sparse]) -> None:
        self.source, self.target, self.matrices, self.comm = source, target, matrices, source.partition.space

    def _between(self, source: Any, target: Any) -> Sparse:
        """Return the interpolation between two spaces."""
        if (source, target) not in self.matrices:
            if len(source) > 1:
                pairs = zip(source, target, strict=True)
                matrix = block_diagonal([self._field(*pair) for pair in pairs])
            elif source == target:
                matrix = Sparse.from_diagonal(self.comm, np.ones(spaces.field_sizes(source)[0]))
            elif internals.block_size(source) == internals.block_size(target) > 1:
                matrix = self._between(*map(spaces.scalar_space, (source, target))).repeated(source.value_size)
            else:
                matrix = interpolation(source, target)
            self.matrices[source, target] = matrix
        return self.matrices[source, target]

    def _field(self, source: Any, target: Any) -> Sparse:
        if spaces.is_real(source):
            return Sparse.from_diagonal(self.comm, np.ones(internals.node_count(source)))
        return self._between(source.collapse(), target.collapse())

    def _in_space(self, source: Variable, target: Variable) -> Operator:
        if isinstance(source, Field) and isinstance(target, Field) and source.space != target.space:
            return self._between(source.space, target.space)
        return Diagonal(self.comm, np.ones(source.size))

    def of_states(self) -> Sparse:
        """Return the matrix between the unknowns of the state at one time."""
        kept = (np.flatnonzero(each.free) for each in (self.target, self.source))
        return self._between(self.source.state.space, self.target.state.space).submatrix(*kept)

    def _in_time(self, segment: Segment, jumps: bool = False) -> Taps:
        """Return for each slot of a target's segment the source's time points, with their shares."""
        if segment.static or self.source.partition.tableau is self.target.partition.tableau:
            return {slot: [(slot, 1.0)] for slot in segment.slots}
        points, shares = self.source.scheme.sample(self.target.scheme.times[segment.window], jumps)
        rows = zip(segment.slots, points.tolist(), shares.tolist(), strict=True)
        return {slot: [(k, share) for k, share in zip(*row, strict=True) if share] for slot, *row in rows}

    def _variables(self) -> Iterator[tuple[Variable, Variable, Layout, Any]]:
        """Yield each variable on both sides, with the target's layout and what has its unknowns."""
        source, target = self.source, self.target
        yield source.state, target.state, target.states, _Kept(target.free)
        yield source.adjoint, target.adjoint, target.adjoints, _Kept(target.free)
        for old, new in zip(source.controls, target.controls, strict=True):
            yield old.variable, new.variable, target.control_layout, new

    def __call__(self, x: Iterate, is_change: bool) -> Iterate:
        """Return the state, the controls and the adjoint, and no other multipliers. A change leaves out all data."""
        source, target = self.source, self.target
        parts = source.states.unpack(x.y) | source.control_layout.unpack(x.u) | source.adjoints.unpack(x.adjoint)
        images = {layout: np.zeros(layout.size) for layout in (target.states, target.control_layout, target.adjoints)}
        for old, new, layout, holder in self._variables():
            at: Callable[[int], Array] = partial(old.change if is_change else old.coefficients, parts=parts)
            matrix, image = self._in_space(old, new), layout.view(images[layout], new.segment)
            for index, taps in enumerate(self._in_time(new.segment, old is source.adjoint).values()):
                mixed = np.sum([share * at(point) for point, share in taps], axis=0)
                image[:, index] = holder.unknowns_of(matrix @ mixed)
        y, u, adjoint = images.values()
        return Iterate(y, u, adjoint, np.zeros(target.constraint_layout.size), 0 * x.integral, 0 * u)

    def transpose(self, by_state: Array, by_control: Array, by_adjoint: Array) -> tuple[Array, Array, Array]:
        """Return the source's dual vectors, given the target's."""
        source, target = self.source, self.target
        duals = {target.states: by_state, target.control_layout: by_control, target.adjoints: by_adjoint}
        into = source.states.zeros() | source.control_layout.zeros() | source.adjoints.zeros()
        for old, new, layout, holder in self._variables():
            matrix, dual = self._in_space(old, new), layout.view(duals[layout], new.segment)
            for index, taps in enumerate(self._in_time(new.segment, old is source.adjoint).values()):
                whole = matrix.transpose_times(holder.dual_of(dual[:, index]))
                for point, share in taps:
                    for link, slot in old.active(point).items():
                        into[link.segment][slot] += share * link.restrict(whole)
        return source.states.pack(into), source.control_layout.pack(into), source.adjoints.pack(into)

    def _constraints(self) -> Iterator[tuple[NodalConstraint, NodalConstraint, Operator]]:
        for old, new in zip(self.source.constraints, self.target.constraints, strict=True):
            pair = old.inequality.space, new.inequality.space
            if pair[0] == pair[1]:
                yield old, new, Diagonal(self.comm, np.ones(len(old.nodes)))
            else:
                yield old, new, self._between(*pair).submatrix(new.nodes, old.nodes)

    def multipliers(self, of_target: Array) -> Array:
        """Return the source's multipliers that weigh its constraints at the target's nodes and stages."""
        layouts, into = (
            (self.source.constraint_layout, self.target.constraint_layout),
            self.source.constraint_layout.zeros(),
        )
        for old, new, matrix in self._constraints():
            dual = layouts[1].view(of_target, new.segment)
            for index, taps in enumerate(self._in_time(new.segment).values()):
                values = matrix.transpose_times(dual[:, index].copy())
                for point, share in taps:
                    into[old.segment][max(point, old.segment.first)] += share * values
        return layouts[0].pack(into)

    def rises(self, values: Array, back: Embedding) -> Array:
        """Return how far the source's constraints rise from each of the target's points to the next ones."""
        layout, parts = self.target.constraint_layout, self.source.constraint_layout.unpack(values)
        rises = np.zeros(layout.size)
        for (old, new, matrix), (_, _, supports) in zip(self._constraints(), back._constraints(), strict=True):
            highest, own = _Highest(supports), parts[old.segment]
            for index, (slot, taps) in enumerate(self._in_time(new.segment).items()):
                here = matrix @ sum(share * own[max(point, old.segment.first)] for point, share in taps)
                near = np.max([highest(own[point]) for point in self._around(slot, old.segment)], axis=0)
                layout.view(rises, new.segment)[:, index] = np.maximum(near - here, 0)
        return rises

    def _around(self, slot: int, segment: Segment) -> range:
        """Return the source's time points between the neighbours of one of the target's."""
        ours, theirs = self.source.scheme.times, np.r_[-np.inf, self.target.scheme.times, np.inf]
        first, end = np.searchsorted(ours, theirs[slot], "right"), np.searchsorted(ours, theirs[slot + 2])
        return range(max(int(first), segment.first), max(int(end), segment.first + 1))


class _Kept:
    """Unknowns that are some of the coefficients."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask

    def unknowns_of(self, coefficients: Array) -> Array:
        return coefficients[self.mask]

    def dual_of(self, unknowns: Array) -> Array:
        whole = np.zeros(len(self.mask))
        whole[self.mask] = unknowns
        return whole


class _Highest:
    """Finds the largest value on the support of each column of a matrix."""

    def __init__(self, matrix: Operator) -> None:
        self.comm, self.columns = matrix.comm, matrix.assembled().transposed().rows()

    def __call__(self, values: Array) -> Array:
        return np.maximum.reduceat(
            np.append(gather(self.comm, values, self.columns.indices), -np.inf), self.columns.indptr[:-1]
        )
