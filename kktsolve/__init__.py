"""All-at-once PDE-constrained optimisation on Firedrake and PETSc."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning

if TYPE_CHECKING:
    from kktsolve.checking import check
    from kktsolve.formulation.algebraic import AlgebraicProblem
    from kktsolve.formulation.constraints import IntegralConstraint, PointwiseConstraint
    from kktsolve.formulation.observations import Observations
    from kktsolve.formulation.problem import Problem
    from kktsolve.formulation.processes import OdeProblem, ProcessProblem
    from kktsolve.formulation.transient import TransientProblem
    from kktsolve.functional import ReducedFunctional
    from kktsolve.io.folder import save
    from kktsolve.io.measurements import read_observations
    from kktsolve.io.storage import load, read_function
    from kktsolve.result import Result
    from kktsolve.solver import Solver, solve
    from kktsolve.studies import compare, study
    from kktsolve.trajectory import Trajectory

__version__ = "0.1.0"

# Names are imported on first use, so that `kktsolve --help` does not wait for Firedrake.
_MODULES = {
    "AlgebraicProblem": "formulation.algebraic",
    "OdeProblem": "formulation.processes",
    "ProcessProblem": "formulation.processes",
    "ReducedFunctional": "functional",
    "check": "checking",
    "load": "io.storage",
    "read_function": "io.storage",
    "save": "io.folder",
    "read_observations": "io.measurements",
    "study": "studies",
    "compare": "studies",
    "IntegralConstraint": "formulation.constraints",
    "Observations": "formulation.observations",
    "PointwiseConstraint": "formulation.constraints",
    "Problem": "formulation.problem",
    "Result": "result",
    "Solver": "solver",
    "Trajectory": "trajectory",
    "TransientProblem": "formulation.transient",
    "solve": "solver",
}

__all__ = [
    "AlgebraicProblem",
    "ConvergenceError",
    "IntegralConstraint",
    "Observations",
    "OdeProblem",
    "PointwiseConstraint",
    "Problem",
    "ProblemError",
    "ProcessProblem",
    "ReducedFunctional",
    "Result",
    "Solver",
    "SolverWarning",
    "Trajectory",
    "TransientProblem",
    "check",
    "compare",
    "load",
    "read_function",
    "read_observations",
    "save",
    "solve",
    "study",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'kktsolve' has no attribute {name!r}")
    return getattr(import_module(f"kktsolve.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
