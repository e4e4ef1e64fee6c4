"""Which unknown each Dirichlet condition belongs to."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.problem import validation
from kktsolve.problem.arguments import Arguments, as_list
from kktsolve.problem.expressions import as_expression
from kktsolve.problem.statement import Condition
from kktsolve.runtime import firedrake_internals as internals

Conditions = tuple[Condition, ...]


def value_of(bc: fd.DirichletBC) -> Any:
    return as_expression(internals.condition_value(bc))


def ancestry(space: Any) -> list[Any]:
    """Return a space, the one that it is a part of, and so on."""
    return [space, *([] if space.parent is None else ancestry(space.parent))]


def belongs_to(bc: fd.DirichletBC, function: fd.Function) -> bool:
    return function.function_space() in ancestry(bc.function_space())


def sorted_conditions(
    arguments: Arguments, controls: Sequence[fd.Function], resolve: Callable[[Any], Any]
) -> tuple[Conditions, Conditions]:
    """Return the conditions on the state, and those on the controls."""
    state, bcs, control_bcs = arguments.state, as_list(arguments.bcs), as_list(arguments.control_bcs)
    if not all(isinstance(bc, fd.DirichletBC) for bc in (*bcs, *control_bcs)):
        raise ProblemError("bcs and control_bcs must hold DirichletBCs.")
    moved = [bc for bc in bcs if not belongs_to(bc, state)]
    for bc in (*control_bcs, *moved):
        if not any(belongs_to(bc, control) for control in controls):
            hint = " For a field of a mixed state, use Z.sub(i) itself." * _resembles_a_field(bc, state)
            raise ProblemError(
                f"A DirichletBC is on a space or mesh that is neither the state's nor a control's.{hint}"
            )
    for bc in (bc for bc in moved if _resembles_a_field(bc, state)):
        message = (
            f"The DirichletBC on {bc.sub_domain!r} in bcs is on a control's space, so it fixes the control. "
            "Put it on Z.sub(i) if it is meant for the state, and otherwise under control_bcs."
        )
        warnings.warn(message, SolverWarning, stacklevel=5)
    on_state, on_controls = (
        tuple(Condition(bc, resolve(value_of(bc))) for bc in group)
        for group in ([bc for bc in bcs if belongs_to(bc, state)], control_bcs + moved)
    )
    for condition in on_state:
        validation.check_mesh("boundary conditions", condition.value, state)
    return on_state, on_controls


def _resembles_a_field(bc: fd.DirichletBC, state: fd.Function) -> bool:
    elements = {space.ufl_element() for space in ancestry(bc.function_space())}
    return any(part.ufl_element() in elements for field in state.function_space() for part in (field, field.sub(0)))
