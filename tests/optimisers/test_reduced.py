"""The reduced functional and its drivers."""

from functools import partial
from importlib import import_module

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from scipy.optimize import minimize
from support import CASES, distance, poisson, poisson_arguments, square

import kktsolve as kkt
from kktsolve.analysis.studies import reset_peak_memory
from kktsolve.problems import advection_estimation, burgers, semilinear, sparse

WORLD = fd.COMM_WORLD


@pytest.mark.slow
def test_newton_cg_reproduces_the_burgers_history():
    """Table 7.2 of Heinkenschloss."""
    problem = burgers.build()
    functional = kkt.ReducedFunctional(problem)
    assert functional(functional.guess()) == pytest.approx(-8.3205902e-2, abs=1e-9)
    assert WORLD.allreduce(np.sum(functional.derivative(functional.guess()) ** 2)) ** 0.5 == pytest.approx(
        3.056462e-3, rel=1e-6
    )
    problem.control.zero()
    history = kkt.solve(problem, "newton", inner_product="euclidean", forcing=lambda norm: min(0.01, norm)).history[:5]
    column = {key: [entry[key] for entry in history] for key in history[0]}
    assert column["objective"][:4] == pytest.approx([-1.752752e-1, -1.861738e-1, -1.863401e-1, -1.863401e-1], abs=1e-7)
    assert column["gradient_norm"][:4] == pytest.approx([7.29459e-4, 9.07018e-5, 1.697e-6, 1.03e-9], rel=0.01)
    assert column["step_length"] == [0.5, 1, 1, 1, 1]
    assert np.ravel(column["linear_iterations"]) == pytest.approx([8, 10, 15, 23, 37], abs=1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gradient", {}),
        *(("ncg", {"beta": beta}) for beta in ("FR", "PR", "PR+")),
        ("lbfgs", {}),
        ("lbfgs", {"inner_product": "H1"}),
        ("newton", {}),
        ("newton", {"globalisation": "trust-region"}),
        ("newton", {"hessian": "gauss-newton"}),
        ("reduced-sqp", {}),
    ],
    ids=str,
)
def test_every_driver_reaches_the_optimum_of_sqp(method, options):
    result = kkt.solve(semilinear.build(0), method, rtol=1e-7, **options)
    assert distance(result.control, kkt.solve(semilinear.build(0)).control) < 1e-5
    assert result.pde_solves["adjoint"] > result.iterations
    assert (result.pde_solves["state"] == 0) == (method == "reduced-sqp")


@pytest.mark.costly
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_reduced_methods_give_exact_zeros(method):
    result, full = (kkt.solve(sparse.build(1), choice) for choice in (method, "sqp"))
    assert np.array_equal(result.control.dat.data_ro == 0, full.control.dat.data_ro == 0)


def distance_to_half_turn(problem):
    """Half a turn takes the double pipe's mesh into itself, and its optimum into a second one."""
    result, instance = kkt.solve(problem), problem._instance()
    best, mesh = instance.iterate(result).u, result.control.function_space().mesh()
    order, turned = np.lexsort(mesh.coordinates.dat.data_ro.round(9).T), np.empty_like(best)
    turned[order] = best[order[::-1]]
    return (instance.model.parts.controls.rms(turned - best) / instance.model.parts.controls.rms(best)).item()


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("name", [*CASES, "initial_value", "duct", "oscillator"])
def test_each_method_reaches_the_optimum_of_each_catalogue_problem_or_says_why_not(name):
    build = partial(import_module(f"kktsolve.problems.{name}").build, **CASES.get(name, {"refine": 0}))
    table = kkt.compare(build, rtol=1e-5)
    optima = [0, distance_to_half_turn(build())] if name == "double_pipe" else [0]
    for row in table:
        if "objective" in row:
            assert row["converged"] and min(abs(row["distance"] - each) for each in optima) < 1e-3, str(table)
            assert row["distance"] < 1e-3 or row["objective"] == pytest.approx(table[0]["objective"], rel=2e-5)
        else:
            assert "too stiff" in row["note"]


def test_from_a_feasible_point_the_newton_step_is_the_sqp_step():
    """Theorem 4.2 of Heinkenschloss."""
    problem = semilinear.build(0, bound=None)
    functional = kkt.ReducedFunctional(problem)
    u = functional.vector(kkt.solve(semilinear.build(0, alpha=2e-3, bound=None)).control)
    start, stop = functional.solution(u), lambda entry: True
    sqp = kkt.solve(problem, guess=start, callback=stop, preconditioner="direct")
    newton = kkt.solve(problem, "newton", guess=start, callback=stop, forcing=1e-12)
    assert distance(sqp.control, newton.control) < 1e-9 < 1e-2 < distance(sqp.control, start.control)


