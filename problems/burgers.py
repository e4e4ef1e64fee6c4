"""Keeping a step profile in place under Burgers' equation.

The discretisation is that of Heinkenschloss, "Numerical Solution of Implicitly Constrained
Optimization Problems", section 6. As there, the objective leaves out the constant ½‖z‖².
"""

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    conditional,
    dx,
)

import kktsolve as kkt


def build(
    refine: int = 0, nu: float = 0.01, omega: float = 0.05, cells: int = 80, steps: int = 80
) -> kkt.TransientProblem:
    """Each refinement doubles both ``cells`` and ``steps``."""
    mesh = UnitIntervalMesh(cells * 2**refine)
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="velocity"), Function(V, name="force"), TestFunction(V)
    ends = DirichletBC(V, 0, "on_boundary")
    step = Function(V).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5 + 1e-10, 1, 0))
    ends.apply(step)
    return kkt.TransientProblem(
        objective=(y**2 + Constant(omega) * u**2) / 2 * dx - step * y * dx(scheme="KMV", degree=1),
        equation=(Constant(nu) * y.dx(0) * v.dx(0) + (y * y.dx(0) - u) * v) * dx,
        state=y,
        control=u,
        bcs=ends,
        times=np.linspace(0, 1, steps * 2**refine + 1),
        initial=step,
        scheme="cG1",
    )
