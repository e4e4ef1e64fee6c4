"""No result is called converged before plain Firedrake has agreed with it."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import poisson_arguments, square

import kktsolve as kkt
from kktsolve.fem.unknowns.dirichlet import Dirichlet


def scaled_problem(**extra):
    arguments, kappa = poisson_arguments(square(0)), fd.Constant(1.0)
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    arguments["equation"] += kappa * y * v * dx
    return (kkt.TransientProblem if "times" in extra else kkt.Problem)(**arguments, **extra), kappa


def test_the_figures_are_in_the_result_and_its_summary():
    result = kkt.solve(scaled_problem(control_bounds=(0, 9), state_bounds=(None, 0.4))[0])
    figures = result.summary()["verification"]
    assert {"objective", "equation", "boundary conditions", "state bounds"} < set(figures)
    assert figures["equation"] < 1e-10 and figures["state bounds"] == pytest.approx(result.violation, rel=1e-6)


@pytest.mark.parametrize(("extra", "place"), [({}, r"x = \("), ({"times": [0, 0.5, 1], "initial": 0}, r"\) at t = ")])
def test_matrices_that_have_gone_stale_are_caught(extra, place):
    problem, kappa = scaled_problem(**extra)
    with pytest.raises(kkt.ConvergenceError, match=f"misses the equation by .*{place}") as caught:
        kkt.solve(problem, callback=lambda entry: kappa.assign(1.001) and None)
    assert not caught.value.result.converged and caught.value.result.verification["equation"] > 1e-7
    kappa.assign(1)
    unchecked = kkt.solve(problem, callback=lambda entry: kappa.assign(1.001) and None, verify=False)
    assert unchecked.converged and unchecked.verification == {}


def test_stale_boundary_values_are_caught(monkeypatch):
    values = Dirichlet.values
    monkeypatch.setattr(Dirichlet, "values", lambda *arguments: [each + 1e-4 for each in values(*arguments)])
    with pytest.raises(kkt.ConvergenceError, match=r"misses the boundary conditions by 0.0001 at x = "):
        kkt.solve(scaled_problem()[0])


def test_a_state_solver_that_lies_is_caught():
    problem = kkt.AlgebraicProblem(
        objective=lambda y, u: (y - 1) @ (y - 1) + u @ u,
        gradient=lambda y, u: (2 * (y - 1), 2 * u),
        equation=lambda y, u: y - u,
        jacobian=lambda y, u: (np.eye(2), -np.eye(2)),
        state_solver=lambda u, guess, rtol: u + 1e-3,
        state=np.zeros(2),
        control=np.zeros(2),
    )
    with pytest.raises(kkt.ConvergenceError, match=r"misses the equation by 0.001 in entry"):
        kkt.solve(problem, "lbfgs")
