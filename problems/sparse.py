"""Poisson control with an L1 cost, which switches the control off on much of the domain.

After Stadler, "Elliptic Optimal Control Problems with L1-Control Cost and Applications for the
Placement of Control Devices".
"""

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


def build(refine: int = 3, alpha: float = 1e-4, beta: float = 1e-3, bound: float = 30.0) -> kkt.Problem:
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="state"), Function(V, name="source"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    target = Function(V).interpolate(exp(2 * x[0]) * sin(2 * pi * x[0]) * sin(2 * pi * x[1]) / 6)
    return kkt.Problem(
        objective=((y - target) ** 2 + Constant(alpha) * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        control_bounds=(-bound, bound),
        sparsity=beta,
    )
