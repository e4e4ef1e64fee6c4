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
    """Return each value with its place, under a name such as ``control_1`` or ``state_multiplier``."""
    groups: list[tuple[str, str | None, str, Any]] = [(field, None, "", getattr(solution, field)) for field in _PLAIN]
    for field, suffix in _KEYED.items():
        groups += [(field, key, f"_{suffix}", value) for key, value in getattr(solution, field).items()]
    flat: dict[str, tuple[Place, Any]] = {}
    for field, key, suffix, value in groups:
        stem = "".join(letter if letter.isalnum() else "_" for letter in key or field)
        if isinstance(value, list):
            flat |= {
                f"{stem}_{i}{suffix}": ((field, key, i), entry) for i, entry in enumerate(value) if entry is not None
            }
        elif value is not None:
            flat[stem + suffix] = (field, key, None), value
    return flat


def unflatten(entries: list[tuple[Place, Any]]) -> Solution:
    solution = Solution()
    for (field, key, index), value in entries:
        home, name = (vars(solution), field) if key is None else (getattr(solution, field), key)
        home[name] = value if index is None else [*(home.get(name) or []), value]
    return solution
