"""Sensitivities agree with closed forms and with difference quotients of whole solves."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, ds, dx, exp, grad, inner
from support import distance, ensemble_if, on_a_line, square, values

import kktsolve as kkt


def flat(series):
    if isinstance(series, list | kkt.Trajectory):
        return np.concatenate([flat(each) for each in series if each is not None])
    return values(series)


@contextmanager
def shifted(c, change):
    found = Constant(c.values().reshape(c.ufl_shape)) if isinstance(c, Constant) else c.copy(deepcopy=True)
    c.assign(found.values().reshape(c.ufl_shape) + change if isinstance(c, Constant) else found + change)
    yield
    c.assign(found)


def assert_as_quotients(problem, result, c, direction=None, form=None, step=1e-5, **options):
    """Compare all derivatives by one datum with central differences of solves."""
    sensitivity, sides, along = kkt.Sensitivity(problem, result), [], 1 if direction is None else direction
    for sign in (1, -1):
        with shifted(c, sign * step * along):
            sides.append(kkt.solve(problem, guess=result, rtol=1e-10, verify=False, **options))
            sides[-1].value = form and fd.assemble(form)
    tangent = sensitivity.of_optimum(c, direction)
    for name in ("state", "control", "parameters", "adjoint"):
        if getattr(result, name) is not None:
            ahead, behind = (flat(getattr(side, name)) for side in sides)
            quotient = (ahead - behind) / (2 * step)
            assert abs(flat(getattr(tangent, name)) - quotient).max() <= 1e-5 * abs(quotient).max(), name
    asked = {"objective": sensitivity.of_objective}
    if form is not None:
        asked["value"] = lambda *rest: sensitivity.of_functional(form, *rest, terminal=True)
    for name, derivative in asked.items():
        quotient = pytest.approx((getattr(sides[0], name) - getattr(sides[1], name)) / (2 * step), rel=1e-5)
        assert derivative(c, direction) == quotient, name
        if isinstance(c, Function):
            assert fd.assemble(fd.action(derivative(c), direction)) == quotient, name


def test_a_weight_has_the_derivative_of_the_closed_form_also_from_a_file(folder):
    V = fd.FunctionSpace(square(1, 8), "P", 2)
    y, u, v, alpha, x = Function(V), Function(V), fd.TestFunction(V), Constant(1e-3), fd.SpatialCoordinate(V.mesh())
    target = Function(V).interpolate(fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]))
    problem = kkt.Problem(
        objective=((y - target) ** 2 + alpha * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
    )
    result, square_of_eigenvalue = kkt.solve(problem, output=folder), 4 * np.pi**4
    fresh, stored = (kkt.Sensitivity(problem, each) for each in (result, kkt.load(folder)))
    alpha.assign(7)
    expected = square_of_eigenvalue / (8 * (1 + 1e-3 * square_of_eigenvalue) ** 2)
    assert stored.of_objective(alpha) == pytest.approx(expected, rel=1e-4)
    assert distance(stored.of_optimum(alpha).control, fresh.of_optimum(alpha).control) < 1e-7
    assert float(alpha) == 7 and distance(u, result.control) == 0


class Everywhere:
    """A nonlinear problem with every kind of constraint active, and data in all their places."""

    def __init__(self):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(16), "P", 1)
        y, u, v, x = Function(V), Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
        self.kappa, self.wall, self.most, self.cap, self.fuel, self.beta = map(
            Constant, (0.0, 0.1, 0.7, 0.42, 0.45, 0.004)
        )
        self.wind, self.wave = Constant((0.3, 0.1)), Function(V).interpolate(1 + x**2)
        self.field, self.form = Function(V).interpolate(1 + x / 3), y**2 * self.wall * dx + u * dx
        self.problem = kkt.Problem(
            objective=((y - self.field) ** 2 + 0.02 * u**2) / 2 * dx,
            equation=(exp(self.kappa) * inner(grad(y), grad(v)) + (y**3 + self.wind[0] * y - self.wind[1] - u) * v)
            * dx,
            state=y,
            control=u,
            bcs=fd.DirichletBC(V, self.wall * self.field, 1),
            control_bounds=(None, self.most * self.field),
            state_bounds=(None, self.cap * self.field - 0.2),
            sparsity=self.beta * self.field,
            constraints=kkt.IntegralConstraint(u * dx, upper=self.fuel, name="fuel"),
        )
        self.result = kkt.solve(self.problem, gamma=30, rtol=1e-10)


@pytest.fixture(scope="module")
def everywhere():
    return Everywhere()


@pytest.mark.parametrize("name", ["kappa", "wall", "most", "cap", "fuel", "beta", "wind", "field"])
def test_a_datum_may_stand_anywhere(everywhere, name):
    assert all(values(everywhere.result.active_sets[key]).any() for key in ("control", "state"))
    assert everywhere.result.multipliers["fuel"] > 0 and not values(everywhere.result.control).all()
    direction = {"wind": np.array([1.0, 2.0]), "field": everywhere.wave}.get(name)
    assert_as_quotients(
        everywhere.problem, everywhere.result, getattr(everywhere, name), direction, everywhere.form, gamma=30
    )


def test_a_state_bound_has_its_multiplier_as_the_price():
    cap, arguments = Constant(0.3), on_a_line()
    problem = kkt.Problem(**arguments, state_bounds=(None, cap))
    result = kkt.solve(problem, violation_tolerance=1e-8)
    assert_as_quotients(problem, result, cap, form=arguments["control"] * dx, step=1e-3, violation_tolerance=1e-8)


def test_a_boundary_value_that_is_nonlinear_in_a_control_adds_its_curvature():
    V, level = fd.FunctionSpace(square(0, 4), "P", 1), Constant(1.0)
    y, u, v = Function(V), Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.TestFunction(V)
    problem = kkt.Problem(
        objective=((y - level) ** 2 + 0.1 * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + y * v) * dx,
        state=y,
        control=u,
        bcs=fd.DirichletBC(V, u + u**3, 1),
    )
    assert_as_quotients(problem, result := kkt.solve(problem, rtol=1e-10), level)
    with pytest.raises(kkt.ProblemError, match="nonlinear in a control"):
        kkt.estimate(problem, result)


@pytest.mark.costly
@pytest.mark.parametrize("scheme, in_groups", [("dG0", False), ("cG1", True)])
def test_data_in_time_and_in_si_units(scheme, in_groups):
    ensemble = ensemble_if(in_groups)
    V = fd.FunctionSpace(fd.IntervalMesh(8, 0.1, comm=ensemble.comm if ensemble else fd.COMM_WORLD), "P", 1)
    T, q, v, t, x = Function(V), Function(V), fd.TestFunction(V), Constant(0.0), fd.SpatialCoordinate(V.mesh())[0]
    loss, speed, start, goal, ramp = Constant(0.0), Constant(0.2), Function(V).assign(293), Function(V), Constant(0.0)
    gain = Function(fd.FunctionSpace(V.mesh(), "R", 0))
    problem = kkt.TransientProblem(
        objective=((T - goal - ramp) ** 2 + 1e-11 * q**2 + gain**2) * dx,
        equation=(45 * inner(grad(T), grad(v)) + (loss - q) * v) * dx,
        mass=3.7e6 * T * v * dx,
        bcs=fd.DirichletBC(V, start + gain * t / 100, 1),
        state=T,
        control=q,
        parameters=gain,
        times=[0, 30, 70, 100],
        time=t,
        initial=start,
        data={goal: start + 100 * x, ramp: lambda time: float(speed) * time},
        control_bounds=(None, 1e6),
        scheme=scheme,
        ensemble=ensemble,
    )
    result, wave = kkt.solve(problem), Function(V).interpolate(1 + 10 * x)
    form = None if in_groups else T * dx
    for c, direction, step in ((loss, None, 10), (speed, None, 1e-5), (start, wave, 1e-3)):
        if in_groups and fd.COMM_WORLD.size > 1:
            with shifted(c, step * (direction or 1)):
                moved = kkt.solve(problem).objective
            found = kkt.Sensitivity(problem, kkt.solve(problem)).of_objective(c)
            found = found if direction is None else fd.assemble(fd.action(found, direction))
            assert found == pytest.approx((moved - result.objective) / step, rel=1e-3)
        else:
            assert_as_quotients(problem, result, c, direction, form, step)


@pytest.mark.costly
def test_scenarios_share_a_datum():
    arguments, gain, load = on_a_line(), Constant(1.0), Constant(0.3)
    V, (v,) = arguments["state"].function_space(), arguments["equation"].arguments()
    source, wave = Function(V).assign(1), Function(V).interpolate(1 + fd.SpatialCoordinate(V.mesh())[0])
    arguments["equation"] += (gain * arguments["state"] - load * source) * v * dx
    problem = kkt.Problem(
        **arguments, scenarios={gain: [0, 2, 5]}, scenario_weights=[1, 2, 3], control_bounds=(0, 3 * source)
    )
    result = kkt.solve(problem)
    assert_as_quotients(problem, result, load, form=arguments["control"] ** 2 * dx)
    assert_as_quotients(problem, result, source, wave, arguments["control"] ** 2 * dx)
    with shifted(load, 0.5):
        exact = kkt.solve(problem)
    assert distance(kkt.Sensitivity(problem, result).predict({load: 0.8}).control, exact.control) < 1e-6


def pirnay(p):
    """min |x|² with 6x₁ + 3x₂ + 2x₃ = p, x₁ + x₂ − x₃ = 1 and x ≥ 0."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1)
    y, v, x = Function(V), fd.TestFunction(V), Function(fd.VectorFunctionSpace(V.mesh(), "R", 0, dim=3))
    sums = [kkt.IntegralConstraint(y * dx, equals=p), kkt.IntegralConstraint((x[0] + x[1] - x[2]) * dx, equals=1)]
    equation = (y - 6 * x[0] - 3 * x[1] - 2 * x[2]) * v * dx
    return kkt.Problem(
        objective=inner(x, x) * dx, equation=equation, state=y, control=x, control_bounds=(0, None), constraints=sums
    )


