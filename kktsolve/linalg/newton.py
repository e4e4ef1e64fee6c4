"""Damped Newton iteration for a state equation, and pseudo-time steps that lead to where it can start."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.runtime.parallel import Array

MAX_ITERATIONS = 50
SMALLEST_DAMPING = 1e-4
# A new Jacobian costs about ten residuals. One that shrinks the corrections this fast is kept.
_KEPT_CONTRACTION = 0.2
# Pseudo-time steps: how many are tried, the first inertia, and the factor by which it changes.
_PSEUDO_STEPS, _FIRST_INERTIA, _INERTIA_FACTOR = 100, 0.1, 4
# Corrections, relative to their step, below which the next step is longer, and above which it is taken back.
_MILD, _WILD = 0.3, 1.0
# Newton's method takes over once a step is below this share of the state, with an inertia below the second.
_SETTLED, _WEIGHTLESS = 1e-2, 1e-5


def find_root(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], LinearSolver],
    norm: Callable[[Array], float],
    x: Array,
    rtol: float,
    is_linear: bool = False,
    nearby: LinearSolver | None = None,
) -> Array:
    """Return a zero of ``residual`` with an estimated relative error below ``rtol``.

    Progress is judged by the size of the next correction (Deuflhard's natural monotonicity test),
    so neither the mesh nor the scaling of the equations matters. A solver for a ``nearby`` Jacobian
    is used for as long as it serves.
    """
    # A solution that is zero has no size of its own.
    values, least_size = residual(x), 1e-3 * norm(x)
    solver, is_fresh = nearby or linearise(x), nearby is None
    is_trusted = is_fresh
    inner_rtol = rtol if is_linear else 1e-4
    step = -solver.solve(values, inner_rtol)
    for _ in range(MAX_ITERATIONS):
        size = norm(step)
        if not np.isfinite(size):
            raise SolveFailure("the state equation evaluates to NaN")
        if is_linear or not size or (is_trusted and size <= rtol * max(norm(x), least_size)):
            return x + step
        damping = 1.0
        while True:
            trial = x + damping * step
            with np.errstate(all="ignore"):
                trial_values = residual(trial)
                is_finite = np.isfinite(norm(trial_values))
                correction = -solver.solve(trial_values, inner_rtol) if is_finite else trial_values
                contraction = norm(correction) / size
            if contraction <= 1 - damping / 4 or not is_fresh:
                break
            if size <= 1e-9 * max(norm(x), least_size):
                return x  # Rounding errors dominate the correction.
            damping /= 2
            if damping < SMALLEST_DAMPING:
                raise SolveFailure("Newton's method for the state equation found no acceptable step")
        if contraction <= 1 - damping / 4:
            x, values = trial, trial_values
        is_fresh = not (damping == 1 and contraction < _KEPT_CONTRACTION)
        if is_fresh:
            solver = linearise(x)
            correction = -solver.solve(values, inner_rtol)
        step, is_trusted = correction, True
    raise SolveFailure(f"Newton's method for the state equation did not converge in {MAX_ITERATIONS} steps")


def pseudo_transient_continuation(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array, float], tuple[LinearSolver, Array]],
    norm: Callable[[Array], float],
    x: Array,
) -> Array:
    """Return a point near a zero of ``residual``, by linearised implicit Euler steps that grow while they can.

    Newton's method comes to a halt where the Jacobian is singular, which a transient passes (Kelley and Keyes,
    "Convergence analysis of pseudo-transient continuation"). ``linearise`` adds a multiple of a diagonal to the
    Jacobian, and returns a solver for the sum, and what it added.
    """
    inertia, values = _FIRST_INERTIA, residual(x)
    for _ in range(_PSEUDO_STEPS):
        solver, added = linearise(x, inertia)
        step = -solver.solve(values, 1e-4)
        with np.errstate(all="ignore"):
            trial_values = residual(x + step)
            is_finite = np.isfinite(norm(trial_values))
            correction = norm(solver.solve(trial_values + added * step, 1e-4)) if is_finite else np.inf
        if not correction <= _WILD * norm(step):
            inertia *= _INERTIA_FACTOR
            continue
        x, values = x + step, trial_values
        if inertia < _WEIGHTLESS and norm(step) <= _SETTLED * norm(x):
            return x
        inertia /= _INERTIA_FACTOR if correction <= _MILD * norm(step) else 1
    raise SolveFailure(f"neither Newton's method nor {_PSEUDO_STEPS} steps in pseudo-time solved the state equation")
