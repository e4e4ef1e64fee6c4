"""Stationary problems whose answers are known from elsewhere."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, div, dot, ds, dx, grad, inner, pi
from support import orders, square

import kktsolve as kkt
from kktsolve.problems import cavity, cylinder, poisson


@pytest.mark.costly
@pytest.mark.parametrize("degree", [1, 2])
def test_poisson_converges_at_the_optimal_order(degree):
    table = kkt.study(poisson.build, [1, 2, 3], parameters={"degree": [degree]}, exact=poisson.exact)
    for name in ("state", "control", "adjoint"):
        assert table[-1][f"{name}_order"] > degree + 0.9
    assert table[-1]["objective"] == pytest.approx((25 * pi**4 + 1e3) / 8, rel=1e-6)


@pytest.mark.costly
def test_control_bounds_with_neumann_data():
    """Tröltzsch, Optimal Control of Partial Differential Equations, section 2.9.2."""
    errors = []
    for refine in (1, 2, 3):
        mesh = square(refine)
        V = fd.FunctionSpace(mesh, "P", 1)
        y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        offset = fd.SpatialCoordinate(mesh) - as_vector([0.5, 0.5])
        parabola = 12 * dot(offset, offset) - 1 / 3
        best, fine = fd.max_value(0, fd.min_value(1, parabola)), dx(degree=6)
        problem = kkt.Problem(
            objective=((y - parabola + 47) ** 2 + u**2) / 2 * fine - 12 * y * ds,
            equation=(inner(grad(y), grad(v)) + (y - u - 1 + best) * v) * fine,
            state=y,
            control=u,
            control_bounds=(0, 1),
        )
        result = kkt.solve(problem)
        errors.append([fd.assemble(gap**2 * fine) ** 0.5 for gap in (y - 1, u - best, result.adjoint - parabola)])
    state_order, control_order, adjoint_order = orders(np.array(errors)).mean(axis=0)
    # The control has kinks, which limit it to order 3/2.
    assert state_order > 1.7 and control_order > 1.3 and adjoint_order > 1.8
    assert result.objective == pytest.approx(1026.5579892, abs=2e-4)


@pytest.mark.costly
def test_navier_stokes_manufactured_solution():
    alpha, nu, errors = 0.1, 0.2, []
    for refine in (1, 2, 3):
        mesh = fd.MeshHierarchy(fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1), refine)[-1]
        a, b = fd.SpatialCoordinate(mesh)
        velocity, pressure = as_vector([a * b**3, (a**4 - b**4) / 4]), 3 * a**2 * b - b**3
        z = alpha * as_vector([2 * b * (a**2 - 1) ** 2 * (b**2 - 1), -2 * a * (a**2 - 1) * (b**2 - 1) ** 2])
        # The strong equations, with z as Herzog and Kunisch define it: the negative of our adjoint.
        force = -nu * div(grad(velocity)) + dot(grad(velocity), velocity) + grad(pressure) + z / alpha
        target = velocity - (
            -nu * div(grad(z)) + dot(z, grad(velocity)) - dot(grad(z), velocity) + grad(4 * alpha * a * b)
        )

        V = fd.VectorFunctionSpace(mesh, "P", 2)
        Z = V * fd.FunctionSpace(mesh, "P", 1)
        state, u = fd.Function(Z), fd.Function(V)
        (y, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
        flow = nu * inner(grad(y), grad(v)) + inner(dot(grad(y), y), v) - p * div(v) - q * div(y)
        problem = kkt.Problem(
            objective=(inner(y - target, y - target) + alpha * inner(u, u)) / 2 * dx(degree=6),
            equation=(flow - inner(u + force, v)) * dx(degree=6),
            state=state,
            control=u,
            bcs=fd.DirichletBC(Z.sub(0), velocity, "on_boundary"),
            nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]),
        )
        adjoint = fd.split(kkt.solve(problem).adjoint)[0]
        gaps = y - velocity, u + z / alpha, adjoint + z, p - pressure
        errors.append([fd.assemble(inner(gap, gap) * dx(degree=8)) ** 0.5 for gap in gaps])
    assert (orders(np.array(errors))[-1] > [2.85, 2.85, 2.85, 1.9]).all()


@pytest.mark.parametrize(
    ("nu", "alpha", "optimum"),
    [
        (1 / 500, 1e-2, 2.0209460e-3),
        *(
            pytest.param(1 / 100, *case, marks=pytest.mark.slow)
            for case in [(1e-2, 4.4905976e-3), (1e-4, 1.4312839e-3)]
        ),
    ],
)
@pytest.mark.costly
def test_cavity_from_a_zero_start(nu, alpha, optimum):
    result = kkt.solve(cavity.build(2, alpha=alpha, nu=nu, bound=None, depth=1))
    assert result.objective == pytest.approx(optimum, abs=1e-10)
    assert result.preconditioner == "multigrid"


@pytest.mark.parametrize(("refine", "accuracy"), [(1, 2e-3), pytest.param(2, 5e-4, marks=pytest.mark.slow)])
@pytest.mark.costly
def test_uncontrolled_cylinder_has_the_benchmark_drag(refine, accuracy):
    problem = cylinder.build(refine, bound=0)
    uncontrolled = kkt.solve(problem)
    # The force on the cylinder is the residual of the momentum equation at its nodes.
    pull = fd.Function(problem.state.function_space())
    fd.DirichletBC(pull.function_space().sub(0), fd.Constant((1, 0)), cylinder.CYLINDER).apply(pull)
    drag = -500 * fd.assemble(fd.action(problem.equation, pull))
    front, back = fd.PointEvaluator(problem.mesh, [(0.15, 0.2), (0.25, 0.2)]).evaluate(problem.state.subfunctions[1])
    assert drag == pytest.approx(5.579535, rel=accuracy)
    assert front - back == pytest.approx(0.117520, rel=5 * accuracy)
    assert kkt.solve(cylinder.build(refine)).objective < 0.97 * uncontrolled.objective
