"""The bend of a given area between two offset pipes that dissipates least, in Navier–Stokes flow.

It is modelled on the example of Paganini and Wechsung, "Fireshape: a shape optimization toolbox for Firedrake".
"""

from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    as_vector,
    conditional,
    cos,
    div,
    dot,
    dx,
    grad,
    inner,
    max_value,
    min_value,
    pi,
    split,
)

import kktsolve as kkt
from kktsolve.problems.free_boundary import movable_hierarchy

LENGTH, START, END = 15, 2, 12
INLET, WALLS, BEND = 1, (3, 4), 5


def build(refine: int = 1, reynolds: float = 400.0, offset: float = 4.0) -> kkt.Problem:
    """The pipes have the width 1, and the flow the peak speed 1."""
    strip = RectangleMesh(4 * LENGTH, 8, LENGTH, 1)
    x = SpatialCoordinate(strip)
    is_bend = And(abs(x[1] - 0.5) > 0.499, And(x[0] > START, x[0] < END))
    marks = Function(FunctionSpace(strip, "HDiv Trace", 0)).interpolate(conditional(is_bend, 1, 0))
    for mesh in movable_hierarchy(RelabeledMesh(strip, [marks], [BEND]), refine):
        x, points = SpatialCoordinate(mesh), Function(mesh.coordinates.function_space())
        share = min_value(max_value((x[0] - START) / (END - START), 0), 1)
        points.interpolate(as_vector([x[0], x[1] + offset * (1 - cos(pi * share)) / 2]))
        mesh.coordinates.assign(points)
    Z = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
    flow, viscosity = Function(Z, name="flow"), Constant(1 / reynolds)
    for field, name in zip(flow.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, q) = split(flow), TestFunctions(Z)
    return kkt.Problem(
        objective=viscosity * inner(grad(y), grad(y)) * dx,
        equation=(viscosity * inner(grad(y), grad(v)) + inner(dot(grad(y), y), v) - p * div(v) - q * div(y)) * dx,
        state=flow,
        control=kkt.Shape(mesh, BEND),
        bcs=[DirichletBC(Z.sub(0), as_vector([4 * x[1] * (1 - x[1]), 0]), INLET), DirichletBC(Z.sub(0), 0, WALLS)],
        constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=LENGTH, name="area")],
    )
