"""Sequential quadratic programming. Semismooth Newton and the interior point method are variants of it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from kktsolve.errors import ConvergenceError, SolveFailure, SolverWarning
from kktsolve.fullspace.active_set import ActiveSets
from kktsolve.fullspace.forcing import Forcing
from kktsolve.fullspace.integrals import IntegralWatch
from kktsolve.fullspace.interior_point import InteriorPoint
from kktsolve.fullspace.line_search import LineSearch
from kktsolve.fullspace.linear_solver import KKTSolver
from kktsolve.fullspace.regularisation import Regularisation
from kktsolve.fullspace.subproblem import Proposal, Subproblem
from kktsolve.fullspace.system import Triple
from kktsolve.linalg.parallel import count
from kktsolve.model import Model, Point
from kktsolve.penalty import PenaltyPath
from kktsolve.run import Run

# After a relative step below this, the last preconditioner is tried again.
_NEAR = 2e-2
# A single-loop iteration gets its inner loop back after any trouble, or this many steps that do not shrink.
_SINGLE_LOOP_PATIENCE = 6
_LINEAR_FAILURES = 3
_CYCLES_ALLOWED = _STEPS_AT_FLOOR = 4
# Barriers need no path in γ; it only bounds their stiffness.
_BARRIER_DECADES = 9
_CYCLING = "the active sets cycle"
_NO_DESCENT = "the line search failed"


@dataclass
class Step:
    problem: Subproblem
    proposal: Proposal
    size: float
    length: float
    point: Point


class SQP:
    """``variant`` is ``"sqp"``, ``"semismooth-newton"`` or ``"interior-point"``."""

    def __init__(self, model: Model, run: Run, variant: str) -> None:
        self.model, self.run = model, run
        self.solver = KKTSolver(model, run.preconditioner, run.linear_iterations)
        self.forcing, self.line_search = Forcing(model, run.rtol), LineSearch(model)
        self.forcing.is_linear = model.linear_quadratic
        self.path = PenaltyPath(model, run.options["violation_tolerance"], run.options["gamma"], run.path)
        self.integrals = IntegralWatch(model, run.rtol)
        self.is_single_loop = variant == "semismooth-newton"
        self.inequalities: ActiveSets | InteriorPoint
        if variant == "interior-point":
            self.inequalities = InteriorPoint(model, self.path)
        else:
            self.inequalities = ActiveSets(model, self.path, self.integrals, self.is_single_loop)
        self.regularisation = Regularisation(model, has_barriers=variant == "interior-point")
        self.x = self.inequalities.start(run.begin(model))
        self.point = model.cheaply_at(self.x.y, self.x.u)
        self.forcing.observe(self.x, 0.0, 0.0)
        self.sizes: list[float] = []
        self.cycles = self.steps_at_floor = 0

    def solve(self) -> None:
        run = self.run
        self.point.check_finite()
        self.path.start(self.point, run.gamma, _BARRIER_DECADES if isinstance(self.inequalities, InteriorPoint) else 1)
        try:
            while not self._iterate():
                pass
        finally:
            run.preconditioner, run.gamma = self.solver.name, self.path.gamma
            self.solver.krylov.ksp.destroy()
        self.path.record(self.point)
        run.iterate = self.inequalities.finish(self.x)

    def _iterate(self) -> bool:
        """Take one step, and return whether it showed the iterate to be optimal."""
        model, run, path = self.model, self.run, self.path
        solves_before = len(run.linear_iterations)
        step = self._find_step()
        is_tiny = step.size <= run.rtol or self._is_rounding(step)
        was_tiny = bool(self.sizes) and self.sizes[-1] <= run.rtol
        is_stationary = is_tiny and (step.proposal.settled or (was_tiny and step.proposal.reach == 1))
        is_optimal = is_stationary and self.regularisation.is_negligible and path.excess(step.point) <= 1
        is_optimal &= not self.integrals.excess(step.point).any()
        if not is_optimal:
            run.check_budget(step.size)

        self.x, self.point = self.x.towards(step.proposal.target, step.length), step.point
        self.inequalities.accept(step.length)
        if is_optimal:
            return True
        self.sizes.append(step.size)
        self.forcing.observe(self.x, step.size, step.problem.residual_norms[0])
        counts = run.linear_iterations[solves_before:]
        run.preconditioner, run.gamma = self.solver.name, path.gamma
        run.report(
            self.x,
            objective=self.point.objective + model.l1_cost(self.x.u),
            error=step.size,
            residual=step.problem.residual_norms[0],
            step_length=step.length,
            active=count(model.comm, (self.x.u <= model.lower) | (self.x.u >= model.upper)),
            shift=self.regularisation.shift,
            **({"gamma": path.gamma, "violation": path.violation(self.point)} if model.has_pointwise else {}),
            linear_iterations=counts,
        )

        watchdog = self.line_search.watchdog
        if watchdog.safe is not None and watchdog.is_overdue(model.residual_norm(self.point.residual)):
            self._retreat()
            return False
        self.integrals.observe(self.point, self.x)
        if step.length >= 0.5 * step.proposal.reach:
            self.regularisation.relax(step.size, 1e4 if is_stationary else 10)
        # Where a control that costs nothing is not at a bound, proximal steps converge only slowly.
        self.steps_at_floor += bool(self.regularisation.floor) and self.regularisation.is_negligible
        if isinstance(self.inequalities, ActiveSets) and model.has_bounds and self.steps_at_floor > _STEPS_AT_FLOOR:
            self._change_to_barriers("The control costs nothing and is not bang-bang")
            return False
        if isinstance(self.inequalities, ActiveSets):
            is_slow = len(self.sizes) - 1 - int(np.argmin(self.sizes)) >= _SINGLE_LOOP_PATIENCE
            self.inequalities.single_step = self.is_single_loop and step.length == 1 and not (is_slow or self.cycles)
            is_solved = step.size < 0.05 or (model.linear_quadratic and not self.inequalities.single_step)
        else:
            is_solved = step.size < 1e-4
        if is_solved and path.excess(self.point) > 1:
            path.advance(self.point, was_easy=len(counts) <= 2 and step.proposal.settled)
        return False

    def _is_rounding(self, step: Step) -> bool:
        """Return whether steps have stopped shrinking because the residual is all rounding error."""
        if not self.sizes or step.size < 0.25 * self.sizes[-1] or not step.proposal.settled:
            return False
        level = step.problem.system.rounding_level(Triple(self.x.y, self.x.u, self.x.adjoint))
        return step.problem.residual_norms[0] <= 20 * level

    def _find_step(self) -> Step:
        """Solve subproblems, each tamer than the last, until one gives an acceptable step."""
        failures, has_restored = 0, False
        self.solver.release()
        is_near = self.model.linear_quadratic or (bool(self.sizes) and self.sizes[-1] < _NEAR)
        while True:
            regularisation = self.regularisation
            hessian = regularisation.hessian(self.point, self.x)
            is_near &= not regularisation.shift and not (self.run.history and self.run.history[-1].get("shift"))
            # Far from a solution, a stall more likely means a bad Hessian than a weak preconditioner.
            self.solver.may_strengthen = not (
                regularisation.could_drop_curvature and self.sizes and self.sizes[-1] > 0.1
            )
            problem = Subproblem(self.point, hessian, self.solver, self.forcing, is_near)
            try:
                outcome = self._attempt(problem)
            except SolveFailure as failure:
                outcome, failures = str(failure), failures + 1
            if isinstance(outcome, Step):
                return outcome
            is_near = False
            self.cycles += outcome == _CYCLING
            if self.cycles == _CYCLES_ALLOWED and isinstance(self.inequalities, ActiveSets):
                self._change_to_barriers("The active sets cycle despite continuation")
            elif self.line_search.watchdog.safe is not None and not regularisation.could_drop_curvature:
                self._retreat()
            elif outcome == _NO_DESCENT and not regularisation.could_drop_curvature and not has_restored:
                has_restored = True
                self._restore_feasibility()
            elif failures >= _LINEAR_FAILURES or not regularisation.increase(self.point):
                raise self._failure(outcome)
            self.x = self.inequalities.start(self.x)
            if isinstance(self.inequalities, ActiveSets):
                self.inequalities.single_step = False

    def _attempt(self, problem: Subproblem) -> Step | str:
        """Return the step that a subproblem gives, or the reason why it gives none."""
        is_rough = not (self.model.linear_quadratic and self.regularisation.is_negligible)
        proposal = self.inequalities.propose(problem, self.x, is_rough or self.path.excess(self.point) > 1)
        if proposal.cycling:
            return _CYCLING
        size = self.forcing.distance(self.x, proposal.target)
        if size > self.run.rtol and not problem.is_convex_along(proposal.target):
            return "the Hessian is not positive on the null space of the constraints"
        shortest = 0.1 if self.regularisation.could_drop_curvature else 0.01
        found = self.line_search.search(problem, self.x, proposal, size, shortest)
        return _NO_DESCENT if found is None else Step(problem, proposal, size, *found)

    def _change_to_barriers(self, reason: str) -> None:
        warnings.warn(f"{reason}. Moving to the interior point method.", SolverWarning, stacklevel=2)
        self.inequalities = InteriorPoint(self.model, self.path)
        self.regularisation = Regularisation(self.model, has_barriers=True)
        self.path.start(self.point, decades=_BARRIER_DECADES)

    def _retreat(self) -> None:
        self.line_search.filter.clear()
        self.x = self.inequalities.start(self.line_search.watchdog.retreat())
        self.point = self.model.cheaply_at(self.x.y, self.x.u)

    def _restore_feasibility(self) -> None:
        self.line_search.filter.clear()
        try:
            self.x = replace(self.x, y=self.model.simulate(self.x.u, self.x.y, 1e-6))
        except SolveFailure:
            return
        self.point = self.model.cheaply_at(self.x.y, self.x.u)

    def _failure(self, cause: str) -> ConvergenceError:
        self.integrals.require_met(self.point)
        if self.path.is_stagnant(self.point):
            return self.path.infeasibility(self.point)
        return ConvergenceError(f"No acceptable step was found, even with regularisation: {cause}.")


def sqp(model: Model, run: Run) -> None:
    SQP(model, run, "sqp").solve()


def semismooth_newton(model: Model, run: Run) -> None:
    SQP(model, run, "semismooth-newton").solve()


def interior_point(model: Model, run: Run) -> None:
    SQP(model, run, "interior-point").solve()
