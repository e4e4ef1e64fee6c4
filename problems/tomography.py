"""Electrical impedance tomography: one conductivity from the voltages that several currents give on the boundary.

Each pattern of current is a scenario. The readings come from a finer, unrelated mesh, and have noise.
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    PointEvaluator,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    atan2,
    cos,
    ds,
    dx,
    exp,
    grad,
    inner,
    tanh,
)

import kktsolve as kkt

# The body is earthed through a poor contact all round, which fixes the level of the voltage.
LEAK = 0.1


def build(
    refine: int = 2, patterns: int = 8, alpha: float = 1.0, sensors: int = 32, noise: float = 0.01, ensemble: Any = None
) -> kkt.Problem:
    """``patterns`` are waves of current around the boundary. ``noise`` is the standard deviation of the readings."""
    angles = 2 * np.pi * (np.arange(sensors) + 0.5) / sensors
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    points = 0.5 + 0.5 * rays / abs(rays).max(axis=1, keepdims=True)
    wave, waves = Constant((1.0, 0.0)), [(1 + k // 2, k % 2 * np.pi / 2) for k in range(patterns)]

    survey = UnitSquareMesh(45, 45, comm=COMM_SELF)
    voltage, conductivity, equation = _conduction(survey, wave)
    conductivity.interpolate(truth(survey))
    options = {"snes_type": "ksponly", "pc_type": "lu"}
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(equation, voltage), solver_parameters=options)
    evaluator, random, readings = PointEvaluator(survey, points), np.random.default_rng(0), []
    for pattern in waves:
        wave.assign(pattern)
        solver.solve()
        readings.append(evaluator.evaluate(voltage) + noise * random.standard_normal(sensors))

    mesh = MeshHierarchy(UnitSquareMesh(8, 8, comm=COMM_WORLD if ensemble is None else ensemble.comm), refine)[-1]
    y, m, equation = _conduction(mesh, wave)
    return kkt.Problem(
        objective=Constant(alpha) * (inner(grad(m), grad(m)) + m**2) / 2 * dx,
        observations=kkt.Observations(
            np.tile(points, (patterns, 1)),
            np.concatenate(readings),
            weights=noise**-2,
            scenario=np.repeat(range(patterns), sensors),
        ),
        equation=equation,
        state=y,
        control=m,
        scenarios={wave: waves},
        ensemble=ensemble,
    )


def truth(mesh: Any) -> Any:
    """The logarithm of the conductivity: a spot that conducts well, and one that does not."""
    a, b = SpatialCoordinate(mesh)

    def spot(x: float, y: float, radius: float) -> Any:
        return (1 - tanh(((a - x) ** 2 + (b - y) ** 2 - radius**2) / (0.05 * radius))) / 2

    return 1.2 * spot(0.3, 0.68, 0.17) - 1.2 * spot(0.68, 0.32, 0.17)


def _conduction(mesh: Any, wave: Constant) -> tuple[Function, Function, Any]:
    V, (a, b) = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    y, m, v = Function(V, name="voltage"), Function(V, name="log_conductivity"), TestFunction(V)
    current = wave[0] * cos(wave[0] * atan2(b - 0.5, a - 0.5) + wave[1])
    return y, m, exp(m) * inner(grad(y), grad(v)) * dx(degree=2) + (LEAK * y - current) * v * ds(degree=4)
