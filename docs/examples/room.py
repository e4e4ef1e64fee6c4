"""A problem file: heat a room so that four thermometers show what they should.

Run it with: kktsolve run docs/examples/room.py --refine 3 --output room --plot
"""

from pathlib import Path

from firedrake import Constant, Function, FunctionSpace, Mesh, MeshHierarchy, TestFunction, ds, dx, grad, inner

import kktsolve as kkt

HERE = Path(__file__).parent
HEATER, WALL, WINDOW = 2, 11, 12  # physical tags in room.msh


def build(refine: int = 2, alpha: float = 1e-3, outside: float = 5.0) -> kkt.Problem:
    mesh = MeshHierarchy(Mesh(str(HERE / "room.msh")), refine)[-1]
    V = FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    loss = (y - Constant(outside)) * v
    return kkt.Problem(
        objective=Constant(alpha) / 2 * u**2 * dx(HEATER),
        observations=kkt.read_observations(HERE / "thermometers.csv"),
        equation=inner(grad(y), grad(v)) * dx + 0.02 * loss * ds(WALL) + 0.5 * loss * ds(WINDOW) - u * v * dx(HEATER),
        state=y,
        control=u,
        control_bounds=(0, None),
    )
