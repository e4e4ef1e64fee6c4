"""The objective of all scenarios, as a smooth function of those of each.

CVaR has kinks. It is the largest weighted mean over a set of risk weights, and a proximal term in these makes
it smooth. Moving the centre of that term to the last risk weights removes the smoothing again, as in the method of
multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError
from kktsolve.model.interface import Point
from kktsolve.model.scaling import Scales
from kktsolve.problem.risk import CVaR
from kktsolve.runtime.parallel import Array

# The stiffness grows by the first factor unless the misfit has fallen to the given share, up to the last in all.
_STIFFENING, _PROGRESS, _STIFFEST = 10, 0.03, 1e6
# A stage is solved to this share of its relative misfit, and the last one leaves this multiple of ``rtol``.
_STAGE_SHARE, _MISFIT_PER_RTOL = 1e-2, 10


@dataclass(frozen=True)
class Weighting:
    """The mean with the risk weights ``centre``, which give way to the objectives in proportion to ``stiffness``."""

    weights: Array
    risk: CVaR | None
    centre: Array
    stiffness: float = 0.0

    @property
    def caps(self) -> Array:
        return self.weights / (1 - self.risk.level) if self.risk else self.weights

    def stated(self, objectives: Array) -> float:
        return float((self.risk.shares(objectives, self.weights) if self.risk else self.weights) @ objectives)

    def risk_weights(self, objectives: Array) -> Array:
        if not (self.stiffness and np.isfinite(objectives).all()):
            return self.centre
        weights, caps, counts = self.weights, self.caps, self.weights > 0
        wanted = self.centre + self.stiffness * weights * (objectives - self.centre @ objectives)
        # The sum of the clipped risk weights is linear in their common offset between these.
        offsets = np.sort(np.concatenate([(wanted - side)[counts] / weights[counts] for side in (0, caps)]))
        sums = np.array([np.clip(wanted - offset * weights, 0, caps).sum() for offset in offsets])
        return np.clip(wanted - np.interp(1.0, sums[::-1], offsets[::-1]) * weights, 0, caps)

    def value(self, objectives: Array) -> float:
        risk_weights = self.risk_weights(objectives)
        return float(risk_weights @ objectives - (risk_weights - self.centre) @ self.misfits(risk_weights) / 2)

    def misfits(self, risk_weights: Array) -> Array:
        """Return by how much the objectives must change for these weights to be those of the stated risk."""
        scale = self.stiffness * self.weights
        return np.divide(risk_weights - self.centre, scale, out=np.zeros(len(scale)), where=scale > 0)

    def gives(self, risk_weights: Array) -> Array:
        """Return how far each risk weight follows its own objective. Together they keep their sum."""
        return self.stiffness * self.weights * ((risk_weights > 0) & (risk_weights < self.caps))


def risk_weight_changes(gives: Array, changes: Array) -> Array:
    return gives * (changes - gives @ changes / gives.sum())


class RiskStages:
    """A continuation that holds the present ``weighting``, and moves it on each time that its problem is solved."""

    def __init__(self, weighting: Weighting) -> None:
        self.weighting, self.first_stiffness = weighting, 0.0
        self.misfit, self.scale = np.inf, 1.0
        self._last_control: Array | None = None

    def start_from(self, risk_weights: Any) -> None:
        """Take the risk weights of an earlier solve as the first centre, if they can be those of this one."""
        weighting = self.weighting
        is_alike = weighting.risk is not None and np.shape(risk_weights) == weighting.weights.shape
        if is_alike and (np.array(risk_weights) <= weighting.caps * (1 + 1e-12)).all():
            self.weighting = replace(weighting, centre=np.array(risk_weights, float))

    def tolerance(self, point: Point, scales: Scales, rtol: float) -> float:
        return max(rtol, _STAGE_SHARE * min(self.misfit / self.scale, 1))

    def _change(self, point: Point, scales: Scales) -> float:
        """Return how far this stage has moved the control."""
        last, self._last_control = self._last_control, point.u
        if last is None:
            return np.inf
        return float((point.model.parts.controls.rms(point.u - last) / scales.control_sizes(point.u)).max())

    def advance(self, point: Point, scales: Scales, rtol: float) -> bool:
        weighting, last, was_tight = self.weighting, self.misfit, self.tolerance(point, scales, rtol) <= rtol
        assert weighting.risk is not None
        objectives, change = point.scenario_objectives, self._change(point, scales)
        states, controls, _ = point.model.parts
        risk_weights, counted = weighting.risk_weights(objectives), objectives[weighting.weights > 0]
        # This much would the objective move if state and control changed by their own sizes.
        terms = (states.sums(abs(point.derivative.state)) * scales.state_sizes(point.y)).sum()
        terms += (controls.sums(abs(point.derivative.control)) * scales.control_sizes(point.u)).sum()
        self.scale = terms + np.ptp(counted) or scales.objective
        self.misfit = float(abs(weighting.misfits(risk_weights)).max() if weighting.stiffness else np.ptp(counted))
        is_close = self.misfit <= _MISFIT_PER_RTOL * rtol * self.scale
        if was_tight and is_close and change * min(self.misfit / (last or np.inf), 1) <= rtol:
            return False
        if weighting.stiffness >= _STIFFEST * self.first_stiffness > 0 and self.misfit >= last and not is_close:
            raise ConvergenceError(
                f"The worst scenarios have not come to rest: their objectives are off by {self.misfit:.3g}."
            )
        stiffness = weighting.stiffness
        if not stiffness and not is_close:
            stiffness = self.first_stiffness = 1 / ((1 - weighting.risk.level) * self.misfit)
        elif self.misfit > _PROGRESS * last and not is_close:
            stiffness = min(_STIFFENING * stiffness, _STIFFEST * self.first_stiffness)
        self.weighting = replace(weighting, centre=risk_weights, stiffness=stiffness)
        return True
