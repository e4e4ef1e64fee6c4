"""Telling a problem that has no solution from a method that has not found one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kktsolve.errors import ConvergenceError, SolveFailure
from kktsolve.linalg.parallel import Array, count, dot, largest
from kktsolve.model import Model, Point
from kktsolve.records import FinalIterate, Iterate

# A constraint counts as met if it is missed by at most this share of the size of its terms.
_MET = 1e-6
_RTOL = 1e-8
# A run is suspect after this many steps in a row that each gain at least this share of the one before.
_SUSPECT_STEPS, _UNDIMINISHED = 3, 0.999
# It is then followed along its last step, to these multiples of it. Each must gain this much more than the last.
_LENGTHS, _GAIN = 100.0 ** np.arange(1, 7), 10
# Steps of the search for negative curvature, and the lengths tried along it, relative to the control.
_LANCZOS_STEPS, _ESCAPES = 25, 10.0 ** np.arange(-3, 3)


class Infeasible(ConvergenceError):
    """The method came no closer to a constraint, as ``finding`` says."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"The constraints appear to be infeasible: {finding}")
        self.finding = finding


def meets_balances(point: Point, tolerance: float, least_terms: float = 0.0) -> bool:
    """Return whether the state equation is compatible, to a share of the size of its terms."""
    model, balances = point.model, point.model.singularity.balances
    if not len(balances):
        return True
    defect = model.residual_norm(balances.as_load(balances.of_load(point.residual)))
    terms = sum(model.residual_norm(block @ x) for block, x in zip(point.jacobian, (point.y, point.u), strict=True))
    return defect <= tolerance * max(terms, least_terms)


def meets_constraints(point: Point) -> bool:
    """Return whether a point meets the pointwise and the integral constraints, and any compatibility condition."""
    model, comm = point.model, point.model.comm
    by_state, by_control = point.pointwise_jacobian
    if largest(comm, point.pointwise) > _MET * largest(comm, abs(by_state @ point.y) + abs(by_control @ point.u)):
        return False
    if not meets_balances(point, _MET):
        return False
    values = point.integrals
    return not (np.maximum(values - model.integral_upper, model.integral_lower - values) > _MET * abs(values)).any()


def _solved(model: Model, u: Array, guess: Array) -> Point | None:
    with suppress(SolveFailure), np.errstate(all="ignore"):
        return model.at(model.simulate(u, guess, _RTOL), u)
    return None


def _value(point: Point | None) -> float:
    is_feasible = point is not None and meets_constraints(point)
    return point.objective + point.model.l1_cost(point.u) if point is not None and is_feasible else np.inf


def is_feasible(model: Model, x: Iterate) -> bool:
    return bool(np.isfinite(_value(_solved(model, x.u, x.y))))


def require_bounded(model: Model, x: Iterate, direction: Array) -> None:
    """Raise ``ConvergenceError`` if the objective falls without end along a ray from the control of ``x``."""
    point = _solved(model, x.u, x.y)
    start, gain = _value(point), 0.0
    for length in _LENGTHS:
        if point is None or not np.isfinite(start):
            return
        point = _solved(model, np.clip(x.u + length * direction, model.lower, model.upper), point.y)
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


def way_down(model: Model, x: Iterate) -> Iterate | None:
    """Return a lower point if ``x`` is a saddle point of an objective that is concave in some unknown."""
    if not model.has_matrices or model.has_pointwise or len(x.integral) or len(model.singularity.balances):
        return None
    point, free = model.cheaply_at(x.y, x.u), (x.u > model.lower) & (x.u < model.upper) & (model.sparsity == 0)
    own = point.hessian(None)
    if not count(model.comm, np.append(own.state.diagonal(), own.control.diagonal() * free) < 0):
        return None
    direction = _negative_curvature(point, x, free)
    if direction is None:
        return None
    direction *= (model.control_norm(x.u) or 1.0) / model.control_norm(direction)
    trials = [
        _solved(model, np.clip(x.u + t * direction, model.lower, model.upper), x.y) for t in (*_ESCAPES, *-_ESCAPES)
    ]
    best = min(trials, key=_value)
    if best is None or not _value(best) < _value(point) - _RTOL * abs(_value(point)):
        return None
    require_bounded(model, x, best.u - x.u)
    return replace(x, y=best.y, u=best.u)


def _negative_curvature(point: Point, x: Iterate, free: Array) -> Array | None:
    """Run CG on the reduced Hessian with a random load, and return the first direction along which it is concave."""
    model, hessian, coupling = point.model, point.hessian(x), point.jacobian.control
    weights = model.control_weights
    residual = free * np.sqrt(weights) * np.random.default_rng(model.comm.rank).normal(size=len(weights))
    direction = residual / weights
    first = square = dot(model.comm, residual, direction)
    for _ in range(_LANCZOS_STEPS):
        if square <= _RTOL**2 * first:
            break
        by_state, by_control = hessian.times(-point.solve(coupling @ direction, _RTOL), direction)
        image = free * (by_control - coupling.transpose_times(point.solve(by_state, _RTOL, transpose=True)))
        if (second := dot(model.comm, image, direction)) < 0:
            return direction
        residual = residual - square / (second or np.inf) * image
        previous, square = square, dot(model.comm, residual, residual / weights)
        direction = residual / weights + square / previous * direction
    return None
