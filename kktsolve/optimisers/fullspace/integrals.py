"""Keeping integral constraints solvable while bounds hold controls fixed, and noticing when they are not."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.runtime.parallel import Array

# Iterations in which a multiplier grows and its constraint comes no closer, after which it is infeasible.
_PATIENCE = 12
# In that time the excess must fall to this share, unless the multiplier grows by less than this factor.
_CLOSER, _GROWTH = 0.9, 10
# The share of the response that a constraint yields at first, the factor by which it falls each step, and its end.
_FIRST_SHARE, _HARDENING, _LAST_SHARE = 1e-2, 10, 1e-12
# A converged step leaves far less than this relative excess: a multiple of ``rtol``, or else a floor.
_EXCESS_PER_RTOL, _LEAST_EXCESS = 100, 1e-6
# The response is out of date after a relative step of this size, or a change of the regularisation by this factor.
_FAR, _DRIFT = 0.1, 30


class IntegralWatch:
    """An active constraint is solved as excess = ``compliance`` · change of its multiplier (stabilised SQP).

    With few free controls an exact equation would call for huge multipliers, and the active sets would
    cycle. The compliance is a shrinking fraction of ``response``, which is how much the integral gives
    way to its multiplier when all controls are free.
    """

    def __init__(self, model: Model, rtol: float) -> None:
        self.model, self.tolerance = model, max(_EXCESS_PER_RTOL * rtol, _LEAST_EXCESS)
        self.response: Array | None = None
        self.shift = 0.0
        self.fraction = _FIRST_SHARE if model.traits.has_bounds or not model.traits.is_linear_quadratic else _LAST_SHARE
        self.records: list[tuple[Array, Array]] = []

    def compliance(self, measure_response: Callable[[], Array], shift: float) -> Array:
        """``shift`` is the present regularisation. The response is measured anew once it or the point has moved."""
        if self.response is None or not self.shift / _DRIFT <= shift <= self.shift * _DRIFT:
            self.response, self.shift = measure_response(), shift
        return self.fraction * np.where(self.response > 0, self.response, 1.0)

    def excess(self, point: Point) -> Array:
        """Return by how much each constraint is violated, or 0 where that is within the tolerance."""
        model, values = self.model, point.integrals
        by_state, by_control = point.integral_jacobian
        sizes = abs(values) + model.comm.allreduce(abs(by_state) @ abs(point.y) + abs(by_control) @ abs(point.u))
        excess = np.maximum(values - model.integral_upper, model.integral_lower - values)
        return np.where(excess > self.tolerance * sizes, excess, 0.0)

    def observe(self, point: Point, x: Iterate, step_size: float) -> None:
        """Note an accepted step. Raise ``ConvergenceError`` if a constraint has long come no closer."""
        if not len(x.integral):
            return
        if step_size > _FAR and not self.model.traits.is_linear_quadratic:
            self.response = None
        self.fraction = max(self.fraction / _HARDENING, _LAST_SHARE)
        self.records.append((self.excess(point), abs(x.integral)))
        if len(self.records) > _PATIENCE:
            recent, (excess, multiplier) = self.records[-_PATIENCE - 1 :], self.records[-1]
            is_stuck = np.min([old for old, _ in recent], axis=0) > _CLOSER * excess
            if (is_stuck & (excess > 0) & (multiplier > _GROWTH * recent[0][1])).any():
                self.require_met(point)

    def unmet(self, point: Point) -> list[str]:
        return [
            f"the integral constraint '{name}' has the value {value:.6g}, which misses its limit by {excess:.3g}"
            for name, value, excess in zip(self.model.integral_names, point.integrals, self.excess(point), strict=True)
            if excess
        ]

    def require_met(self, point: Point) -> None:
        if unmet := self.unmet(point):
            raise Infeasible(f"{'; '.join(unmet)}.")
