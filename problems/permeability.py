"""A log-conductivity from noisy pressure readings at points, with a smoothing cost.

Water flows from the top of the square to its bottom. The readings come from a finer, unrelated
mesh, so no discretisation can fit them exactly.
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_SELF,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    PointEvaluator,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    dx,
    exp,
    grad,
    inner,
    solve,
    sqrt,
    tanh,
)

import kktsolve as kkt

# Below this slope the total variation is rounded off.
ROUNDING = 0.5


def build(
    refine: int = 2, alpha: float = 2.0, sensors: int = 200, noise: float = 0.005, cost: str = "H1"
) -> kkt.Problem:
    """``cost`` is H1 or TV, a smoothed total variation. ``noise`` is the standard deviation of the readings."""
    if cost not in ("H1", "TV"):
        raise kkt.ProblemError("cost must be H1 or TV.")
    random = np.random.default_rng(0)
    points, survey = random.uniform(0.05, 0.95, (sensors, 2)), UnitSquareMesh(45, 45, comm=COMM_SELF)
    pressure, conductivity, equation, bc = _darcy(survey)
    conductivity.interpolate(truth(survey))
    solve(equation == 0, pressure, bc)
    readings = PointEvaluator(survey, points).evaluate(pressure) + noise * random.standard_normal(sensors)

    y, m, equation, bc = _darcy(MeshHierarchy(UnitSquareMesh(8, 8), refine)[-1])
    slope = inner(grad(m), grad(m))
    smoothness = slope / 2 if cost == "H1" else 4 * sqrt(slope + ROUNDING**2)
    return kkt.Problem(
        objective=Constant(alpha) * (smoothness + m**2 / 2) * dx(degree=2),
        observations=kkt.Observations(points, readings, weights=noise**-2),
        equation=equation,
        state=y,
        control=m,
        bcs=bc,
    )


def truth(mesh: Any) -> Any:
    """A permeable lens and a tight one."""
    a, b = SpatialCoordinate(mesh)

    def lens(x: float, y: float, radius: float) -> Any:
        return (1 - tanh(((a - x) ** 2 + 2 * (b - y) ** 2 - radius**2) / (0.05 * radius))) / 2

    return 1.5 * lens(0.32, 0.65, 0.24) - 1.5 * lens(0.68, 0.33, 0.22)


def _darcy(mesh: Any) -> tuple[Function, Function, Any, DirichletBC]:
    V = FunctionSpace(mesh, "P", 1)
    y, m = Function(V, name="pressure"), Function(V, name="log_conductivity")
    equation = exp(m) * inner(grad(y), grad(TestFunction(V))) * dx(degree=2)
    return y, m, equation, DirichletBC(V, SpatialCoordinate(mesh)[1], (3, 4))
