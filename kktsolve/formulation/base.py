"""What a solver needs from any kind of problem."""

from __future__ import annotations

from abc import ABC, abstractmethod

from kktsolve.model import Iterate, Model
from kktsolve.result import Solution


class BaseProblem(ABC):
    """The methods are for ``Solver``; their leading underscore keeps them out of the public interface."""

    _model: Model
    _last: Iterate
    _has_mesh = False

    @abstractmethod
    def _assign(self, x: Iterate) -> None:
        """Put an iterate into the user's own state and control, and keep it as ``_last``."""

    @abstractmethod
    def _solution(self, x: Iterate) -> Solution:
        """Return copies of an iterate in the user's terms."""

    @abstractmethod
    def _iterate(self, solution: Solution) -> Iterate:
        """Return the iterate of a solution, which may come from another mesh or time grid."""

    @abstractmethod
    def _is_as_assigned(self) -> bool:
        """Return whether the user has left the state and control alone since ``_assign``."""

    @abstractmethod
    def _fingerprint(self) -> dict[str, object]:
        """Return JSON values that tell this problem from others, whatever the number of ranks."""

    def _coarsened(self) -> BaseProblem | None:
        """Return the same problem on the next coarser mesh, if there is one."""
        return None
