"""Returning to the state equation, when iterates that leave it unsolved get nowhere."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.runtime.parallel import Array

_RTOL = 1e-6


def with_solved_state(model: Model, x: Iterate, scales: Array | None = None, is_far: bool = True) -> Iterate | None:
    with suppress(SolveFailure):
        return replace(x, y=model.simulate(x.u, x.y, _RTOL, is_far, scales))
    return None


class Restoration:
    """Solves the state equation. A failure takes long, so each control is tried only once."""

    def __init__(self, model: Model, first: Iterate) -> None:
        self.model, self._first = model, [first]
        self._failed: Iterate | None = None

    def attempt(self, x: Iterate, scales: Array | None = None) -> Iterate | None:
        """Return the better of ``x`` and the first iterate with its state solved for, unless neither has one."""
        model = self.model
        starts = [start for start in (x, *(each for each in self._first if each is not x)) if start is not self._failed]
        solved = [found for start in starts if (found := with_solved_state(model, start, scales)) is not None]
        self._first, self._failed = [], x
        if model.traits.has_pointwise or model.traits.has_integrals:
            return next(iter(solved), None)
        return min(solved, key=lambda found: model.at(found.y, found.u).whole_objective, default=None)
