"""What a solver needs from any kind of problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext

from kktsolve.errors import ProblemError, WornMesh
from kktsolve.model.claims import Certificate, Claim
from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array, Comm


class Instance(ABC):
    """A problem with its data as they were when this was made. Every solve makes its own.

    Its ``model`` holds all that is derived from the data. ``guess`` has the user's state and controls
    as they were then.
    """

    model: Model
    guess: list[Array]
    has_mesh = False

    @property
    @abstractmethod
    def numbering(self) -> Hashable:
        """A value that is equal for two instances if, on this rank, an iterate of one is an iterate of the other."""

    @abstractmethod
    def assign(self, x: Iterate) -> list[Array]:
        """Put an iterate into the user's own state and controls, and return it in the form of ``guess``."""

    @abstractmethod
    def restore_guess(self) -> None:
        """Undo what evaluations have done to the user's own state and controls."""

    @abstractmethod
    def solution(self, x: Iterate) -> Solution:
        """Return copies of an iterate in the user's terms."""

    @abstractmethod
    def iterate(self, solution: Solution) -> Iterate:
        """Return the iterate of a solution, which may come from another mesh or time grid."""

    @abstractmethod
    def fingerprint(self, version: int) -> dict[str, object]:
        """Return JSON values that tell this problem from others on any ranks, as a format from 2 on has them."""

    @abstractmethod
    def first_fingerprint(self, ranks: int) -> dict[str, object]:
        """Return the fingerprint that a run on so many ranks stored in format 1."""

    @abstractmethod
    def verify(self, x: Iterate, solution: Solution, claim: Claim) -> Certificate:
        """Check the solution of an iterate against the user's own objects."""

    def controls_in(self, solution: Solution) -> Array:
        """Return the controls of a solution, to compare them with those of the last ``iterate``."""
        return self.iterate(solution).u

    def frozen(self, may_store: bool) -> Callable[[], AbstractContextManager[None]]:
        """Return a maker of blocks within which the data is as it is now, whatever the user has done to it."""
        return nullcontext

    def unknowns_kept(self) -> AbstractContextManager[None]:
        """Return a block after which the user's state and controls are as before it, whatever was evaluated."""
        return nullcontext()

    def shown(self, solution: Solution | None = None) -> AbstractContextManager[None]:
        """Return a block within which the mesh has the shape of a solution, or else the one that was assigned."""
        return nullcontext()

    def renewed(self, x: Iterate, verdict: WornMesh) -> Iterate:
        """Replace a worn mesh, and with it the ``model``. Return the iterate there."""
        raise verdict

    def coarsened(self, prefix: str) -> Instance | None:
        """Return the same problem on the next coarser mesh, if there is one."""
        return None


class BaseProblem(ABC):
    # All the ranks that solve it, and those among them that share a mesh.
    _comms: tuple[Comm, Comm]
    _has_shape = False

    @abstractmethod
    def _instance(self, prefix: str = "") -> Instance:
        """Check the problem's present data and take them in. Solvers of the instance read options under ``prefix``."""

    def _require_fixed_domain(self, what: str) -> None:
        if self._has_shape:
            raise ProblemError(f"{what} is not available for a problem with a Shape.")

    def _working(self) -> AbstractContextManager[None]:
        """Return the block for any work with an instance, after which the user finds their settings as they were."""
        return nullcontext()
