"""Facts about UFL forms and expressions."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np
import ufl

_SWITCHES = ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ufl.Form | ufl.core.expr.Expr)


def as_expression(value: Any) -> Any:
    return ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)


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
