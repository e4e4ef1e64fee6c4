"""Badly posed problems are refused in plain words, on every rank, before any solve."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import poisson, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.problems import boundary_heating


def elsewhere():
    return fd.Function(fd.FunctionSpace(square(0), "P", 1), name="foreign")


def poisoned(space):
    function = fd.Function(space, name="measured")
    function.dat.data[: fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1] = np.nan
    return function


MISTAKES = {
    "objective has the wrong arity": lambda y, u, v, V: {"objective": y * v * dx},
    "equation has the wrong arity": lambda y, u, v, V: {"equation": y * u * dx},
    "where a TrialFunction would stand": lambda y, u, v, V: {"equation": (fd.TrialFunction(V) * v * dx) - u * v * dx},
    "Multiply it by a measure": lambda y, u, v, V: {"objective": y**2},
    "as a residual form": lambda y, u, v, V: {"equation": y * v * dx == u * v * dx},
    "control 'spare' appears nowhere": lambda y, u, v, V: {"control": [u, fd.Function(V, name="spare")]},
    "state '.*' appears nowhere": lambda y, u, v, V: {"equation": u * v * dx},
    "must be a Firedrake Function.*'R'": lambda y, u, v, V: {"control": fd.Constant(1)},
    "given twice": lambda y, u, v, V: {"control": y},
    "control_bounds are crossed": lambda y, u, v, V: {"control_bounds": (fd.SpatialCoordinate(V.mesh())[0], 0.99)},
    "state_bounds are crossed": lambda y, u, v, V: {"state_bounds": (1, 0)},
    "must be a pair": lambda y, u, v, V: {"control_bounds": 3},
    "not NaN": lambda y, u, v, V: {"control_bounds": (np.nan, 1)},
    "has 2 entries": lambda y, u, v, V: {"control_bounds": ((0, 0), 1)},
    "'measured' in the objective contains NaN": lambda y, u, v, V: {"objective": (y - poisoned(V)) ** 2 * dx},
    "'measured' in the boundary conditions": lambda y, u, v, V: {"bcs": fd.DirichletBC(V, poisoned(V), 1)},
    "objective evaluates to NaN": lambda y, u, v, V: {"objective": fd.ln(y - 1) * dx},
    "'foreign' in the objective lives on a different mesh": lambda y, u, v, V: {
        "objective": (y - elsewhere()) ** 2 * dx(V.mesh())
    },
    "'foreign' in the control": lambda y, u, v, V: {"control": elsewhere()},
    "neither the state's nor a control's": lambda y, u, v, V: {
        "bcs": fd.DirichletBC(elsewhere().function_space(), 0, 1)
    },
    "marked 7, but there are none": lambda y, u, v, V: {"objective": y**2 * fd.ds(7)},
    "fixes no coefficient": lambda y, u, v, V: {"bcs": fd.DirichletBC(V, 0, 9)},
    "sparsity must be": lambda y, u, v, V: {"sparsity": -1},
    "not a null space": lambda y, u, v, V: {"nullspace": fd.VectorSpaceBasis(constant=True, comm=V.comm)},
    "not linear in the control.*without derivatives": lambda y, u, v, V: {"bcs": fd.DirichletBC(V, u.dx(1) ** 2, 1)},
    "either equals": lambda y, u, v, V: {"constraints": kkt.IntegralConstraint(u * dx)},
    "stands for g ≤ 0": lambda y, u, v, V: {"constraints": kkt.PointwiseConstraint(y <= 1)},
    "outside the mesh in observation 1": lambda y, u, v, V: {
        "observations": kkt.Observations([(0.5, 0.5), (1.01, 0.5)], [1, 2])
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_and_the_first_guess_survives(message):
    arguments = poisson_arguments(square(0))
    y, u, (v,) = arguments["state"].assign(0.5), arguments["control"].assign(0.25), arguments["equation"].arguments()
    with pytest.raises(kkt.ProblemError, match=message):
        kkt.solve(kkt.Problem(**arguments | MISTAKES[message](y, u, v, y.function_space())))
    assert (values(y) == 0.5).all() and (values(u) == 0.25).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 0.5, 0.5, 1]}, r"times must increase, but times\[2\]"),
        ({"times": [0]}, "at least two"),
        ({"initial": "P2"}, "wrong space"),
        ({"initial": (1, 2)}, r"shape \(2,\)"),
        ({"scheme": "cg1"}, "Valid: dG0, dG1, dG2, cG1, cG2"),
        ({"time": 0.0}, "must be the Constant"),
        ({"observations": kkt.Observations([(0.5, 0.5)], [1], times=[2])}, r"outside \[0, 1\]"),
    ],
)
def test_time_dependent_mistakes(change, message):
    arguments = poisson_arguments(square(0)) | {"times": [0, 0.5, 1], "initial": 0} | change
    if arguments["initial"] == "P2":
        arguments["initial"] = fd.Function(fd.FunctionSpace(arguments["state"].function_space().mesh(), "P", 2))
    with pytest.raises(kkt.ProblemError, match=message):
        kkt.TransientProblem(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bfgs"}, "Did you mean 'lbfgs'.*Valid: sqp, "),
        ({"preconditioner": "amg"}, "Valid: multigrid, schur"),
        ({"rtoll": 1e-3}, "Did you mean 'rtol'"),
        ({"rtol": -1}, "rtol must be a positive number"),
        ({"method": "lbfgs", "preconditioner": "schur"}, "takes no preconditioner"),
        ({"method": "lbfgs", "memory_budget": 1e6}, "only to a TransientProblem"),
        ({"resume": True}, "need an output folder"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(kkt.ProblemError, match=message):
        kkt.solve(poisson(square(0)), **options)


def test_data_that_goes_bad_later_is_caught_at_the_solve():
    upper = fd.Constant(1.0)
    problem = poisson(square(0), control_bounds=(0, upper))
    upper.assign(-1)
    with pytest.raises(kkt.ProblemError, match="crossed"):
        kkt.solve(problem)


def test_a_refused_preconditioner_leaves_the_first_guess():
    problem = boundary_heating.build(0)
    problem.control.assign(7)
    with pytest.raises(kkt.ProblemError):
        kkt.solve(problem, preconditioner="presb")
    assert (values(problem.control) == 7).all()


def test_bounds_on_a_quadratic_control_come_with_a_warning():
    with pytest.warns(kkt.SolverWarning, match="bounds hold at the nodes"):
        poisson(square(0), degree=2, control_bounds=(0, 1))
