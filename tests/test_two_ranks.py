"""Runs the other tests again under MPI, and compares the catalogue's optima between one and two ranks."""

import json
from importlib import import_module

import pytest
from mpi4py import MPI
from support import CASES, ROOT, run

import kktsolve as kkt

SHAPES = {"torsion": {"refine": 0, "start": "square"}, "free_boundary": {"refine": 0}}


def optima():
    return {
        name: kkt.solve(import_module(f"kktsolve.problems.{name}").build(**case)).objective
        for name, case in (CASES | SHAPES).items()
    }


@pytest.mark.serial
def test_catalogue_has_the_serial_optima_on_two_ranks():
    """Unlike the tests that are run again, this job has Firedrake's default partitioner."""
    serial, parallel = optima(), run(__file__, python=True, ranks=2)
    assert parallel.returncode == 0, parallel.stderr
    assert json.loads(parallel.stdout) == pytest.approx(serial, rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(
    "selection", ["not (slow or costly)", pytest.param("(slow or costly)", marks=pytest.mark.slow)]
)
def test_everything_on_two_ranks(selection):
    words = "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", f"{selection} and not serial"
    finished = run(*words, python=True, ranks=2, cwd=ROOT, timeout=3600)
    assert finished.returncode == 0, finished.stdout[-6000:] + finished.stderr[-2000:]
    assert finished.stdout.count(" passed") == 2


_UNEVEN_EXIT = """
from kktsolve import solve
from petsc4py import PETSc

owner, part = (PETSc.Vec().createMPI(4) for _ in range(2))
owner.compose("part", part)
del owner
if PETSc.COMM_WORLD.rank == 0:
    del part
"""


@pytest.mark.serial
def test_a_job_ends_although_only_one_rank_has_let_go_of_its_last_petsc_object():
    assert run("-c", _UNEVEN_EXIT, python=True, ranks=2, timeout=60).returncode == 0


if __name__ == "__main__":
    found = optima()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
