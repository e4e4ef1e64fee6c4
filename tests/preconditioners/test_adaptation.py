"""Ordinary problems on which an incomplete LU or the coarser meshes fail. A fallback fails these by its warning."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dx, grad, inner, pi, sin
from support import krylov_count, poisson_arguments, square

import kktsolve as kkt
from kktsolve.multigrid import state_solvers
from kktsolve.problems import stokes

pytestmark = pytest.mark.default_partitioner


def heating(mesh, alpha, steps, **extra):
    return kkt.TransientProblem(**poisson_arguments(mesh, alpha) | extra, times=np.linspace(0, 1, steps + 1), initial=0)


def readings_in_time():
    arguments, random = poisson_arguments(square(1)), np.random.default_rng(3)
    places = random.uniform(0.05, 0.95, (400, 3))
    readings = kkt.Observations(places[:, :2], places.prod(axis=1), times=places[:, 2], weights=1e5)
    arguments["objective"] = Constant(1e-2) * arguments["control"] ** 2 * dx
    return kkt.TransientProblem(**arguments, observations=readings, times=np.linspace(0, 1, 13), initial=0)


def cheap_bounded_heating():
    return heating(square(1), 1e-10, 6, control_bounds=(-1, 9))


def with_islands(refine=3):
    arguments = poisson_arguments(square(refine))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    a, b = fd.SpatialCoordinate(mesh := y.function_space().mesh())
    metal = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(sin(41 * a) * sin(37 * b) > 0.3, 1e6, 1)
    )
    return kkt.Problem(**arguments | {"equation": (metal * inner(grad(y), grad(v)) - u * v) * dx})


def stirring(alpha, length):
    mesh = fd.MeshHierarchy(fd.RectangleMesh(6, 6, length, 1), 2)[-1]
    Z = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    state, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "P", 1))
    (y, p), (v, q), along = fd.split(state), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)[0] / Constant(length)
    return kkt.Problem(
        objective=(inner(y, y) + Constant(alpha) * inner(u, u)) * dx,
        equation=(Constant(0.02) * inner(grad(y), grad(v)) - inner(u, v) - p * div(v) - q * div(y)) * dx,
        state=state,
        control=u,
        bcs=[
            fd.DirichletBC(Z.sub(0), fd.as_vector([along * (1 - along), 0]), 4),
            fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)),
        ],
    )


def cheap_force_in_another_element():
    return stirring(1e-7, 1)


def stretched_cells():
    return stirring(1e-2, 80)


def second_order_smoothing():
    """The cost is that of the Laplacian of the source, which a second field holds."""
    V = fd.FunctionSpace(square(2), "P", 1)
    state, u, x = fd.Function(V * V), fd.Function(V), fd.SpatialCoordinate(V.mesh())
    (y, bend), (v, w) = fd.split(state), fd.TestFunctions(V * V)
    return kkt.Problem(
        objective=((y - x[0] * sin(pi * x[1])) ** 2 + Constant(1e-7) * bend**2) * dx(degree=3),
        equation=(inner(grad(y), grad(v)) - u * v + inner(grad(u), grad(w)) + (u - bend) * w) * dx,
        state=state,
        control=u,
        bcs=fd.DirichletBC(state.function_space().sub(0), 0, "on_boundary"),
    )


def a_chain_of_fields():
    """The control drives one field, which drives the one that is observed."""
    V = fd.FunctionSpace(square(1), "P", 1)
    state, u, x = fd.Function(V * V), fd.Function(V), fd.SpatialCoordinate(V.mesh())
    (y, speed), (v, w) = fd.split(state), fd.TestFunctions(V * V)
    return kkt.TransientProblem(
        objective=((y - x[0] * x[1]) ** 2 + Constant(1e-3) * u**2) * dx,
        equation=(Constant(1e-5) * inner(grad(y), grad(v)) - speed * v - u * w) * dx,
        state=state,
        control=u,
        times=np.linspace(0, 2, 11),
        initial=0,
    )


@pytest.mark.parametrize(
    "build",
    [
        readings_in_time,
        pytest.param(cheap_bounded_heating, marks=pytest.mark.costly),
        with_islands,
        pytest.param(cheap_force_in_another_element, marks=pytest.mark.costly),
        stretched_cells,
        second_order_smoothing,
        pytest.param(a_chain_of_fields, marks=pytest.mark.costly),
    ],
)
def test_multigrid_adapts_and_needs_no_fallback(build):
    assert krylov_count(kkt.solve(build())) <= 40


def test_a_limit_on_part_of_the_domain_is_met():
    """Its active set is the rim of that part, which settles only slowly once γ has run ahead."""
    arguments = poisson_arguments(square(3), 1e-5)
    y = arguments["state"]
    a, b = fd.SpatialCoordinate(y.function_space().mesh())
    part = fd.Function(y.function_space()).interpolate(fd.conditional((a - 0.6) ** 2 + (b - 0.6) ** 2 < 0.04, 1, 0))
    result = kkt.solve(kkt.Problem(**arguments, constraints=[kkt.PointwiseConstraint(part * (y - 0.4))]))
    assert krylov_count(result) <= 10 and 0 < result.violation < 1e-6


def test_the_state_equation_tries_aggregation_and_says_so_if_it_must_factorise(monkeypatch):
    expected = kkt.solve(with_islands(), "newton", rtol=1e-4).objective
    monkeypatch.setitem(state_solvers.DIRECT_LIMIT, 2, 100)
    assert kkt.solve(with_islands(), "newton", rtol=1e-4).objective == pytest.approx(expected)
    with pytest.warns(kkt.SolverWarning, match="state equation stalled.*Moving to 'direct'"):
        kkt.solve(with_islands(), "newton", rtol=1e-4, solver_parameters={"state_mg_levels_ksp_richardson_scale": 1e-9})


def test_a_flow_that_is_too_large_to_factorise_gets_a_cycle_although_its_pressure_has_no_diagonal(monkeypatch):
    expected = kkt.solve(stokes.build(1), "newton", rtol=1e-4).objective
    monkeypatch.setitem(state_solvers.DIRECT_LIMIT, 2, 10)
    assert kkt.solve(stokes.build(1), "newton", rtol=1e-4).objective == pytest.approx(expected)


@pytest.mark.parametrize("steps", [2, 8, 9])
def test_a_field_that_acts_at_all_steps_gets_the_same_method_however_many_there_are(steps):
    arguments = poisson_arguments(square(0))
    arguments["parameters"] = arguments.pop("control")
    assert (
        kkt.solve(kkt.TransientProblem(**arguments, times=np.linspace(0, 1, steps + 1), initial=0)).preconditioner
        == "sweeps"
    )


def test_the_options_of_the_retired_interface_solver_are_still_accepted():
    assert kkt.solve(with_islands(1), solver_parameters={"multigrid_interface_pc_type": "lu"}).converged


def test_a_solver_that_fails_before_the_first_iterate_is_reported():
    useless = {"state_ksp_type": "richardson", "state_pc_type": "none", "state_ksp_richardson_scale": 0}
    problem = kkt.Problem(**poisson_arguments(square(0)))
    with pytest.raises(kkt.ConvergenceError) as caught:
        kkt.solve(problem, "newton", solver_parameters=useless)
    assert caught.value.result.iterations == 0
