"""Showing the first group of an ensemble a whole solution, of which it holds only one foreign Function at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import firedrake as fd
import numpy as np

from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.io.series import Deferred, flatten, unflatten
from kktsolve.result import Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, Comm, on_root

T = TypeVar("T")


class _Fetched(Sequence):
    """The coefficients of a series, which ``fetch`` gets from the groups that have as many as ``lengths`` says."""

    def __init__(self, fetch: Callable[[int, int], Array], lengths: Sequence[int]) -> None:
        self.fetch = fetch
        self.places = [(group, index) for group, length in enumerate(lengths) for index in range(length)]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, position: Any) -> Any:
        return self.fetch(*self.places[position])


def on_first_group(groups: Comm, solution: Solution, are_steps_shared: bool, action: Callable[[Solution], T]) -> T:
    """Run ``action`` on a solution with all time steps and scenarios, and give every group the outcome."""
    if groups.size == 1:
        return action(solution)
    flat = flatten(solution)
    shares = groups.gather(
        {name: (place, getattr(value, "stage_times", None)) for name, (place, value) in flat.items()}
    )

    def fetch(name: str, group: int, index: int) -> Array:
        if group == groups.rank:
            value = flat[name][1]
            return value._coefficients[index] if isinstance(value, Trajectory) else internals.read(value)
        groups.send((name, index), group)
        return groups.recv(source=group)

    while groups.rank and (request := groups.recv(source=0)):
        groups.send(fetch(request[0], groups.rank, request[1]), 0)

    def function(name: str, group: int, like: fd.Function) -> fd.Function:
        fetched = fd.Function(like.function_space(), name=like.name())
        internals.write(fetched, fetch(name, group, 0))
        return fetched

    def whole(name: str, place: Any) -> Any:
        like = flat[name][1] if name in flat else next(v for other, v in flat.values() if other[:2] == place[:2])
        holders = [group for group, share in enumerate(shares) if name in share]
        if not isinstance(like, Trajectory):
            return like if name in flat else Deferred(partial(function, name, holders[0], like))
        holders = holders if are_steps_shared else holders[:1]
        times = [share[name][1] if group in holders else np.zeros(0) for group, share in enumerate(shares)]
        coefficients = _Fetched(partial(fetch, name), [*map(len, times)])
        return Trajectory(np.concatenate(times), coefficients, like._make, like._jumps, like._stages)

    def act() -> T:
        try:
            places = {name: place for share in shares for name, (place, _) in share.items()}
            return action(unflatten([(place, whole(name, place)) for name, place in places.items()]))
        finally:
            for group in range(1, groups.size):
                groups.send(None, group)

    return on_root(groups, act)
