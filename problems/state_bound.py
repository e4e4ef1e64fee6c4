"""A state bound on the unit disc that is touched at one point, where the multiplier is a Dirac measure.

The optimum is y = u = 4, with the value 29/96π and a multiplier of mass 1.
"""

from typing import Any

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    SquareMesh,
    TestFunction,
    dot,
    dx,
    grad,
    inner,
    ln,
    pi,
)

import kktsolve as kkt


def build(refine: int = 3) -> kkt.Problem:
    meshes = MeshHierarchy(SquareMesh(4, 4, 2, diagonal="crossed"), refine)
    for mesh in meshes:
        # Concentric squares become concentric circles.
        points = mesh.coordinates.dat.data
        points -= 1
        points *= (abs(points).max(axis=1) / np.maximum(np.linalg.norm(points, axis=1), 1e-300))[:, None]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V, name="state"), Function(V, name="source"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    green = (dot(x, x) - ln(dot(x, x))) / (4 * pi)
    return kkt.Problem(
        objective=((y - 4 - 1 / pi + green) ** 2 + (u - 4 - green) ** 2) / 2 * dx(degree=6),
        equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
        state=y,
        control=u,
        state_bounds=(None, 4 + dot(x, x)),
    )


def exact(problem: kkt.Problem, **_: Any) -> dict[str, Any]:
    return {"state": Constant(4.0), "control": Constant(4.0)}
