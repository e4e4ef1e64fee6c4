"""Resume knows its own problem, on any number of ranks and in either format, and signals are not lost."""

import shutil
import signal

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import ROOT

import kktsolve as kkt

WORLD = fd.COMM_WORLD


def build(comm=WORLD, sign=1.0, centre=0.25, wall=1, ceiling=9.0, fuel=99.0, sensor=0.5, weight=1.0, load=0.0, flip=1):
    mesh = fd.UnitIntervalMesh(16, comm=comm)
    V, (x,) = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    y, u, v, f = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0.0)
    target = fd.Function(V).interpolate(fd.Constant(sign) * fd.exp(-50 * (x - fd.Constant(centre)) ** 2))
    alpha = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1e-3)
    return kkt.TransientProblem(
        objective=((y - target) ** 2 + alpha * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + (y**3 - u - f) * v) * dx,
        state=y,
        control=u,
        bcs=fd.DirichletBC(V, 0, wall),
        times=np.linspace(0, 1, 3),
        initial=0,
        data={f: lambda t: load * t},
        control_bounds=(None, fd.Constant(9 * flip) * fd.cos(fd.pi * x)),
        state_bounds=(None, fd.Constant(ceiling)),
        constraints=[kkt.IntegralConstraint(u * dx, upper=fuel)],
        observations=kkt.Observations([(sensor,)], [0.5], weights=weight),
    )


OTHERS = {"sign": -1.0, "centre": 0.75, "wall": 2, "ceiling": 0.2, "fuel": -1.0, "sensor": 0.9, "weight": 1e-3}


@pytest.mark.costly
def test_any_other_problem_is_refused_and_the_same_one_is_not(folder):
    # It is written by one rank, and read by all.
    if WORLD.rank == 0:
        kkt.solve(build(fd.COMM_SELF), output=folder)
    WORLD.barrier()
    stored = kkt.load(folder)
    for name, value in {**OTHERS, "load": 30.0, "flip": -1}.items():
        with pytest.raises(kkt.ProblemError, match="belongs to another problem"):
            kkt.solve(build(**{name: value}), output=folder, resume=True)
    assert kkt.solve(build(), output=folder, resume=True).objective == pytest.approx(stored.objective, rel=1e-9)


def copied(sample, folder):
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests" / "data" / sample, folder, dirs_exist_ok=True)
    WORLD.barrier()
    return folder


@pytest.mark.parametrize(
    "sample", ["format-1-finished", "format-1-checkpoint", "format-2", "format-4", "format-5", "format-6"]
)
def test_stored_samples_resume(sample, folder):
    resumed = kkt.solve(build(), output=copied(sample, folder), resume=True)
    assert resumed.objective == pytest.approx(kkt.solve(build()).objective, rel=1e-9)
    assert kkt.load(folder).verification == resumed.verification != {}


def with_scenarios():
    mesh = fd.UnitSquareMesh(2, 2)
    V, wall = fd.FunctionSpace(mesh, "P", 1), fd.Submesh(mesh, 1, 1)
    y, v, u, kappa = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(wall, "P", 1)), fd.Constant(0.0)
    on_wall, inside = fd.Measure("dx", wall, intersect_measures=[fd.ds(mesh)]), dx(mesh)
    return kkt.Problem(
        objective=(y - 1) ** 2 * inside + u**2 * on_wall,
        equation=(kappa * inner(grad(y), grad(v)) + y * v) * inside - u * v * on_wall,
        state=y,
        control=u,
        scenarios={kappa: [1, 2]},
    )


@pytest.mark.serial
def test_a_sample_with_scenarios_and_a_submesh_opens_and_resumes(folder):
    stored, fresh = kkt.load(copied("format-3", folder)), kkt.solve(with_scenarios())
    assert stored.scenario_objectives == pytest.approx(fresh.scenario_objectives, rel=1e-9)
    assert [*map(fd.norm, [*stored.state, stored.control])] == pytest.approx(
        [*map(fd.norm, [*fresh.state, fresh.control])]
    )
    assert kkt.solve(with_scenarios(), output=folder, resume=True).iterations == stored.iterations


def test_a_finished_result_in_format_1_is_not_replaced_by_that_of_another_problem(folder):
    stored = kkt.load(copied("format-1-finished", folder))
    with pytest.raises(kkt.ProblemError, match=r"belongs to another problem.*left as it was"):
        kkt.solve(build(sign=-1.0), output=folder, resume=True)
    assert kkt.load(folder).objective == stored.objective and not list(folder.glob("checkpoint*"))


def test_sigusr1_on_one_rank_stops_all_with_a_checkpoint(folder):
    def send(entry):
        if WORLD.rank == 0:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(SystemExit) as ending:
        kkt.solve(build(), output=folder, callback=send)
    assert ending.value.code == 128 + signal.SIGUSR1 and signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL
    assert (folder / "checkpoint.json").exists() and not (folder / "summary.json").exists()


def test_a_signal_after_the_last_iteration_is_delivered_once_the_result_is_written(folder):
    class Log:
        def write(self, line):
            if line.startswith("Converged"):
                signal.raise_signal(signal.SIGTERM)

        def flush(self):
            pass

    with pytest.raises(SystemExit) as ending:
        kkt.solve(build(), output=folder, verbose=Log())
    assert ending.value.code == 128 + signal.SIGTERM and kkt.load(folder).converged


def with_stages_and_a_shape():
    mesh = fd.UnitDiskMesh(1)
    V = fd.FunctionSpace(mesh, "P", 1)
    y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    return kkt.TransientProblem(
        objective=(u**2 - y) * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx + y * v * fd.ds,
        state=y,
        control=[kkt.Shape(mesh, "on_boundary"), u],
        times=[0, 0.1, 0.2],
        initial=0,
        scheme="dG1",
        constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=4, terminal=True)],
    )


@pytest.mark.costly
def test_a_sample_with_stages_and_a_shape_opens_and_resumes(folder):
    stored, fresh = kkt.load(copied("format-6-shape", folder)), kkt.solve(with_stages_and_a_shape())
    assert fd.assemble(1 * dx(stored.control[0].function_space().mesh())) == pytest.approx(4)
    assert float(stored.control[1](0.03)) == pytest.approx(float(fresh.control[1](0.03)), rel=1e-4)
    resumed = kkt.solve(with_stages_and_a_shape(), output=folder, resume=True)
    assert resumed.objective == pytest.approx(stored.objective, rel=1e-6)
