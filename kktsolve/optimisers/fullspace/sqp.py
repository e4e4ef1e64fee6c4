"""Sequential quadratic programming. Semismooth Newton and the interior point method are variants of it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from kktsolve.kkt.solver import KKTSolver
from kktsolve.model.interface import Model, Point
from kktsolve.optimisers.common.outcomes import meets_constraints
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.fullspace.active_set import ActiveSets
from kktsolve.optimisers.fullspace.convergence import Convergence, Status
from kktsolve.optimisers.fullspace.globalisation import Globalisation
from kktsolve.optimisers.fullspace.inequalities import Inequalities
from kktsolve.optimisers.fullspace.integrals import IntegralWatch
from kktsolve.optimisers.fullspace.interior_point import InteriorPoint
from kktsolve.optimisers.fullspace.subproblem import Step
from kktsolve.runtime.parallel import count

# A penalty parameter whose last step took no more KKT solves than this may be raised by more.
_EASY_SOLVES = 2
# The edges of a design move by about a cell in each iteration.
_DESIGN_ITERATIONS = 500
_UNSETTLED = ["the active sets or the barriers have not come to rest"]

Treatment = Callable[[Run, PenaltyPath, IntegralWatch, Point], Inequalities]


def minimise(model: Model, run: Run, treatment: Treatment) -> None:
    path = PenaltyPath(model, run.options["violation_tolerance"], run.options["gamma"], run.path)
    integrals = IntegralWatch(model, run.rtol)
    convergence = Convergence(run.rtol, path, integrals)
    with closing(KKTSolver(model, run.preconditioner, run.linear_iterations, model.prefix)) as solver:
        search = Globalisation(
            model, run.begin(model), partial(treatment, run, path, integrals), solver, path, integrals, run.rtol
        )
        path.start(search.point, run.gamma, search.inequalities.penalty_decades)

        def iterate() -> Status:
            solves_before = len(run.linear_iterations)
            step = search.find_step()
            status = convergence.judge(step)
            if search.regularisation.is_design:
                run.expect(_DESIGN_ITERATIONS)
            if status is not Status.OPTIMAL:
                run.check_budget(step.size, lambda: search.unmet() or _UNSETTLED * (step.size <= run.rtol))
            search.take(step)
            if status is Status.OPTIMAL:
                run.iterate = search.x
                run.settle_for(convergence.error(step, *search.forcing.largest_norms[:2]))
                return status
            counts = run.linear_iterations[solves_before:]
            run.preconditioner, run.gamma = solver.choice.name, path.gamma
            run.report(search.x, **_figures(search, step), linear_iterations=counts)
            if (model.traits.has_pointwise or len(model.integral_lower)) and meets_constraints(search.point):
                run.last_within_limits = search.x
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
        "objective": point.whole_objective,
        "error": step.size,
        "residual": step.problem.residual_norms[0],
        "step_length": step.length,
        "active": count(model.comm, (point.u <= model.lower) | (point.u >= model.upper)),
        "shift": search.regularisation.shift,
        **({"gamma": path.gamma, "violation": path.violation(point)} if model.traits.has_pointwise else {}),
    }


def _barriers(run: Run, path: PenaltyPath, integrals: IntegralWatch, point: Point) -> Inequalities:
    return InteriorPoint(point.model, path, run.rtol)


def _active_sets(
    is_single_loop: bool, run: Run, path: PenaltyPath, integrals: IntegralWatch, point: Point
) -> Inequalities:
    if _is_degenerate(point):
        return _barriers(run, path, integrals, point)
    return ActiveSets(point.model, path, integrals, is_single_loop)


def _is_degenerate(point: Point) -> bool:
    """Return whether other constraints, and not its cost, hold a bounded control. Active sets then cycle."""
    model = point.model
    if not (model.traits.has_bounds and model.traits.has_matrices) or (
        model.traits.is_linear_quadratic and not model.traits.has_pointwise
    ):
        return False
    is_bounded = np.isfinite(model.lower) | np.isfinite(model.upper)
    is_field = is_bounded & ~model.structure.global_controls
    if model.traits.is_layout:
        return True
    return count(model.comm, point.acting(is_field & (point.hessian(None).control.diagonal() == 0))) > 0


def sqp(model: Model, run: Run) -> None:
    minimise(model, run, partial(_active_sets, False))


def semismooth_newton(model: Model, run: Run) -> None:
    minimise(model, run, partial(_active_sets, True))


def interior_point(model: Model, run: Run) -> None:
    minimise(model, run, _barriers)
