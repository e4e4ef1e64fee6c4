"""Work that must not grow with the number of integral constraints, of scenarios or of time steps."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from support import distance, poisson_arguments, square

import kktsolve as kkt
from kktsolve.kkt import integral_border
from kktsolve.linalg import krylov
from kktsolve.linalg.factors import dense_lu


def with_limited_strips(count, upper):
    arguments = poisson_arguments(square(1), 1e-5)
    y, middle, width = arguments["state"], Constant(0), Constant(1 / count)
    cells = fd.FunctionSpace(y.function_space().mesh(), "DG", 0)
    strip, constraints = (
        fd.conditional(abs(fd.SpatialCoordinate(cells.mesh())[1] - middle) < width / 2, 1 / width, 0),
        [],
    )
    for index in range(count):
        middle.assign((index + 0.5) / count)
        constraints.append(kkt.IntegralConstraint(fd.Function(cells).interpolate(strip) * y * dx, upper=upper))
    return kkt.Problem(**arguments, constraints=constraints)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_many_active_constraints_are_solved_for_together(method, monkeypatch):
    together = kkt.solve(with_limited_strips(16, 0.2), method)
    assert sum(value > 0 for name, value in together.multipliers.items() if name.startswith("constraint")) > 8
    monkeypatch.setattr(integral_border, "_FEW", 16)
    one_by_one = kkt.solve(with_limited_strips(16, 0.2), method)
    assert distance(together.control, one_by_one.control) < 1e-7
    assert 1.5 * sum(together.linear_iterations) < sum(one_by_one.linear_iterations)


def test_idle_constraints_cost_no_solve():
    few, many = (kkt.solve(with_limited_strips(count, 5.0)).linear_iterations for count in (1, 16))
    assert few == many


def test_one_constraint_in_many_scenarios_costs_the_solves_of_the_worst():
    def solved(sources):
        arguments, source = poisson_arguments(square(0)), Constant(0.0)
        arguments["equation"] -= source * arguments["equation"].arguments()[0] * dx
        limit = kkt.IntegralConstraint(arguments["state"] * dx, upper=0.1, name="mean")
        return kkt.solve(kkt.Problem(**arguments, scenarios={source: sources}, constraints=[limit]))

    few, many = (solved(np.linspace(0, 1, count)) for count in (3, 24))
    assert np.flatnonzero(many.multipliers["mean"]).tolist() == [23]
    assert distance(few.control, many.control) < 1e-7
    assert len(many.linear_iterations) <= len(few.linear_iterations) + 1


def test_a_number_in_the_operator_is_factorised_once_for_all_steps(monkeypatch):
    made, make = [], dense_lu.DenseLU.__init__
    monkeypatch.setattr(dense_lu.DenseLU, "__init__", lambda *arguments: made.append(make(*arguments)))
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "P", 1)
    y, k, t = fd.Function(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)).assign(0.3), Constant(0.0)
    mode, steps = fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0]), 60
    problem = kkt.TransientProblem(
        objective=(y - fd.exp(-0.1 * fd.pi**2 * t) * mode) ** 2 * dx(degree=4),
        equation=k * inner(grad(y), grad(fd.TestFunction(V))) * dx,
        state=y,
        parameters=k,
        times=np.linspace(0, 1, steps + 1),
        time=t,
        initial=mode,
    )
    result = kkt.solve(problem)
    assert float(k) == pytest.approx(0.1, rel=0.02)
    assert 0 < len(made) <= 3 * (result.iterations + 2) < steps


def test_a_large_riesz_map_is_not_factorised(monkeypatch):
    def solved():
        arguments = poisson_arguments(square(1))
        arguments["objective"] += 1e-4 * inner(*[grad(arguments["control"])] * 2) * dx
        return kkt.solve(kkt.Problem(**arguments, control_bounds=(0, 14)), "lbfgs", inner_product="H1", rtol=1e-7)

    factorised, prefixes, factorise = solved(), [], krylov.factorise
    monkeypatch.setattr(krylov, "_FACTORISED_ROWS", 0)
    monkeypatch.setattr(krylov, "factorise", lambda *given: prefixes.append(given[1]) or factorise(*given))
    assert distance(solved().control, factorised.control) < 1e-5 and not prefixes
