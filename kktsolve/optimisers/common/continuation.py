"""The one loop over a series of problems that leads to the user's: penalties, multipliers and smoothed risks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Protocol

from kktsolve.errors import ConvergenceError
from kktsolve.model.interface import Point
from kktsolve.model.scaling import Scales


class Continuation(Protocol):
    """Holds parameters of the problem that an optimiser solves, such as γ, and moves them on."""

    def tolerance(self, point: Point, scales: Scales, rtol: float) -> float:
        """Return how far it pays to solve the present problem: ``rtol`` if that may be the last."""

    def advance(self, point: Point, scales: Scales, rtol: float) -> bool:
        """Take in a point that meets that tolerance, and return whether the problem has changed."""


class Optimiser(Protocol):
    @property
    def point(self) -> Point: ...

    @property
    def scales(self) -> Scales: ...

    def minimise(self, tolerance: Callable[[], float]) -> None:
        """Iterate until the error is below a tolerance, which may depend on the iterate."""

    def resume(self) -> None:
        """Take in that a continuation has changed the problem."""


def follow(optimiser: Optimiser, continuations: Sequence[Continuation], rtol: float, most_stages: int) -> None:
    """Solve one problem after another, each as far as the most demanding of the unfinished continuations asks."""

    def tolerances() -> list[float]:
        return [each.tolerance(optimiser.point, optimiser.scales, rtol) for each in continuations]

    def tightest(asked: list[float]) -> float:
        return min((each for each in asked if each > rtol), default=rtol)

    for stage in count():
        optimiser.minimise(lambda: tightest(tolerances()))
        asked = tolerances()
        due = [each for each, own in zip(continuations, asked, strict=True) if own >= tightest(asked)]
        moved = [each.advance(optimiser.point, optimiser.scales, rtol) for each in due]
        if any(moved):
            optimiser.resume()
        elif tightest(asked) == rtol:
            return
        if stage >= most_stages:
            raise ConvergenceError(f"No convergence in {most_stages} stages of penalties or multipliers.")
