"""State, adjoint and second-order equations at single time steps, for sweeps that store few states."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from kktsolve.fem.forms.terms import Blocks
from kktsolve.fem.time.stepping import Stepper
from kktsolve.linalg.spacetime.kronecker import Block
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.model.records import AdjointPass, StepState
from kktsolve.runtime.parallel import Array


def _slots(segment: Segment, known: dict[int, Any] | None = None) -> dict[int, Array]:
    """Return storage by slot that starts as zeros and holds only the slots that are touched."""
    return defaultdict(lambda: np.zeros(segment.size), known or {})


def _add_products(blocks: Iterable[Block], source: dict[Segment, Any], into: dict[Segment, Any]) -> None:
    for block in blocks:
        for row, column, weight in block.entries:
            into[block.row][row] += weight * (block.matrix @ source[block.column][column])


def _add_transposed(blocks: Iterable[Block], source: dict[Segment, Any], into: dict[Segment, Any]) -> None:
    for block in blocks:
        if block.column in into:
            for row, column, weight in block.entries:
                into[block.column][column] += weight * block.matrix.transpose_times(source[block.row][row])


class FormAdjointPass(AdjointPass):
    def __init__(self, stepper: Stepper, u: Array, rtol: float, direction: Array | None, gauss_newton: bool) -> None:
        self.stepper, self.discrete, self.rtol, self.gauss_newton = stepper, stepper.discrete, rtol, gauss_newton
        layout = self.discrete.control_layout
        self.steps, self.points_of = self.discrete.partition.steps, self.discrete.partition.points_of
        self.state, self.adjoint = self.discrete.state.segment, self.discrete.adjoint.segment
        self.controls, self.derivative = layout.unpack(u), layout.zeros()
        self.direction = None if direction is None else layout.unpack(direction)
        self.p, self.dp = _slots(self.adjoint), _slots(self.adjoint)

    def _parts(self, states: dict[int, Array]) -> dict[Segment, Any]:
        return {**self.controls, self.state: states, self.adjoint: self.p}

    def _jacobian(self, parts: dict[Segment, Any], points: Iterable[int]) -> Blocks:
        blocks = Blocks()
        for term in self.discrete.equations:
            term.add_jacobian(parts, blocks, points)
        return blocks

    def _by_slot(self, step: int, stages: Array) -> dict[int, Array]:
        return dict(zip(self.points_of(step), stages, strict=True))

    def forward(self, step: int, previous: StepState | None) -> StepState:
        previous = previous or StepState(
            self.discrete.initial[None, self.discrete.free], np.zeros((1, self.state.size))
        )
        if step < self.state.first:
            return previous
        slots = self.points_of(step)
        parts = self._parts({slots.start - 1: previous.y[-1]})
        self.stepper.advance(step, parts, np.tile(previous.y[-1], len(slots)), self.rtol)
        y = np.array([parts[self.state][slot] for slot in slots])
        if self.direction is None:
            return StepState(y, previous.dy)
        tangents = {**self.direction, self.state: _slots(self.state, {slots.start - 1: previous.dy[-1]})}
        load = _slots(self.adjoint)
        _add_products(self._jacobian(parts, [slots.start - 1, *slots]), tangents, {self.adjoint: load})
        dy = -self.stepper.solver(step, parts).solve(np.concatenate([load[slot] for slot in slots]), self.rtol)
        return StepState(y, dy.reshape(y.shape))

    def objective(self, step: int, state: StepState) -> float:
        parts = self._parts(self._by_slot(step, state.y))
        return sum(cost.value(parts, self.points_of(step)) for cost in self.discrete.costs)

    def backward(self, step: int, state: StepState) -> None:
        discrete, slots, parts = self.discrete, self.points_of(step), self._parts(self._by_slot(step, state.y))
        jacobian = self._jacobian(parts, slots)
        solver = self.stepper.solver(step, parts) if step >= self.state.first else None

        def step_back(adjoints: dict[int, Array], loads: dict[Segment, Any]) -> None:
            """Solve for this step's adjoint, and add its effect to the control parts of ``loads``."""
            if solver is not None:
                _add_transposed(jacobian, {self.adjoint: adjoints}, {self.state: loads[self.state]})
                load = np.concatenate([loads[self.state][slot] for slot in slots])
                adjoints |= self._by_slot(step, -solver.solve(load, self.rtol, transpose=True).reshape(state.y.shape))
            controls = {segment: loads[segment] for segment in self.controls}
            _add_transposed(jacobian, {self.adjoint: adjoints}, controls)

        unwanted = {segment: _slots(segment) for segment in self.controls}
        first = {**(self.derivative if self.direction is None else unwanted), self.state: _slots(self.state)}
        for cost in discrete.costs:
            cost.add_gradient(parts, first, slots)
        step_back(self.p, first)
        if self.direction is not None:
            hessian = Blocks()
            for term in (*discrete.costs, *([] if self.gauss_newton else discrete.equations)):
                term.add_hessian(parts, hessian, points=slots)
            second = {**self.derivative, self.state: _slots(self.state)}
            tangents = {**self.direction, self.state: self._by_slot(step, state.dy)}
            _add_products((b for b in hessian if b.row is self.state or b.column is not self.state), tangents, second)
            _add_transposed(
                (b for b in hessian if b.row is self.state and b.column is not self.state), tangents, second
            )
            step_back(self.dp, second)
        for slot in self.points_of(step + 1):
            self.p.pop(slot, None)
            self.dp.pop(slot, None)

    def result(self) -> Array:
        return self.discrete.control_layout.pack(self.derivative)
