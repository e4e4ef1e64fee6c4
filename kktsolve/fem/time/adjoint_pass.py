"""State, adjoint and second-order equations at single time points, for sweeps that store few states."""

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
        self.steps = self.discrete.partition.points - 1
        self.state, self.adjoint = self.discrete.state.segment, self.discrete.adjoint.segment
        self.controls, self.derivative = layout.unpack(u), layout.zeros()
        self.direction = None if direction is None else layout.unpack(direction)
        self.p, self.dp = _slots(self.adjoint), _slots(self.adjoint)

    def _parts(self, states: dict[int, Array]) -> dict[Segment, Any]:
        return {**self.controls, self.state: states, self.adjoint: self.p}

    def _jacobian(self, parts: dict[Segment, Any], points: list[int]) -> Blocks:
        blocks = Blocks()
        for term in self.discrete.equations:
            term.add_jacobian(parts, blocks, points)
        return blocks

    def forward(self, point: int, previous: StepState | None) -> StepState:
        previous = previous or StepState(self.discrete.initial[self.discrete.free], np.zeros(self.state.size))
        if point < self.state.first:
            return previous
        parts = self._parts({point - 1: previous.y})
        self.stepper.advance(point, parts, previous.y, self.rtol)
        if self.direction is None:
            return StepState(parts[self.state][point], previous.dy)
        tangents = {**self.direction, self.state: _slots(self.state, {point - 1: previous.dy})}
        load = {self.adjoint: _slots(self.adjoint)}
        _add_products(self._jacobian(parts, [point - 1, point]), tangents, load)
        dy = -self.stepper.solver(point, parts).solve(load[self.adjoint][point], self.rtol)
        return StepState(parts[self.state][point], dy)

    def objective(self, point: int, state: StepState) -> float:
        return sum(cost.value(self._parts({point: state.y}), [point]) for cost in self.discrete.costs)

    def backward(self, point: int, state: StepState) -> None:
        discrete, parts = self.discrete, self._parts({point: state.y})
        jacobian = self._jacobian(parts, [point])
        solver = self.stepper.solver(point, parts) if point >= self.state.first else None

        def step_back(adjoints: dict[int, Array], loads: dict[Segment, Any]) -> None:
            """Solve for this point's adjoint, and add its effect to the control parts of ``loads``."""
            if solver is not None:
                _add_transposed(jacobian, {self.adjoint: adjoints}, {self.state: loads[self.state]})
                adjoints[point] = -solver.solve(loads[self.state][point], self.rtol, transpose=True)
            controls = {segment: loads[segment] for segment in self.controls}
            _add_transposed(jacobian, {self.adjoint: adjoints}, controls)

        unwanted = {segment: _slots(segment) for segment in self.controls}
        first = {**(self.derivative if self.direction is None else unwanted), self.state: _slots(self.state)}
        for cost in discrete.costs:
            cost.add_gradient(parts, first, [point])
        step_back(self.p, first)
        if self.direction is not None:
            hessian = Blocks()
            for term in (*discrete.costs, *([] if self.gauss_newton else discrete.equations)):
                term.add_hessian(parts, hessian, points=[point])
            second = {**self.derivative, self.state: _slots(self.state)}
            tangents = {**self.direction, self.state: {point: state.dy}}
            _add_products((b for b in hessian if b.row is self.state or b.column is not self.state), tangents, second)
            _add_transposed(
                (b for b in hessian if b.row is self.state and b.column is not self.state), tangents, second
            )
            step_back(self.dp, second)
        for adjoints in (self.p, self.dp):
            adjoints.pop(point + 1, None)

    def result(self) -> Array:
        return self.discrete.control_layout.pack(self.derivative)
