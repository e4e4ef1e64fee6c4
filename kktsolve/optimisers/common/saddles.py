"""Telling a saddle point from a minimum, where a problem is likely to have both."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate, Pair
from kktsolve.optimisers.common.outcomes import meets_constraints, require_bounded, solved_point
from kktsolve.runtime.parallel import Array, count, dot

_RTOL = 1e-8
# Steps of the search for negative curvature, and the lengths tried along it, relative to the control.
_LANCZOS_STEPS, _ESCAPES = 25, 10.0 ** np.arange(-3, 3)
# A design that is solved less accurately than this is only a stage on the way.
_FINAL_DESIGN_RTOL = 1e-3


def escape_saddle(model: Model, x: Iterate, rtol: float) -> Iterate | None:
    """Return a lower point if ``x`` is a saddle point of a design, or of an objective that is concave in an unknown."""
    if not model.traits.has_matrices or model.traits.has_pointwise or len(model.singularity.compatibility):
        return None
    point, free = model.cheaply_at(x.y, x.u), (x.u > model.lower) & (x.u < model.upper) & (model.sparsity == 0)
    own = point.hessian(None)
    is_concave = count(model.comm, np.append(own.state.diagonal(), own.control.diagonal() * free) < 0) > 0
    if not (is_concave or (rtol < _FINAL_DESIGN_RTOL and point.is_design)):
        return None
    direction = _negative_curvature(point, x, free)
    if direction is None:
        return None
    direction *= (model.control_norm(x.u) or 1.0) / model.control_norm(direction)
    best = solved_point(model, x.u, x.y)
    if best is None:
        return None
    limits, value, start = best.integrals, best.whole_objective, best
    lowest = value - _RTOL * abs(value)
    for length in (*_ESCAPES, *-_ESCAPES):
        trial = solved_point(model, np.clip(x.u + length * direction, model.lower, model.upper), x.y)
        if trial is None or not meets_constraints(trial, ignored=x.integral != 0):
            continue
        # An active constraint that is left behind is charged at twice its multiplier, so the gain is a real one.
        value = trial.whole_objective + 2 * abs(x.integral) @ abs(trial.integrals - limits)
        if value < lowest:
            best, lowest = trial, value
    if best is start:
        return None
    require_bounded(model, x, best.u - x.u)
    return replace(x, y=best.y, u=best.u)


def _negative_curvature(point: Point, x: Iterate, free: Array) -> Array | None:
    """Run CG on the reduced Hessian with a random load, and return the first direction along which it is concave.

    The directions change neither a control at its bound nor, to first order, an active integral constraint.
    """
    model, comm, hessian = point.model, point.model.comm, point.hessian(x)
    weights, rows = model.control_weights, point.integral_jacobian
    active = np.flatnonzero(x.integral)
    slopes = [free * point.reduced(Pair(rows.state[index], rows.control[index]), _RTOL) for index in active]
    normals = np.reshape(slopes, (len(slopes), len(weights)))
    inverse = np.linalg.pinv(comm.allreduce(normals / weights @ normals.T))

    def tangential(load: Array) -> Array:
        return free * load - inverse @ comm.allreduce(normals @ (load / weights)) @ normals

    residual = tangential(np.sqrt(weights) * np.random.default_rng(comm.rank).normal(size=len(weights)))
    direction = residual / weights
    first = square = dot(comm, residual, direction)
    for _ in range(_LANCZOS_STEPS):
        if square <= _RTOL**2 * first:
            break
        tangent = -point.solve(point.jacobian.control @ direction, _RTOL)
        image = tangential(point.reduced(hessian.times(tangent, direction), _RTOL))
        if (second := dot(comm, image, direction)) < 0:
            return direction
        residual = residual - square / (second or np.inf) * image
        previous, square = square, dot(comm, residual, residual / weights)
        direction = residual / weights + square / previous * direction
    return None
