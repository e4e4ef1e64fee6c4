"""How the full-space iteration converges."""

from itertools import count

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from support import distance, poisson, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.errors import SolveFailure
from kktsolve.optimisers.fullspace.line_search import FunnelSearch
from kktsolve.optimisers.fullspace.piecewise import Penalties, minimiser
from kktsolve.optimisers.fullspace.projection import Projection
from kktsolve.optimisers.fullspace.restoration import Restoration
from kktsolve.problems import cavity, heat, semilinear, sparse, state_bound


@pytest.mark.parametrize("method", ["sqp", "semismooth-newton"])
@pytest.mark.costly
def test_counts_do_not_depend_on_the_mesh(method):
    table = kkt.study(semilinear.build, [1, 2, 3, 4], method=method)
    assert np.ptp(table.column("newton")) <= 2
    assert np.ptp(table.column("kkt_solves")) <= 2


def test_convergence_is_superlinear():
    errors = [entry["error"] for entry in kkt.solve(semilinear.build(2), rtol=1e-11).history]
    ratios = np.divide(errors[1:], errors[:-1])
    assert len(ratios) >= 3 and (np.diff(ratios[-3:]) < 0).all() and ratios[-1] < 1e-3


def test_semismooth_newton_takes_one_solve_a_step():
    result = kkt.solve(semilinear.build(2), "semismooth-newton")
    assert {len(entry["linear_iterations"]) for entry in result.history} == {1}
    assert distance(result.control, kkt.solve(semilinear.build(2)).control) < 1e-7


@pytest.mark.parametrize("method", ["sqp", "semismooth-newton"])
def test_a_cheap_control_neither_cycles_nor_stops_early(method):
    result = kkt.solve(sparse.build(2, alpha=1e-8, beta=0), method)
    tight = kkt.solve(sparse.build(2, alpha=1e-8, beta=0), preconditioner="direct", rtol=1e-10)
    assert result.preconditioner == "multigrid" and len(result.linear_iterations) <= 40
    assert distance(result.control, tight.control) < 1e-6


def test_negative_curvature_leads_to_a_minimum_and_not_to_the_maximum_nearby():
    arguments = poisson_arguments(control=("R", 0))
    u = arguments["control"].assign(0.1)
    arguments["objective"] = ((u**2 - 1) ** 2 + 1e-6 * arguments["state"] ** 2) * dx
    result = kkt.solve(kkt.Problem(**arguments))
    assert float(u) == pytest.approx(1, abs=1e-6)
    assert result.history[0]["shift"] > 0


def test_a_strongly_nonlinear_equation_is_damped():
    arguments = poisson_arguments()
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    arguments["objective"] = ((y - 5) ** 2 + 1e-6 * u**2) * dx
    arguments["equation"] += fd.exp(3 * y) * v * dx(degree=4)
    result = kkt.solve(kkt.Problem(**arguments))
    assert min(entry["step_length"] for entry in result.history) < 1
    y.zero(), u.zero()
    assert kkt.solve(kkt.Problem(**arguments), "newton").objective == pytest.approx(result.objective, rel=1e-9)


def test_restoration_takes_the_better_control_and_solves_for_its_state():
    model = semilinear.build(1)._instance().model
    rest = model.state_guess(None)
    first, wild = (model.iterate_at(rest, model.control_guess() + shift) for shift in (0, 1e3))
    for start, present in ((first, wild), (wild, first)):
        x = Restoration(model, start).attempt(present)
        assert x.u is first.u
        error, size = (model.parts.states.rms(y) for y in (x.y - model.simulate(x.u, rest, 1e-10), x.y))
        assert error <= 1e-5 * size


def test_a_state_equation_that_cannot_be_solved_is_tried_once_for_each_control(monkeypatch):
    tried, searches, search = [], count(1), FunnelSearch.search

    def fail(self, u, guess, rtol, is_far=False, scales=None):
        tried.append(self.parts.controls.rms(u).item())
        raise SolveFailure("no root")

    def succeed_only_at_the_third_search(self, *arguments):
        return search(self, *arguments) if next(searches) == 3 else None

    problem = semilinear.build(1)
    monkeypatch.setattr(type(problem._instance().model), "simulate", fail)
    monkeypatch.setattr(FunnelSearch, "search", succeed_only_at_the_third_search)
    with pytest.raises(kkt.ConvergenceError, match="No acceptable step") as caught:
        kkt.solve(problem, nested=False)
    assert caught.value.result.iterations == 1 and next(searches) > 6
    assert len(tried) == len(set(tried)) == 2


def test_an_optimum_at_zero_is_recognised():
    arguments = poisson_arguments()
    y, u = arguments["state"].assign(1), arguments["control"].assign(1)
    result = kkt.solve(kkt.Problem(**{**arguments, "objective": (y**2 + 1e-3 * u**2) * dx}))
    assert result.iterations <= 3 and abs(values(u)).max() < 1e-9


