"""The conditional value at risk."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenario_cases import Modal, diffusion

import kktsolve as kkt
from kktsolve.methods import METHODS
from kktsolve.problems import robust_heating
from kktsolve.scenarios.weighting import Weighting


@pytest.mark.parametrize("level", [0, 0.7])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.costly
def test_every_method_finds_the_exact_optimum(method, level):
    case, weights = Modal(), np.array([3, 1, 2, 0, 0.5])
    result = kkt.solve(kkt.Problem(**case.arguments, scenario_weights=weights, risk=kkt.CVaR(level)), method, rtol=1e-7)
    amplitude, objective = case.optimum(weights, level)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert result.scenario_objectives == pytest.approx(case.objectives(amplitude), rel=1e-5)
    assert fd.errornorm(amplitude * case.mode.shape, result.control) < 1e-6 * amplitude
    assert float(case.kappa) == fd.norm(case.target) == 0


def test_cvar_that_runs_out_of_iterations_says_so():
    with pytest.raises(kkt.ConvergenceError, match="No convergence in 3 iterations"):
        kkt.solve(diffusion(0, risk=kkt.CVaR(0.5)), max_iterations=3)


@pytest.mark.costly
def test_cvar_gives_up_some_of_the_mean_for_the_worst_cases():
    mean, careful = (kkt.solve(robust_heating.build(0, level=level)).scenario_objectives for level in (None, 0.75))
    assert np.mean(mean) < np.mean(careful) and sum(sorted(careful)[-4:]) < sum(sorted(mean)[-4:])


@pytest.mark.serial
@given(
    st.lists(
        st.tuples(st.floats(-5, 5, allow_subnormal=False), st.sampled_from([0.0, 0.1, 1.0, 3.0])),
        min_size=1,
        max_size=9,
    ),
    st.floats(0.01, 0.99),
    st.floats(0.01, 1e4),
)
def test_the_smoothed_risk_lies_between_the_mean_and_cvar(scenarios, level, stiffness):
    objectives, weights = np.transpose([*scenarios, (0.3, 1.0)])
    weights /= weights.sum()
    weighting = Weighting(weights, kkt.CVaR(level), weights, stiffness)
    risk_weights, worst = weighting.risk_weights(objectives), weighting.stated(objectives)
    assert (
        risk_weights.sum() == pytest.approx(1) and (risk_weights >= 0).all() and (risk_weights <= weighting.caps).all()
    )
    assert worst == pytest.approx(
        min(t + weights @ (objectives - t).clip(0) / (1 - level) for t in objectives), abs=1e-9
    )
    assert weights @ objectives - 1e-9 <= weighting.value(objectives) <= worst + 1e-9


@pytest.mark.costly
def test_a_step_across_kinks_is_shortened_and_not_solved_again():
    result = kkt.solve(robust_heating.build(1, level=0.9), rtol=1e-6)
    assert min(row["step_length"] for row in result.history) < 0.1
    assert all(len(row["linear_iterations"]) == 1 and not row["shift"] for row in result.history)
