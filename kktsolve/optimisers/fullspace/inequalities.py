"""The one interface of active sets and barriers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum

from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.fullspace.subproblem import Proposal, Step, Subproblem
from kktsolve.runtime.parallel import Array


class Rejection(Enum):
    """Why a subproblem gave no step."""

    UNSETTLED = "the active sets do not settle"
    NOT_CONVEX = "the Hessian is not positive on the null space of the constraints"
    NO_DESCENT = "the line search failed"
    UNSOLVED = "a linear solve failed"


class Inequalities(ABC):
    """A way to treat bounds, the L1 cost, and pointwise and integral constraints in a subproblem.

    ``stiffened`` marks the controls to which the treatment itself gives curvature.
    """

    stiffened: Array
    is_interior = False

    def first_iterate(self, x: Iterate, scales: Scales) -> Iterate:
        """Return the nearest iterate from which this treatment can start."""
        return x

    @abstractmethod
    def restart(self, x: Iterate) -> None:
        """Forget the last proposal, and prepare for another subproblem at ``x``."""

    @abstractmethod
    def propose(self, problem: Subproblem, x: Iterate, is_rough: bool) -> Proposal | None:
        """Solve a subproblem as far as the optimiser needs it, or return None if it needs more regularisation."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Follow the optimiser, which has gone some of the way to the last proposal."""

    @property
    @abstractmethod
    def solves_subproblems(self) -> bool:
        """Whether a proposal is near the optimum of its subproblem, and not only a step towards that."""

    @abstractmethod
    def finish(self, x: Iterate) -> Iterate:
        """Return the iterate as the user should see it."""
