"""The entry point: any problem, any method."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning, WornMesh, is_out_of_memory
from kktsolve.io.signals import DeferredSignals, Interrupted
from kktsolve.linalg.bridge import collect_garbage
from kktsolve.methods import Kind, checked_options, name_of
from kktsolve.model.claims import CERTIFICATE_EVENT, Certificate, Finding
from kktsolve.model.instance import BaseProblem, Instance
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.progress import Progress
from kktsolve.optimisers.common.run import Run, Stopped
from kktsolve.optimisers.nesting import start_from_coarser_mesh
from kktsolve.result import Result, Solution, Verification
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.options import GivenOptions, flattened, warn_of_unused
from kktsolve.runtime.parallel import Array, anywhere, errors_shared
from kktsolve.runtime.taping import as_the_user_left_it

Callback = Callable[[dict[str, Any]], Any]

# New data moves the active set, which a very stiff penalty follows only slowly.
_PENALTY_RELIEF = 1e4


class _Optimum(NamedTuple):
    """What a solve leaves for the next: its iterate, and how it left the user's state and controls."""

    iterate: Iterate
    gamma: float | None
    numbering: Hashable
    assigned: list[Array]

    def suits(self, instance: Instance) -> bool:
        is_untouched = all(map(np.array_equal, self.assigned, instance.guess))
        return not anywhere(instance.model.comm, not (is_untouched and self.numbering == instance.numbering))


