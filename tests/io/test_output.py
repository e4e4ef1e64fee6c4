"""Results on disk, checkpoints, and repeated solves."""

import io
import json
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import ROOT, distance, poisson, poisson_arguments, rich_problem, square, values

import kktsolve as kkt
from kktsolve.analysis.studies import reset_peak_memory
from kktsolve.optimisers.common import progress
from kktsolve.problems import burgers, cavity, heat, oscillator, semilinear

WORLD = fd.COMM_WORLD


def on_root(action):
    WORLD.barrier()
    if WORLD.rank == 0:
        action()
    WORLD.barrier()


def interrupted(problem, folder):
    """Leave the checkpoint of a run that died in its first iteration's callback."""

    def die(entry):
        raise MemoryError

    with pytest.raises(MemoryError):
        kkt.solve(problem, output=folder, callback=die)


def test_a_result_is_written_whole_and_read_back(folder):
    result = kkt.solve(cavity.build(0, backflow=0.06), output=folder, plot=True)
    WORLD.barrier()
    assert {path.name for path in folder.iterdir()} == {
        "summary.json",
        "solution.h5",
        "paraview",
        "fields.png",
        "history.png",
    }
    names = {
        "state",
        "control",
        "adjoint",
        *(f"{key}_{kind}" for key in ("control", "backflow") for kind in ("multiplier", "active_set")),
    }
    assert {path.stem for path in (folder / "paraview").glob("*.pvd")} == names
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["format_version"] == 6 and summary["options"]["rtol"] == 1e-8 and "firedrake" in summary["versions"]
    loaded = kkt.load(folder)
    assert loaded.summary() == result.summary()
    assert np.array_equal(np.sort(values(loaded.state)), np.sort(values(result.state)))
    assert np.array_equal(
        np.sort(values(loaded.multipliers["backflow"])), np.sort(values(result.multipliers["backflow"]))
    )


@pytest.mark.costly
def test_time_series_and_numbers_are_written_and_serve_as_a_guess(folder):
    problem = rich_problem("dG0")
    result = kkt.solve(problem)
    kkt.save(problem, result, folder, plot=True)
    WORLD.barrier()
    assert (folder / "paraview" / "state.pvd").read_text().count("timestep=") == 5
    loaded = kkt.load(folder)
    assert list(loaded.control[1].times) == [0.1, 0.25, 0.3, 0.5]
    assert [float(level) for level in loaded.control[1]] == [float(level) for level in result.control[1]]
    assert kkt.solve(rich_problem("dG0"), guess=loaded).iterations == 0


def test_time_ranks_write_one_series(folder):
    problem = heat.build(0, steps=4, ensemble=fd.Ensemble(WORLD, 1))
    result = kkt.solve(problem, preconditioner="paradiag", output=folder)
    WORLD.barrier()
    assert list(kkt.load(folder).state.times) == [0, 0.25, 0.5, 0.75, 1]
    resumed = kkt.solve(heat.build(0, steps=4), output=folder, resume=True)
    assert resumed.iterations == result.iterations and resumed.objective == pytest.approx(result.objective)


@pytest.mark.serial
def test_an_algebraic_result_is_written_and_resumed(folder):
    interrupted(oscillator.build(0), folder)
    result = kkt.solve(oscillator.build(0), output=folder, resume=True, plot=True)
    assert result.objective == pytest.approx(kkt.solve(oscillator.build(0)).objective)
    assert np.array_equal(kkt.load(folder).control, result.control)


def test_a_result_in_format_1_opens():
    stored = kkt.load(ROOT / "tests" / "data" / "format-1")
    assert stored.converged and len(stored.state) == 3
    assert stored.objective == pytest.approx(
        kkt.solve(burgers.build(cells=4, steps=2), guess=stored, max_iterations=0).objective
    )


def test_a_target_comes_from_a_firedrake_checkpoint_on_another_mesh(folder):
    mesh = fd.UnitSquareMesh(5, 7, name="survey")
    x = fd.SpatialCoordinate(mesh)
    with fd.CheckpointFile(str(folder / "data.h5"), "w") as file:
        file.save_function(fd.Function(fd.FunctionSpace(mesh, "P", 2), name="depth").interpolate(x[0] * x[1]))
    V = fd.FunctionSpace(square(), "P", 2)
    x = fd.SpatialCoordinate(V.mesh())
    assert fd.errornorm(x[0] * x[1], kkt.read_function(folder / "data.h5", "depth", V)) < 1e-12
    with pytest.raises(kkt.ProblemError, match=r"no function 'height'. It has: depth\.$"):
        kkt.read_function(folder / "data.h5", "height", V)
    result = kkt.solve(poisson(), output=folder / "run")
    assert fd.norm(kkt.read_function(folder / "run", "state", V)) == pytest.approx(fd.norm(result.state))


