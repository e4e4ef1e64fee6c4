"""Sequential quadratic programming. Semismooth Newton and the interior point method are variants of it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import Any

from kktsolve.fullspace.active_set import ActiveSets
from kktsolve.fullspace.convergence import Convergence, Status
from kktsolve.fullspace.globalisation import Globalisation
from kktsolve.fullspace.inequalities import Inequalities
from kktsolve.fullspace.integrals import IntegralWatch
from kktsolve.fullspace.interior_point import InteriorPoint
from kktsolve.fullspace.linear_solver import KKTSolver
from kktsolve.fullspace.subproblem import Step
from kktsolve.linalg.parallel import count
from kktsolve.model import Model
from kktsolve.penalty import PenaltyPath
from kktsolve.run import Run

# A penalty parameter whose last step took no more KKT solves than this may be raised by more.
_EASY_SOLVES = 2


def minimise(model: Model, run: Run, treatment: Callable[[PenaltyPath, IntegralWatch], Inequalities]) -> None:
    path = PenaltyPath(model, run.options["violation_tolerance"], run.options["gamma"], run.path)
    integrals = IntegralWatch(model, run.rtol)
    convergence = Convergence(run.rtol, path, integrals)
    with closing(KKTSolver(model, run.preconditioner, run.linear_iterations)) as solver:
        search = Globalisation(model, run.begin(model), treatment(path, integrals), solver, path, integrals, run.rtol)
        search.point.check_finite()
        path.start(search.point, run.gamma, search.inequalities.penalty_decades)

        def iterate() -> Status:
            solves_before = len(run.linear_iterations)
            step = search.find_step()
            status = convergence.judge(step)
            if status is not Status.OPTIMAL:
                run.check_budget(step.size)
            search.take(step)
            if status is Status.OPTIMAL:
                run.iterate = search.x
                run.settle_for(convergence.error(step, search.forcing.largest_norms[1]))
                return status
            counts = run.linear_iterations[solves_before:]
            run.preconditioner, run.gamma = solver.choice.name, path.gamma
            run.report(search.x, **_figures(search, step), linear_iterations=counts)
            is_solved = search.review(step, status is Status.STATIONARY, convergence.steps_since_smallest)
            if is_solved and path.excess(search.point) > 1:
                path.advance(search.point, was_easy=len(counts) <= _EASY_SOLVES and step.proposal.settled)
            return status

        try:
            while iterate() is not Status.OPTIMAL:
                pass
        finally:
            run.preconditioner, run.gamma = solver.choice.name, path.gamma
    path.record(search.point)
    run.iterate = search.inequalities.finish(search.x)


def _figures(search: Globalisation, step: Step) -> dict[str, Any]:
    model, path, point = search.model, search.path, search.point
    return {
        "objective": point.objective + model.l1_cost(point.u),
        "error": step.size,
        "residual": step.problem.residual_norms[0],
        "step_length": step.length,
        "active": count(model.comm, (point.u <= model.lower) | (point.u >= model.upper)),
        "shift": search.regularisation.shift,
        **({"gamma": path.gamma, "violation": path.violation(point)} if model.has_pointwise else {}),
    }


def sqp(model: Model, run: Run) -> None:
    minimise(model, run, lambda path, integrals: ActiveSets(model, path, integrals, is_single_loop=False))


def semismooth_newton(model: Model, run: Run) -> None:
    minimise(model, run, lambda path, integrals: ActiveSets(model, path, integrals, is_single_loop=True))


def interior_point(model: Model, run: Run) -> None:
    minimise(model, run, lambda path, integrals: InteriorPoint(model, path))
