"""What a functional may hold beyond a plain form: functions of integrals, and the rate of a control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces
from kktsolve.problem.expressions import as_shape, components_of, ordered_terminals, switches_on, terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class Integral(fd.Constant):
    """The value of a functional, as a number in a UFL expression.

    Such an expression can be an objective, or the form of an ``IntegralConstraint``.

    Parameters
    ----------
    form
        The functional. In time, it is taken at the same moment as the expression.
    over_time
        Integrate it over all time instead. It then belongs in a terminal objective or constraint.

    Examples
    --------
    >>> y = Function(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
    >>> objective = (kkt.Integral(y * dx) - 1) ** 2
    """

    def __init__(self, form: Any, *, over_time: bool = False) -> None:
        super().__init__(0.0)
        self.form, self.over_time = form, over_time


class Rate(fd.Function):
    """Stands for the derivative in time of the control ``of``."""

    of: fd.Function


def rate(control: fd.Function) -> Rate:
    """Return the derivative in time of a control, for use in the objective and in constraints.

    Parameters
    ----------
    control
        A whole control Function of a ``TransientProblem``.

    Examples
    --------
    >>> u = Function(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
    >>> cost = (u**2 + 0.1 * kkt.rate(u) ** 2) / 2 * dx
    """
    if not isinstance(control, fd.Function) or isinstance(control, Rate):
        raise ProblemError("rate takes a whole control Function. For a part of one, write rate(u)[0].")
    # Every call must give the same Function, or equal forms would be compiled again.
    if "_kktsolve_rate" not in vars(control):
        control._kktsolve_rate = Rate(control.function_space(), name=f"rate of {control.name()}")
        control._kktsolve_rate.of = control
    return control._kktsolve_rate


def existing_rates(functions: Sequence[fd.Function]) -> list[Rate]:
    return [rate(function) for function in functions if "_kktsolve_rate" in vars(function)]


def of_kind(kind: type, *expressions: Any) -> list[Any]:
    return [terminal for terminal in ordered_terminals(*expressions) if isinstance(terminal, kind)]


def with_forms(expression: Any, change: Callable[[Any], Any]) -> Any:
    """Return an expression with the form of each of its integrals changed."""
    changed = {old: Integral(change(old.form), over_time=old.over_time) for old in of_kind(Integral, expression)}
    return fd.replace(expression, changed) if changed else expression


@dataclass(frozen=True, eq=False)
class Composite:
    """The function ``outer`` of the ``numbers`` that stand for the integrals of ``forms``."""

    outer: Any
    numbers: tuple[fd.Constant, ...]
    forms: tuple[ufl.Form, ...]
    over_time: tuple[bool, ...]

    @cached_property
    def _derivatives(self) -> tuple[list[Any], list[list[Any]]]:
        variables = [ufl.variable(number) for number in self.numbers]

        def gradient(expression: Any) -> list[Any]:
            return [ufl.algorithms.expand_derivatives(ufl.diff(expression, each)) for each in variables]

        outer = fd.replace(self.outer, dict(zip(self.numbers, variables, strict=True)))
        second = [[ufl.diff(ufl.diff(outer, left), right) for right in variables] for left in variables]
        return gradient(outer), [[*map(ufl.algorithms.expand_derivatives, row)] for row in second]

    @property
    def is_curved(self) -> list[bool]:
        """For each integral, whether the function is more than linear in it."""
        return [not all(isinstance(entry, ufl.classes.Zero) for entry in row) for row in self._derivatives[1]]

    @property
    def is_quadratic(self) -> bool:
        return not any(terminals(entry).intersection(self.numbers) for row in self._derivatives[1] for entry in row)

    @property
    def is_piecewise(self) -> bool:
        return switches_on(self.outer, self.numbers)

    def value(self, integrals: Array) -> float:
        return float(self._evaluated([self.outer], integrals)[0])

    def gradient(self, integrals: Array) -> Array:
        return self._evaluated(self._derivatives[0], integrals)

    def hessian(self, integrals: Array) -> Array:
        return np.array([self._evaluated(row, integrals) for row in self._derivatives[1]])

    def _evaluated(self, expressions: Sequence[Any], integrals: Array) -> Array:
        self._write(integrals)
        try:
            with np.errstate(all="ignore"):
                return np.array([float(expression(())) for expression in expressions])
        except (ArithmeticError, ValueError, TypeError):
            return np.full(len(expressions), np.nan)
        finally:
            self._write(np.zeros(len(integrals)))

    def _write(self, integrals: Array) -> None:
        for number, value in zip(self.numbers, integrals, strict=True):
            internals.write(number, np.array([value]))


Functional: TypeAlias = ufl.Form | Composite


def forms_of(functional: Functional | None) -> list[ufl.Form]:
    if functional is None:
        return []
    return list(functional.forms) if isinstance(functional, Composite) else [functional]


def is_function_of_numbers(value: Any) -> bool:
    """Return whether a value is an expression in integrals and ``Real`` Functions, which needs no measure."""
    if not isinstance(value, ufl.core.expr.Expr) or not spaces.is_number(value):
        return False
    return bool(of_kind(Integral, value) or of_kind(fd.Function, value))


def composite(name: str, expression: Any, mesh: Any, may_move: bool) -> Composite:
    """Take an expression apart. A ``Real`` Function becomes the integral of its own mean."""
    if expression.ufl_shape:
        raise ProblemError(f"The {name} must be a scalar, but has the shape {expression.ufl_shape}.")
    dx, means = fd.dx(domain=mesh), {}
    volume = Integral(1 * dx) if may_move else fd.Constant(spaces.size_of(dx))
    for number in (*spaces.real_parts(expression), *filter(spaces.is_real, of_kind(fd.Function, expression))):
        means[number] = as_shape([Integral(entry * dx) / volume for entry in components_of(number)], number.ufl_shape)
    expression = fd.replace(expression, means) if means else expression
    numbers = {integral: fd.Constant(0.0) for integral in of_kind(Integral, expression)}
    return Composite(
        fd.replace(expression, numbers),
        tuple(numbers.values()),
        tuple(integral.form for integral in numbers),
        tuple(bool(integral.over_time) for integral in numbers),
    )
