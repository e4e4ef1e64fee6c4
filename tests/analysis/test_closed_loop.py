"""Simulations, tables of controls, and plans on a receding horizon."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, dx, grad, inner
from support import distance, ensemble_if, on_a_line, rich_problem, values

import kktsolve as kkt
from kktsolve.problems import heated_plate

STEP, STEPS = 0.1, 6


class Rod:
    def __init__(self, ensemble=None):
        self.V = V = fd.FunctionSpace(
            fd.UnitIntervalMesh(12, comm=ensemble.comm if ensemble else fd.COMM_WORLD), "P", 1
        )
        self.y, self.u, self.t, self.cap, self.ensemble = (
            Function(V),
            Function(V),
            Constant(0.0),
            Constant(0.8),
            ensemble,
        )
        self.level, self.load = Constant(1.0), Constant(0.0)

    def problem(self, start=0.0, initial=0, **extra):
        y, u, v, x = self.y, self.u, fd.TestFunction(self.V), fd.SpatialCoordinate(self.V.mesh())[0]
        times = start + STEP * np.arange(STEPS + 1)
        return kkt.TransientProblem(
            objective=((y - self.level * (1 + self.t) * x) ** 2 + 1e-2 * u**2) / 2 * dx,
            equation=(0.1 * inner(grad(y), grad(v)) + (y**3 - u - self.load) * v) * dx,
            state=y,
            control=u,
            times=times,
            time=self.t,
            initial=initial,
            data={self.load: times.clip(0, STEP * STEPS).tolist()},
            control_bounds=(-1, 4),
            state_bounds=(None, self.cap),
            ensemble=self.ensemble,
            **extra,
        )


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
def test_an_optimal_control_gives_its_state_again_also_from_files(scheme, folder):
    problem = rich_problem(scheme)
    result = kkt.solve(problem, output=folder)
    kkt.write_controls(problem, result, folder / "controls.csv")
    held = values(problem.state)
    for control, parameters in ((result, None), (folder, None), (folder / "controls.csv", result.parameters)):
        run = kkt.simulate(problem, control, parameters=parameters)
        assert run.objective == pytest.approx(result.objective, rel=1e-7) and distance(run.state, result.state) < 1e-7
    assert np.array_equal(values(problem.state), held)


def test_any_control_runs_in_any_spelling_and_beyond_its_bounds():
    rod = Rod()
    problem, times = rod.problem(), STEP * np.arange(STEPS + 1)
    spellings = (
        20 * rod.t,
        lambda t: 20 * t,
        20 * times,
        list(20 * times[1:]),
        [Function(rod.V).assign(20 * t) for t in times],
    )
    runs = [kkt.simulate(problem, each) for each in spellings]
    assert [run.objective for run in runs] == pytest.approx([runs[0].objective] * 5, rel=1e-12)
    assert values(runs[0].control[-1]) == pytest.approx(12) and runs[0].violation == pytest.approx(
        values(runs[0].state[-1]).max() - 0.8
    )
    second_half = kkt.simulate(problem, spellings[0], initial=runs[0].state[3], times=times[3:])
    assert distance(second_half.state[-1], runs[0].state[-1]) < 1e-9
    stationary = kkt.Problem(**on_a_line(bcs=(), control_bounds=(0, 1)))
    assert values(kkt.simulate(stationary, 3).state) == pytest.approx(3)
    for bad, words in (([1, 2], "6 or 7 values"), (np.nan, "NaN"), ("missing.csv", "Cannot read")):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.simulate(problem, bad)


@pytest.mark.parametrize("in_groups", [False, True])
def test_each_plan_is_the_optimum_of_its_horizon(in_groups):
    rod = Rod(ensemble_if(in_groups))
    problem = rod.problem()
    controller, state = kkt.Controller(problem), Function(rod.V)
    for step in range(3):
        rod.level.assign(1 + 0.1 * (step == 2))
        plan = controller.step(state)
        cold = kkt.solve(rod.problem(step * STEP, state))
        assert plan.converged and plan.objective == pytest.approx(cold.objective, rel=1e-5)
        assert distance(plan.control, cold.control) < 1e-3 and controller.time == pytest.approx((step + 1) * STEP)
        # The last step has a new level too, which changes the active sets.
        assert len(plan.linear_iterations) <= len(cold.linear_iterations) * (1, 0.5, 0.9)[step]
        state.interpolate(0.3 * (step + 1) * fd.SpatialCoordinate(rod.V.mesh())[0])


def closed_loop(problem, steps, **options):
    controller, state, plans = kkt.Controller(problem, **options), problem.initial, []
    for _ in range(steps):
        plans.append(plan := controller.step(state))
        state = kkt.simulate(problem, plan, initial=state, times=plan.state.times[:2]).state[-1]
    return state, plans


@pytest.mark.costly
def test_single_newton_steps_follow_the_converged_loop():
    problem = heated_plate.build(0, steps=6, cap=452)
    (exact, _), (quick, plans) = (closed_loop(problem, 7, single_step=each) for each in (False, True))
    assert all(plan.iterations <= 1 for plan in plans[1:]) and distance(quick, exact) < 1e-3
    assert values(exact).max() == pytest.approx(452, abs=1e-3)


def test_a_limit_out_of_reach_gives_the_least_bad_plan_and_the_loop_recovers():
    rod = Rod()
    problem = rod.problem()
    controller, hot = kkt.Controller(problem), Function(rod.V).assign(1.5)
    controller.step(0)
    with pytest.warns(kkt.SolverWarning, match="limit cannot be met.*upper state bound"):
        plan = controller.step(hot)
    coldest = kkt.simulate(problem, -1, initial=hot, times=plan.state.times)
    assert not plan.converged and plan.violation == pytest.approx(coldest.violation, rel=1e-4)
    assert values(plan.control[0]) == pytest.approx(-1) and values(plan.state[-1]).max() == pytest.approx(0.8, abs=1e-3)
    assert controller.step(0.5).converged


def test_problems_without_a_horizon_are_refused():
    for problem in (kkt.Problem(**on_a_line()), Rod().problem(initial=None, periodic=True)):
        with pytest.raises(kkt.ProblemError, match="needs a TransientProblem"):
            kkt.Controller(problem)
