"""Choosing the weight of a regularisation from the data."""

from __future__ import annotations

from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.analysis import weight_rules
from kktsolve.analysis.weight_rules import Trial
from kktsolve.errors import ConvergenceError, ProblemError, unknown_choice
from kktsolve.fem.problems import FormProblem
from kktsolve.io.folder import OutputFolder, make_writable_folder, save
from kktsolve.io.plotting.plots import draw_weights
from kktsolve.io.storage import shared_path
from kktsolve.io.table import Table
from kktsolve.model.instance import Instance
from kktsolve.optimisers.common.run import Run
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list, keys_of, symbols
from kktsolve.problem.expressions import uses
from kktsolve.result import Result, Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.extras import require
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.parallel import on_root
from kktsolve.solver import Solver

RULES = "discrepancy", "l-curve"
# A solve that only leads to the next weight goes this far. The last Newton step gains several more digits.
_TRIAL_RTOL = 1e-3
# The objective is linear in the weight if two differences agree this well.
_LINEAR = 1e-6

# A search takes many solves, so a coarser mesh pays sooner than for one.
_NESTED_FROM = 5_000


class _Trials(Solver):
    """Solves for one weight after another, each from the optimum of the last. ``rows`` lists them."""

    def __init__(self, problem: FormProblem, weight: Any, rows: Table, needs_penalty: bool, **options: Any) -> None:
        super().__init__(problem, **options)
        self.problem, self.weight, self.rows, self.needs_penalty = problem, weight, rows, needs_penalty
        self.final = self._options
        self.start: Result | None = None
        self.rough = {**self.final, "rtol": max(self.final["rtol"], _TRIAL_RTOL), "verify": False}
        self.rises: bool | None = None

    def __call__(self, weight: float, is_final: bool = False) -> Trial:
        self._options, last = self.final if is_final else self.rough, self._last
        internals.write(self.weight, np.array([weight]))
        try:
            self.result = self.solve(guess=self.start)
        except ConvergenceError:
            # The next weight starts from the last optimum, and not from this failure.
            self.start = getattr(self, "result", None) if last else self.start
            raise
        self.start = None
        return self.trial

    def _choose_start(self, instance: Instance, run: Run, guess: Solution | None) -> None:
        super()._choose_start(instance, run, guess)
        run.is_coarse = self._options is self.rough

    def _rise(self, run: Run, factor: float) -> float:
        """Return how much the objective of an iterate rises if the weight is multiplied."""
        own, x = internals.read(self.weight), run.iterate
        internals.write(self.weight, factor * own)
        try:
            model = self.problem._instance().model
            return model.at(x.y, x.u).stated_objective + model.l1_cost(x.u) - run.objective
        finally:
            internals.write(self.weight, own)

    def _result(
        self, instance: Any, run: Run, failure: Exception | None, started: float
    ) -> tuple[Result, Exception | None]:
        result, failure = super()._result(instance, run, failure, started)
        if failure is not None:
            return result, failure
        penalty, weight = np.nan, float(self.weight)
        if self.needs_penalty or self.rises is None:
            penalty = self._rise(run, 2)
        if self.rises is None:
            self.rises = penalty >= 0
            if self.needs_penalty and abs(self._rise(run, 3) - 2 * penalty) > _LINEAR * (
                abs(penalty) + _LINEAR * abs(run.objective)
            ):
                raise ProblemError("This rule needs an objective of the form misfit + weight · penalty.")
        misfit = 2 * (run.objective - penalty)
        if instance.statement.observed:
            triples = zip(instance.shares(), instance.members, instance.iterates(run.iterate), strict=True)
            own = [share * each.model.at(x.y, x.u).value_of(each.discrete.misfits) for share, each, x in triples]
            misfit = 2 * instance.total(own) * instance.total([1] * len(own))
        self.trial = Trial(weight, float(misfit), 2 * penalty / weight, self.rises)
        row = {
            "weight": weight,
            "misfit": self.trial.misfit,
            **({"penalty": self.trial.penalty} if self.needs_penalty else {}),
        }
        self.rows.append(
            {**row, "unknowns": result.unknowns, "iterations": result.iterations, "seconds": result.seconds}
        )
        return result, failure


def _number_of_readings(instance: Any) -> float:
    """Readings count by the weight of their scenario, as their misfits do."""
    counts = [
        sum(
            np.count_nonzero(each.observations.weights) * each.observations.values.shape[1]
            for each in member.statement.observed
        )
        for member in instance.members
    ]
    return float(instance.total(instance.shares() * counts) * instance.total([1] * len(counts)))


