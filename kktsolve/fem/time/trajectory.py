"""A function of time, as results hand it out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from kktsolve.runtime.parallel import Array


class Trajectory(Sequence):
    """A sequence with one Function for each entry of ``times``. Each access makes a new Function.

    If ``piecewise_constant``, an entry holds on the interval that ends at its time; otherwise the
    function is linear between entries.
    """

    def __init__(
        self, times: Array, coefficients: Sequence[Array], make: Callable[[Array], Any], piecewise_constant: bool
    ) -> None:
        self.times, self.piecewise_constant = times, piecewise_constant
        self._coefficients, self._make = coefficients, make

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self._make(self._coefficients[index])

    def __call__(self, time: float) -> Any:
        """Return the Function at any time; beyond the ends, that of the nearest entry."""
        return self._make(self._coefficients_at(time))

    def _with(self, coefficients: Sequence[Array]) -> Trajectory:
        other = copy(self)
        other._coefficients = coefficients
        return other

    def _coefficients_at(self, time: float) -> Array:
        after = min(int(np.searchsorted(self.times, time - 1e-12 * np.ptp(self.times))), len(self) - 1)
        if self.piecewise_constant or after == 0:
            return self._coefficients[after]
        share = min((time - self.times[after - 1]) / (self.times[after] - self.times[after - 1]), 1.0)
        return share * self._coefficients[after] + (1 - share) * self._coefficients[after - 1]
