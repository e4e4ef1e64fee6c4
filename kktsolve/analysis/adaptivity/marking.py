"""Deciding how often to halve each cell or step, so that the error falls for the fewest unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kktsolve.runtime.parallel import Array, Comm, largest, summed, total

# Indicators say little about what lies more than a few halvings away.
_MOST_ROUNDS, _BISECTIONS = 3, 40


class Indicators(NamedTuple):
    """The ``errors`` of cells of some ``dimension``, each of which is expected to fall like h to the ``order``."""

    comm: Comm
    errors: Array
    dimension: int
    order: int

    def _rounds(self, level: float) -> Array:
        """At the optimum all new cells have about the same error, which is this ``level``."""
        with np.errstate(divide="ignore"):
            wanted = (np.log2(abs(self.errors)) - level) / (self.order + self.dimension)
        return np.ceil(wanted).clip(0, _MOST_ROUNDS).astype(int)

    def growth(self, rounds: Array) -> float:
        return total(self.comm, 2.0 ** (self.dimension * rounds)) / summed(self.comm, len(rounds))

    def rounds(self, share: float, most_growth: float) -> Array:
        """Return the fewest halvings that leave a ``share`` of the error, or else the most that the growth allows."""
        sizes, highest = abs(self.errors), largest(self.comm, abs(self.errors))
        if share >= 1 or not highest:
            return np.zeros(len(sizes), int)
        low, high = np.log2(highest) - 60, np.log2(highest)
        for _ in range(_BISECTIONS):
            rounds = self._rounds(level := (low + high) / 2)
            is_enough = total(self.comm, sizes * 0.5 ** (self.order * rounds)) <= share * total(self.comm, sizes)
            low, high = (level, high) if is_enough or self.growth(rounds) > most_growth else (low, level)
        return self._rounds(low if self.growth(self._rounds(low)) <= most_growth else high)


def split_steps(times: Array, rounds: Array) -> Array:
    pieces = (np.linspace(a, b, 2**n, endpoint=False) for a, b, n in zip(times, times[1:], rounds, strict=False))
    return np.concatenate([*pieces, times[-1:]])
