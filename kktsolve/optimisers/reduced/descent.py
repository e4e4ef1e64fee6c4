"""The loop that all reduced methods share: stopping test, projected line search and penalty path."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.model import memory
from kktsolve.model.interface import Model
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.optimisers.common.outcomes import meets_constraints
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.common.run import STAND_IN, Run, error_scale
from kktsolve.optimisers.reduced.accuracy import newton_step
from kktsolve.optimisers.reduced.evaluation import Evaluation, Evaluator
from kktsolve.optimisers.reduced.geometry import Face, InnerProduct
from kktsolve.optimisers.reduced.multipliers import Multipliers
from kktsolve.optimisers.reduced.side_constraints import SideConstraints
from kktsolve.optimisers.reduced.windowing import WindowedEvaluator
from kktsolve.runtime.parallel import Array, count, dot

ARMIJO = 1e-4
# Objective values that agree this closely cannot be told apart from errors of the state solves.
NOISE = 1e-10
_HALVINGS = 40
# A problem that only leads to the next penalty parameter is solved this far. One that leads to the next multipliers
# is solved to this share of its distance from the constraints.
_PATH_RTOL, _MULTIPLIER_SHARE = 1e-3, 0.1
# The cheap estimate of the error never asks for a gradient below this share of the first, times ``rtol``.
_LEAST_SLOPE = 1e-5


def evaluator_for(model: Model, start: Iterate | None, budget: float | None, checkpointing: str) -> Any:
    if model.traits.has_time_ranks:
        raise ProblemError("Reduced methods step through time on one rank. Use method='sqp' with time ranks.")
    if model.time_comm.size > 1 and len(model.singularity.compatibility):
        raise ProblemError("Where a control can make the equation incompatible, an ensemble needs method='sqp'.")
    if budget is not None:
        return WindowedEvaluator(model, budget, checkpointing)
    if model.traits.has_matrices:
        memory.require(model, memory.STORED_STATES)
    return Evaluator(model, None if isinstance(start, FinalIterate) else start)


class Descent:
    """A subclass gives ``direction``, and may ``learn`` from each step."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run, self.comm, options = model, run, model.comm, run.options
        self.evaluate = evaluator_for(model, run.start, options.get("memory_budget"), options.get("checkpointing", ""))
        self.product = InnerProduct(model, options["inner_product"])
        self.path = PenaltyPath(model, options["violation_tolerance"], options["gamma"], run.path)
        self.figures: dict[str, Any] = {}
        self.least_curvature, self.first_gradient_size, self.largest_norm, self.optimism = np.inf, 0.0, 0.0, 1.0
        self.multipliers: Multipliers | None = None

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
        if model.traits.has_pointwise:
            path.start(self.here.point, run.gamma)
            self._take_penalties()
        if SideConstraints.count(model):
            self.multipliers = Multipliers(model, self.here, run.start)
            self._take_penalties()
        self.cost = self.here.cost
        self._arrive(self.here)
        self._measure_curvature()
        while self._advance():
            pass
        if model.traits.has_pointwise:
            path.record(self.here.point)

    def _advance(self) -> bool:
        """Take a step, or move on to the next penalties. Return False at the optimum."""
        run, path, multipliers = self.run, self.path, self.multipliers
        is_violated = self.model.traits.has_pointwise and path.excess(self.here.point) > 1
        distance = 0.0 if multipliers is None else self._relative(multipliers.distances(self.here).max())
        target = max(run.rtol, _PATH_RTOL * is_violated, _MULTIPLIER_SHARE * min(distance, 1))
        error = self.error()
        is_stalled = error > target and not self._step(error)
        if error > target and not is_stalled:
            return True
        if not is_violated and distance <= run.rtol:
            return self._polish(is_stalled)
        if is_violated:
            path.advance(self.here.point, was_easy=False)
            self.forget()
        if multipliers is not None:
            multipliers.advance(self.here, run.rtol * self._scale())
        self._take_penalties()
        self._arrive(self.here)
        return True

    def _polish(self, is_stalled: bool) -> bool:
        """Measure the error by a Newton step, and take that step if the error is too large."""
        if isinstance(self.here, Evaluation):
            self.here.require_regular()
        run, (step, size) = self.run, self.confirmed()
        error = max(self._relative(size), self.state_error())
        if error <= run.rtol:
            return False
        self.optimism *= max(error / (self.error() or error), 1)
        if self._step(error, step) or (not is_stalled and self._step(error)):
            return True
        here = self.here
        natural = (
            here.point.natural_control_norm(here.iterate.adjoint, self.face.open) if isinstance(here, Evaluation) else 0
        )
        error = max(size / max(self._scale(), STAND_IN * max(self.largest_norm, natural)), self.state_error())
        if error > _PATH_RTOL:
            raise ConvergenceError(f"The line search found no decrease, with the relative error at about {error:.1e}.")
        run.settle_for(error)
        return False

    def hessian(self, gauss_newton: bool = False) -> Callable[[Array], Array]:
        return lambda du: self.here.hessian_times(du, gauss_newton)

    def confirmed(self) -> tuple[Array, float]:
        """Return a Newton step, and the norm of the error."""
        if not self.gradient_size:
            return np.zeros(len(self.here.u)), 0.0
        least, enough = min(self.least_curvature, self.curvature), self.run.rtol * self._scale()
        return newton_step(self.model, self.face, self.hessian(), self.here.cost_hessian, self.product, least, enough)

    def _scale(self) -> float:
        return error_scale(self.model.control_norm(self.here.u), self.largest_norm)

    def _relative(self, size: float) -> float:
        return size and size / max(self._scale(), 1e-100 * size, 1e-300)

    def state_error(self) -> float:
        return 0.0

    def _take_penalties(self) -> None:
        evaluate = self.evaluate
        if self.model.traits.has_pointwise:
            evaluate.gamma = self.run.gamma = self.path.gamma
        if self.multipliers is not None:
            evaluate.side = self.multipliers.side
        self.here = Evaluation(self.here.point, evaluate.gamma, evaluate.rtol, evaluate.side)

    def _arrive(self, evaluation: Any) -> None:
        self.here, self.face = evaluation, Face(self.model, evaluation.u, evaluation.derivative)
        bound = np.where(self.face.open, self.face.l1_gradient, -evaluation.derivative)
        self.run.iterate = replace(evaluation.iterate, bound=bound)
        self.run.objective = evaluation.objective + self.model.l1_cost(evaluation.u)
        self.gradient_size = self.model.control_norm(self.face.gradient / self.model.control_weights)
        self.first_gradient_size = self.first_gradient_size or self.gradient_size
        self.largest_norm = max(self.largest_norm, self.model.control_norm(evaluation.u))
        if (self.multipliers or self.model.traits.has_pointwise) and meets_constraints(evaluation.point):
            self.run.last_within_limits = self.run.iterate

    def _measure_curvature(self) -> None:
        """Find the curvature along the gradient, which scales the first step of every method."""
        gradient = -self.product.riesz(self.face.gradient, self.face.open)
        self.curvature = 1.0
        if self.gradient_size:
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
        """Estimate the relative error cheaply: the gradient over the least curvature that j seems to have."""
        if not self.gradient_size:
            return self.state_error()
        curvature = min(self.cost or np.inf, self.least_curvature)
        product = curvature * self.model.control_norm(self.here.u) if np.isfinite(curvature) else 0.0
        return max(
            self.optimism * self.gradient_size / max(product, _LEAST_SLOPE * self.first_gradient_size),
            self.state_error(),
        )

    def split(self) -> tuple[Array, Array]:
        return self.face.split(self.curvature * self.product.diagonal)

    def gradient_norm(self) -> float:
        return dot(self.comm, self.face.gradient, self.product.riesz(self.face.gradient, self.face.open)) ** 0.5

    def _step(self, error: float, direction: Array | None = None) -> bool:
        """Take one step, along the method's own direction unless one is given. Return False if none is possible."""
        run, before = self.run, self.here
        run.check_budget(error, self._unmet)
        # Errors in the values must stay far below their decrease, which is the square of the gradient.
        self.evaluate.rtol = float(
            np.clip(1e-3 * (self.gradient_size / (self.first_gradient_size or 1.0)) ** 2, 1e-13, 1e-10)
        )
        while (found := self.search(self.direction() if direction is None else direction)) is None:
            if direction is not None or not self.forget():
                return False
        length, after = found
        self._arrive(after)
        if self.is_informative(before, after) and self._observe(
            after.u - before.u, after.derivative - before.derivative
        ):
            self.learn(after.u - before.u, after.derivative - before.derivative)
        penalty = (
            {"gamma": self.path.gamma, "violation": self.path.violation(after.point)}
            if self.model.traits.has_pointwise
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

    def _unmet(self) -> list[str]:
        here, multipliers = self.here, self.multipliers
        unmet = self.path.unmet(here.point) if self.model.traits.has_pointwise else []
        is_off = multipliers is not None and self._relative(multipliers.distances(here).max()) > self.run.rtol
        return [*unmet, multipliers.describe(here)] if multipliers is not None and is_off else unmet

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
        change = trial.value - here.value + dot(self.comm, self.face.l1_gradient, step)
        if abs(change) > NOISE * abs(here.value) or not np.isfinite(change):
            return change
        return dot(self.comm, (here.derivative + trial.derivative) / 2 + self.face.l1_gradient, step)

    def search(self, direction: Array) -> tuple[float, Any] | None:
        """Halve a step until its projection satisfies Armijo's rule."""
        for length in 0.5 ** np.arange(_HALVINGS):
            u = self.face.project(self.here.u + length * direction)
            predicted = dot(self.comm, self.face.gradient, u - self.here.u)
            trial = self.try_control(u) if predicted < 0 else None
            if trial is not None and self.gain(trial) <= ARMIJO * predicted:
                return float(length), trial
        return None
