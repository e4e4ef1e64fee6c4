"""Telling a problem that has no solution from a method that has not found one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kktsolve.errors import ConvergenceError, SolveFailure
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.model.scaling import Scales
from kktsolve.model.sensitivities import NEGLIGIBLE
from kktsolve.runtime.parallel import Array, count, largest

# A constraint counts as met if it is missed by at most this share of the size of its terms.
_MET = 1e-6
_RTOL = 1e-8
# A run is suspect after this many steps in a row that each gain at least this share of the one before.
_SUSPECT_STEPS, _UNDIMINISHED = 3, 0.999
# It is then followed along its last step, to these multiples of it. Each must gain this much more than the last.
_LENGTHS, _GAIN = 100.0 ** np.arange(1, 7), 10


class Infeasible(ConvergenceError):
    """The method came no closer to a constraint, as ``finding`` says."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"The constraints appear to be infeasible: {finding}")
        self.finding = finding


def is_compatible(point: Point, scales: Scales, tolerance: float) -> bool:
    """Return whether the state equation is compatible, to a share of the size of its terms."""
    conditions, norm = point.model.singularity.compatibility, scales.metric.residual_norm
    if not len(conditions):
        return True
    terms = sum(norm(block @ x) for block, x in zip(point.jacobian, (point.y, point.u), strict=True))
    return norm(conditions.as_dual(conditions.of_dual(point.residual))) <= tolerance * max(terms, NEGLIGIBLE)


def meets_constraints(point: Point, scales: Scales, ignored: Array | bool = False) -> bool:
    """Return whether a point meets the pointwise and the integral constraints, and any compatibility condition.

    ``ignored`` marks integral constraints that do not count.
    """
    model = point.model
    if model.traits.has_pointwise:
        violations = model.parts.constraints.maxima(point.pointwise)
        if (violations > _MET * scales.pointwise_sizes(point)).any():
            return False
    excess = np.where(ignored, 0, abs(point.integral_excess()))
    return is_compatible(point, scales, _MET) and not (excess > _MET * scales.integrals(point)).any()


def solved_point(scales: Scales, u: Array, guess: Array) -> Point | None:
    """Return the point that solves the state equation for a control, if there is one."""
    model = scales.model
    with suppress(SolveFailure), np.errstate(all="ignore"):
        return model.at(model.simulate(u, guess, _RTOL, scales=scales.fields), u)
    return None


def _value(point: Point | None, scales: Scales) -> float:
    return point.whole_objective if point is not None and meets_constraints(point, scales) else np.inf


def is_feasible(scales: Scales, x: Iterate) -> bool:
    return bool(np.isfinite(_value(solved_point(scales, x.u, x.y), scales)))


def require_bounded(scales: Scales, x: Iterate, direction: Array) -> None:
    """Raise ``ConvergenceError`` if the objective falls without end along a ray from the control of ``x``."""
    model, point = scales.model, solved_point(scales, x.u, x.y)
    start, gain = _value(point, scales), 0.0
    for length in _LENGTHS:
        if point is None or not np.isfinite(start):
            return
        point = solved_point(scales, np.clip(x.u + length * direction, model.lower, model.upper), point.y)
        last, gain = gain, start - _value(point, scales)
        if not gain > _GAIN * last:
            return
    assert point is not None
    raise ConvergenceError(
        f"The objective is unbounded below: it falls to {start - gain:.3g} for a control of size "
        f"{largest(model.comm, abs(point.u)):.3g}. Give the control a cost, or bounds."
    )


class RunawayWatch:
    """Notices steps that gain ever more, and then looks whether that has an end."""

    def __init__(self, model: Model) -> None:
        self.gain, self.streak, self.patience = 0.0, 0, _SUSPECT_STEPS
        self.last: tuple[Array, float] | None = None
        self.has_room = count(model.comm, np.isinf(model.upper - model.lower)) > 0

    def observe(self, x: Iterate, objective: float, scales: Scales) -> None:
        if not self.has_room or isinstance(x, FinalIterate):
            return
        if self.last is not None:
            gain, norm = self.last[1] - objective, scales.metric.control_norm
            is_growing = gain > _UNDIMINISHED * max(self.gain, 0) and norm(x.u) > norm(self.last[0])
            self.gain, self.streak = gain, (self.streak + 1) * is_growing
            if self.streak == self.patience:
                require_bounded(scales, x, x.u - self.last[0])
                self.patience *= 2
        self.last = x.u, objective
