"""From the user's arguments to a ``Statement``, or to a message that says what is wrong with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, validation
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.conditions import sorted_conditions
from kktsolve.problem.constraints import sorted_constraints, state_inequalities
from kktsolve.problem.evolution import read_evolution
from kktsolve.problem.observations import Observations
from kktsolve.problem.statement import Declared, Statement

# For each role of control: its Functions, bounds and sparsity.
Roles = Mapping[str, tuple[Any, Any, Any]]


def read(arguments: Arguments, given_state: fd.Function | None) -> Statement:
    """``given_state`` stands for the state in the initial value, since the state itself changes during a solve."""
    state, roles = arguments.state, _roles(arguments)
    validation.check_unknowns(state, {role: as_list(given[0]) for role, given in roles.items()})
    declared = _declared(roles)
    controls = [entry.function for entry in declared]
    evolution = read_evolution(arguments, declared, given_state) if isinstance(arguments, TransientArguments) else None
    equation = validation.check_form("equation", arguments.equation, 1, state)
    objective = _objective(arguments.objective, state)
    observations = as_list(arguments.observations)
    if not all(isinstance(entry, Observations) for entry in observations):
        raise ProblemError("observations must be a kktsolve.Observations, or a list of them.")
    if not isinstance(arguments.nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
        raise ProblemError("nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
    conditions, control_conditions = sorted_conditions(arguments, controls)
    (pair,) = bounds.pair_for_each("state_bounds", arguments.state_bounds, [state])
    state_sides = bounds.sides("state_bounds", pair, state)
    inequalities, integrals = sorted_constraints(as_list(arguments.constraints), [state, *controls])
    statement = Statement(
        state=state,
        declared=tuple(declared),
        is_listed={role: isinstance(given, list | tuple) for role, (given, _, _) in roles.items() if as_list(given)},
        equation=equation,
        objective=objective,
        observations=tuple(observations),
        conditions=conditions,
        control_conditions=control_conditions,
        nullspace=arguments.nullspace,
        state_sides=state_sides,
        inequalities=(*state_inequalities(state, state_sides), *inequalities),
        integrals=integrals,
        evolution=evolution,
    )
    _check_whole(statement)
    return statement


def _roles(arguments: Arguments) -> Roles:
    if not isinstance(arguments, TransientArguments):
        return {"control": (arguments.control, arguments.control_bounds, arguments.sparsity)}
    has_control, limits = arguments.control is not None, (arguments.control_bounds, arguments.parameter_bounds)
    if not has_control and arguments.parameter_bounds is None:
        limits = limits[::-1]
    return {
        "control": (arguments.control, limits[0], arguments.sparsity if has_control else 0),
        "parameters": (arguments.parameters, limits[1], 0 if has_control else arguments.sparsity),
    }


def _declared(roles: Roles) -> list[Declared]:
    declared = []
    for role, (given, limits, sparsity) in roles.items():
        functions, name = as_list(given), bounds.argument_name(role)
        pairs = bounds.pair_for_each(name, limits, functions)
        weights: Sequence[Any] = sparsity if isinstance(sparsity, list | tuple) else [sparsity] * len(functions)
        if len(weights) != len(functions):
            raise ProblemError("sparsity must be one number, or a list with one for each control.")
        for function, pair, weight in zip(functions, pairs, weights, strict=True):
            declared.append(Declared(role, function, bounds.sides(name, pair, function), weight))
            bounds.warn_if_only_nodal(pair, function)
    return declared


def _objective(objective: Any, state: fd.Function) -> ufl.Form | None:
    return None if objective is None else validation.check_form("objective", objective, 0, state)


def _check_whole(statement: Statement) -> None:
    evolution = statement.evolution
    if not (statement.costs or statement.observations):
        raise ProblemError("The problem has no objective.")
    validation.check_appears(
        "state", statement.state, "the equation", [statement.equation, evolution and evolution.mass]
    )
    acting = [*statement.dynamics, *(condition.value for condition in statement.conditions)]
    for entry in statement.declared:
        place = "the equation, its boundary values or its initial value"
        validation.check_appears("control", entry.function, place, acting)
    for name, forms in statement.forms.items():
        for form in forms:
            validation.check_markers(name, form, statement.mesh)
    world = evolution.ensemble.global_comm if evolution and evolution.ensemble else statement.mesh.comm
    validation.check_finite(world, {"initial value": [evolution and evolution.initial], **statement.expressions})