def test_running_out_of_iterations_raises_with_the_last_iterate():
    problem = semilinear.build(1)
    with pytest.raises(kkt.ConvergenceError, match="No convergence in 1 iterations") as caught:
        kkt.solve(problem, max_iterations=1)
    result = caught.value.result
    assert not result.converged and result.iterations == 1
    assert distance(result.control, problem.control) == 0


def test_a_callback_sees_each_iteration_and_can_stop_the_run():
    problem, seen = semilinear.build(1), []

    def callback(entry):
        seen.append(entry["objective"])
        assert fd.assemble(problem.objective) == pytest.approx(entry["objective"])
        return entry["iteration"] == 2

    result = kkt.solve(problem, callback=callback)
    assert (result.converged, result.iterations, len(seen)) == (False, 2, 2)
    assert "callback" in result.message


def test_an_exception_in_a_callback_on_one_rank_reaches_all():
    def callback(entry):
        if fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        kkt.solve(poisson(), callback=callback)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sparse.build(3, alpha=1e-6),
        lambda: state_bound.build(3),
        lambda: heat.build(2, steps=4, limit=0.6),
        pytest.param(lambda: cavity.build(1), marks=pytest.mark.slow),
    ],
    ids=["sparse", "state-bound", "heat", "cavity"],
)
@pytest.mark.default_partitioner
@pytest.mark.costly
def test_nested_iteration_saves_solves_on_the_finest_mesh(build):
    plain, nested = (kkt.solve(build(), nested=nested) for nested in (False, True))
    assert nested.objective == pytest.approx(plain.objective, rel=1e-6)
    assert len(nested.linear_iterations) < 0.8 * len(plain.linear_iterations)
    assert nested.coarse_solves and not plain.coarse_solves


def test_nested_iteration_carries_a_piecewise_constant_control():
    plain, nested = (
        kkt.solve(poisson(control=("DG", 0), control_bounds=(0, 10)), nested=nested) for nested in (False, True)
    )
    assert nested.coarse_solves
    assert distance(nested.control, plain.control) < 1e-7


def test_a_guess_from_an_unrelated_mesh_saves_solves():
    guess = kkt.solve(poisson(fd.UnitSquareMesh(21, 19), alpha=1e-7, control_bounds=(0, 30)))
    cold, warm = (
        kkt.solve(poisson(square(2), alpha=1e-7, control_bounds=(0, 30)), guess=start) for start in (None, guess)
    )
    assert distance(warm.control, cold.control) < 1e-6
    assert len(warm.linear_iterations) < len(cold.linear_iterations)


@given(seed=st.integers(0, 2**16), weight=st.sampled_from([0.0, 0.3]))
def test_the_projection_solves_the_local_problem(seed, weight):
    model = poisson(square(0, 4), control_bounds=(-1, 2), sparsity=weight)._instance().model
    random = np.random.default_rng([seed, fd.COMM_WORLD.rank])
    cost, project = model.control_mass, Projection(model, model.control_mass)
    target, u = 3 * random.normal(size=len(model.lower)), np.zeros(len(model.lower))
    for _ in range(3):
        u = project(u, cost @ (u - target))
    moved = u - cost @ (u - target) / model.control_weights
    shrunk = moved - np.clip(moved, -weight, weight)
    assert u == pytest.approx(np.clip(shrunk, -1, 2), abs=1e-6)


@pytest.mark.parametrize("excess", [0.02, 0.05, 0.1])
def test_a_shallow_saddle_point_is_left_in_few_steps(excess):
    """At u = 1 the curvature is −excess where Gauss–Newton sees 1, so its steps grow by only that share."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "P", 1)
    y, u, v = fd.Function(V).assign(1), fd.Function(V).assign(1.001), fd.TestFunction(V)
    problem = kkt.Problem(
        objective=((y - fd.Constant(1.5 + excess / 2)) ** 2 + (u - 1) ** 2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + (y - 1 - (u - 1) ** 2) * v) * dx,
        state=y,
        control=u,
    )
    result = kkt.solve(problem)
    assert values(u) == pytest.approx(1 + (excess / 2) ** 0.5, rel=1e-7) and result.iterations <= 20


@given(seed=st.integers(0, 2**16))
def test_the_line_search_of_the_active_sets_finds_the_minimum_along_a_newton_step(seed):
    """The step minimises (t − 1)² · curvature/2, which has taken some penalties for quadratic and others for absent."""
    random, comm = np.random.default_rng([seed, fd.COMM_WORLD.rank]), fd.COMM_WORLD
    stiffness, start, end = 10 ** random.uniform(-2, 3, 9), *random.normal(size=(2, 9))
    curvature = 1 + comm.allreduce(stiffness * (start > 0) @ (end - start) ** 2)

    def objective(length):
        values = start + length * (end - start)
        correction = comm.allreduce(stiffness @ (values.clip(0) ** 2 - (start > 0) * values**2))
        return curvature * (length - 1) ** 2 + correction

    best = minimiser(comm, curvature, [Penalties(stiffness, start, end, start > 0)])
    assert objective(best) < objective(0)
    assert objective(best) <= min(map(objective, np.linspace(0, 1, 41))) + 1e-12 * curvature
