"""Nothing here imports MPI at the top: the process that hands tests to workers must not have started it."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import kktsolve as kkt

IS_UNDER_MPI = int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or 1) > 1

# Every rank must draw the same examples.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Share a run of the whole suite between two processes, if pytest-xdist is there."""
    is_whole_suite = config.args_source is config.ArgsSource.TESTPATHS and not config.option.keyword
    if (
        is_whole_suite
        and not (IS_UNDER_MPI or hasattr(config, "workerinput"))
        and getattr(config.option, "numprocesses", 0) is None
    ):
        config.option.numprocesses, config.option.maxschedchunk = 2, 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with several cases, only the last is repeated on two ranks by default."""
    repeated = [item for item in items if not any(map(item.get_closest_marker, ("slow", "costly", "serial")))]
    last = {item.function: item for item in repeated}
    for item in repeated:
        if item is not last[item.function]:
            item.add_marker("costly")


@pytest.fixture(autouse=True, scope="session")
def petsc_options():
    from firedrake import PETSc

    # PETSc takes pytest's arguments for its own, and would list them at the end as unused.
    PETSc.Options()["options_left"] = 0


@pytest.fixture(autouse=True)
def partitioner(request):
    """Most tests compare coefficients between meshes that are built alike, which Scotch would partition differently."""
    from firedrake import PETSc

    if request.node.get_closest_marker("default_partitioner"):
        del PETSc.Options()["petscpartitioner_type"]
    else:
        PETSc.Options()["petscpartitioner_type"] = "simple"


@pytest.fixture(autouse=True)
def expected_warnings():
    """Any other SolverWarning fails a test, so that no fallback hides a stalled preconditioner."""
    warnings.filterwarnings("ignore", ".*has degree 2 or more", kkt.SolverWarning)
    warnings.filterwarnings("ignore", "This problem is serial", kkt.SolverWarning)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    from firedrake import COMM_WORLD

    path = Path(COMM_WORLD.bcast(tempfile.mkdtemp() if COMM_WORLD.rank == 0 else None))
    yield path
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gets an entry for each form that is compiled, and not found in a cache."""
    from firedrake import tsfc_interface

    compiled, original = [], tsfc_interface.tsfc_compile_form
    monkeypatch.setattr(tsfc_interface, "tsfc_compile_form", lambda *a, **k: compiled.append(a) or original(*a, **k))
    return compiled


def pytest_exception_interact(node, report):
    """A test that fails on one rank would leave the others waiting."""
    if IS_UNDER_MPI:
        from firedrake import COMM_WORLD

        with node.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED on rank {COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext[-5000:]}", flush=True)
        COMM_WORLD.Abort(1)
