"""Steering the steady flow in a driven cavity at Re 400 to the Stokes flow, by a distributed force, in 2D or 3D.

This is after the benchmark of Hinze, Köster and Turek, "A Space-Time Multigrid Method for Optimal
Flow Control".
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    TestFunctions,
    UnitCubeMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    div,
    dot,
    dx,
    grad,
    inner,
    split,
)

import kktsolve as kkt

# The pressure's constant is left to MUMPS, which finds the zero pivot.
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,
}


def build(
    refine: int = 1,
    alpha: float = 1e-2,
    nu: float = 0.0025,
    steps: int = 20,
    bound: float | None = None,
    scheme: str = "dG0",
    dimension: int = 2,
    ensemble: Any = None,
) -> kkt.TransientProblem:
    """``bound`` limits each component of the force. The coarsest mesh has 8² or 4³ boxes."""
    if dimension not in (2, 3):
        raise kkt.ProblemError("dimension must be 2 or 3.")
    comm = ensemble.comm if ensemble else COMM_WORLD
    base = UnitSquareMesh(8, 8, comm=comm) if dimension == 2 else UnitCubeMesh(4, 4, 4, comm=comm)
    mesh = MeshHierarchy(base, refine)[-1]
    V = VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state, u = Function(Z, name="flow"), Function(V, name="force")
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(state), TestFunctions(Z)
    lid, walls = 2 * dimension, tuple(range(1, 2 * dimension))
    bcs = [DirichletBC(Z.sub(0), as_vector([1] + [0] * (dimension - 1)), lid), DirichletBC(Z.sub(0), 0, walls)]

    inertia = Constant(0.0)
    flow = (Constant(nu) * inner(grad(y), grad(v)) + inertia * inner(dot(grad(y), y), v) - p * div(v) - q * div(y)) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(flow, state, bcs), solver_parameters=MUMPS)
    solver.solve()
    stokes = state.copy(deepcopy=True)
    for share in (0.25, 0.5, 1):
        inertia.assign(share)
        solver.solve()

    gap = y - split(stokes)[0]
    return kkt.TransientProblem(
        objective=inner(gap, gap) / 2 * dx + Constant(alpha) / 2 * inner(u, u) * dx,
        equation=flow - inner(u, v) * dx,
        mass=inner(y, v) * dx,
        state=state,
        control=u,
        bcs=bcs,
        times=np.linspace(0, 1, steps + 1),
        initial=state.copy(deepcopy=True),
        scheme=scheme,
        control_bounds=None if bound is None else (-bound, bound),
        ensemble=ensemble,
    )
