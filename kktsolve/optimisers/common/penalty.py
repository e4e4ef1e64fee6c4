"""Moreau–Yosida regularisation: g ≤ 0 becomes the penalty γ/2 ‖max(0, g)‖², and γ follows a path."""

from __future__ import annotations

import numpy as np

from kktsolve.errors import ConvergenceError
from kktsolve.model.interface import Model, Point
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.runtime.parallel import Array, largest, total

# A feasible problem's violation falls with γ. One that has not, this far along, never will.
_STAGNANT_DECADES, _LONGEST_PATH = 9, 18
# The violation is stagnant if this factor in γ has left this share of it.
_STAGNANT_FACTOR, _STAGNANT_SHARE = 999, 0.9
# A state that the constraint forces to zero has no size of its own, so this share of its largest stands in.
_VANISHING = 1e-3


class PenaltyPath:
    """Raises γ by powers of ten until the violation is below ``tolerance`` times the size of g's terms.

    A ``fixed`` γ is kept whatever the violation. ``stages`` lists each γ that was solved for.
    """

    def __init__(self, model: Model, tolerance: float, fixed: float | None, stages: list[dict[str, float]]) -> None:
        self.model, self.tolerance, self.stages = model, tolerance, stages
        self.is_fixed = fixed is not None or not model.traits.has_pointwise
        self.gamma = self.natural = fixed or 1.0
        self.largest_scale = 0.0

    def start(self, point: Point, gamma: float | None = None, decades: int = 1) -> None:
        """Start at ``gamma``, or ``decades`` above the γ at which the penalty matches the objective's curvature."""
        if self.is_fixed:
            return
        model, comm, hessian = self.model, self.model.comm, point.hessian(None)
        compliance = state_curvature = 0.0
        for jacobian, block, weights in zip(
            point.pointwise_jacobian,
            (hessian.state, hessian.control),
            (model.state_weights, model.control_weights),
            strict=True,
        ):
            curvature = total(comm, abs(block.diagonal())) / total(comm, weights) or 1.0
            state_curvature = state_curvature or curvature
            compliance += largest(comm, jacobian.absolute() @ np.ones(len(weights))) ** 2 / curvature
        if not model.traits.is_linear_quadratic:
            # A nonlinear constraint may be flat at the first guess, and a low start costs little.
            compliance = max(compliance, 1 / state_curvature)
        self.natural = 10.0 ** np.floor(-np.log10(compliance or 1.0) + 1e-6)
        self.gamma = gamma or self.natural * 10**decades

    def multiplier(self, point: Point) -> Array:
        return self.gamma * self.model.pointwise_weights * np.maximum(point.pointwise, 0)

    def violation(self, point: Point) -> float:
        return largest(self.model.comm, point.pointwise)

    def excess(self, point: Point) -> float:
        """Return the violation as a multiple of what is allowed."""
        if self.is_fixed:
            return 0.0
        by_state, by_control = point.pointwise_jacobian
        scale = largest(self.model.comm, abs(by_state @ point.y) + abs(by_control @ point.u))
        self.largest_scale = max(self.largest_scale, scale)
        worst = largest(self.model.comm, point.pointwise / self.model.pointwise_leeway)
        return worst / (self.tolerance * max(scale, _VANISHING * self.largest_scale) or 1.0)

    def record(self, point: Point) -> None:
        if self.model.traits.has_pointwise:
            self.stages.append({"gamma": self.gamma, "violation": self.violation(point), "objective": point.objective})

    def advance(self, point: Point, was_easy: bool) -> None:
        """Move to the next γ, or raise ``ConvergenceError`` if the constraints cannot be met."""
        self.record(point)
        decades = np.log10(self.gamma / self.natural)
        if decades >= _LONGEST_PATH or (decades >= _STAGNANT_DECADES and self.is_stagnant(point)):
            raise self.infeasibility(point)
        # The violation falls no faster than 1/γ, so a double step cannot overshoot the tolerance.
        self.gamma *= 100 if was_easy and self.excess(point) > 10 else 10

    def is_stagnant(self, point: Point) -> bool:
        """Return whether a thousandfold γ has failed to reduce the violation."""
        earlier = [stage["violation"] for stage in self.stages if stage["gamma"] <= self.gamma / _STAGNANT_FACTOR]
        return bool(earlier) and self.violation(point) > _STAGNANT_SHARE * earlier[-1]

    def infeasibility(self, point: Point) -> ConvergenceError:
        return Infeasible(
            f"no control was found that meets {self.model.describe_pointwise(point.pointwise)}. "
            f"It is still violated by {self.violation(point):.3g} at γ = {self.gamma:.0e}."
        )

    def unmet(self, point: Point) -> list[str]:
        if self.excess(point) <= 1:
            return []
        return [f"{self.model.describe_pointwise(point.pointwise)} is violated by {self.violation(point):.3g}"]
