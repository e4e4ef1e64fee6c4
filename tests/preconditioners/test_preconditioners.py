"""Krylov counts, agreement with the direct solver, refusals and fallbacks."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from petsc4py import PETSc
from support import distance, krylov_count, on_a_line, poisson, poisson_arguments, square

import kktsolve as kkt
from kktsolve.preconditioners import KKTPreconditioner, MultigridPC
from kktsolve.problems import (
    boundary_heating,
    cavity,
    convection_diffusion,
    heat,
    semilinear,
    stokes,
    unsteady_flow,
    wave,
)

ALPHAS = 1e-2, 1e-5, 1e-8


def scalar_problem(mesh, degree, case):
    V = fd.FunctionSpace(mesh, "P", degree)
    y, u, v, alpha = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1.0)
    a, b = fd.SpatialCoordinate(mesh)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    disc = fd.Function(cells).interpolate(
        fd.conditional((a - 0.4) ** 2 + (b - 0.45) ** 2 < 0.07, 1, case != "partial observation")
    )
    target = fd.Function(V).interpolate(fd.exp(a) * fd.sin(5 * a) * fd.sin(3 * b))
    where = ds if case == "boundary control" else dx
    problem = kkt.Problem(
        objective=disc * (y - target) ** 2 * dx + alpha * u**2 * where,
        equation=(inner(grad(y), grad(v)) + y * v) * dx - u * v * where,
        state=y,
        control=u,
        control_bounds=(-2, 20) if case == "bounds" else None,
    )
    return problem, alpha


@pytest.mark.parametrize("case", ["distributed", "bounds", "partial observation", "boundary control"])
@pytest.mark.parametrize(("degree", "hierarchy", "limit"), [(1, True, 15), (2, True, 15), (1, False, 30)])
@pytest.mark.costly
def test_multigrid_counts_on_scalar_problems(case, degree, hierarchy, limit):
    problem, alpha = scalar_problem(square(5 - degree, hierarchy=hierarchy), degree, case)
    for value in ALPHAS:
        alpha.assign(value), problem.state.zero(), problem.control.zero()
        result = kkt.solve(problem, solver_parameters={"ksp_rtol": 1e-8})
        assert krylov_count(result) <= limit


@pytest.mark.parametrize(
    ("refine", "nu"),
    [
        pytest.param(1, 1 / 100, marks=pytest.mark.costly),
        (1, 1 / 500),
        pytest.param(3, 1 / 500, marks=pytest.mark.slow),
    ],
)
@pytest.mark.default_partitioner
@pytest.mark.costly
def test_multigrid_counts_on_the_bounded_cavity(refine, nu):
    result = kkt.solve(cavity.build(refine, nu=nu), solver_parameters={"ksp_rtol": 1e-6})
    assert krylov_count(result) <= 15
    assert result.history[-1]["active"] > 1000


@pytest.mark.default_partitioner
def test_vanka_smoothing():
    result = kkt.solve(stokes.build(2), solver_parameters={"ksp_rtol": 1e-6, "multigrid_vanka": True})
    assert krylov_count(result) <= 8


@pytest.mark.costly
def test_cavity_in_three_dimensions():
    iterative, direct = (kkt.solve(cavity.build(1, dimension=3), preconditioner=name) for name in (None, "direct"))
    assert iterative.preconditioner == "multigrid"
    assert distance(iterative.control, direct.control) < 1e-6


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize(
    ("name", "krylov", "limit"), [("schur", "minres", 35), ("schur", "gmres", 22), ("presb", "gmres", 14)]
)
@pytest.mark.costly
def test_block_preconditioner_counts_on_poisson_control(alpha, name, krylov, limit):
    result = kkt.solve(
        poisson(square(3), alpha), preconditioner=name, solver_parameters={"ksp_type": krylov, "ksp_rtol": 1e-8}
    )
    assert krylov_count(result, name) <= limit


@pytest.mark.parametrize("name", ["multigrid", "schur", "presb", "reduced"])
@pytest.mark.parametrize(
    "build", [semilinear.build, pytest.param(convection_diffusion.build, marks=pytest.mark.costly), stokes.build]
)
def test_iterative_answers_agree_with_direct(build, name):
    result = kkt.solve(build(1), preconditioner=name)
    assert result.preconditioner == name
    assert distance(result.control, kkt.solve(build(1), preconditioner="direct").control) < 1e-6


def test_schur_with_minres_on_an_enclosed_flow():
    result = kkt.solve(
        cavity.build(0, bound=None, depth=1), preconditioner="schur", solver_parameters={"ksp_type": "minres"}
    )
    assert distance(result.control, kkt.solve(cavity.build(0, bound=None, depth=1)).control) < 1e-6


@pytest.mark.parametrize("walls", [(1, 2, 3), (1, 3)], ids=["enclosed", "open"])
@pytest.mark.parametrize("hierarchy", [False, True])
def test_flow_solves_by_default_with_the_pressure_first_and_no_nullspace_given(walls, hierarchy):
    mesh = square(2, 4, hierarchy)
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = fd.FunctionSpace(mesh, "P", 1) * V
    state, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    (p, y), (q, v) = fd.split(state), fd.TestFunctions(Z)
    flow = (0.05 * inner(grad(y), grad(v)) + inner(dot(grad(y), y) - u, v) - p * div(v) - q * div(y)) * dx
    bcs = [fd.DirichletBC(Z.sub(1), fd.Constant((1, 0)), 4), fd.DirichletBC(Z.sub(1), 0, walls)]
    problem = kkt.Problem(
        objective=(inner(y, y) + 0.01 * inner(u, u)) * dx, equation=flow, state=state, control=u, bcs=bcs
    )
    assert kkt.solve(problem).preconditioner == ("multigrid" if hierarchy else "direct")
    with fd.assemble(flow, bcs=bcs).dat.vec_ro as residual:
        assert residual.norm() < 1e-10


@pytest.mark.parametrize(
    ("build", "options", "reason"),
    [
        (lambda: boundary_heating.build(1), {"preconditioner": "presb"}, "wherever and whenever the state is observed"),
        (lambda: unsteady_flow.build(0, steps=2), {"preconditioner": "multigrid"}, "needs a MeshHierarchy"),
        (poisson, {"solver_parameters": {"ksp_type": "minres"}}, "MINRES needs a positive definite"),
        (poisson, {"preconditioner": "paradiag"}, "does not depend on time"),
    ],
)
def test_a_choice_that_cannot_work_is_refused(build, options, reason):
    with pytest.raises(kkt.ProblemError, match=reason):
        kkt.solve(build(), **options)


def test_a_stalled_default_moves_on_and_says_so():
    with pytest.warns(kkt.SolverWarning, match="stalled.*Moving to") as caught:
        result = kkt.solve(poisson(square(2)), solver_parameters={"ksp_max_it": 1})
    assert [str(warning.message).split("'")[-2] for warning in caught] == ["strong-multigrid", "direct"]
    assert result.converged and result.preconditioner == "direct"


def test_a_chosen_preconditioner_that_fails_is_an_error():
    with pytest.raises(
        kkt.ConvergenceError, match=r"'schur' failed: it reached its iteration limit \(DIVERGED_MAX_IT\)"
    ):
        kkt.solve(poisson(), preconditioner="schur", solver_parameters={"ksp_max_it": 1})


def test_a_preconditioner_can_be_named_in_petscs_options():
    options = PETSc.Options()
    options["mine_pc_python_type"] = "kktsolve.preconditioners.PresbPC"
    try:
        assert kkt.solve(poisson(), options_prefix="mine").preconditioner == "presb"
    finally:
        del options["mine_pc_python_type"]


def test_options_reach_inner_solvers_and_misspelt_ones_get_a_warning():
    def count(steps):
        parameters = {"multigrid": {"mg_levels_ksp_max_it": steps}}
        return kkt.solve(poisson(square(2)), solver_parameters=parameters).linear_iterations[0]

    assert count(6) < count(1)
    with pytest.warns(kkt.SolverWarning, match="ksp_rtoll"):
        kkt.solve(poisson(), solver_parameters={"ksp_rtoll": 1e-3})
    with pytest.raises(kkt.ProblemError, match="PETSc rejected"):
        kkt.solve(poisson(), solver_parameters={"ksp_type": "gmers"})


@pytest.mark.parametrize(
    ("case", "limit"), [({}, 15), ({"bound": 20}, 15), ({"observe": "end"}, 15), ({"control": "boundary"}, 25)], ids=str
)
@pytest.mark.default_partitioner
@pytest.mark.costly
def test_multigrid_counts_on_heat_control(case, limit):
    for alpha in ALPHAS:
        for refine, steps in ((1, 4), (2, 8)):
            result = kkt.solve(heat.build(refine, alpha, steps, **case), solver_parameters={"ksp_rtol": 1e-8})
            assert krylov_count(result) <= limit


def test_time_lines_give_way_to_a_smoother_that_the_user_names():
    def solved(**parameters):
        return kkt.solve(heat.build(2, steps=8), solver_parameters={"ksp_rtol": 1e-8, **parameters})

    default, jacobi = solved(), solved(multigrid_mg_levels={"pc_type": "pbjacobi", "ksp_richardson_scale": 0.6})
    assert default.preconditioner == jacobi.preconditioner == "multigrid"
    assert default.linear_iterations[0] < jacobi.linear_iterations[0]
    assert distance(default.control, jacobi.control) < 1e-6


@pytest.mark.parametrize(("speed", "refine"), [(10, 2), (300, 2), (600, 3)])
def test_multigrid_counts_on_transport_in_time(speed, refine):
    arguments = poisson_arguments(square(refine))
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    arguments["equation"] += dot(fd.Constant((speed, speed / 3)), grad(y)) * v * dx
    problem = kkt.TransientProblem(**arguments, times=np.linspace(0, 1, 9), initial=0)
    assert krylov_count(kkt.solve(problem, solver_parameters={"ksp_rtol": 1e-8})) <= 15


@pytest.mark.parametrize(("angle", "quadrilateral"), [(0.8, False), (0.0, True)])
def test_multigrid_counts_on_anisotropic_diffusion_in_time(angle, quadrilateral):
    arguments = poisson_arguments(square(2, quadrilateral=quadrilateral))
    y, (v,), d = arguments["state"], arguments["equation"].arguments(), fd.Constant((np.cos(angle), np.sin(angle)))
    arguments["equation"] += 4 * dot(d, grad(y)) * dot(d, grad(v)) * dx
    problem = kkt.TransientProblem(**arguments, times=np.linspace(0, 1, 9), initial=0)
    assert krylov_count(kkt.solve(problem, solver_parameters={"ksp_rtol": 1e-8})) <= 15


@pytest.mark.costly
def test_a_cycle_outlasts_small_changes_of_the_active_set(monkeypatch):
    updates, update = [], MultigridPC.update
    monkeypatch.setattr(MultigridPC, "update", lambda self: updates.append(1) or update(self))
    result, direct = (
        kkt.solve(poisson(square(4), 1e-4, control_bounds=(-20, 20)), preconditioner=name) for name in (None, "direct")
    )
    assert 0 < len(updates) <= len(result.linear_iterations) - 3
    assert krylov_count(result) <= 8
    assert distance(result.control, direct.control) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "limit"), [({}, 15), ({"bound": 20}, 15), ({"observe": "end"}, 15), ({"control": "boundary"}, 25)], ids=str
)
def test_multigrid_counts_on_finer_heat_control(case, limit):
    for alpha in ALPHAS:
        result = kkt.solve(heat.build(3, alpha, 32, **case), solver_parameters={"ksp_rtol": 1e-8})
        assert krylov_count(result) <= limit


@pytest.mark.parametrize("scheme", ["dG0", pytest.param("cG1", marks=pytest.mark.costly)])
@pytest.mark.parametrize("name", ["multigrid", "schur", "presb", "paradiag", "reduced"])
def test_time_dependent_answers_agree_with_direct(name, scheme):
    result, direct = (
        kkt.solve(heat.build(1, 1e-3, 6, bound=10, scheme=scheme), preconditioner=choice) for choice in (name, "direct")
    )
    assert distance(result.control, direct.control) < 1e-6


@pytest.mark.parametrize("name", ["schur", "presb"])
def test_sweeps_keep_one_factorisation_if_the_operator_is_constant(name, monkeypatch):
    from kktsolve.multigrid import state_solvers

    made, factorise = [], state_solvers.factorise
    monkeypatch.setattr(state_solvers, "factorise", lambda *a, **k: made.append(1) or factorise(*a, **k))
    result = kkt.solve(heat.build(1, steps=12), preconditioner=name)
    assert len(made) == 1 and krylov_count(result, name) <= 16


@pytest.mark.parametrize(("scheme", "limit"), [("dG0", 0.7), ("cG1", None)])
def test_time_ranks_hold_their_own_slices_and_find_the_serial_optimum(scheme, limit):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    shared = kkt.solve(
        heat.build(1, steps=7, bound=15, limit=limit, scheme=scheme, ensemble=ensemble),
        preconditioner="paradiag",
        gamma=3,
    )
    whole = kkt.solve(heat.build(1, steps=7, bound=15, limit=limit, scheme=scheme), gamma=3)
    assert shared.objective == pytest.approx(whole.objective, rel=1e-8)
    assert [t for share in fd.COMM_WORLD.allgather(shared.state.times) for t in share] == list(whole.state.times)


def test_one_dimension_defaults_to_a_direct_solve():
    assert kkt.solve(wave.build(0, steps=8)).preconditioner == "direct"


class BlockTriangular(KKTPreconditioner):
    """A user's class on the released interface: exact solves with A and Aᵀ, and the diagonal of R."""

    name, updates = "mine", 0

    def update(self):
        type(self).updates += 1
        self.cost = self.system.R.diagonal()

    def solve(self, load):
        system = self.system
        p = system.point.state_solver.solve(load.y, 1e-12, True)
        u = system.free * (load.u - system.B.transpose_times(p)) / self.cost
        return type(load)(system.point.state_solver.solve(load.p - system.B @ u, 1e-12), u, p)


