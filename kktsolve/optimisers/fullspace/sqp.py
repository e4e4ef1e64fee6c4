"""Sequential quadratic programming, made of ingredients. ``docs/mathematics.md`` numbers its steps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError, SolveFailure
from kktsolve.kkt.solver import Hints, KKTSolver
from kktsolve.model.claims import PEAK
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.continuation import follow
from kktsolve.optimisers.common.outcomes import is_compatible, meets_constraints
from kktsolve.optimisers.common.penalty import PathOptions
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.common.saddles import LastSystem
from kktsolve.optimisers.fullspace.active_set import ActiveSetOptions, ActiveSets
from kktsolve.optimisers.fullspace.convergence import Convergence
from kktsolve.optimisers.fullspace.forcing import Forcing, ForcingOptions
from kktsolve.optimisers.fullspace.inequalities import Inequalities, Rejection
from kktsolve.optimisers.fullspace.integrals import IntegralConstraints, IntegralOptions
from kktsolve.optimisers.fullspace.interior_point import BarrierOptions, InteriorPoint
from kktsolve.optimisers.fullspace.line_search import FunnelSearch, LineSearchOptions
from kktsolve.optimisers.fullspace.regularisation import Regularisation, RegularisationOptions
from kktsolve.optimisers.fullspace.restoration import Restoration, with_solved_state
from kktsolve.optimisers.fullspace.subproblem import Step, Subproblem
from kktsolve.runtime.parallel import count, largest

# After a relative step below the first, the last preconditioner is tried again. After one above the
# second, a stalled linear solve more likely means an indefinite Hessian than a weak preconditioner. Both are measured.
_NEAR, _FAR = 2e-2, 0.1
# Failed linear solves for one step, after which more regularisation will not help.
_LINEAR_FAILURES = 4


@dataclass(frozen=True)
class Preset:
    """A method is one record of options for each ingredient."""

    inequalities: ActiveSetOptions | BarrierOptions = field(default_factory=ActiveSetOptions)
    regularisation: RegularisationOptions = field(default_factory=RegularisationOptions)
    line_search: LineSearchOptions = field(default_factory=LineSearchOptions)
    forcing: ForcingOptions = field(default_factory=ForcingOptions)
    integrals: IntegralOptions = field(default_factory=IntegralOptions)
    # After a shorter step, the next γ would move the iterate further than Newton's method.
    path: PathOptions = field(default_factory=lambda: PathOptions(stage_rtol=0.05))


def _without_stray_multipliers(x: Iterate, point: Point, scales: Scales) -> Iterate:
    """A guess from another mesh or other data may have a multiplier where the limit is far away, or infinite."""
    model, pointwise = point.model, x.pointwise
    if count(model.comm, pointwise):
        pointwise = pointwise * (point.pointwise > -model.parts.constraints.spread(scales.pointwise(point)))
    limits = np.where(x.integral > 0, model.integral_upper, model.integral_lower)
    return replace(x, pointwise=pointwise, integral=x.integral * np.isfinite(limits))


class SQP:
    """Holds the iterate ``x``, its ``point`` and its ``scales``."""

    def __init__(self, run: Run, x: Iterate, point: Point, preset: Preset) -> None:
        model = self.model = point.model
        self.run, self.x, self.point, self.last_size, self.error = run, x, point, float("inf"), 0.0
        self.was_shifted = False
        self.scales = run.scales = Scales.at(point)
        x = self.x = _without_stray_multipliers(x, point, self.scales)
        self.path = run.penalty_path(point, preset.path)
        self.integrals = IntegralConstraints(self.scales, run.rtol, preset.integrals)
        self.inequalities: Inequalities = (
            ActiveSets(self.path, self.integrals, preset.inequalities, run.has_stale_sets)
            if isinstance(preset.inequalities, ActiveSetOptions)
            else InteriorPoint(self.path, run.rtol, preset.inequalities)
        )
        self.line_search, self.convergence = FunnelSearch(preset.line_search), Convergence(run.rtol)
        if (inside := self.inequalities.first_iterate(x, self.scales)) is not x:
            solved = with_solved_state(model, inside, self.scales.fields) if self.line_search.keeps_feasible else None
            self._move_to(solved or inside)
        self.restoration, self.forcing = Restoration(model, self.x), Forcing(self.scales, run.rtol, preset.forcing)
        self.regularisation = Regularisation(
            point, self.inequalities.stiffened, run.is_design(point), preset.regularisation
        )
        self.inequalities.restart(self.x)
        self.forcing.observe(self.x, self.scales)

    def solve(self) -> None:
        model, run = self.model, self.run
        if run.solver is None:
            own = KKTSolver(model, run.preconditioner, run.linear_iterations, model.prefix)
            self.solver = run.resources.enter_context(closing(own))
        else:
            self.solver = run.solver.adopt(model, run.linear_iterations)
        try:
            follow(self, [self.path, *filter(None, [model.risk_stages])], run.rtol, run.most_stages)
        finally:
            run.preconditioner, run.gamma = self.solver.choice.kind, self.path.gamma
        self.path.record(self.point)
        run.iterate = self.inequalities.finish(self.x)
        run.settle_for(self.error)

    def resume(self) -> None:
        self.line_search.reset()
        if self.model.traits.has_kinks:
            self._move_to(self.x)

    def minimise(self, tolerance: Callable[[], float]) -> None:
        run, is_quadratic = self.run, self.model.traits.is_linear_quadratic
        while True:
            solves_before = len(run.linear_iterations)
            step = self._find_step(
                is_rough=not (is_quadratic and self.regularisation.is_negligible) or tolerance() > run.rtol
            )
            is_at_rest = self.convergence.is_at_rest(step)
            if is_at_rest and self._is_optimal(step):
                self.error = self.convergence.error(step)
                self._take(step)
                # Barriers may have shortened the step, but only the multipliers of the whole one balance the gradient.
                self.x = replace(step.proposal.target, y=self.x.y, u=self.x.u)
                is_exact = not self.regularisation.damping and step.problem.proximal is None
                run.last_system = LastSystem(step.problem.linear, step.problem.hessian if is_exact else None)
                return
            run.check_budget(step.size, partial(self._unmet, step.size <= run.rtol))
            self._take(step)
            self._report(step, run.linear_iterations[solves_before:])
            self.integrals.observe(self.point, self.x, self.scales)
            self.regularisation.observe(step, is_at_rest)
            error = 0.0 if is_quadratic and self.inequalities.solves_subproblems else step.size
            # Barriers leave a violation of their own until they have come to rest.
            error = np.inf if self.inequalities.is_interior and not step.proposal.settled else error
            del step
            if error <= (wanted := tolerance()) and wanted > run.rtol:
                return

    def _is_optimal(self, step: Step) -> bool:
        """A short step under a shift shows a small error only if the residual is at the level of rounding."""
        is_feasible = self.integrals.are_settled(
            step.point, self.inequalities.finish(step.proposal.target), self.scales
        )
        is_feasible = is_feasible and is_compatible(step.point, self.scales, max(self.run.rtol, 1e-8))
        # The certificate allows PEAK times rtol, but of the terms at each time, which may be smaller than those of all.
        is_small = self.regularisation.is_negligible and self.convergence.imbalance(step) <= PEAK**0.5 * self.run.rtol
        return is_feasible and (is_small or self.convergence.is_rounding(step))

    def _find_step(self, is_rough: bool) -> Step:
        """Solve ever tamer subproblems until one gives a step."""
        regularisation, failures = self.regularisation, 0
        self.solver.release()
        self.run.last_system = None
        is_near = (self.model.traits.is_linear_quadratic or self.last_size < _NEAR) and not self.was_shifted
        while True:
            hessian, proximal = regularisation.hessian(self.point, self.x, self.scales)
            is_suspect = (regularisation.can_damp and self.last_size > _FAR) or regularisation.is_design
            hints = Hints(is_near and proximal is None, is_suspect and failures < _LINEAR_FAILURES)
            self.was_shifted = proximal is not None
            problem = Subproblem(self.point, hessian, proximal, self.solver, self.forcing, hints)
            try:
                outcome = self._attempt(problem, is_rough)
                if isinstance(outcome, Step):
                    return outcome
                cause = outcome.value
            except SolveFailure as failure:
                outcome, cause, failures = Rejection.UNSOLVED, str(failure), failures + 1
            is_near, is_rough, concavity = False, True, problem.concavity
            del problem
            needs_restoration = outcome is Rejection.NO_DESCENT and not regularisation.can_damp
            if not (needs_restoration and self._restore()) and (
                failures >= _LINEAR_FAILURES * (1 + regularisation.is_design)
                or not regularisation.increase(outcome, concavity)
            ):
                raise self._failure(cause)
            self.inequalities.restart(self.x)

    def _attempt(self, problem: Subproblem, is_rough: bool) -> Step | Rejection:
        proposal = self.inequalities.propose(problem, self.x, is_rough)
        if proposal is None:
            return Rejection.UNSETTLED
        # Newton's method is drawn to a saddle point as much as to a minimum.
        if self.regularisation.is_design and problem.linear.is_indefinite:
            return Rejection.NOT_CONVEX
        size = self.forcing.distance(self.x, proposal.target)
        if size > self.run.rtol and not problem.is_convex_along(proposal.target):
            return Rejection.NOT_CONVEX
        step = self.line_search.search(problem, self.x, proposal, size, self.regularisation.can_damp)
        return step or Rejection.NO_DESCENT

    def _take(self, step: Step) -> None:
        self.x = self.run.iterate = replace(self.x.towards(step.proposal.target, step.length), y=step.point.y)
        self.point, self.last_size = step.point, step.size
        self.inequalities.accept(step)
        # A short step leaves the scales as they are.
        if step.size > _FAR and (scales := self.scales.following(self.point)) is not self.scales:
            self.scales = self.run.scales = scales
            self.line_search.reset()
            self.regularisation.forget_metric()
        self.forcing.observe(self.x, self.scales, step.size, step.problem.residual_norms[0])

    def _move_to(self, x: Iterate) -> None:
        self.x, self.point = x, self.model.cheaply_at(x.y, x.u)

    def _restore(self) -> bool:
        """Solve the state equation from now on, if a start is found."""
        search = self.line_search
        if search.keeps_feasible or (x := self.restoration.attempt(self.x, self.scales.fields)) is None:
            return False
        search.keeps_feasible = True
        search.reset()
        self._move_to(x)
        return True

    def _report(self, step: Step, counts: list[int]) -> None:
        model, run, path, point = self.model, self.run, self.path, self.point
        run.preconditioner, run.gamma = self.solver.choice.kind, path.gamma
        path.was_easy &= len(counts) <= 2
        figures: dict[str, Any] = {
            "objective": point.whole_objective,
            "error": step.size,
            "residual": step.problem.residual_norms[0],
            "step_length": step.length,
            "active": count(model.comm, (point.u <= model.lower) | (point.u >= model.upper)),
            "damping": self.regularisation.damping,
            "shift": self.regularisation.shift,
            **({"gamma": path.gamma, "violation": path.violation(point)} if model.traits.has_pointwise else {}),
        }
        run.report(self.x, **figures, linear_iterations=counts)
        if (model.traits.has_pointwise or model.traits.has_integrals) and meets_constraints(point, self.scales):
            run.last_within_limits = self.x

    def _unmet(self, is_step_short: bool = False) -> list[str]:
        """Say what the iterate lacks, apart from a small step."""
        point, scales = self.point, self.scales
        unmet = [*self.path.unmet(point, scales), *self.integrals.unmet(point, scales)]
        if not is_compatible(point, scales, self.run.rtol):
            defect = largest(self.model.comm, abs(self.model.singularity.compatibility.of_dual(point.residual)))
            unmet.append(f"the state equation misses its compatibility condition by {defect:.3g}")
        if not self.regularisation.is_negligible:
            unmet.append(f"steps still need a regularisation of {self.regularisation.shift:.2g}")
        return unmet or ["the active sets or the barriers have not come to rest"] * is_step_short

    def _failure(self, cause: str) -> ConvergenceError:
        self.integrals.require_met(self.point, self.scales)
        if self.path.is_stagnant(self.point, self.scales):
            return self.path.infeasibility(self.point, self.scales)
        return ConvergenceError(
            f"No acceptable step was found, even with regularisation: {'; '.join([cause, *self._unmet()])}."
        )
