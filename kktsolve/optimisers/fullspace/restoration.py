"""Returning to the state equation, when iterates that leave it unsolved get nowhere."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import inf

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate

_RTOL = 1e-6


def with_solved_state(model: Model, x: Iterate) -> Iterate | None:
    with suppress(SolveFailure):
        return replace(x, y=model.simulate(x.u, x.y, _RTOL, is_far=True))
    return None


class Restoration:
    """Solves the state equation. A failure takes long, so the first control is tried only once."""

    def __init__(self, model: Model, first: Iterate) -> None:
        self.model, self.first, self.steps_since_failure = model, first, inf

    def note_step(self) -> None:
        self.steps_since_failure += 1

    def attempt(self, x: Iterate) -> Iterate | None:
        """Return the better of ``x`` and the first iterate with its state solved for, unless neither has one."""
        model = self.model
        starts = (x, self.first) if self.steps_since_failure == inf and x is not self.first else (x,)
        solved = [found for start in starts if (found := with_solved_state(model, start)) is not None]
        if not solved:
            self.steps_since_failure = 0
            return None
        if model.traits.has_pointwise or len(model.integral_lower):
            return solved[0]
        return min(solved, key=lambda found: model.at(found.y, found.u).whole_objective)
