"""How far a control is from the optimum. A small gradient proves nothing where the objective is flat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.linalg.mass_solver import MassSolver, scaled_spectrum
from kktsolve.linalg.operators import Operator
from kktsolve.model.interface import Model
from kktsolve.optimisers.reduced.geometry import Face, InnerProduct
from kktsolve.runtime.parallel import Array, count, dot

_ITERATIONS, _COST_ERROR = 1000, 1e-3
# The residual must fall by the first factor if the Hessian may be less than the cost's, by the second if there
# is no cost to bound it at all, and never by more than the third.
_NONLINEAR_REDUCTION, _BLIND_REDUCTION, _FULL_REDUCTION = 0.1, 1e-5, 1e-10


def newton_step(
    model: Model,
    face: Face,
    times: Callable[[Array], Array],
    cost: Operator | None,
    product: InnerProduct,
    least_curvature: float,
    enough: float,
) -> tuple[Array, float]:
    """Return the Newton step on a face, and a bound on its norm that is sharp unless it is below ``enough``.

    The reduced Hessian is about the ``cost`` or more, so CG with that as preconditioner knows how much is left.
    """
    comm, free = model.comm, face.open
    is_bounded = cost is not None and not count(comm, free & (cost.diagonal() <= 0))
    if cost is not None and count(comm, free & (cost.diagonal() > 0)):
        floor = least_curvature * model.control_weights
        precondition = MassSolver(cost, free, floor, scaled_spectrum(cost), _COST_ERROR, f"{model.prefix}cost_").solve
    else:
        precondition = lambda rhs: product.riesz(rhs, free) / least_curvature  # noqa: E731
    reduction = (
        _BLIND_REDUCTION if not is_bounded else 1.0 if model.traits.is_linear_quadratic else _NONLINEAR_REDUCTION
    )
    step, residual = np.zeros(len(free)), -face.gradient
    direction = rest = precondition(residual)
    first = square = dot(comm, residual, rest)
    for iteration in range(_ITERATIONS):
        size, left = model.control_norm(face.project(face.u + step) - face.u), model.control_norm(rest)
        is_known = left <= max(enough - size, 0.1 * size)
        if square <= _FULL_REDUCTION**2 * first or (is_known and square <= reduction**2 * first):
            return step, size + left * is_known
        image = free * times(direction)
        if (second := dot(comm, image, direction)) <= 0:
            return step, size
        step, residual = step + square / second * direction, residual - square / second * image
        rest = precondition(residual)
        previous, square = square, dot(comm, residual, rest)
        direction = rest + square / previous * direction
        model.heartbeat("checking the error, CG iteration", iteration)
    return step, size + left
