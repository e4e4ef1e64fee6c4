"""Converged means that the error is about rtol or less, whatever the method, cost, first guess and options."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from support import distance, on_a_line, poisson

import kktsolve as kkt
from kktsolve.problems import heat


def smooth_cost(alpha, weight):
    arguments = on_a_line(cells=64, bcs=())
    y, u = arguments["state"], arguments["control"]
    (x,) = fd.SpatialCoordinate(y.function_space().mesh())
    cost = u**2 + fd.Constant(weight) * inner(grad(u), grad(u))
    arguments["objective"] = ((y - x * fd.sin(3 * fd.pi * x)) ** 2 + fd.Constant(alpha) * cost) * dx
    return kkt.Problem(**arguments)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "lbfgs", "ncg", "newton", "reduced-sqp"])
@pytest.mark.parametrize(
    ("alpha", "weight", "guess"),
    [(1e-5, 1, 0), (1e-4, 0, 0), pytest.param(1e-7, 0, 0, marks=pytest.mark.slow), (1e-3, 0, 1e7)],
)
@pytest.mark.costly
def test_the_error_is_about_rtol(method, alpha, weight, guess):
    best = kkt.solve(smooth_cost(alpha, weight), rtol=1e-10).control
    for rtol in (1e-3, 1e-6):
        problem = smooth_cost(alpha, weight)
        problem.control.assign(guess)
        options = {"inner_product": "H1"} if weight and method not in ("sqp", "interior-point") else {}
        assert distance(kkt.solve(problem, method, rtol=rtol, **options).control, best) < 3 * rtol


@pytest.mark.parametrize("given", [{"ksp_atol": 1e-6}, {"ksp_rtol": 0.999}, {"ksp_type": "preonly"}], ids=str)
def test_a_lax_krylov_solver_proves_nothing(given):
    result = kkt.solve(kkt.Problem(**on_a_line(target=1e-6, bcs=())), solver_parameters=given)
    assert result.objective == pytest.approx(1e-12 / 202, rel=1e-8, abs=0)


def test_a_lax_state_solver_is_held_to_the_tolerance():
    given = {"state": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2, "ksp_atol": 1e-3}}
    assert distance(kkt.solve(poisson(), "lbfgs", solver_parameters=given).control, kkt.solve(poisson()).control) < 1e-7


def test_options_do_not_reach_a_solve_inside_a_callback():
    inner_results = []
    kkt.solve(
        poisson(),
        solver_parameters={"pc_python_type": "kktsolve.preconditioners.SchurPC"},
        callback=lambda entry: inner_results.append(kkt.solve(poisson())),
    )
    assert {result.preconditioner for result in inner_results} == {"multigrid"}


@pytest.mark.costly
def test_the_state_solver_takes_a_fieldsplit():
    def problem():
        W = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "P", 2)
        Z = W * fd.FunctionSpace(W.mesh(), "P", 1)
        z, f = fd.Function(Z), fd.Function(W)
        (w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
        return kkt.Problem(
            objective=(inner(w, w) + 1e-3 * inner(f, f)) * dx,
            equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(f, v)) * dx,
            state=z,
            control=f,
            bcs=[fd.DirichletBC(Z.sub(0), fd.Constant((1, 0)), 4), fd.DirichletBC(Z.sub(0), 0, (1, 3))],
        )

    split = {"0": {"ksp_type": "preonly", "pc_type": "lu"}, "1_pc_type": "none"}
    given = {"state": {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit": split}}
    result = kkt.solve(problem(), "lbfgs", solver_parameters=given)
    assert result.objective == pytest.approx(kkt.solve(problem()).objective, rel=1e-10)


def test_time_ranks_take_a_terminal_cost_that_is_not_quadratic():
    def optimum(ensemble):
        arguments = on_a_line(comm=ensemble.comm if ensemble else fd.COMM_WORLD)
        extra = {"terminal_objective": arguments["state"] ** 4 * dx, "ensemble": ensemble}
        return kkt.solve(kkt.TransientProblem(**arguments, times=np.linspace(0, 1, 9), initial=0, **extra)).objective

    assert optimum(fd.Ensemble(fd.COMM_WORLD, 1)) == pytest.approx(optimum(None), rel=1e-9)


@pytest.mark.parametrize("name", [None, "schur", "paradiag", "sweeps", "coupled-sweeps"])
def test_a_rank_may_have_no_cells(name, folder):
    def optimum(comm, **options):
        mesh = fd.MeshHierarchy(fd.UnitSquareMesh(1, 1, quadrilateral=True, comm=comm), 2)[-1]
        extra = {"control_bounds": (0, 5), "observations": kkt.Observations([(0.3, 0.3)], [1])}
        arguments = on_a_line(mesh=mesh) | extra
        in_time = {"times": np.linspace(0, 1, 6), "initial": 0}
        problem = kkt.TransientProblem(**arguments, **in_time) if name else kkt.Problem(**arguments)
        return kkt.solve(problem, preconditioner=name, nested=True, **options).objective

    options = {"output": folder} if name is None else {}
    assert optimum(fd.COMM_WORLD, **options) == pytest.approx(optimum(fd.COMM_SELF), rel=1e-8)


@pytest.mark.slow
def test_a_state_may_have_a_trace_field():
    mesh, objectives = fd.UnitSquareMesh(3, 3), []
    D, n, RT = fd.FunctionSpace(mesh, "DG", 0), fd.FacetNormal(mesh), fd.FiniteElement("RT", fd.triangle, 1)
    broken = fd.FunctionSpace(mesh, fd.BrokenElement(RT)) * D * fd.FunctionSpace(mesh, "DGT", 0)
    for Z in (fd.FunctionSpace(mesh, RT) * D, broken):
        z, u = fd.Function(Z), fd.Function(D)
        (s, y, *traces), (t, v, *tests) = fd.split(z), fd.TestFunctions(Z)
        equation = (inner(s, t) - y * div(t) + (div(s) - 1 - u) * v) * dx
        for trace, test in zip(traces, tests, strict=True):
            equation += (trace("+") * fd.jump(t, n) + test("+") * fd.jump(s, n)) * fd.dS + trace * test * fd.ds
        problem = kkt.Problem(objective=((y - 1) ** 2 + 1e-3 * u**2) * dx, equation=equation, state=z, control=u)
        objectives.append(kkt.solve(problem).objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-9)


@pytest.mark.costly
def test_a_run_goes_on_while_a_stiff_penalty_leaves_a_residual_at_a_few_nodes():
    result = kkt.solve(heat.build(3, steps=32, limit=0.7))
    assert result.converged and result.iterations <= 7 and not result.verification.not_checked
