"""Reading the arguments that a time-dependent problem adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError, unknown_choice
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.problem import spaces, validation
from kktsolve.problem.arguments import Arguments, TransientArguments, keys_in_limits_alone, symbols
from kktsolve.problem.expressions import as_expression, components_of, terminals, uses
from kktsolve.problem.meshes import meshes_of
from kktsolve.problem.shapes.displacement import displacement_among
from kktsolve.problem.statement import Declared, Evolution
from kktsolve.runtime import firedrake_internals as internals

SCHEMES = {
    "dG0": Tableau(0, is_continuous=False),
    "dG1": Tableau(1, is_continuous=False),
    "dG2": Tableau(2, is_continuous=False),
    "cG1": Tableau(1, is_continuous=True),
    "cG2": Tableau(2, is_continuous=True),
}


def clock_functions(arguments: Arguments) -> list[fd.Function]:
    """Return the Functions that are set for each time point."""
    if not isinstance(arguments, TransientArguments):
        return []
    if not isinstance(arguments.data, Mapping | None):
        raise ProblemError("data must be a dictionary from Functions or Constants to their values in time.")
    return [target for target in (arguments.time, *(arguments.data or ())) if isinstance(target, fd.Function)]


def is_coordinates(key: Any) -> bool:
    return isinstance(key, fd.Function) and uses(key, [spaces.mesh_of(key).coordinates])


def moves_mesh(data: Mapping[Any, Any]) -> bool:
    """Return whether data in time move the mesh, or a submesh."""
    return any(map(is_coordinates, data))


def listed_value(values: Sequence[Any], tableau: Tableau, point: int, shape: tuple[int, ...]) -> Any:
    """Return what a value for each of the user's times says at a stage. Between those times it is linear."""
    step, stage = divmod(point + tableau.stages - 1, tableau.stages)
    share = float(tableau.nodes[stage])
    if share == 1:
        return values[step]
    before, after = values[step - 1], values[step]
    if next(symbols([before, after]), None) is None:
        return (1 - share) * np.array(before, float) + share * np.array(after, float)
    # Constants keep numbers out of the compiled expression.
    first, second = (as_expression(each if [*symbols(each)] else fd.Constant(each), shape) for each in (before, after))
    return fd.Constant(1 - share, name="before") * first + fd.Constant(share, name="after") * second


def read_evolution(
    arguments: TransientArguments, declared: Sequence[Declared], given_state: fd.Function | None
) -> Evolution:
    state, times = arguments.state, validation.checked_times(arguments.times)
    if not (isinstance(arguments.scheme, Tableau) or arguments.scheme in (*SCHEMES,)):
        raise unknown_choice("scheme", arguments.scheme, (*SCHEMES,))
    mesh, data = spaces.mesh_of(state), dict(arguments.data or {})
    _check_clock(arguments.time, data, len(times))
    if arguments.ensemble is not None:
        validation.check_ensemble(arguments.ensemble, mesh, len(times) - 1, "time ranks than time steps")
    if bool(arguments.periodic) == (arguments.initial is not None):
        raise ProblemError("Pass either initial, or periodic=True. The first guess of a periodic state is in state.")
    if arguments.periodic and len(times) < 3:
        raise ProblemError("A periodic state needs at least two time steps. For a steady one, use Problem.")
    test, dx = fd.TestFunction(state.function_space()), fd.dx(domain=mesh)
    mass, terminal = fd.inner(state, test) * dx if arguments.mass is None else arguments.mass, None
    validation.check_form("mass", mass, 1, state)
    if arguments.terminal_objective is not None:
        terminal = validation.check_functional(
            "terminal_objective", arguments.terminal_objective, state, True, moves_mesh(data)
        )
    initial = _initial(state if arguments.periodic else arguments.initial, state, declared)
    if state in terminals(initial):
        initial = fd.replace(initial, {state: state.copy(deepcopy=True) if given_state is None else given_state})
    roles = {entry.role for entry in declared if entry.function in terminals(initial)}
    if "control" in roles:
        raise ProblemError("The initial value contains a control that varies in time. Put it under parameters=.")
    return Evolution(
        times=times,
        scheme=arguments.scheme,
        tableau=SCHEMES.get(arguments.scheme, arguments.scheme),
        time=arguments.time,
        data=data,
        mass=mass,
        terminal_objective=terminal,
        initial=initial,
        initial_condition=_initial_condition(state, initial) if roles else None,
        ensemble=arguments.ensemble,
        is_periodic=bool(arguments.periodic),
        limit_keys={key for key in keys_in_limits_alone(arguments) if not is_coordinates(key)},
    )


def _initial_condition(state: fd.Function, initial: Any) -> ufl.Form:
    """It projects the initial value. If that moves with a shape it interpolates, as on a mesh that stays."""
    space, dx = state.function_space(), fd.dx(domain=spaces.mesh_of(state))
    if displacement_among([*terminals(initial)]) is None or not spaces.is_nodal(space):
        return fd.inner(state - initial, fd.TestFunction(space)) * dx
    products = [a * b for a, b in zip(*map(components_of, (state - initial, fd.TestFunction(space))), strict=True)]
    return sum(
        sum(own) * (dx if spaces.is_real(field) else dx(scheme=internals.nodal_rule(spaces.scalar_space(field))))
        for field, own in zip(space, spaces.by_field(products, space), strict=True)
    )


def _check_clock(time: Any, data: dict[Any, Any], points: int) -> None:
    if not (time is None or isinstance(time, fd.Constant) or (isinstance(time, fd.Function) and spaces.is_real(time))):
        raise ProblemError(f"time must be the Constant that the forms use for t, not {type(time).__name__}.")
    for target, source in data.items():
        if not isinstance(target, fd.Function | fd.Constant):
            raise ProblemError("The keys of data must be Functions or Constants.")
        if not callable(source) and not (hasattr(source, "__len__") and len(source) == points):
            raise ProblemError(f"Each value of data must be a function of t, or have {points} entries.")


def _initial(initial: Any, state: fd.Function, declared: Sequence[Declared]) -> Any:
    if isinstance(initial, fd.Function) and not spaces.is_real(initial):
        is_parameter = any(initial is entry.function for entry in declared)
        if initial.function_space() != state.function_space() and not is_parameter:
            raise ProblemError(
                f"The initial value '{initial.name()}' is in the wrong space: it must be in the state's. "
                "Interpolate or project it first."
            )
    try:
        initial = as_expression(initial, None if spaces.varies_in_space(initial) else state.ufl_shape)
    except (ValueError, TypeError):
        raise ProblemError("initial must be a Function, a UFL expression, a number or a tuple of them.") from None
    if initial.ufl_shape != state.ufl_shape:
        raise ProblemError(f"The initial value has shape {initial.ufl_shape}, but the state has {state.ufl_shape}.")
    validation.check_mesh("initial value", initial, state)
    if any(mesh is not spaces.mesh_of(state) for mesh in meshes_of(initial)):
        raise ProblemError(
            "The initial value contains a Function on a Submesh, which has no value in the rest of the domain. "
            "Use one on the state's mesh, times an indicator function."
        )
    return initial
