"""The models of this group's scenarios, and how their vectors make up those of the whole problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate, Pair
from kktsolve.runtime.parallel import Array, Comm, errors_shared
from kktsolve.scenarios.stacks import SharedStack, Stack

T = TypeVar("T")


class ScenarioGroup:
    """There are ``size`` scenarios, of which this group has those in ``own``.

    ``limited`` has the scenario and the number of each integral constraint. One that ``is_common`` is taken in
    the first scenario alone.
    """

    def __init__(self, models: Sequence[Model], world: Comm, groups: Comm, is_common: Sequence[bool]) -> None:
        first, counts = models[0], groups.allgather(len(models))
        self.models, self.world, self.groups, self.space, self.size = models, world, groups, first.comm, sum(counts)
        self.own = slice(sum(counts[: groups.rank]), sum(counts[: groups.rank + 1]))
        self.states = Stack(world, groups, len(models), first.state_size, first.slots)
        self.constraints = Stack(world, groups, len(models), len(first.pointwise_weights))
        self.controls = SharedStack(world, groups, len(models), len(first.control_weights))
        pairs = [(s, index) for index, common in enumerate(is_common) for s in range(1 if common else self.size)]
        scenarios, indices = np.array(pairs, int).reshape(-1, 2).T
        self.limited, self.is_common = (scenarios, indices), is_common
        self._constants: dict[str, Any] = {}

    def working(self) -> AbstractContextManager[None]:
        """Return the block for work on this group's scenarios, whose failure must reach the other groups."""
        return errors_shared(self.groups)

    def constant(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self._constants:
            self._constants[name] = compute()
        return self._constants[name]

    def gathered(self, own: Any) -> Array:
        """Return an entry for every scenario, given those of this group."""
        return np.concatenate(self.groups.allgather(np.array(own)))

    def split(self, y: Array, u: Array) -> list[Pair]:
        return [Pair(*pair) for pair in zip(self.states.split(y), self.controls.split(u), strict=True)]

    def join(self, duals: Sequence[Pair]) -> Pair:
        return Pair(self.states.join(each.state for each in duals), self.controls.join(each.control for each in duals))

    def split_iterate(self, x: Iterate, risk_weights: Array) -> Iterator[Iterate]:
        """Yield each scenario's iterate, with the multipliers for an objective that has so large a share."""
        integrals = np.zeros((self.size, len(self.is_common)))
        integrals[self.limited] = x.integral
        adjoints, pointwise, bound = (
            self.states.split(x.adjoint),
            self.constraints.split(x.pointwise),
            self.controls.split(x.bound)[0],
        )
        for s, ((y, u), integral, share) in enumerate(
            zip(self.split(x.y, x.u), integrals[self.own], risk_weights, strict=True)
        ):
            yield Iterate(y, u, adjoints[s] / (self.size * share), pointwise[s] / share, integral / share, bound)

    def join_iterates(self, iterates: Sequence[Iterate], risk_weights: Array) -> Iterate:
        pairs = list(zip(iterates, risk_weights, strict=True))
        return Iterate(
            self.states.join(x.y for x in iterates),
            self.controls.spread(iterates[0].u),
            self.states.join(self.size * share * x.adjoint for x, share in pairs),
            self.constraints.join(share * x.pointwise for x, share in pairs),
            self.gathered([share * x.integral for x, share in pairs])[self.limited],
            self.controls.spread(iterates[0].bound),
        )
