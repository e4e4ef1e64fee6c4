"""What an accuracy costs: schemes in time, estimates, and adaptive against uniform refinement."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, Function, dot, ds, dx, grad, inner

import kktsolve as kkt
from benchmarks.cases import Case, problem_of
from benchmarks.runner import ACCURACY
from kktsolve.problems import cylinder

Build = Callable[[Any], kkt.Problem]


def estimated(case: Case, is_accurate: Any) -> None:
    problem = problem_of(case)
    result, started = kkt.solve(problem, rtol=ACCURACY), time.perf_counter()
    kkt.estimate(problem, result)
    case["notes"] = {"seconds": time.perf_counter() - started, "before": result.seconds, "certificate": 0}


def objective(case: Case, is_accurate: Any) -> None:
    result = kkt.solve(problem_of(case), rtol=ACCURACY)
    case["notes"] = {"objective": result.objective, "unknowns": result.unknowns}
    case["notes"] |= {"linear_iterations": sum(result.linear_iterations), "solves": len(result.linear_iterations)}


def _tracking(mesh: Any, degree: int, target: Any, cost: Any, **changes: Any) -> kkt.Problem:
    V = fd.FunctionSpace(mesh, "P", degree)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    arguments = {"equation": (inner(grad(y), grad(v)) - u * v) * dx, "bcs": DirichletBC(V, 0, "on_boundary"), **changes}
    return kkt.Problem(objective=((y - target) ** 2 + cost * u**2) / 2 * dx, state=y, control=u, **arguments)


def _corner() -> tuple[Any, Build, Any]:
    places = np.array([(x, y) for x in np.linspace(-1, 1, 9) for y in np.linspace(-1, 1, 9)])
    cells = [(k, k + step, k + 10) for k in range(71) if k % 9 < 8 and not (k >= 36 and k % 9 < 4) for step in (1, 9)]
    used, corners = np.unique(cells, return_inverse=True)
    given = slice(None if fd.COMM_WORLD.rank == 0 else 0)
    plex = fd.PETSc.DMPlex().createFromCellList(
        2, np.reshape(corners, (-1, 3))[given].astype(fd.PETSc.IntType), places[used][given]
    )
    return fd.Mesh(plex), lambda mesh: _tracking(mesh, 2, Constant(1.0), Constant(1e-2)), None


def _point_multiplier() -> tuple[Any, Build, Any]:
    def build(mesh: Any) -> kkt.Problem:
        x = fd.SpatialCoordinate(mesh) - Constant((0.5, 0.5))
        cone = Constant(0.05) + fd.sqrt(dot(x, x))
        return _tracking(mesh, 2, Constant(1.0), Constant(1e-2), state_bounds=(None, cone))

    return fd.UnitSquareMesh(8, 8), build, None


def _drag() -> tuple[Any, Build, Any]:
    def build(mesh: Any) -> kkt.Problem:
        return cylinder.on_mesh(mesh, alpha=0.1)

    def drag(problem: Any) -> Any:
        (y, p), n = fd.split(problem.state), fd.FacetNormal(problem.mesh)
        return Constant(-500.0) * (Constant(1e-3) * dot(grad(y), n) - p * n)[0] * ds(cylinder.CYLINDER)

    return cylinder.channel(0)[0], build, drag


def _value(problem: Any, result: kkt.Result, goal: Any) -> float:
    return result.objective if goal is None else fd.assemble(goal(problem))


def uniform(case: Case, is_accurate: Any) -> None:
    first, build, goal = _KINDS[case["kind"]]()
    meshes = cylinder.channel(case["refine"]) if goal else fd.MeshHierarchy(first, case["refine"])
    result = kkt.solve(problem := build(meshes[-1]), rtol=ACCURACY)
    case["notes"] = {"value": _value(problem, result, goal), "unknowns": result.unknowns, "seconds": result.seconds}


def adaptive(case: Case, is_accurate: Any, tolerance: float) -> None:
    """The small run that compiles the kernels has at most one refinement."""
    first, build, goal = _KINDS[case["kind"]]()
    started, most = time.perf_counter(), 2e6 if case["refine"] > 1 else 12_000
    result = kkt.adapt(build, first, tolerance, goal, most, rtol=ACCURACY)
    last = result.stages[-1]
    case["notes"] = {"value": last["value"], "exact": last["value"] + last["estimate"], "unknowns": result.unknowns}
    case["notes"] |= {"seconds": time.perf_counter() - started, "certificate": 0}


_KINDS = {"corner": _corner, "point multiplier": _point_multiplier, "drag": _drag}
