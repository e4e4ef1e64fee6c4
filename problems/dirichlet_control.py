"""Poisson's equation controlled by its Dirichlet values on two sides, with an L2 or an H1 cost."""

from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    dot,
    ds,
    dx,
    grad,
    inner,
    perp,
    pi,
    sin,
)

import kktsolve as kkt


def build(refine: int = 3, alpha: float = 1e-2, cost: str = "L2", bound: float | None = 0.8) -> kkt.Problem:
    """The values lie between 0 and ``bound``. ``cost`` is L2, or H1 for the slope along the boundary."""
    if cost not in ("L2", "H1"):
        raise kkt.ProblemError("cost must be L2 or H1.")
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="state"), Function(V, name="boundary_values"), TestFunction(V)
    x, controlled, grounded = SpatialCoordinate(mesh), (2, 4), (1, 3)
    priced = u if cost == "L2" else dot(grad(u), perp(FacetNormal(mesh)))
    return kkt.Problem(
        objective=(y - x[0] * sin(pi * x[1])) ** 2 / 2 * dx + Constant(alpha) / 2 * priced**2 * ds(controlled),
        equation=(inner(grad(y), grad(v)) - v) * dx,
        state=y,
        control=u,
        bcs=[DirichletBC(V, u, controlled), DirichletBC(V, 0, grounded)],
        control_bcs=DirichletBC(V, 0, grounded),
        control_bounds=None if bound is None else (0, bound),
    )
