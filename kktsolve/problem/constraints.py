"""Constraints beyond the state equation and the control bounds."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces, validation
from kktsolve.problem.elements import bound_space
from kktsolve.problem.evolution import moves_mesh
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.functionals import Functional, Integral, of_kind
from kktsolve.problem.statement import Declared, Evolution, Inequality, LimitedIntegral


@dataclass
class PointwiseConstraint:
    """``expression ≤ 0``, in every component, at the nodes of ``space`` that the measure ``on`` reaches.

    Parameters
    ----------
    expression
        A UFL expression in the state and the controls.
    on
        A measure such as ``ds(1)``; the whole domain by default.
    space
        A scalar space; by default that of the highest-order field in the expression.
    name
        Its key in ``Result.multipliers``.

    Examples
    --------
    >>> y = Function(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
    >>> cool_wall = kkt.PointwiseConstraint(y - 350, on=ds(1), name="wall")
    """

    expression: Any
    _: KW_ONLY
    on: Any = None
    space: Any = None
    name: str | None = None


@dataclass
class IntegralConstraint:
    """``lower ≤ form ≤ upper``, or ``form = equals``, for a functional of the state and the controls.

    Parameters
    ----------
    form
        A functional, or an expression in ``Integral``s. In a time-dependent problem it is integrated over time.
    lower, upper, equals
        One or both limits, or else the value.
    terminal
        Take the form at the last time instead.
    name
        Its key in ``Result.multipliers``.

    Examples
    --------
    >>> y = Function(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
    >>> heat = kkt.IntegralConstraint(y * dx, upper=0.3, name="heat")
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
    if all(entry is None for side in sides for entry in side):
        return []
    function_spaces = spaces.component_spaces(bound_space(state.function_space()))
    return [
        Inequality("state", index, sign, sign * (component - entry), function_spaces[index])
        for sign, side in zip((-1, 1), sides, strict=True)
        for index, (component, entry) in enumerate(zip(components_of(state), side, strict=True))
        if not (entry is None or (isinstance(entry, float) and entry == sign * np.inf))
    ]


def finest_space(name: str, expression: Any, unknowns: Sequence[fd.Function]) -> Any:
    """Return the scalar space of the highest-order field in a constraint, or of a discontinuous control in it."""
    present = [function for function in unknowns if function in terminals(expression)]
    fields = [sub for function in present if not spaces.is_real(function) for sub in function.function_space()]
    if not fields:
        raise ProblemError(
            f"The constraint '{name}' contains neither the state nor a control field. "
            "For a condition on numbers, use an IntegralConstraint."
        )

    def rank(field: Any) -> tuple[bool, int]:
        is_control = len(unknowns[0].subfunctions) == 1 or field not in list(unknowns[0].function_space())
        return is_control and spaces.scalar_element(field).sobolev_space == ufl.L2, spaces.degree(field)

    return spaces.scalar_space(max(fields, key=rank))


def _inequalities(name: str, constraint: PointwiseConstraint, unknowns: Sequence[fd.Function]) -> list[Inequality]:
    expression = constraint.expression
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(expression, ufl.classes.Condition):
        raise ProblemError(f"The constraint '{name}' must be a UFL expression g, which stands for g ≤ 0.")
    space = finest_space(name, expression, unknowns)
    space = space if constraint.space is None else spaces.scalar_space(constraint.space)
    if not (spaces.is_nodal(space) or space.ufl_element().family() == "Bernstein"):
        raise ProblemError(f"The constraint '{name}' needs a space whose coefficients are point values; pass space=.")
    validation.check_mesh(f"constraint '{name}'", expression, unknowns[0])
    return [Inequality(name, i, 1, entry, space, constraint.on) for i, entry in enumerate(components_of(expression))]


def _integrals(
    name: str,
    constraint: IntegralConstraint,
    state: fd.Function,
    declared: Sequence[Declared],
    evolution: Evolution | None,
) -> dict[str, LimitedIntegral]:
    """A limit that holds a control, or depends on time, is moved into the form."""
    form, is_terminal, mesh = constraint.form, constraint.terminal, spaces.mesh_of(state)
    may_move = evolution is not None and moves_mesh(evolution.data, mesh)

    def checked(value: Any) -> Functional:
        is_at_end = is_terminal and evolution is not None
        return validation.check_functional(f"constraint '{name}'", value, state, is_at_end, may_move)

    functional = checked(form)
    given = {side: getattr(constraint, side) for side in ("lower", "upper", "equals")}
    if any(map(spaces.varies_in_space, given.values())):
        raise ProblemError(f"A limit of the constraint '{name}' varies in space. Put such a term into its form.")
    is_running = evolution is not None and not is_terminal
    clock = {*evolution.data, *([] if evolution.time is None else [evolution.time])} if evolution else set()
    varying = clock | {entry.function for entry in declared if entry.role == "control"}
    if is_running and any(terminals(limit) & varying for limit in given.values()):
        raise ProblemError(
            f"A limit of the constraint '{name}' depends on time, but its form is integrated over time. "
            "Put the limit into the form, or pass terminal=True."
        )
    unknown = varying | {entry.function for entry in declared}
    has_integrals = bool(of_kind(Integral, *given.values()))
    if not (has_integrals or any(terminals(limit) & unknown for limit in given.values())):
        return {name: LimitedIntegral(functional, *constraint.limits(), is_terminal)}
    everywhere, duration = fd.dx(domain=mesh), float(np.ptp(evolution.times)) if evolution and is_running else 1.0

    def beyond(limit: Any) -> Functional:
        if isinstance(form, ufl.Form) and not has_integrals:
            return form - limit / (spaces.size_of(everywhere) * duration) * everywhere
        left = Integral(form) if isinstance(form, ufl.Form) else form
        return checked(left - (limit if of_kind(Integral, limit) else limit / duration))

    zero: Any = 0
    sides = {side: limit for side, limit in given.items() if limit is not None}
    return {
        name if len(sides) == 1 else f"{name}_{side}": LimitedIntegral(
            beyond(limit), *IntegralConstraint(form, **dict.fromkeys([side], zero)).limits(), is_terminal
        )
        for side, limit in sides.items()
    }


def sorted_constraints(
    constraints: Sequence[Any],
    state: fd.Function,
    declared: Sequence[Declared],
    evolution: Evolution | None,
    taken: Collection[str],
) -> tuple[list[Inequality], dict[str, LimitedIntegral]]:
    """Return the pointwise constraints by component, and the integral ones by name."""
    inequalities: list[Inequality] = []
    integrals: dict[str, LimitedIntegral] = {}
    names = {"state", "control", "parameters", *taken}
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, PointwiseConstraint | IntegralConstraint):
            raise ProblemError("constraints must hold PointwiseConstraints and IntegralConstraints.")
        name = constraint.name or f"constraint_{index}"
        if name in names:
            raise ProblemError(f"The constraint name '{name}' is taken.")
        names.add(name)
        if isinstance(constraint, IntegralConstraint):
            integrals |= _integrals(name, constraint, state, declared, evolution)
        else:
            inequalities += _inequalities(name, constraint, [state, *(entry.function for entry in declared)])
    return inequalities, integrals
