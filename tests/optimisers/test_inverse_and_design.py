"""From an ordinary first guess, every method finds a coefficient or a design, or says truly why it cannot."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from support import distance, on_a_line, poisson, square, values

import kktsolve as kkt
from kktsolve.problems import double_pipe, heat, heat_sink, permeability

FULL_SPACE = ["sqp", "semismooth-newton", "interior-point"]


@pytest.mark.costly
def test_full_space_methods_find_a_conductivity_as_surely_as_reduced_newton():
    reduced = kkt.solve(permeability.build(1), "newton", inner_product="H1", rtol=1e-6)
    for method in FULL_SPACE:
        objectives = []
        result = kkt.solve(permeability.build(1), method, callback=lambda entry, seen=objectives: seen.append(entry))
        assert distance(result.control, reduced.control) < 1e-5
        assert result.iterations <= 2 * reduced.iterations
        assert max(entry["objective"] for entry in objectives) == objectives[0]["objective"]


def test_the_recovered_conductivity_resembles_the_true_one():
    problem = permeability.build(2)
    kkt.solve(problem)
    truth = fd.Function(problem.control.function_space()).interpolate(permeability.truth(problem.mesh))
    assert fd.errornorm(truth, problem.control) < 0.6 * fd.norm(truth)


@pytest.mark.costly
def test_the_objective_never_rises_under_a_total_variation():
    result = kkt.solve(permeability.build(1, cost="TV"), preconditioner="direct")
    objectives = [entry["objective"] for entry in result.history]
    assert all(after <= before * (1 + 1e-9) for before, after in pairwise(objectives))


def test_a_convex_design_has_one_optimum_for_both_families():
    results = []
    for method in ("sqp", "newton"):
        problem = heat_sink.build(0, power=1)
        results.append(kkt.solve(problem, method, rtol=1e-6))
        assert fd.assemble(problem.control * dx) == pytest.approx(0.35, rel=1e-5)
    assert distance(results[0].control, results[1].control) < 1e-4
    assert results[0].multipliers["metal"] == pytest.approx(results[1].multipliers["metal"], rel=1e-3)


@pytest.mark.costly
def test_a_penalised_design_ends_in_metal_and_insulator():
    problem = heat_sink.build(1)
    result, density = kkt.solve(problem), problem.control
    assert fd.assemble(density * dx) == pytest.approx(0.35, rel=1e-7) and result.multipliers["metal"] > 0
    assert fd.assemble(density * (1 - density) * dx) < 0.35 * 0.35 * 0.65


@pytest.mark.slow
@pytest.mark.serial
def test_the_double_pipe_merges_its_jets():
    problem = double_pipe.build(2)
    kkt.solve(problem)
    middle, sides = (
        fd.PointEvaluator(problem.mesh, points).evaluate(problem.control)
        for points in ([(0.75, 0.5)], [(0.75, 0.15), (0.75, 0.85)])
    )
    assert fd.assemble(problem.control * dx) == pytest.approx(0.5, rel=1e-7)
    assert middle.min() > 0.99 and sides.max() < 0.01


@pytest.mark.costly
def test_a_design_does_not_end_at_a_saddle_point():
    """Two separate pipes are stationary at 19.016. Reduced Newton, L-BFGS and IPOPT all find the merged one."""
    assert kkt.solve(double_pipe.build(1, q=0.01, first_q=None)).objective == pytest.approx(16.24279, rel=1e-6)


@pytest.mark.costly
def test_continuation_sharpens_the_double_pipe():
    problem = double_pipe.build(1)
    kkt.solve(problem)
    density = problem.control
    assert fd.assemble(density * dx) == pytest.approx(0.5, rel=1e-7)
    assert np.mean(np.minimum(values(density), 1 - values(density)) < 1e-6) > 0.9


@pytest.mark.parametrize("method", [*FULL_SPACE, "reduced-sqp", "newton"])
def test_a_step_past_a_fold_is_shortened(method):
    """Bratu's equation has no solution beyond a factor of about 6.8."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "P", 1)
    y, data, v, bc = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    factor = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=6.7)
    equation = (inner(grad(y), grad(v)) - factor * exp(y) * v) * dx(degree=4)
    fd.solve(fd.replace(equation, {factor: fd.Constant(6.7)}) == 0, y, bc)
    data.assign(y), y.zero(), factor.assign(1)
    kkt.solve(kkt.Problem(objective=(y - data) ** 2 * dx, equation=equation, state=y, control=factor, bcs=bc), method)
    assert float(factor) == pytest.approx(6.7, rel=1e-6)


