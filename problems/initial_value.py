"""Choosing eight numbers in the initial value of a 3D reaction–diffusion equation.

Example 1 of Becker, Meidner and Vexler, "Efficient Numerical Solution of Parabolic Optimization
Problems by Finite Element Methods". Their table needs squared distances in the shape functions and
a squared norm in the cost, with ``refine=2`` and ``steps=100``.
"""

from itertools import product
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    VectorFunctionSpace,
    as_vector,
    dot,
    dx,
    grad,
    inner,
    project,
)

import kktsolve as kkt


def build(
    refine: int = 1, alpha: float = 1e-4, nu: float = 0.1, steps: int = 20, scheme: str = "dG0"
) -> kkt.TransientProblem:
    mesh = MeshHierarchy(UnitCubeMesh(4, 4, 4, hexahedral=True), refine)[-1]
    V = FunctionSpace(mesh, "Q", 1)
    y, v = Function(V, name="concentration"), TestFunction(V)
    q = Function(VectorFunctionSpace(mesh, "R", 0, dim=8), name="amounts")
    x = SpatialCoordinate(mesh)

    def bump(centre: Any, steepness: float) -> Function:
        offset = x - Constant(centre)
        shape = (1 - Constant(steepness) * dot(offset, offset)) ** 30
        return project(
            shape, V, form_compiler_parameters={"quadrature_degree": 11}, solver_parameters={"ksp_rtol": 1e-12}
        )

    bumps = as_vector([bump(corner, 0.5) for corner in product((0.2, 0.8), repeat=3)])
    return kkt.TransientProblem(
        # The cube has volume 1, so this integral is the squared Euclidean norm of q.
        terminal_objective=((y - (3 + x[0] + x[1] + x[2]) / 6) ** 2 + Constant(alpha) * dot(q, q)) / 2 * dx(degree=3),
        equation=(Constant(nu) * inner(grad(y), grad(v)) + y**2 * v) * dx(degree=3),
        mass=y * v * dx(degree=3),
        state=y,
        parameters=q,
        times=np.linspace(0, 1, steps + 1),
        initial=bump((0.5, 0.5, 0.5), 2) + dot(bumps, q),
        scheme=scheme,
    )
