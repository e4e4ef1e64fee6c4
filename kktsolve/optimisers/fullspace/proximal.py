"""The metric in which a shift holds the control back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.linalg.operators import Diagonal, Operator
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.model.sensitivities import quotient
from kktsolve.runtime.parallel import Array, count, dot, largest

# Only the order of magnitude of the reduced curvature matters.
_RTOL = 1e-3
# A control stands out if it moves the state this many times as much as its neighbours in the domain do.
_OUTSTANDING = 10
# The metric of a design weighs every control at least this much.
_EVEN_SHARE = 0.05


def _local_gains(point: Point) -> Array:
    """Return how much more than usual a control moves the state next to it, as in an insulator, and at least 1."""
    model, (A, B) = point.model, point.jacobian
    controls = model.parts.controls
    if not (model.traits.has_matrices and model.traits.has_fields):
        return np.ones(len(point.u))
    spread, softness = B.absolute(), quotient(model.state_weights, abs(A.diagonal()))
    gains = quotient(spread.transpose_times(softness), spread.transpose_times(1.0 * (softness > 0)))
    is_known = gains > 0
    logarithms = controls.sums(np.log(np.where(is_known, gains, 1))) / controls.sums(1.0 * is_known).clip(1)
    return np.maximum(gains / controls.spread(_OUTSTANDING * np.exp(logarithms)), 1)


def _reduced_curvature(point: Point, weights: Array) -> float:
    """Estimate the largest curvature of the reduced objective, or the one that turns its gradient into a unit step."""
    comm, hessian, coupling = point.model.comm, point.hessian(None), point.jacobian.control
    gradient = point.reduced(point.derivative, _RTOL) + point.model.sparsity
    estimates = [dot(comm, gradient, gradient / weights) ** 0.5]
    for du in (np.sqrt(point.model.control_weights / weights), gradient / weights):
        dy = -point.solve(coupling @ du, _RTOL)
        by_state, by_control = hessian.times(dy, du)
        curvature = abs(dot(comm, by_state, dy)) + abs(dot(comm, by_control, du))
        estimates.append(curvature and curvature / dot(comm, du, weights * du))
    return max(estimates)


class ProximalMetric:
    """A ``matrix`` that follows the diagonal of the reduced Hessian, as Marquardt's does, and is about as large.

    As much of it as possible is a mass matrix, which preconditioners treat best.
    """

    def __init__(self, point: Point, scales: Scales) -> None:
        model = self.model = point.model
        self.weights = scales.metric.control * _local_gains(point) ** 2
        self.weights *= _reduced_curvature(point, self.weights) or scales.objective
        densities = self.weights / model.control_weights
        least = -largest(model.comm, -densities, -np.inf)
        rest = (densities - least) * model.control_weights * (densities > 1.001 * least)
        self.matrix: Operator = least * model.control_mass
        if count(model.comm, rest):
            self.matrix += Diagonal(model.comm, rest)

    def of_design(self, point: Point, x: Iterate) -> Operator:
        """Weigh each control by its sensitivity, as moving asymptotes do (Svanberg), since the curvature does too."""
        controls, gradient = self.model.parts.controls, abs(point.control_gradient(replace(x, integral=0 * x.integral)))
        means = controls.spread(controls.sums(gradient) / controls.volumes)
        return Diagonal(self.model.comm, self.weights * (_EVEN_SHARE + quotient(gradient / controls.weights, means)))
