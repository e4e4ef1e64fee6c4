"""The control space as descent methods see it: an inner product, and the face of the bounds they are on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.linalg.bridge import shell_matrix
from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.linalg.krylov import Krylov, elliptic_solver
from kktsolve.linalg.operators import Diagonal, Operator
from kktsolve.model.interface import Model
from kktsolve.runtime.parallel import Array, count, dot

_RTOL = 1e-11


class InnerProduct:
    """``"L2"``, ``"H1"`` or ``"euclidean"``. Its Riesz solver reads the options ``riesz_*``.

    ``factors`` weigh the controls against each other, and are constant within each.
    """

    def __init__(self, model: Model, name: str) -> None:
        self.comm, self.name, self.prefix = model.comm, name, f"{model.prefix}riesz_"
        self.matrix: Operator = Diagonal(self.comm, np.ones(len(model.control_weights)))
        if name != "euclidean":
            self.matrix = model.control_mass if name == "L2" else model.control_product(name)
        self.diagonal = self.matrix.diagonal()
        self.free: Array | None = None
        self.factors = np.ones(len(self.diagonal))

    def inner(self, u: Array, other: Array) -> float:
        return dot(self.comm, self.matrix @ u, self.factors * other)

    def square(self, u: Array) -> float:
        return self.inner(u, u)

    def riesz(self, dual: Array, free: Array | None = None) -> Array:
        """Return the gradient of a derivative, within the subspace of the ``free`` controls."""
        free = np.ones(len(dual), bool) if free is None else free
        if isinstance(self.matrix, Diagonal):
            return free * dual / (self.factors * self.diagonal)
        if inverse := self.matrix.roughly_inverse:
            return self._iterated(inverse, free * dual / self.factors, free)
        if self.free is None or count(self.comm, free != self.free):
            self.free, self.scale = free, free / np.sqrt(self.diagonal)
            self.solver = self._solver(self.scale, free)
        roots = self.scale / np.sqrt(self.factors)
        return roots * self.solver.solve(roots * dual, _RTOL)

    def _iterated(self, inverse: Callable[[Array], Array], rhs: Array, free: Array) -> Array:
        roots = np.sqrt(self.factors)
        cg = ConjugateGradients(self.comm, lambda x: free * (self.matrix @ x), lambda r: free * inverse(r), roots * rhs)
        return cg.solution(_RTOL**0.5) / roots

    def _solver(self, scale: Array, free: Array) -> Krylov:
        matrix = self.matrix
        if self.name == "H1":
            masked = matrix.assembled().scaled(scale, scale) + Diagonal(self.comm, 1.0 * ~free)
            return elliptic_solver(masked.assembled(), free * np.sqrt(self.diagonal), self.prefix, _RTOL)
        shell = shell_matrix(self.comm, len(scale), lambda x: scale * (matrix @ (scale * x)))
        return Krylov(self.comm, shell, self.prefix, {"ksp_type": "cg", "pc_type": "none"}).set_up()


class Face:
    """The box around a control in which bounds and L1 cost are smooth, and the gradient of j there.

    At a bound or a zero, the box opens to the side on which j falls, or stays shut.
    """

    def __init__(self, model: Model, u: Array, derivative: Array) -> None:
        self.u, weight = u, model.sparsity
        upward = derivative + weight * np.where(u >= 0, 1, -1)
        downward = derivative + weight * np.where(u > 0, 1, -1)
        rises, falls = (upward < 0) & (u < model.upper), (downward > 0) & (u > model.lower)
        self.gradient = np.where(rises, upward, np.where(falls, downward, 0.0))
        self.open = rises | falls | ~model.is_at_corner(u)
        self.sign = np.where(u == 0, rises * 1.0 - falls, np.sign(u))
        self.floor = np.where((weight > 0) & (self.sign >= 0), np.maximum(model.lower, 0), model.lower)
        self.ceiling = np.where((weight > 0) & (self.sign <= 0), np.minimum(model.upper, 0), model.upper)
        self.l1_gradient = weight * self.sign

    def project(self, u: Array) -> Array:
        return np.where(self.open, np.clip(u, self.floor, self.ceiling), self.u)

    def split(self, curvature: Array) -> tuple[Array, Array]:
        """Return the controls that a gradient step leaves inside the box, and the step of the others to its edge.

        This is the primal-dual prediction of the active set, with ``curvature`` as its parameter c.
        """
        stepped = self.u - self.gradient / curvature
        free = self.open & (stepped >= self.floor) & (stepped <= self.ceiling)
        return free, np.where(free, 0.0, self.project(stepped) - self.u)
