"""The quadratic programme that foretells an optimum for other data, as a model that any method can solve."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Hessian, Iterate, Pair
from kktsolve.runtime.parallel import Array, dot

_MATRICES = "jacobian", "pointwise_jacobian", "integral_jacobian", "state_solver", "control_cost"


class Expansion:
    """Has the matrices of the ``origin``, and the values and the limits of ``moved``: the same point with other data.

    Its ``model`` and its points are copies of the real ones, so that preconditioners find in them all that they know.
    """

    def __init__(self, origin: Point, hessian: Hessian, x: Iterate, moved: Point) -> None:
        self.origin, self.hessian, self.moved = origin, hessian, moved
        self.matrices, self.cost = {name: getattr(origin, name) for name in _MATRICES}, origin.hessian(None)
        # The new data enter the derivatives of the constraints too, which the multipliers weigh.
        triples = zip(origin.derivative, moved.lagrangian_derivative(x), origin.lagrangian_derivative(x), strict=True)
        self.gradient = Pair(*(own + (new - old) for own, new, old in triples))
        self.model: Model = copy(moved.model)
        traits = replace(self.model.traits, is_convex=True, has_kinks=False)
        vars(self.model).update(at=self.at, cheaply_at=self.at, simulate=self.simulate, traits=traits, risk_stages=None)

    def at(self, y: Array, u: Array) -> Point:
        origin, moved, comm = self.origin, self.moved, self.model.comm
        point, step = copy(origin), (y - origin.y, u - origin.u)
        curvature = self.hessian.times(*step)

        def linear(value: Array, jacobian: Pair) -> Array:
            return value + jacobian.state @ step[0] + jacobian.control @ step[1]

        rises = (dot(comm, slope + bend / 2, d) for slope, bend, d in zip(self.gradient, curvature, step, strict=True))
        state, control = map(np.add, self.gradient, curvature)
        vars(point).update(
            self.matrices,
            model=self.model,
            y=y,
            u=u,
            objective=moved.objective + sum(rises),
            derivative=Pair(self.model.nullspace.compatible(state), control),
            residual=self.model.singularity.equation.compatible(linear(moved.residual, origin.jacobian)),
            pointwise=linear(moved.pointwise, origin.pointwise_jacobian),
            integrals=moved.integrals + origin.integral_change(*step),
            hessian=lambda multipliers: self.cost if multipliers is None else self.hessian,
        )
        return point

    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        return guess - self.origin.solve(self.at(guess, u).residual, rtol)
