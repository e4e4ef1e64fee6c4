"""A function of time, as results hand it out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from kktsolve.linalg.spacetime.tableau import lagrange
from kktsolve.runtime.parallel import Array


class Stages(NamedTuple):
    """A step has this ``number`` of values, the last of which ends it. An initial value stands alone.

    Without one, the first step begins at ``start``, where a continuous function has the coefficients ``before``.
    """

    number: int = 1
    start: float | None = None
    before: Array | None = None


class Trajectory(Sequence):
    """A sequence with one Function for each entry of ``times``. Each access makes a new Function.

    Called with a time, it evaluates the polynomial of its scheme. An entry is the value at the end of a step, and
    ``stages`` is the same function with an entry for each of the ``stage_times``, at which the scheme has its unknowns.
    """

    def __init__(
        self,
        times: Array,
        coefficients: Sequence[Array],
        make: Callable[[Array], Any],
        piecewise_constant: bool,
        stages: Stages = Stages(),  # noqa: B008
    ) -> None:
        """There are ``times`` and ``coefficients`` for all stages. The flag allows jumps between steps."""
        self.stage_times, self._coefficients, self._make, self._stages = times, coefficients, make, stages
        self._jumps, self.piecewise_constant = piecewise_constant, piecewise_constant and stages.number == 1
        self._ends = self._shown = range((len(times) - 1) % stages.number, len(times), stages.number)

    @property
    def times(self) -> Array:
        return self.stage_times[self._shown.start :: self._shown.step]

    @property
    def stages(self) -> Trajectory:
        other = copy(self)
        other._shown = range(len(self.stage_times))
        return other

    def __len__(self) -> int:
        return len(self._shown)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self._make(self._coefficients[self._shown[index]])

    def __call__(self, time: float) -> Any:
        """Return the Function at any time; beyond the ends, that of the nearer one."""
        return self._make(self._coefficients_at(time))

    def _mapped(self, change: Callable[[Array], Array]) -> Trajectory:
        other, before = copy(self), self._stages.before
        other._coefficients = [*map(change, self._coefficients)]
        other._stages = self._stages._replace(before=None if before is None else change(before))
        return other

    def _coefficients_at(self, time: float) -> Array:
        times, (number, start, before) = np.asarray(self.stage_times), self._stages
        step = np.searchsorted(times[self._ends.start :: number], time - 1e-12 * np.ptp(times))
        end = self._ends[min(int(step), len(self._ends) - 1)]
        first = end - number + self._jumps
        nodes, values = (
            [*times[max(first, 0) : end + 1]],
            [self._coefficients[k] for k in range(max(first, 0), end + 1)],
        )
        if first < 0 and before is not None:
            nodes, values = [start, *nodes], [before, *values]
        shares = lagrange(np.array(nodes), np.clip([time], times[0] if start is None else start, times[end]))[0]
        terms = [value if share == 1 else share * value for share, value in zip(shares, values, strict=True) if share]
        return sum(terms[1:], terms[0])
