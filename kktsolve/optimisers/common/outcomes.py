"""Telling a problem that has no solution from a method that has not found one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kktsolve.errors import ConvergenceError, SolveFailure
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import FinalIterate, Iterate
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


def is_compatible(point: Point, tolerance: float, least_terms: float = 0.0) -> bool:
    """Return whether the state equation is compatible, to a share of the size of its terms."""
    model, compatibility = point.model, point.model.singularity.compatibility
    if not len(compatibility):
        return True
    defect = model.residual_norm(compatibility.as_dual(compatibility.of_dual(point.residual)))
    terms = sum(model.residual_norm(block @ x) for block, x in zip(point.jacobian, (point.y, point.u), strict=True))
    return defect <= tolerance * max(terms, least_terms)


def meets_constraints(point: Point, ignored: Array | bool = False) -> bool:
    """Return whether a point meets the pointwise and the integral constraints, and any compatibility condition.

    ``ignored`` marks integral constraints that do not count.
    """
    model, comm = point.model, point.model.comm
    by_state, by_control = point.pointwise_jacobian
    if largest(comm, point.pointwise) > _MET * largest(comm, abs(by_state @ point.y) + abs(by_control @ point.u)):
        return False
    if not is_compatible(point, _MET):
        return False
    values = point.integrals
    excess = np.maximum(values - model.integral_upper, model.integral_lower - values)
    return not (np.where(ignored, 0, excess) > _MET * abs(values)).any()


def solved_point(model: Model, u: Array, guess: Array) -> Point | None:
    """Return the point that solves the state equation for a control, if there is one."""
    with suppress(SolveFailure), np.errstate(all="ignore"):
        return model.at(model.simulate(u, guess, _RTOL), u)
    return None


def _value(point: Point | None) -> float:
    return point.whole_objective if point is not None and meets_constraints(point) else np.inf


def is_feasible(model: Model, x: Iterate) -> bool:
    return bool(np.isfinite(_value(solved_point(model, x.u, x.y))))


def require_bounded(model: Model, x: Iterate, direction: Array) -> None:
    """Raise ``ConvergenceError`` if the objective falls without end along a ray from the control of ``x``."""
    point = solved_point(model, x.u, x.y)
    start, gain = _value(point), 0.0
    for length in _LENGTHS:
        if point is None or not np.isfinite(start):
            return
        point = solved_point(model, np.clip(x.u + length * direction, model.lower, model.upper), point.y)
        last, gain = gain, start - _value(point)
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
        self.model, self.gain, self.streak, self.patience = model, 0.0, 0, _SUSPECT_STEPS
        self.last: tuple[Array, float] | None = None
        self.has_room = count(model.comm, np.isinf(model.upper - model.lower)) > 0

    def observe(self, x: Iterate, objective: float) -> None:
        if not self.has_room or isinstance(x, FinalIterate):
            return
        if self.last is not None:
            gain = self.last[1] - objective
            is_growing = gain > _UNDIMINISHED * max(self.gain, 0) and self.model.control_norm(
                x.u
            ) > self.model.control_norm(self.last[0])
            self.gain, self.streak = gain, (self.streak + 1) * is_growing
            if self.streak == self.patience:
                require_bounded(self.model, x, x.u - self.last[0])
                self.patience *= 2
        self.last = x.u, objective
