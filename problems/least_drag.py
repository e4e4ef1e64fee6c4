"""The body of a given volume that has the least drag in Stokes flow. It is round about its axis.

Pironneau, "On optimum profiles in Stokes flow", showed that its ends are cones with a half-angle of 60°. Bourot,
"On the numerical computation of the optimum profile in Stokes flow", found 0.954 of the drag of a sphere.
"""

import numpy as np
from firedrake import (
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    assemble,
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

import kktsolve as kkt
from kktsolve.problems.free_boundary import movable_hierarchy, triangulated

BODY, AXIS, FAR = 1, 2, 3


def build(refine: int = 1, distance: float = 200.0) -> kkt.Problem:
    """The flow is uniform at this ``distance``. The objective is the drag over 6π, that of a unit sphere."""
    radii = np.geomspace(1, distance, round(4 * np.log(distance)))
    half = triangulated(np.outer(radii, np.exp(1j * np.linspace(0, np.pi, 17))).round(12), 1)
    x, facets = SpatialCoordinate(half), FunctionSpace(half, "HDiv Trace", 0)
    places = dot(x, x) < 1, x[1] < 1e-9, dot(x, x) > (0.99 * distance) ** 2
    marks = [Function(facets).interpolate(conditional(each, 1, 0)) for each in places]
    for mesh in movable_hierarchy(RelabeledMesh(half, marks, [BODY, AXIS, FAR]), refine):
        points = mesh.coordinates
        DirichletBC(points.function_space(), points / sqrt(dot(points, points)), BODY).apply(points)
    Z = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
    flow, (z, r) = Function(Z, name="flow"), SpatialCoordinate(mesh)
    for field, name in zip(flow.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q), dV = split(flow), TestFunctions(Z), dx(degree=5)
    slices = -np.pi * r**2 * FacetNormal(mesh)[1]
    return kkt.Problem(
        objective=(r * inner(grad(y), grad(y)) + y[1] ** 2 / r) / 3 * dV,
        equation=(r * inner(grad(y), grad(v)) + y[1] * v[1] / r - p * (r * div(v) + v[1]) - q * (r * div(y) + y[1]))
        * dV,
        state=flow,
        control=kkt.Shape(mesh, BODY, sliding=AXIS),
        bcs=[DirichletBC(Z.sub(0).sub(1), 0, AXIS), DirichletBC(Z.sub(0), (1, 0), FAR), DirichletBC(Z.sub(0), 0, BODY)],
        constraints=[
            kkt.IntegralConstraint(slices * ds(BODY), equals=assemble(slices * ds(BODY)), name="volume"),
            kkt.IntegralConstraint(z * slices * ds(BODY), equals=0, name="centroid"),
        ],
    )
