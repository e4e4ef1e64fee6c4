"""The KKT system of a time-dependent problem, taken apart into a ``BlockBidiagonal`` of steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, Sum, WeightedProduct, summands
from kktsolve.linalg.spacetime.bidiagonal import BlockBidiagonal, Fields, Piece, StepMatrix, by_node, by_step
from kktsolve.linalg.spacetime.kronecker import Block, Kronecker, from_blocks
from kktsolve.linalg.spacetime.layout import Layout, Segment
from kktsolve.runtime.parallel import Array, count, joint_hashes

# The functions of a step. Its controls come after these.
STATE, ADJOINT = 0, 1


def blocks_of(operator: Operator, rows: Layout) -> Iterator[Block]:
    """Yield the spatial matrices of an operator whose rows have the given layout."""
    for factor, term in summands(operator):
        if isinstance(term, Kronecker):
            for block in term.blocks:
                yield Block(block.row, block.column, block.matrix, [(i, j, factor * w) for i, j, w in block.entries])
        elif isinstance(term, WeightedProduct):
            yield from _product_blocks(term, factor)
        elif not term.is_zero:
            assert isinstance(term, Diagonal)
            for segment in rows.segments:
                for slot, values in zip(segment.slots, rows.view(term.values, segment).T, strict=True):
                    matrix = Sparse.from_diagonal(rows.partition.space, values)
                    yield Block(segment, segment, matrix, [(slot, slot, factor)])


def _product_blocks(product: WeightedProduct, factor: float) -> Iterator[Block]:
    left, right = product.left, product.right
    assert isinstance(left, Kronecker) and isinstance(right, Kronecker)
    weights, by_row = left.rows.unpack(product.weights), defaultdict(list)
    for block in right.blocks:
        for row, column, weight in block.entries:
            by_row[block.row, row].append((block, column, weight))
    for block in left.blocks:
        transpose = block.matrix.transposed()
        for row, slot, weight in block.entries:
            if count(transpose.comm, weights[block.row][row]):
                for other, column, other_weight in by_row[block.row, row]:
                    matrix = transpose.times(other.matrix.scaled(weights[block.row][row])).pruned()
                    yield Block(block.column, other.column, matrix, [(slot, column, factor * weight * other_weight)])


def scaled_on_both_sides(operator: Operator, scale: Array, layout: Layout) -> Operator:
    """Return diag(scale) · operator · diag(scale). In time, terms between steps are left out."""
    if isinstance(operator, Diagonal):
        return Diagonal(operator.comm, scale**2 * operator.values)
    if layout.partition.points == 1:
        return operator.assembled().scaled(scale, scale)
    (segment,) = layout.segments
    terms: dict[int, list[tuple[float, Operator]]] = defaultdict(list)
    for block in blocks_of(operator, layout):
        for row, column, weight in block.entries:
            terms[row] += [(weight, block.matrix)] * (row == column)
    by_slot = zip(segment.slots, layout.view(scale, segment).T, strict=True)
    blocks = [
        Block(segment, segment, Sum(terms[slot]).assembled().scaled(own, own).pruned(), [(slot, slot, 1.0)])
        for slot, own in by_slot
        if terms[slot]
    ]
    return from_blocks(layout, layout, blocks)


class StepSystem:
    """The KKT matrix as the ``pivots`` of its steps, and the ``bidiagonal`` matrix between them.

    Controls that are constant in time are left out, as are terms of the Hessian between steps. A pivot
    counts its objective again for the steps to come, up to the share ``foresight`` of all steps. Pivots
    of equal ``kinds`` have the same inequalities, and ``weights`` are a norm for their unknowns.
    ``places`` says where each function lies in a step, with all its stages.
    """

    def __init__(self, system: KKTSystem, foresight: float) -> None:
        states, controls, adjoints = system.model.layouts
        self.states, self.controls, self.partition, self.stages = (
            states,
            controls,
            states.partition,
            system.model.slots_per_step,
        )
        (self.state,), self.kept = states.segments, [segment for segment in controls.segments if not segment.static]
        segments, partition = [self.state, *adjoints.segments, *self.kept], self.partition
        self.fields = Fields(partition.space, [segment.size for segment in segments for _ in range(self.stages)])
        self.places = Fields(partition.space, [segment.size * self.stages for segment in segments]).places
        self.steps = partition.steps_of(range(min(segment.slots.start for segment in segments), partition.owned.stop))
        self._numbers = {segment: number for number, segment in enumerate(segments)}
        self._free = controls.unpack(1.0 * system.free)
        self._own: dict[int, list[Piece]] = defaultdict(list)
        self._subdiagonal: dict[int, list[Piece]] = defaultdict(list)
        for operator, rows in ((system.H, states), (system.R, controls)):
            self._add(operator, rows, is_mirrored=False)
        for operator in (system.N, system.A, system.B):
            self._add(operator, states)
        self._add_cost_to_go(system, foresight * (partition.steps + 1))
        self._fill_gaps(system)
        self.pivots = [StepMatrix(self.fields, self._own[step]) for step in self.steps]
        self.bidiagonal = BlockBidiagonal(
            partition.time, self.fields, [StepMatrix(self.fields, self._subdiagonal[k]) for k in self.steps]
        )
        del self._own, self._subdiagonal, self._free

        self.weights = self.by_step(system.split(system.scaling**-2))[-1]
        for function in (STATE, ADJOINT):
            self.weights[self.places[function]] *= np.tile(~system.model.level.pressures, self.stages)
        stiffness = system.nodal.state.diagonal()
        marks = self.by_step(Triple(stiffness, system.free + system.nodal.control.diagonal(), stiffness))
        self.kinds = joint_hashes(partition.space, (row.tobytes() for row in marks))

    def _field(self, function: int, slot: int) -> tuple[int, int]:
        """Return the step of a slot, and the field that a function has there."""
        step, stage = self.partition.place(slot)
        return step, function * self.stages + stage

    def _add_cost_to_go(self, system: KKTSystem, steps: float) -> None:
        last = self.partition.steps
        for block in blocks_of(system.point.hessian(None).state, self.states):
            for row, column, weight in block.entries:
                if row == column:
                    step, field = self._field(STATE, row)
                    self._own[step].append(Piece(field, field, min(steps, last - step) * weight, block.matrix))

    def _mask(self, segment: Segment, slot: int) -> Array | None:
        if segment not in self.kept or not count(self.fields.comm, self._free[segment][slot] == 0):
            return None
        return self._free[segment][slot]

    def _add(self, operator: Operator, rows: Layout, is_mirrored: bool = True) -> None:
        for block in blocks_of(operator, rows):
            if block.row not in self._numbers or block.column not in self._numbers:
                continue
            left, right = self._numbers[block.row], self._numbers[block.column]
            for row, column, weight in block.entries:
                (later, row_field), (step, field) = self._field(left, row), self._field(right, column)
                if later != step and left != ADJOINT:
                    continue
                masks = self._mask(block.row, row), self._mask(block.column, column)
                matrix = block.matrix if all(mask is None for mask in masks) else block.matrix.scaled(*masks)
                piece = Piece(row_field, field, weight, matrix)
                if later == step:
                    self._own[step] += [piece, piece.mirrored] if is_mirrored else [piece]
                else:
                    self._subdiagonal[step].append(piece)

    def _fill_gaps(self, system: KKTSystem) -> None:
        """Put a diagonal where a step has no unknown, a control is fixed or costs nothing, or a constant is free."""
        comm, level = self.fields.comm, system.model.level
        costs, floors = (self.controls.unpack(x) for x in (abs(system.R.diagonal()), system.control_floor))
        slots = range((self.steps.start - 1) * self.stages + 1, self.partition.owned.stop)
        for segment in self.kept:
            for slot in slots:
                cost, is_free = costs[segment][slot], self._free[segment][slot] > 0
                values = np.where(cost > 0, cost * ~is_free, floors[segment][slot] * np.where(is_free, 1e-6, 1))
                values = values if slot in segment.slots else np.ones(segment.size)
                if count(comm, values):
                    step, field = self._field(self._numbers[segment], slot)
                    self._own[step].append(Piece(field, field, 1.0, Sparse.from_diagonal(comm, values)))
        pins: dict[tuple[int, bytes], Piece] = {}
        for slot in slots:
            (step, state), (_, adjoint) = self._field(STATE, slot), self._field(ADJOINT, slot)
            if slot not in self.state.slots:
                identity = Sparse.from_diagonal(comm, np.ones(self.state.size))
                self._own[step] += [Piece(field, field, 1.0, identity) for field in (state, adjoint)]
                continue
            active = system.model.nullspace.active[:, slot - self.state.slots.start]
            if active.any():
                if (key := (state, active.tobytes())) not in pins:
                    equation = StepMatrix(self.fields, self._own[step]).block(adjoint, state)
                    assert equation is not None
                    diagonal = Sparse.from_diagonal(comm, (1.0 * active @ level.pins) * equation.row_sums())
                    pins[key] = Piece(adjoint, state, 1.0, diagonal.pruned())
                self._own[step] += [pins[key], pins[key].mirrored]

    def _views(self, x: Triple) -> Iterator[tuple[Array, slice]]:
        """Yield each function's part of a KKT vector, by node and slot, and its place in a step."""
        parts = [self.states.view(x.y, self.state), self.states.view(x.p, self.state)]
        return zip([*parts, *(self.controls.view(x.u, segment) for segment in self.kept)], self.places, strict=True)

    def by_step(self, x: Triple) -> Array:
        return np.hstack([by_step(part, self.stages, len(self.steps)) for part, _ in self._views(x)])

    def by_field(self, steps: Array) -> Triple:
        x = Triple(*(np.zeros(layout.size) for layout in (self.states, self.controls, self.states)))
        for part, place in self._views(x):
            part[:] = by_node(steps[:, place], self.stages, part.shape[1]).reshape(part.shape)
        return x