def _by_discrepancy(
    trials: _Trials, target: float, options: dict[str, Any], is_final: bool = True
) -> tuple[float, float | None]:
    """Return the weight, and the slope of the misfit there. A coarser mesh finds most of both for less."""
    problem, weight, slope, nested = trials.problem, float(trials.weight), None, trials.final["nested"]
    with problem._working():
        instance = problem._instance()
        pays = instance.model.unknowns > _NESTED_FROM and trials.start is None if nested is None else nested
        coarse: Any = instance.coarsened("") if pays else None
    if coarse is not None:
        below = _Trials(
            problem._restated(coarse.arguments), trials.weight, trials.rows, trials.needs_penalty, **options
        )
        try:
            weight, slope = _by_discrepancy(below, target, options, is_final=False)
            trials.start, trials.rises = below.result, below.rises
        except (ProblemError, ConvergenceError):
            pass  # A coarse mesh may miss a target that the fine one meets.
    return weight_rules.discrepancy(trials, target, weight, slope, is_final)


def choose_weight(
    problem: FormProblem,
    weight: Any,
    rule: str = "discrepancy",
    *,
    target: float | None = None,
    plot: bool | str | PathLike[str] = False,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Set the weight of a regularisation by a rule, and return the result there. Its ``stages`` lists the trials.

    The misfit is Σ weight · residual² of the observations. Without any, it is twice the part of the objective that the
    weight does not multiply. After an error the weight and the Functions are as they were.

    Parameters
    ----------
    problem, weight
        A problem in UFL, and a positive Constant in it, where the search starts.
    rule
        ``"discrepancy"`` makes the misfit equal to the target, to 0.1% (Morozov). ``"l-curve"`` finds the corner of
        the curve of the penalty against the misfit, on logarithmic axes (Hansen).
    target
        By default the number of readings, which suits weights that are inverse variances.
    plot
        The name of a picture of the trials, or True for ``weights.png`` and all other pictures in ``output``.
    output, overwrite, options
        As for ``solve``.

    Examples
    --------
    >>> from kktsolve.problems import aquifer
    >>> problem = aquifer.build(1)
    >>> result = kkt.choose_weight(problem, problem.prior.deviation, "discrepancy")
    >>> round(result.stages[-1]["misfit"])
    50
    """
    _check(problem, weight, rule, target)
    if plot:
        require("matplotlib", "plot")
    if plot is True and output is None:
        raise ProblemError("plot=True needs an output folder. Or give the name of a file.")
    comm, first, rows, guess = problem._comms[0], internals.read(weight), Table(), options.pop("guess", None)
    picture = shared_path(comm, Path(output or "", "weights.png") if plot is True else plot) if plot else None
    with problem._working():
        instance = problem._instance()
        if output is not None:
            OutputFolder(output, instance, plot is True, overwrite, resume=False)
        if picture:
            on_root(comm, lambda: make_writable_folder(picture.parent))
        target, is_observed = target or _number_of_readings(instance), bool(instance.statement.observed)
        instance.restore_guess()
    trials = _Trials(problem, weight, rows, rule == "l-curve" or not is_observed, **options)
    trials.start = guess
    try:
        with retained_heap():
            if rule == "discrepancy":
                _by_discrepancy(trials, target, options)
            else:
                trials(weight_rules.corner(trials, float(weight)), is_final=True)
    except (ProblemError, ConvergenceError):
        internals.write(weight, first)
        with problem._working():
            instance.restore_guess()
        raise
    result = trials.result
    result.stages = rows
    if output is not None:
        save(problem, result, output, plot=plot is True, overwrite=overwrite)
    if picture:
        on_root(comm, lambda: draw_weights(picture, rows, target if rule == "discrepancy" else None))
    return result


def _check(problem: Any, weight: Any, rule: str, target: Any) -> None:
    if not isinstance(problem, FormProblem):
        raise ProblemError(f"Expected a Problem or a TransientProblem, not {type(problem).__name__}.")
    problem._require_fixed_domain("The choice of a weight")
    if rule not in RULES:
        raise unknown_choice("rule", rule, RULES)
    is_number = isinstance(weight, fd.Constant) or (isinstance(weight, fd.Function) and spaces.is_real(weight))
    if not (is_number and not weight.ufl_shape and 0 < float(weight) < np.inf):
        raise ProblemError("The weight must be a scalar Constant with a positive value to start from.")
    arguments = problem._arguments
    varying = [*as_list(arguments.control), *as_list(getattr(arguments, "parameters", None)), *keys_of(arguments)]
    if uses(weight, varying) or not any(uses(each, [weight]) for each in symbols(arguments)):
        raise ProblemError(f"The problem does not hold {spaces.describe(weight)} as a datum.")
    if target is not None and not (rule == "discrepancy" and isinstance(target, Real) and 0 < float(target) < np.inf):
        raise ProblemError(f"A target is a positive number for the rule 'discrepancy', not {target!r} for {rule!r}.")
    if target is None and rule == "discrepancy" and not as_list(arguments.observations):
        raise ProblemError("Without observations, the rule 'discrepancy' needs a target.")
