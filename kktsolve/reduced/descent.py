"""The loop that all reduced methods share: stopping test, projected line search and penalty path."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.linalg.parallel import Array, count, dot
from kktsolve.model import FinalIterate, Iterate, Model
from kktsolve.penalty import PenaltyPath
from kktsolve.reduced.evaluation import Evaluation, Evaluator
from kktsolve.reduced.geometry import Face, InnerProduct
from kktsolve.reduced.windowing import WindowedEvaluator
from kktsolve.run import Run

ARMIJO = 1e-4
# Objective values that agree this closely cannot be told apart from errors of the state solves.
NOISE = 1e-10
_HALVINGS = 40
_PATH_RTOL = 1e-3


def evaluator_for(model: Model, start: Iterate | None, budget: float | None, checkpointing: str) -> Any:
    if model.time_ranks > 1:
        raise ProblemError("Reduced methods step through time on one rank. Use method='sqp' with time ranks.")
    if len(model.integral_lower):
        raise ProblemError("Reduced methods do not handle integral constraints. Use 'sqp' or 'interior-point'.")
    if budget is not None:
        return WindowedEvaluator(model, budget, checkpointing)
    return Evaluator(model, None if isinstance(start, FinalIterate) else start)


class Descent:
    """A subclass gives ``direction``, and may ``learn`` from each step."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run, self.comm, options = model, run, model.comm, run.options
        self.evaluate = evaluator_for(model, run.start, options.get("memory_budget"), options.get("checkpointing", ""))
        self.product = InnerProduct(model, options["inner_product"])
        self.path = PenaltyPath(model, options["violation_tolerance"], options["gamma"], run.path)
        self.figures: dict[str, Any] = {}
        self.least_curvature, self.first_slope = np.inf, 0.0

    def direction(self) -> Array:
        raise NotImplementedError

    def learn(self, step: Array, change: Array) -> None:
        """Take in a step of the control, and the change of the derivative that it caused."""

    def forget(self) -> bool:
        """Drop what was learnt. Return whether that changes the next direction."""
        return False

    def first_evaluation(self, u: Array) -> Any:
        try:
            return self.evaluate(u)
        except SolveFailure as failure:
            x = self.run.begin(self.model)
            self.model.at(x.y, x.u).check_finite()
            raise ConvergenceError(f"The state equation cannot be solved for the first guess: {failure}.") from None

    def solve(self) -> None:
        model, run, path = self.model, self.run, self.path
        self.here = self.first_evaluation(model.control_guess() if run.start is None else run.start.u)
        if isinstance(self.here, Evaluation):
            self.here.point.check_finite()
        if model.has_pointwise:
            path.start(self.here.point, run.gamma)
            self._take_gamma()
        self.cost = self.here.cost
        self._arrive(self.here)
        self._measure_curvature()
        while True:
            error, excess = self.error(), path.excess(self.here.point) if model.has_pointwise else 0.0
            if error <= (run.rtol if excess <= 1 else max(run.rtol, _PATH_RTOL)) or not self._step(error):
                if excess <= 1:
                    break
                path.advance(self.here.point, was_easy=False)
                self._take_gamma()
                self.forget()
                self._arrive(self.here)
        if model.has_pointwise:
            path.record(self.here.point)

    def _take_gamma(self) -> None:
        self.evaluate.gamma = self.run.gamma = self.path.gamma
        self.here = Evaluation(self.here.point, self.path.gamma, self.evaluate.rtol)

    def _arrive(self, evaluation: Any) -> None:
        self.here, self.face = evaluation, Face(self.model, evaluation.u, evaluation.derivative)
        bound = np.where(self.face.open, self.face.l1_slope, -evaluation.derivative)
        self.run.iterate = replace(evaluation.iterate, bound=bound)
        self.run.objective = evaluation.objective + self.model.l1_cost(evaluation.u)
        self.slope_norm = self.model.control_norm(self.face.slope / self.model.control_weights)
        self.first_slope = self.first_slope or self.slope_norm

    def _measure_curvature(self) -> None:
        """Find the curvature along the gradient, which scales the first step of every method."""
        gradient = -self.product.riesz(self.face.slope, self.face.open)
        self.curvature = 1.0
        if self.slope_norm:
            change = self.here.hessian_times(gradient, gauss_newton=True)
            if not self._observe(gradient, change):
                self.curvature = self.product.square(gradient) ** 0.5

    def _observe(self, step: Array, change: Array) -> bool:
        second = dot(self.comm, change, step)
        if second > 0:
            self.curvature = second / self.product.square(step)
            self.least_curvature = min(self.least_curvature, second / self.model.control_norm(step) ** 2)
        return second > 0

    def error(self) -> float:
        """Estimate the relative error of the control: the gradient over the least curvature that j can have."""
        if not self.slope_norm:
            return 0.0
        curvature = self.cost or (self.least_curvature if np.isfinite(self.least_curvature) else 0.0)
        # The floor keeps the target above rounding errors, also if the optimal control is zero.
        return self.slope_norm / max(curvature * self.model.control_norm(self.here.u), 1e-5 * self.first_slope)

    def split(self) -> tuple[Array, Array]:
        return self.face.split(self.curvature * self.product.diagonal)

    def gradient_norm(self) -> float:
        return dot(self.comm, self.face.slope, self.product.riesz(self.face.slope, self.face.open)) ** 0.5

    def _step(self, error: float) -> bool:
        """Take one step. Return False if none is possible because the control is optimal to rounding."""
        run, before = self.run, self.here
        run.check_budget(error)
        # Errors in the values must stay far below their decrease, which is the square of the gradient.
        self.evaluate.rtol = float(np.clip(1e-3 * (self.slope_norm / self.first_slope) ** 2, 1e-13, 1e-10))
        while (found := self.search(self.direction())) is None:
            if not self.forget():
                if error <= max(run.rtol, 1e-6):
                    return False
                raise ConvergenceError(f"The line search found no decrease, with the error estimate at {error:.2e}.")
        length, after = found
        self._arrive(after)
        if self.is_informative(before, after) and self._observe(
            after.u - before.u, after.derivative - before.derivative
        ):
            self.learn(after.u - before.u, after.derivative - before.derivative)
        penalty = (
            {"gamma": self.path.gamma, "violation": self.path.violation(after.point)}
            if self.model.has_pointwise
            else {}
        )
        run.report(
            run.iterate,
            objective=run.objective,
            error=self.error(),
            gradient_norm=self.gradient_norm(),
            step_length=length,
            active=count(self.comm, (after.u <= self.model.lower) | (after.u >= self.model.upper)),
            **penalty,
            **self.figures,
        )
        return True

    def is_informative(self, before: Any, after: Any) -> bool:
        return True

    def try_control(self, u: Array) -> Any:
        """Return the evaluation at ``u``, or None if the state equation has no solution there."""
        self.evaluate.fall_back_on(self.here)
        try:
            return self.evaluate(u)
        except SolveFailure:
            return None

    def gain(self, trial: Any) -> float:
        """Return the change of j, from its slopes where the values differ only by noise."""
        here, step = self.here, trial.u - self.here.u
        change = trial.value - here.value + dot(self.comm, self.face.l1_slope, step)
        if abs(change) > NOISE * abs(here.value) or not np.isfinite(change):
            return change
        return dot(self.comm, (here.derivative + trial.derivative) / 2 + self.face.l1_slope, step)

    def search(self, direction: Array) -> tuple[float, Any] | None:
        """Halve a step until its projection satisfies Armijo's rule."""
        for length in 0.5 ** np.arange(_HALVINGS):
            u = self.face.project(self.here.u + length * direction)
            predicted = dot(self.comm, self.face.slope, u - self.here.u)
            trial = self.try_control(u) if predicted < 0 else None
            if trial is not None and self.gain(trial) <= ARMIJO * predicted:
                return float(length), trial
        return None
