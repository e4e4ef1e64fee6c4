"""One heat source for a plate of uncertain conductivity: the best on average, or the best for the worst cases.

The logarithm of the conductivity is a smooth random field, and each scenario is one sample of it.
"""

from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    cos,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)

import kktsolve as kkt

WAVES = 3


def build(
    refine: int = 2,
    scenarios: int = 16,
    level: float | None = None,
    alpha: float = 1e-4,
    deviation: float = 0.4,
    bound: float | None = None,
    ensemble: Any = None,
) -> kkt.Problem:
    """Without a ``level`` the mean is minimised, and with one CVaR. ``deviation`` is that of the logarithm."""
    mesh = MeshHierarchy(UnitSquareMesh(8, 8, comm=COMM_WORLD if ensemble is None else ensemble.comm), refine)[-1]
    V, (a, b) = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    y, u, conductivity = (Function(V, name=name) for name in ("temperature", "source", "conductivity"))
    target, v = Function(V, name="target").interpolate(sin(pi * a) * sin(pi * b)), TestFunction(V)

    waves = list(np.ndindex(WAVES, WAVES))
    sizes = np.array([1 / (1 + i + j) for i, j in waves])
    sizes *= deviation / np.sqrt(
        sum(size**2 / 2 ** (bool(i) + bool(j)) for size, (i, j) in zip(sizes, waves, strict=True))
    )
    amounts, random = Constant(sizes), np.random.default_rng(0)
    field = exp(sum(amounts[k] * cos(i * pi * a) * cos(j * pi * b) for k, (i, j) in enumerate(waves)))
    samples = []
    for _ in range(scenarios):
        amounts.assign(sizes * random.standard_normal(len(waves)))
        samples.append(Function(V).interpolate(field))

    return kkt.Problem(
        objective=((y - target) ** 2 + Constant(alpha) * u**2) / 2 * dx,
        equation=(conductivity * inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        control_bounds=None if bound is None else (-bound, bound),
        scenarios={conductivity: samples},
        risk=None if level is None else kkt.CVaR(level),
        ensemble=ensemble,
    )
