"""How much of the constraints' curvature a Hessian gets: none is Gauss–Newton, and all of it Newton."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.records import Iterate

_SHARES = 0.0, 0.65, 0.88, 0.96, 1.0
# Relative steps: the exact Hessian misleads above the first, and is always tried below the second.
_LONG_STEP, _SHORT_STEP = 0.3, 0.01
# Ratios of a step to the one before: convergence that is fast, that is slow, that has all but stopped, and divergence.
_FAST, _SLOW, _STALLED, _GROWING = 0.35, 0.65, 0.9, 1.5
# Long Gauss–Newton steps that have stalled are given curvature at every so many.
_RETRY = 3
# A step with part of the curvature overshoots if it is above the first size, and the second times the one before.
_SIZABLE, _OVERSHOOTING = 0.1, 2
_LEAST_REACH = 0.25
# After a relative step below this, a Hessian that misleads is most likely that of a saddle point nearby.
_NEAR_SADDLE = 0.03


class CurvatureShare:
    """Gauss–Newton crawls where the exact Hessian is nearly singular, and Newton overshoots there.

    So after slow steps the share rises in stages, each of which about triples the steps in such a direction.
    """

    def __init__(self) -> None:
        self.stage, self.long_steps, self.last_step = len(_SHARES) - 1, 0, np.inf
        self.is_held = False

    @property
    def share(self) -> float:
        return _SHARES[self.stage]

    def multipliers(self, x: Iterate) -> Iterate:
        share = self.share
        if share == 1:
            return x
        return replace(x, adjoint=share * x.adjoint, pointwise=share * x.pointwise, integral=share * x.integral)

    def reach(self, step: float) -> float:
        """Return how much of a step of a relative size is to be trusted."""
        if 0 < self.share < 1 and step > max(_SIZABLE, _OVERSHOOTING * self.last_step):
            return max(_GROWING * self.last_step / step, _LEAST_REACH)
        return 1.0

    def drop(self, has_misled: bool) -> None:
        """Give up curvature. Gauss–Newton crawls away from a saddle point, so there give up no more than is needed."""
        self.is_held = has_misled and self.last_step <= _NEAR_SADDLE
        self.stage = self.stage - 1 if self.is_held else 0

    def observe(self, step: float) -> None:
        """Take in a good step of a relative size."""
        ratio, self.last_step, last = step / max(self.last_step, 1e-300), step, len(_SHARES) - 1
        ceiling, self.is_held = self.stage if self.is_held else last, False
        self.long_steps = self.long_steps + 1 if step > _LONG_STEP else 0
        if step >= 1 and self.long_steps == 1:
            self.stage = 0
        elif step <= _SHORT_STEP or (ratio <= _FAST and not self.long_steps):
            self.stage = last
        elif self.stage == 0:
            self.stage = int(not self.long_steps or (self.long_steps % _RETRY == 0 and ratio > _STALLED))
        elif _SLOW < ratio < 1:
            self.stage = min(self.stage + 1, last)
        elif ratio > _GROWING and self.stage < last:
            self.stage -= 1
        self.stage = min(self.stage, ceiling)
