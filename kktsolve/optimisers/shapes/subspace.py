"""A growing basis of steps that keep the linearised state equation, with all that a quadratic model needs of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kktsolve.model.interface import Point
from kktsolve.model.records import Hessian, Pair
from kktsolve.model.scaling import Scales
from kktsolve.model.shaped import ShapedModel
from kktsolve.runtime.parallel import Array, anywhere, count, dot, summed

# The other controls may change by this many times their scales, for a step that strains the mesh by 1.
_OTHERS = 10
# A direction is new if this share of it lies outside the basis.
_NEW = 1e-7


class Norm:
    """The norm of the trust region: the elastic energy of the shape, and the other controls in their scales."""

    def __init__(self, model: ShapedModel, scales: Scales) -> None:
        self.model, self.weights = model, scales.metric.control / _OTHERS**2

    def dual(self, du: Array) -> Array:
        return np.where(self.model.marks, self.model.metric(du), self.weights * du)

    def riesz(self, dual: Array, free: Array) -> Array:
        dual = free * dual
        return free * np.where(self.model.marks, self.model.riesz(dual), dual / self.weights)


class Steps(NamedTuple):
    """Some steps as rows: of the controls, their duals, their tangents, the Hessian's images, and the constraints'."""

    u: Array
    dual: Array
    y: Array
    by_state: Array
    by_control: Array
    pointwise: Array
    integrals: Array

    def combined(self, amounts: Array) -> Steps:
        return Steps(*(amounts @ rows[: len(amounts)] for rows in self))

    def plus(self, other: Steps) -> Steps:
        return Steps(*map(np.add, self, other))


class Subspace:
    """An orthonormal basis ``steps`` of the given ``size``, in which the reduced Hessian is ``matrix``."""

    def __init__(self, point: Point, hessian: Hessian, norm: Norm, rtol: float) -> None:
        self.point, self.hessian, self.norm, self.comm = point, hessian, norm, point.model.comm
        u, y = point.u, point.y
        self._rows = Steps(*(np.zeros((0, len(like))) for like in (u, u, y, y, u, point.pointwise, point.integrals)))
        self.size, self.matrix, self.rtol = 0, np.zeros((0, 0)), rtol

    @property
    def steps(self) -> Steps:
        return Steps(*(rows[: self.size] for rows in self._rows))

    @property
    def curvature(self) -> float:
        """A typical size of the reduced Hessian."""
        return float(np.median(abs(self.matrix.diagonal()))) if self.size else 0.0

    def step(self, du: Array) -> Steps:
        """Return one step, for a tangent solve."""
        point = self.point
        if not count(self.comm, du):
            return self.steps.combined(np.zeros(0))
        dy = -point.solve(point.jacobian.control @ du, self.rtol)
        by_state, by_control = point.pointwise_jacobian
        pointwise = by_state @ dy + by_control @ du
        return Steps(du, self.norm.dual(du), dy, *self.hessian.times(dy, du), pointwise, point.integral_change(dy, du))

    def pairing(self, dual: Pair) -> Array:
        steps = self.steps
        return summed(self.comm, steps.y @ dual.state + steps.u @ dual.control)

    def add(self, du: Array) -> bool:
        """Take in a direction, and return whether it is new."""
        steps, removed = self.steps, 0.0
        for _ in range(2):
            shares = summed(self.comm, steps.dual @ du)
            du, removed = du - shares @ steps.u, removed + float(shares @ shares)
        if (
            not anywhere(self.comm, du.any())
            or not (square := dot(self.comm, du, self.norm.dual(du))) > _NEW**2 * removed
        ):
            return False
        new = Steps(*(part / square**0.5 for part in self.step(du)))
        if self.size == len(self._rows.u):
            self._rows = Steps(
                *(np.vstack([rows, np.empty((max(self.size // 2, 8), rows.shape[1]))]) for rows in self._rows)
            )
        for rows, part in zip(self._rows, new, strict=True):
            rows[self.size] = part
        self.size += 1
        self.matrix = np.pad(self.matrix, (0, 1))
        self.matrix[-1] = self.matrix[:, -1] = self.pairing(Pair(new.by_state, new.by_control))
        return True
