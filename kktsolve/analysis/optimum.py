"""The optimality conditions of a finished solve, for the questions that come after it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from kktsolve.kkt.linearisation import Linearisation, Stiffness
from kktsolve.kkt.solver import KKTSolver
from kktsolve.model.instance import BaseProblem
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.penalty import PathOptions, PenaltyPath
from kktsolve.result import Result


@contextmanager
def linearised(problem: BaseProblem, result: Result) -> Iterator[Linearisation]:
    """Yield the KKT system at an optimum, with its active sets held. The result may have come from a file."""
    with problem._working(), ExitStack() as blocks:
        instance = problem._instance()
        blocks.callback(instance.restore_guess)
        model, x, options = instance.model, instance.iterate(result), result.options
        point = model.at(x.y, x.u)
        scales, gamma = Scales.at(point), result.path[-1]["gamma"] if result.path else None
        path = PenaltyPath(point, scales, PathOptions(), options["violation_tolerance"], options["gamma"], [], gamma)
        solver = blocks.enter_context(closing(KKTSolver(model, options["preconditioner"], [], model.prefix)))
        stiffness = Stiffness.at_optimum(point, x, path.stiffness)
        yield Linearisation(point, point.hessian(x), stiffness, scales.metric, solver)
