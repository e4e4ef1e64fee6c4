"""Solving one problem many times: over meshes and parameters, or with every method."""

from __future__ import annotations

import ctypes
import gc
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from kktsolve.analysis.accuracy import against_exact, against_finest
from kktsolve.analysis.linearisation import Linearisation
from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning, unknown_choice
from kktsolve.io.table import Table
from kktsolve.methods import METHODS, Kind, checked_options, name_of
from kktsolve.result import Result, Solution
from kktsolve.runtime.capacity import process_bytes
from kktsolve.runtime.parallel import summed, weighted_norm
from kktsolve.runtime.taping import untaped
from kktsolve.solver import solve

Row = dict[str, Any]
Report = Callable[[Row], None]
_OF_A_LINEAR_SOLVE = "iterations", "setup_seconds", "solve_seconds", "converged"
_OF_A_SOLVER = "solver_parameters", "options_prefix", "callback", "verbose"


def _attempt(problem: Any, method: str, options: Mapping[str, Any]) -> tuple[Result | None, dict[str, Any]]:
    """Return the result if there is one, and the columns that say how the solve ended."""
    try:
        return solve(problem, method, **options), {"converged": True}
    except ConvergenceError as error:
        return error.result, {"converged": False, "note": str(error)}
    except ProblemError as error:
        return None, {"note": str(error)}


def _with_errors(row: Row, errors: Mapping[str, float], previous: Row) -> Row:
    for name, error in errors.items():
        row[f"{name}_error"] = error
        if previous.get(f"{name}_error") and error and row["refine"] != previous["refine"]:
            row[f"{name}_order"] = float(
                np.log2(previous[f"{name}_error"] / error) / (row["refine"] - previous["refine"])
            )
    return row


def _optima(
    build: Callable[[int], Any], refinements: list[int], exact: Any, method: str, options: Mapping[str, Any]
) -> Iterator[Row]:
    """Yield a row for each mesh. ``exact`` is None, a function of the problem, or ``"finest"``."""

    def solved(refine: int) -> tuple[Any, Result | None, Row]:
        problem = build(refine)
        return problem, *_attempt(problem, method, options)

    finest = solved(refinements[-1]) if exact == "finest" and refinements else None
    previous: Row = {}
    for refine in refinements:
        problem, result, outcome = finest if finest and refine == refinements[-1] else solved(refine)
        asked = options["preconditioner"] and name_of(options["preconditioner"])
        row = {"preconditioner": (result and result.preconditioner) or asked, "refine": refine}
        if result is not None:
            counts = result.linear_iterations
            row |= {"unknowns": result.unknowns, "newton": result.iterations, "kkt_solves": len(counts)}
            row |= {"krylov_max": max(counts, default=0), "objective": result.objective, "seconds": result.seconds}
            if callable(exact):
                row = _with_errors(row, against_exact(problem, result, exact(problem)), previous)
            elif finest and finest[1] is not None and finest[1].converged and result is not finest[1]:
                row = _with_errors(row, against_finest(finest[0], finest[1], result), previous)
        previous = row
        yield row | outcome


def _linear_solves(
    problem: Any, linear: bool | str, kinds: Sequence[Kind | None], method: str, options: Mapping[str, Any]
) -> Iterator[Row]:
    """Yield a row for each preconditioner, all for one system."""
    given = {name: options[name] for name in ("rtol", "solver_parameters") if options.get(name) is not None}
    result: Result | None = None
    outcome: Row = {"converged": True}
    if linear == "optimum":
        result, outcome = _attempt(problem, method, {name: options[name] for name in options if name not in given})
    system = Linearisation(problem, result) if outcome.get("converged") else None
    for kind in kinds:
        row: Row = {"preconditioner": kind and name_of(kind), **({} if system else outcome)}
        try:
            if system is not None:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "No convergence", SolverWarning)
                    found = system.solve(kind, **given)
                row = {"preconditioner": found.preconditioner, "unknowns": system.unknowns}
                row |= {name: getattr(found, name) for name in _OF_A_LINEAR_SOLVE}
                row |= {"inner_iterations": found.inner_iterations} if found.inner_iterations else {}
                row |= {} if found.converged else {"note": found.message}
        except ProblemError as error:
            row["note"] = str(error)
        yield row


