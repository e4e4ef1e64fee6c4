"""The outer loop of the augmented Lagrangian method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.optimisers.reduced.evaluation import Evaluation
from kktsolve.optimisers.reduced.side_constraints import SideConstraints
from kktsolve.runtime.parallel import Array

# The penalty starts at this multiple of the objective's curvature, and grows by it whenever a violation has
# not fallen to the given share. Each problem is solved to that share of its distance from the constraints.
_STIFFENING, _PROGRESS = 10, 0.1
# So many rounds in a row that gain less than this show the constraints to be infeasible.
_HOPELESS_ROUNDS, _NO_PROGRESS = 10, 0.9


class AugmentedLagrangian:
    """A continuation that updates the estimates in ``side`` whenever the problem for the present ones is solved."""

    def __init__(self, here: Evaluation, scales: Scales, start: Iterate | None) -> None:
        model = self.model = here.model
        size, integrals = SideConstraints.count(model), len(model.integral_lower)
        side = SideConstraints(model, np.zeros(size), np.ones(size))
        self.metric, self.reach, stiffness = scales.metric, np.ones(size), np.ones(size)
        # Each integral is measured alone, and the compatibility conditions of all steps together.
        groups = [*np.eye(integrals, size, dtype=bool), *([np.arange(size) >= integrals] * (size > integrals))]
        for group in groups:
            self.reach[group], stiffness[group] = self._measure(here, scales, side, group)
        self.side = SideConstraints(model, side.estimates if start is None else side.of_iterate(start), stiffness)
        self.last, self.idle_rounds = np.full(size, np.inf), 0

    def _measure(self, here: Evaluation, scales: Scales, side: SideConstraints, group: Array) -> tuple[float, float]:
        """Return how far a step of norm 1 moves a constraint, and a stiffness that suits the objective."""
        model, metric = self.model, self.metric
        gradient = here.constraint_derivative(side, 1.0 * group) / metric.control
        if not metric.control_norm(gradient):
            # A constraint may be flat at the first guess, as a norm is at zero.
            gradient = model.parts.controls.spread(scales.controls)
        direction = gradient / metric.control_norm(gradient)
        tangent, curvature = here.tangent(direction), here.curvature_along(direction)
        changes = side.changes(here.point, tangent, direction)[group]
        if not changes.any():
            changes = (side.values(model.at(here.point.y + tangent, here.u + direction)) - side.values(here.point))[
                group
            ]
        reach, slope = float(np.linalg.norm(changes)) or 1.0, metric.control_norm(here.derivative / metric.control)
        return reach, _STIFFENING * (max(curvature, slope) or scales.objective) / reach**2

    def _distances(self, point: Point) -> Array:
        """Return how far the control is from meeting each constraint, or from letting go of it."""
        return abs(self.side.multipliers(point) - self.side.estimates) / self.side.stiffness / self.reach

    def _size(self, point: Point, scales: Scales) -> float:
        return self.metric.control_norm(self.model.parts.controls.spread(scales.control_sizes(point.u)))

    def tolerance(self, point: Point, scales: Scales, rtol: float) -> float:
        return max(rtol, _PROGRESS * min(self._distances(point).max() / self._size(point, scales), 1))

    def advance(self, point: Point, scales: Scales, rtol: float) -> bool:
        distances, enough = self._distances(point), rtol * self._size(point, scales)
        if distances.max() <= enough:
            return False
        is_slow = (distances > _PROGRESS * self.last) & (distances > enough)
        self.idle_rounds = (self.idle_rounds + 1) * bool(distances.max() > _NO_PROGRESS * self.last.max())
        if self.idle_rounds >= _HOPELESS_ROUNDS:
            raise Infeasible(f"{self.unmet(point, scales, rtol)[0]}, and comes no closer to its limit.")
        stiffness = self.side.stiffness * np.where(is_slow, _STIFFENING, 1)
        self.side, self.last = (
            replace(self.side, estimates=self.side.multipliers(point), stiffness=stiffness),
            distances,
        )
        return True

    def unmet(self, point: Point, scales: Scales, rtol: float) -> list[str]:
        distances, names = self._distances(point), self.model.integral_names
        index = int(distances.argmax())
        what = f"the integral constraint '{names[index]}'" if index < len(names) else "the compatibility condition"
        is_met = distances[index] <= rtol * self._size(point, scales)
        return [] if is_met else [f"{what} has the value {self.side.values(point)[index]:.6g}"]
