"""Objectives and constraints that are functions of integrals, and numbers that appear only there."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import Mode, ensemble_if, krylov_count, least_squares, square, stepping

import kktsolve as kkt
from kktsolve import Integral

ALPHA = 1e-3


class Membrane:
    """−Δy = u, so that ∫y = ∫wu for −Δw = 1. ``reach`` is ‖w‖²."""

    def __init__(self, refine=2):
        V = fd.FunctionSpace(square(refine), "P", 1)
        self.y, self.u, v, w = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Function(V)
        self.number, bc = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.DirichletBC(V, 0, "on_boundary")
        fd.solve((inner(grad(w), grad(v)) - v) * dx == 0, w, bc, solver_parameters={"pc_type": "lu"})
        self.reach = fd.assemble(w**2 * dx)
        self.mean, self.effort = Integral(self.y * dx), Integral(self.u**2 * dx)
        self.arguments = {"equation": (inner(grad(self.y), grad(v)) - self.u * v) * dx, "state": self.y, "bcs": bc}

    def problem(self, objective, with_number=False, **extra):
        control = [self.u, self.number] if with_number else self.u
        return kkt.Problem(objective=objective, control=control, **self.arguments, **extra)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "newton", "lbfgs"])
def test_the_square_of_an_integral(method):
    case = Membrane()
    result = kkt.solve(case.problem((case.mean - 1) ** 2 + ALPHA * case.effort), method)
    assert result.objective == pytest.approx(ALPHA / (ALPHA + case.reach), rel=1e-9)
    if method == "sqp":
        assert (result.preconditioner, result.iterations) == ("multigrid", 1) and max(result.linear_iterations) <= 12


@pytest.mark.costly
def test_a_ratio_of_integrals():
    """With ∫y = m the effort is at least m² / reach, and (1 + α m² / reach) / m is least at m² = reach / α."""
    case = Membrane()
    case.u.assign(10)
    case.y.assign(0.5)
    problem = case.problem((1 + ALPHA * case.effort) / case.mean)
    assert kkt.check(problem)
    result = kkt.solve(problem, nested=True)
    assert result.objective == pytest.approx(2 * (ALPHA / case.reach) ** 0.5, rel=1e-9)
    assert result.coarse_solves and krylov_count(result) <= 15


@pytest.mark.parametrize("method", ["sqp", "interior-point", "newton"])
@pytest.mark.costly
def test_a_constraint_on_a_function_of_integrals(method):
    case = Membrane()
    constraint = kkt.IntegralConstraint(fd.exp(case.mean) - ALPHA * case.effort / 10, equals=2, name="level")
    result = kkt.solve(case.problem(case.u**2 * dx, constraints=[constraint]), method)
    mean = fd.assemble(result.state * dx)
    assert np.exp(mean) - ALPHA * mean**2 / case.reach / 10 == pytest.approx(2, rel=1e-6)
    assert result.objective == pytest.approx(mean**2 / case.reach, rel=1e-7)


@pytest.mark.parametrize("method", ["sqp", "newton"])
@pytest.mark.costly
def test_a_number_that_only_the_objective_and_a_constraint_hold(method):
    case = Membrane()
    constraints = [kkt.IntegralConstraint(case.y * dx, equals=case.number)]
    result = kkt.solve(
        case.problem((case.number - 1) ** 2 + ALPHA * case.effort, True, constraints=constraints), method
    )
    assert result.objective == pytest.approx(ALPHA / (ALPHA + case.reach), rel=1e-6)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "newton"])
@pytest.mark.costly
def test_a_number_as_the_bound_that_is_minimised(method):
    case = Membrane()
    constraints = [kkt.IntegralConstraint((case.mean - 1) ** 2, upper=case.number)]
    result = kkt.solve(case.problem(case.number + ALPHA * case.effort, True, constraints=constraints), method)
    assert result.objective == pytest.approx(ALPHA / (ALPHA + case.reach), rel=1e-6)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
@pytest.mark.costly
def test_the_largest_error_is_minimised(method):
    """Insulated walls and a uniform source give a uniform state, whose error is 1 − u."""
    mode = Mode()
    y, u, v = fd.Function(mode.V), fd.Function(mode.V), fd.TestFunction(mode.V)
    error = fd.Function(fd.FunctionSpace(mode.mesh, "R", 0))
    problem = kkt.Problem(
        objective=(error + u**2) * dx,
        equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
        state=y,
        control=[u, error],
        constraints=[kkt.PointwiseConstraint(1 - y - error)],
    )
    result = kkt.solve(problem, method)
    assert (result.objective, float(result.control[1])) == pytest.approx((0.75, 0.5), rel=1e-5)


@pytest.mark.parametrize(("scheme", "has_groups"), [("dG0", False), ("cG1", True)])
def test_functions_of_integrals_in_time(scheme, has_groups):
    ensemble = ensemble_if(has_groups)
    mode, times, t = Mode(comm=ensemble.comm if ensemble else fd.COMM_WORLD), np.linspace(0, 1, 9), fd.Constant(0.0)
    y, u, v = fd.Function(mode.V), fd.Function(mode.V), fd.TestFunction(mode.V)
    amplitude, level = y * mode.shape / mode.square * dx, fd.Function(fd.FunctionSpace(mode.mesh, "R", 0))
    problem = kkt.TransientProblem(
        objective=((Integral(amplitude) - t) ** 2 + ALPHA * Integral(u**2 * dx)) / 2,
        terminal_objective=((Integral(amplitude, over_time=True) - Integral(amplitude) - level) ** 2 + level**2) / 2,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        parameters=level,
        initial=0,
        times=times,
        time=t,
        scheme=scheme,
        ensemble=ensemble,
    )
    states, weights = stepping(times, scheme, mode.decay, 1)
    exact = least_squares(
        (weights, states[:, 0], times),
        (ALPHA * mode.square * weights, np.eye(len(times)), 0),
        (np.array([0.5]), [weights @ states[:, 0] - states[-1, 0]], 0),
    )
    assert kkt.check(problem)
    result = kkt.solve(problem)
    assert result.objective == pytest.approx(exact, rel=1e-8)
    assert result.preconditioner != "direct" and max(result.linear_iterations) <= 30


def test_misplaced_integrals_are_refused():
    case = Membrane(0)
    for objective, message in [
        ((case.y - case.mean) ** 2 * dx, "Real field"),
        (case.mean + case.y, "kktsolve.Integral"),
        (Integral(case.y * dx, over_time=True), "terminal_objective"),
        (Integral(case.y), "measure"),
    ]:
        with pytest.raises(kkt.ProblemError, match=message):
            case.problem(objective)
    with pytest.raises(kkt.ProblemError, match="appears nowhere"):
        case.problem(case.mean, with_number=True)
    with pytest.raises(kkt.ProblemError, match="NaN"):
        kkt.solve(case.problem(case.effort / case.mean))


@pytest.mark.parametrize("value", [2.5, (1.0, 3.0)])
def test_the_message_for_a_constant_as_a_control_has_the_line_to_write(value):
    case = Membrane(0)
    with pytest.raises(kkt.ProblemError, match="Write this") as caught:
        kkt.Problem(objective=case.mean, control=fd.Constant(value), **case.arguments)
    number = eval(str(caught.value).split("too: ")[1], {**vars(fd), "mesh": case.y.function_space().mesh()})
    assert number.ufl_element().family() == "Real" and np.ravel(number.dat.data_ro) == pytest.approx(value)
