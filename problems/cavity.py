"""Calming a lid-driven Navier–Stokes flow by a bounded force on a subdomain, in 2D or 3D.

This is the model problem of Herzog and Kunisch, "Algorithms for PDE-Constrained Optimization".
"""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunctions,
    UnitCubeMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    conditional,
    div,
    dot,
    dx,
    grad,
    inner,
    split,
)

import kktsolve as kkt

FORCED = 1


def build(
    refine: int = 2,
    alpha: float = 1e-2,
    nu: float = 1e-2,
    bound: float | None = 0.25,
    depth: float = 0.5,
    backflow: float | None = None,
    dimension: int = 2,
) -> kkt.Problem:
    """The force acts down to ``depth`` below the lid, with components of at most ``bound`` at the nodes.

    ``backflow`` limits the speed against the lid's direction: a constraint My ≤ ψ.
    """
    if dimension not in (2, 3):
        raise kkt.ProblemError("dimension must be 2 or 3.")
    base = UnitSquareMesh(16, 16) if dimension == 2 else UnitCubeMesh(2, 2, 2)
    is_forced = conditional(SpatialCoordinate(base)[dimension - 1] > 1 - depth, 1, 0)
    marked = RelabeledMesh(base, [Function(FunctionSpace(base, "DP", 0)).interpolate(is_forced)], [FORCED])
    mesh = MeshHierarchy(marked, refine)[-1]

    V = VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state, u = Function(Z, name="flow"), Function(V, name="force")
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(state), TestFunctions(Z)
    x = SpatialCoordinate(mesh)
    speed = 16 * x[0] ** 2 * (1 - x[0]) ** 2 * (1 if dimension == 2 else 16 * x[1] ** 2 * (1 - x[1]) ** 2)
    lid, walls = 2 * dimension, tuple(range(1, 2 * dimension))

    flow = Constant(nu) * inner(grad(y), grad(v)) + inner(dot(grad(y), y), v) - p * div(v) - q * div(y)
    return kkt.Problem(
        objective=inner(y, y) / 2 * dx + Constant(alpha) / 2 * inner(u, u) * dx(FORCED),
        equation=flow * dx - inner(u, v) * dx(FORCED),
        state=state,
        control=u,
        bcs=[DirichletBC(Z.sub(0), as_vector([speed] + [0] * (dimension - 1)), lid), DirichletBC(Z.sub(0), 0, walls)],
        control_bounds=None if bound is None else (-bound, bound),
        constraints=[] if backflow is None else [kkt.PointwiseConstraint(-y[0] - Constant(backflow), name="backflow")],
    )
