"""Passing ``solver_parameters`` to PETSc's options database, and noticing those that nothing reads."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import petsctools
from petsc4py import PETSc

from kktsolve.errors import SolverWarning


def flattened(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Join the keys of nested dictionaries with underscores, as Firedrake does."""
    flat = petsctools.flatten_parameters(dict(parameters))
    return {name: value for name, value in flat.items() if not isinstance(value, Mapping)}


@contextmanager
def default_options(prefix: str, parameters: Mapping[str, Any]) -> Iterator[list[str]]:
    """Set options for the length of the block, and yield their names. Options already set take priority."""
    flat, database = flattened(parameters), PETSc.Options()
    names = [prefix + name for name in flat if prefix + name not in database]
    with petsctools.inserted_options(parameters=flat, options_prefix=prefix):
        yield names


def warn_of_unused(names: list[str]) -> None:
    """Warn about the options that no solver has looked at."""
    unused = [name for name in names if not PETSc.Options().used(name)]
    if unused:
        message = f"No solver used these options; check their spelling and prefix: {', '.join(unused)}"
        warnings.warn(message, SolverWarning, stacklevel=4)
