"""Model predictive control: planning again on a receding horizon."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.analysis.horizon import over
from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.fem.problems import FormProblem
from kktsolve.kkt.solver import KKTSolver
from kktsolve.methods import METHODS
from kktsolve.model.instance import Instance
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.optimisers.common.outcomes import Infeasible
from kktsolve.optimisers.common.run import Run, Stopped
from kktsolve.problem.arguments import TransientArguments
from kktsolve.problem.validation import checked_times
from kktsolve.result import Result, Solution
from kktsolve.runtime.parallel import anywhere
from kktsolve.solver import Solver

_ONE_STEP = "Stopped after a single Newton step."


def _stop(run: Run) -> None:
    raise Stopped(_ONE_STEP)


class _Planner(Solver):
    """Keeps the last ``plan``, its penalty parameter and its KKT solver."""

    plan: Result | None = None
    failure: Exception | None = None
    is_single_step = False
    _kkt_solver: KKTSolver | None = None
    _numbering: Any = None
    _gamma: float | None = None
    _shifted: Iterate | None = None
    _surprise: Iterate | None = None

    def _choose_start(self, instance: Instance, run: Run, guess: Solution | None) -> None:
        model = instance.model
        if self.plan is None:
            super()._choose_start(instance, run, guess)
        else:
            run.start, run.gamma, run.has_stale_sets = self._foreseen(instance), self._gamma, True
            run.listeners += [_stop] * self.is_single_step
        if METHODS[run.method].is_full_space:
            if self._kkt_solver is None or anywhere(model.comm, instance.numbering != self._numbering):
                self._kkt_solver = KKTSolver(model, run.preconditioner, [], model.prefix)
            run.solver = self._kkt_solver
        self._numbering = instance.numbering

    def _foreseen(self, instance: Instance) -> Iterate:
        """The end of the horizon, and a lasting disturbance, change each plan about as they changed the last."""
        assert self.plan is not None
        model, self._shifted = instance.model, instance.iterate(self.plan)
        if self._surprise is None or anywhere(model.comm, instance.numbering != self._numbering):
            return self._shifted
        x = self._shifted.plus(self._surprise)
        return replace(self._shifted, y=x.y, u=np.clip(x.u, model.lower, model.upper), adjoint=x.adjoint)

    def _result(
        self, instance: Instance, run: Run, failure: Exception | None, started: float
    ) -> tuple[Result, Exception | None]:
        result, self.failure = super()._result(instance, run, failure, started)
        self.plan, self._gamma, self._last = result, run.gamma, None
        has_shift = self._shifted is not None and not isinstance(run.iterate, FinalIterate)
        self._surprise = run.iterate.plus(self._shifted, -1) if has_shift and self._shifted else None
        if isinstance(self.failure, ConvergenceError):
            # Multipliers that have grown without end are no start for the next plan.
            self.plan = replace(result, adjoint=None, multipliers={})
            self._gamma = self._kkt_solver = self._surprise = None
        return result, self.failure


class Controller:
    """Plans again and again over the problem's ``times``, which move on by their first step each time.

    A plan starts from the last one, shifted in time, and keeps its preconditioner. It reads all data afresh.
    ``time`` is the start of the next plan.

    Parameters
    ----------
    problem
        A ``TransientProblem`` that is not periodic.
    single_step
        After the first plan, take only one Newton step for each: the real-time iteration of Diehl, Bock and Schlöder.
    method, rtol, verify, options
        As for ``Solver``.

    Examples
    --------
    >>> from kktsolve.problems import heat
    >>> problem = heat.build(0, steps=4)
    >>> controller, state = kkt.Controller(problem), 0
    >>> for _ in range(2):
    ...     plan = controller.step(state)
    ...     state = kkt.simulate(problem, plan, initial=state, times=plan.state.times[:2]).state[-1]
    >>> controller.time
    0.5
    """

    def __init__(
        self,
        problem: FormProblem,
        method: str = "sqp",
        *,
        single_step: bool = False,
        rtol: float = 1e-6,
        verify: bool = False,
        **options: Any,
    ) -> None:
        arguments = getattr(problem, "_arguments", None)
        if not isinstance(arguments, TransientArguments) or arguments.periodic or arguments.control is None:
            raise ProblemError("A Controller needs a TransientProblem that has a control in time, and is not periodic.")
        problem._require_fixed_domain("A Controller")
        self._problem, self._times = problem, checked_times(arguments.times)
        self._planner = _Planner(problem, method, rtol=rtol, verify=verify, **options)
        self._planner.is_single_step, self.time = bool(single_step), float(self._times[0])

    def step(self, state: Any, time: float | None = None) -> Result:
        """Return the plan from a measured or estimated ``state``. Its ``control[0]`` is to be applied now.

        If a limit cannot be met there is a warning, and the plan that misses it least has ``converged=False``.
        """
        if state is None or not (time is None or (isinstance(time, Real) and np.isfinite(time))):
            raise ProblemError("A step needs the present state, and any time must be a finite number.")
        planner, problem = self._planner, self._problem
        times = self._times - self._times[0] + (self.time if time is None else time)
        initial = state.copy(deepcopy=True) if isinstance(state, fd.Function) else state
        planner._problem = planner._problem._restated(over(problem._arguments, times, initial))  # type: ignore[attr-defined]
        try:
            with problem._working():
                plan = planner.solve()
        except ConvergenceError as error:
            if error.result is None or not isinstance(planner.failure, Infeasible):
                raise
            plan = replace(
                error.result, message=f"A limit cannot be met, and this plan misses it least: {planner.failure.finding}"
            )
            warnings.warn(plan.message, SolverWarning, stacklevel=2)
        self.time = float(times[1])
        return plan
