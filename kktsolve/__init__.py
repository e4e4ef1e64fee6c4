"""All-at-once PDE-constrained optimisation on Firedrake and PETSc."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.version import __version__ as __version__

if TYPE_CHECKING:
    from kktsolve.algebraic.problem import AlgebraicProblem
    from kktsolve.algebraic.processes import OdeProblem, ProcessProblem
    from kktsolve.analysis.adaptivity.adapt import adapt
    from kktsolve.analysis.adaptivity.estimate import estimate
    from kktsolve.analysis.checking import check
    from kktsolve.analysis.controller import Controller
    from kktsolve.analysis.functional import ReducedFunctional
    from kktsolve.analysis.linearisation import Linearisation
    from kktsolve.analysis.posterior import Posterior
    from kktsolve.analysis.sensitivity import Sensitivity
    from kktsolve.analysis.simulation import simulate, write_controls
    from kktsolve.analysis.studies import compare, study
    from kktsolve.analysis.weight import choose_weight
    from kktsolve.fem.problems import Problem, TransientProblem
    from kktsolve.fem.time.trajectory import Trajectory
    from kktsolve.io.folder import save
    from kktsolve.io.measurements import read_observations
    from kktsolve.io.storage import load, read_function
    from kktsolve.problem.constraints import IntegralConstraint, PointwiseConstraint
    from kktsolve.problem.functionals import Integral, rate
    from kktsolve.problem.inference.observations import Observations
    from kktsolve.problem.inference.priors import Matern
    from kktsolve.problem.risk import CVaR
    from kktsolve.problem.shapes.shape import Shape
    from kktsolve.result import Result
    from kktsolve.solver import Solver, solve

# Names are imported on first use, so that `kktsolve --help` does not wait for Firedrake.
_MODULES = {
    "AlgebraicProblem": "algebraic.problem",
    "OdeProblem": "algebraic.processes",
    "ProcessProblem": "algebraic.processes",
    "ReducedFunctional": "analysis.functional",
    "Linearisation": "analysis.linearisation",
    "check": "analysis.checking",
    "load": "io.storage",
    "read_function": "io.storage",
    "save": "io.folder",
    "read_observations": "io.measurements",
    "study": "analysis.studies",
    "compare": "analysis.studies",
    "CVaR": "problem.risk",
    "Integral": "problem.functionals",
    "rate": "problem.functionals",
    "IntegralConstraint": "problem.constraints",
    "Observations": "problem.inference.observations",
    "PointwiseConstraint": "problem.constraints",
    "Problem": "fem.problems",
    "Result": "result",
    "Solver": "solver",
    "Trajectory": "fem.time.trajectory",
    "TransientProblem": "fem.problems",
    "solve": "solver",
    "Matern": "problem.inference.priors",
    "write_controls": "analysis.simulation",
    "simulate": "analysis.simulation",
    "Controller": "analysis.controller",
    "choose_weight": "analysis.weight",
    "estimate": "analysis.adaptivity.estimate",
    "adapt": "analysis.adaptivity.adapt",
    "Posterior": "analysis.posterior",
    "Sensitivity": "analysis.sensitivity",
    "Shape": "problem.shapes.shape",
}

__all__ = [
    "AlgebraicProblem",
    "CVaR",
    "Controller",
    "ConvergenceError",
    "Integral",
    "IntegralConstraint",
    "Linearisation",
    "Matern",
    "Observations",
    "OdeProblem",
    "PointwiseConstraint",
    "Posterior",
    "Problem",
    "ProblemError",
    "ProcessProblem",
    "ReducedFunctional",
    "Result",
    "Sensitivity",
    "Shape",
    "Solver",
    "SolverWarning",
    "Trajectory",
    "TransientProblem",
    "adapt",
    "check",
    "choose_weight",
    "compare",
    "estimate",
    "load",
    "rate",
    "read_function",
    "read_observations",
    "save",
    "simulate",
    "solve",
    "study",
    "write_controls",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'kktsolve' has no attribute {name!r}")
    # PETSc reads the command line only if Firedrake starts it. A few names need neither.
    with suppress(ModuleNotFoundError):
        import_module("firedrake")
    return getattr(import_module(f"kktsolve.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
