"""Shapes by pyadjoint's derivatives, with L-BFGS in an elastic metric, as in Fireshape."""

import time
from importlib import import_module
from typing import Any

import firedrake as fd
import numpy as np

import kktsolve as kkt
from benchmarks.cases import Case, problem_of
from benchmarks.forward import CHOLESKY, CYCLE, FULL_CYCLE
from benchmarks.runner import ACCURACY

_MOST_STEPS, _HISTORY = 200, 20


def shape(case: Case, is_accurate: Any, rtol: float = ACCURACY, **options: Any) -> None:
    result = kkt.solve(problem_of(case), rtol=rtol, **options)
    counts = {"iterations": result.iterations, "linear_iterations": sum(result.linear_iterations)}
    case["notes"] = {"objective": result.objective, "unknowns": result.unknowns, **counts}


def _solve_state(case: Case, parameters: Any) -> None:
    y = case["state"]
    linear = fd.replace(case["equation"], {y: fd.TrialFunction(y.function_space())})
    load = fd.rhs(linear) + fd.Constant(0.0) * fd.TestFunction(y.function_space()) * fd.dx
    fd.solve(fd.lhs(linear) == load, y, case["bcs"], solver_parameters=parameters)


def shape_forward(case: Case, is_accurate: Any, kind: str) -> None:
    _solve_state(case, {"lu": CHOLESKY, "mg": CYCLE, "nested-mg": FULL_CYCLE}[kind])


def shape_by_pyadjoint(case: Case, is_accurate: Any, fixed: Any = (), objective: float | None = None) -> None:
    """It stops once it is about as low as an ``objective``, or else when a step hardly changes the shape.

    All its vertices are free, so its optimum is not quite ours. Only the motion along the normals counts.
    """
    adjoint = import_module("firedrake.adjoint")
    started, mesh = time.perf_counter(), case["control"].mesh
    space = mesh.coordinates.function_space()
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    held = [fd.DirichletBC(space, 0, fixed)] if fixed else []
    springs = 0 if fixed else fd.inner(trial, test)
    metric = fd.assemble((fd.inner(fd.sym(fd.grad(trial)), fd.grad(test)) + springs) * fd.dx, bcs=held)
    solver, motion = fd.LinearSolver(metric, solver_parameters=CHOLESKY), fd.Function(space)
    adjoint.continue_annotation()
    with adjoint.set_working_tape():
        mesh.coordinates.assign(mesh.coordinates + motion)
        _solve_state(case, CHOLESKY)
        value = fd.assemble(case["objective"])
        functional = adjoint.ReducedFunctional(value, adjoint.Control(motion))
    adjoint.pause_annotation()

    def gradient() -> np.ndarray:
        found = functional.derivative()
        for each in held:
            each.zero(found)
        return found.dat.data_ro.ravel().copy()

    def riesz(dual: np.ndarray) -> np.ndarray:
        solver.solve(found := fd.Function(space), fd.Cofunction(space.dual(), val=dual.reshape(motion.dat.shape)))
        return found.dat.data_ro.ravel().copy()

    def normal_motion(values: np.ndarray) -> float:
        return float(fd.assemble(fd.dot(fd.Function(space, val=values), fd.FacetNormal(mesh)) ** 2 * fd.ds) ** 0.5)

    x, pairs, slope, steps = np.zeros(space.dim()), list[tuple[np.ndarray, np.ndarray]](), gradient(), 0
    is_done = False
    while not is_done and steps < (_MOST_STEPS if space.dim() > 5000 else 2):
        direction, shares = -slope, list[float]()
        for step, change in pairs[::-1]:
            shares.insert(0, step @ direction / (step @ change))
            direction = direction - shares[0] * change
        direction = riesz(direction) * (
            pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ riesz(pairs[-1][1])) if pairs else 1
        )
        for (step, change), share in zip(pairs, shares, strict=True):
            direction += (share - change @ direction / (step @ change)) * step
        while not (lower := functional(fd.Function(space, val=x + direction))) <= value + 1e-4 * slope @ direction:
            direction /= 2
        x, value, before, slope, steps = x + direction, lower, slope, gradient(), steps + 1
        pairs = [*pairs[1 - _HISTORY :], *[(direction, slope - before)] * bool(direction @ (slope - before) > 0)]
        if objective is None:
            is_done = normal_motion(direction) <= ACCURACY * normal_motion(x)
        else:
            is_done = value <= objective + ACCURACY * abs(objective)
    case["notes"] = {"seconds": time.perf_counter() - started, "iterations": steps, "certificate": 0}
    case["notes"]["objective"] = float(value)
    case["notes"] |= {"failure": "no convergence"} if steps == _MOST_STEPS else {}
