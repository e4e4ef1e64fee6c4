import shutil
import tempfile
import warnings
from pathlib import Path

import firedrake as fd
import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

import kktsolve as kkt

# Every rank must draw the same examples.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# PETSc takes pytest's arguments for its own, and would list them at the end as unused.
fd.PETSc.Options()["options_left"] = 0
# Tests compare coefficients between meshes that are built alike, which Scotch would partition differently.
fd.PETSc.Options()["petscpartitioner_type"] = "simple"


@pytest.fixture(autouse=True)
def expected_warnings():
    """Any other SolverWarning fails a test, so that no fallback hides a stalled preconditioner."""
    warnings.filterwarnings("ignore", ".*has degree 2 or more", kkt.SolverWarning)
    warnings.filterwarnings("ignore", "This problem is serial", kkt.SolverWarning)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.barrier()
    if world.rank == 0:
        shutil.rmtree(path)


def pytest_exception_interact(node, report):
    """A test that fails on one rank would leave the others waiting."""
    if MPI.COMM_WORLD.size > 1:
        with node.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext[-5000:]}", flush=True)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gets an entry for each form that is compiled, and not found in the in-memory cache."""
    from firedrake import tsfc_interface

    compiled, original = [], tsfc_interface.tsfc_compile_form
    monkeypatch.setattr(tsfc_interface, "tsfc_compile_form", lambda *a, **k: compiled.append(a) or original(*a, **k))
    return compiled