def test_a_prediction_follows_a_change_of_the_active_set():
    problem = pirnay(p := Constant(5.0))
    sensitivity = kkt.Sensitivity(problem, kkt.solve(problem))
    before = sensitivity.of_optimum(p).control.dat.data_ro.copy()
    for value, optimum in ((4.5, [1 / 2, 1 / 2, 0]), (4, [1 / 3, 2 / 3, 0])):
        predicted = sensitivity.predict({p: value})
        assert predicted.control.dat.data_ro.ravel() == pytest.approx(optimum, abs=1e-7)
        assert predicted.objective == pytest.approx(np.dot(optimum, optimum), rel=1e-7)
    assert float(p) == 5 and sensitivity.of_optimum(p).control.dat.data_ro == pytest.approx(before)
    with pytest.raises(kkt.ConvergenceError, match="no optimum for these values"):
        sensitivity.predict({p: -1})


def test_a_prediction_is_of_first_order(everywhere):
    sensitivity, errors = kkt.Sensitivity(everywhere.problem, everywhere.result), []
    for change in (0.02, 0.01):
        with shifted(everywhere.kappa, change), shifted(everywhere.most, change):
            exact = kkt.solve(everywhere.problem, guess=everywhere.result, gamma=30)
        predicted = sensitivity.predict({everywhere.kappa: change, everywhere.most: 0.7 + change})
        errors.append([distance(predicted.state, exact.state), abs(predicted.objective - exact.objective)])
    assert (np.divide(*errors) > 3.5).all()


