"""Heating a plate through its edge: bounded Robin boundary control."""

from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    ds,
    dx,
    grad,
    inner,
)

import kktsolve as kkt


def build(refine: int = 3, alpha: float = 1e-3, bound: float | None = 1.5) -> kkt.Problem:
    """The control is the temperature of the surroundings, between 0 and ``bound``."""
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="temperature"), Function(V, name="ambient"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    return kkt.Problem(
        objective=(y - x[0] - x[0] * x[1]) ** 2 / 2 * dx + Constant(alpha) / 2 * u**2 * ds,
        equation=inner(grad(y), grad(v)) * dx + 5 * (y - u) * v * ds,
        state=y,
        control=u,
        control_bounds=None if bound is None else (0, bound),
    )
