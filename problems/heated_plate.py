"""Four heaters make a steel plate follow a ramp of temperature, under a cap, in SI units. It suits a closed loop.

The plate measures 0.3 by 0.2 m and is 1 cm thick. Both faces lose heat by convection and radiation.
"""

import numpy as np
from firedrake import (
    And,
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    TestFunction,
    conditional,
    dx,
    grad,
    inner,
    min_value,
)

import kktsolve as kkt

ZONES = (0.0, 0.10, 0.0, 0.05), (0.20, 0.30, 0.0, 0.10), (0.05, 0.15, 0.10, 0.20), (0.20, 0.25, 0.15, 0.20)
AMBIENT, GOAL, RAMP_SECONDS = 293.0, 450.0, 600.0
THICKNESS, AREA, HEAT_CAPACITY, RADIATION = 0.01, 0.06, 7850 * 470.0, 0.8 * 5.67e-8


def build(
    refine: int = 2,
    steps: int = 20,
    horizon: float = 600.0,
    cap: float | None = 455.0,
    power: float = 600.0,
    convection: float = 10.0,
    scheme: str = "dG0",
) -> kkt.TransientProblem:
    """``horizon`` is in s, the temperature's ``cap`` in K, a heater's ``power`` in W and ``convection`` in W/m²K."""
    mesh = MeshHierarchy(RectangleMesh(6, 4, 0.3, 0.2), refine)[-1]
    V, cells, R = FunctionSpace(mesh, "P", 1), FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "R", 0)
    T, v, x, t = (
        Function(V, name="temperature").assign(AMBIENT),
        TestFunction(V),
        SpatialCoordinate(mesh),
        Constant(0.0, name="t"),
    )
    heaters = [Function(R, name=f"heater_{number}") for number in range(1, 5)]
    flux = 0
    for heater, (left, right, bottom, top) in zip(heaters, ZONES, strict=True):
        is_inside = And(And(x[0] > left, x[0] < right), And(x[1] > bottom, x[1] < top))
        flux += heater * Function(cells).interpolate(conditional(is_inside, 1 / ((right - left) * (top - bottom)), 0))
    conductivity, film = Constant(45.0, name="conductivity"), Constant(convection, name="convection")
    loss = 2 * (film * (T - AMBIENT) + RADIATION * (T**4 - AMBIENT**4))
    ramp = AMBIENT + (GOAL - AMBIENT) * min_value(t / RAMP_SECONDS, 1)
    return kkt.TransientProblem(
        objective=((T - ramp) ** 2 + 1e-4 * sum(heater**2 for heater in heaters)) / AREA * dx,
        equation=(THICKNESS * conductivity * inner(grad(T), grad(v)) + (loss - flux) * v) * dx,
        mass=THICKNESS * HEAT_CAPACITY * T * v * dx,
        state=T,
        control=heaters,
        times=np.linspace(0, horizon, steps + 1),
        time=t,
        initial=AMBIENT,
        scheme=scheme,
        control_bounds=(0, power),
        state_bounds=None if cap is None else (None, Constant(cap, name="cap")),
    )
