"""Distributed control of Poisson's equation, with a known solution unless it is bounded.

The data follow stationary example 1 of DOpElib, whose optimal value is (25π⁴ + 1/α)/8.
"""

from typing import Any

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
    grad,
    inner,
    pi,
    sin,
)

import kktsolve as kkt


def build(refine: int = 3, alpha: float = 1e-3, degree: int = 1, bound: float | None = None) -> kkt.Problem:
    """``bound`` limits |u| to that fraction of the unconstrained optimum's peak."""
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
    V = FunctionSpace(mesh, "P", degree)
    y, u, v = Function(V, name="temperature"), Function(V, name="source"), TestFunction(V)
    best = _optimum(mesh, alpha)
    source = 20 * pi**2 * best["state"] - best["control"]
    target = best["state"] + 5 * pi**2 * best["adjoint"]
    return kkt.Problem(
        objective=((y - target) ** 2 + Constant(alpha) * u**2) / 2 * dx(degree=2 * degree + 2),
        equation=inner(grad(y), grad(v)) * dx - (u + source) * v * dx(degree=2 * degree + 2),
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        control_bounds=None if bound is None else (-bound / alpha, bound / alpha),
    )


def _optimum(mesh: Any, alpha: float) -> dict[str, Any]:
    x = SpatialCoordinate(mesh)
    adjoint = sin(pi * x[0]) * sin(2 * pi * x[1])
    return {"state": sin(4 * pi * x[0]) * sin(2 * pi * x[1]), "control": adjoint / Constant(alpha), "adjoint": adjoint}


def exact(problem: kkt.Problem, alpha: float = 1e-3, bound: float | None = None, **_: Any) -> dict[str, Any]:
    return _optimum(problem.mesh, alpha) if bound is None else {}
