"""Constraints beyond the state equation and the control bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces, validation
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.statement import Inequality, LimitedIntegral


@dataclass
class PointwiseConstraint:
    """``expression ≤ 0``, in every component, at the nodes of ``space`` that the measure ``on`` reaches.

    The expression may contain the state and the controls. By default it holds in the whole domain,
    at the nodes of the highest-order field in it. ``name`` is its key in ``Result.multipliers``.
    """

    expression: Any
    _: KW_ONLY
    on: Any = None
    space: Any = None
    name: str | None = None


@dataclass
class IntegralConstraint:
    """``lower ≤ form ≤ upper``, or ``form = equals``, for a functional of the state and the controls.

    In a time-dependent problem the form is integrated over time, or taken at the end if ``terminal``.
    """

    form: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    equals: Any = None
    terminal: bool = False
    name: str | None = None

    def limits(self) -> tuple[float, float]:
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise ProblemError("An IntegralConstraint takes either equals, or lower and/or upper.")
        lower, upper = (self.lower, self.upper) if self.equals is None else (self.equals, self.equals)
        limits = -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
        if not limits[0] <= limits[1]:
            raise ProblemError(f"The limits of an IntegralConstraint are crossed or NaN: {limits}.")
        return limits


def state_inequalities(state: fd.Function, sides: tuple[list[Any], list[Any]]) -> list[Inequality]:
    function_spaces = spaces.component_spaces(state.function_space())
    return [
        Inequality("state", index, sign, sign * (component - entry), function_spaces[index])
        for sign, side in zip((-1, 1), sides, strict=True)
        for index, (component, entry) in enumerate(zip(components_of(state), side, strict=True))
        if not (entry is None or (isinstance(entry, float) and entry == sign * np.inf))
    ]


def inequalities_of(name: str, constraint: PointwiseConstraint, unknowns: Sequence[fd.Function]) -> list[Inequality]:
    expression = constraint.expression
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(expression, ufl.classes.Condition):
        raise ProblemError(f"The constraint '{name}' must be a UFL expression g, which stands for g ≤ 0.")
    present = [function for function in unknowns if function in terminals(expression)]
    fields = [sub for function in present if not spaces.is_real(function) for sub in function.function_space()]
    if not fields:
        raise ProblemError(f"The constraint '{name}' contains neither the state nor a control field.")

    def rank(field: Any) -> tuple[bool, int]:
        is_control = len(unknowns[0].subfunctions) == 1 or field not in list(unknowns[0].function_space())
        return is_control and spaces.scalar_element(field).sobolev_space == ufl.L2, spaces.degree(field)

    space = spaces.scalar_space(max(fields, key=rank) if constraint.space is None else constraint.space)
    if not spaces.is_nodal(space):
        raise ProblemError(f"The constraint '{name}' needs a space whose coefficients are point values; pass space=.")
    return [Inequality(name, i, 1, entry, space, constraint.on) for i, entry in enumerate(components_of(expression))]


def sorted_constraints(
    constraints: Sequence[Any], unknowns: Sequence[fd.Function]
) -> tuple[list[Inequality], dict[str, LimitedIntegral]]:
    """Return the pointwise constraints by component, and the integral ones by name."""
    inequalities: list[Inequality] = []
    integrals, names = {}, {"state", "control", "parameters"}
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, PointwiseConstraint | IntegralConstraint):
            raise ProblemError("constraints must hold PointwiseConstraints and IntegralConstraints.")
        name = constraint.name or f"constraint_{index}"
        if name in names:
            raise ProblemError(f"The constraint name '{name}' is taken.")
        names.add(name)
        if isinstance(constraint, IntegralConstraint):
            form = validation.check_form(f"constraint '{name}'", constraint.form, 0, unknowns[0])
            integrals[name] = LimitedIntegral(form, *constraint.limits(), constraint.terminal)
        else:
            inequalities += inequalities_of(name, constraint, unknowns)
            validation.check_mesh(f"constraint '{name}'", constraint.expression, unknowns[0])
    return inequalities, integrals
