"""Orders in which to recompute states so that a backward sweep needs only a few of them in memory.

A schedule is a sequence of (action, time point). It starts with the state of point 0 at hand.
``advance`` steps the state at hand to the point; ``store``, ``load`` and ``drop`` move it to, from
and out of memory; ``reverse`` takes the backward step at the point, whose state is in memory.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from math import ceil, log2

import checkpoint_schedules as revolve

from kktsolve.errors import ProblemError

Schedule = Iterable[tuple[str, int]]


def _slices(steps: int, factor: int) -> list[int]:
    """Cut steps into about ``factor`` equal slices. The last takes the remainder, and is less than twice as long."""
    length = max(steps // factor, 1)
    return [length] * (steps // length - 1) + [length + steps % length]


def windowing(steps: int, factors: Sequence[int]) -> Schedule:
    """Yield multi-level windowing (Becker, Meidner and Vexler, Algorithm 4.2 and Remark 4.1)."""

    def sweep(start: int, length: int, factors: Sequence[int]) -> Iterator[tuple[str, int]]:
        slices = _slices(length, factors[0]) if len(factors) > 1 else [1] * length
        starts = [start]
        yield "load", start
        for size in slices[:-1]:
            starts.append(starts[-1] + size)
            yield from (("advance", starts[-1]), ("store", starts[-1]))
        if len(factors) > 1:
            for first, size in zip(reversed(starts), reversed(slices), strict=True):
                yield from sweep(first, size, factors[1:])
            return
        if start + length == steps:
            yield from (("advance", steps), ("store", steps))
        for point in range(start + length, start, -1):
            yield from (("reverse", point), ("drop", point))

    yield "store", 0
    yield from sweep(0, steps, factors)
    yield from (("reverse", 0), ("drop", 0))


@lru_cache(maxsize=4)
def binomial(steps: int, states: int) -> Schedule:
    """Return Griewank and Walther's binomial checkpointing, as ``checkpoint_schedules`` works it out."""
    return tuple(_translated(revolve.MultistageCheckpointSchedule(steps, states - 1, 0)))


def _translated(actions: Iterable[object]) -> Iterator[tuple[str, int]]:
    for action in actions:
        if isinstance(action, revolve.Forward):
            if action.write_ics:
                yield "store", action.n0
            yield "advance", action.n1
        elif isinstance(action, revolve.Reverse):
            yield from (("store", action.n1), ("reverse", action.n1), ("drop", action.n1))
        elif isinstance(action, revolve.Copy | revolve.Move):
            yield "load", action.n
            if isinstance(action, revolve.Move) and action.n:
                yield "drop", action.n
        elif isinstance(action, revolve.EndReverse):
            break
    yield from (("reverse", 0), ("drop", 0))


@cache
def _price(steps: int, factors: tuple[int, ...]) -> tuple[int, int]:
    """Return the states stored and the steps taken strictly inside a slice."""
    if len(factors) == 1:
        return steps - 1, steps - 1
    *regular, last = _slices(steps, factors[0])
    (stored, taken), (last_stored, last_taken) = (_price(size, factors[1:]) for size in ((regular or [last])[0], last))
    return len(regular) + max(stored, last_stored), sum(regular) + len(regular) * taken + last_taken


def windowing_factors(steps: int, states: int) -> tuple[int, ...]:
    """Return the factors that recompute least while storing at most ``states`` states."""
    candidates = set()
    for levels in range(1, ceil(log2(steps)) + 2):
        root = round(steps ** (1 / levels))
        for low in range(max(root - 2, 2), 2 * root + 2):
            candidates |= {(low + 1,) * larger + (low,) * (levels - larger) for larger in range(levels)}
    prices = {factors: _price(steps, factors) for factors in sorted(candidates)}
    fitting = [factors for factors, (stored, _) in prices.items() if stored + 2 <= states]
    if not fitting:
        least = min(stored for stored, _ in prices.values()) + 2
        raise ProblemError(
            f"The memory budget holds {states} state(s), but windowing over {steps} steps needs {least}. "
            "Raise memory_budget, or use checkpointing='binomial', which needs 2."
        )
    return min(fitting, key=lambda factors: prices[factors][1])


def within_budget(kind: str, steps: int, states: int) -> Schedule:
    if kind == "windowing" or states > steps:
        return windowing(steps, windowing_factors(steps, states))
    if states < 2:
        raise ProblemError(f"The memory budget holds {states} state(s), but checkpointing needs at least 2.")
    return binomial(steps, states)
