"""The compatibility conditions of a singular state equation, added to a preconditioner that ignores them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.schur import SchurBorder
from kktsolve.runtime.parallel import Array, offsets

# Steps this far apart are probed together, since a condition at one has little effect on the other.
_COLOURS = 17


class CompatibilityBorder:
    """Eliminates the conditions' multipliers by a Schur complement that is banded in time."""

    def __init__(self, system: KKTSystem, inner: Callable[[Triple], Triple]) -> None:
        model = system.model
        self.compatibility, self.nullspace, self.time = (
            model.singularity.compatibility,
            model.nullspace,
            model.time_comm,
        )
        self.starts = offsets(self.time, model.slots)
        vectors, slots = len(self.compatibility), int(self.starts[-1])
        is_active = self._gathered(self.compatibility.active)
        complement, steps = np.zeros((vectors, slots, vectors, slots)), np.arange(slots)
        responses: list[Array] = []
        for vector, colour in np.ndindex(vectors, min(slots, _COLOURS)):
            amounts = np.zeros((vectors, slots))
            amounts[vector, colour::_COLOURS] = is_active[vector, colour::_COLOURS]
            response = self._response(system, inner, amounts)
            columns = steps[colour::_COLOURS]
            nearest = columns[abs(np.subtract.outer(steps, columns)).argmin(axis=1)]
            complement[:, steps, vector, nearest] = self._defects(system.times(response).p)
            if slots == 1:
                responses.append(np.concatenate(response))
        self.border = SchurBorder(complement.reshape(vectors * slots, -1) * np.outer(is_active, is_active), responses)

    def _gathered(self, amounts: Array) -> Array:
        return np.hstack(self.time.allgather(amounts))

    def _defects(self, rhs: Array) -> Array:
        return self._gathered(self.compatibility.of_dual(rhs))

    def _projected(self, inner: Callable[[Triple], Triple], rhs: Triple) -> Triple:
        nullspace = self.nullspace
        y, u, p = inner(rhs._replace(p=nullspace.compatible(rhs.p)))
        return Triple(nullspace.normalised(y), u, nullspace.normalised(p))

    def _multiplier(self, amounts: Array) -> Array:
        return self.compatibility.as_state(amounts[:, slice(*self.starts[self.time.rank : self.time.rank + 2])])

    def _response(self, system: KKTSystem, inner: Callable[[Triple], Triple], amounts: Array) -> Triple:
        p = self._multiplier(amounts)
        push = system.times(Triple(np.zeros(len(p)), np.zeros(len(system.free)), p))
        answer = system.admissible(self._projected(inner, push))
        return Triple(-answer.y, -answer.u, p - answer.p)

    def solve(self, system: KKTSystem, inner: Callable[[Triple], Triple], rhs: Triple) -> Triple:
        shape = len(self.compatibility), -1
        x = system.admissible(self._projected(inner, rhs))
        if system.needs_definite_preconditioner:
            amounts = abs(np.diag(self.border.inverse)) * self._defects(rhs.p).ravel()
            return x._replace(p=x.p + self._multiplier(amounts.reshape(shape)))
        amounts = self.border.inverse @ self._defects(rhs.p - system.times(x).p).ravel()
        if self.border.responses:
            return system.split(self.border.corrected(np.concatenate(x), amounts))
        return Triple(*map(np.add, x, self._response(system, inner, amounts.reshape(shape))))
