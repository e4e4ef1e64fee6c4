"""Heat control in time: distributed or through the boundary, with bounds or a temperature limit."""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    ds,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)

import kktsolve as kkt


def build(
    refine: int = 2,
    alpha: float = 1e-4,
    steps: int = 16,
    control: str = "distributed",
    observe: str = "always",
    bound: float | None = None,
    limit: float | None = None,
    scheme: str = "dG0",
    ensemble: Any = None,
) -> kkt.TransientProblem:
    """``control`` is distributed or boundary, and ``observe`` is always or end.

    ``bound`` limits |u|, and ``limit`` the temperature.
    """
    if control not in ("distributed", "boundary") or observe not in ("always", "end"):
        raise kkt.ProblemError("control must be distributed or boundary, and observe must be always or end.")
    mesh = MeshHierarchy(UnitSquareMesh(8, 8, comm=ensemble.comm if ensemble else COMM_WORLD), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="temperature"), Function(V, name="heating"), TestFunction(V)
    x, t = SpatialCoordinate(mesh), Constant(0.0)
    shape = Function(V).interpolate(exp(x[0] - 0.5) * sin(pi * x[0]) * sin(pi * x[1]) ** 2)
    misfit = (y - t * (2 - t) * shape) ** 2 / 2 * dx
    where = dx if control == "distributed" else ds
    cost = Constant(alpha) / 2 * u**2 * where
    return kkt.TransientProblem(
        objective=cost + misfit if observe == "always" else cost,
        terminal_objective=misfit if observe == "end" else None,
        equation=inner(grad(y), grad(v)) * dx - u * v * where,
        state=y,
        control=u,
        bcs=[DirichletBC(V, 0, "on_boundary")] if control == "distributed" else [],
        times=np.linspace(0, 1, steps + 1),
        time=t,
        initial=0,
        scheme=scheme,
        control_bounds=None if bound is None else (-bound, bound),
        state_bounds=None if limit is None else (None, limit),
        ensemble=ensemble,
    )
