"""The benchmark problems, as arguments that kktsolve and its rivals all start from."""

import itertools
import math
from importlib import import_module
from typing import Any

import firedrake as fd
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
    UnitCubeMesh,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
)

import kktsolve as kkt

Case = dict[str, Any]


def poisson(refine: int, alpha: float, bound: float | None = None, limit: float | None = None) -> Case:
    """Track the indicator function of a quarter of the square."""
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1]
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


def _arguments(problem: Any) -> Case:
    return {name: value for name, value in vars(problem._arguments).items() if value is not None}


def catalogue(name: str, has_groups: bool = False, **parameters: Any) -> Case:
    """If it ``has_groups``, each rank has the whole mesh, and a share of the scenarios or else of the time steps."""
    if has_groups:
        parameters["ensemble"] = fd.Ensemble(fd.COMM_WORLD, 1)
    return _arguments(import_module(f"kktsolve.problems.{name}").build(**parameters))


def refinement(refine: int, kind: str) -> Case:
    """The solvers for these build their own meshes."""
    return {"refine": refine, "kind": kind}


def travelling_disc(refine: int) -> Case:
    """The problem of Firedrake's demo of shape optimisation: the unit disc must become another, of the radius 1.1."""
    for mesh in MeshHierarchy(fd.UnitDiskMesh(2), refine):
        points = mesh.coordinates
        DirichletBC(points.function_space(), points / fd.sqrt(inner(points, points)), "on_boundary").apply(points)
    V, offset = FunctionSpace(mesh, "P", 2), SpatialCoordinate(mesh) - Constant((0.5, 0.5))
    y, v = Function(V), TestFunction(V)
    return {
        "objective": (y - 1.21 + inner(offset, offset)) ** 2 * dx,
        "equation": (inner(grad(y), grad(v)) - 4 * v) * dx,
        "state": y,
        "control": kkt.Shape(mesh, "on_boundary"),
        "bcs": [DirichletBC(V, 0, "on_boundary")],
    }


