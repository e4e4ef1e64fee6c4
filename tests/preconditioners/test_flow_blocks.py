"""Block preconditioners for Navier–Stokes control."""

import firedrake as fd
import pytest
from firedrake import div, dx, grad, inner
from generated import Generated, Recipe
from support import distance, krylov_count

import kktsolve as kkt
from kktsolve.multigrid import state_solvers, v_cycle
from kktsolve.problems import cavity, poisson, unsteady_cavity

AUGMENTED = "augmented-lagrangian"
KINDS = {"distributed": {"bound": None, "depth": 1}, "bounds": {}, "penalty": {"bound": None, "backflow": 0.02}}


def at_optimum(problem):
    return kkt.Linearisation(problem, kkt.solve(problem, rtol=1e-3, violation_tolerance=1e-3, verify=False))


def small_flow(length=1.0, speed=1.0, pressure=1.0, sign=-1, pressure_element=("P", 1), hierarchy=True):
    """The same cavity, in any units and with either sign of the continuity equation."""
    base = fd.SquareMesh(4, 4, length)
    mesh = fd.MeshHierarchy(base, 1)[-1] if hierarchy else base
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, *pressure_element)
    state, u, (v, q) = fd.Function(Z), fd.Function(V), fd.TestFunctions(Z)
    L, U, P, sign = map(fd.Constant, (length, speed, pressure, sign))
    y, p = fd.split(state)[0] / U, fd.split(state)[1] / P
    flow = 0.02 * L**2 * inner(grad(y), grad(v)) + inner(L * grad(y) * y - u, v) + L * (sign * q * div(y) - p * div(v))
    bcs = [fd.DirichletBC(Z.sub(0), U * fd.as_vector([1, 0]), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    cost = inner(y, y) + 1e-3 * inner(u, u)
    return kkt.Problem(objective=cost * dx, equation=flow * dx, state=state, control=u, bcs=bcs, control_bounds=(-2, 2))


@pytest.mark.parametrize(
    ("kind", "refine", "nu", "alpha"),
    [
        ("bounds", 0, 1 / 500, 1e-1),
        pytest.param("distributed", 0, 1 / 20, 1e-6, marks=pytest.mark.costly),
        pytest.param("penalty", 0, 1 / 100, 1e-4, marks=pytest.mark.costly),
        *(
            pytest.param(kind, 1, nu, alpha, marks=pytest.mark.slow)
            for kind in KINDS
            for nu in (1 / 20, 1 / 500)
            for alpha in (1e-1, 1e-4 if (kind, nu) == ("bounds", 1 / 500) else 1e-6)
        ),
    ],
)
@pytest.mark.default_partitioner
def test_augmented_lagrangian_counts_on_steady_flow(kind, refine, nu, alpha):
    found = at_optimum(cavity.build(refine, alpha, nu, **KINDS[kind])).solve(AUGMENTED)
    assert found.converged and found.iterations <= 6 and found.iterations <= found.inner_iterations <= 80


@pytest.mark.costly
def test_its_inner_solves_factorise_only_a_coarse_level_and_do_not_grow_with_the_mesh(monkeypatch):
    sizes, factorise, counts = [], v_cycle.factorise_coarse, []
    monkeypatch.setattr(v_cycle, "factorise_coarse", lambda A, *a: sizes.append(A.mat.getSize()[0]) or factorise(A, *a))
    for refine in (1, 2):
        system = kkt.Linearisation(cavity.build(refine))
        with monkeypatch.context() as patch:
            patch.delattr(state_solvers, "factorise")
            counts.append(system.solve(AUGMENTED).inner_iterations)
    assert max(sizes) < 6000 and counts[1] <= counts[0] + 2


@pytest.mark.costly
@pytest.mark.parametrize(("scheme", "has_time_ranks"), [("dG0", True), ("cG1", False)])
def test_it_finds_the_optimum_of_a_bounded_unsteady_flow(scheme, has_time_ranks):
    sizes = {"refine": 0, "steps": 4, "bound": 0.5, "scheme": scheme}
    problem = unsteady_cavity.build(**sizes, ensemble=fd.Ensemble(fd.COMM_WORLD, 1) if has_time_ranks else None)
    result = kkt.solve(problem, preconditioner=AUGMENTED, solver_parameters={"ksp_rtol": 1e-6})
    assert krylov_count(result, AUGMENTED) <= 6
    assert result.objective == pytest.approx(kkt.solve(unsteady_cavity.build(**sizes)).objective, rel=1e-8)


@pytest.mark.costly
@pytest.mark.parametrize("krylov", ["fgmres", "gmres"])
def test_it_takes_the_same_iterations_in_any_units(krylov):
    base, other = (
        kkt.solve(problem, preconditioner=AUGMENTED, solver_parameters={"ksp_type": krylov, "ksp_rtol": 1e-6})
        for problem in (small_flow(), small_flow(1e-3, 1e2, 1e5, 1e-4))
    )
    assert krylov_count(other, AUGMENTED) <= krylov_count(base, AUGMENTED) + 1 <= 7
    assert distance(other.control, base.control) < 1e-6
    assert distance(base.control, kkt.solve(small_flow()).control) < 1e-6


@pytest.mark.costly
def test_its_count_holds_where_a_control_on_the_wall_must_keep_the_volume():
    result = kkt.solve(Generated(Recipe.drawn(72)).problem(), preconditioner=AUGMENTED)
    assert krylov_count(result, AUGMENTED) <= 8


def test_it_says_what_it_cannot_do():
    with pytest.warns(kkt.SolverWarning, match="factorises its inner system"):
        assert kkt.solve(small_flow(pressure_element=("DG", 0), hierarchy=False), preconditioner=AUGMENTED).converged
    refusals = {
        "has no pressure": (poisson.build(0), {}),
        "MINRES needs": (small_flow(), {"ksp_type": "minres"}),
        "gamma must be": (small_flow(), {"augmented_lagrangian_gamma": -1}),
    }
    for words, (problem, options) in refusals.items():
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.solve(problem, preconditioner=AUGMENTED, solver_parameters=options)


@pytest.mark.parametrize(
    ("depth", "alpha", "limits"), [(1, 1e-2, (38, 15)), pytest.param(0.5, 1e-6, (56, 25), marks=pytest.mark.costly)]
)
def test_schur_counts_on_navier_stokes_control(depth, alpha, limits):
    system = at_optimum(cavity.build(0, alpha, bound=None, depth=depth))
    for krylov, limit in zip(("minres", "gmres"), limits, strict=True):
        assert system.solve("schur", krylov).iterations <= limit


@pytest.mark.costly
def test_minres_counts_do_not_grow_with_the_mesh():
    counts = [at_optimum(cavity.build(refine)).solve("schur", "minres").iterations for refine in (0, 1)]
    assert counts[1] <= counts[0] + 3 <= 58


@pytest.mark.slow
@pytest.mark.parametrize(("backflow", "name"), [(0.1, "multigrid"), (0.02, "schur")])
def test_schur_takes_over_from_the_default_only_under_a_severe_limit_on_the_flow(backflow, name):
    result = kkt.solve(cavity.build(1, bound=None, depth=1, backflow=backflow), rtol=1e-6)
    assert result.preconditioner == name and max(result.linear_iterations[-3:]) <= 60
