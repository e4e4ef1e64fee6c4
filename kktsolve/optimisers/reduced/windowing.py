"""The reduced objective and its derivatives within a memory budget, by recomputing time steps."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from kktsolve.model.interface import Model
from kktsolve.model.records import AdjointPass, FinalIterate
from kktsolve.optimisers.reduced.evaluation import TIGHT
from kktsolve.optimisers.reduced.schedules import Schedule, within_budget
from kktsolve.runtime.parallel import Array, dot


def follow(schedule: Schedule, sweep: AdjointPass) -> tuple[int, int]:
    """Carry out a schedule. Return the most states that were in memory, and the forward steps taken."""
    memory: dict[int, Any] = {}
    point, state, most, steps = 0, sweep.forward(0, None), 0, 0
    for action, target in schedule:
        if action == "advance":
            for following in range(point + 1, target + 1):
                state = sweep.forward(following, state)
            point, steps = target, steps + target - point
        elif action == "store":
            memory[target] = state
            most = max(most, len(memory))
        elif action == "load":
            point, state = target, memory[target]
        elif action == "drop":
            del memory[target]
        else:
            sweep.backward(target, memory[target])
    return most, steps


class WindowedEvaluation:
    """Has the attributes of an ``Evaluation`` that the optimisers use. Of the state it keeps the last step."""

    point = cost_hessian = None

    def __init__(self, evaluator: WindowedEvaluator, u: Array) -> None:
        self.evaluator, self.model, self.u, self.rtol = evaluator, evaluator.model, u, evaluator.rtol
        sweep, state, share = self.model.adjoint_pass(u, self.rtol), None, 0.0
        self.steps = sweep.steps
        for point in range(sweep.steps + 1):
            state = sweep.forward(point, state)
            share += sweep.objective(point, state)
        self.model.solves["state"] += 1
        self.value = self.objective = share
        assert state is not None
        self.iterate = FinalIterate(state.y[-1], u, *(np.zeros(size) for size in (0, 0, 0, len(u))))

    def least_cost(self, weights: Array) -> float:
        return 0.0

    def _differentiate(self, sweep: AdjointPass, vectors_per_state: int) -> Array:
        evaluator, model = self.evaluator, self.model
        states = int(evaluator.budget // (8 * vectors_per_state * model.slots_per_step * model.level.global_size))
        _, steps = follow(within_budget(evaluator.kind, sweep.steps, states), sweep)
        model.solves.update(state=round(steps / sweep.steps), adjoint=vectors_per_state)
        model.solves["tangent"] += round(steps / sweep.steps) * (vectors_per_state - 1)
        return sweep.result()

    @cached_property
    def derivative(self) -> Array:
        return self._differentiate(self.model.adjoint_pass(self.u, self.rtol), 1)

    def curvature_along(self, du: Array) -> float:
        return dot(self.model.comm, self.hessian_times(du, gauss_newton=True), du)

    def hessian_times(self, du: Array, gauss_newton: bool = False) -> Array:
        return self._differentiate(self.model.adjoint_pass(self.u, self.rtol, du, gauss_newton), 2)


class WindowedEvaluator:
    """``budget`` is the number of bytes, over all ranks, that stored states may take."""

    def __init__(self, model: Model, budget: float, kind: str) -> None:
        self.model, self.budget, self.kind, self.rtol = model, budget, kind, TIGHT

    def __call__(self, u: Array) -> WindowedEvaluation:
        return WindowedEvaluation(self, u)

    def fall_back_on(self, evaluation: WindowedEvaluation) -> None:
        """Each step starts from the one before, so there is no guess to keep."""
