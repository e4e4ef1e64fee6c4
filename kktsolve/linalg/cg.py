"""Preconditioned conjugate gradients, step by step, for optimisers that watch the curvature or the size of a step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.runtime.parallel import Array, Comm, dot


class ConjugateGradients:
    """Holds the iterate ``x``, its ``preconditioned`` residual, and the ``direction`` in which to go next."""

    def __init__(
        self, comm: Comm, times: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
    ) -> None:
        self.comm, self._times, self._precondition = comm, times, precondition
        self.x, self._residual, self.iterations = np.zeros(len(rhs)), rhs, 0
        self.direction = self.preconditioned = precondition(rhs)
        self._first = self._square = dot(comm, rhs, self.preconditioned)

    @property
    def reduction(self) -> float:
        """The share of the residual that is left, in the norm of the preconditioner."""
        return (max(self._square, 0) / self._first) ** 0.5 if self._first > 0 else 0.0

    def look_ahead(self) -> Array | None:
        """Return the next iterate, or None if the matrix is not positive along ``direction``."""
        self._image = self._times(self.direction)
        curvature = dot(self.comm, self._image, self.direction)
        if not curvature > 0:
            return None
        self._length = self._square / curvature
        return self.x + self._length * self.direction

    def advance(self) -> None:
        """Go to the iterate that ``look_ahead`` has found."""
        self.x = self.x + self._length * self.direction
        self._residual = self._residual - self._length * self._image
        self.preconditioned = self._precondition(self._residual)
        previous, self._square = self._square, dot(self.comm, self._residual, self.preconditioned)
        self.direction = self.preconditioned + self._square / previous * self.direction
        self.iterations += 1

    def solution(self, rtol: float) -> Array:
        """Go on until so much of the residual is left, or the matrix is not positive."""
        while self.reduction > rtol and self.look_ahead() is not None:
            self.advance()
        return self.x
