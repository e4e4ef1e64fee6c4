"""Integral constraints by the proximal method of multipliers (Rockafellar), and the verdict that they cannot be met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.runtime.parallel import Array


@dataclass(frozen=True)
class IntegralOptions:
    # The dimensionless compliance falls from the first to the last, by the factor of a penalty path in each step.
    first_compliance: float = 1e-2
    last_compliance: float = 1e-12
    # A converged step leaves far less than this share of a constraint's scale.
    tolerance: float = 1e-6
    # An excess that this many steps do not lower by a tenth, while its multiplier grows tenfold, is there to stay.
    patience: int = 12


class IntegralConstraints:
    """An active constraint is solved as excess = compliance · change of its multiplier.

    So each subproblem is feasible, even while bounds hold the controls that the constraint would need.
    """

    def __init__(self, scales: Scales, rtol: float, options: IntegralOptions) -> None:
        self.model, self.options, self.tolerance = scales.model, options, max(rtol, options.tolerance)
        is_feasible = self.model.traits.is_linear_quadratic and not self.model.traits.has_bounds
        self._compliance = options.last_compliance if is_feasible else options.first_compliance
        self._records: list[tuple[Array, Array]] = []

    def stiffness(self, point: Point, scales: Scales) -> Array:
        return scales.objective / (self._compliance * scales.integrals(point) ** 2)

    def excess(self, point: Point, scales: Scales) -> Array:
        """Return by how much each constraint is violated, or 0 where that is within the tolerance."""
        excess = abs(point.integral_excess())
        return excess * (excess > self.tolerance * scales.integrals(point))

    def are_settled(self, point: Point, x: Iterate, scales: Scales) -> bool:
        """Return whether each constraint is met, and is at its limit if it has a multiplier."""
        limits = np.where(x.integral > 0, self.model.integral_upper, self.model.integral_lower)
        is_slack = abs(point.integrals - limits) > self.tolerance * scales.integrals(point)
        return not (self.excess(point, scales).any() or (is_slack & (x.integral != 0)).any())

    def observe(self, point: Point, x: Iterate, scales: Scales) -> None:
        """Note an accepted step. Raise ``ConvergenceError`` if a constraint has long come no closer."""
        self._compliance = max(self._compliance / 10, self.options.last_compliance)
        self._records = [*self._records[-self.options.patience :], (self.excess(point, scales), abs(x.integral))]
        excesses, multipliers = np.array(self._records).swapaxes(0, 1)
        is_stuck = (
            (excesses[-1] > 0) & (excesses.min(axis=0) > 0.9 * excesses[-1]) & (multipliers[-1] > 10 * multipliers[0])
        )
        if len(self._records) > self.options.patience and is_stuck.any():
            self.require_met(point, scales)

    def unmet(self, point: Point, scales: Scales) -> list[str]:
        rows = zip(self.model.integral_names, point.integrals, self.excess(point, scales), strict=True)
        return [
            f"the integral constraint '{name}' has the value {value:.6g}, which misses its limit by {excess:.3g}"
            for name, value, excess in rows
            if excess
        ]

    def require_met(self, point: Point, scales: Scales) -> None:
        if unmet := self.unmet(point, scales):
            raise Infeasible(f"{'; '.join(unmet)}.")