@pytest.mark.costly
def test_lbfgs_counts_on_graded_meshes_stay_flat_only_in_l2():
    def iterations(cells, inner_product):
        mesh = fd.UnitIntervalMesh(cells)
        mesh.coordinates.dat.data[:] **= 3
        return kkt.solve(poisson(mesh), "lbfgs", inner_product=inner_product, rtol=1e-5).iterations

    flat, growing = ([iterations(cells, name) for cells in (8, 32, 128)] for name in ("L2", "euclidean"))
    assert np.ptp(flat) <= 2
    assert growing[2] > growing[1] + 2 > growing[0] + 4 and growing[2] > 2 * max(flat)


def test_results_do_not_depend_on_the_order_of_calls_and_nothing_is_solved_twice():
    problem = semilinear.build(0)
    first, second = kkt.ReducedFunctional(problem), kkt.ReducedFunctional(semilinear.build(0))
    u = first.guess() + 3
    product, derivative, value = first.hessian_product(u, u), first.derivative(u), first(u)
    first.gradient(u)
    assert first._model.solves == {"state": 1, "adjoint": 2, "tangent": 1}
    # Ranks add up their contributions in the order in which messages arrive, which moves the last bit.
    assert second(u) == pytest.approx(value, rel=1e-13)
    assert second.derivative(u) == pytest.approx(derivative, rel=1e-12, abs=1e-18)
    assert second.hessian_product(u, u) == pytest.approx(product, rel=1e-12, abs=1e-18)


def test_sensitivities_agree_with_adjoints():
    functional = kkt.ReducedFunctional(advection_estimation.build(0, steps=10))
    q = functional.guess()
    assert functional.derivative(q, by="sensitivities") == pytest.approx(functional.derivative(q), rel=1e-9)
    for gauss_newton in (False, True):
        product = functional.hessian_product(q, q, gauss_newton)
        assert (functional.hessian(q, gauss_newton) @ [6, 6])[: len(q)] == pytest.approx(product, rel=1e-9)
    assert np.linalg.eigvalsh(functional.hessian(q, gauss_newton=True)).min() > 0


def test_newton_builds_the_hessian_of_few_controls():
    result = kkt.solve(advection_estimation.build(0, steps=10), "newton")
    # One adjoint for each gradient, and none for the Hessians after the first.
    assert (
        result.pde_solves["adjoint"]
        <= result.iterations + 2 + result.linear_iterations[0] + 3
        < sum(result.linear_iterations) + result.iterations
    )


def test_a_failed_forward_solve_only_shortens_the_step():
    arguments = poisson_arguments(control=("R", 0))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    # Bratu's equation has no solution beyond u = 6.81, and the first full step goes further.
    arguments |= {"objective": (y - 0.45) ** 2 * dx, "equation": (inner(grad(y), grad(v)) - u * fd.exp(y) * v) * dx}
    result = kkt.solve(kkt.Problem(**arguments), "newton", hessian="gauss-newton")
    assert result.history[0]["step_length"] < 1 and 5 < float(u) < 6.81


def test_scipy_and_tao_reach_the_optimum():
    best = kkt.solve(semilinear.build(0)).objective
    functional = kkt.ReducedFunctional(semilinear.build(0))
    arguments = {key: value for key, value in functional.for_scipy().items() if key != "hessp"}
    assert minimize(**arguments, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-12}).fun == pytest.approx(
        best, rel=1e-8
    )
    tao = functional.for_tao()
    tao.setTolerances(gatol=1e-10, grtol=0)
    tao.solve()
    assert functional(tao.getSolution().array_r) == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
def test_two_hundred_gradients_do_not_grow_memory():
    functional = kkt.ReducedFunctional(semilinear.build(2))
    u, megabytes = functional.guess(), []
    for repeats in (20, 200):
        for _ in range(repeats):
            u = u + 0.01
            functional.gradient(u)
        megabytes.append(reset_peak_memory())
    assert megabytes[1] - megabytes[0] < 5


def test_methods_that_do_not_apply_say_why():
    with pytest.raises(kkt.ProblemError, match="too stiff"):
        kkt.solve(poisson(square(0), state_bounds=(None, 0.3)), "gradient")
    arguments = poisson_arguments()
    with pytest.raises(kkt.ProblemError, match="no place for integral constraints"):
        limit = kkt.IntegralConstraint(arguments["control"] * dx, upper=1)
        kkt.ReducedFunctional(kkt.Problem(**arguments, constraints=limit))
