"""Telling a saddle point from a minimum, where a problem is likely to have both."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.kkt.linearisation import Linearisation, Stiffness
from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.model.records import Iterate, Pair
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import meets_constraints, require_bounded, solved_point
from kktsolve.runtime.parallel import Array, count

_RTOL = 1e-8
# Steps of the search for negative curvature, and the lengths tried along it, in the controls' scales.
_LANCZOS_STEPS, _ESCAPES = 25, 10.0 ** np.arange(-3, 3)


def escape_saddle(scales: Scales, x: Iterate, is_design: bool) -> Iterate | None:
    """Return a lower point if ``x`` is a saddle point of a design, or of an objective that is concave in an unknown."""
    model = scales.model
    if not model.traits.has_matrices or model.traits.has_pointwise or len(model.singularity.compatibility):
        return None
    point = model.cheaply_at(x.y, x.u)
    own, stiffness = point.hessian(None), Stiffness.at_optimum(point, x, 0.0)
    if not (
        is_design or count(model.comm, np.append(own.state.diagonal(), own.control.diagonal() * stiffness.free) < 0)
    ):
        return None
    direction = _negative_curvature(Linearisation(point, point.hessian(x), stiffness, scales.metric))
    best = None if direction is None else solved_point(scales, x.u, x.y)
    if best is None or direction is None:
        return None
    direction = direction / scales.metric.control_norm(direction)
    limits, start, lowest = best.integrals, best, best.whole_objective - _RTOL * scales.objective
    for length in (*_ESCAPES, *-_ESCAPES):
        trial = solved_point(scales, np.clip(x.u + length * direction, model.lower, model.upper), x.y)
        if trial is None or not meets_constraints(trial, scales, ignored=x.integral != 0):
            continue
        # An active constraint that is left behind is charged at twice its multiplier, so the gain is a real one.
        value = trial.whole_objective + 2 * abs(x.integral) @ abs(trial.integrals - limits)
        if value < lowest:
            best, lowest = trial, value
    if best is start:
        return None
    require_bounded(scales, x, best.u - x.u)
    return replace(x, y=best.y, u=best.u)


def _negative_curvature(linear: Linearisation) -> Array | None:
    """Run CG on the reduced Hessian with a random right-hand side, and return the first concave direction.

    The directions change neither a control at its bound nor, to first order, an active integral constraint.
    """
    point, system = linear.point, linear.system
    comm, weights, rows = system.comm, system.metric.control, point.integral_jacobian
    gradients = [system.free * point.reduced(Pair(rows.state[i], rows.control[i]), _RTOL) for i in linear.active]
    normals = np.reshape(gradients, (len(gradients), len(weights)))
    normals /= np.sqrt(comm.allreduce((normals**2 / weights).sum(axis=1)).clip(np.finfo(float).tiny))[:, None]
    inverse = np.linalg.pinv(comm.allreduce(normals / weights @ normals.T))

    def tangential(dual: Array) -> Array:
        return system.free * dual - inverse @ comm.allreduce(normals @ (dual / weights)) @ normals

    noise = np.sqrt(weights) * np.random.default_rng(comm.rank).normal(size=len(weights))
    cg = ConjugateGradients(
        comm, lambda du: tangential(linear.reduced_hessian_times(du, _RTOL)), lambda r: r / weights, tangential(noise)
    )
    while cg.iterations < _LANCZOS_STEPS and cg.reduction > _RTOL:
        if cg.look_ahead() is None:
            return cg.direction
        cg.advance()
    return None
