"""How far a control is from the optimum. A small gradient proves nothing where the objective is flat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.linalg.mass_solver import MassSolver, scaled_spectrum
from kktsolve.linalg.operators import Operator
from kktsolve.model.interface import Model
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.reduced.geometry import Face, InnerProduct
from kktsolve.runtime.parallel import Array, count, dot, total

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
    floor: Array,
    norm: Callable[[Array], float],
    enough: float,
    scales: Scales,
) -> tuple[Array, float]:
    """Return the Newton step on a face, and a bound on its norm that is sharp unless it is below ``enough``.

    The reduced Hessian is about the ``cost`` or more, so CG with that as preconditioner knows how much is left.
    ``floor`` is the least diagonal that it seems to have.
    """
    comm, free = model.comm, face.open
    is_bounded = cost is not None and not count(comm, free & (cost.diagonal() <= 0))
    if cost is not None and count(comm, free & (cost.diagonal() > 0)):
        precondition = MassSolver(cost, free, floor, scaled_spectrum(cost), _COST_ERROR, f"{model.prefix}cost_").solve
    else:
        least = total(comm, floor) / dot(comm, product.factors, model.control_weights)
        precondition = lambda rhs: product.riesz(rhs, free) / least  # noqa: E731
    reduction = (
        _BLIND_REDUCTION if not is_bounded else 1.0 if model.traits.is_linear_quadratic else _NONLINEAR_REDUCTION
    )
    cg = ConjugateGradients(comm, lambda du: free * times(du), precondition, -face.gradient)
    while True:
        size, left = norm(face.project(face.u + cg.x) - face.u), norm(cg.preconditioned)
        is_known = left <= max(enough - size, 0.1 * size)
        if cg.reduction <= _FULL_REDUCTION or (is_known and cg.reduction <= reduction):
            return cg.x, size + left * is_known
        if cg.iterations == _ITERATIONS:
            return cg.x, size + left
        if cg.look_ahead() is None:
            step = cg.x + _slide(face, cg.direction, scales)
            return step, norm(face.project(face.u + step) - face.u)
        cg.advance()
        model.heartbeat("checking the error, CG iteration", cg.iterations)


def _slide(face: Face, direction: Array, scales: Scales) -> Array:
    """Return a step along a direction without curvature, as long in the controls' scales as its gain is in J's."""
    unit = direction / scales.metric.control_norm(direction)
    return -float(np.clip(dot(scales.model.comm, face.gradient, unit) / scales.objective, -1, 1)) * unit
