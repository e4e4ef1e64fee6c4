"""The outer loop of the augmented Lagrangian method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.optimisers.reduced.evaluation import Evaluation
from kktsolve.optimisers.reduced.side_constraints import SideConstraints
from kktsolve.runtime.parallel import Array, dot, largest

# The penalty starts at this multiple of the objective's curvature, and grows by it whenever a violation has
# not fallen to the given share.
_STIFFENING, _PROGRESS = 10, 0.1
# So many rounds in a row that gain less than this show the constraints to be infeasible.
_HOPELESS_ROUNDS, _NO_PROGRESS = 10, 0.9


class Multipliers:
    """Updates the estimates in ``side`` each time that the problem for the present ones is solved."""

    def __init__(self, model: Model, here: Evaluation, start: Iterate | None) -> None:
        self.model, size = model, SideConstraints.count(model)
        side = SideConstraints(model, np.zeros(size), np.ones(size))
        self.reach, stiffness = np.ones(size), np.ones(size)
        integrals = len(model.integral_lower)
        # Each integral is measured alone, and the compatibility of all steps together.
        groups = [*np.eye(integrals, size, dtype=bool), *([np.arange(size) >= integrals] * (size > integrals))]
        for group in groups:
            self.reach[group], stiffness[group] = self._scales(here, side, group)
        self.side = SideConstraints(model, side.estimates if start is None else side.of_iterate(start), stiffness)
        self.last, self.idle_rounds = np.full(size, np.inf), 0

    def _scales(self, here: Evaluation, side: SideConstraints, group: Array) -> tuple[float, float]:
        """Return how far a unit of the control moves a constraint, and a stiffness that suits the objective."""
        model = self.model
        gradient = here.constraint_derivative(side, 1.0 * group) / model.control_weights
        if not model.control_norm(gradient):
            # A constraint may be flat at the first guess, as a norm is at zero.
            gradient = np.ones(len(gradient))
        direction = gradient / model.control_norm(gradient)
        width = largest(model.comm, np.nan_to_num(model.upper - model.lower, posinf=0.0))
        second = dot(model.comm, here.hessian_times(direction, gauss_newton=True), direction)
        slope = model.control_norm(here.derivative / model.control_weights)
        span = model.control_norm(np.full(len(gradient), width or largest(model.comm, abs(here.u))))
        span = span or (slope / second if second > 0 else 0.0) or 1.0
        moved = model.at(here.point.y + span * here.tangent(direction), here.u + span * direction)
        linear = np.linalg.norm(side.changes(here.point, here.tangent(direction), direction)[group])
        reach = float(linear or np.linalg.norm((side.values(moved) - side.values(here.point))[group]) / span) or 1.0
        return reach, _STIFFENING * (max(second, slope / span) or 1.0) / reach**2

    def distances(self, here: Evaluation) -> Array:
        """Return how far the control is from meeting each constraint, or from letting go of it."""
        return abs(here.multipliers - self.side.estimates) / self.side.stiffness / self.reach

    def advance(self, here: Evaluation, tolerance: float) -> None:
        distances = self.distances(here)
        is_slow = (distances > _PROGRESS * self.last) & (distances > tolerance)
        self.idle_rounds = (self.idle_rounds + 1) * bool(distances.max() > _NO_PROGRESS * self.last.max())
        if self.idle_rounds >= _HOPELESS_ROUNDS:
            raise Infeasible(f"{self.describe(here)}, and comes no closer to its limit.")
        stiffness = self.side.stiffness * np.where(is_slow, _STIFFENING, 1)
        self.side, self.last = replace(self.side, estimates=here.multipliers, stiffness=stiffness), distances

    def describe(self, here: Evaluation) -> str:
        names, index = self.model.integral_names, int(self.distances(here).argmax())
        what = f"the integral constraint '{names[index]}'" if index < len(names) else "the compatibility condition"
        return f"{what} has the value {self.side.values(here.point)[index]:.6g}"
