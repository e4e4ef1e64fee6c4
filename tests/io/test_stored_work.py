"""Nothing that a run has stored or found is lost: to like names, to a like problem, or to a write that fails."""

import resource
import shutil
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import on_a_line, poisson, rich_problem, square

import kktsolve as kkt
from kktsolve.io import room
from kktsolve.problems import cavity, robust_heating

WORLD = fd.COMM_WORLD


def test_like_names_keep_their_multipliers(folder):
    arguments = on_a_line()
    heat, names = arguments["state"] * dx, ("mean+", "mean-", "Mean+", "mean_")
    limits = [kkt.IntegralConstraint(heat, upper=0.1 * (1 + i), name=name) for i, name in enumerate(names)]
    result = kkt.solve(kkt.Problem(**arguments, constraints=limits), output=folder)
    assert kkt.load(folder).multipliers == result.multipliers and result.multipliers["mean+"] > 0


def test_integrals_that_change_places_make_another_problem(folder):
    arguments = on_a_line()
    misfit, cost = kkt.Integral((arguments["state"] - 1) ** 2 * dx), kkt.Integral(arguments["control"] ** 2 * dx)
    first = kkt.solve(kkt.Problem(**arguments | {"objective": misfit + 1e-3 * cost}), output=folder)
    with pytest.raises(kkt.ProblemError, match="belongs to another problem"):
        kkt.solve(kkt.Problem(**arguments | {"objective": cost + 1e-3 * misfit}), output=folder, resume=True)
    assert kkt.load(folder).objective == first.objective


def test_a_constant_counts_with_its_present_value_alone(folder):
    def problem(earlier, order):
        arguments, constants = on_a_line(), [fd.Constant(earlier), fd.Constant(2 * earlier)][::order]
        a, b = constants[0].assign(0.25), constants[1].assign(0.5)
        arguments["objective"] += (a * arguments["state"] + b * arguments["control"]) * dx
        return kkt.Problem(**arguments)

    first = kkt.solve(problem(0.25, 1), output=folder)
    assert kkt.solve(problem(9.0, -1), output=folder, resume=True).iterations == first.iterations


def test_a_moved_submesh_makes_another_problem(folder):
    mesh = fd.UnitSquareMesh(2, 2)
    wall = fd.Submesh(mesh, 1, 1)
    V = fd.FunctionSpace(mesh, "P", 1)
    y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(wall, "P", 1))
    on_wall = fd.Measure("dx", wall, intersect_measures=[fd.ds(mesh)])
    arguments = {
        "objective": (y - 1) ** 2 * dx(mesh) + u**2 * dx(wall),
        "equation": (fd.inner(fd.grad(y), fd.grad(v)) + y * v) * dx(mesh) - u * v * on_wall,
    }
    solver = kkt.Solver(kkt.Problem(**arguments, state=y, control=u))
    first = solver.solve(output=folder)
    wall.coordinates.assign(2 * wall.coordinates)
    with pytest.raises(kkt.ProblemError, match="belongs to another problem"):
        solver.solve(output=folder, resume=True)
    fresh = kkt.solve(kkt.Problem(**arguments, state=y, control=u))
    assert (
        solver.solve().objective == pytest.approx(fresh.objective, rel=1e-9) and fresh.objective < 0.9 * first.objective
    )


@contextmanager
def full_disk():
    """Yield a function after whose call no file can grow beyond 20 kB."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_keeps_the_checkpoint_and_hands_back_the_result(folder):
    def problem():
        return poisson(square(0), control_bounds=(0, 9))

    right = kkt.solve(problem())
    with full_disk() as fill, pytest.raises(OSError, match=f"Cannot write the result to .*{folder.name}") as caught:
        kkt.solve(problem(), output=folder, callback=lambda entry: fill())
    assert caught.value.result.converged and caught.value.result.objective == pytest.approx(right.objective)
    assert len(list(folder.glob("*.h5"))) == 1
    assert kkt.solve(problem(), output=folder, resume=True).objective == pytest.approx(right.objective)


def test_a_folder_that_vanishes_during_the_run_is_made_again(folder):
    def remove(entry):
        if WORLD.rank == 0 and entry["iteration"] == 1:
            shutil.rmtree(folder / "run")

    result = kkt.solve(kkt.Problem(**on_a_line(control_bounds=(0, 2))), output=folder / "run", callback=remove)
    assert kkt.load(folder / "run").objective == result.objective


@pytest.mark.costly
@pytest.mark.parametrize(
    "build",
    [
        lambda: kkt.Problem(**on_a_line(cells=3000)),
        lambda: poisson(square(3), control=("DG", 0)),
        lambda: poisson(fd.UnitCubeMesh(8, 8, 8)),
        lambda: cavity.build(0),
        lambda: robust_heating.build(0, scenarios=8),
        lambda: rich_problem("dG0"),
    ],
)
def test_the_room_that_is_asked_for_suffices(build, folder):
    result = kkt.solve(build(), output=folder, rtol=1e-2)
    assert 1 < room.needed_bytes(result) / (folder / "solution.h5").stat().st_size < 10


def test_infinite_entries_of_a_bound_do_not_hide_the_others(folder):
    def problem(level):
        arguments = on_a_line()
        V = arguments["state"].function_space()
        is_left = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]).dat.data_ro_with_halos < 0.5
        return kkt.Problem(**arguments, state_bounds=(None, fd.Function(V, val=np.where(is_left, level, np.inf))))

    first = kkt.solve(problem(0.2), output=folder)
    with pytest.raises(kkt.ProblemError, match="belongs to another problem"):
        kkt.solve(problem(0.3), output=folder, resume=True)
    assert kkt.solve(problem(0.2), output=folder, resume=True).objective == pytest.approx(first.objective, rel=1e-5)


@pytest.mark.skipif(fd.COMM_WORLD.size == 1, reason="needs ranks that can disagree")
def test_ranks_that_name_different_folders_are_refused(folder):
    own, problem = folder / str(fd.COMM_WORLD.rank), poisson()
    for action in (
        lambda: kkt.solve(problem, output=own),
        lambda: kkt.load(own),
        lambda: kkt.read_function(own, "state", problem.state.function_space()),
    ):
        with pytest.raises(kkt.ProblemError, match="All ranks must give the same path"):
            action()
