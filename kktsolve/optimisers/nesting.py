"""Nested iteration: a first guess from the same problem on coarser meshes."""

from __future__ import annotations

from typing import Any

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError
from kktsolve.kkt.choice import first_choice
from kktsolve.kkt.defaults import require_memory
from kktsolve.methods import METHODS, checked_options
from kktsolve.model.instance import Instance
from kktsolve.model.interface import Model
from kktsolve.optimisers.common.progress import Progress
from kktsolve.optimisers.common.run import Run
from kktsolve.runtime.parallel import Array, largest

# Nested iteration pays for setting up a coarser problem above this many unknowns, and a
# linear-quadratic problem that is itself a coarse one, with many active sets to go through, sooner.
_NESTED_FROM, _NESTED_AGAIN_FROM = 50_000, 20_000
# A layout of material, or a shape, takes so many iterations that it pays much sooner.
_DESIGN_NESTED_FROM = 10_000
# Below this many unknowns in each time step, a nonlinear problem spends its time in the interpreter on any mesh.
_NESTED_FROM_IN_SPACE = 10_000
# The last Newton step of a coarse problem squares its error, and a finer mesh moves the optimum by more than that.
_COARSE_RTOL, _COARSE_NONLINEAR_RTOL = 1e-3, 2e-2


def _is_uniform(model: Model, values: Array) -> bool:
    return largest(model.comm, values, -np.inf) <= -largest(model.comm, -values, -np.inf)


def _pays(instance: Instance, run: Run, least_size: int) -> bool:
    model, nested = instance.model, run.options["nested"]
    if nested is not None or not METHODS[run.method].is_full_space:
        return bool(nested)
    is_hard = model.traits.has_bounds or model.traits.has_pointwise
    if not model.traits.is_linear_quadratic:
        is_hard = 3 * model.level.global_size > _NESTED_FROM_IN_SPACE
    is_layout = model.traits.is_layout or model.traits.has_shape
    # A control that is not uniform holds knowledge that a coarser mesh would lose.
    least_size = min(least_size, _DESIGN_NESTED_FROM) if is_layout else least_size
    return (
        (is_hard or is_layout)
        and model.unknowns > least_size
        and all(_is_uniform(model, values) for values in instance.guess[1:])
    )


def start_from_coarser_mesh(instance: Instance, run: Run, verbose: Any, least_size: int = _NESTED_FROM) -> None:
    """If that pays, solve the coarser problem roughly, and start ``run`` from its iterate and its penalty parameter."""
    model = instance.model
    if model.traits.has_matrices and METHODS[run.method].is_full_space:
        # Coarse solves would be wasted on a problem that cannot fit.
        require_memory(model, first_choice(model, run.preconditioner, model.prefix))
    if not _pays(instance, run, least_size):
        return
    # The coarser problem takes its guess from the user's Functions, in which evaluations have left other values.
    instance.restore_guess()
    if (coarse := instance.coarsened(f"{model.prefix}coarse_")) is None:
        return
    rough = {
        "rtol": max(run.rtol, _COARSE_RTOL if model.traits.is_linear_quadratic else _COARSE_NONLINEAR_RTOL),
        "violation_tolerance": max(run.options["violation_tolerance"], _COARSE_RTOL),
        "max_iterations": None,
    }
    with Progress(coarse.model, verbose) as progress:
        below = Run(
            run.method, checked_options(run.method, {**run.options, **rough}), listeners=[progress], is_coarse=True
        )
        try:
            start_from_coarser_mesh(
                coarse, below, verbose, _NESTED_AGAIN_FROM if model.traits.is_linear_quadratic else _NESTED_FROM
            )
            progress.begin(run.method)
            below.optimise(coarse.model)
            run.start = instance.iterate(coarse.solution(below.iterate))
        except (ConvergenceError, ProblemError) as failure:
            # A mesh can be too coarse for a problem that the fine one poses well.
            progress.say(str(failure))
            return
        below.measure(coarse.model)
        progress.end("Converged.", below)
    run.gamma = below.gamma
    counts = {"unknowns": coarse.model.unknowns, "linear_iterations": below.linear_iterations}
    run.coarse_solves = [*below.coarse_solves, counts]
