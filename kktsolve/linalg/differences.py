"""The derivative of a vector by one number, from differences of order four with a step that suits it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kktsolve.runtime.parallel import Array

# Central differences, and for the edge of a domain those to either side. The first two points give order two.
_POINTS = (1, -1, 2, -2), (1, 2, 3, 4), (-1, -2, -3, -4)
# The orders agree this well at a good step, where the higher one is far more accurate. At the second they do not.
_GOOD, DOUBTFUL = 1e-6, 1e-3
# A dimensionless change below this may be mostly rounding.
_RESOLVED = 1e-7
# A step grows or shrinks by these factors, for at most so many rounds.
_GROWTH, _SHRINKING = (1e4, 3), (1e-2, 7)


class Difference(NamedTuple):
    """The ``slope`` is the sum of the changes at the ``steps`` times their ``weights``. Its ``error`` is relative."""

    slope: Array
    steps: Array
    weights: Array
    error: float


def _weights(points: Sequence[int]) -> Array:
    return np.linalg.solve(np.vander(points, len(points) + 1, increasing=True).T[1:], np.eye(len(points))[0])


def _difference(
    change: Callable[[float], Array | None], norm: Callable[[Array], float], step: float
) -> Difference | None:
    known: dict[int, Array | None] = {}
    for points in _POINTS:
        changes = []
        for point in points:
            known[point] = known[point] if point in known else change(point * step)
            if (found := known[point]) is None:
                break
            changes.append(found)
        else:
            weights = _weights(points) / step
            # A solve leaves rounding in the weights, and a change that is even in the step has no slope at all.
            weights = np.round(12 * step * weights) / (12 * step)
            slope, rough = (
                sum((w * c for w, c in zip(each, changes, strict=False)), np.zeros(len(changes[0])))
                for each in (weights, _weights(points[:2]) / step)
            )
            error = norm(slope - rough) / size if (size := norm(slope)) else DOUBTFUL
            return Difference(slope, step * np.array(points), weights, error)
    return None


def differentiate(
    change: Callable[[float], Array | None], norm: Callable[[Array], float], step: float
) -> Difference | None:
    """Return the most accurate difference from a first ``step`` on, or None if there is none.

    ``change`` gives f(step) − f(0), or None outside the domain of f. In its ``norm``, the terms of f have the size 1.
    """
    best = _difference(change, norm, step)
    factor, rounds = _GROWTH if best and step * norm(best.slope) < _RESOLVED else _SHRINKING
    for _ in range(rounds):
        if best and best.error <= _GOOD:
            break
        found = _difference(change, norm, step := factor * step)
        if found and (best is None or found.error < best.error):
            best = found
        elif best and best.error < DOUBTFUL:
            break
    return best
