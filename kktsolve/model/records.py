"""What passes between an optimiser and a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.runtime.parallel import Array


class Pair(NamedTuple):
    """Derivatives with respect to the state and to the control."""

    state: Any
    control: Any


@dataclass(frozen=True)
class Hessian:
    """The blocks L_yy, L_yu and L_uu, over which it iterates, and ``dense`` terms of low rank.

    Those are known only by their products with a step, so preconditioners leave them to the Krylov method.
    """

    state: Operator
    mixed: Operator
    control: Operator
    dense: tuple[Callable[[Array, Array], Pair], ...] = ()

    def __iter__(self) -> Iterator[Operator]:
        return iter((self.state, self.mixed, self.control))

    def times(self, dy: Array, du: Array) -> Pair:
        return self.add_times(dy, du, Pair(np.zeros(len(dy)), np.zeros(len(du))))

    def add_times(self, dy: Array, du: Array, into: Pair) -> Pair:
        self.mixed.add_times(du, self.state.add_times(dy, into.state))
        self.add_control_part(dy, du, into.control, into.state)
        return into

    def add_control_part(self, dy: Array, du: Array, into: Array, dense_rest: Array | None = None) -> Array:
        """Add the control's part of the product. The state's part of the dense terms goes to ``dense_rest``."""
        for by_state, by_control in (term(dy, du) for term in self.dense):
            into += by_control
            if dense_rest is not None:
                dense_rest += by_state
        return self.mixed.add_transpose_times(dy, self.control.add_times(du, into))

    def plus(self, other: Hessian) -> Hessian:
        state, mixed, control = (mine + theirs for mine, theirs in zip(self, other, strict=True))
        return Hessian(state, mixed, control, self.dense + other.dense)

    def with_cost(self, cost: Operator) -> Hessian:
        """Return the Hessian with a term added to L_uu."""
        return replace(self, control=self.control + cost)


@dataclass(frozen=True)
class Iterate:
    """The state, the control, and the multipliers of c, g, h and of the bounds and L1 term together."""

    y: Array
    u: Array
    adjoint: Array
    pointwise: Array
    integral: Array
    bound: Array

    def plus(self, change: Iterate, length: float = 1.0) -> Iterate:
        pairs = zip(vars(self).values(), vars(change).values(), strict=True)
        return Iterate(*(own + length * step for own, step in pairs))

    def towards(self, target: Iterate, length: float) -> Iterate:
        """Return the point at a fraction of the way to ``target``."""
        if length == 1:
            return target
        pairs = zip(vars(self).values(), vars(target).values(), strict=True)
        return Iterate(*(here + length * (there - here) for here, there in pairs))


class FinalIterate(Iterate):
    """An iterate that was found within a memory budget: ``y`` is the last time step alone, and it has no adjoint."""


class StepState(NamedTuple):
    """The state in one time step, and its tangent, with a row for each stage."""

    y: Array
    dy: Array


class AdjointPass(ABC):
    """One pass over ``steps`` time steps that yields the reduced derivative, or its change along a direction."""

    steps: int

    @abstractmethod
    def forward(self, step: int, previous: StepState | None) -> StepState:
        """Return the state of a step from the one before. Step 0 is the start, which has none."""

    @abstractmethod
    def objective(self, step: int, state: StepState) -> float:
        """Return a step's share of J."""

    @abstractmethod
    def backward(self, step: int, state: StepState) -> None:
        """Take an adjoint step. Steps must come in falling order."""

    @abstractmethod
    def result(self) -> Array:
        """Return the dual vector that the backward steps have summed."""


class CostRoot(NamedTuple):
    """A control has the cost ``matrix``ᵀ diag(``masses``)⁻¹ ``matrix``, among others."""

    matrix: Sparse
    masses: Array


@dataclass
class Structure:
    """What preconditioners may know about how controls meet the state.

    A state and a control entry with equal, non-negative ``sites`` have the same basis function in
    space. ``global_controls`` marks the controls that are numbers and not fields.
    ``diagonal_share`` is the diagonal of the control's mass matrix over its lumped form.
    """

    state_basis_ids: Array
    control_basis_ids: Array
    global_controls: Array
    diagonal_share: Array
