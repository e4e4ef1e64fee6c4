"""dG(r) and cG(r): their orders, their values against Butcher's tables, and all that works in time."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, dx, grad, inner
from support import Mode, distance, ensemble_if, least_squares, orders, rich_problem, values

import kktsolve as kkt
from kktsolve.problems import heat, unsteady_cavity

ROOT6 = 6**0.5
# Radau IIA and Lobatto IIIA, from Hairer and Wanner, "Solving Ordinary Differential Equations II".
BUTCHER = {
    "dG1": [[5 / 12, -1 / 12], [3 / 4, 1 / 4]],
    "dG2": [
        [(88 - 7 * ROOT6) / 360, (296 - 169 * ROOT6) / 1800, (-2 + 3 * ROOT6) / 225],
        [(296 + 169 * ROOT6) / 1800, (88 + 7 * ROOT6) / 360, (-2 - 3 * ROOT6) / 225],
        [(16 - ROOT6) / 36, (16 + ROOT6) / 36, 1 / 9],
    ],
    "cG2": [[0, 0, 0], [5 / 24, 1 / 3, -1 / 24], [1 / 6, 2 / 3, 1 / 6]],
}
ALPHA = 1e-2


def mode_problem(mode, times, scheme, **extra):
    y, u, v, t = Function(mode.V), Function(mode.V), fd.TestFunction(mode.V), Constant(0.0)
    return kkt.TransientProblem(
        objective=((y - fd.sin(3 * t) * mode.shape) ** 2 + ALPHA * u**2) / 2 * dx,
        equation=(0.1 * inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        times=times,
        time=t,
        scheme=scheme,
        **{"initial": 0, **extra},
    )


def by_butchers_table(mode, times, scheme):
    table = np.array(BUTCHER[scheme])
    size, stride = len(table), len(table) - (scheme == "cG2")
    units = np.eye(stride * (len(times) - 1) + size - stride)
    last, terms = 0 * units[0], []
    for k, step in enumerate(np.diff(times)):
        controls = units[k * stride : k * stride + size]
        stages = np.linalg.solve(np.eye(size) + step * 0.1 * mode.decay * table, last + step * table @ controls)
        weights, last = mode.square * step * table[-1], stages[-1]
        terms += [(weights, stages, np.sin(3 * (times[k] + step * table.sum(axis=1)))), (ALPHA * weights, controls, 0)]
    return least_squares(*terms)


@pytest.mark.parametrize("scheme", BUTCHER)
def test_a_scheme_is_its_runge_kutta_method_with_any_solver(scheme):
    mode, times = Mode(1), np.array([0, 0.2, 0.3, 0.6, 1.0])
    expected = by_butchers_table(mode, times, scheme)
    for preconditioner in (None, "direct", "sweeps", "coupled-sweeps", "schur", "reduced"):
        result = kkt.solve(mode_problem(mode, times, scheme), preconditioner=preconditioner)
        assert result.objective == pytest.approx(expected, rel=1e-9)
    for method, options in (("newton", {}), ("lbfgs", {"memory_budget": 1.6e4})):
        result = kkt.solve(mode_problem(mode, times, scheme), method, rtol=1e-6, **options)
        assert result.objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("scheme, preconditioner", [("dG1", None), ("cG2", None), ("dG2", "sweeps")])
def test_ranks_in_time_share_the_steps(scheme, preconditioner):
    ensemble, times = ensemble_if(True), np.linspace(0, 1, 6)
    mode = Mode(1, ensemble.comm)
    result = kkt.solve(mode_problem(mode, times, scheme, ensemble=ensemble), preconditioner=preconditioner)
    assert result.objective == pytest.approx(by_butchers_table(mode, times, scheme), rel=1e-9)


@pytest.mark.costly
@pytest.mark.parametrize(
    "scheme, in_objective, in_l2", [("dG0", 1, 1), ("cG1", 2, 2), ("dG1", 3, 2), ("cG2", 4, 3), ("dG2", 5, 3)]
)
def test_the_orders_are_those_of_the_theory(scheme, in_objective, in_l2):
    mode, moments = Mode(0), np.random.default_rng(0).random(200)
    exact = kkt.solve(mode_problem(mode, np.linspace(0, 1, 129), "dG2"), rtol=1e-11)
    course, errors = np.array([values(exact.state(t)) for t in moments]), []
    for steps in (16, 32):
        result = kkt.solve(mode_problem(mode, np.linspace(0, 1, steps + 1), scheme), rtol=1e-11)
        gaps = [values(result.state(t)) for t in moments] - course
        errors.append([abs(result.objective - exact.objective), np.linalg.norm(gaps)])
    assert orders(errors)[0] == pytest.approx([in_objective, in_l2], abs=0.35)


@pytest.mark.parametrize("scheme", ["dG1", "cG2"])
def test_periods_and_rates_converge_to_the_same_optimum(scheme):
    def objective(scheme, steps):
        mode = Mode(0)
        problem = mode_problem(mode, np.linspace(0, 2 * np.pi / 3, steps + 1), scheme, initial=None, periodic=True)
        smooth = vars(problem._arguments) | {
            "objective": problem.objective + 1e-3 * kkt.rate(problem.control) ** 2 / 2 * dx
        }
        return mode, kkt.solve(kkt.TransientProblem(**smooth)).objective

    mode, found = objective(scheme, 16)
    price = (ALPHA + 9e-3) * (9 + (0.1 * mode.decay) ** 2)
    assert found == pytest.approx(mode.square * np.pi / 6 * price / (1 + price), rel=2e-3)


@pytest.mark.costly
@pytest.mark.parametrize("scheme", ["dG1", pytest.param("cG2", marks=pytest.mark.slow)])
def test_everything_at_once_has_exact_derivatives_and_survives_files(scheme, folder):
    problem = rich_problem(scheme)
    assert kkt.check(problem).failed == []
    result = kkt.solve(problem, output=folder, plot=True)
    loaded = kkt.load(folder)
    assert len(result.state) == 5 and distance(loaded.control[1].stages, result.control[1].stages) == 0
    assert float(loaded.control[1](0.17)) == float(result.control[1](0.17))
    assert kkt.solve(rich_problem(scheme), output=folder, resume=True).iterations == result.iterations
    kkt.write_controls(problem, result, folder / "controls.csv")
    again = kkt.simulate(problem, folder / "controls.csv", parameters=result.parameters)
    assert again.objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.costly
@pytest.mark.parametrize("scheme", ["dG1", "dG2", "cG2"])
def test_bounds_hold_at_all_stages_and_multigrid_takes_few_more_iterations(scheme):
    plain, result = (kkt.solve(heat.build(1, steps=6, bound=15, limit=0.7, scheme=each)) for each in ("dG0", scheme))
    assert max(values(each).max() for each in result.state.stages) == pytest.approx(0.7, abs=1e-6)
    assert result.preconditioner == plain.preconditioner == "multigrid"
    assert np.mean(result.linear_iterations) <= 1.5 * np.mean(plain.linear_iterations)


@pytest.mark.costly
@pytest.mark.parametrize("scheme", ["dG1", "cG2"])
def test_a_flow_comes_nearer_to_its_limit_than_with_euler(scheme):
    exact = kkt.solve(unsteady_cavity.build(0, steps=6, scheme="dG2"), rtol=1e-6).objective
    plain, result = (
        kkt.solve(unsteady_cavity.build(0, steps=n, scheme=s), rtol=1e-6) for s, n in (("dG0", 12), (scheme, 6))
    )
    assert abs(result.objective - exact) < abs(plain.objective - exact) / 3


def test_a_controller_plans_with_stages():
    problem = heat.build(0, steps=4, bound=15, scheme="dG1")
    controller, state = kkt.Controller(problem), 0
    for _ in range(3):
        plan = controller.step(state)
        state = kkt.simulate(problem, plan, initial=state, times=plan.state.times[:2]).state[-1]
        assert distance(state, plan.state[1]) < 1e-5
