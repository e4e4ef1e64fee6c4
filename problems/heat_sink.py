"""Where to put a limited amount of metal, so that a heated plate stays cool.

The plate is heated everywhere and cooled on a short part of its left edge. A power of the density makes
half-filled cells poor value, and a cost on its gradient sets the width of the finest branches.
"""

from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
)

import kktsolve as kkt

COOLED, INSULATOR = 5, 1e-2


def build(refine: int = 2, alpha: float = 2e-4, fraction: float = 0.35, power: float = 3.0) -> kkt.Problem:
    """``fraction`` of the plate may be metal, and its conductivity is the ``power`` of its density."""
    base = UnitSquareMesh(8, 8, diagonal="crossed")
    a, b = SpatialCoordinate(base)
    is_cooled = conditional(And(a < 1e-9, abs(b - 0.5) < 0.125), 1, 0)
    marked = RelabeledMesh(base, [Function(FunctionSpace(base, "HDiv Trace", 0)).interpolate(is_cooled)], [COOLED])
    V = FunctionSpace(MeshHierarchy(marked, refine)[-1], "P", 1)
    y, density, v = Function(V, name="temperature"), Function(V, name="density").assign(fraction), TestFunction(V)
    conductivity = INSULATOR + (1 - INSULATOR) * density ** (int(power) if power == int(power) else power)
    return kkt.Problem(
        objective=(y + Constant(alpha) / 2 * inner(grad(density), grad(density))) * dx,
        equation=(conductivity * inner(grad(y), grad(v)) - v) * dx(degree=3),
        state=y,
        control=density,
        bcs=DirichletBC(V, 0, COOLED),
        control_bounds=(0, 1),
        constraints=[kkt.IntegralConstraint(density * dx, upper=fraction, name="metal")],
    )