@pytest.mark.parametrize("method", [*FULL_SPACE, "lbfgs", "newton", "reduced-sqp"])
@pytest.mark.parametrize("curvature", [0, -1])
def test_an_unbounded_objective_is_reported_early(method, curvature):
    arguments = on_a_line()
    arguments["objective"] = (arguments["state"] + fd.Constant(curvature) * arguments["control"] ** 2) * dx
    with pytest.raises(kkt.ConvergenceError, match="unbounded below") as failure:
        kkt.solve(kkt.Problem(**arguments), method)
    assert failure.value.result.iterations <= 10


@pytest.mark.parametrize("method", ["lbfgs", "ncg", "newton", "reduced-sqp"])
def test_reduced_methods_take_integral_constraints(method):
    def problem():
        arguments = on_a_line()
        limits = [
            kkt.IntegralConstraint(arguments["control"] * dx, upper=1, name="fuel"),
            kkt.IntegralConstraint(arguments["state"] ** 2 * dx, upper=50, name="idle"),
        ]
        return kkt.Problem(**arguments, constraints=limits)

    full, reduced = kkt.solve(problem()), kkt.solve(problem(), method, rtol=1e-6)
    assert distance(reduced.control, full.control) < 1e-5 and reduced.multipliers["idle"] == 0
    assert reduced.multipliers["fuel"] == pytest.approx(full.multipliers["fuel"], rel=1e-4) != 0


def test_a_failure_names_the_constraint_that_is_not_met():
    arguments = on_a_line()
    limit = kkt.IntegralConstraint(arguments["control"] * dx, lower=2, name="fuel")
    with pytest.raises(kkt.ConvergenceError, match=r"infeasible.*fuel"):
        kkt.solve(kkt.Problem(**arguments, control_bounds=(0, 1), constraints=[limit]))


@pytest.mark.slow
def test_a_costless_control_under_a_state_bound_takes_few_solves():
    """Example 2 of Maurer and Mittelmann."""
    V = fd.FunctionSpace(square(5, cells=7), "P", 1)
    y, u, v, (a, b) = fd.Function(V), fd.Function(V).assign(3), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    problem = kkt.Problem(
        objective=(y - 1 - 2 * (a * (a - 1) + b * (b - 1))) ** 2 / 2 * dx,
        equation=(inner(grad(y), grad(v)) + (y**3 - y - u) * v) * dx,
        state=y,
        control=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        control_bounds=(1.5, 4.5),
        state_bounds=(None, 0.185),
    )
    result = kkt.solve(problem)
    assert result.preconditioner == "direct"
    assert result.objective == pytest.approx(0.0610043416, rel=1e-7) and len(result.linear_iterations) <= 50


@pytest.mark.costly
def test_nested_iteration_survives_bounds_that_exclude_zero():
    result = kkt.solve(poisson(square(5, cells=5), control_bounds=(1, 12)))
    assert result.coarse_solves


@pytest.mark.costly
def test_paradiag_gives_way_under_a_stiff_state_constraint():
    def problem():
        return heat.build(1, steps=16, scheme="cG1", limit=0.6)

    with pytest.warns(kkt.SolverWarning, match="Moving to 'coupled-sweeps'"):
        result = kkt.solve(problem(), preconditioner="paradiag")
    assert result.objective == pytest.approx(kkt.solve(problem()).objective, rel=1e-6)


@pytest.mark.costly
@pytest.mark.parametrize("method", ["lbfgs", "reduced-sqp"])
def test_a_symmetric_design_leaves_its_saddle_point(method):
    """Gradients keep the symmetry of the first guess, and so lead to a stationary point with the objective 19.32."""
    found, best = (kkt.solve(double_pipe.build(0, q=0.01, first_q=None), each, rtol=1e-5) for each in (method, "sqp"))
    assert found.objective == pytest.approx(best.objective, rel=2e-5) and best.objective < 19
