"""Looking for a direction of negative curvature along the active constraints, by Lanczos' method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.kkt.newton_system import NewtonSystem
from kktsolve.kkt.system import Triple
from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.model.records import Hessian, Pair
from kktsolve.model.shaped import ShapedModel
from kktsolve.runtime.parallel import Array, anywhere, dot, summed

# Curvature below this share of the largest is none, and so are directions that are this nearly dependent.
_FLAT = 1e-8
# The solves that find directions are rough, and the one that confirms a direction is not.
_ROUGH, _RTOL = 0.05, 1e-8
# A few steps of Lanczos' method resolve no eigenvalue below this share of the largest.
_SEARCH_RTOL = 1e-3


def by_state_solves(linear: NewtonSystem, steps: int) -> Array | None:
    """Run CG on the reduced Hessian with a random right-hand side, and return the first concave direction.

    The directions change neither a fixed control nor, to first order, an active integral constraint.
    """
    for rtol in (_SEARCH_RTOL, _RTOL):
        with linear.system.model.roughly(rtol):
            if (direction := _first_concave(linear, steps, rtol)) is None:
                return None
    return direction


def _first_concave(linear: NewtonSystem, steps: int, rtol: float) -> Array | None:
    point, system = linear.point, linear.system
    comm, weights, rows = system.comm, system.metric.control, point.integral_jacobian
    gradients = [
        system.free * point.reduced(Pair(*(side[[i]].toarray()[0] for side in rows)), rtol) for i in linear.active
    ]

    def riesz(dual: Array) -> Array:
        model = system.model
        if not isinstance(model, ShapedModel):
            return dual / weights
        return system.free * np.where(model.marks, model.riesz(dual), dual / weights)

    normals, images = (
        np.reshape(rows, (len(gradients), len(weights))) for rows in (gradients, [*map(riesz, gradients)])
    )
    sizes = np.sqrt(summed(comm, (normals * images).sum(axis=1)).clip(np.finfo(float).tiny))[:, None]
    normals, images = normals / sizes, images / sizes
    inverse = np.linalg.pinv(summed(comm, images @ normals.T))

    def tangential(dual: Array) -> Array:
        dual = system.free * dual
        return dual - inverse @ summed(comm, images @ dual) @ normals

    noise = np.sqrt(weights) * np.random.default_rng(comm.rank).normal(size=len(weights))
    rhs, floor = tangential(noise), _FLAT * system.metric.objective * weights
    if dot(comm, rhs, rhs / weights) <= _FLAT * dot(comm, noise, noise / weights):
        return None
    cg = ConjugateGradients(
        comm, lambda du: tangential(linear.reduced_hessian_times(du, rtol) + floor * du), riesz, rhs
    )
    while cg.iterations < steps and cg.reduction > _FLAT:
        if cg.look_ahead() is None:
            return cg.direction
        cg.advance()
    return None


def by_kkt_solves(
    linear: NewtonSystem, exact: Hessian, doubtful: Callable[[Array, Array], Pair], steps: int
) -> Array | None:
    """Return a concave direction in the Krylov space of K⁻¹C, where C is the ``doubtful`` part of the Hessian.

    If the rest is convex, only concave directions have eigenvalues beyond 1, and most others have ones near 0. So a few
    steps suffice, each a rough solve with the KKT matrix K and the preconditioner that it has.
    """
    system, random = linear.system, np.random.default_rng(linear.system.comm.rank)
    comm, metric, (states, controls, _) = system.comm, system.metric, system.model.parts

    def tangent(load: Pair, rtol: float) -> Pair:
        return Pair(*linear.solve(Triple(*load, 0 * load.state), rtol)[0][:2])

    def pairing(dual: Pair, z: Pair) -> float:
        return summed(comm, float(dual.state @ z.state + dual.control @ z.control))

    # A rough start would spend the first step on what C does to noise, so it has a smooth part as well.
    pairs = (states, metric.state), (controls, metric.control)
    z = Pair(
        *(
            np.sqrt(part.weights / own / part.spread(part.volumes)) * (1 + 4 * random.normal(size=len(own)))
            for part, own in pairs
        )
    )
    basis: list[Pair] = []
    curvatures = np.zeros((steps, steps))
    for step in range(steps):
        load = doubtful(*z)
        if not anywhere(comm, load.state.any() or (system.free * load.control).any()):
            return None
        z = tangent(load, _ROUGH)
        first = pairing(Pair(metric.state * z.state, metric.control * z.control), z)
        for other in basis:
            share = pairing(Pair(metric.state * other.state, metric.control * other.control), z)
            z = Pair(z.state - share * other.state, z.control - share * other.control)
        square = pairing(Pair(metric.state * z.state, metric.control * z.control), z)
        if not square > _FLAT * first:
            return None
        basis.append(z := Pair(z.state / square**0.5, z.control / square**0.5))
        image = exact.times(*z)
        curvatures[step, : step + 1] = [pairing(image, other) for other in basis]
        values, vectors = np.linalg.eigh(curvatures[: step + 1, : step + 1])
        if values[0] < -_FLAT * metric.objective:
            # A rough direction leaves the constraints a little, where the Hessian may be negative at a minimum too.
            ritz = (sum(share * each[i] for share, each in zip(vectors[:, 0], basis, strict=True)) for i in range(2))
            found = tangent(system.hessian.times(*ritz), _RTOL)
            return found.control if pairing(exact.times(*found), found) < 0 else None
    return None
