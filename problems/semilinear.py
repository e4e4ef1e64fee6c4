"""Bounded distributed control of −Δy + y³ = u, tracking a state that it cannot reach."""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)

import kktsolve as kkt


def build(refine: int = 3, alpha: float = 1e-3, bound: float | None = 40.0) -> kkt.Problem:
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="state"), Function(V, name="source"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    target = Function(V).interpolate(2 * exp(x[0]) * sin(pi * x[0]) * sin(pi * x[1]))
    return kkt.Problem(
        objective=((y - target) ** 2 + Constant(alpha) * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + (y**3 - u) * v) * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        control_bounds=None if bound is None else (-bound, bound),
    )
