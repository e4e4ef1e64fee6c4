"""The entry point: any problem, any method."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.formulation.base import BaseProblem
from kktsolve.io.progress import Progress
from kktsolve.linalg.options import default_options, flattened, warn_of_unused
from kktsolve.linalg.parallel import count, errors_shared, largest
from kktsolve.methods import METHODS, checked_options
from kktsolve.model import FinalIterate, Iterate
from kktsolve.result import Result, Solution
from kktsolve.run import Run, Stopped

Callback = Callable[[dict[str, Any]], Any]

# Nested iteration pays for setting up a coarser problem above this many unknowns, and a
# linear-quadratic problem that is itself a coarse one, with many active sets to go through, sooner.
_NESTED_FROM, _NESTED_AGAIN_FROM = 50_000, 20_000
# Below this many unknowns in each time step, a nonlinear problem spends its time in the interpreter on any mesh.
_NESTED_FROM_IN_SPACE = 10_000
# The last Newton step of a coarse problem squares its error, and a finer mesh moves the optimum by more than that.
_COARSE_RTOL, _COARSE_NONLINEAR_RTOL = 1e-3, 2e-2


class Solver:
    """Solves one problem again and again, as its Constants and Functions change.

    Nothing is recompiled, and each solve starts from the last one's optimum, multipliers and active
    sets. The arguments are those of ``solve``.
    """

    def __init__(
        self,
        problem: BaseProblem,
        method: str = "sqp",
        *,
        rtol: float = 1e-8,
        max_iterations: int | None = None,
        preconditioner: str | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        callback: Callback | None = None,
        verbose: Any = False,
        **options: Any,
    ) -> None:
        if not isinstance(problem, BaseProblem):
            raise ProblemError(
                f"Expected a Problem, TransientProblem or AlgebraicProblem, not {type(problem).__name__}."
            )
        if not isinstance(solver_parameters, Mapping | None):
            raise ProblemError("solver_parameters must be a dictionary of PETSc options.")
        self._problem, self._method, self._callback, self._verbose = problem, method, callback, verbose
        given = {"rtol": rtol, "max_iterations": max_iterations, "preconditioner": preconditioner, **options}
        self._options = checked_options(method, given)
        self._parameters = flattened(solver_parameters or {})
        self._prefix = f"{options_prefix.rstrip('_')}_" if options_prefix else ""
        self._last: Run | None = None
        self._nested_from = _NESTED_FROM

    def solve(
        self,
        *,
        guess: Solution | None = None,
        output: str | PathLike[str] | None = None,
        plot: bool = False,
        overwrite: bool = False,
        resume: bool = False,
    ) -> Result:
        """Solve the problem with its present data. The arguments are those of ``solve``."""
        started = time.perf_counter()
        problem, model = self._problem, self._problem._model
        model.prefix = self._prefix
        model.solves.clear()
        model.refresh()
        folder = None
        if output is not None or plot or resume:
            # Imported here because it needs Firedrake's I/O, which most solves never touch.
            from kktsolve.io.folder import OutputFolder

            folder = OutputFolder(output, problem, plot=plot, overwrite=overwrite, resume=resume)

        with default_options(self._prefix, self._parameters) as names, Progress(model, self._verbose) as progress:
            run = Run(self._options, listeners=[progress])
            if folder is not None and folder.manifest is not None:
                folder.restore(run)
            else:
                self._choose_start(run, guess)
            if self._callback is not None:
                run.listeners.append(self._call_back)
            if folder is not None:
                run.listeners.insert(1, folder.checkpoint)
            with nullcontext() if folder is None else progress.deferring_signals(run):
                progress.begin(self._method)
                failure = self._optimise(run)
            progress.signal *= isinstance(failure, Stopped)
            if failure is None:
                warn_of_unused(names)

            result = self._result(run, failure, model.comm.bcast(time.perf_counter() - started))
            progress.end(result)
        self._last = run if result.converged else None
        if folder is not None and progress.signal:
            folder.checkpoint(run, forced=True)
        elif folder is not None:
            folder.finish(result)
        PETSc.garbage_cleanup(model.comm)
        if isinstance(failure, ConvergenceError):
            raise ConvergenceError(str(failure), result) from None
        progress.deliver_signal()
        return result

    def _optimise(self, run: Run) -> Exception | None:
        module, function = METHODS[self._method].driver.split(":")
        try:
            getattr(import_module(f"kktsolve.{module}"), function)(self._problem._model, run)
        except (ConvergenceError, Stopped) as failure:
            return failure
        except ProblemError:
            self._problem._model.restore_guess()
            raise
        return None

    def _choose_start(self, run: Run, guess: Solution | None) -> None:
        problem, model, last = self._problem, self._problem._model, self._last
        if guess is not None:
            run.start = problem._iterate(guess)
        elif last is not None and problem._is_as_assigned():
            run.start = replace(last.iterate, u=np.clip(last.iterate.u, model.lower, model.upper))
            # New data moves the active set, which a very stiff penalty follows only slowly.
            run.gamma = last.gamma and last.gamma / 1e4
        elif self._is_nested() and (coarse := problem._coarsened()) is not None:
            self._start_from(coarse, run)

    def _is_nested(self) -> bool:
        model, nested = self._problem._model, self._options["nested"]
        if nested is not None or self._method not in ("sqp", "semismooth-newton"):
            return bool(nested)
        is_hard = model.has_bounds or model.has_pointwise
        if not model.linear_quadratic:
            is_hard = 3 * model.level.global_size > _NESTED_FROM_IN_SPACE
        return is_hard and model.unknowns > self._nested_from and not count(model.comm, model.control_guess())

    def _start_from(self, coarse: BaseProblem, run: Run) -> None:
        """Solve the coarser problem roughly, and start from its iterate and its penalty parameter."""
        rtol = _COARSE_RTOL if self._problem._model.linear_quadratic else _COARSE_NONLINEAR_RTOL
        options = {**self._options, "rtol": max(self._options["rtol"], rtol), "max_iterations": None}
        options["violation_tolerance"] = max(options["violation_tolerance"], _COARSE_RTOL)
        solver = Solver(coarse, self._method, verbose=self._verbose, options_prefix=f"{self._prefix}coarse", **options)
        if self._problem._model.linear_quadratic:
            solver._nested_from = _NESTED_AGAIN_FROM
        try:
            with warnings.catch_warnings():
                # How a first guess was found says nothing about the user's problem.
                warnings.filterwarnings("ignore", ".*Moving to the interior point method", SolverWarning)
                result = solver.solve()
        except (ConvergenceError, ProblemError):
            return  # A mesh can be too coarse for a problem that the fine one poses well.
        assert solver._last is not None
        run.start, run.gamma = self._problem._iterate(result), solver._last.gamma
        run.coarse_solves = [
            *result.coarse_solves,
            {"unknowns": result.unknowns, "linear_iterations": result.linear_iterations},
        ]

    def _call_back(self, run: Run) -> None:
        assert self._callback is not None
        comm = self._problem._model.comm
        self._problem._assign(run.iterate)
        with errors_shared(comm):
            answer = self._callback(dict(run.history[-1]))
        if comm.allreduce(answer is True or answer is np.True_):
            raise Stopped("Stopped by the callback.")

    def _result(self, run: Run, failure: Exception | None, seconds: float) -> Result:
        problem, model = self._problem, self._problem._model
        x: Iterate = run.iterate
        point = model.at(x.y, x.u) if not isinstance(x, FinalIterate) else None
        objective = run.objective if point is None else point.objective + model.l1_cost(x.u)
        violation = largest(model.comm, point.pointwise) if point is not None else 0.0
        solution = problem._solution(x)
        problem._assign(x)
        options = {**self._options, "solver_parameters": self._parameters}
        return Result(
            **vars(solution),
            objective=objective,
            converged=failure is None,
            message="Converged." if failure is None else str(failure),
            method=self._method,
            preconditioner=run.preconditioner,
            unknowns=model.unknowns,
            iterations=len(run.history),
            linear_iterations=run.linear_iterations,
            pde_solves={kind: model.solves[kind] for kind in ("state", "tangent", "adjoint")},
            violation=violation,
            seconds=seconds,
            path=run.path,
            coarse_solves=run.coarse_solves,
            history=run.history,
            options={
                name: value if isinstance(value, str | int | float | dict | None) else str(value)
                for name, value in options.items()
            },
        )


def solve(
    problem: BaseProblem,
    method: str = "sqp",
    *,
    rtol: float = 1e-8,
    max_iterations: int | None = None,
    preconditioner: str | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    callback: Callback | None = None,
    verbose: Any = False,
    guess: Solution | None = None,
    output: str | PathLike[str] | None = None,
    plot: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Solve a problem, leave the optimum in its state and control, and return a ``Result``.

    ``rtol`` bounds the relative error that the method estimates. ``preconditioner=None`` picks one
    that suits the problem. ``solver_parameters`` are PETSc options, under ``options_prefix``.
    ``callback`` gets each entry of the history, and stops the run by returning True. ``verbose``
    prints a line for each iteration, to a stream if it is one. ``guess`` is an earlier result to start
    from. ``output`` is a folder for checkpoints and results, with pictures if ``plot``; an earlier run
    there is replaced if ``overwrite``, and continued if ``resume``. Other ``options`` depend on the method.

    Raises ``ProblemError`` for a badly posed problem, and ``ConvergenceError`` if the method fails.
    """
    solver = Solver(
        problem,
        method,
        rtol=rtol,
        max_iterations=max_iterations,
        preconditioner=preconditioner,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        callback=callback,
        verbose=verbose,
        **options,
    )
    return solver.solve(guess=guess, output=output, plot=plot, overwrite=overwrite, resume=resume)
