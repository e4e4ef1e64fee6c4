"""Steady flow on meshes that were never refined, with few controls, and on many ranks."""

import json

import firedrake as fd
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from support import distance, run

import kktsolve as kkt
from kktsolve.errors import SolveFailure
from kktsolve.optimisers.common.run import Run
from kktsolve.problems import cavity


def driven_cavity(mesh):
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, "P", 1)
    state, u, dimension = fd.Function(Z), fd.Function(V), mesh.topological_dimension
    (y, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
    lid = fd.DirichletBC(Z.sub(0), fd.Constant([1] + [0] * (dimension - 1)), 2 * dimension)
    return kkt.Problem(
        objective=(inner(y, y) + 0.01 * inner(u, u)) * dx,
        equation=(0.02 * inner(grad(y), grad(v)) + inner(dot(grad(y), y) - u, v) - p * div(v) - q * div(y)) * dx,
        state=state,
        control=u,
        bcs=[lid, fd.DirichletBC(Z.sub(0), 0, tuple(range(1, 2 * dimension)))],
    )


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: fd.UnitSquareMesh(17, 17),
        lambda: fd.UnitSquareMesh(40, 40),
        pytest.param(lambda: fd.UnitCubeMesh(10, 10, 10), marks=pytest.mark.slow),
    ],
    ids=["linear elements", "aggregates", "3D"],
)
@pytest.mark.default_partitioner
def test_multigrid_counts_without_a_hierarchy(mesh):
    result = kkt.solve(driven_cavity(mesh()), rtol=1e-4, solver_parameters={"ksp_rtol": 1e-6})
    assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 15


def test_the_optimum_without_a_hierarchy_is_that_of_direct():
    result, direct = (
        kkt.solve(driven_cavity(fd.UnitSquareMesh(8, 8)), preconditioner=name) for name in ("multigrid", "direct")
    )
    assert distance(result.control, direct.control) < 1e-6


@pytest.mark.costly
def test_the_bounded_cavity_takes_few_solves_on_its_finest_mesh():
    result = kkt.solve(cavity.build(), rtol=1e-6)
    assert result.objective == pytest.approx(6.861096052e-3, rel=1e-9)
    assert result.preconditioner == "multigrid"
    assert len(result.linear_iterations) <= 7 and sum(result.linear_iterations) <= 25


def backward_step(refine, reynolds, sign=1):
    base = fd.RectangleMesh(20, 4, 10, 0.5, originY=-0.5)
    a, b = fd.SpatialCoordinate(base)
    face = fd.Function(fd.FunctionSpace(base, "HDiv Trace", 0)).interpolate(
        fd.conditional(fd.And(a < 1e-8, b < 0), 1, 0)
    )
    mesh = fd.MeshHierarchy(fd.RelabeledMesh(base, [face], [5]), refine)[-1]
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, "P", 1)
    state, u, b = fd.Function(Z), fd.Function(V), fd.SpatialCoordinate(mesh)[1]
    (y, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
    gap, inflow = y - fd.as_vector([3 * (0.25 - b**2), 0]), fd.as_vector([fd.max_value(0, 24 * b * (0.5 - b)), 0])
    momentum = inner(grad(y), grad(v)) / fd.Constant(reynolds) + inner(dot(grad(y), y), v)
    return kkt.Problem(
        objective=inner(gap, gap) / 2 * dx + inner(u, u) / 2 * ds(5),
        equation=(sign * (momentum - p * div(v)) - q * div(y)) * dx,
        state=state,
        control=u,
        bcs=[fd.DirichletBC(Z.sub(0), value, side) for value, side in ((inflow, 1), (u, 5), (0, (3, 4)))],
    )


def test_the_coarsest_mesh_starts_from_the_users_guess(monkeypatch):
    sizes, begin = [], Run.begin

    def watched(run, model):
        x = begin(run, model)
        sizes.append(model.parts.states.rms(x.y).max())
        return x

    monkeypatch.setattr(Run, "begin", watched)
    assert kkt.solve(backward_step(1, 20), nested=True, rtol=1e-2).coarse_solves
    assert sizes[0] == 0 < sizes[-1]


@pytest.mark.parametrize(
    ("refine", "reynolds", "objective"),
    [
        (1, 200, None),
        pytest.param(3, 200, 0.199889684, marks=pytest.mark.slow),
        pytest.param(1, 400, None, marks=pytest.mark.slow),
        pytest.param(2, 400, 0.241427037, marks=pytest.mark.slow),
    ],
)
@pytest.mark.costly
def test_a_fast_flow_over_a_step_needs_no_fallback(refine, reynolds, objective):
    problem = backward_step(refine, reynolds)
    result = kkt.solve(problem)
    assert result.preconditioner == "reduced" and max(result.linear_iterations) <= 25
    assert result.objective == pytest.approx(
        objective or kkt.solve(problem, preconditioner="direct").objective, rel=1e-8
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flow_that_defeats_newtons_method_is_found_in_pseudo_time(sign):
    model = backward_step(1, 200, sign)._instance().model
    u, rest = model.control_guess(), model.state_guess(None)
    with pytest.raises(SolveFailure, match="Newton's method"):
        model.simulate(u, rest, 1e-10)
    flow = model.simulate(u, rest, 1e-10, is_far=True)
    left, first = (
        model.parts.states.sums(model.at(y, u).residual ** 2 / model.state_weights).sum() for y in (flow, rest)
    )
    assert left**0.5 < 1e-9 * first**0.5


@pytest.mark.costly
def test_a_reduced_method_starts_from_such_a_flow():
    """There are several optima, so the full-space method starts at this one."""
    problem = backward_step(1, 200)
    reduced = kkt.solve(problem, "newton")
    assert distance(kkt.solve(problem, guess=reduced).control, reduced.control) < 1e-7


@pytest.mark.costly
@pytest.mark.serial
def test_a_fast_flow_takes_the_same_path_each_time():
    first, second = (kkt.solve(backward_step(2, 400), callback=lambda entry: entry["iteration"] == 8) for _ in range(2))
    assert first.objective == second.objective


@pytest.mark.serial
@pytest.mark.slow
def test_a_coarse_level_that_leaves_most_ranks_gives_the_serial_optimum():
    words = "run", "stokes", "--refine", 1, "--json"
    serial, shared = run(*words), run(*words, "-ksp_view", ranks=4)
    assert "type: telescope" in shared.stdout + shared.stderr
    summary = json.loads(shared.stdout[shared.stdout.index("{") :])
    assert summary["objective"] == pytest.approx(json.loads(serial.stdout)["objective"], rel=1e-9)
