"""The loop that all reduced methods share: stopping test, projected line search and penalty path."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.model import memory
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.continuation import follow
from kktsolve.optimisers.common.outcomes import meets_constraints
from kktsolve.optimisers.common.penalty import PathOptions, PenaltyPath
from kktsolve.optimisers.common.relative import References
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.reduced.accuracy import newton_step
from kktsolve.optimisers.reduced.augmented_lagrangian import AugmentedLagrangian
from kktsolve.optimisers.reduced.evaluation import Evaluation, Evaluator
from kktsolve.optimisers.reduced.geometry import Face, InnerProduct
from kktsolve.optimisers.reduced.side_constraints import SideConstraints
from kktsolve.optimisers.reduced.windowing import WindowedEvaluator
from kktsolve.runtime.parallel import Array, count, dot, weighted_norm

# c₁ and c₂ of Nocedal and Wright.
ARMIJO, _WOLFE = 1e-4, 0.9
# Objective values that agree this closely cannot be told apart from errors of the state solves.
NOISE = 1e-10
_HALVINGS = 40
# A shorter relative step than this leaves the scales as they are.
_LONG_STEP = 0.1
# A line search that fails with a larger error than this has not been stopped by rounding.
_LARGEST_ROUNDING = 1e-3
# The cheap estimate of the error never asks for a gradient below this share of the first, times ``rtol``.
_LEAST_GRADIENT = 1e-5
# So many iterations take about as many solves as one measurement of the error may.
_CALIBRATION_INTERVAL = 1000


def evaluator_for(model: Model, start: Iterate | None, budget: float | None, checkpointing: str) -> Any:
    if model.traits.has_time_ranks:
        raise ProblemError("Reduced methods step through time on one rank. Use method='sqp' with time ranks.")
    if model.time_comm.size > 1 and len(model.singularity.compatibility):
        raise ProblemError("Where a control can make the equation incompatible, an ensemble needs method='sqp'.")
    if budget is not None:
        return WindowedEvaluator(model, budget, checkpointing)
    if model.traits.has_matrices:
        memory.require(model)
    return Evaluator(model, None if isinstance(start, FinalIterate) else start)


class Descent:
    """A subclass gives ``direction``, and may ``learn`` from each step."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run, self.comm, options = model, run, model.comm, run.options
        self.evaluate = evaluator_for(model, run.start, options.get("memory_budget"), options.get("checkpointing", ""))
        self.product = InnerProduct(model, options["inner_product"])
        self.figures: dict[str, Any] = {}
        self.least_curvature, self.first_gradient_size, self.optimism, self.last_error = np.inf, 0.0, 1.0, 0.0
        self.weights, self.references = model.control_weights, References()
        self.next_calibration = _CALIBRATION_INTERVAL
        self.path: PenaltyPath | None = None
        self.multipliers: AugmentedLagrangian | None = None

    @property
    def point(self) -> Point:
        return self.here.point

    @property
    def scales(self) -> Scales:
        return self.run.scales

    @property
    def is_penalised(self) -> bool:
        return self.path is not None or self.multipliers is not None

    def norm(self, u: Array) -> float:
        return weighted_norm(self.comm, u, self.weights)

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
        model, run = self.model, self.run
        here = self.here = self.first_evaluation(model.control_guess() if run.start is None else run.start.u)
        if isinstance(here, Evaluation):
            here.point.check_finite()
            run.scales = Scales.at(here.point)
            run.is_design(here.point)
            self.evaluate.scales = run.scales.fields
            self.path = run.penalty_path(here.point, PathOptions()) if model.traits.has_pointwise else None
            self._take_penalties(here.point)
            if SideConstraints.count(model):
                self.multipliers = AugmentedLagrangian(self.here, run.scales, run.start)
                self._take_penalties(here.point)
        self._arrive(self.here)
        self._recentre()
        self._balance_controls()
        follow(self, [*filter(None, [self.path, self.multipliers, model.risk_stages])], run.rtol, run.most_stages)
        if self.path is not None:
            self.path.record(self.point)
            # A multiplier is γ times a tiny violation, so the error of the state solves is large beside it.
            run.multiplier_error = self.evaluate.rtol / self.path.least_violation
        if self.last_error > run.rtol:
            run.settle_for(self.last_error)

    def minimise(self, tolerance: Callable[[], float]) -> None:
        while True:
            if self.path is not None and len(self.run.history) >= self.next_calibration:
                self._calibrate()
            error, target, self.last_error = self.error(), tolerance(), 0.0
            is_stalled = error > target and not self._step(error)
            if (error <= target or is_stalled) and (target > self.run.rtol or not self._polish(is_stalled)):
                return

    def resume(self) -> None:
        is_stiffer = self.model.traits.has_kinks or (self.path is not None and self.path.gamma != self.run.gamma)
        if is_stiffer:
            self.forget()
        self._take_penalties(self.model.at(self.point.y, self.point.u) if self.model.traits.has_kinks else self.point)
        self._arrive(self.here)

    def _calibrate(self) -> None:
        """Under a stiff penalty the gradient overstates the error by far, so measure that now and then."""
        self.next_calibration = len(self.run.history) + _CALIBRATION_INTERVAL
        if estimate := self.error():
            self.optimism *= max(self.confirmed()[1] / self._size(), self.state_error()) / estimate

    def _polish(self, is_stalled: bool) -> bool:
        """Measure the error by a Newton step. Return whether it was too large, and a step could be taken."""
        if isinstance(self.here, Evaluation):
            self.here.require_regular(self.scales.metric)
        step, size = self.confirmed()
        error = max(size / self._size(), self.state_error())
        if error <= self.run.rtol:
            return False
        self.optimism *= max(error / (self.error() or error), 1)
        if self._step(error, step) or (not is_stalled and self._step(error)):
            return True
        if not error <= _LARGEST_ROUNDING:
            raise ConvergenceError(f"The line search found no decrease, with the relative error at about {error:.1e}.")
        self.last_error = error
        return False

    def hessian(self, gauss_newton: bool = False) -> Callable[[Array], Array]:
        return lambda du: self.here.hessian_times(du, gauss_newton)

    def confirmed(self) -> tuple[Array, float]:
        """Return a Newton step, and the norm of the error."""
        if not self.gradient_size:
            return np.zeros(len(self.here.u)), 0.0
        least, enough = min(self.least_curvature, self.curvature), self.run.rtol * self._size()
        cost, floor = self.here.cost_hessian, least * self.weights
        return newton_step(
            self.model, self.face, self.hessian(), cost, self.product, floor, self.norm, enough, self.scales
        )

    def _size(self) -> float:
        """Return the norm of an error that is as large as the smallest of the controls that can move."""
        controls = self.model.parts.controls
        norms = self.references(self.sizes) * np.sqrt(controls.sums(self.weights))
        is_open = controls.sums(1.0 * self.face.open) > 0
        return float(norms[is_open].min() if is_open.any() else norms.max())

    def state_error(self) -> float:
        return 0.0

    def _take_penalties(self, point: Point) -> None:
        evaluate = self.evaluate
        if self.path is not None:
            evaluate.penalty, self.run.gamma = self.path.stiffness, self.path.gamma
        if self.multipliers is not None:
            evaluate.side = self.multipliers.side
        self.here = Evaluation(point, evaluate.penalty, evaluate.rtol, evaluate.side)

    def _arrive(self, evaluation: Any) -> None:
        model, run = self.model, self.run
        self.here, self.face = evaluation, Face(model, evaluation.u, evaluation.derivative)
        if not isinstance(evaluation, Evaluation):
            run.scales = Scales.of_controls(model, evaluation.u, evaluation.objective)
        bound = np.where(self.face.open, self.face.l1_gradient, -evaluation.derivative)
        run.iterate = replace(evaluation.iterate, bound=bound)
        run.objective = evaluation.objective + model.l1_cost(evaluation.u)
        self.gradient_size, self.sizes = (
            self.norm(self.face.gradient / self.weights),
            run.scales.control_sizes(evaluation.u),
        )
        self.references.observe(self.sizes)
        if (self.multipliers or self.path) and meets_constraints(evaluation.point, run.scales):
            run.last_within_limits = run.iterate

    def _balance_controls(self) -> None:
        """Weigh each control by the curvature along its own gradient, as Marquardt and Moré do.

        That takes the units out of the inner product, and scales the first step of every method.
        """
        model, controls, product = self.model, self.model.parts.controls, self.product
        gradient, spans = product.riesz(self.face.gradient, self.face.open), controls.spread(self.scales.controls)
        curvatures, lumped = np.zeros((2, len(controls)))
        for index, unit in enumerate(np.eye(len(controls))):
            own = controls.spread(unit)
            step = own * (gradient if count(self.comm, own * gradient) else spans)
            if not (square := product.square(step)):
                continue
            second = self.here.curvature_along(step)
            # Without curvature, the first step is as long as the control's scale.
            slope = abs(dot(self.comm, self.here.derivative, step)) / (square * product.square(own * spans)) ** 0.5
            curvatures[index] = (
                second / square if second > 0 else slope or self.scales.objective / product.square(own * spans)
            )
            lumped[index] = second / self.norm(step) ** 2 if second > 0 else np.inf
        self.curvature = float(curvatures.max()) or 1.0
        factors = np.where(curvatures > 0, curvatures / self.curvature, 1)
        self.least_curvature = float(np.min(lumped / factors, initial=np.inf, where=lumped > 0))
        product.factors = controls.spread(factors)
        self.weights = model.control_weights * product.factors
        self.cost = self.here.least_cost(self.weights)
        self.gradient_size = self.norm(self.face.gradient / self.weights)

    def _observe(self, step: Array, change: Array) -> bool:
        second = dot(self.comm, change, step)
        if second > 0:
            self.curvature = second / self.product.square(step)
            self.least_curvature = min(self.least_curvature, second / self.norm(step) ** 2)
        return second > 0

    def error(self) -> float:
        """Estimate the relative error cheaply: the gradient over the least curvature that j seems to have."""
        if not self.gradient_size:
            return self.state_error()
        curvature = min(self.cost or np.inf, self.least_curvature)
        self.first_gradient_size = self.first_gradient_size or self.gradient_size
        product = curvature * self._size() if np.isfinite(curvature) else 0.0
        error = self.optimism * self.gradient_size / max(product, _LEAST_GRADIENT * self.first_gradient_size)
        return max(error, self.state_error())

    def split(self) -> tuple[Array, Array]:
        return self.face.split(self.curvature * self.product.factors * self.product.diagonal)

    def gradient_norm(self, in_users_units: bool = False) -> float:
        gradient = self.product.riesz(self.face.gradient, self.face.open)
        return (
            dot(self.comm, self.face.gradient, gradient * self.product.factors if in_users_units else gradient) ** 0.5
        )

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
        if direction is None and self.is_futile(after):
            return False
        if isinstance(after, Evaluation) and self.norm(after.u - before.u) > _LONG_STEP * self._size():
            run.scales = run.scales.following(after.point)
        is_counted = direction is not None or not self.only_sharpens_multipliers(after)
        self._arrive(after)
        if not is_counted:
            return True
        if self.is_informative(before, after) and self._observe(
            after.u - before.u, after.derivative - before.derivative
        ):
            self.learn(after.u - before.u, after.derivative - before.derivative)
        penalty = {} if self.path is None else {"gamma": self.path.gamma, "violation": self.path.violation(after.point)}
        run.report(
            run.iterate,
            objective=run.objective,
            error=self.error(),
            gradient_norm=self.gradient_norm(in_users_units=True),
            step_length=length,
            active=count(self.comm, (after.u <= self.model.lower) | (after.u >= self.model.upper)),
            **penalty,
            **self.figures,
        )
        self._recentre()
        return True

    def _recentre(self) -> None:
        if isinstance(self.here, Evaluation) and (point := self.model.recentred(self.point)) is not self.point:
            self._take_penalties(point)
            self._arrive(self.here)

    def _unmet(self) -> list[str]:
        unmet = [] if self.path is None else self.path.unmet(self.point, self.scales)
        return unmet + (
            [] if self.multipliers is None else self.multipliers.unmet(self.point, self.scales, self.run.rtol)
        )

    def is_futile(self, after: Any) -> bool:
        """Return whether a step along the method's own direction shows that rounding errors drive it."""
        return False

    def only_sharpens_multipliers(self, after: Any) -> bool:
        """Such a step is no iteration, since rounding decides whether it can be taken."""
        return False

    def is_informative(self, before: Any, after: Any) -> bool:
        return True

    def try_control(self, u: Array) -> Any:
        """Return the evaluation at ``u``, or None if the state equation has no solution there."""
        self.evaluate.fall_back_on(self.here)
        try:
            return self.evaluate(u) if self.model.admits(self.here.u, u) else None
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
        """Bisect for the weak Wolfe conditions (Lewis and Overton), so that a step ends beyond a penalty's kink."""
        short, long, length, found = 0.0, 1.0, 1.0, None
        for _ in range(_HALVINGS):
            u = self.face.project(self.here.u + length * direction)
            step = u - self.here.u
            predicted = dot(self.comm, self.face.gradient, step)
            trial = self.try_control(u) if predicted < 0 else None
            if trial is None or not self.gain(trial) <= ARMIJO * predicted:
                long = length
            else:
                short, found = length, (length, trial)
                if length == 1 or not self.is_penalised:
                    break
                if dot(self.comm, trial.derivative + self.face.l1_gradient, step) >= _WOLFE * predicted:
                    break
            length = (short + long) / 2
        return found