def study(
    build: Callable[..., Any],
    refinements: Iterable[int],
    *,
    parameters: Mapping[str, Sequence[Any]] | None = None,
    preconditioners: Sequence[Kind | None] = (None,),
    exact: Callable[..., Mapping[str, Any]] | str | None = None,
    linear: bool | str = False,
    method: str = "sqp",
    report: Report | None = None,
    **options: Any,
) -> Table:
    """Solve a problem on several meshes, and return a table of the Newton and Krylov counts.

    Parameters
    ----------
    build, refinements
        ``build(refine, **values)`` returns the problem. Each refinement is taken to halve the mesh size.
    parameters, preconditioners
        Lists of values by name, and of preconditioners, which are names or classes. Every combination gets its rows.
    exact
        ``exact(problem, **values)`` returns UFL expressions for ``"state"``, ``"control"`` and ``"adjoint"``. Rows
        then have their L2 errors and orders. With ``"finest"``, the run on the finest mesh stands in for that.
    linear
        True or ``"guess"`` to make only one linear solve, at the first guess, and ``"optimum"`` to make it there.
        ``rtol``, 1e-6 by default, and ``solver_parameters`` then belong to that solve.
    report
        A function that gets each row when it is done.
    method, options
        As for ``solve``, but nested iteration is off unless asked for.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> kkt.study(poisson.build, [0, 1], parameters={"alpha": [1e-2]}).column("newton")
    [1, 1]
    """
    if linear not in (False, True, "guess", "optimum"):
        raise unknown_choice("value of linear", linear, ["False", "True", "guess", "optimum"])
    if not (exact is None or exact == "finest" or callable(exact)):
        raise ProblemError(f"exact must be a function or 'finest', not {exact!r}.")
    if linear and exact is not None:
        raise ProblemError("A single linear solve has no error of discretisation. Leave out exact or linear.")
    if isinstance(preconditioners, str | type):
        preconditioners = [preconditioners]
    parameters, refinements = parameters or {}, sorted(refinements)
    combinations = [dict(zip(parameters, each, strict=True)) for each in product(*parameters.values())]
    parts = [Table() for _ in preconditioners]

    def add(part: Table, row: Row) -> None:
        part.append(row)
        if report is not None:
            report(row)

    if linear:
        # Other options serve only the solve for the optimum, but a misspelt one should not pass.
        checked_options(method, {name: options[name] for name in options if name not in _OF_A_SOLVER})
        for values, refine in product(combinations, refinements):
            rows = _linear_solves(build(refine, **values), linear, preconditioners, method, options)
            for part, row in zip(parts, rows, strict=True):
                add(part, {**values, "preconditioner": None, "refine": refine, **row})
    else:
        for (part, kind), values in product(zip(parts, preconditioners, strict=True), combinations):
            known = partial(exact, **values) if callable(exact) else exact
            settings = {"nested": False, **options, "preconditioner": kind}
            for row in _optima(partial(build, **values), refinements, known, method, settings):
                add(part, values | row)
    return Table(row for part in parts for row in part)


def resident_megabytes(peak: bool) -> float:
    """Return this process's present or peak memory, or NaN where Linux's /proc does not tell."""
    return process_bytes("VmHWM" if peak else "VmRSS") / 1e6


def reset_peak_memory() -> float:
    """Hand freed memory back to the system, start the peak afresh, and return the present use."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return resident_megabytes(peak=False)


@untaped()
def compare(
    build: Callable[[], Any],
    methods: Sequence[str] = tuple(METHODS),
    *,
    rtol: float = 1e-6,
    report: Report | None = None,
) -> Table:
    """Solve a problem with each method to the same estimated accuracy, and return a table.

    Its ``distance`` is the relative L2 distance of the control from a tighter SQP solve, which also warms the kernel
    cache, and ``megabytes`` the growth of the peak memory. A method that does not apply gets a row with the reason.

    Parameters
    ----------
    build
        A function without arguments that returns a fresh problem.
    methods, rtol
        The names of the methods, all by default, and the relative error to reach.
    report
        A function that gets each row when it is done.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> kkt.compare(lambda: poisson.build(0), ["sqp", "lbfgs"]).column("method")
    ['sqp', 'lbfgs']
    """
    for method in methods:
        checked_options(method, {"rtol": rtol})
    reference_problem = build()
    optimum = solve(reference_problem, rtol=max(1e-3 * rtol, 1e-10))
    with reference_problem._working():
        reference = reference_problem._instance()
        model, best = reference.model, reference.iterate(optimum).u
    table = Table()
    for method in methods:
        problem = build()
        before = reset_peak_memory()
        result, outcome = _attempt(problem, method, {"rtol": rtol})
        row: dict[str, Any] = {"method": method}
        if result is not None:
            peak = resident_megabytes(peak=True)
            # The fresh mesh may be partitioned differently.
            controls = Solution(state=result.state, control=result.control, parameters=result.parameters)
            with reference_problem._working():
                found = reference.controls_in(controls)
            row |= {
                "objective": result.objective,
                "distance": weighted_norm(model.comm, found - best, model.control_weights)
                / (weighted_norm(model.comm, best, model.control_weights) or 1.0),
                "iterations": result.iterations,
                "kkt_solves": len(result.linear_iterations) * METHODS[method].is_full_space,
                "pde_solves": sum(result.pde_solves.values()),
                "seconds": result.seconds,
                "megabytes": summed(model.comm, peak - before),
            }
        table.append(row | outcome)
        if report is not None:
            report(table[-1])
    return table
