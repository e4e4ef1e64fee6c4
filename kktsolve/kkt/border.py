"""Eliminating a few controls that are numbers, whose columns in the KKT matrix are dense."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.schur import SchurBorder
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
        responses = []
        complement = np.zeros((starts[-1], starts[-1]))
        no_state = np.zeros(len(system.point.y))
        for column in range(starts[-1]):
            unit = np.zeros(len(marked))
            unit[indices[np.arange(len(indices)) + starts[comm.rank] == column]] = 1
            y, u, p = self._inner(system.times(Triple(no_state, unit, no_state)))
            response = Triple(-y, unit - u, -p)
            responses.append(np.concatenate(response))
            complement[:, column] = self._gathered(system.times(response).u)
        self.border = SchurBorder(complement, responses)

    def _inner(self, rhs: Triple) -> Triple:
        return self.system.admissible(self.inner(rhs._replace(u=rhs.u * ~self.marked)))

    def _gathered(self, control: Array) -> Array:
        return np.concatenate(self.system.comm.allgather(control[self.marked]))

    def solve(self, rhs: Triple) -> Triple:
        if not self.border.responses:
            return self.inner(rhs)
        x = self._inner(rhs)
        amounts = self.border.inverse @ self._gathered(rhs.u - self.system.times(x).u)
        return self.system.split(self.border.corrected(np.concatenate(x), amounts))
