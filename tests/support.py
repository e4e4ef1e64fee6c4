"""Small problems and process helpers that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner, sin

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


def on_a_line(target=1.0, cells=16, comm=fd.COMM_WORLD, mesh=None, **changes):
    """Return the arguments of −y″ + y = u. Without its Dirichlet condition the optimum is y = u = target / 1.01."""
    V = fd.FunctionSpace(mesh or fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    return {
        "objective": ((y - fd.Constant(target)) ** 2 + 1e-2 * u**2) / 2 * dx,
        "equation": (inner(grad(y), grad(v)) + (y - u) * v) * dx,
        "state": y,
        "control": u,
        "bcs": fd.DirichletBC(V, 0, 1),
        **changes,
    }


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


def rich_problem(scheme, observed=True):
    """Everything varies in time; there is a boundary control, a Dirichlet control and two kinds of parameter."""
    mesh = square(1, 3)
    V, R = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "R", 0)
    y, flux, level, start, decay, target = (fd.Function(space) for space in (V, V, R, V, R, V))
    v, t, x = fd.TestFunction(V), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    return kkt.TransientProblem(
        objective=((y - target) ** 2 + 0.01 * (level**2 + start**2 + (decay - 1) ** 2)) * dx + 0.01 * flux**2 * ds(2),
        terminal_objective=y**4 * dx,
        equation=((1 + t) * inner(grad(y), grad(v)) + decay * y * v + y**3 * v) * dx - flux * v * ds(2),
        mass=(y + y**3 / 10) * v * dx,
        state=y,
        control=[flux, level],
        parameters=[start, decay],
        bcs=[fd.DirichletBC(V, sin(t) * x[1], 1), fd.DirichletBC(V, level, 3)],
        times=[0, 0.1, 0.25, 0.3, 0.5],
        time=t,
        data={target: lambda time: fd.Function(V).interpolate(fd.Constant(time) + x[0])},
        initial=start + x[0] * start**2 / 10,
        scheme=scheme,
        control_bounds=[(None, 0.5 + t), None],
        parameter_bounds=(None, [0.6, None]),
        observations=None if not observed else kkt.Observations([(0.5, 0.5), (0.2, 0.7)], [0.3, 0.4], times=[0.2, 0.5]),
    )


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
    "permeability": {"refine": 1},
    "double_pipe": {"refine": 0, "q": 0.01, "first_q": None},
    "heat_sink": {"refine": 0, "power": 1},
    "robust_heating": {"refine": 0, "scenarios": 4, "level": 0.5},
    "aquifer": {"refine": 1},
    "heated_plate": {"refine": 0, "steps": 5},
    "tomography": {"refine": 0, "patterns": 2},
}


class Mode:
    """Heat flow with insulated walls, in which cos πx decays at exactly ``decay`` on this mesh of squares."""

    def __init__(self, refine=2, comm=fd.COMM_WORLD):
        self.mesh = square(refine, 4, quadrilateral=True, comm=comm)
        self.V, h = fd.FunctionSpace(self.mesh, "Q", 1), 2.0**-refine / 4
        self.shape = fd.Function(self.V).interpolate(fd.cos(fd.pi * fd.SpatialCoordinate(self.mesh)[0]))
        self.decay = 6 * (1 - np.cos(np.pi * h)) / (h**2 * (2 + np.cos(np.pi * h)))
        self.square = fd.assemble(self.shape**2 * dx)


def stepping(times, scheme, matrix, source):
    """Return the map from the controls at all times to the states of y′ + matrix y = source u, and the weights."""
    matrix, source, share = np.atleast_2d(matrix), np.atleast_1d(source), {"dG0": 1.0, "cG1": 0.5}[scheme]
    units, states, weights = np.eye(len(times)), [np.zeros((len(source), len(times)))], np.zeros(len(times))
    for k, step in enumerate(np.diff(times), start=1):
        mix = share * units[k] + (1 - share) * units[k - 1]
        load = states[-1] - (1 - share) * step * matrix @ states[-1] + step * np.outer(source, mix)
        states.append(np.linalg.solve(np.eye(len(source)) + share * step * matrix, load))
        weights += step * mix
    return np.array(states), weights


def least_squares(*terms):
    """Return the minimum of Σ weights · (matrix u − target)² / 2, for terms (weights, matrix, target)."""
    matrix = np.vstack([np.sqrt(weights)[:, None] * rows for weights, rows, _ in terms])
    target = np.concatenate([np.sqrt(weights) * values for weights, _, values in terms])
    return np.sum((matrix @ np.linalg.lstsq(matrix, target)[0] - target) ** 2) / 2


def ensemble_if(is_wanted):
    """Return an ensemble in which every rank is a group of its own."""
    return fd.Ensemble(fd.COMM_WORLD, 1) if is_wanted else None


def value_at(function, point):
    return fd.PointEvaluator(function.function_space().mesh(), [point]).evaluate(function)[0]


def krylov_count(result, preconditioner="multigrid"):
    """Return the most iterations of any KKT solve, which mean nothing if another preconditioner has taken over."""
    assert result.preconditioner == preconditioner
    return max(result.linear_iterations)
