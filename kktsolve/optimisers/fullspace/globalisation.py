"""Getting from any first guess to where Newton's method converges."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

from kktsolve.errors import ConvergenceError, SolveFailure, SolverWarning
from kktsolve.kkt.solver import Circumstances, KKTSolver
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.outcomes import is_compatible
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.fullspace.forcing import Forcing
from kktsolve.optimisers.fullspace.inequalities import Headway, Inequalities, Rejection
from kktsolve.optimisers.fullspace.integrals import IntegralWatch
from kktsolve.optimisers.fullspace.interior_point import InteriorPoint
from kktsolve.optimisers.fullspace.line_search import LineSearch
from kktsolve.optimisers.fullspace.regularisation import Regularisation
from kktsolve.optimisers.fullspace.restoration import Restoration, with_solved_state
from kktsolve.optimisers.fullspace.subproblem import Step, Subproblem
from kktsolve.optimisers.fullspace.watchdog import Watchdog
from kktsolve.runtime.parallel import largest

# After a relative step below the first, the last preconditioner is tried again. After one above the
# second, a stalled linear solve more likely means a bad Hessian than a weak preconditioner.
_NEAR, _FAR = 2e-2, 0.1
# Failed linear solves for one step, after which more regularisation will not help.
_LINEAR_FAILURES = 3
# Multigrid stalls on an indefinite Hessian. For a design, so many failures are put down to that.
_DESIGN_FAILURES = 5
# The shortest step length worth taking: while a tamer Hessian is still to be had, and when not.
_SHORTEST_WITH_CURVATURE, _SHORTEST = 0.1, 0.01
# A stiff stand-in for a kink is curved over so short a stretch, and Newton's method sees that only from within it.
_SHORTEST_ACROSS_KINKS = 1e-6
# A step that goes this share of the way shows that the subproblem can be trusted more.
_GOOD_LENGTH = 0.5
# A step that leaves the bounds within this share of its length comes from a Hessian that is nearly singular,
# unless so many rises of the shift do not help.
_JAMMED, _JAMS = 0.1, 4
# Iterates that leave the state equation unsolved may take this many long steps without a new smallest one.
_PATIENCE = 5


class Globalisation:
    """Holds the iterate ``x`` and its ``point``, and solves ever tamer subproblems until one gives a step."""

    x: Iterate
    point: Point

    def __init__(
        self,
        model: Model,
        x: Iterate,
        treatment: Callable[[Point], Inequalities],
        solver: KKTSolver,
        path: PenaltyPath,
        integrals: IntegralWatch,
        rtol: float,
    ) -> None:
        self.model, self.solver, self.path, self.integrals = model, solver, path, integrals
        self.forcing, self.line_search = Forcing(model, rtol), LineSearch(model)
        self.restoration = Restoration(model, x)
        if model.traits.has_coefficient and (solved := with_solved_state(model, x)) is not None:
            # A coefficient acts through the state, so only a state that belongs to it shows its effect.
            x, self.line_search.keeps_feasible = solved, True
        self.x, self.point = x, model.cheaply_at(x.y, x.u)
        self.point.check_finite()
        self.inequalities = treatment(self.point)
        self.regularisation = Regularisation(self.point, self.inequalities.stiffened)
        self.last_size: float | None = None
        self.was_shifted = False
        self.inequalities.start(x)
        self.forcing.observe(x, 0.0, 0.0)

    def find_step(self) -> Step:
        failures, model, last = 0, self.model, self.last_size
        self.solver.release()
        is_near = not self.was_shifted and (model.traits.is_linear_quadratic or (last is not None and last < _NEAR))
        attempts, most_failures = 0, _LINEAR_FAILURES + _DESIGN_FAILURES * self.regularisation.is_design
        while True:
            attempts += 1
            regularisation = self.regularisation
            hessian = regularisation.hessian(self.point, self.x)
            is_far = self.line_search.keeps_feasible if last is None else last > _FAR
            is_doubtful = (regularisation.could_drop_curvature and is_far) or (
                regularisation.is_design and failures < _DESIGN_FAILURES
            )
            circumstances = Circumstances(
                is_near and not regularisation.shift, is_doubtful, regularisation.shift, regularisation.is_degenerate
            )
            try:
                problem = Subproblem(self.point, hessian, self.solver, self.forcing, circumstances)
                outcome = self._attempt(problem, may_be_singular=attempts <= _JAMS)
                if isinstance(outcome, Step):
                    return outcome
                rejection, cause = outcome, outcome.value
            except SolveFailure as failure:
                rejection, cause, failures = None, str(failure), failures + 1
            is_near, is_tame = False, not regularisation.could_drop_curvature
            has_misled = rejection in (Rejection.NOT_CONVEX, Rejection.NO_DESCENT)
            self.inequalities.note(rejection)
            if self.inequalities.defeat:
                self._change_to_barriers()
            elif self.line_search.watchdog.safe is not None and is_tame:
                self._retreat()
            elif rejection is Rejection.NO_DESCENT and is_tame and self._restore_feasibility():
                pass
            elif failures >= most_failures or not regularisation.increase(self.point, has_misled):
                raise self._failure(cause)
            self.inequalities.retry(self.x)

    def _attempt(self, problem: Subproblem, may_be_singular: bool) -> Step | Rejection:
        regularisation, x = self.regularisation, self.x
        is_rough = not (self.model.traits.is_linear_quadratic and regularisation.is_negligible)
        proposal = self.inequalities.propose(problem, x, is_rough or self.path.excess(self.point) > 1)
        if proposal.cycling:
            return Rejection.CYCLING
        if proposal.reach < _JAMMED and regularisation.is_design and may_be_singular:
            return Rejection.NOT_CONVEX
        # Newton's method is drawn to a saddle point as much as to a minimum, and a design has many.
        if regularisation.is_design and problem.is_indefinite:
            return Rejection.NOT_CONVEX
        size = self.forcing.distance(x, proposal.target)
        if size > self.forcing.rtol and not problem.is_convex_along(proposal.target):
            return Rejection.NOT_CONVEX
        shortest = _SHORTEST_WITH_CURVATURE if regularisation.could_drop_curvature else _SHORTEST
        shortest = _SHORTEST_ACROSS_KINKS if self.model.traits.has_kinks else shortest
        trusted = replace(proposal, reach=min(proposal.reach, regularisation.curvature.reach(size)))
        found = self.line_search.search(problem, x, trusted, size, shortest)
        if found is None:
            return Rejection.NO_DESCENT
        return Step(x, problem, proposal, size, *found, is_regularised=not regularisation.is_negligible)

    def take(self, step: Step) -> None:
        self.x = replace(self.x.towards(step.proposal.target, step.length), y=step.point.y)
        self.point = step.point
        self.restoration.note_step()
        self.inequalities.accept(step.length)
        self.last_size, self.was_shifted = step.size, bool(self.regularisation.shift)
        self.forcing.observe(self.x, step.size, step.problem.residual_norms[0])

    def review(self, step: Step, is_stationary: bool, steps_since_smallest: int) -> bool:
        """Learn from a step that was taken. Return whether the present penalty parameter is done with."""
        watchdog, regularisation = self.line_search.watchdog, self.regularisation
        if watchdog.safe is not None and watchdog.is_overdue(self.model.residual_norm(self.point.residual)):
            self._retreat()
            return False
        self.integrals.observe(self.point, self.x, step.size)
        is_stuck = min(steps_since_smallest, self.restoration.steps_since_failure) >= _PATIENCE
        is_wandering = is_stuck and step.size > _NEAR and not self.model.traits.has_pointwise
        if is_wandering and self._restore_feasibility():
            return False
        if step.length >= _GOOD_LENGTH * (1 if regularisation.is_design else step.proposal.reach):
            regularisation.relax(step.size, is_stationary)
        is_proximal = bool(regularisation.floor) and regularisation.is_negligible
        self.inequalities.note(Headway(step.length, steps_since_smallest, is_proximal))
        if self.inequalities.defeat:
            self._change_to_barriers()
            return False
        return self.inequalities.has_solved(step.size)

    def _restart_at(self, x: Iterate) -> None:
        self.x, self.point = x, self.model.cheaply_at(x.y, x.u)
        self.inequalities.start(x)

    def _change_to_barriers(self) -> None:
        warnings.warn(f"{self.inequalities.defeat}. Moving to the interior point method.", SolverWarning, stacklevel=2)
        self.inequalities = InteriorPoint(self.model, self.path, self.forcing.rtol, may_start_warm=False)
        self.regularisation = Regularisation(self.point, self.inequalities.stiffened)
        self.path.start(self.point, decades=self.inequalities.penalty_decades)

    def _retreat(self) -> None:
        self.line_search.filter.clear()
        self._restart_at(self.line_search.watchdog.retreat())

    def _restore_feasibility(self) -> bool:
        """Solve the state equation from now on, if a start is found."""
        search = self.line_search
        if search.keeps_feasible or self.model.traits.is_linear_quadratic or not self.restoration.steps_since_failure:
            return False
        search.filter.clear()
        if (x := self.restoration.attempt(self.x)) is None:
            return False
        search.keeps_feasible, search.watchdog = True, Watchdog()
        self._restart_at(x)
        return True

    def unmet(self) -> list[str]:
        """Say what the iterate lacks, apart from a small step."""
        point, compatibility, unmet = self.point, self.model.singularity.compatibility, []
        if not is_compatible(point, self.forcing.rtol):
            defect = largest(self.model.comm, abs(compatibility.of_dual(point.residual)))
            unmet.append(f"the state equation misses its compatibility condition by {defect:.3g}")
        if not self.regularisation.is_negligible:
            unmet.append(f"steps still need a regularisation of {self.regularisation.shift:.2g}")
        return [*self.path.unmet(point), *self.integrals.unmet(point), *unmet]

    def _failure(self, cause: str) -> ConvergenceError:
        self.integrals.require_met(self.point)
        if self.path.is_stagnant(self.point):
            return self.path.infeasibility(self.point)
        return ConvergenceError(
            f"No acceptable step was found, even with regularisation: {'; '.join([cause, *self.unmet()])}."
        )
