"""Reading the controls, with their bounds and L1 weights."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, spaces
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.constraints import finest_space
from kktsolve.problem.elements import Bounding, bound_space, bounding
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.statement import Declared, Inequality

# For each role of control: its Functions, bounds and sparsity.
Roles = Mapping[str, tuple[Any, Any, Any]]
# Users expect plain bounds to hold to rounding, so those that become constraints get this share of the tolerance.
_PLAIN_BOUND_TOLERANCE = 1e-4


def roles_of(arguments: Arguments) -> Roles:
    if not isinstance(arguments, TransientArguments):
        return {"control": (arguments.control, arguments.control_bounds, arguments.sparsity)}
    has_control, limits = arguments.control is not None, (arguments.control_bounds, arguments.parameter_bounds)
    if not has_control and arguments.parameter_bounds is None:
        limits = limits[::-1]
    return {
        "control": (arguments.control, limits[0], arguments.sparsity if has_control else 0),
        "parameters": (arguments.parameters, limits[1], 0 if has_control else arguments.sparsity),
    }


def read_controls(roles: Roles, unknowns: Sequence[fd.Function]) -> tuple[list[Declared], list[Inequality]]:
    """Return the controls, and those of their bounds that are no box for the coefficients."""
    declared: list[Declared] = []
    inequalities: list[Inequality] = []
    for role, (given, limits, sparsity) in roles.items():
        functions, name = as_list(given), bounds.argument_name(role)
        pairs = bounds.pair_for_each(name, limits, functions)
        weights: Sequence[Any] = sparsity if isinstance(sparsity, list | tuple) else [sparsity] * len(functions)
        if len(weights) != len(functions):
            raise ProblemError("sparsity must be one number, or a list with one for each control.")
        for number, (function, pair, weight) in enumerate(zip(functions, pairs, weights, strict=True)):
            if terminals(weight).intersection(unknowns):
                raise ProblemError(
                    "sparsity must not contain the state or a control. Put such a term in the objective."
                )
            sides, label = bounds.sides(name, pair, function), f"{role}_{number}" if len(functions) > 1 else role
            inequalities += _as_constraints(label, function, sides, unknowns)
            lower, upper = (_box(side, function, unknowns) for side in sides)
            declared.append(Declared(role, function, (lower, upper), weight))
    return declared, inequalities


def _box(side: Sequence[Any], function: fd.Function, unknowns: Collection[fd.Function]) -> list[Any]:
    def is_box(entry: Any, field: Any) -> bool:
        has_coefficients = bounding(field) is not Bounding.VERTEX_CONSTRAINTS or spaces.is_nodal(field)
        return has_coefficients and not terminals(entry).intersection(unknowns)

    pairs = zip(side, spaces.component_fields(function.function_space()), strict=True)
    return [entry if entry is not None and is_box(entry, field) else None for entry, field in pairs]


def _as_constraints(
    label: str, function: fd.Function, sides: tuple[list[Any], list[Any]], unknowns: Sequence[fd.Function]
) -> Iterator[Inequality]:
    fields, components = spaces.component_fields(function.function_space()), components_of(function)
    for word, sign, side in zip(("lower", "upper"), (-1, 1), sides, strict=True):
        for index, entry in enumerate(side):
            present = terminals(entry).intersection(unknowns)
            if bounds.is_absent(entry):
                continue
            if not present and bounding(fields[index]) is not Bounding.VERTEX_CONSTRAINTS:
                continue
            if function in present and len(components) == 1:
                raise ProblemError(
                    f"The {word} bound of '{function.name()}' contains that control itself. For its present values, "
                    "use a copy: u.copy(deepcopy=True). For a condition on it, use a PointwiseConstraint."
                )
            name, expression = f"{label}_{word}{f'_{index}' * (len(side) > 1)}", sign * (components[index] - entry)
            if spaces.is_real(function):
                space = finest_space(name, expression, unknowns)
            else:
                space = spaces.scalar_space(bound_space(fields[index].collapse()))
            yield Inequality(name, 0, 1, expression, space, None, function, 1.0 if present else _PLAIN_BOUND_TOLERANCE)
