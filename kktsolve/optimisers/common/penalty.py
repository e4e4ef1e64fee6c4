"""Moreau–Yosida regularisation: g ≤ 0 becomes the penalty γ/2 ‖max(0, g)‖², and γ follows a path."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kktsolve.errors import ConvergenceError
from kktsolve.model.interface import Point
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.runtime.parallel import Array, largest


@dataclass(frozen=True)
class PathOptions:
    """Herzog and Kunisch, section 4, raise γ by factors of ten. It is counted from where it matches the objective."""

    first: float = 10
    factor: float = 10
    # A problem that only leads to the next γ is solved this far.
    stage_rtol: float = 1e-3
    # A feasible problem's violation falls with γ. One that has stagnated at the first of these never will.
    stagnant_from: float = 1e9
    largest: float = 1e18
    # A stiff penalty follows new data node by node, so the first subproblem starts with this share of it.
    approach: float = 1e-2


class PenaltyPath:
    """A continuation that raises γ until each violation is below ``tolerance`` times the size of its constraint.

    Each constraint has its own weight, and ``gamma`` is that of the first, in the user's units. A ``fixed`` γ serves
    all of them, whatever the violation. ``stages`` lists each γ that was solved for.
    """

    def __init__(
        self,
        point: Point,
        scales: Scales,
        options: PathOptions,
        tolerance: float,
        fixed: float | None,
        stages: list[dict[str, float]],
        start: float | None = None,
    ) -> None:
        model = self.model = point.model
        self.options, self.violation_tolerance, self.stages = options, tolerance, stages
        self.is_fixed, self.was_easy = fixed is not None or not model.traits.has_pointwise, False
        self.gamma = self.natural = fixed or 1.0
        self.weights = model.pointwise_weights
        self._excesses: list[tuple[float, float]] = []
        if not self.is_fixed:
            constraints = model.parts.constraints
            # The scenarios' parts of a constraint add up to one penalty.
            squares = np.exp(np.log(scales.pointwise(point) ** 2 * constraints.volumes).mean(axis=0))
            self.natural = scales.objective / (2 * squares[0])
            self.weights = self.weights * constraints.spread(squares[0] / squares)
            self.gamma = start or self.natural * options.first

    @property
    def stiffness(self) -> Array:
        """How much each multiplier grows with the violation at its node."""
        return self.gamma * self.weights

    @property
    def least_violation(self) -> float:
        """The relative violation at which the last rise of γ aims."""
        return self.violation_tolerance / self.options.factor

    @contextmanager
    def softened(self) -> Iterator[None]:
        """Lower γ for the length of the block."""
        gamma, self.gamma = self.gamma, self.options.approach * self.gamma
        try:
            yield
        finally:
            self.gamma = gamma

    def violation(self, point: Point) -> float:
        return largest(self.model.comm, point.pointwise)

    def _relative(self, point: Point, scales: Scales) -> Array:
        allowed = self.violation_tolerance * self.model.pointwise_leeway * scales.pointwise_sizes(point)
        return point.pointwise / self.model.parts.constraints.spread(allowed)

    def excess(self, point: Point, scales: Scales) -> float:
        """Return the largest violation, as a multiple of what is allowed."""
        return 0.0 if self.is_fixed else largest(self.model.comm, self._relative(point, scales))

    def tolerance(self, point: Point, scales: Scales, rtol: float) -> float:
        return max(rtol, self.options.stage_rtol) if self.excess(point, scales) > 1 else rtol

    def record(self, point: Point) -> None:
        if self.model.traits.has_pointwise:
            self.stages.append({"gamma": self.gamma, "violation": self.violation(point), "objective": point.objective})

    def advance(self, point: Point, scales: Scales, rtol: float) -> bool:
        """Move to the next γ, or raise ``ConvergenceError`` if the constraints cannot be met."""
        excess, options = self.excess(point, scales), self.options
        if excess <= 1:
            return False
        self.record(point)
        self._excesses.append((self.gamma, excess))
        reached = self.gamma / self.natural
        if reached >= options.largest or (reached >= options.stagnant_from and self.is_stagnant(point, scales)):
            raise self.infeasibility(point, scales)
        # The violation falls about as 1/γ. The last step aims at a tenth of the tolerance, wherever the path began.
        rise = options.factor ** (1 + self.was_easy)
        self.gamma *= rise if excess > rise else options.factor * excess
        self.was_easy = True
        return True

    def is_stagnant(self, point: Point, scales: Scales) -> bool:
        """Return whether the last three rises of γ have not even taken a tenth off the violation."""
        return len(self._excesses) > 3 and self.excess(point, scales) > 0.9 * self._excesses[-4][1]

    def _worst(self, point: Point, scales: Scales) -> tuple[str, float]:
        relative = self._relative(point, scales)
        is_worst = relative == largest(self.model.comm, relative, -np.inf)
        return self.model.describe_pointwise(relative), largest(self.model.comm, point.pointwise[is_worst])

    def infeasibility(self, point: Point, scales: Scales) -> ConvergenceError:
        what, violation = self._worst(point, scales)
        return Infeasible(
            f"no control was found that meets {what}. It is still violated by {violation:.3g} at γ = {self.gamma:.0e}."
        )

    def unmet(self, point: Point, scales: Scales) -> list[str]:
        return (
            ["{} is violated by {:.3g}".format(*self._worst(point, scales))] if self.excess(point, scales) > 1 else []
        )
