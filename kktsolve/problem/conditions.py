"""Which unknown each Dirichlet condition belongs to."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.problem import validation
from kktsolve.problem.arguments import Arguments, as_list
from kktsolve.problem.expressions import as_expression
from kktsolve.problem.statement import Condition

Conditions = tuple[Condition, ...]


def value_of(bc: fd.DirichletBC) -> object:
    return as_expression(internals.condition_value(bc))


def belongs_to(bc: fd.DirichletBC, function: fd.Function) -> bool:
    space = bc.function_space()
    while space.parent is not None and space != function.function_space():
        space = space.parent
    return space == function.function_space()


def sorted_conditions(arguments: Arguments, controls: Sequence[fd.Function]) -> tuple[Conditions, Conditions]:
    """Return the conditions on the state, and those on the controls."""
    state, bcs, control_bcs = arguments.state, as_list(arguments.bcs), as_list(arguments.control_bcs)
    if not all(isinstance(bc, fd.DirichletBC) for bc in (*bcs, *control_bcs)):
        raise ProblemError("bcs and control_bcs must hold DirichletBCs.")
    on_state = tuple(Condition(bc, value_of(bc)) for bc in bcs if belongs_to(bc, state))
    control_bcs += [bc for bc in bcs if not belongs_to(bc, state)]
    for bc in control_bcs:
        if not any(belongs_to(bc, control) for control in controls):
            raise ProblemError("A DirichletBC is on a space or mesh that is neither the state's nor a control's.")
    for condition in on_state:
        validation.check_mesh("boundary conditions", condition.value, state)
    return on_state, tuple(Condition(bc, value_of(bc)) for bc in control_bcs)
