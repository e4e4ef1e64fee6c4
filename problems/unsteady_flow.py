"""Suppressing the vortex of a cavity flow that starts from rest, by a distributed force.

The three objectives are those of section 4 of Herzog and Kunisch, "Algorithms for PDE-Constrained
Optimization".
"""

from typing import Any

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    MixedVectorSpaceBasis,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunctions,
    UnitSquareMesh,
    VectorFunctionSpace,
    VectorSpaceBasis,
    as_vector,
    curl,
    det,
    div,
    dot,
    dx,
    exp,
    grad,
    inner,
    replace,
    split,
    sqrt,
)

import kktsolve as kkt


def build(
    refine: int = 1,
    alpha: float = 1e-2,
    nu: float = 2e-2,
    steps: int = 8,
    objective: str = "tracking",
    smoothing: float = 1.0,
    bound: float | None = None,
    scheme: str = "dG0",
) -> kkt.TransientProblem:
    """``objective`` is tracking (of the Stokes flow), curl, or det: max(0, det ∇y), rounded by ``smoothing``."""
    if objective not in ("tracking", "curl", "det"):
        raise kkt.ProblemError("objective must be tracking, curl or det.")
    mesh = MeshHierarchy(UnitSquareMesh(6, 6), refine)[-1]
    V = VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state, u, stokes = Function(Z, name="flow"), Function(V, name="force"), Function(Z)
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(state), TestFunctions(Z)
    x, t, times = SpatialCoordinate(mesh)[0], Constant(0.0), np.linspace(0, 1, steps + 1)
    lid = as_vector([16 * x**2 * (1 - x) ** 2 * (1 - exp(-5 * t)), 0])
    bcs = [DirichletBC(Z.sub(0), lid, 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    mass, viscous = inner(y, v) * dx, (Constant(nu) * inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx

    def stokes_flow() -> list[Function]:
        old = Function(Z)
        step = NonlinearVariationalProblem(Constant(steps) * (mass - replace(mass, {state: old})) + viscous, state, bcs)
        solver = NonlinearVariationalSolver(
            step,
            nullspace=nullspace,
            solver_parameters={
                "mat_mumps_icntl_24": 1,
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "ksp_type": "preonly",
            },
        )
        flows = [Function(Z)]
        for time in times[1:]:
            t.assign(time)
            solver.solve()
            flows.append(old.assign(state).copy(deepcopy=True))
        return flows

    gap, swirl = y - split(stokes)[0], det(grad(y))
    misfits: dict[str, Any] = {
        "tracking": inner(gap, gap) / 2 * dx,
        "curl": 1e-2 * curl(y) ** 2 / 2 * dx,
        "det": 1e-2 * (swirl + sqrt(swirl**2 + Constant(smoothing) ** 2) - Constant(smoothing)) / 2 * dx(degree=4),
    }
    return kkt.TransientProblem(
        objective=misfits[objective] + Constant(alpha) / 2 * inner(u, u) * dx,
        equation=viscous + inner(dot(grad(y), y) - u, v) * dx,
        mass=mass,
        state=state,
        control=u,
        bcs=bcs,
        nullspace=nullspace,
        times=times,
        time=t,
        initial=0,
        scheme=scheme,
        control_bounds=None if bound is None else (-bound, bound),
        data={stokes: stokes_flow()} if objective == "tracking" else None,
    )
