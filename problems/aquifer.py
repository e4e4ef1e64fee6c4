"""The log-transmissivity of an aquifer from the heads in some wells, under a Matérn prior, in SI units.

Water flows through a square kilometre between two rivers, and rain recharges it. The readings come from a finer,
unrelated mesh.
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
    SquareMesh,
    TestFunction,
    dx,
    exp,
    grad,
    inner,
    solve,
)

import kktsolve as kkt

SIDE, MEAN = 1000.0, float(np.log(1e-3))


def build(
    refine: int = 2, wells: int = 50, noise: float = 0.02, deviation: float = 1.0, length: float = 400.0
) -> kkt.Problem:
    """``noise`` is the standard deviation of the heads in m. ``deviation`` and ``length`` in m are the prior's."""
    random = np.random.default_rng(0)
    points, survey = random.uniform(0.05 * SIDE, 0.95 * SIDE, (wells, 2)), SquareMesh(45, 45, SIDE, comm=COMM_SELF)
    head, field, equation, rivers = _flow(survey)
    field.interpolate(truth(survey))
    solve(equation == 0, head, rivers, solver_parameters={"snes_type": "ksponly"})
    readings = PointEvaluator(survey, points).evaluate(head) + noise * random.standard_normal(wells)

    head, field, equation, rivers = _flow(MeshHierarchy(SquareMesh(8, 8, SIDE), refine)[-1])
    spread, reach = Constant(deviation, name="deviation"), Constant(length, name="length")
    return kkt.Problem(
        observations=kkt.Observations(points, readings, covariance=noise**2),
        prior=kkt.Matern(field, deviation=spread, length=reach, mean=MEAN),
        equation=equation,
        state=head,
        control=field,
        bcs=rivers,
    )


def truth(mesh: Any) -> Any:
    """A lens of gravel and one of clay."""
    a, b = SpatialCoordinate(mesh) / SIDE
    return (
        MEAN
        + 1.5 * exp(-((a - 0.3) ** 2 + (b - 0.6) ** 2) / 0.04)
        - 1.5 * exp(-((a - 0.7) ** 2 + (b - 0.35) ** 2) / 0.03)
    )


def _flow(mesh: Any) -> tuple[Function, Function, Any, DirichletBC]:
    V = FunctionSpace(mesh, "P", 1)
    head, field, v = Function(V, name="head"), Function(V, name="log_transmissivity").assign(MEAN), TestFunction(V)
    equation = (exp(field) * inner(grad(head), grad(v)) - Constant(5e-9, name="recharge") * v) * dx(degree=2)
    return head, field, equation, DirichletBC(V, 100 + 10 * SpatialCoordinate(mesh)[1] / SIDE, (3, 4))