def test_nothing_is_written_unasked_or_overwritten_without_a_flag(folder, monkeypatch):
    monkeypatch.chdir(folder)
    kkt.solve(poisson())
    WORLD.barrier()
    assert list(folder.iterdir()) == []
    first = kkt.solve(poisson(), output=folder)
    with pytest.raises(kkt.ProblemError, match=r"exists.*--overwrite"):
        kkt.solve(poisson(alpha=1), output=folder)
    assert kkt.load(folder).objective == first.objective
    second = kkt.solve(poisson(alpha=1), output=folder, overwrite=True)
    assert kkt.load(folder).objective == second.objective != first.objective


def test_an_unwritable_folder_is_reported_before_the_solve(folder):
    on_root((folder / "file").touch)
    with pytest.raises(kkt.ProblemError, match="Cannot write to the output folder"):
        kkt.solve(poisson(), output=folder / "file" / "below", callback=pytest.fail)


def test_missing_extras_are_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(kkt.ProblemError, match=r"kktsolve\[plot\]"):
        kkt.solve(poisson(), output=folder, plot=True, callback=pytest.fail)
    with pytest.warns(kkt.SolverWarning, match=r"kktsolve\[vtk\]"):
        kkt.solve(poisson(), output=folder)
    assert kkt.load(folder).converged


def test_a_checkpoint_of_another_problem_or_a_damaged_one_is_refused(folder):
    interrupted(semilinear.build(1), folder)
    for other, part in (
        (semilinear.build(1, alpha=2e-3), "data"),
        (semilinear.build(0), "size"),
        (semilinear.build(1, bound=3), "bounds"),
    ):
        with pytest.raises(kkt.ProblemError, match=f"checkpoint.json belongs to another problem.*{part}"):
            kkt.solve(other, output=folder, resume=True)
    (file,) = folder.glob("*.h5")
    on_root(lambda: file.write_bytes(file.read_bytes()[:-100]))
    with pytest.raises(kkt.ProblemError, match=f"{file.name} is missing or damaged"):
        kkt.solve(semilinear.build(1), output=folder, resume=True)
    on_root(lambda: (folder / "checkpoint.json").write_text('{"format_version": 7}'))
    with pytest.raises(kkt.ProblemError, match="needs a newer kktsolve"):
        kkt.solve(semilinear.build(1), output=folder, resume=True)


def test_progress_comes_from_rank_0_also_inside_long_sweeps(monkeypatch):
    monkeypatch.setattr(progress, "HEARTBEAT_SECONDS", 0)
    log = io.StringIO()
    result = kkt.solve(burgers.build(cells=10, steps=4), verbose=log)
    lines = log.getvalue().splitlines()
    if WORLD.rank == 0:
        assert sum(line.split()[0].isdigit() for line in lines) == result.iterations
        assert any("time step 3 of 4" in line for line in lines) and lines[-1].startswith("Converged")
        assert any("setting up the preconditioner 'direct' for KKT solve 2" in line for line in lines)
        assert any("Krylov iteration 1" in line for line in lines) and "Krylov iteration 0" not in log.getvalue()
    else:
        assert lines == []


@pytest.mark.slow
def test_a_hundred_solves_are_warm_started_and_neither_compile_nor_leak(compilations):
    arguments, height = poisson_arguments(square(2)), fd.Constant(0.1)
    y, u = arguments["state"], arguments["control"]
    arguments["objective"] = ((y - height) ** 2 + height * 1e-3 * u**2) * dx
    arguments["equation"] += y**3 * arguments["equation"].arguments()[0] * dx
    problem = kkt.Problem(**arguments, control_bounds=(0, 5))
    solver, megabytes = kkt.Solver(problem), []
    solver.solve()
    compilations.clear()
    for repeats in (10, 100):
        for _ in range(repeats):
            height.assign(float(height) * 1.005)
            warm = solver.solve()
        megabytes.append(reset_peak_memory())
    assert compilations == [] and megabytes[1] - megabytes[0] < 5
    y.zero(), u.zero()
    cold = solver.solve()
    assert distance(warm.control, cold.control) < 1e-7 and len(warm.linear_iterations) < len(cold.linear_iterations)


def test_model_predictive_control_reads_the_new_initial_value():
    arguments = poisson_arguments()
    now = fd.Function(arguments["state"].function_space())
    solver = kkt.Solver(kkt.TransientProblem(**arguments, times=np.linspace(0, 0.1, 5), initial=now))
    objectives = []
    for _ in range(3):
        result = solver.solve()
        assert np.array_equal(values(result.state[0]), values(now))
        objectives.append(result.objective)
        now.assign(result.state[1])
    assert objectives == sorted(objectives, reverse=True) and objectives[2] < 0.9 * objectives[0]
