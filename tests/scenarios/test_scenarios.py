"""One control for many scenarios."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner, pi, sin
from scenario_cases import KAPPAS, Modal, diffusion, diffusion_arguments
from support import distance, ensemble_if, krylov_count, least_squares, orders, run, square, stepping, value_at

import kktsolve as kkt
from kktsolve.problems import robust_heating, tomography


@pytest.mark.parametrize(("risk", "exact"), [(None, 0.1290550462), (kkt.CVaR(0.5), 0.1711147727)])
@pytest.mark.costly
def test_uncertain_diffusion_converges_to_its_closed_form(risk, exact):
    coarse, fine = (kkt.solve(diffusion(refine, risk=risk)) for refine in (1, 2))
    assert orders([abs(result.objective - exact) for result in (coarse, fine)]) == pytest.approx(2, abs=0.1)
    assert (4 * fine.objective - coarse.objective) / 3 == pytest.approx(exact, rel=1e-4)
    assert len(fine.state) == len(fine.adjoint) == 4 and fine.preconditioner == "scenarios"
    assert fine.objective == pytest.approx(np.mean(sorted(fine.scenario_objectives)[2 if risk else 0 :]), rel=1e-13)
    if risk:
        _, second, third, _ = sorted(fine.scenario_objectives)
        assert second == pytest.approx(third, rel=1e-7)


@pytest.mark.parametrize(("level", "method"), [(0, "sqp"), (0.9, "sqp"), (0.5, "newton"), (0, "interior-point")])
def test_groups_of_ranks_share_the_scenarios(level, method, folder):
    case = Modal(ensemble_if(True))
    problem = kkt.Problem(**case.arguments, risk=kkt.CVaR(level), control_bounds=(-20, 20))
    assert kkt.check(problem)
    result = kkt.solve(problem, method, output=folder)
    amplitude, objective = case.optimum(np.ones(5), level)
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert fd.COMM_WORLD.allreduce(sum(state is not None for state in result.state)) == len(result.state) == 5
    stored, sizes = kkt.load(folder), amplitude / (1 + case.kappas * case.mode.decay) * case.mode.square**0.5
    assert [*map(fd.norm, stored.state)] == pytest.approx(sizes, rel=1e-6)
    assert stored.scenario_objectives == result.scenario_objectives
    alone = kkt.Problem(**Modal().arguments, risk=kkt.CVaR(level), control_bounds=(-20, 20))
    assert kkt.solve(alone, method, output=folder, resume=True).objective == pytest.approx(objective, rel=1e-7)


def test_the_adjoints_are_those_of_each_scenarios_own_objective():
    case = Modal()
    result = kkt.solve(kkt.Problem(**case.arguments, scenario_weights=[1, 2, 3, 4, 5]))
    for kappa, height, y, p in zip(case.kappas, case.heights, result.state, result.adjoint, strict=True):
        assert fd.errornorm((height * case.mode.shape - y) / (1 + kappa * case.mode.decay), p) < 1e-7


@pytest.mark.parametrize(("scheme", "has_groups"), [("dG0", False), ("cG1", True)])
def test_scenarios_in_time(scheme, has_groups, folder):
    case, times, t = Modal(ensemble_if(has_groups)), np.linspace(0, 1, 7), fd.Constant(0.0)
    pulse, case.arguments["scenarios"] = (
        fd.Constant(0.0),
        {case.kappa: case.kappas, (height := fd.Constant(0)): case.heights},
    )
    data = {pulse: lambda time: sin(3 * time), case.target: height * pulse * case.mode.shape}
    problem = kkt.TransientProblem(**case.arguments, times=times, time=t, initial=0, scheme=scheme, data=data)
    terms = []
    for kappa, size in zip(case.kappas, case.heights, strict=True):
        states, weights = stepping(times, scheme, 1 + kappa * case.mode.decay, 1)
        terms.append((weights / 5, states[:, 0], size * np.sin(3 * times)))
    result = kkt.solve(problem, output=folder)
    assert result.objective == pytest.approx(case.mode.square * least_squares(*terms, (0.02 * weights, np.eye(7), 0)))
    assert krylov_count(result, "scenarios") <= 20
    assert [len(series) for series in kkt.load(folder).state] == [7] * 5


@pytest.mark.costly
def test_scenarios_of_boundary_and_initial_values_with_a_nonlinear_equation():
    def build(**extra):
        V = fd.FunctionSpace(square(1, 4), "P", 1)
        y, u, v, wall, start = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0.0), fd.Function(V)
        x = fd.SpatialCoordinate(V.mesh())
        arguments = {
            "objective": ((y - 1) ** 2 + 1e-2 * u**2 + 1e-4 * kkt.rate(u) ** 2) * dx,
            "equation": (inner(grad(y), grad(v)) + (y**3 - u) * v) * dx,
            "bcs": fd.DirichletBC(V, wall * x[1], 1),
            "scenarios": {wall: [0, 1, 2], start: [x[0], 0, fd.Function(V).interpolate(x[1])]},
        }
        return kkt.TransientProblem(**arguments, state=y, control=u, initial=start, times=[0, 0.1, 0.3], **extra)

    options = {"risk": kkt.CVaR(0.5), "control_bounds": (None, 4)}
    assert kkt.check(build(**options))
    result = kkt.solve(build(**options), nested=True)
    assert result.coarse_solves and value_at(result.state[2](0.3), (0, 1)) == pytest.approx(2)
    assert result.objective == pytest.approx(kkt.solve(build(**options), "newton").objective, rel=1e-7)


@pytest.mark.parametrize("has_groups", [False, True])
def test_constraints_hold_in_every_scenario(has_groups):
    arguments = diffusion_arguments(0, ensemble=ensemble_if(has_groups))
    y, u = arguments["state"], arguments["control"]
    constraints = [
        kkt.IntegralConstraint(y * dx, lower=0.19, name="heat"),
        kkt.IntegralConstraint(u * dx, upper=100, name="power"),
    ]
    result = kkt.solve(kkt.Problem(**arguments, state_bounds=(None, 1.1), constraints=constraints))
    own = [state for state in result.state if state is not None]
    assert max(fd.COMM_WORLD.allgather(max(state.dat.data_ro.max() for state in own))) == pytest.approx(1.1, rel=1e-5)
    assert min(fd.COMM_WORLD.allgather(min(fd.assemble(state * dx) for state in own))) == pytest.approx(0.19, rel=1e-6)
    assert result.active_sets["heat"] == [0, 0, 0, -1] and result.multipliers["power"] == 0
    assert len(result.multipliers["state"]) == 4


@pytest.mark.costly
def test_a_scenario_that_cannot_meet_its_constraint_is_named():
    arguments = diffusion_arguments(0)
    problem = kkt.Problem(**arguments, control_bounds=(10, None), state_bounds=(None, 1.0))
    with pytest.raises(kkt.ConvergenceError, match="in scenario 0"):
        kkt.solve(problem, preconditioner="direct")


@pytest.mark.parametrize("number", [4, 16, pytest.param(256, marks=pytest.mark.slow)])
@pytest.mark.costly
def test_counts_do_not_grow_with_the_scenarios(number):
    for options in ({}, {"alpha": 1e-7}, {"level": 0.9}, {"bound": 12}):
        result = kkt.solve(robust_heating.build(1, number, **options))
        assert result.preconditioner == "scenarios" and max(result.linear_iterations) <= 20


@pytest.mark.costly
def test_tomography_finds_both_spots():
    problem = tomography.build(1)
    result = kkt.solve(problem)
    assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 20
    assert value_at(result.control, (0.3, 0.68)) > 0.5 and value_at(result.control, (0.68, 0.32)) < -0.5
    assert kkt.solve(tomography.build(1, ensemble=ensemble_if(True))).objective == pytest.approx(result.objective)


def test_forms_compile_once_and_common_matrices_are_stored_once(compilations):
    def build(number):
        case = Modal()
        case.arguments["scenarios"] = {case.target: [k * case.mode.shape for k in range(number)]}
        return kkt.Problem(**case.arguments)

    kkt.solve(build(2))
    compilations.clear()
    problem = build(6)
    kkt.solve(problem)
    assert not compilations
    model = problem._instance().model
    point = model.at(np.ones(model.state_size), model.control_guess())
    for operator in (*point.jacobian, point.hessian(None).state):
        assert len({term for _, term in operator.terms}) == 1
    assert len({each.state_solver.solver for each in point.points}) == 1


@pytest.mark.costly
def test_flow_with_an_uncertain_viscosity():
    def build():
        V = fd.VectorFunctionSpace(square(1, 4), "P", 2)
        Z = V * fd.FunctionSpace(V.mesh(), "P", 1)
        z, u, nu, x = fd.Function(Z), fd.Function(V), fd.Constant(1.0), fd.SpatialCoordinate(V.mesh())
        (y, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
        momentum = nu * inner(grad(y), grad(v)) + inner(fd.dot(grad(y), y) - u, v) - p * fd.div(v) - q * fd.div(y)
        bcs = [
            fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)),
            fd.DirichletBC(Z.sub(0), fd.as_vector([x[0] * (1 - x[0]), 0]), 4),
        ]
        objective = (inner(y, y) + 1e-2 * inner(u, u)) * dx
        return kkt.Problem(
            objective=objective, equation=momentum * dx, state=z, control=u, bcs=bcs, scenarios={nu: [0.02, 0.05]}
        )

    result = kkt.solve(build())
    assert krylov_count(result, "scenarios") <= 20
    assert distance(result.control, kkt.solve(build(), preconditioner="direct").control) < 1e-6


def test_observations_by_scenario_from_a_file(folder):
    """The state is uniform, y = u / κ, and the second scenario has no readings."""
    if fd.COMM_WORLD.rank == 0:
        (folder / "a.csv").write_text("Scenario,x,y,reading\n0,.5,.5,2\n2,.1,.2,1.5\n0,.9,.3,2\n")
        (folder / "b.csv").write_text("scenario,x,y,value\n0,.5,.5,2\nwet,.1,.2,1.5\n")
    V = fd.FunctionSpace(square(0), "P", 1)
    y, v, u, kappa = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.Constant(1)
    arguments = {"equation": (inner(grad(y), grad(v)) + (kappa * y - u) * v) * dx, "state": y, "control": u}
    observed = kkt.read_observations(folder / "a.csv")
    result = kkt.solve(kkt.Problem(**arguments, observations=observed, scenarios={kappa: [1, 5, 2]}))
    assert (
        float(result.control) == pytest.approx((2 + 2 + 1.5 / 2) / (2 + 1 / 4)) and result.scenario_objectives[1] == 0
    )
    with pytest.raises(kkt.ProblemError, match=r"from 0 to 1 in row 3 of"):
        kkt.Problem(**arguments, observations=observed, scenarios={kappa: [1, 5]})
    with pytest.raises(kkt.ProblemError, match=r"whole number.*row 3 of"):
        kkt.Problem(**arguments, observations=kkt.read_observations(folder / "b.csv"), scenarios={kappa: [1, 5]})
    with pytest.warns(kkt.SolverWarning, match="has none"):
        kkt.Problem(**arguments, observations=observed)


@pytest.mark.costly
def test_a_solver_follows_changed_scenarios_and_a_folder_refuses_them(folder):
    kappas = list(KAPPAS)
    problem = diffusion(0, kappas=kappas)
    solver = kkt.Solver(problem)
    solver.solve(output=folder)
    kappas[1] = 1.1
    assert solver.solve().objective == pytest.approx(kkt.solve(diffusion(0, kappas=kappas)).objective, rel=1e-9)
    for other in (problem, diffusion(0, scenario_weights=[1, 1, 1, 2]), diffusion(0, risk=kkt.CVaR(0.5))):
        with pytest.raises(kkt.ProblemError, match="another problem"):
            kkt.solve(other, output=folder, resume=True)


@pytest.mark.slow
def test_study_and_compare():
    def exact(problem):
        a, b = fd.SpatialCoordinate(problem.mesh)
        control = 3 * pi**2 * sin(pi * a) * sin(pi * b)
        return {"control": control, "state": [control / (2 * pi**2 * kappa) for kappa in KAPPAS]}

    table = kkt.study(lambda refine: diffusion(refine, risk=kkt.CVaR(0.5)), [0, 1], exact=exact)
    assert min(table[-1]["control_order"], table[-1]["state_order"]) > 1.8
    assert max(kkt.compare(lambda: diffusion(0), ["sqp", "lbfgs"]).column("distance")) < 1e-5


def test_bad_scenarios_are_refused():
    arguments = diffusion_arguments(0)
    (kappa,), y = arguments["scenarios"], arguments["state"]
    for change, message in [
        ({"scenarios": {kappa: KAPPAS, fd.Constant(1): [1, 2]}}, "equal lengths"),
        ({"scenarios": {kappa: []}}, "at least one"),
        ({"scenarios": {kappa: KAPPAS, fd.Constant(1): KAPPAS}}, "appears in no form"),
        ({"scenarios": {kappa: 2.0}}, "must be a list"),
        ({"scenarios": {"kappa": KAPPAS}}, "Functions or Constants"),
        ({"scenarios": {kappa: [1, np.nan]}}, "Scenario 1.*NaN"),
        ({"scenarios": {kappa: [1, (1, 2)]}}, "Scenario 1.*shape"),
        ({"scenarios": {y: [1, 2]}}, "also the state"),
        ({"scenario_weights": [1, -1, 1, 1]}, "not negative"),
        ({"scenario_weights": [0, 0, 0, 0]}, "not all zero"),
        ({"scenario_weights": [1, 1]}, "2 entries"),
        ({"risk": 0.9}, r"CVaR\(0.9\)"),
        ({"scenarios": None, "risk": kkt.CVaR(0.9)}, "needs scenarios"),
        ({"sparsity": kappa}, "share the controls"),
        ({"objective": y**2 * ds, "control_bounds": (kappa, 1)}, "control_bounds"),
    ]:
        with pytest.raises(kkt.ProblemError, match=message):
            kkt.Problem(**arguments | change)
    for level in (1, -0.1, "high", np.nan):
        with pytest.raises(kkt.ProblemError, match="level"):
            kkt.CVaR(level)
    with pytest.raises(kkt.ProblemError, match="has scenarios"):
        kkt.solve(diffusion(0), preconditioner="schur")
    with pytest.raises(kkt.ProblemError, match="CVaR is not"):
        kkt.ReducedFunctional(diffusion(0, risk=kkt.CVaR(0.5)))


@pytest.mark.slow
@pytest.mark.serial
def test_two_groups_of_two_ranks_give_the_serial_answer():
    words = "run", "robust-heating", "--refine", 1, "--set", "level=0.8", "--set", "bound=20", "--json"
    alone, shared = (
        json.loads(run(*words, *more, ranks=ranks).stdout) for more, ranks in (((), 1), (("--groups", 2), 4))
    )
    assert shared["scenario_objectives"] == pytest.approx(alone["scenario_objectives"], rel=1e-6)
