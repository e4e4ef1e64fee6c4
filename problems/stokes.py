"""Steering a Stokes flow in a channel with an open outlet towards the upper wall, by a force."""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    as_vector,
    div,
    dx,
    grad,
    inner,
    split,
)

import kktsolve as kkt


def build(refine: int = 2, alpha: float = 1e-4, nu: float = 1.0) -> kkt.Problem:
    mesh = MeshHierarchy(RectangleMesh(8, 4, 2, 1), refine)[-1]
    V = VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state, u = Function(Z, name="flow"), Function(V, name="force")
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(state), TestFunctions(Z)
    height = SpatialCoordinate(mesh)[1]
    inflow, target = as_vector([6 * height * (1 - height), 0]), as_vector([12 * height**2 * (1 - height), 0])
    return kkt.Problem(
        objective=(inner(y - target, y - target) + Constant(alpha) * inner(u, u)) / 2 * dx,
        equation=(Constant(nu) * inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx,
        state=state,
        control=u,
        bcs=[DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, (3, 4))],
    )
