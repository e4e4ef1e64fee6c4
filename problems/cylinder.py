"""Reducing the dissipation of the flow past a cylinder, by the velocity on the cylinder's surface.

Without control this is benchmark 2D-1 of Schäfer and Turek, "Benchmark Computations of Laminar
Flow Around a Cylinder".
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    MeshHierarchy,
    PETSc,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    as_vector,
    conditional,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
    split,
    sqrt,
)
from scipy.spatial import Delaunay

import kktsolve as kkt

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, np.array([0.2, 0.2]), 0.05
INLET, WALLS, CYLINDER, NEAR_WAKE = 1, 2, 3, 4


def build(refine: int = 1, alpha: float = 1e-2, nu: float = 1e-3, bound: float | None = None) -> kkt.Problem:
    """``bound`` limits each component of the surface velocity; 0 gives the uncontrolled flow."""
    return _problem(channel(refine)[-1], alpha, nu, bound)


def on_mesh(mesh: Any, alpha: float = 1e-2, nu: float = 1e-3, bound: float | None = None) -> kkt.Problem:
    """State the problem on any refinement of the channel, whose new vertices it puts on the cylinder."""
    _round_off(mesh)
    return _problem(mesh, alpha, nu, bound)


def _problem(mesh: Any, alpha: float, nu: float, bound: float | None) -> kkt.Problem:
    V = VectorFunctionSpace(mesh, "P", 2)
    Z = V * FunctionSpace(mesh, "P", 1)
    state, u = Function(Z, name="flow"), Function(V, name="surface_velocity")
    for field, name in zip(state.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(state), TestFunctions(Z)
    height = SpatialCoordinate(mesh)[1] / HEIGHT
    viscosity = Constant(nu)
    return kkt.Problem(
        objective=viscosity / 2 * inner(grad(y), grad(y)) * dx + Constant(alpha) / 2 * inner(u, u) * ds(CYLINDER),
        equation=(viscosity * inner(grad(y), grad(v)) + inner(dot(grad(y), y), v) - p * div(v) - q * div(y)) * dx,
        state=state,
        control=u,
        bcs=[
            DirichletBC(Z.sub(0), as_vector([1.2 * height * (1 - height), 0]), INLET),
            DirichletBC(Z.sub(0), 0, WALLS),
            DirichletBC(Z.sub(0), u, CYLINDER),
        ],
        control_bounds=None if bound is None else (-bound, bound),
    )


def channel(refine: int, comm: Any = COMM_WORLD) -> Any:
    """Return a hierarchy of meshes, each with its vertices on the cylinder."""
    meshes = MeshHierarchy(_base_mesh(comm), refine)
    for mesh in meshes[1:]:
        _round_off(mesh)
    return meshes


def _round_off(mesh: Any) -> None:
    points = mesh.coordinates
    offset = points - as_vector(CENTRE)
    on_circle = as_vector(CENTRE) + RADIUS * offset / sqrt(dot(offset, offset))
    DirichletBC(points.function_space(), on_circle, CYLINDER).apply(points)


def _base_mesh(comm: Any) -> Any:
    """Triangulate rings around the cylinder and a grid elsewhere, and mark the boundaries and the near wake."""
    rings = []
    for layer in range(6):
        angles = 2 * np.pi * (np.arange(32) + layer / 2) / 32
        rings.append(CENTRE + RADIUS * 1.2**layer * np.column_stack([np.cos(angles), np.sin(angles)]))
    columns = np.concatenate([np.linspace(0, 0.6, 18)[:-1], np.geomspace(0.6, LENGTH, 20)])
    grid = np.reshape(np.meshgrid(columns, np.linspace(0, HEIGHT, 13)), (2, -1)).T
    points = np.vstack([*rings, grid[np.linalg.norm(grid - CENTRE, axis=1) > 0.14]])
    cells = Delaunay(points).simplices
    cells = cells[np.linalg.norm(points[cells].mean(axis=1) - CENTRE, axis=1) > RADIUS]
    given = slice(None if comm.rank == 0 else 0)
    mesh = Mesh(
        PETSc.DMPlex().createFromCellList(2, cells[given].astype(PETSc.IntType), points[given], comm=comm), comm=comm
    )

    x, facets = SpatialCoordinate(mesh), FunctionSpace(mesh, "HDiv Trace", 0)
    offset = x - as_vector(CENTRE)
    places = x[0] < 1e-9, abs(x[1] - HEIGHT / 2) > HEIGHT / 2 - 1e-9, sqrt(dot(offset, offset)) < RADIUS
    markers = [Function(facets).interpolate(conditional(place, 1, 0)) for place in places]
    is_behind = And(abs(offset[0] - 0.225) < 0.175, abs(offset[1]) < 0.1)
    markers.append(Function(FunctionSpace(mesh, "DP", 0)).interpolate(conditional(is_behind, 1, 0)))
    return RelabeledMesh(mesh, markers, [INLET, WALLS, CYLINDER, NEAR_WAKE])
