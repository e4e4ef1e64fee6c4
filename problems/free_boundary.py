"""Bernoulli's free boundary: the insulation of a round pipe that costs least, with its loss of heat.

The pipe has the radius 1, and the outer boundary becomes the circle of radius R, where price = 1 / (R log R)².
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    MeshHierarchy,
    PETSc,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunction,
    conditional,
    dot,
    dx,
    grad,
    inner,
    sqrt,
)
from scipy.spatial import Delaunay

import kktsolve as kkt

PIPE, OUTSIDE = 1, 2


def build(refine: int = 2, price: float = 0.1353352832366127) -> kkt.Problem:
    """The ``price`` of the material is 1 / e² by default, so that R = e. The first shape is an oval, off centre."""
    angles, shares = np.meshgrid(2 * np.pi * np.arange(24) / 24, np.linspace(0, 1, 5))
    ring = triangulated((1 + shares) * np.exp(1j * angles), 1)
    x, facets = SpatialCoordinate(ring), FunctionSpace(ring, "HDiv Trace", 0)
    places = dot(x, x) < 1, dot(x, x) > 1.98**2
    ring = RelabeledMesh(
        ring, [Function(facets).interpolate(conditional(each, 1, 0)) for each in places], [PIPE, OUTSIDE]
    )
    for mesh in movable_hierarchy(ring, refine):
        points = mesh.coordinates
        radius = sqrt(dot(points, points))
        for marker in (PIPE, OUTSIDE):
            DirichletBC(points.function_space(), marker * points / radius, marker).apply(points)
        oval = 1 + (radius - 1) * (0.3 * (points[0] / radius) ** 2 + 0.1 * points[1] / radius)
        points.assign(Function(points.function_space()).interpolate(oval * points))
    V = FunctionSpace(mesh, "P", 2)
    y, v = Function(V, name="temperature"), TestFunction(V)
    return kkt.Problem(
        objective=(inner(grad(y), grad(y)) + Constant(price)) * dx,
        equation=inner(grad(y), grad(v)) * dx,
        state=y,
        control=kkt.Shape(mesh, OUTSIDE),
        bcs=[DirichletBC(V, 1, PIPE), DirichletBC(V, 0, OUTSIDE)],
    )


def triangulated(places: np.ndarray, hole: float) -> Any:
    """Return a mesh of some points in the complex plane, without the disc of this radius."""
    points = np.column_stack([places.real.ravel(), places.imag.ravel()])
    cells = Delaunay(points).simplices
    cells = cells[np.linalg.norm(points[cells], axis=2).max(axis=1) > 1.001 * hole]
    given = slice(None if COMM_WORLD.rank == 0 else 0)
    return Mesh(PETSc.DMPlex().createFromCellList(2, cells[given].astype(PETSc.IntType), points[given]))


def movable_hierarchy(relabelled: Any, refine: int) -> Any:
    """The coordinates of a RelabeledMesh cannot be changed on several ranks, but a copy of them can."""
    return MeshHierarchy(Mesh(relabelled.coordinates.copy(deepcopy=True)), refine)