def _flow(mesh: Any, nu: float) -> Case:
    """Return Taylor–Hood elements, a control like the velocity, and the Navier–Stokes equations without it."""
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state = Function(Z)
    (y, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
    momentum = Constant(nu) * inner(grad(y), grad(v)) + inner(fd.dot(grad(y), y), v)
    return {"equation": (momentum - p * fd.div(v) - q * fd.div(y)) * dx, "state": state, "control": Function(V)}


def cavity_without_hierarchy(refine: int, cells: int, dimension: int) -> Case:
    """The catalogue's cavity, forced everywhere, on a mesh that was never refined. ``refine`` 0 gives a tiny one."""
    cells = cells if refine else 2
    mesh = UnitSquareMesh(cells, cells) if dimension == 2 else UnitCubeMesh(cells, cells, cells)
    return _cavity(mesh, dimension)


def _cavity(mesh: Any, dimension: int) -> Case:
    case, x = _flow(mesh, 1e-2), SpatialCoordinate(mesh)
    Z, y, u = case["state"].function_space(), fd.split(case["state"])[0], case["control"]
    speed = math.prod(16 * x[i] ** 2 * (1 - x[i]) ** 2 for i in range(dimension - 1))
    lid = DirichletBC(Z.sub(0), fd.as_vector([speed] + [0] * (dimension - 1)), 2 * dimension)
    return case | {
        "objective": (inner(y, y) + Constant(1e-2) * inner(u, u)) / 2 * dx,
        "equation": case["equation"] - inner(u, fd.TestFunctions(Z)[0]) * dx,
        "bcs": [lid, DirichletBC(Z.sub(0), 0, tuple(range(1, 2 * dimension)))],
    }


def backward_step(refine: int, reynolds: float) -> Case:
    """Gartling's channel, steered towards Poiseuille flow by the velocity on the face of the step."""
    base = fd.RectangleMesh(20, 4, 10, 0.5, originY=-0.5)
    a, b = SpatialCoordinate(base)
    is_face = Function(FunctionSpace(base, "HDiv Trace", 0)).interpolate(conditional(And(a < 1e-8, b < 0), 1, 0))
    mesh = MeshHierarchy(fd.RelabeledMesh(base, [is_face], [5]), refine)[-1]
    case, b = _flow(mesh, 1 / reynolds), SpatialCoordinate(mesh)[1]
    Z, y, u = case["state"].function_space(), fd.split(case["state"])[0], case["control"]
    gap, inflow = y - fd.as_vector([3 * (0.25 - b**2), 0]), fd.as_vector([fd.max_value(0, 24 * b * (0.5 - b)), 0])
    return case | {
        "objective": inner(gap, gap) / 2 * dx + inner(u, u) / 2 * fd.ds(5),
        "bcs": [DirichletBC(Z.sub(0), value, side) for value, side in ((inflow, 1), (u, 5), (0, (3, 4)))],
    }


def refined_cavity(refine: int, base: int) -> Case:
    """The cavity with bounds on a force that acts everywhere, on a refined mesh of ``base``² boxes."""
    return _cavity(MeshHierarchy(UnitSquareMesh(base, base), refine)[-1], 2) | {"control_bounds": (-0.25, 0.25)}


def limited_means(refine: int, boxes: int, upper: float) -> Case:
    """Poisson control with a limit on the mean of the state in each of ``boxes``² parts of the square."""
    case = poisson(refine, 1e-4)
    y, cells = case["state"], FunctionSpace(case["state"].function_space().mesh(), "DG", 0)
    corner, width = Constant((0, 0)), Constant(1 / boxes)
    place = (SpatialCoordinate(cells.mesh()) - corner) / width - fd.as_vector([0.5, 0.5])
    is_inside, constraints = And(abs(place[0]) < 0.5, abs(place[1]) < 0.5), []
    for row, column in itertools.product(range(boxes), repeat=2):
        corner.assign((row / boxes, column / boxes))
        weight = Function(cells).interpolate(conditional(is_inside, width**-2, 0))
        constraints.append(kkt.IntegralConstraint(weight * y * dx, upper=upper))
    return case | {
        "objective": ((y - 1) ** 2 + Constant(1e-4) * case["control"] ** 2) / 2 * dx,
        "constraints": constraints,
    }


def limited_scenarios(refine: int, scenarios: int, upper: float) -> Case:
    """Poisson control under an uncertain source, with a limit on the mean of the state in each scenario."""
    case, source = poisson(refine, 1e-3), Constant(0.0)
    return case | {
        "equation": case["equation"] - source * case["equation"].arguments()[0] * dx,
        "scenarios": {source: np.linspace(0, 1, scenarios)},
        "constraints": [kkt.IntegralConstraint(case["state"] * dx, upper=upper)],
    }


def one_number(refine: int, steps: int) -> Case:
    """Fit a diffusivity to the decay of a mode, on 49 nodes."""
    mesh = UnitSquareMesh(6, 6)
    y, diffusivity = Function(FunctionSpace(mesh, "P", 1)), Function(FunctionSpace(mesh, "R", 0)).assign(0.5)
    (a, b), t = SpatialCoordinate(mesh), Constant(0.0)
    mode = Function(y.function_space()).interpolate(fd.cos(fd.pi * a) * fd.cos(fd.pi * b))
    return {
        "objective": (y - fd.exp(-2 * t) * mode) ** 2 * dx,
        "equation": diffusivity * inner(grad(y), grad(TestFunction(y.function_space()))) * dx,
        "state": y,
        "parameters": diffusivity,
        "times": np.linspace(0, 1, steps + 1),
        "time": t,
        "initial": mode,
    }


def problem_of(case: Case) -> Any:
    arguments = {name: value for name, value in case.items() if name not in ("controls", "notes")}
    return (kkt.TransientProblem if "times" in case else kkt.Problem)(**arguments)
