"""Problems on which active sets tend to cycle, barriers to crawl, and loops never to end."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from scipy.optimize import linprog
from support import distance, on_a_line, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.methods import METHODS

FULL_SPACE = "sqp", "semismooth-newton", "interior-point"


def radiating_rod():
    """Three heaters bring an aluminium rod along a ramp, in SI units. It must stay below the ramp's end plus 2 K."""
    mesh = fd.IntervalMesh(30, 0.6)
    V, cells, R = (fd.FunctionSpace(mesh, *element) for element in (("P", 1), ("DG", 0), ("R", 0)))
    T, v, (x,), t = fd.Function(V).assign(290), fd.TestFunction(V), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    powers, middles = [fd.Function(R) for _ in range(3)], (0.06, 0.26, 0.5)
    zones = [fd.Function(cells).interpolate(fd.conditional(abs(x - fd.Constant(at)) < 0.04, 1, 0)) for at in middles]
    heating = sum(power * zone for power, zone in zip(powers, zones, strict=True)) / 8e-6
    return kkt.TransientProblem(
        objective=((T - 290 - t / 2) ** 2 + 1e-5 * sum(power**2 for power in powers)) * dx,
        equation=(200 * T.dx(0) * v.dx(0) + (2e-5 * (T**4 - 290.0**4) - heating) * v) * dx,
        mass=2.4e6 * T * v * dx,
        state=T,
        control=powers,
        time=t,
        times=np.linspace(0, 480, 13),
        initial=290,
        control_bounds=(0, 80),
        state_bounds=(None, 532),
    )


@pytest.mark.costly
def test_a_few_heaters_under_a_cap_converge_with_active_sets_and_with_barriers():
    results = [kkt.solve(radiating_rod(), method) for method in FULL_SPACE]
    assert [each.objective for each in results] == pytest.approx([results[0].objective] * 3, rel=1e-5)
    assert max(values(T).max() for T in results[0].state) == pytest.approx(532, abs=1e-3)
    assert results[0].iterations <= 20 and len(results[2].linear_iterations) <= 60


@pytest.mark.costly
def test_an_insulating_layer_keeps_bounded_control_on_multigrid():
    arguments = poisson_arguments(square(2), 1e-4)
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    x = fd.SpatialCoordinate(mesh := y.function_space().mesh())
    is_inside = fd.And(abs(x[0] - 0.6) < 0.21, abs(x[1] - 0.4) < 0.13)
    kappa = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(is_inside, 1e-5, 1))
    arguments["equation"] = (kappa * inner(grad(y), grad(v)) - u * v) * dx
    result = kkt.solve(problem := kkt.Problem(**arguments, control_bounds=(0, 20)))
    assert result.preconditioner == "multigrid" and result.iterations <= 20
    assert result.objective == pytest.approx(kkt.solve(problem, "interior-point", preconditioner="direct").objective)


def cheapest_heating():
    """Return the cheapest heating of a rod by quarters that keeps each third warm, and SciPy's answer."""
    mesh = fd.UnitIntervalMesh(12)
    V, cells, R = (fd.FunctionSpace(mesh, *element) for element in (("P", 1), ("DG", 0), ("R", 0)))
    y, v, (x,), bc = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh), fd.DirichletBC(V, 0, 1)

    def parts(number):
        middles = (np.arange(number) + 0.5) / number
        inside = (abs(x - fd.Constant(at)) < fd.Constant(0.5 / number) for at in middles)
        return [fd.Function(cells).interpolate(fd.conditional(each, 1, 0)) for each in inside]

    heaters, rooms, rates = parts(4), parts(3), [fd.Function(R) for _ in range(4)]
    prices, limits, operator = [1, 2.5, 3, 5], [40, 75, 60], (y.dx(0) * v.dx(0) + 9 * y * v) * dx
    responses = []
    for heater in heaters:
        fd.solve(operator - heater * v * dx == 0, y, bc)
        responses.append([fd.assemble(y * room * dx) for room in rooms])
    best = linprog(prices, -np.transpose(responses), -np.array(limits), bounds=(0, 4000))
    problem = kkt.Problem(
        objective=sum(price * rate for price, rate in zip(prices, rates, strict=True)) * dx,
        equation=operator - sum(rate * heater for rate, heater in zip(rates, heaters, strict=True)) * v * dx,
        state=y,
        control=rates,
        bcs=bc,
        control_bounds=(0, 4000),
        constraints=[kkt.IntegralConstraint(y * room * dx, lower=at) for room, at in zip(rooms, limits, strict=True)],
    )
    return problem, best


