"""The cross-section of a given area that resists torsion most: the disc, as Saint-Venant conjectured.

The integral of the stress function is then area² / 8π.
"""

import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitDiskMesh,
    UnitSquareMesh,
    as_vector,
    dot,
    dx,
    grad,
    inner,
    sqrt,
)

import kktsolve as kkt

AXES = 1.4, 1 / 1.4


def build(refine: int = 2, start: str = "ellipse", degree: int = 2) -> kkt.Problem:
    """``start`` is "ellipse" or "square". Both have the area π."""
    if start not in ("ellipse", "square"):
        raise kkt.ProblemError(f"start must be 'ellipse' or 'square', not {start!r}.")
    meshes = MeshHierarchy(UnitDiskMesh(2) if start == "ellipse" else UnitSquareMesh(8, 8), refine)
    for mesh in meshes:
        points, x = mesh.coordinates, SpatialCoordinate(mesh)
        if start == "ellipse":
            DirichletBC(points.function_space(), points / sqrt(dot(points, points)), "on_boundary").apply(points)
        stretched = as_vector([AXES[0] * x[0], AXES[1] * x[1]]) if start == "ellipse" else np.pi**0.5 * x
        points.assign(Function(points.function_space()).interpolate(stretched))
    V = FunctionSpace(mesh, "P", degree)
    y, v = Function(V, name="stress_function"), TestFunction(V)
    return kkt.Problem(
        objective=-y * dx,
        equation=(inner(grad(y), grad(v)) - v) * dx,
        state=y,
        control=kkt.Shape(mesh, "on_boundary"),
        bcs=DirichletBC(V, 0, "on_boundary"),
        constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=np.pi, name="area")],
    )