def test_a_bound_without_a_multiplier_gets_a_warning():
    problem = kkt.Problem(**on_a_line(bcs=(), control_bounds=(None, 1 / 1.01)))
    with pytest.warns(kkt.SolverWarning, match="Strict complementarity fails: 17 of the bounds"):
        kkt.Sensitivity(problem, kkt.solve(problem))


def test_callbacks_may_read_a_constant():
    goal = Constant(1.0)
    problem = kkt.AlgebraicProblem(
        objective=lambda y, u: ((y - float(goal)) @ (y - float(goal)) + u @ u) / 2,
        gradient=lambda y, u: (y - float(goal), u),
        equation=lambda y, u: y - u,
        jacobian=lambda y, u: (np.eye(2), -np.eye(2)),
        state=np.zeros(2),
        control=np.zeros(2),
    )
    sensitivity = kkt.Sensitivity(problem, kkt.solve(problem))
    assert sensitivity.of_objective(goal) == pytest.approx(1) and sensitivity.of_optimum(goal).control == pytest.approx(
        [0.5] * 2
    )
    with pytest.raises(kkt.ProblemError, match="does not hold"):
        sensitivity.of_objective(Constant(1.0))


def test_bad_questions_are_refused():
    arguments, load = on_a_line(), Constant(1.0)
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    offset = Function(y.function_space()).assign(0.1)
    arguments["equation"] -= load * v * ds(2)
    problem = kkt.Problem(**arguments, observations=kkt.Observations([(0.5,)], [1], of=y + offset))
    sensitivity = kkt.Sensitivity(problem, result := kkt.solve(problem))
    for ask, words in (
        (lambda: sensitivity.of_objective(Constant(1.0)), "does not hold"),
        (lambda: sensitivity.predict({offset.copy(deepcopy=True): 1}), "does not hold"),
        (lambda: sensitivity.of_objective(y), "is the state or a control"),
        (lambda: sensitivity.of_objective(1.0), "Constant or a Function"),
        (lambda: sensitivity.of_optimum(offset), "needs a direction"),
        (lambda: sensitivity.of_objective(offset), "Give a direction"),
        (lambda: sensitivity.of_optimum(load, (1, 2)), "must have its shape"),
        (lambda: sensitivity.of_functional(y * v * dx, load), "arity"),
        (lambda: kkt.Sensitivity(problem, kkt.solve(problem, callback=lambda entry: True)), "no optimum"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            ask()
    with shifted(load, 0.1), pytest.raises(kkt.ProblemError, match="belongs to other data"):
        kkt.Sensitivity(problem, result)
