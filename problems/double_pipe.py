"""The channels that carry two jets of Stokes flow through a box with the least loss, in a third of its area.

This is the double pipe of Borrvall and Petersson, "Topology optimization of fluids in Stokes flow".
The density is 1 in the fluid. The problem has several local minima, so it is approached by continuation in q.
"""

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    TestFunctions,
    VectorFunctionSpace,
    as_vector,
    div,
    dx,
    grad,
    inner,
    max_value,
    split,
)

import kktsolve as kkt

SOLID_DRAG, FLUID_DRAG, FRACTION = 2.5e4, 2.5e-4, 1 / 3


def build(refine: int = 2, q: float = 0.1, first_q: float | None = 0.002, width: float = 1.5) -> kkt.Problem:
    """A larger ``q`` makes grey densities dearer. The first guess comes from ``first_q``, unless that is none."""
    mesh = MeshHierarchy(RectangleMesh(round(6 * width), 6, width, 1), refine)[-1]
    P = FunctionSpace(mesh, "P", 1)
    Z = VectorFunctionSpace(mesh, "P", 2) * P
    flow, density, sharpness = Function(Z, name="flow"), Function(P, name="density").assign(FRACTION), Constant(q)
    for field, name in zip(flow.subfunctions, ("velocity", "pressure"), strict=True):
        field.rename(name)
    (y, p), (v, r), height = split(flow), TestFunctions(Z), SpatialCoordinate(mesh)[1]
    jets = sum(max_value(0, 1 - (12 * (height - middle)) ** 2) for middle in (0.25, 0.75))
    drag = SOLID_DRAG + (FLUID_DRAG - SOLID_DRAG) * density * (1 + sharpness) / (density + sharpness)
    problem = kkt.Problem(
        objective=(drag * inner(y, y) + inner(grad(y), grad(y))) / 2 * dx(degree=4),
        equation=(drag * inner(y, v) + inner(grad(y), grad(v)) - p * div(v) - r * div(y)) * dx(degree=4),
        state=flow,
        control=density,
        bcs=DirichletBC(Z.sub(0), as_vector([jets, 0]), "on_boundary"),
        control_bounds=(0, 1),
        constraints=[kkt.IntegralConstraint(density * dx, upper=FRACTION * width, name="volume")],
    )
    if first_q is not None:
        solver = kkt.Solver(problem, rtol=1e-2)
        for stage in (first_q, 0.3 * q):
            sharpness.assign(stage)
            solver.solve()
        sharpness.assign(q)
    return problem
