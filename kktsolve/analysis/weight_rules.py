"""The discrepancy principle and the L-curve, as searches in the logarithm of a weight."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from kktsolve.errors import ConvergenceError, ProblemError

# The misfit ends this near its target. A coarser mesh ends at the second, from which one more step also gets there.
_MET, _NEAR = 1e-3, 2e-2
# The first guess of d log(misfit) / d log(weight), which lies between 0 and 2, and the longest step.
_FIRST_SLOPE, _LONGEST = 0.5, np.log(1e3)
_MOST_TRIALS = 30
# The L-curve is sampled at this ratio of weights, which is then halved so often next to its corner.
_SPACING, _HALVINGS = np.log(10), 2
# Beyond this slope its legs are straight enough to stop. Below this share of the largest misfit, the fit is exact.
_STEEP, _EXACT = 30, 1e-10


class Trial(NamedTuple):
    """Twice the objective is ``misfit + weight · penalty``. With a larger weight, the misfit ``rises`` or falls."""

    weight: float
    misfit: float
    penalty: float
    rises: bool


def discrepancy(
    solve: Callable[[float, bool], Trial], target: float, weight: float, slope: float | None, is_final: bool
) -> tuple[float, float | None]:
    """Return the weight, and the ``slope`` of the logarithms there. If it ``is_final``, so is its last solve.

    Until the target is bracketed this is the secant method, and then monotone cubic interpolation.
    """
    gaps: dict[float, float] = {}
    place, is_near, gains = np.log(weight), False, [np.inf]
    for _ in range(_MOST_TRIALS):
        try:
            trial = solve(float(np.exp(place)), is_final and is_near)
        except ConvergenceError as error:
            if not gaps or min(gaps.values()) < 0 < max(gaps.values()):
                raise
            raise _unreachable(target, gaps, f", and at {np.exp(place):.3g} the solve fails: {error}") from None
        gap, was_final = float(np.log(max(trial.misfit, np.finfo(float).tiny) / target)), is_near
        if gaps:
            last = min(gaps, key=lambda each: abs(each - place))
            gains.append(abs(gap - gaps[last]))
            slope = (gap - gaps[last]) / (place - last) if place != last else slope
        gaps[place], direction = gap, 1 if trial.rises else -1
        if abs(gap) <= _MET and (was_final or not is_final):
            return trial.weight, slope
        if min(gaps.values()) < 0 < max(gaps.values()):
            following = _root(gaps, place)
        else:
            steepness = _FIRST_SLOPE if slope is None else max(direction * slope, np.finfo(float).eps)
            step = float(np.clip(-gap / steepness, -_LONGEST, _LONGEST))
            # The misfit levels off towards either end, and then its gains fall like a geometric series.
            if abs(step) == _LONGEST and len(gains) > 2 and gains[-1] <= min(gains[-2], _MET * abs(gap)):
                raise _unreachable(target, gaps, ", where it has levelled off.")
            following = place + direction * step
        is_near = abs(gap) <= _NEAR and slope is not None
        if is_near and not is_final:
            return float(np.exp(following)), slope
        place = following
    raise _unreachable(target, gaps, f", after {_MOST_TRIALS} trials.")


def _root(gaps: dict[float, float], near: float) -> float:
    places = sorted(gaps)
    roots = PchipInterpolator(places, [gaps[each] for each in places]).roots(extrapolate=False)
    return float(roots[np.nanargmin(abs(roots - near))])


def _unreachable(target: float, gaps: dict[float, float], reason: str) -> ProblemError:
    place = min(reversed(gaps), key=lambda each: abs(gaps[each]))
    hint = (
        "The noise is larger than stated, or the model cannot fit"
        if gaps[place] > 0
        else "The noise is smaller than stated, or hides"
    )
    return ProblemError(
        f"The target {target:.6g} cannot be reached: the misfit is {target * np.exp(gaps[place]):.6g} at the weight "
        f"{np.exp(place):.3g}{reason} {hint} the data."
    )


def _steepness(trial: Trial) -> float:
    """At an optimum, d log(penalty) / d log(misfit) is minus this."""
    return trial.misfit / (trial.weight * trial.penalty) if trial.penalty > 0 else np.inf


def _curvatures(trials: dict[float, Trial]) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of each piece of the curve, and its turn for its length, which is positive in a corner."""
    places = np.array(sorted(place for place, trial in trials.items() if trial.misfit > 0 and trial.penalty > 0))
    points = np.log([[trials[place].misfit, trials[place].penalty] for place in places]).reshape(-1, 2)
    turns, lengths = (
        -np.diff([np.arctan(_steepness(trials[place])) for place in places]),
        np.hypot(*np.diff(points, axis=0).T),
    )
    return (places[1:] + places[:-1]) / 2, np.divide(turns, lengths, out=np.zeros(len(turns)), where=lengths > 0)


def corner(solve: Callable[[float], Trial], weight: float) -> float:
    """Return the weight at which the L-curve bends most, of those before its legs have become straight."""
    trials = {np.log(weight): solve(weight)}
    for direction in (1, -1):
        place = np.log(weight)
        while len(trials) < _MOST_TRIALS:
            last, place = trials[place], place + direction * _SPACING
            try:
                trial = trials[place] = solve(float(np.exp(place)))
            except ConvergenceError:
                break
            is_exact = direction < 0 and trial.misfit < _EXACT * max(each.misfit for each in trials.values())
            if is_exact or _steepness(trial) >= max(_steepness(last), _STEEP):
                break
    for _ in range(_HALVINGS):
        middles, curvatures = _curvatures(trials)
        if not curvatures.max(initial=0) > 0:
            ends = np.exp([min(trials), max(trials)])
            raise ProblemError(f"The L-curve has no corner between the weights {ends[0]:.3g} and {ends[1]:.3g}.")
        best = int(curvatures.argmax())
        trials |= {place: solve(float(np.exp(place))) for place in middles[max(best - 1, 0) : best + 2]}
    middles, curvatures = _curvatures(trials)
    best = int(curvatures.argmax())
    if not 0 < best < len(middles) - 1:
        return float(np.exp(middles[best]))
    bend, slope, _ = np.polyfit(middles[best - 1 : best + 2] - middles[best], curvatures[best - 1 : best + 2], 2)
    return float(np.exp(middles[best] - slope / (2 * bend)))
