"""Estimating a constant wind from five point measurements at the final time.

Example 2 of Becker, Meidner and Vexler, "Efficient Numerical Solution of Parabolic Optimization
Problems by Finite Element Methods". The paper does not give its points. The data here come from
the wind (7, 9), on a finer discretisation.
"""

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MeshHierarchy,
    PointEvaluator,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    dot,
    dx,
    grad,
    inner,
    lhs,
    pi,
    rhs,
    sin,
)

import kktsolve as kkt

POINTS = np.array([(0.25, 0.25), (0.75, 0.25), (0.5, 0.5), (0.25, 0.75), (0.75, 0.75)])


def build(refine: int = 2, nu: float = 0.1, steps: int = 50, scheme: str = "cG1") -> kkt.TransientProblem:
    mesh = MeshHierarchy(UnitSquareMesh(8, 8, quadrilateral=True), refine)[-1]
    V = FunctionSpace(mesh, "Q", 1)
    y, v, t = Function(V, name="concentration"), TestFunction(V), Constant(0.0)
    wind = Function(VectorFunctionSpace(mesh, "R", 0, dim=2), name="wind").assign(6)
    return kkt.TransientProblem(
        observations=kkt.Observations(POINTS, _measurements(16 * 2**refine, 4 * steps, nu)),
        equation=(Constant(nu) * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - 2 - sin(10 * pi * t)) * v) * dx,
        state=y,
        parameters=wind,
        bcs=DirichletBC(V, 0, "on_boundary"),
        times=np.linspace(0, 1, steps + 1),
        time=t,
        initial=0,
        scheme=scheme,
    )


def _measurements(cells: int, steps: int, nu: float) -> np.ndarray:
    """Simulate with the true wind and the implicit midpoint rule, in plain Firedrake."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    V = FunctionSpace(mesh, "Q", 1)
    old, new, trial, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    t, mean = Constant(0.0), (trial + old) / 2
    transport = Constant(steps) * (trial - old) + dot(Constant((7, 9)), grad(mean)) - 2 - sin(10 * pi * t)
    residual = (Constant(nu) * inner(grad(mean), grad(v)) + transport * v) * dx
    bcs = DirichletBC(V, 0, "on_boundary")
    solver = LinearVariationalSolver(
        LinearVariationalProblem(lhs(residual), rhs(residual), new, bcs, constant_jacobian=True)
    )
    for step in range(steps):
        t.assign((step + 0.5) / steps)
        solver.solve()
        old.assign(new)
    return PointEvaluator(mesh, POINTS).evaluate(new)
