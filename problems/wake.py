"""Suppressing vortex shedding behind a cylinder at Re 100, by a force, the wall velocity or rotation.

Without control this is benchmark 2D-2 of Schäfer and Turek, "Benchmark Computations of Laminar Flow
Around a Cylinder", whose period is a third of a second. The flow starts from developed shedding,
and its target is the steady flow, which is unstable.
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    as_vector,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
    prolong,
    split,
)

import kktsolve as kkt
from kktsolve.problems.cylinder import CENTRE, CYLINDER, HEIGHT, INLET, NEAR_WAKE, RADIUS, WALLS, channel

NU, SPIN_UP_STEP = 1e-3, 0.02
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def build(
    refine: int = 0,
    alpha: float = 1e-2,
    control: str = "force",
    steps: int = 50,
    horizon: float = 1.0,
    bound: float | None = None,
    scheme: str = "cG1",
    spin_up: float = 2.4,
    ensemble: Any = None,
) -> kkt.TransientProblem:
    """``control`` is force (on a patch behind the cylinder), wall (its surface velocity) or rotation.

    The wall velocity is quick with an ``alpha`` of about 1. The default leaves a flat optimum, which takes many steps.
    ``bound`` limits each component, or the surface speed of the rotation. The shedding first develops
    for the time ``spin_up`` on the coarsest mesh, and for a sixth of that on each finer one.
    """
    if control not in ("force", "wall", "rotation"):
        raise kkt.ProblemError("control must be force, wall or rotation.")
    steady = shedding = None
    for mesh in channel(refine, ensemble.comm if ensemble else COMM_WORLD):
        Z = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
        steady = _steady_flow(Z, steady)
        shedding = _shedding(steady, shedding, spin_up if shedding is None else spin_up / 6)

    state = Function(Z, name="flow")
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, _) = split(state), TestFunctions(Z)
    equation, gap = _momentum(Z, y) + _pressure(Z, y, p), y - split(steady)[0]
    if control == "rotation":
        u = Function(FunctionSpace(mesh, "R", 0), name="surface_speed")
        where, surface = ds(CYLINDER), u * _tangent(mesh)
    elif control == "wall":
        u = Function(Z.sub(0).collapse(), name="surface_velocity")
        where, surface = ds(CYLINDER), u
    else:
        u = Function(Z.sub(0).collapse(), name="force")
        where, surface = dx(NEAR_WAKE), 0
        equation -= inner(u, v) * where
    return kkt.TransientProblem(
        objective=inner(gap, gap) / 2 * dx + Constant(alpha) / 2 * inner(u, u) * where,
        equation=equation,
        mass=inner(y, v) * dx,
        state=state,
        control=u,
        bcs=_conditions(Z, surface),
        times=np.linspace(0, horizon, steps + 1),
        initial=shedding,
        scheme=scheme,
        control_bounds=None if bound is None else (-bound, bound),
        ensemble=ensemble,
    )


def _momentum(Z: Any, y: Any, nu: Any = NU) -> Any:
    v, _ = TestFunctions(Z)
    return (nu * inner(grad(y), grad(v)) + inner(dot(grad(y), y), v)) * dx


def _pressure(Z: Any, y: Any, p: Any) -> Any:
    v, q = TestFunctions(Z)
    return -(p * div(v) + q * div(y)) * dx


def _tangent(mesh: Any) -> Any:
    offset = SpatialCoordinate(mesh) - as_vector(CENTRE)
    return as_vector([-offset[1], offset[0]]) / RADIUS


def _conditions(Z: Any, surface: Any) -> list[DirichletBC]:
    height = SpatialCoordinate(Z.sub(0).mesh())[1] / HEIGHT
    values = {INLET: as_vector([6 * height * (1 - height), 0]), WALLS: 0, CYLINDER: surface}
    return [DirichletBC(Z.sub(0), value, marker) for marker, value in values.items()]


def _prolong(coarse: Function, fine: Function) -> None:
    for pair in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        prolong(*pair)


def _steady_flow(Z: Any, coarser: Function | None) -> Function:
    """Start from the flow on the coarser mesh, or else lower the viscosity in stages."""
    flow, nu = Function(Z, name="steady_flow"), Constant(NU)
    y, p = split(flow)
    problem = NonlinearVariationalProblem(_momentum(Z, y, nu) + _pressure(Z, y, p), flow, _conditions(Z, 0))
    solver = NonlinearVariationalSolver(problem, solver_parameters=MUMPS)
    if coarser is not None:
        _prolong(coarser, flow)
    for factor in (8, 2, 1) if coarser is None else (1,):
        nu.assign(factor * NU)
        solver.solve()
    return flow


def _shedding(steady: Function, coarser: Function | None, duration: float) -> Function:
    """Go on from the flow on the coarser mesh, or else upset the steady flow by one swing of the cylinder."""
    Z, speed = steady.function_space(), Constant(0.0)
    flow, old, older = (steady.copy(deepcopy=True) for _ in range(3))
    if coarser is not None:
        _prolong(coarser, flow)
    (y, p), (y_old, _), (v, _) = split(flow), split(old), TestFunctions(Z)
    step = inner(y - y_old, v) / SPIN_UP_STEP * dx + 0.5 * (_momentum(Z, y) + _momentum(Z, y_old)) + _pressure(Z, y, p)
    problem = NonlinearVariationalProblem(step, flow, _conditions(Z, speed * _tangent(Z.sub(0).mesh())))
    # One Newton step from an extrapolated guess keeps the order of the trapezoidal rule.
    solver = NonlinearVariationalSolver(problem, solver_parameters={**MUMPS, "snes_type": "ksponly"})
    old.assign(flow)
    for time in SPIN_UP_STEP * np.arange(1, round(duration / SPIN_UP_STEP) + 1):
        speed.assign(np.sin(6 * np.pi * time) if coarser is None and time < 1 / 3 else 0)
        older.assign(old), old.assign(flow), flow.assign(2 * old - older)
        solver.solve()
    return flow
