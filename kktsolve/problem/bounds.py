"""Reading bounds as users write them, and evaluating them at the nodes."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list
from kktsolve.problem.elements import Bounding, bounding
from kktsolve.problem.expressions import components_of, is_symbolic, ordered_terminals
from kktsolve.problem.validation import check_mesh
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count

# The first stands for infinity in a limit, and any limit beyond the second is none.
FAR, _BEYOND = 1e60, 1e50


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
    lower, upper = (side if _is_by_function(side, functions) else [side] * len(functions) for side in bounds)
    return list(zip(lower, upper, strict=True))


def _is_by_function(side: Any, functions: Sequence[fd.Function]) -> bool:
    """A tuple that could be either is one by component, and a list is one by function."""
    if not (_is_sequence(side) and len(side) == len(functions) > 1):
        return False
    is_flat = not any(_is_sequence(entry) or getattr(entry, "ufl_shape", ()) for entry in side)
    fits_each = all(len(side) in (np.prod(f.ufl_shape), len(f.subfunctions)) for f in functions)
    return isinstance(side, list) or not (is_flat and fits_each)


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
    return entries


def sides(name: str, pair: tuple[Any, Any], function: fd.Function) -> tuple[list[Any], list[Any]]:
    """Return the lower and the upper bound of each component, if the element can keep them."""
    both = per_component(name, pair[0], function), per_component(name, pair[1], function)
    space = function.function_space()
    kinds = {bounding(field) for field, mark in zip(space, bounded_fields(both, space), strict=True) if mark}
    if Bounding.IMPOSSIBLE in kinds:
        raise ProblemError(
            f"{name} needs '{function.name()}' in a space of degree 1, in a Bernstein space, "
            "or in one whose coefficients are point values."
        )
    if Bounding.NODES in kinds:
        message = (
            f"'{function.name()}' has degree 2 or more: its bounds hold at the nodes, "
            "and the function can exceed them in between. In a Bernstein space they hold everywhere."
        )
        warnings.warn(message, SolverWarning, stacklevel=2)
    return both


def bounded_fields(both: tuple[list[Any], list[Any]], space: Any) -> list[bool]:
    is_bounded = [any(not is_absent(entry) for entry in pair) for pair in zip(*both, strict=True)]
    return [any(marks) for marks in spaces.by_field(is_bounded, space)]


def is_absent(entry: Any) -> bool:
    return entry is None or (isinstance(entry, float) and bool(np.isinf(entry)))


def capped(expression: Any, keys: Collection[Any] = ()) -> Any:
    """Return an expression with ``FAR`` in place of infinity, which would turn into NaN next to it.

    The ``keys`` stay, since they get other values later.
    """
    if not isinstance(expression, ufl.core.expr.Expr):
        return expression
    literals = ufl.algorithms.extract_type(expression, ufl.classes.FloatValue)
    finite = {each: ufl.as_ufl(np.sign(float(each)) * FAR) for each in literals if np.isinf(float(each))}
    for terminal in (each for each in ordered_terminals(expression) if each not in keys):
        if count(spaces.comm_of(terminal), np.isinf(values := internals.read(terminal))):
            is_function = isinstance(terminal, fd.Function)
            finite[terminal] = (
                terminal.copy(deepcopy=True) if is_function else fd.Constant(np.zeros(terminal.ufl_shape))
            )
            internals.write(finite[terminal], values.clip(-FAR, FAR))
    return ufl.replace(expression, finite) if finite else expression


def limit_coefficients(key: Any, value: Any) -> Array:
    """Return the coefficients for a Function or Constant that stands in limits alone, and so may be infinite."""
    value = capped(value) if is_symbolic(value) or any(map(is_symbolic, as_list(value))) else np.clip(value, -FAR, FAR)
    return spaces.coefficients_for(key, value).clip(-FAR, FAR)


def uncapped(values: Any) -> Array:
    """Undo ``capped``, also where interpolation has mixed its entries with others."""
    return np.where(np.abs(values) > _BEYOND, np.copysign(np.inf, values), values)


def nodal_values(entries: Sequence[Any], function: fd.Function, missing: float, space: Any) -> Array:
    """Return a bound's value for each coefficient of ``space``, which has the components of ``function``."""
    entries = [missing if entry is None else capped(entry) for entry in entries]
    if spaces.is_real(function):
        if any(map(spaces.varies_in_space, entries)):
            raise ProblemError(f"The bound or weight of the number '{function.name()}' cannot vary in space.")
        return uncapped([float(entry) for entry in entries])
    parts = []
    for field, own in zip(space, spaces.by_field(entries, space), strict=True):
        values = np.empty((internals.node_count(field), internals.block_size(field)))
        for column, entry in zip(values.T, own, strict=False):
            is_varying = spaces.varies_in_space(entry)
            column[:] = (
                internals.read(spaces.interpolant(entry, spaces.scalar_space(field))) if is_varying else float(entry)
            )
        parts.append(values.ravel())
    return uncapped(np.concatenate(parts))
