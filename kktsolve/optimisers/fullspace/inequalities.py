"""The one interface of active sets and barriers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

from kktsolve.model.records import Iterate
from kktsolve.optimisers.fullspace.subproblem import Proposal, Subproblem
from kktsolve.runtime.parallel import Array


class Rejection(Enum):
    """Why a subproblem gave no step."""

    CYCLING = "the active sets cycle"
    NOT_CONVEX = "the Hessian is not positive on the null space of the constraints"
    NO_DESCENT = "the line search failed"


class Headway(NamedTuple):
    """How the last step went. A step ``is_proximal`` if only the least regularisation holds a costless control."""

    length: float
    steps_since_smallest: int
    is_proximal: bool


class Inequalities(ABC):
    """A way to treat bounds, the L1 cost, and pointwise and integral constraints in a subproblem.

    The penalty path starts ``penalty_decades`` above its natural parameter. ``stiffened`` marks the
    controls to which the treatment itself gives curvature.
    """

    penalty_decades: int
    stiffened: Array

    @abstractmethod
    def start(self, x: Iterate) -> None:
        """Begin afresh at ``x``."""

    def retry(self, x: Iterate) -> None:
        """Prepare for another subproblem at ``x``, after one that gave no step."""
        self.start(x)

    @abstractmethod
    def propose(self, problem: Subproblem, x: Iterate, rough: bool) -> Proposal:
        """Solve a subproblem, as far as the optimiser needs it."""

    @abstractmethod
    def accept(self, length: float) -> None:
        """Follow the optimiser, which went this share of the way to the last proposal."""

    @abstractmethod
    def note(self, outcome: Headway | Rejection | None) -> None:
        """Take in how an iteration went, or why an attempt failed. None stands for a failed linear solve."""

    @abstractmethod
    def has_solved(self, step_size: float) -> bool:
        """Return whether the problem for the present penalty parameter is solved well enough to move on."""

    @property
    @abstractmethod
    def defeat(self) -> str | None:
        """The reason why this treatment should give way to barriers, if there is one."""

    @abstractmethod
    def finish(self, x: Iterate) -> Iterate:
        """Return the iterate as the user should see it."""
