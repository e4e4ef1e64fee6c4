"""Showing the first time rank a whole solution, of which it holds only one foreign step at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from kktsolve.io.series import flatten, unflatten
from kktsolve.linalg.parallel import Array, Comm, on_root
from kktsolve.result import Solution
from kktsolve.trajectory import Trajectory

T = TypeVar("T")


class _Fetched(Sequence):
    """The coefficients of the series ``name``, of which each time rank has as many as ``lengths`` says."""

    def __init__(self, time_comm: Comm, name: str, own: Sequence[Array], lengths: Sequence[int]) -> None:
        self.time_comm, self.name, self.own = time_comm, name, own
        self.places = [(rank, index) for rank, length in enumerate(lengths) for index in range(length)]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, position: Any) -> Any:
        rank, index = self.places[position]
        if rank == 0:
            return self.own[index]
        self.time_comm.send((self.name, index), rank)
        return self.time_comm.recv(source=rank)


def on_first_time_rank(time_comm: Comm, solution: Solution, action: Callable[[Solution], T]) -> T:
    """Run ``action`` on a solution with all time steps, and give its value or its exception to every time rank."""
    if time_comm.size == 1:
        return action(solution)
    flat = flatten(solution)
    series = {name: value for name, (_, value) in flat.items() if isinstance(value, Trajectory)}
    shares = time_comm.gather({name: value.times for name, value in series.items()})
    while time_comm.rank and (request := time_comm.recv(source=0)):
        name, index = request
        time_comm.send(series[name]._coefficients[index], 0)

    def whole(name: str) -> Trajectory:
        own, times = series[name], [share[name] for share in shares]
        coefficients = _Fetched(time_comm, name, own._coefficients, [*map(len, times)])
        return Trajectory(np.concatenate(times), coefficients, own._make, own.piecewise_constant)

    def act() -> T:
        try:
            return action(unflatten([(place, whole(n) if n in series else v) for n, (place, v) in flat.items()]))
        finally:
            for rank in range(1, time_comm.size):
                time_comm.send(None, rank)

    return on_root(time_comm, act)
