"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any


@dataclass
class Solution:
    """An iterate in the user's terms: Functions, or for a time-dependent problem trajectories.

    ``multipliers`` and ``active_sets`` have the keys ``"control"``, ``"parameters"`` and ``"state"``
    for bounds, and the name of each constraint. Multipliers are densities, positive at an upper
    limit. Active sets are +1 at an upper limit, -1 at a lower one, and else 0.
    With scenarios, whatever differs between them is a list.
    """

    state: Any = field(default=None, repr=False)
    control: Any = field(default=None, repr=False)
    parameters: Any = field(default=None, repr=False)
    adjoint: Any = field(default=None, repr=False)
    multipliers: dict[str, Any] = field(default_factory=dict, repr=False)
    active_sets: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(kw_only=True)
class Outcome(Solution):
    """A solution that no optimiser has vouched for, with its ``objective`` and the values of its ``integrals``.

    ``violation`` is the largest excess of a pointwise constraint.
    """

    objective: float
    violation: float
    integrals: dict[str, float]
    scenario_objectives: list[float] = field(repr=False)


class Verification(dict[str, float]):
    """By how much a result misses each condition of an optimum. ``not_checked`` has the reason for each other one."""

    def __init__(self, figures: Any = (), not_checked: Mapping[str, str] | None = None) -> None:
        super().__init__(figures)
        self.not_checked = dict(not_checked or {})

    def __repr__(self) -> str:
        return super().__repr__() + "".join(f"; not checked: {what} ({why})" for what, why in self.not_checked.items())


@dataclass(kw_only=True)
class Result(Solution):
    """The last iterate, and how it was reached.

    ``objective`` includes the L1 cost, but no penalty or barrier. ``linear_iterations`` has one count
    for each KKT solve, or for each CG solve of ``"newton"``. ``pde_solves`` counts the ``"state"``,
    ``"tangent"`` and ``"adjoint"`` solves. ``violation`` is the largest excess of a pointwise
    constraint, and ``path`` lists the penalty parameters that led there. ``coarse_solves`` has the
    sizes and Krylov counts of the coarser meshes in a nested iteration. ``verification`` says by how
    much the result misses each condition of an optimum, as plain Firedrake sees it, and what is ``not_checked``.
    ``scales`` has the scale of the objective and of each field, equation, control and constraint, in the user's units.
    ``options`` includes those that were guessed from the problem, such as ``design``. ``stages`` is a table of the
    solves that led to this one, where a weight was chosen.
    """

    objective: float
    converged: bool
    message: str
    method: str
    preconditioner: str | None
    unknowns: int
    iterations: int
    linear_iterations: list[int]
    pde_solves: dict[str, int]
    violation: float
    seconds: float
    path: list[dict[str, float]] = field(repr=False)
    coarse_solves: list[dict[str, Any]] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    verification: Verification = field(default_factory=Verification, repr=False)
    scenario_objectives: list[float] = field(default_factory=list, repr=False)
    scales: dict[str, Any] = field(default_factory=dict, repr=False)
    stages: Any = field(default_factory=list, repr=False)

    def summary(self) -> dict[str, Any]:
        """Return the fields that JSON can hold."""
        own = {entry.name: getattr(self, entry.name) for entry in fields(self)[len(fields(Solution)) :]}
        return {**own, "not_checked": getattr(self.verification, "not_checked", {})}
