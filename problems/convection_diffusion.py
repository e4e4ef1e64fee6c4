"""Distributed control of a scalar in a rotating wind, with one hot wall."""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    as_vector,
    dot,
    dx,
    grad,
    inner,
)

import kktsolve as kkt


def build(refine: int = 3, alpha: float = 1e-2, nu: float = 1e-2, bound: float | None = None) -> kkt.Problem:
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="temperature"), Function(V, name="source"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    wind = 4 * as_vector([x[0] * (1 - x[0]) * (2 * x[1] - 1), x[1] * (1 - x[1]) * (1 - 2 * x[0])])
    return kkt.Problem(
        objective=(y**2 + Constant(alpha) * u**2) / 2 * dx,
        equation=(Constant(nu) * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * v) * dx,
        state=y,
        control=u,
        bcs=[DirichletBC(V, 0, (1, 3, 4)), DirichletBC(V, 4 * x[1] * (1 - x[1]), 2)],
        control_bounds=None if bound is None else (-bound, bound),
    )
