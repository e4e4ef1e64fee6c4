"""Nested iteration: a first guess from the same problem on coarser meshes."""

from __future__ import annotations

import warnings
from typing import Any

from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.instance import Instance
from kktsolve.io.progress import Progress
from kktsolve.linalg.parallel import count
from kktsolve.methods import checked_options
from kktsolve.model import Model
from kktsolve.run import Run

# Nested iteration pays for setting up a coarser problem above this many unknowns, and a
# linear-quadratic problem that is itself a coarse one, with many active sets to go through, sooner.
_NESTED_FROM, _NESTED_AGAIN_FROM = 50_000, 20_000
# Below this many unknowns in each time step, a nonlinear problem spends its time in the interpreter on any mesh.
_NESTED_FROM_IN_SPACE = 10_000
# The last Newton step of a coarse problem squares its error, and a finer mesh moves the optimum by more than that.
_COARSE_RTOL, _COARSE_NONLINEAR_RTOL = 1e-3, 2e-2


def _pays(model: Model, run: Run, least_size: int) -> bool:
    nested = run.options["nested"]
    if nested is not None or run.method not in ("sqp", "semismooth-newton"):
        return bool(nested)
    is_hard = model.has_bounds or model.has_pointwise
    if not model.linear_quadratic:
        is_hard = 3 * model.level.global_size > _NESTED_FROM_IN_SPACE
    return is_hard and model.unknowns > least_size and not count(model.comm, model.control_guess())


def start_from_coarser_mesh(instance: Instance, run: Run, verbose: Any, least_size: int = _NESTED_FROM) -> None:
    """If that pays, solve the coarser problem roughly, and start ``run`` from its iterate and its penalty parameter."""
    model = instance.model
    coarse = instance.coarsened(f"{model.prefix}coarse_") if _pays(model, run, least_size) else None
    if coarse is None:
        return
    rough = {
        "rtol": max(run.rtol, _COARSE_RTOL if model.linear_quadratic else _COARSE_NONLINEAR_RTOL),
        "violation_tolerance": max(run.options["violation_tolerance"], _COARSE_RTOL),
        "max_iterations": None,
    }
    with Progress(coarse.model, verbose) as progress, warnings.catch_warnings():
        # How a first guess was found says nothing about the user's problem.
        warnings.filterwarnings("ignore", ".*Moving to the interior point method", SolverWarning)
        below = Run(run.method, checked_options(run.method, {**run.options, **rough}), listeners=[progress])
        try:
            start_from_coarser_mesh(
                coarse, below, verbose, _NESTED_AGAIN_FROM if model.linear_quadratic else _NESTED_FROM
            )
            progress.begin(run.method)
            below.optimise(coarse.model)
        except (ConvergenceError, ProblemError) as failure:
            # A mesh can be too coarse for a problem that the fine one poses well.
            progress.say(str(failure))
            return
        below.measure(coarse.model)
        progress.end("Converged.", below)
    run.start, run.gamma = instance.iterate(coarse.solution(below.iterate)), below.gamma
    counts = {"unknowns": coarse.model.unknowns, "linear_iterations": below.linear_iterations}
    run.coarse_solves = [*below.coarse_solves, counts]