@pytest.mark.parametrize("method", [*FULL_SPACE, "newton", "lbfgs"])
def test_a_linear_programme_ends_at_its_vertex_with_its_prices(method):
    problem, best = cheapest_heating()
    result = kkt.solve(problem, method)
    assert [*map(float, result.control)] == pytest.approx(best.x, abs=1e-3) and result.iterations <= 60
    assert [result.multipliers[f"constraint_{i}"] for i in range(3)] == pytest.approx(best.ineqlin.marginals, abs=1e-3)


def sorption_fit(start):
    """A diffusivity in m²/s and a sensor's bias in mol/m³ from the uptake of a film. A fast film shows nothing."""
    mesh = fd.IntervalMesh(12, 2e-5)
    V, R = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "R", 0)
    c, v, old, reading = fd.Function(V), fd.TestFunction(V), fd.Function(V), fd.Constant(0.0)
    diffusivity, bias, bc = fd.Function(R, val=2e-13), fd.Function(R), fd.DirichletBC(V, 900, 1)
    equation, readings = diffusivity * c.dx(0) * v.dx(0) * dx, [0.0]
    for _ in range(8):
        fd.solve((c - old) * v * dx + 200 * equation == 0, c, bc, solver_parameters={"snes_type": "ksponly"})
        readings.append(fd.assemble(old.assign(c) * ds(2)) + 35)
    c.zero(), diffusivity.assign(start)
    return kkt.TransientProblem(
        objective=(c + bias - reading) ** 2 * ds(2),
        equation=equation,
        state=c,
        bcs=bc,
        initial=0,
        times=200.0 * np.arange(9),
        data={reading: readings},
        parameters=[diffusivity, bias],
        parameter_bounds=[(1e-15, 1e-9), (-500, 500)],
    )


@pytest.mark.costly
@pytest.mark.parametrize("method", [*FULL_SPACE, "lbfgs", "newton", "reduced-sqp"])
def test_a_fit_in_si_units_neither_stops_at_its_guess_nor_leaves_it_for_a_plateau(method):
    result = kkt.solve(sorption_fit(7e-13), method, rtol=1e-7, max_iterations=50)
    assert [*map(float, result.parameters)] == pytest.approx([2e-13, 35], rel=1e-5, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_without_a_gradient_at_the_guess_is_refused(method):
    arguments = on_a_line()
    limit = kkt.IntegralConstraint(fd.sqrt(kkt.Integral(arguments["control"] ** 2 * dx)), upper=1)
    with pytest.raises(kkt.ProblemError, match="derivative of an integral constraint evaluates to NaN"):
        kkt.solve(kkt.Problem(**arguments, constraints=limit), method)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("gradient", "ncg")])
def test_stages_of_penalties_and_multipliers_obey_max_iterations(method):
    arguments = on_a_line()
    limit = kkt.IntegralConstraint(arguments["control"] ** 2 * dx, upper=2)
    with pytest.raises(kkt.ConvergenceError, match="No convergence in 2 iterations") as caught:
        kkt.solve(kkt.Problem(**arguments, constraints=limit, state_bounds=(None, 0.3)), method, max_iterations=2)
    assert caught.value.result.iterations == 2


def test_barriers_end_soon_after_the_error_is_below_rtol():
    arguments = on_a_line(control_bounds=(0, 3))
    y, u = arguments["state"], arguments["control"]
    arguments["objective"] = 1e11 * (0.3 * u - y + y**4) * dx
    result = kkt.solve(kkt.Problem(**arguments), "interior-point")
    assert sum(entry["error"] < 1e-8 for entry in result.history) <= 3


@pytest.mark.parametrize(
    "options",
    [{"inequalities": "barriers"}, {"globalisation": "feasible"}, {"hessian": "gauss-newton"}, {"design": True}],
    ids=str,
)
def test_what_is_guessed_is_shown_and_can_be_set(options, capsys):
    def problem():
        arguments = on_a_line(control_bounds=(0, 3))
        arguments["equation"] += arguments["state"] ** 3 * arguments["equation"].arguments()[0] * dx
        return kkt.Problem(**arguments)

    guesses = {"inequalities": "active-sets", "globalisation": "funnel", "hessian": "adaptive", "design": False}
    default, result = kkt.solve(problem(), verbose=True), kkt.solve(problem(), **options)
    assert default.options.items() >= guesses.items() and result.options.items() >= options.items()
    assert fd.COMM_WORLD.rank or "globalisation='funnel'" in capsys.readouterr().out
    assert distance(result.control, default.control) < 1e-6
    figures = [([entry["error"] for entry in each.history], each.pde_solves) for each in (result, default)]
    assert figures[0] != figures[1]
