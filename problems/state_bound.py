"""A state bound on the unit disc that is touched at one point, where the multiplier is a Dirac measure.

The optimum is y = u = 4, with the value 29/96π and a multiplier of mass 1.
"""

from typing import Any

from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    SquareMesh,
    TestFunction,
    as_vector,
    dot,
    dx,
    grad,
    inner,
    ln,
    max_value,
    pi,
    sqrt,
)

import kktsolve as kkt


def build(refine: int = 3) -> kkt.Problem:
    meshes = MeshHierarchy(SquareMesh(4, 4, 2, diagonal="crossed"), refine)
    for mesh in meshes:
        # Concentric squares become concentric circles.
        x = mesh.coordinates.copy(deepcopy=True) - as_vector([1, 1])
        mesh.coordinates.interpolate(x * max_value(abs(x[0]), abs(x[1])) / max_value(sqrt(dot(x, x)), 1e-300))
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