class Solver:
    """Solves one problem again and again, as its Constants and Functions change.

    Nothing is recompiled, and each solve starts from the last one's optimum, multipliers and active sets.

    Parameters
    ----------
    problem, method, rtol, max_iterations, preconditioner
        As for ``solve``.
    solver_parameters, options_prefix, callback, verbose, options
        As for ``solve``. Its other arguments go to ``Solver.solve``.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    >>> y, u, v = Function(V), Function(V), TestFunction(V)
    >>> alpha = Constant(1.0)
    >>> solver = kkt.Solver(kkt.Problem(
    ...     objective=((y - 1) ** 2 + alpha * u**2) * dx, equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
    ...     state=y, control=u,
    ... ))
    >>> for value in (1, 0.25):
    ...     _ = alpha.assign(value)
    ...     print(round(solver.solve().objective, 6))
    0.5
    0.2
    """

    def __init__(
        self,
        problem: BaseProblem,
        method: str = "sqp",
        *,
        rtol: float = 1e-8,
        max_iterations: int | None = None,
        preconditioner: Kind | None = None,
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
        self._last: _Optimum | None = None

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
        with _plain_memory_error(), retained_heap(), self._problem._working(), ExitStack() as blocks:
            instance = self._problem._instance(self._prefix)
            model, folder = instance.model, None
            if output is not None or plot or resume:
                # Imported here because it needs Firedrake's I/O, which most solves never touch.
                from kktsolve.io.folder import OutputFolder

                folder = OutputFolder(output, instance, plot=plot, overwrite=overwrite, resume=resume)
                signals = blocks.enter_context(DeferredSignals(model.comm))
            options = blocks.enter_context(GivenOptions(self._prefix, self._parameters))
            progress = blocks.enter_context(Progress(model, self._verbose))
            run = Run(self._method, self._options, listeners=[progress])
            run.listeners += [] if folder is None else [folder.checkpoint]
            run.listeners += [] if self._callback is None else [partial(_call_back, self._callback, instance)]
            run.listeners += [] if folder is None else [signals.stop_if_signalled]
            try:
                if folder is not None and folder.manifest is not None:
                    folder.restore(run)
                else:
                    self._choose_start(instance, run, guess)
                progress.begin(self._method)
                result, failure = self._result(instance, run, _failure_of(instance, run), started)
            except ProblemError:
                instance.restore_guess()
                raise
            if failure is None:
                warn_of_unused(options.unused)
            assigned = instance.assign(run.iterate)
            progress.end(result.message, run)
            self._last = _Optimum(run.iterate, run.gamma, instance.numbering, assigned) if result.converged else None
            if folder is not None and isinstance(failure, Interrupted):
                folder.checkpoint(run, forced=True)
            elif folder is not None:
                blocks.callback(instance.assign, run.iterate)
                if before := folder.finish(result):
                    progress.say(f"The objective is {before[1]:.6g} {before[0]}, and {result.objective:.6g} now.")
            collect_garbage(model.comm)
        if isinstance(failure, ConvergenceError):
            raise ConvergenceError(str(failure), result) from None
        return result

    def _choose_start(self, instance: Instance, run: Run, guess: Solution | None) -> None:
        model, last = instance.model, self._last
        if guess is not None:
            run.start = instance.iterate(guess)
        elif last is not None and last.suits(instance):
            run.start = replace(last.iterate, u=np.clip(last.iterate.u, model.lower, model.upper))
            run.gamma = last.gamma and last.gamma / _PENALTY_RELIEF
        else:
            start_from_coarser_mesh(instance, run, self._verbose)

    def _result(
        self, instance: Instance, run: Run, failure: Exception | None, started: float
    ) -> tuple[Result, Exception | None]:
        model, options = instance.model, {**self._options, **run.chosen, "solver_parameters": self._parameters}
        options["max_iterations"] = options["max_iterations"] or run.max_iterations
        options["preconditioner"] = options["preconditioner"] and name_of(options["preconditioner"])
        run.measure(model)
        solution = instance.solution(run.iterate)
        certificate = Certificate(
            not_checked={"everything": "verify=False" if failure is None else "the run has not converged"}
        )
        if failure is None and options["verify"]:
            model.heartbeat("checking the result against the problem as stated")
            with PETSc.Log.Event(CERTIFICATE_EVENT):
                certificate = instance.verify(run.iterate, solution, run.claim(model))
            if run.curvature_not_checked:
                certificate.not_checked["curvature"] = run.curvature_not_checked
            else:
                certificate.add({"curvature": Finding("the curvature", 0.0, 0.0)})
            failure = certificate.failure
        figures = {name: float(finding.value) for name, finding in certificate.findings.items()}
        result = Result(
            **vars(solution),
            scales=run.named_scales,
            verification=Verification(figures, certificate.not_checked),
            objective=run.objective,
            converged=failure is None,
            message="Converged." if failure is None else str(failure),
            method=self._method,
            preconditioner=None if run.preconditioner is None else name_of(run.preconditioner),
            unknowns=model.unknowns,
            iterations=len(run.history),
            linear_iterations=run.linear_iterations,
            pde_solves={kind: model.solves[kind] for kind in ("state", "tangent", "adjoint")},
            violation=run.violation,
            scenario_objectives=run.scenario_objectives,
            seconds=model.comm.bcast(time.perf_counter() - started),
            path=run.path,
            coarse_solves=run.coarse_solves,
            history=run.history,
            options={
                name: value if isinstance(value, str | int | float | dict | None) else str(value)
                for name, value in options.items()
            },
        )
        return result, failure


@contextmanager
def _plain_memory_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError("The memory has run out during the solve. Any checkpoint is whole.") from error


def _failure_of(instance: Instance, run: Run) -> Exception | None:
    """Optimise, on as many meshes as a shape needs, and return what kept the method from converging."""
    worn_at = None
    try:
        while True:
            try:
                run.optimise(instance.model)
                return None
            except WornMesh as verdict:
                if worn_at == len(run.history):
                    raise
                run.start = run.iterate = instance.renewed(run.iterate, verdict)
                run.scales = Scales.at(instance.model.at(run.start.y, run.start.u))
                worn_at, run.last_within_limits = len(run.history), None
                message = "The mesh has worn out. The shape goes on with a new one, which is now Shape.mesh."
                warnings.warn(message, SolverWarning, stacklevel=4)
    except (ConvergenceError, Stopped) as failure:
        return failure


def _call_back(callback: Callback, instance: Instance, run: Run) -> None:
    comm = instance.model.comm
    instance.assign(run.iterate)
    with errors_shared(comm), GivenOptions("", {}), as_the_user_left_it(), instance.shown():
        answer = callback(dict(run.history[-1]))
    if anywhere(comm, answer is True or answer is np.True_):
        raise Stopped("Stopped by the callback.")


def solve(
    problem: BaseProblem,
    method: str = "sqp",
    *,
    rtol: float = 1e-8,
    max_iterations: int | None = None,
    preconditioner: Kind | None = None,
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

    Parameters
    ----------
    problem
        A ``Problem``, ``TransientProblem`` or ``AlgebraicProblem``.
    method
        ``"sqp"``, ``"semismooth-newton"`` or ``"interior-point"`` in the full space, or one of the reduced methods
        ``"newton"``, ``"lbfgs"``, ``"reduced-sqp"``, ``"ncg"`` and ``"gradient"``.
    rtol
        The relative error to reach, as the method estimates it for each field and control.
    max_iterations
        By default 100 for ``"sqp"``, and more for other methods, designs and CVaR.
    preconditioner
        One for the KKT systems: a name, or a subclass of ``KKTPreconditioner``. By default, what suits the problem.
    solver_parameters, options_prefix
        PETSc options, and the prefix under which they are read.
    callback
        A function that gets each entry of the history, and stops the run by returning True.
    verbose
        True, or a stream, for a line for each iteration.
    guess
        An earlier result to start from, on any mesh and time grid.
    output, plot
        A folder for checkpoints and results, and whether to draw pictures there.
    overwrite, resume
        Replace an earlier run in that folder, or continue it.
    options
        ``gamma``, ``violation_tolerance``, ``nested``, ``verify``, ``design``, and those of the method; see
        ``docs/reference.md``.

    Raises
    ------
    ProblemError
        If the problem is badly posed.
    ConvergenceError
        If the method fails. It carries the last iterate.
    OSError
        If the output cannot be written at the end. It carries the ``result``.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> result = kkt.solve(poisson.build(0), rtol=1e-6)
    >>> result.converged, result.preconditioner
    (True, 'multigrid')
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
