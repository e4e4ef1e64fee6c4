"""Small problems and process helpers that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import kktsolve as kkt

ROOT = Path(__file__).parents[1]


def square(refine=1, cells=8, hierarchy=True, **options):
    if not hierarchy:
        return fd.UnitSquareMesh(cells * 2**refine, cells * 2**refine, **options)
    return fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells, **options), refine)[-1]


def poisson_arguments(mesh=None, alpha=1e-3, degree=1, control=None):
    """Return the arguments of a tracking problem, for a test to change."""
    mesh = mesh or square()
    V = fd.FunctionSpace(mesh, "CG", degree)
    y, u, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, *control) if control else V), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    target = fd.Function(V, name="target").interpolate(fd.exp(x[0]) * fd.sin(fd.pi * x[0]) * x[len(x) - 1])
    return {
        "objective": ((y - target) ** 2 + fd.Constant(alpha) * u**2) / 2 * dx,
        "equation": (inner(grad(y), grad(v)) - u * v) * dx,
        "state": y,
        "control": u,
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
    }


def poisson(mesh=None, alpha=1e-3, degree=1, control=None, **extra):
    return kkt.Problem(**poisson_arguments(mesh, alpha, degree, control), **extra)


def values(function):
    """Return a Function's coefficients from all ranks."""
    own = np.concatenate([np.ravel(dat.data_ro) for dat in function.dat])
    return np.concatenate(function.comm.allgather(own))


def distance(left, right):
    """Return the largest difference of two Functions or Trajectories on equal meshes, relative to the second."""
    left, right = (
        np.array([values(f) for f in s]) if isinstance(s, kkt.Trajectory) else values(s) for s in (left, right)
    )
    return abs(left - right).max() / abs(right).max()


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def command(*words, ranks=1, python=False):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *([] if python else ["-m", "kktsolve.cli"]), *map(str, words)]


def run(*words, ranks=1, python=False, timeout=600, **options):
    # os.environ lacks what MPI has added to this process's environment, which would confuse a new job.
    return subprocess.run(
        command(*words, ranks=ranks, python=python),
        env={**os.environ, "OMPI_MCA_mpi_yield_when_idle": "1"},
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        **options,
    )
