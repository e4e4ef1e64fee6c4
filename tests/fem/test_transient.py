"""Time-dependent problems: known answers, orders, and exact derivatives."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, exp, grad, inner, pi, sin
from support import distance, orders, rich_problem, values

import kktsolve as kkt
from kktsolve.problems import advection_estimation, burgers, heat, initial_value, unsteady_flow, wave


@pytest.mark.costly
def test_burgers_optimum_to_seven_digits():
    assert kkt.solve(burgers.build()).objective == pytest.approx(-1.8634013e-1, abs=5e-9)


@pytest.mark.parametrize(("scheme", "order"), [("dG0", 1), ("cG1", 2)])
@pytest.mark.costly
def test_order_in_time_with_a_control_that_depends_on_time_alone(scheme, order):
    """Instationary example 3 of DOpElib, on unequal steps."""
    mesh = fd.SquareMesh(6, 6, pi, quadrilateral=True)
    V = fd.FunctionSpace(mesh, "Q", 4)
    a, b = fd.SpatialCoordinate(mesh)
    shape, t = fd.Function(V).interpolate(sin(a) * sin(b)), fd.Constant(0.0)
    amplitude, errors = (3 - 2 * t - 3 * exp(-2 * t)) / 4, []
    for steps in (16, 32, 64):
        y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.TestFunction(V)
        times = np.linspace(0, 1, steps + 1) * np.linspace(0.7, 1, steps + 1)
        problem = kkt.TransientProblem(
            objective=((y - shape * (amplitude + (12 - 8 * t) / pi**2)) ** 2 + u**2 / pi**2) / 2 * dx(degree=8),
            equation=(inner(grad(y), grad(v)) - u * shape * v) * dx(degree=8),
            state=y,
            control=u,
            bcs=fd.DirichletBC(V, 0, "on_boundary"),
            times=times,
            time=t,
            initial=0,
            scheme=scheme,
        )
        result = kkt.solve(problem)
        controls = np.array([float(value) for value in result.control])
        control_error = abs(controls - 1 + result.control.times)[1:-1].max()
        errors.append([control_error, fd.errornorm(amplitude * shape, y)])
    assert orders(np.array(errors))[-1] == pytest.approx([order, order], abs=0.15)


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
@pytest.mark.costly
def test_any_mix_of_controls_has_exact_derivatives_and_one_optimum(scheme):
    assert kkt.check(rich_problem(scheme)).failed == []
    result = kkt.solve(rich_problem(scheme))
    assert result.objective == pytest.approx(kkt.solve(rich_problem(scheme), "newton").objective, rel=1e-10)
    flux, start = result.control[0], result.parameters[0]
    assert len(flux) == (4 if scheme == "dG0" else 5) and len(result.state) == 5
    assert all(values(value).max() <= 0.5 + time for time, value in zip(flux.times, flux, strict=True))
    assert values(start).max() == 0.6


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
def test_the_state_is_that_of_plain_time_stepping(scheme):
    problem = heat.build(1, steps=4, scheme=scheme)
    result = kkt.solve(problem)
    V = problem.state.function_space()
    old, new, v, share = fd.Function(V), fd.Function(V), fd.TestFunction(V), 1 if scheme == "dG0" else 0.5
    for step in range(1, 5):
        heating = share * result.control(step / 4) + (1 - share) * result.control((step - 1) / 4)
        residual = (4 * (new - old) * v + inner(grad(share * new + (1 - share) * old), grad(v)) - heating * v) * dx
        fd.solve(residual == 0, new, fd.DirichletBC(V, 0, "on_boundary"))
        assert distance(result.state[step], old.assign(new)) < 1e-7
    assert distance(problem.state, new) < 1e-7


@pytest.mark.parametrize(("objective", "scheme"), [("tracking", "dG0"), ("curl", "cG1"), ("det", "dG0")])
def test_unsteady_flow(objective, scheme):
    problem = unsteady_flow.build(1, steps=4, objective=objective, scheme=scheme)
    functional = kkt.ReducedFunctional(problem)
    uncontrolled = functional(functional.guess())
    result = kkt.solve(problem, solver_parameters={"ksp_rtol": 1e-6})
    assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 25
    assert result.objective < 0.99 * uncontrolled
    for flow in result.state:
        pressures = flow.subfunctions[1].function_space().collapse()
        assert abs(values(fd.assemble(div(flow.subfunctions[0]) * fd.TestFunction(pressures) * dx))).max() < 1e-9


@pytest.mark.slow
def test_wind_is_recovered_from_point_measurements():
    assert values(kkt.solve(advection_estimation.build(2, steps=100)).parameters)[:2] == pytest.approx([7, 9], abs=0.05)


def test_the_string_is_calmed():
    problem = wave.build(0, alpha=1e-4, steps=32)
    functional = kkt.ReducedFunctional(problem)
    assert kkt.solve(problem).objective < 0.01 * functional(functional.guess())


@pytest.mark.costly
def test_initial_value_control_on_a_coarse_mesh():
    assert kkt.solve(initial_value.build(0, steps=5)).objective == pytest.approx(
        kkt.solve(initial_value.build(0, steps=5), "newton").objective, rel=1e-10
    )


@pytest.mark.slow
def test_initial_value_control_at_full_size():
    """Table 3 of Becker, Meidner and Vexler."""
    problem = initial_value.build(2, steps=100)
    functional = kkt.ReducedFunctional(problem)
    assert functional(functional.guess()) == pytest.approx(0.276547, abs=2e-6)
    history = kkt.solve(problem, "newton", rtol=1e-6).history
    assert [entry["objective"] for entry in history[:6]] == pytest.approx(
        [0.134, 0.0628, 0.0294, 0.0164, 0.0132, 0.0129], rel=0.01
    )
    assert [entry["gradient_norm"] for entry in history[:5]] == pytest.approx(
        [4.99e-2, 2.00e-2, 7.61e-3, 2.55e-3, 6.03e-4], rel=0.02
    )
    problem.parameters.zero()
    assert kkt.solve(problem).objective == pytest.approx(1.29476e-2, abs=1e-7)
    assert np.sort(problem.parameters.dat.data_ro) == pytest.approx(
        [2.5975, *[3.944] * 3, *[4.9469] * 3, 5.7532], abs=1e-3
    )


@pytest.mark.costly
def test_the_number_of_kernels_does_not_depend_on_the_number_of_steps(compilations):
    kkt.solve(burgers.build(cells=10, steps=3))
    compilations.clear()
    kkt.solve(burgers.build(cells=10, steps=17))
    assert compilations == []


def test_a_request_that_cannot_fit_is_refused_with_an_alternative(monkeypatch):
    monkeypatch.setenv("KKTSOLVE_MEMORY_GB", "0.017")
    with pytest.raises(kkt.ProblemError, match=r"needs about 0\.0\d+ GB.*low-memory preconditioner='schur'"):
        kkt.solve(heat.build(2))
    assert kkt.solve(heat.build(2), preconditioner="presb").converged
