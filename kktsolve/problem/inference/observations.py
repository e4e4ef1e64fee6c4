"""Measurements at points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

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
    covariance
        That of the noise, C, which makes the term ½ rᵀC⁻¹r of the misfits r, each times the root of its weight: one
        variance, one for each measurement, or a matrix between the measurements or between all their components.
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
        covariance: Any = None,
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
            self.covariance = None if covariance is None else np.array(covariance, float)
            if self.covariance is not None and self.covariance.ndim < 2:
                variances, self.covariance = np.broadcast_to(self.covariance, size), None
                self.weights /= np.where(variances > 0, variances, np.nan)
            if len(values) != size:
                raise ValueError
        except (TypeError, ValueError):
            raise ProblemError(
                "Observations need numbers: one value, time, weight, variance and scenario for each point."
            ) from None
        self.of, self.labels = of, list(labels or (f"observation {index}" for index in range(size)))
        if covariance is not None and np.ndim(covariance) < 2:
            self.refuse(~(variances > 0), "The variance is not positive")
        self.check()

    def of_quantity(self, of: Any) -> Observations:
        """Return a copy of the present measurements, as those of another quantity."""
        return self._part(np.arange(len(self.points)), of, self.scenario)

    def of_scenario(self, index: int) -> Observations:
        """Return the measurements of one scenario. If it has none, one without weight stands in."""
        if self.scenario is None:
            return self
        is_own = self.scenario == index
        if self.covariance is not None and self._by_entry(self.covariance)[is_own][:, :, ~is_own].any():
            raise ProblemError("The covariance couples the measurements of different scenarios.")
        return self._selected(is_own, None)

    def between(self, start: float, end: float) -> Observations:
        """Return the measurements within a span of time. If it has none, one without weight stands in."""
        if self.times is None:
            return self
        margin = 1e-9 * (end - start)
        part = self._selected((start - margin <= self.times) & (self.times <= end + margin), self.scenario)
        assert part.times is not None
        part.times = part.times.clip(start, end)
        return part

    def _selected(self, marks: Array, scenario: Array | None) -> Observations:
        part = self._part(np.flatnonzero(marks) if marks.any() else np.zeros(1, int), self.of, scenario)
        part.weights *= marks.any()
        return part

    def _part(self, rows: Array, of: Any, scenario: Array | None) -> Observations:
        whole = Observations(self.points, self.values, times=self.times, weights=self.weights, labels=self._labels())
        covariance = None if self.covariance is None else self._by_entry(self.covariance)[rows][:, :, rows]
        return Observations(
            whole.points[rows],
            whole.values[rows],
            times=None if whole.times is None else whole.times[rows],
            weights=whole.weights[rows],
            covariance=None if covariance is None else covariance.reshape(2 * [whole.values[rows].size]),
            of=of,
            labels=[whole.labels[row] for row in rows],
            scenario=None if scenario is None else np.broadcast_to(scenario, len(whole.points))[rows],
        )

    def _by_entry(self, matrix: Array) -> Array:
        """Return a matrix with an axis for the measurement and one for its component, on either side."""
        size, components = self.values.shape
        if matrix.shape not in ((size, size), (size * components,) * 2):
            raise ProblemError(f"The covariance has the shape {matrix.shape}, but there are {size} measurements.")
        return np.kron(matrix, np.eye(size * components // len(matrix))).reshape(2 * self.values.shape)

    @cached_property
    def precision(self) -> Array:
        """The matrix of the term, between all the entries of ``values``, if there is a covariance matrix."""
        assert self.covariance is not None
        factor = scipy.linalg.cho_factor(self._by_entry(self.covariance).reshape(2 * [self.values.size]))
        roots = np.sqrt(self.weights).repeat(self.values.shape[1])
        return roots[:, None] * scipy.linalg.cho_solve(factor, np.diag(roots))

    def weighted(self, misfits: Array, absolute: bool = False) -> Array:
        """Return the derivative of the term by ``misfits`` like the values, or if ``absolute`` a bound on its size."""
        if self.covariance is None:
            return self.weights[:, None] * misfits
        return ((abs(self.precision) if absolute else self.precision) @ misfits.ravel()).reshape(misfits.shape)

    def _labels(self) -> list[str] | None:
        return self.labels if len(self.labels) == len(self.points) else None

    def check(self) -> None:
        columns = np.column_stack(
            [self.points, self.values, self.weights, *([] if self.times is None else [self.times])]
        )
        self.refuse(~np.isfinite(columns).all(axis=1), "A value is missing or NaN")
        self.refuse(self.weights < 0, "The weight is negative")
        if self.covariance is not None:
            matrix = self._by_entry(self.covariance).reshape(2 * [self.values.size])
            sizes = np.sqrt(abs(matrix.diagonal()))
            is_symmetric = (abs(matrix - matrix.T) <= 1e-10 * np.outer(sizes, sizes)).all()
            if not is_symmetric or scipy.linalg.lapack.dpotrf(matrix)[1]:
                raise ProblemError("The covariance of the observations must be symmetric and positive definite.")

    def refuse(self, faulty: Array, fault: str) -> None:
        labels = [self.labels[index] for index in np.flatnonzero(faulty)]
        if labels:
            more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
            raise ProblemError(f"{fault} in {', '.join(labels[:5])}{more}.")
