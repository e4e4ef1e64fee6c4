"""Bringing a string to rest by a distributed force and by the slopes at its ends.

The problem of section 7 of Evtushenko, "Computation of Exact Gradients in Distributed Dynamic
Systems", written as a first-order system.
"""

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunctions,
    UnitIntervalMesh,
    as_vector,
    ds,
    dx,
    exp,
    split,
)

import kktsolve as kkt


def build(refine: int = 1, alpha: float = 1e-2, speed: float = 1.0, steps: int = 64) -> kkt.TransientProblem:
    mesh = MeshHierarchy(UnitIntervalMesh(32), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    state, force, slopes = Function(V * V, name="string"), Function(V, name="force"), Function(V, name="slopes")
    for field, name in zip(state.subfunctions, ("displacement", "velocity"), strict=True):
        field.rename(name)
    (z, w), (r, s) = split(state), TestFunctions(V * V)
    stiffness = Constant(speed**2)
    return kkt.TransientProblem(
        objective=Constant(alpha) / 2 * (force**2 * dx + slopes**2 * ds),
        terminal_objective=(z**2 + w**2) / 2 * dx,
        equation=(-w * r + stiffness * z.dx(0) * s.dx(0) - force * s) * dx - stiffness * slopes * s * ds,
        state=state,
        control=[force, slopes],
        times=np.linspace(0, 1, steps + 1),
        initial=as_vector([exp(-50 * (SpatialCoordinate(mesh)[0] - 0.4) ** 2), 0]),
        scheme="cG1",
    )
