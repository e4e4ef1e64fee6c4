"""From the user's arguments to a ``Statement``, or to a message that says what is wrong with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, validation
from kktsolve.problem.aliases import Aliases
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.conditions import sorted_conditions
from kktsolve.problem.constraints import sorted_constraints, state_inequalities
from kktsolve.problem.controls import read_controls, roles_of
from kktsolve.problem.evolution import clock_functions, read_evolution
from kktsolve.problem.observations import Observations
from kktsolve.problem.statement import Condition, Observed, Statement


def read(given: Arguments, given_state: fd.Function | None) -> Statement:
    """``given_state`` stands for the state in the initial value, since the state itself changes during a solve."""
    state, groups = given.state, {role: as_list(entry[0]) for role, entry in roles_of(given).items()}
    validation.check_unknowns(state, groups)
    controls = [function for group in groups.values() for function in group]
    unknowns = [state, *controls]
    resolve = Aliases([*unknowns, *clock_functions(given)])
    arguments = _rewritten(given, resolve)

    roles = roles_of(arguments)
    declared, of_bounds = read_controls(roles, unknowns)
    evolution = read_evolution(arguments, declared, given_state) if isinstance(arguments, TransientArguments) else None
    if not isinstance(arguments.nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
        raise ProblemError("nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
    conditions, control_conditions = sorted_conditions(arguments, controls, resolve)
    (pair,) = bounds.pair_for_each("state_bounds", arguments.state_bounds, [state])
    state_sides = bounds.sides("state_bounds", pair, state)
    taken = {inequality.name for inequality in of_bounds}
    inequalities, integrals = sorted_constraints(as_list(arguments.constraints), state, declared, evolution, taken)
    statement = Statement(
        state=state,
        declared=tuple(declared),
        is_listed={role: isinstance(entry[0], list | tuple) for role, entry in roles.items() if groups[role]},
        equation=validation.check_form("equation", arguments.equation, 1, state),
        objective=_objective(arguments.objective, state),
        observed=tuple(_observed(entry, state, resolve) for entry in as_list(arguments.observations)),
        conditions=conditions,
        control_conditions=control_conditions,
        nullspace=arguments.nullspace,
        state_sides=state_sides,
        inequalities=(*state_inequalities(state, state_sides), *inequalities, *of_bounds),
        integrals=integrals,
        evolution=evolution,
    )
    _check_whole(statement)
    return statement


def _rewritten(given: Arguments, resolve: Aliases) -> Arguments:
    return replace(given, **{f.name: resolve(getattr(given, f.name)) for f in fields(given) if f.name != "times"})


def resolved(given: Arguments, statement: Statement) -> Arguments:
    """Return arguments for the same statement in which no two Functions share memory, so each can be copied."""

    def conditions(group: Sequence[Condition]) -> list[Any]:
        is_plain = [type(each.bc) is fd.DirichletBC for each in group]
        return [
            fd.DirichletBC(each.bc.function_space(), each.value, each.bc.sub_domain) if plain else each.bc
            for each, plain in zip(group, is_plain, strict=True)
        ]

    return replace(
        _rewritten(given, Aliases([*statement.unknowns, *clock_functions(given)])),
        bcs=conditions(statement.conditions),
        control_bcs=conditions(statement.control_conditions),
        observations=[observations.of_quantity(quantity) for observations, quantity in statement.observed],
        **({"initial": statement.evolution.initial} if statement.evolution else {}),
    )


def _objective(objective: Any, state: fd.Function) -> ufl.Form | None:
    return None if objective is None else validation.check_form("objective", objective, 0, state)


def _observed(observations: Any, state: fd.Function, resolve: Aliases) -> Observed:
    if not isinstance(observations, Observations):
        raise ProblemError("observations must be a kktsolve.Observations, or a list of them.")
    # A copy is checked like new data, and later changes cannot reach it.
    return Observed(observations.of_quantity(None), state if observations.of is None else resolve(observations.of))


def _check_whole(statement: Statement) -> None:
    evolution = statement.evolution
    if not (statement.costs or statement.observed):
        raise ProblemError("The problem has no objective.")
    in_equation = [statement.equation, evolution and evolution.mass]
    validation.check_appears("state", statement.state, "the equation", in_equation)
    acting = [*statement.dynamics, *(condition.value for condition in statement.conditions)]
    for entry in statement.declared:
        place = "the equation, its boundary values or its initial value"
        validation.check_appears("control", entry.function, place, acting)
    for name, forms in statement.forms.items():
        for form in forms:
            validation.check_markers(name, form, statement.mesh)
    world = evolution.ensemble.global_comm if evolution and evolution.ensemble else statement.mesh.comm
    observed = [entry.quantity for entry in statement.observed]
    others = {"initial value": [evolution and evolution.initial], "observed quantity": observed}
    validation.check_finite(world, {**others, **statement.expressions})
