"""Reduced SQP (Heinkenschloss and Vicente, section 5.1): L-BFGS steps that never solve the state equation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Model, Point
from kktsolve.model.scaling import Metric
from kktsolve.optimisers.common.relative import References
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.reduced.descent import ARMIJO, NOISE
from kktsolve.optimisers.reduced.evaluation import Evaluation
from kktsolve.optimisers.reduced.first_order import LBFGS
from kktsolve.runtime.parallel import Array, dot, total

_HALVINGS = 30
# Beyond a fold of the state equation, a step leaves a Newton correction of more than a quarter of its own size.
_CONTRACTION, _ROUGH = 0.2, 1e-3


class ReducedSQP(LBFGS):
    """Each step adds one Newton correction of the state to the tangent of an L-BFGS step.

    The merit function is the augmented Lagrangian, with the adjoint of the current iterate. Once a trial
    control has no state at all, a fold is near, and from then on the state equation is solved. For a
    design it always is, since the objective of any other state may be far below the optimum.
    """

    weight = 0.0
    keeps_feasible = False
    _normal_of: Point | None = None

    def first_evaluation(self, u: Array) -> Any:
        x = self.run.begin(self.model)
        point = self.model.at(x.y, x.u)
        self.keeps_feasible = self.run.is_design(point)
        return super().first_evaluation(u) if self.keeps_feasible else Evaluation(point, 0.0, self.evaluate.rtol)

    @cached_property
    def metric(self) -> Metric:
        """The merit function must not change with the scales."""
        return self.scales.metric

    @cached_property
    def state_references(self) -> References:
        return References()

    def normal_step(self) -> Array:
        point = self.here.point
        if self._normal_of is not point:
            self._normal_of, self._normal = point, -point.solve(point.residual, self.evaluate.rtol)
        return self._normal

    def state_error(self) -> float:
        y, normal = self.here.point.y, self.normal_step()
        sizes = np.maximum(self.scales.state_sizes(y), self.scales.state_sizes(y + normal))
        self.state_references.observe(sizes)
        return float((self.model.parts.states.rms(normal) / self.state_references(sizes)).max())

    def confirmed(self) -> tuple[Array, float]:
        """The gradient is that of the reduced objective only once the state equation holds."""
        self._arrive(self._corrected())
        return super().confirmed()

    def _corrected(self) -> Evaluation:
        point = self.model.at(self.here.point.y + self.normal_step(), self.here.u)
        return Evaluation(point, self.evaluate.penalty, self.here.rtol, self.here.side)

    def is_informative(self, before: Any, after: Any) -> bool:
        # The change of the gradient says little about the control if the state was mostly being repaired.
        return self.keeps_feasible or self.metric.state_norm(self._normal) <= self.tangent_size

    @cached_property
    def _state_curvature(self) -> float:
        diagonal = abs(self.here.point.hessian(None).state.diagonal())
        return total(self.comm, diagonal) / total(self.comm, self.metric.state) or self.metric.objective

    def _infeasibility(self, point: Point) -> float:
        return self.metric.residual_norm(self.model.nullspace.compatible(point.residual)) ** 2

    def _merit(self, evaluation: Evaluation) -> float:
        point = evaluation.point
        lagrangian = evaluation.value + dot(
            self.comm, self.here.iterate.adjoint, self.model.nullspace.compatible(point.residual)
        )
        return lagrangian + self.model.l1_cost(point.u) + self.weight / 2 * self._infeasibility(point)

    def _stays_solvable(self, trial: Point, tangent: Array, length: float) -> bool:
        model = self.model
        if model.traits.is_linear_quadratic:
            return True
        try:
            correction = self.metric.state_norm(self.here.point.solve(trial.residual, _ROUGH))
        except SolveFailure:
            return False
        allowed = _CONTRACTION * self.metric.state_norm(tangent) + (1 - length / 2) * self.metric.state_norm(
            self._normal
        )
        return correction <= max(allowed, NOISE * self.metric.state_norm(trial.y))

    def search(self, direction: Array) -> tuple[float, Any] | None:
        if self.keeps_feasible:
            return super().search(direction)
        model, here, normal = self.model, self.here, self.normal_step()
        infeasibility = self._infeasibility(here.point)
        if infeasibility:
            # This weight makes the gain in feasibility outweigh what the normal step costs.
            cost = self._state_curvature * self.metric.state_norm(normal) ** 2
            cost += dot(self.comm, here.stiffness, (here.point.pointwise_jacobian.state @ normal) ** 2)
            self.weight = max(self.weight, 10 * cost / infeasibility)
        start = self._merit(here)
        for length in 0.5 ** np.arange(_HALVINGS):
            step = self.face.project(here.u + length * direction) - here.u
            if not model.admits(here.u, here.u + step):
                continue
            tangent = here.tangent(step)
            trial = Evaluation(
                model.at(here.point.y + length * normal + tangent, here.u + step),
                self.evaluate.penalty,
                here.rtol,
                here.side,
            )
            predicted = dot(self.comm, self.face.gradient, step) - length * self.weight * infeasibility
            change = self._merit(trial) - start
            if abs(change) <= NOISE * abs(start):
                is_repair = self.metric.state_norm(normal) > self.metric.state_norm(tangent)
                change = (
                    predicted
                    if is_repair
                    else dot(self.comm, (here.derivative + trial.derivative) / 2 + self.face.l1_gradient, step)
                )
            if not change <= ARMIJO * predicted < 0:
                continue
            if self._stays_solvable(trial.point, tangent, length):
                self.tangent_size = self.metric.state_norm(tangent)
                return float(length), trial
            if self.try_control(trial.u) is None and (solved := self.try_control(here.u)) is not None:
                self.keeps_feasible = True
                self._arrive(solved)
                return super().search(direction)
        return None


def reduced_sqp(model: Model, run: Run) -> None:
    ReducedSQP(model, run).solve()