class Fussy(BlockTriangular):
    """It declares a refusal, its memory and its Krylov defaults."""

    bytes_for_each_unknown = 0

    def refusal(self, system):
        return "it dislikes bounds." if system.model.traits.has_bounds else None

    @classmethod
    def needed_bytes(cls, model, sizes):
        return cls.bytes_for_each_unknown * model.unknowns

    @classmethod
    def krylov_defaults(cls, model):
        return replace(super().krylov_defaults(model), max_iterations=2)


def test_a_users_own_preconditioner_finds_the_optimum():
    options = {"pc_python_type": f"{__name__}.BlockTriangular"}
    result = kkt.solve(poisson(control_bounds=(0, 10)), solver_parameters=options)
    assert BlockTriangular.updates and krylov_count(result, options["pc_python_type"]) <= 60
    assert distance(result.control, kkt.solve(poisson(control_bounds=(0, 10))).control) < 1e-7


def test_what_a_users_preconditioner_declares_is_heeded(monkeypatch):
    options = {"pc_python_type": f"{__name__}.Fussy"}
    with pytest.raises(kkt.ProblemError, match="cannot be used: it dislikes bounds"):
        kkt.solve(poisson(control_bounds=(0, 10)), solver_parameters=options)
    with pytest.raises(kkt.ConvergenceError, match="iteration limit") as caught:
        kkt.solve(poisson(), solver_parameters=options)
    assert set(caught.value.result.linear_iterations) == {2}
    monkeypatch.setattr(Fussy, "bytes_for_each_unknown", 1e15)
    with pytest.raises(kkt.ProblemError, match="GB of memory"):
        kkt.solve(poisson(square(4)), solver_parameters=options)


def test_many_cheap_numbers_get_their_reduced_hessian_within_the_first_solve():
    arguments = on_a_line(cells=128)
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    (x,) = fd.SpatialCoordinate(mesh := y.function_space().mesh())
    powers = fd.Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=48))
    source = sum(powers[i] * fd.max_value(0, 1 - abs(48 * x - i - 1)) for i in range(48))
    arguments |= {
        "objective": ((y - fd.sin(20 * x**2)) ** 2 + 1e-14 * powers**2) * fd.dx(degree=2),
        "equation": (fd.inner(fd.grad(y), fd.grad(v)) - source * v) * fd.dx(degree=2),
        "control": powers,
    }
    result = kkt.solve(kkt.Problem(**arguments), preconditioner="reduced")
    assert krylov_count(result, "reduced") <= 48 / 4 + 3
    assert result.objective == pytest.approx(kkt.solve(kkt.Problem(**arguments), preconditioner="direct").objective)
