"""Measurements at points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.runtime.parallel import Array


class Observations:
    """Adds ½ Σ weights[i] · |of(points[i], times[i]) − values[i]|² to the objective. Every rank passes the same data.

    Parameters
    ----------
    points, values
        The coordinates of each measurement, and its value or components.
    times
        The time of each. Without them, a time-dependent problem is observed at its end.
    weights
        One number, or one for each measurement; 1 by default.
    of
        An expression that is linear in the state up to an offset; the state itself by default.
    labels
        Names of the measurements, for error messages.
    scenario
        The scenario of each measurement, counted from 0. Without it they hold in every one.

    Examples
    --------
    >>> readings = kkt.Observations([(0.2, 0.5), (0.8, 0.5)], [1.3, 0.7], weights=1 / 0.01**2)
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
        scenario: Any = None,
    ) -> None:
        try:
            size = len(points)
            self.points = np.array(points, float).reshape(size, -1)
            self.values = np.array(values, float).reshape(size, -1)
            self.times = None if times is None else np.broadcast_to(np.array(times, float), size).copy()
            self.weights = np.broadcast_to(np.array(1.0 if weights is None else weights, float), size).copy()
            self.scenario = None if scenario is None else np.broadcast_to(np.array(scenario, float), size).copy()
            if len(values) != size:
                raise ValueError
        except (TypeError, ValueError):
            raise ProblemError(
                "Observations need numbers: one value, time, weight and scenario for each point."
            ) from None
        self.of, self.labels = of, list(labels or (f"observation {index}" for index in range(size)))
        self.check()

    def of_quantity(self, of: Any) -> Observations:
        """Return a copy of the present measurements, as those of another quantity."""
        return self._part(np.arange(len(self.points)), of, self.scenario)

    def of_scenario(self, index: int) -> Observations:
        """Return the measurements of one scenario. If it has none, one without weight stands in."""
        if self.scenario is None:
            return self
        rows = np.flatnonzero(self.scenario == index)
        part = self._part(rows if len(rows) else np.zeros(1, int), self.of, None)
        part.weights *= len(rows) > 0
        return part

    def _part(self, rows: Array, of: Any, scenario: Array | None) -> Observations:
        whole = Observations(self.points, self.values, times=self.times, weights=self.weights, labels=self._labels())
        return Observations(
            whole.points[rows],
            whole.values[rows],
            times=None if whole.times is None else whole.times[rows],
            weights=whole.weights[rows],
            of=of,
            labels=[whole.labels[row] for row in rows],
            scenario=scenario,
        )

    def _labels(self) -> list[str] | None:
        return self.labels if len(self.labels) == len(self.points) else None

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
