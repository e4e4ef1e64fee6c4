"""A solution as a flat dictionary of named Functions, Trajectories, arrays and numbers, and back."""

from __future__ import annotations

from typing import Any

from kktsolve.result import Solution

_PLAIN = "state", "control", "parameters", "adjoint"
_KEYED = {"multipliers": "multiplier", "active_sets": "active_set"}

# Where a value belongs: the Solution's field, the key in it if it is a dictionary, the index if it is a list.
Place = tuple[str, str | None, int | None]


def flatten(solution: Solution) -> dict[str, tuple[Place, Any]]:
    """Return each value with its place, under a name such as ``control_1`` or ``state_multiplier``."""
    groups: list[tuple[str, str | None, str, Any]] = [(field, None, "", getattr(solution, field)) for field in _PLAIN]
    for field, suffix in _KEYED.items():
        groups += [(field, key, f"_{suffix}", value) for key, value in getattr(solution, field).items()]
    flat: dict[str, tuple[Place, Any]] = {}
    for field, key, suffix, value in groups:
        stem = "".join(letter if letter.isalnum() else "_" for letter in key or field)
        if isinstance(value, list):
            flat |= {f"{stem}_{i}{suffix}": ((field, key, i), entry) for i, entry in enumerate(value)}
        elif value is not None:
            flat[stem + suffix] = (field, key, None), value
    return flat


def unflatten(entries: list[tuple[Place, Any]]) -> Solution:
    solution = Solution()
    for (field, key, index), value in entries:
        home, name = (vars(solution), field) if key is None else (getattr(solution, field), key)
        home[name] = value if index is None else [*(home.get(name) or []), value]
    return solution
