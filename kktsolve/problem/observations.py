"""Measurements at points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.linalg.parallel import Array


class Observations:
    """Adds ½ Σ weights[i] · |of(points[i], times[i]) − values[i]|² to the objective.

    ``of`` is an expression that is linear in the state up to an offset, by default the state itself. Without
    ``times``, a time-dependent problem is observed at its end. Every rank passes the same data.
    ``labels`` name the measurements in error messages.
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        *,
        times: Any = None,
        weights: Any = None,
        of: Any = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        try:
            size = len(points)
            self.points = np.array(points, float).reshape(size, -1)
            self.values = np.array(values, float).reshape(size, -1)
            self.times = None if times is None else np.broadcast_to(np.array(times, float), size).copy()
            self.weights = np.broadcast_to(np.array(1.0 if weights is None else weights, float), size).copy()
            if len(values) != size:
                raise ValueError
        except (TypeError, ValueError):
            raise ProblemError("Observations need numbers: one value, time and weight for each point.") from None
        self.of, self.labels = of, list(labels or (f"observation {index}" for index in range(size)))
        self.check()

    def of_quantity(self, of: Any) -> Observations:
        """Return a copy of the present measurements, as those of another quantity."""
        labels = self.labels if len(self.labels) == len(self.points) else None
        return Observations(self.points, self.values, times=self.times, weights=self.weights, of=of, labels=labels)

    def check(self) -> None:
        columns = np.column_stack(
            [self.points, self.values, self.weights, *([] if self.times is None else [self.times])]
        )
        self.refuse(~np.isfinite(columns).all(axis=1), "A value is missing or NaN")
        self.refuse(self.weights < 0, "The weight is negative")

    def refuse(self, faulty: Array, fault: str) -> None:
        labels = [self.labels[index] for index in np.flatnonzero(faulty)]
        if labels:
            more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
            raise ProblemError(f"{fault} in {', '.join(labels[:5])}{more}.")
