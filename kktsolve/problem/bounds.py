"""Reading bounds as users write them, and evaluating them at the nodes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.linalg.parallel import Array
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of
from kktsolve.problem.validation import check_mesh


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def argument_name(role: str) -> str:
    return f"{role.removesuffix('s')}_bounds"


def pair_for_each(name: str, bounds: Any, functions: Sequence[fd.Function]) -> list[tuple[Any, Any]]:
    """Return (lower, upper) for each function, from one pair or from a list with a pair for each."""
    if bounds is None:
        return [(None, None)] * len(functions)
    if not functions:
        raise ProblemError(f"{name} is given, but there is nothing for it to bound.")
    is_list_of_pairs = isinstance(bounds, list) and len(bounds) == len(functions)
    if is_list_of_pairs and all(pair is None or (_is_sequence(pair) and len(pair) == 2) for pair in bounds):
        return [(None, None) if pair is None else (pair[0], pair[1]) for pair in bounds]
    if not _is_sequence(bounds) or len(bounds) != 2:
        raise ProblemError(f"{name} must be a pair (lower, upper), or a list with one such pair for each function.")
    lower, upper = (
        side if len(functions) > 1 and _is_sequence(side) and len(side) == len(functions) else [side] * len(functions)
        for side in bounds
    )
    return list(zip(lower, upper, strict=True))


def per_component(name: str, bound: Any, function: fd.Function) -> list[Any]:
    """Return None, a number or a scalar expression for each component of ``function``."""
    size = int(np.prod(function.ufl_shape))
    if _is_sequence(bound):
        if len(bound) == len(function.subfunctions) != size:
            return [
                entry for pair in zip(bound, function.subfunctions, strict=True) for entry in per_component(name, *pair)
            ]
        if len(bound) != size or any(_is_sequence(entry) or getattr(entry, "ufl_shape", ()) for entry in bound):
            raise ProblemError(
                f"{name} has {len(bound)} entries, but '{function.name()}' has {size} scalar component(s)."
            )
        return [per_component(name, entry, function)[0] for entry in bound]
    if isinstance(bound, ufl.core.expr.Expr):
        if bound.ufl_shape not in ((), function.ufl_shape):
            raise ProblemError(f"{name} has shape {bound.ufl_shape}, but '{function.name()}' has {function.ufl_shape}.")
        check_mesh(name, bound, function)
        entries = components_of(bound) if bound.ufl_shape else [bound] * size
    elif bound is None or (isinstance(bound, Real) and not np.isnan(float(bound))):
        entries = [None if bound is None else float(bound)] * size
    else:
        raise ProblemError(f"{name} holds {bound!r}. A bound is None, a number (not NaN), a tuple or a UFL expression.")
    if bound is not None and not spaces.is_nodal(function.function_space()):
        raise ProblemError(f"{name} needs '{function.name()}' in a space whose coefficients are point values.")
    return entries


def sides(name: str, pair: tuple[Any, Any], function: fd.Function) -> tuple[list[Any], list[Any]]:
    return per_component(name, pair[0], function), per_component(name, pair[1], function)


def warn_if_only_nodal(pair: tuple[Any, Any], function: fd.Function) -> None:
    if any(side is not None for side in pair) and max(map(spaces.degree, function.function_space())) > 1:
        message = (
            f"'{function.name()}' has degree 2 or more: its bounds hold at the nodes, "
            "and the function can exceed them in between."
        )
        warnings.warn(message, SolverWarning, stacklevel=2)


def nodal_values(entries: Sequence[Any], function: fd.Function, missing: float) -> Array:
    """Return a bound's value for each coefficient of ``function``."""
    entries = [missing if entry is None else entry for entry in entries]
    if spaces.is_real(function):
        if any(ufl.algorithms.extract_type(ufl.as_ufl(entry), ufl.SpatialCoordinate) for entry in entries):
            raise ProblemError(f"The bound of the number '{function.name()}' cannot vary in space.")
        return np.array([float(entry) for entry in entries])
    space = function.function_space()
    components = spaces.component_numbers(space)
    values = np.empty(len(components))
    for index, entry in enumerate(entries):
        if not isinstance(entry, float):
            entry = internals.read(fd.Function(spaces.component_spaces(space)[index]).interpolate(entry))
        values[components == index] = entry
    return values
