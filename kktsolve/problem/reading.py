"""From the user's arguments to a ``Statement``, or to a message that says what is wrong with them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import compress
from typing import Any

import firedrake as fd

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.problem import bounds, spaces, validation
from kktsolve.problem.aliases import Aliases
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list, keys_of, symbols
from kktsolve.problem.conditions import sorted_conditions
from kktsolve.problem.constraints import IntegralConstraint, sorted_constraints, state_inequalities
from kktsolve.problem.controls import read_controls, roles_of
from kktsolve.problem.evolution import clock_functions, moves_mesh, read_evolution
from kktsolve.problem.expressions import uses
from kktsolve.problem.functionals import Composite, Functional, Integral, Rate, existing_rates, forms_of, of_kind
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.inference.priors import checked_priors
from kktsolve.problem.meshes import meshes_of
from kktsolve.problem.statement import Condition, Evolution, Observed, Statement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


def read(given: Arguments, given_state: fd.Function | None, scenario: Mapping[Any, Array] | None = None) -> Statement:
    """``given_state`` stands for the state in the initial value, since the state itself changes during a solve.

    One of several scenarios comes with the coefficients of each key.
    """
    state, groups = given.state, checked_unknowns(given)
    controls = [function for group in groups.values() for function in group]
    unknowns, scenario = [state, *controls], scenario or {}
    _check_without_scenarios(given)
    for key, values in scenario.items():
        internals.write(key, values)
    resolve = aliases_of(given, unknowns, scenario)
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
        objective=_objective(arguments.objective, state, evolution),
        observed=tuple(_observed(entry, state, resolve) for entry in as_list(arguments.observations)),
        priors=checked_priors(as_list(arguments.prior), groups["parameters" if evolution else "control"]),
        conditions=conditions,
        control_conditions=control_conditions,
        nullspace=arguments.nullspace,
        state_sides=state_sides,
        inequalities=tuple(
            replace(each, expression=bounds.capped(each.expression, {*unknowns, *keys_of(given), *scenario}))
            for each in (*state_inequalities(state, state_sides), *inequalities, *of_bounds)
        ),
        integrals=integrals,
        evolution=evolution,
        scenario=scenario,
        limits=tuple(
            limit
            for each in as_list(arguments.constraints)
            if isinstance(each, IntegralConstraint)
            for limit in (each.lower, each.upper, each.equals)
        ),
    )
    _check_whole(statement)
    return statement


def checked_unknowns(given: Arguments) -> dict[str, list[fd.Function]]:
    """Return the controls of each role."""
    groups = {role: as_list(entry[0]) for role, entry in roles_of(given).items()}
    validation.check_unknowns(given.state, groups)
    return groups


def _check_without_scenarios(given: Arguments) -> None:
    for name in ("scenario_weights", "risk", *(() if isinstance(given, TransientArguments) else ["ensemble"])):
        if getattr(given, name) is not None:
            raise ProblemError(f"{name} needs scenarios, as in scenarios={{kappa: [0.5, 1, 2]}}.")
    if any(getattr(each, "scenario", None) is not None for each in as_list(given.observations)):
        message = "The observations name scenarios, but the problem has none. All of them are fitted with one state."
        warnings.warn(message, SolverWarning, stacklevel=6)


def aliases_of(given: Arguments, unknowns: Sequence[fd.Function], scenario: Mapping[Any, Array]) -> Aliases:
    keys = [key for key in scenario if isinstance(key, fd.Function)]
    return Aliases([*unknowns, *existing_rates(unknowns), *clock_functions(given), *keys])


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

    evolution = statement.evolution
    return replace(
        _rewritten(given, aliases_of(given, statement.unknowns, statement.scenario)),
        bcs=conditions(statement.conditions),
        control_bcs=conditions(statement.control_conditions),
        observations=[
            observations.of_quantity(observed.quantity)
            for observations, observed in zip(as_list(given.observations), statement.observed, strict=True)
        ],
        **({"initial": evolution and evolution.initial} if getattr(given, "initial", None) is not None else {}),
    )


def _objective(objective: Any, state: fd.Function, evolution: Evolution | None) -> Functional | None:
    may_move = evolution is not None and moves_mesh(evolution.data)
    return None if objective is None else validation.check_functional("objective", objective, state, False, may_move)


def _observed(observations: Any, state: fd.Function, resolve: Aliases) -> Observed:
    if not isinstance(observations, Observations):
        raise ProblemError("observations must be a kktsolve.Observations, or a list of them.")
    # A copy is checked like new data, and later changes cannot reach it.
    return Observed(observations.of_quantity(None), state if observations.of is None else resolve(observations.of))


def _check_whole(statement: Statement) -> None:
    evolution = statement.evolution
    if not (statement.costs or statement.observed or statement.priors):
        raise ProblemError("The problem has no objective.")
    in_equation = [statement.equation, evolution and evolution.mass]
    validation.check_appears("state", statement.state, "the equation", in_equation)
    acting = [*statement.dynamics, *(condition.value for condition in statement.conditions)]
    everywhere = [each for group in statement.expressions.values() for each in group]
    for function in statement.unknowns[1:]:
        if spaces.is_real(function):
            validation.check_appears("control", function, "the equation, the objective or a constraint", everywhere)
        else:
            validation.check_appears(
                "control", function, "the equation, its boundary values or its initial value", acting
            )
    if any(uses(each, statement.unknowns) for each in statement.expressions["prior"]):
        raise ProblemError("The deviation, the length and the mean of a prior must not contain the state or a control.")
    _check_stand_ins(statement)
    for inequality in statement.inequalities:
        if len({*meshes_of(inequality.expression), inequality.space.mesh()}) > 1:
            raise ProblemError(
                f"The pointwise constraint or bound '{inequality.name}' mixes functions of a mesh and of a Submesh. "
                "Interpolate its data onto one of them; on=dx(submesh) says where a constraint holds."
            )
    for name, forms in statement.forms.items():
        for form in forms:
            validation.check_markers(name, form)
    world = evolution.ensemble.global_comm if evolution and evolution.ensemble else statement.mesh.comm
    observed = [entry.quantity for entry in statement.observed]
    others = {"initial value": [evolution and evolution.initial], "observed quantity": observed}
    validation.check_finite(world, {**others, **statement.expressions}, evolution.data if evolution else ())


def _check_stand_ins(statement: Statement) -> None:
    """Anywhere but in their own places, integrals and rates would silently be zero."""
    evolution = statement.evolution
    others = [entry.quantity for entry in statement.observed] + [evolution and evolution.initial]
    others += [each for entry in statement.declared for each in (*entry.sides[0], *entry.sides[1], entry.sparsity)]
    others += symbols(evolution.data) if evolution else ()
    everywhere = [*others, *(each for group in statement.expressions.values() for each in group)]
    if of_kind(Integral, *everywhere):
        raise ProblemError(
            "An Integral stands inside a form, a condition or a bound. Give the state a Real field m instead, "
            "with the test function n and the equation (m / volume - integrand) * n * dx."
        )
    running = forms_of(statement.objective)
    running += [form for each in statement.integrals.values() if not each.is_terminal for form in forms_of(each.form)]
    for each in statement.functionals:
        running += compress(each.forms, each.over_time) if isinstance(each, Composite) else ()
    running += [inequality.expression for inequality in statement.inequalities]
    in_time = {entry.function for entry in statement.declared if evolution and entry.role == "control"}
    for found in of_kind(Rate, *everywhere):
        if found.of not in in_time:
            raise ProblemError(f"rate needs a control of a TransientProblem, which '{found.of.name()}' is not.")
    if of_kind(Rate, *(each for each in everywhere if not any(each is form for form in running))):
        raise ProblemError(
            "The rate of a control may stand only where it is integrated over time, or in a PointwiseConstraint. "
            "Elsewhere, make that control a field of the state, and its rate the control."
        )
