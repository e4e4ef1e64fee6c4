"""Facts about UFL forms and expressions."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.runtime import firedrake_internals as internals

_SWITCHES = ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ufl.Form | ufl.core.expr.Expr)


def as_expression(value: Any, shape: tuple[int, ...] | None = None) -> Any:
    """With a ``shape``, a scalar stands for every component, and a sequence may have an entry for each field."""
    if not isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_ufl(value)
        return as_shape([value] * int(np.prod(shape)), shape) if shape and not value.ufl_shape else value
    entries = [] if shape is None else [entry for part in value for entry in components_of(as_expression(part))]
    return as_shape(entries, shape) if shape and len(entries) == np.prod(shape) else ufl.as_tensor(value)


def as_shape(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """Return the expression of a shape that has the given components."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([as_shape(entries[i : i + size], shape[1:]) for i in range(0, len(entries), size)])


def terminals(expression: Any) -> set[Any]:
    """Return the Functions and Constants in a form or expression."""
    if not is_symbolic(expression):
        return set()
    found = ufl.algorithms.extract_type(expression, ufl.core.terminal.Terminal)
    return {terminal for terminal in found if isinstance(terminal, fd.Function | fd.Constant)}


def ordered_terminals(*expressions: Any) -> list[Any]:
    """Return them in the order of their creation, which is the same on every rank."""
    found = set().union(*map(terminals, expressions))
    return sorted(found, key=lambda terminal: (type(terminal).__name__, terminal.count()))


def uses(value: Any, others: Iterable[Any]) -> bool:
    """Return whether an expression contains one of some Functions and Constants, or a part of one."""

    def places(group: Iterable[Any]) -> set[Any]:
        return {p for each in group for p in (internals.storage(each) if isinstance(each, fd.Function) else [each])}

    return is_symbolic(value) and not places(terminals(value)).isdisjoint(places(others))


def switches_on(expression: Any, functions: Collection[fd.Function]) -> bool:
    """Return whether an expression is defined piecewise in some functions, which its derivatives do not show."""
    return any(terminals(node).intersection(functions) for node in ufl.algorithms.extract_type(expression, _SWITCHES))


def differentiates(expression: Any, function: fd.Function) -> bool:
    """Return whether an expression contains a derivative in space of a function."""
    expanded = ufl.algorithms.expand_derivatives(expression)
    return any(function in terminals(node) for node in ufl.algorithms.extract_type(expanded, ufl.classes.Grad))


def components_of(expression: Any) -> list[Any]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]
