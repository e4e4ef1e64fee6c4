"""What an optimiser may know about a domain among the controls."""

from __future__ import annotations

from abc import abstractmethod

from kktsolve.model.interface import Model
from kktsolve.runtime.parallel import Array


class ShapedModel(Model):
    """The controls that it ``marks`` move the boundary, in a chart that ``recentred`` renews now and then.

    Their norm is about the strain that they cause.
    """

    marks: Array

    @abstractmethod
    def solve_by(self, name: str) -> None:
        """Use ``"multigrid"`` or ``"direct"`` for the linearised state equation, and for the motion of the mesh."""

    @abstractmethod
    def metric(self, du: Array) -> Array:
        """Return the dual of a change of the shape, and zero for the other controls."""

    @abstractmethod
    def riesz(self, dual: Array) -> Array:
        """Invert ``metric``."""
