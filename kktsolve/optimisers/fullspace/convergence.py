"""Deciding from the steps whether the iterate has come to rest."""

from __future__ import annotations

import numpy as np

from kktsolve.kkt.system import Triple
from kktsolve.model.sensitivities import quotient
from kktsolve.optimisers.fullspace.subproblem import Step

# Newton steps shrink faster than this, until rounding errors drive them.
_SHRINKING = 0.25
# The estimate of the residual that rounding leaves may be too low by this factor.
_ROUNDING_MARGIN = 20


class Convergence:
    """A Newton step estimates the error, so the iterate rests once a step is below ``rtol``, or only rounding."""

    def __init__(self, rtol: float) -> None:
        self.rtol, self.last_size, self.was_rounding = rtol, np.inf, False

    def is_at_rest(self, step: Step) -> bool:
        is_rounding = step.size > max(self.rtol, _SHRINKING * self.last_size) and self.is_rounding(step)
        # A noisy adjoint can hide that the state and the control still converge, which a second such step rules out.
        is_noise = is_rounding and (self.was_rounding or self.error(step) <= self.rtol)
        was_tiny, self.last_size, self.was_rounding = self.last_size <= self.rtol, step.size, is_rounding
        is_settled = step.proposal.settled or (was_tiny and step.proposal.reach == 1)
        return is_settled and (step.size <= self.rtol or is_noise)

    def error(self, step: Step) -> float:
        """Return the error that a step shows, without that of the adjoint if rounding drives it."""
        if step.size <= self.rtol:
            return step.size
        point = step.problem.point
        states, controls, _ = step.problem.forcing.changes(step.origin, step.proposal.target)
        # A control that costs nothing is determined only as far as the state can tell.
        has_cost = point.model.parts.controls.sums(abs(point.control_cost.diagonal())) > 0
        return float(max((controls * has_cost).max(), 0 if has_cost.all() else states.max()))

    @staticmethod
    def imbalance(step: Step) -> float:
        """Return the gradient of the Lagrangian that a step leaves in penalised fields, as a share of its terms.

        A stiff penalty fills the norm of the residual. A rough solve then ignores the directions that the penalty
        leaves free, and its step is short although the error is not. What it leaves may lie at a few nodes.
        """
        problem, point, z = step.problem, step.problem.point, step.proposal.target
        if not point.model.traits.has_pointwise:
            return 0.0
        residual, shares = problem.residual(z), []
        rests = abs(residual.y), abs(residual.u + z.bound) * problem.system.free
        for index, (fields, rest, bound) in enumerate(zip(point.model.parts[:2], rests, (0, z.bound), strict=True)):
            pull = abs(point.pointwise_jacobian[index].transpose_times(z.pointwise))
            others = point.jacobian[index].transpose_times(z.adjoint), point.derivative[index], bound
            terms = sum(map(abs, others), pull)
            share = np.maximum(*(quotient(size(rest), size(terms)) for size in (fields.sums, fields.maxima)))
            shares.append((share * (fields.sums(pull) > 0)).max())
        return float(max(shares))

    @staticmethod
    def is_rounding(step: Step) -> bool:
        """Return whether the residual of the optimality conditions is all rounding error."""
        x, problem = step.origin, step.problem
        level = problem.system.rounding_level(Triple(x.y, x.u, x.adjoint))
        return step.proposal.settled and problem.residual_norms[0] <= _ROUNDING_MARGIN * level
