"""Constraints beyond the state equation and the control bounds."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, spaces, validation
from kktsolve.problem.elements import bound_space
from kktsolve.problem.evolution import moves_mesh
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.functionals import Functional, Integral, existing_rates, of_kind
from kktsolve.problem.statement import Declared, Evolution, Inequality, LimitedIntegral


@dataclass
class PointwiseConstraint:
    """``expression ≤ 0``, in every component, at the nodes of ``space`` that the measure ``on`` reaches.

    Parameters
    ----------
    expression
        A UFL expression in the state, the controls and their ``rate``. In time it holds at every step.
    on
        A measure such as ``ds(1)``; the whole domain by default.
    space
        A scalar space; by default that of the highest-order field in the expression, or ``Real`` if it has none.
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
        limits = _number(lower, -np.inf), _number(upper, np.inf)
        if not limits[0] <= limits[1] or limits[0] == np.inf or limits[1] == -np.inf:
            raise ProblemError(f"The limits of an IntegralConstraint are crossed or NaN: {limits}.")
        return limits


def _number(limit: Any, missing: float) -> float:
    return missing if limit is None else float(bounds.uncapped(float(limit)))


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


def finest_space(name: str, expression: Any, unknowns: Sequence[fd.Function], is_local: bool = False) -> Any:
    """Return the scalar space of the highest-order field in a constraint, or of a discontinuous control in it.

    A constraint on numbers is one number, unless it varies in space or ``is_local``. Then it has the state's nodes.
    """
    present = [function for function in (*unknowns, *existing_rates(unknowns)) if function in terminals(expression)]
    if not present:
        raise ProblemError(f"The constraint '{name}' contains neither the state nor a control.")
    fields = [sub for function in present if not spaces.is_real(function) for sub in function.function_space()]
    if not (fields or is_local or spaces.varies_in_space(expression)):
        return fd.FunctionSpace(spaces.mesh_of(present[0]), "R", 0)
    fields = fields or list(bound_space(unknowns[0].function_space()))

    def rank(field: Any) -> tuple[bool, int]:
        is_control = len(unknowns[0].subfunctions) == 1 or field not in list(unknowns[0].function_space())
        return is_control and spaces.scalar_element(field).sobolev_space == ufl.L2, spaces.degree(field)

    return spaces.scalar_space(max(fields, key=rank))


def _inequalities(name: str, constraint: PointwiseConstraint, unknowns: Sequence[fd.Function]) -> list[Inequality]:
    expression = constraint.expression
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(expression, ufl.classes.Condition):
        raise ProblemError(f"The constraint '{name}' must be a UFL expression g, which stands for g ≤ 0.")
    space = finest_space(name, expression, unknowns, constraint.on is not None)
    space = space if constraint.space is None else spaces.scalar_space(constraint.space)
    if not (spaces.is_nodal(space) or space.ufl_element().family() == "Bernstein"):
        raise ProblemError(f"The constraint '{name}' needs a space whose coefficients are point values; pass space=.")
    if spaces.is_real(space) and not spaces.is_number(expression):
        raise ProblemError(f"The constraint '{name}' varies in space, so it cannot be taken in a Real space.")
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
    may_move = evolution is not None and moves_mesh(evolution.data)

    def checked(value: Any) -> Functional:
        is_at_end = is_terminal and evolution is not None
        return validation.check_functional(f"constraint '{name}'", value, state, is_at_end, may_move)

    functional = checked(form)
    given = {side: getattr(constraint, side) for side in ("lower", "upper", "equals")}
    if not all(map(spaces.is_number, given.values())):
        raise ProblemError(f"A limit of the constraint '{name}' varies in space. Put such a term into its form.")
    is_running = evolution is not None and not is_terminal
    clock = {*evolution.data, *([] if evolution.time is None else [evolution.time])} if evolution else set()
    varying = {state, *clock} | {entry.function for entry in declared if entry.role == "control"}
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
        if isinstance(form, ufl.Form) and not (has_integrals or may_move):
            return form - limit / (spaces.size_of(everywhere) * duration) * everywhere
        left = Integral(form) if isinstance(form, ufl.Form) else form
        return checked(left - (limit if of_kind(Integral, limit) else limit / duration))

    def is_open(side: str, limit: Any) -> bool:
        is_fixed = not (of_kind(Integral, limit) or terminals(limit) & unknown)
        return limit is None or (is_fixed and _number(limit, 0) == {"lower": -np.inf, "upper": np.inf}.get(side))

    if given["equals"] is not None and (given["lower"] is not None or given["upper"] is not None):
        constraint.limits()
    zero: Any = 0
    sides = {side: bounds.capped(limit, unknown) for side, limit in given.items() if not is_open(side, limit)}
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
        found: dict[str, LimitedIntegral] = {}
        if isinstance(constraint, IntegralConstraint):
            integrals |= (found := _integrals(name, constraint, state, declared, evolution))
        else:
            inequalities += _inequalities(name, constraint, [state, *(entry.function for entry in declared)])
        for each in sorted(names & {name, *found}):
            raise ProblemError(f"The constraint name '{each}' is taken.")
        names |= {name, *found}
    return inequalities, integrals
