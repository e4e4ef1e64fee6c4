"""The benchmark problems, as arguments that kktsolve and its rivals all start from."""

from typing import Any

import numpy as np
from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
)
from kktsolve.problems import burgers as burgers_problem
from kktsolve.problems import cavity as cavity_problem

import kktsolve as kkt

Case = dict[str, Any]


def poisson(refine: int, alpha: float, bound: float | None = None, limit: float | None = None, cells: int = 8) -> Case:
    """Track the indicator function of a quarter of the square."""
    mesh = MeshHierarchy(UnitSquareMesh(cells, cells), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(conditional(And(x[0] < 0.5, x[1] < 0.5), 1.0, 0.0))
    return {
        "objective": ((y - target) ** 2 + Constant(alpha) * u**2) / 2 * dx,
        "equation": (inner(grad(y), grad(v)) - u * v) * dx,
        "state": y,
        "control": u,
        "bcs": [DirichletBC(V, 0, "on_boundary")],
        "control_bounds": None if bound is None else (-bound, bound),
        "state_bounds": None if limit is None else (None, limit),
    }


def heat(refine: int, alpha: float, steps: int, bound: float | None = None, cells: int = 8) -> Case:
    case = poisson(refine, alpha, bound, cells=cells)
    return {**case, "times": np.linspace(0, 1, steps + 1), "initial": Function(case["state"].function_space())}


def _arguments(problem: Any, *extra: str) -> Case:
    return {name: getattr(problem, name) for name in ("objective", "equation", "state", "control", "bcs", *extra)}


def cavity(refine: int, alpha: float, dimension: int = 2) -> Case:
    return _arguments(cavity_problem.build(refine, alpha, nu=0.01, bound=None, depth=1, dimension=dimension))


def burgers(refine: int) -> Case:
    size = 80 if refine else 4
    return {**_arguments(burgers_problem.build(cells=size, steps=size), "times", "initial"), "scheme": "cG1"}


def unknowns(case: Case) -> int:
    steps = len(case["times"]) - 1 if "times" in case else 1
    return steps * (2 * case["state"].function_space().dim() + case["control"].function_space().dim())


def problem_of(case: Case) -> Any:
    return (kkt.TransientProblem if "times" in case else kkt.Problem)(**case)
