"""Passing ``solver_parameters`` to PETSc's options database, and noticing those that nothing reads."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from kktsolve.errors import SolverWarning


def flattened(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join the keys of nested dictionaries with underscores, as Firedrake does."""
    flat: dict[str, Any] = {}
    for key, value in parameters.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key.rstrip('_')}_")
        else:
            flat[prefix + key] = value
    return flat


@contextmanager
def default_options(prefix: str, parameters: Mapping[str, Any]) -> Iterator[list[str]]:
    """Set options for the length of the block, and yield their names. Options already set take priority."""
    database = PETSc.Options()
    added = {name: value for name, value in flattened(parameters, prefix).items() if name not in database}
    for name, value in added.items():
        database[name] = value
    try:
        yield list(added)
    finally:
        for name in added:
            del database[name]


def warn_of_unused(names: list[str]) -> None:
    """Warn about the options that no solver has looked at."""
    unused = [name for name in names if not PETSc.Options().used(name)]
    if unused:
        message = f"No solver used these options; check their spelling and prefix: {', '.join(unused)}"
        warnings.warn(message, SolverWarning, stacklevel=4)
