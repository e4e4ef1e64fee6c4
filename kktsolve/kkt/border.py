"""Eliminating a few controls that are numbers, whose columns in the KKT matrix are dense."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.model.interface import BORDER_LIMIT
from kktsolve.runtime.parallel import Array, count, offsets


def bordered_controls(system: KKTSystem) -> Array:
    """Mark the free global controls, if they are few enough to afford one solve each."""
    is_global = system.model.structure.global_controls
    return is_global & system.free & (count(system.comm, is_global) <= BORDER_LIMIT)


class Border:
    """Extends ``inner``, a solver for the system with the ``marked`` controls fixed, by their Schur complement."""

    def __init__(self, system: KKTSystem, marked: Array, inner: Callable[[Triple], Triple]) -> None:
        self.system, self.marked, self.inner = system, marked, inner
        comm, indices = system.comm, np.flatnonzero(marked)
        starts = offsets(comm, len(indices))
        self.responses = np.zeros((starts[-1], len(system.scaling)))
        complement = np.zeros((starts[-1], starts[-1]))
        no_state = np.zeros(len(system.point.y))
        for column in range(starts[-1]):
            unit = np.zeros(len(marked))
            unit[indices[np.arange(len(indices)) + starts[comm.rank] == column]] = 1
            y, u, p = self._inner(system.times(Triple(no_state, unit, no_state)))
            response = Triple(-y, unit - u, -p)
            self.responses[column] = np.concatenate(response)
            complement[:, column] = self._gathered(system.times(response).u)
        scale = 1 / np.sqrt(np.maximum(abs(np.diag(complement)), 1e-300))
        self.inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * complement * scale, rcond=1e-14) * scale

    def _inner(self, rhs: Triple) -> Triple:
        return self.system.admissible(self.inner(rhs._replace(u=rhs.u * ~self.marked)))

    def _gathered(self, control: Array) -> Array:
        return np.concatenate(self.system.comm.allgather(control[self.marked]))

    def solve(self, rhs: Triple) -> Triple:
        if not len(self.responses):
            return self.inner(rhs)
        x = self._inner(rhs)
        amounts = self.inverse @ self._gathered(rhs.u - self.system.times(x).u)
        return self.system.split(np.concatenate(x) + amounts @ self.responses)
