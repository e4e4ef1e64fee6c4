"""Deciding from the steps whether the iterate is optimal."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from kktsolve.kkt.system import Triple
from kktsolve.optimisers.common.outcomes import is_compatible
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.common.run import STAND_IN
from kktsolve.optimisers.fullspace.integrals import IntegralWatch
from kktsolve.optimisers.fullspace.subproblem import Step
from kktsolve.runtime.parallel import count

# Newton steps shrink faster than this, until rounding errors drive them.
_SHRINKING = 0.25
# The estimate of the residual that rounding leaves may be too low by this factor.
_ROUNDING_MARGIN = 20
# A compatibility condition need not be met better than this, nor a second look be taken at an error below it.
_LEAST_TOLERANCE = 1e-8


class Status(Enum):
    MOVING = auto()
    # At rest, but only for the present regularisation, penalty or relaxation of the constraints.
    STATIONARY = auto()
    OPTIMAL = auto()


class Convergence:
    """A Newton step estimates the error, so the iterate is optimal once a step is below ``rtol``."""

    def __init__(self, rtol: float, path: PenaltyPath, integrals: IntegralWatch) -> None:
        self.rtol, self.path, self.integrals = rtol, path, integrals
        self.sizes: list[float] = []
        self.is_rounding = False

    def judge(self, step: Step) -> Status:
        was_rounding, self.is_rounding = self.is_rounding, step.size > self.rtol and self._is_rounding(step)
        # A noisy adjoint can hide that the state and the control still converge, which a second such step rules out.
        is_noise = self.is_rounding and (was_rounding or self.error(step, 0, 0) <= max(self.rtol, _LEAST_TOLERANCE))
        is_tiny = step.size <= self.rtol or is_noise
        was_tiny = bool(self.sizes) and self.sizes[-1] <= self.rtol
        self.sizes.append(step.size)
        if not (is_tiny and (step.proposal.settled or (was_tiny and step.proposal.reach == 1))):
            return Status.MOVING
        is_feasible = self.path.excess(step.point) <= 1 and not self.integrals.excess(step.point).any()
        is_feasible = is_feasible and self._is_compatible(step)
        return Status.OPTIMAL if is_feasible and not step.is_regularised else Status.STATIONARY

    def _is_compatible(self, step: Step) -> bool:
        point, model = step.point, step.point.model
        if not len(model.singularity.compatibility):
            return True
        # Where state and control vanish, the load that the objective would call for gives the scale.
        observation, _ = step.problem.system.sizes
        wanted = (
            model.residual_norm(point.jacobian.state @ (point.derivative.state / model.state_weights)) / observation
        )
        return is_compatible(point, max(self.rtol, _LEAST_TOLERANCE), STAND_IN * wanted)

    def error(self, step: Step, largest_state: float, largest_control: float) -> float:
        """Return the error that the last step shows. If rounding drives it, the control may be all noise."""
        if step.size <= self.rtol:
            return step.size
        model, u = step.point.model, step.proposal.target.u
        natural = step.problem.point.natural_control_norm(step.origin.adjoint, step.problem.system.free)
        scale = max(model.control_norm(u), STAND_IN * max(largest_control, natural))
        # A control that costs nothing is determined only as far as the state can tell.
        has_cost = step.problem.point.hessian(None).control.diagonal() != 0
        error = model.control_norm(has_cost * (u - step.origin.u)) / (scale or 1.0)
        if count(model.comm, ~has_cost):
            y = step.proposal.target.y
            error = max(
                error, model.state_norm(y - step.origin.y) / (max(model.state_norm(y), STAND_IN * largest_state) or 1.0)
            )
        return error

    @property
    def steps_since_smallest(self) -> int:
        return len(self.sizes) - 1 - int(np.argmin(self.sizes))

    def _is_rounding(self, step: Step) -> bool:
        """Return whether steps have stopped shrinking because the residual is all rounding error."""
        if not self.sizes or step.size < _SHRINKING * self.sizes[-1] or not step.proposal.settled:
            return False
        x = step.origin
        level = step.problem.system.rounding_level(Triple(x.y, x.u, x.adjoint))
        return step.problem.residual_norms[0] <= _ROUNDING_MARGIN * level
