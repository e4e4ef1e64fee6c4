"""The stiffest bracket of a given volume in 3D: clamped to a wall, with a load on its end.

Its surface has a price, without which it would grow ever thinner ribs.
"""

from firedrake import (
    BoxMesh,
    Constant,
    DirichletBC,
    Function,
    Identity,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    as_vector,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
    sym,
)

import kktsolve as kkt

LENGTH, WIDTH, HEIGHTS = 2.0, 0.4, (0.6, 0.3)
WALL, END, SIDES, FLANKS = 1, 2, (3, 4), (5, 6)


def build(refine: int = 1, price: float = 0.3, degree: int = 2) -> kkt.Problem:
    """The objective is a multiple of the compliance, plus ``price`` times the area of the top and the bottom."""
    for mesh in MeshHierarchy(BoxMesh(8, 2, 2, LENGTH, WIDTH, 1), refine):
        x, points = SpatialCoordinate(mesh), Function(mesh.coordinates.function_space())
        height = HEIGHTS[0] + (HEIGHTS[1] - HEIGHTS[0]) * x[0] / LENGTH
        mesh.coordinates.assign(points.interpolate(as_vector([x[0], x[1], (x[2] - 0.5) * height])))
    V = VectorFunctionSpace(mesh, "P", degree)
    y, v, load = Function(V, name="deflection"), TestFunction(V), Constant([0, 0, -1 / (WIDTH * HEIGHTS[1])])
    stress = Constant(500) * (sym(grad(y)) + 0.75 * div(y) * Identity(3))
    return kkt.Problem(
        objective=dot(load, y) * ds(END) + Constant(price) * ds(FLANKS, domain=mesh),
        equation=inner(stress, grad(v)) * dx - dot(load, v) * ds(END),
        state=y,
        control=kkt.Shape(mesh, FLANKS, sliding=(WALL, *SIDES)),
        bcs=DirichletBC(V, 0, WALL),
        constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=LENGTH * WIDTH * sum(HEIGHTS) / 2, name="volume")],
    )
