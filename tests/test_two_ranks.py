"""Runs the other tests again under MPI, and compares the catalogue's optima between one and two ranks."""

import json
from importlib import import_module

import pytest
from mpi4py import MPI
from support import ROOT, run

import kktsolve as kkt

CASES = {
    "poisson": {"refine": 1, "bound": 0.5},
    "semilinear": {"refine": 1},
    "convection_diffusion": {"refine": 1},
    "boundary_heating": {"refine": 1},
    "stokes": {"refine": 1},
    "cavity": {"refine": 0},
    "heat": {"refine": 1, "steps": 6, "limit": 0.6},
    "burgers": {"cells": 20, "steps": 10},
    "wave": {"refine": 0, "steps": 16},
    "advection_estimation": {"refine": 0, "steps": 20},
    "unsteady_flow": {"refine": 1, "steps": 3},
    "state_bound": {"refine": 2},
    "sparse": {"refine": 1},
    "dirichlet_control": {"refine": 1},
    "cylinder": {"refine": 0},
    "unsteady_cavity": {"refine": 0, "steps": 6, "bound": 0.5},
    "wake": {"steps": 3, "horizon": 0.06, "spin_up": 0.2},
}


def optima():
    return {
        name: kkt.solve(import_module(f"kktsolve.problems.{name}").build(**case)).objective
        for name, case in CASES.items()
    }


@pytest.mark.serial
def test_catalogue_has_the_serial_optima_on_two_ranks():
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


if __name__ == "__main__":
    found = optima()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
