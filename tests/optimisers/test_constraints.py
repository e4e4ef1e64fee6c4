"""State constraints, integral constraints, sparsity and costless controls."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner, pi
from scipy.optimize import minimize
from support import distance, poisson, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.problems import cavity, heat, sparse, state_bound, unsteady_flow

METHODS = "sqp", "interior-point"


@pytest.mark.costly
def test_dirac_multiplier():
    results = [kkt.solve(state_bound.build(refine), nested=False) for refine in (2, 3, 4)]
    errors = [abs(result.objective - 29 / (96 * pi)) for result in results]
    assert errors[2] < errors[1] / 3 < errors[0] / 9 and errors[2] < 2e-5
    finest = results[-1]
    assert fd.assemble(finest.multipliers["state"] * dx) == pytest.approx(1, abs=2e-3)
    assert 0 < finest.violation <= 4.01e-6 and values(finest.active_sets["state"]).sum() == 1
    assert finest.path[-1]["gamma"] >= 1e8
    assert finest.preconditioner == "multigrid"
    assert len(finest.linear_iterations) <= 40 and max(finest.linear_iterations) <= 20


def test_the_path_for_a_bound_that_is_active_on_a_region():
    result = kkt.solve(
        poisson(square(3), 1e-4, state_bounds=(None, 0.4)),
        violation_tolerance=1e-8,
        solver_parameters={"ksp_rtol": 1e-8},
    )
    assert result.path[-1]["gamma"] >= 1e8 and values(result.state).max() <= 0.4 * (1 + 1e-8)
    assert result.preconditioner == "multigrid"
    assert len(result.linear_iterations) <= 40 and max(result.linear_iterations) <= 20


@pytest.mark.costly
def test_counts_at_a_fixed_gamma_do_not_depend_on_the_mesh():
    table = kkt.study(
        lambda refine: poisson(square(refine), 1e-4, state_bounds=(None, 0.4)),
        [1, 2, 3, 4],
        method="semismooth-newton",
        gamma=10,
    )
    assert np.ptp(table.column("newton")) <= 2


def small_problem(kind):
    arguments = poisson_arguments(fd.UnitSquareMesh(5, 5, comm=fd.COMM_SELF))
    y, u = arguments["state"], arguments["control"]
    extra = {
        "state": {"state_bounds": (0.05 * fd.SpatialCoordinate(y.function_space().mesh())[0] - 0.05, 0.3)},
        "mixed": {"constraints": kkt.PointwiseConstraint(y + 0.05 * u - 0.8)},
        "nonlinear": {"constraints": kkt.PointwiseConstraint(y**2 + 0.001 * u**2 - 0.2)},
        "budget": {"constraints": kkt.IntegralConstraint(u**2 * dx, upper=20)},
        "volume": {"constraints": kkt.IntegralConstraint(y * dx, equals=0.1)},
    }
    return arguments, extra[kind]


@pytest.mark.parametrize("kind", ["state", "mixed", "nonlinear", "budget", "volume"])
@pytest.mark.serial
def test_both_methods_agree_with_scipy_on_the_same_matrices(kind):
    arguments, _ = small_problem(kind)
    V = arguments["state"].function_space()
    trial, test = fd.TrialFunction(V), fd.TestFunction(V)
    K, M = (fd.assemble(form).petscmat[:, :] for form in (inner(grad(trial), grad(test)) * dx, trial * test * dx))
    inside = np.setdiff1d(np.arange(V.dim()), arguments["bcs"].nodes)
    S = np.zeros_like(M)
    S[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    target = next(f for f in arguments["objective"].coefficients() if f.name() == "target").dat.data_ro
    lowest = 0.05 * V.mesh().coordinates.dat.data_ro[:, 0] - 0.05
    constraint = {
        "state": lambda u: np.append(0.3 - S @ u, S @ u - lowest),
        "mixed": lambda u: 0.8 - S @ u - 0.05 * u,
        "nonlinear": lambda u: 0.2 - (S @ u) ** 2 - 0.001 * u**2,
        "budget": lambda u: 20 - u @ M @ u,
        "volume": lambda u: (M @ S @ u).sum() - 0.1,
    }[kind]
    expected = minimize(
        lambda u: 1e3 * ((S @ u - target) @ M @ (S @ u - target) + 1e-3 * u @ M @ u) / 2,
        np.zeros(V.dim()),
        jac=lambda u: 1e3 * S.T @ M @ (S @ u - target) + M @ u,
        bounds=[(0.5, 12)] * V.dim(),
        constraints={"type": "eq" if kind == "volume" else "ineq", "fun": constraint},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    assert abs(np.min(constraint(expected.x))) < 1e-8
    for method in METHODS:
        arguments, extra = small_problem(kind)
        result = kkt.solve(
            kkt.Problem(**arguments, **extra, control_bounds=(0.5, 12)), method, violation_tolerance=1e-8
        )
        assert result.objective == pytest.approx(expected.fun / 1e3, rel=1e-6)
        assert result.control.dat.data_ro == pytest.approx(expected.x, abs=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_integral_multiplier_is_the_price_of_its_limit(method):
    arguments, limit = poisson_arguments(), fd.Constant(5.0)
    y, u = arguments["state"], arguments["control"]
    constraints = [
        kkt.IntegralConstraint(u * dx, upper=limit, name="budget"),
        kkt.IntegralConstraint(y * dx, lower=-9, upper=9),
    ]
    problem = kkt.Problem(**arguments, constraints=constraints, control_bounds=(0, 12), state_bounds=(None, 0.45))
    result = kkt.solve(problem, method)
    assert fd.assemble(u * dx) == pytest.approx(5) and result.multipliers["constraint_1"] == 0
    limit.assign(5.0001)
    assert (result.objective - kkt.solve(problem, method).objective) / 1e-4 == pytest.approx(
        result.multipliers["budget"], rel=2e-3
    )


def test_a_constraint_on_a_marked_part_holds_only_there():
    arguments = poisson_arguments()
    y = arguments["state"]
    arguments["bcs"] = fd.DirichletBC(y.function_space(), 0, 1)
    kkt.solve(kkt.Problem(**arguments, constraints=kkt.PointwiseConstraint(y - 0.2, on=ds(4))))
    assert fd.assemble(fd.max_value(y - 0.2, 0) * ds(4)) < 1e-6 and values(y).max() > 0.4


def test_mixed_constraints_with_multigrid():
    def solved(method):
        arguments = poisson_arguments(square(3))
        return kkt.solve(
            kkt.Problem(
                **arguments, constraints=kkt.PointwiseConstraint(arguments["state"] + 0.05 * arguments["control"] - 0.8)
            ),
            method,
        )

    first, second = map(solved, METHODS)
    assert first.objective == pytest.approx(second.objective, rel=1e-5)
    assert first.preconditioner == second.preconditioner == "multigrid"
    assert max(first.linear_iterations + second.linear_iterations) <= 20


@pytest.mark.parametrize("method", METHODS)
def test_sparse_control_has_the_stated_zero_set(method):
    result = kkt.solve(sparse.build(3), method)
    u, p = values(result.control), values(result.adjoint)
    # The consistent mass matrix blurs the edge of the set by a cell.
    assert (u[abs(p) < 0.8e-3] == 0).all() and (u[abs(p) > 1.2e-3] != 0).all() and 0.2 < (u == 0).mean() < 0.8
    assert result.objective == pytest.approx(kkt.solve(sparse.build(3), preconditioner="direct").objective, rel=1e-8)


def test_a_large_l1_weight_switches_the_control_off():
    largest = abs(values(kkt.solve(sparse.build(2, bound=0)).adjoint)).max()
    assert not values(kkt.solve(sparse.build(2, beta=largest)).control).any()
    assert values(kkt.solve(sparse.build(2, beta=0.9 * largest)).control).any()


def test_bang_bang_control_without_cost():
    first, second = (kkt.solve(sparse.build(2, alpha=0, beta=0, bound=3), method) for method in METHODS)
    assert first.objective == pytest.approx(second.objective, rel=1e-9)
    assert (abs(values(first.control)) == 3).mean() > 0.9


@pytest.mark.costly
def test_a_costless_control_with_a_singular_arc_needs_no_warning():
    result = kkt.solve(sparse.build(2, alpha=0, beta=0), preconditioner="direct")
    assert result.objective == pytest.approx(
        kkt.solve(sparse.build(2, alpha=1e-11, beta=0), preconditioner="direct").objective, rel=1e-5
    )


@pytest.mark.costly
def test_velocity_constraint_in_a_flow():
    first, second = (kkt.solve(cavity.build(0, backflow=0.06), method) for method in METHODS)
    assert first.objective == pytest.approx(second.objective, rel=1e-5)
    assert values(first.state.subfunctions[0])[::2].min() == pytest.approx(-0.06, abs=2e-6)
    assert values(first.multipliers["backflow"]).max() > 0


@pytest.mark.costly
def test_constraints_and_sparsity_in_time():
    def solved(method):
        base = heat.build(1, steps=5)
        y, u = base.state, base.control
        constraints = [
            kkt.IntegralConstraint(u * dx, upper=3, name="fuel"),
            kkt.IntegralConstraint(y * dx, equals=0.2, terminal=True),
        ]
        problem = kkt.TransientProblem(
            objective=base.objective,
            equation=base.equation,
            state=y,
            control=u,
            bcs=base.bcs,
            times=base.times,
            time=base.time,
            initial=0,
            control_bounds=(0, 25),
            state_bounds=(None, 0.55),
            sparsity=1e-4,
            constraints=constraints,
        )
        return kkt.solve(problem, method)

    first, second = map(solved, METHODS)
    assert first.objective == pytest.approx(second.objective, rel=1e-5)
    assert sum(fd.assemble(u * dx) for u in first.control) / 5 == pytest.approx(3)
    assert fd.assemble(first.state[-1] * dx) == pytest.approx(0.2)
    assert max(values(y).max() for y in first.state) == pytest.approx(0.55, abs=1e-6)
    assert (values(first.control[0]) == 0).mean() > 0.3


@pytest.mark.slow
def test_bounded_unsteady_flow_with_a_speed_limit():
    base = unsteady_flow.build(1, steps=3, objective="curl")
    problem = kkt.TransientProblem(
        objective=base.objective,
        equation=base.equation,
        mass=base.mass,
        state=base.state,
        control=base.control,
        bcs=base.bcs,
        times=base.times,
        time=base.time,
        initial=0,
        control_bounds=(-1, 1),
        state_bounds=((None, -0.1, None), (None, 0.1, None)),
    )
    result = kkt.solve(problem)
    assert abs(values(result.state[-1].subfunctions[0])[1::2]).max() == pytest.approx(0.1, abs=2e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::kktsolve.SolverWarning")
def test_infeasible_constraints_end_in_an_error_that_says_where(method):
    x = fd.SpatialCoordinate(mesh := square())
    hump = 0.5 - 10 * ((x[0] - 0.25) ** 2 + (x[1] - 0.5) ** 2)
    with pytest.raises(kkt.ConvergenceError, match=r"infeasible.*lower state bound.*x = \(0.25, 0.5\)") as caught:
        kkt.solve(poisson(mesh, state_bounds=(hump, None), control_bounds=(-1, 1)), method)
    assert not caught.value.result.converged
    arguments = poisson_arguments()
    budget = kkt.IntegralConstraint(arguments["control"] * dx, equals=5, name="budget")
    with pytest.raises(kkt.ConvergenceError, match=r"infeasible.*'budget'"):
        kkt.solve(kkt.Problem(**arguments, constraints=budget, control_bounds=(-1, 1)), method)


def test_reduced_newton_follows_the_same_penalty_path():
    full, reduced = (kkt.solve(state_bound.build(1), method) for method in ("sqp", "newton"))
    # Each measures the scales at its own iterates.
    assert reduced.path[-1]["gamma"] == pytest.approx(full.path[-1]["gamma"], rel=0.5)
    assert distance(reduced.control, full.control) < 1e-6
