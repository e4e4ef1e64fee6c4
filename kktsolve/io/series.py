"""A solution as a flat dictionary of named Functions, Trajectories, arrays and numbers, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from kktsolve.result import Solution

_PLAIN = "state", "control", "parameters", "adjoint"
_KEYED = {"multipliers": "multiplier", "active_sets": "active_set"}

# Where a value belongs: the Solution's field, the key in it if it is a dictionary, the index if it is a list.
Place = tuple[str, str | None, int | None]


class Deferred(NamedTuple):
    """A Function that another group of ranks holds."""

    fetch: Callable[[], Any]


def fetched(value: Any) -> Any:
    return value.fetch() if isinstance(value, Deferred) else value


def flatten(solution: Solution) -> dict[str, tuple[Place, Any]]:
    """Return each value with its place, under a name such as ``control_1`` or ``state_multiplier``.

    A name that is taken gets more underscores.
    """
    groups: list[tuple[str, str | None, str, Any]] = [(field, None, "", getattr(solution, field)) for field in _PLAIN]
    for field, suffix in _KEYED.items():
        groups += [(field, key, f"_{suffix}", value) for key, value in getattr(solution, field).items()]
    flat: dict[str, tuple[Place, Any]] = {}
    # Some file systems do not tell upper case from lower.
    taken: set[str] = set()
    for field, key, suffix, value in groups:
        stem = "".join(letter if letter.isalnum() else "_" for letter in key or field)
        endings: dict[str, int | None] = (
            {f"_{i}{suffix}": i for i in range(len(value))} if isinstance(value, list) else {suffix: None}
        )
        while not taken.isdisjoint(names := {(stem + ending).casefold() for ending in endings}):
            stem += "_"
        taken |= names
        for ending, index in endings.items():
            if (entry := value if index is None else value[index]) is not None:
                flat[stem + ending] = (field, key, index), entry
    return flat


def unflatten(entries: list[tuple[Place, Any]]) -> Solution:
    solution = Solution()
    for (field, key, index), value in entries:
        home, name = (vars(solution), field) if key is None else (getattr(solution, field), key)
        home[name] = value if index is None else [*(home.get(name) or []), value]
    return solution
