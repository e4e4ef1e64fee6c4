"""Checks that turn a badly posed problem into a message. Every rank reaches the same verdict."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.linalg.parallel import Comm, count
from kktsolve.problem import spaces
from kktsolve.problem.expressions import ordered_terminals, terminals


def check_form(name: str, form: Any, arity: int, state: fd.Function) -> ufl.Form:
    """Return ``form`` if it is a functional (arity 0) or a residual (arity 1) on the state's mesh."""
    if isinstance(form, ufl.equation.Equation):
        raise ProblemError(f"Write the {name} as a residual form F, not as 'F == 0' or 'a == L'.")
    if isinstance(form, ufl.core.expr.Expr):
        raise ProblemError(f"The {name} is an expression, not a form. Multiply it by a measure such as dx.")
    if not isinstance(form, ufl.Form) or form.empty():
        raise ProblemError(f"The {name} must be a non-empty UFL form, not {type(form).__name__}.")
    if form.base_form_operators():
        raise ProblemError(
            f"The {name} contains an interpolation or external operator, which kktsolve cannot differentiate twice. "
            "For measurements at points, pass observations=kktsolve.Observations(...)."
        )
    try:
        found = {len(ufl.algorithms.extract_arguments(integral)) for integral in form.integrals()}
        arguments = form.arguments()
    except ValueError as error:
        raise ProblemError(f"The {name} mixes test functions of different spaces: {error}") from None
    if found != {arity}:
        wanted = "no test or trial function" if arity == 0 else "one test function and no trial function"
        hint = " Use the state Function where a TrialFunction would stand." if 2 in found and arity else ""
        raise ProblemError(
            f"The {name} has the wrong arity: each term must contain {wanted}, "
            f"but it has terms with {' and '.join(map(str, sorted(found)))} of them.{hint}"
        )
    check_mesh(name, form, state)
    if arity and arguments[0].function_space() != state.function_space():
        raise ProblemError(f"The test function of the {name} must come from the space of the state.")
    return form


def check_mesh(name: str, expression: Any, state: fd.Function) -> None:
    mesh = spaces.mesh_of(state)
    for function in terminals(expression):
        if isinstance(function, fd.Function) and any(sub.mesh() is not mesh for sub in function.function_space()):
            raise ProblemError(
                f"The function '{function.name()}' in the {name} lives on a different mesh from the state. "
                "Interpolate it onto the state's mesh first."
            )
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise ProblemError(f"The {name} uses a different mesh from the state.")


def check_unknowns(state: Any, controls: Mapping[str, Sequence[Any]]) -> None:
    named = [("state", state), *((role, function) for role, group in controls.items() for function in group)]
    for role, function in named:
        if not isinstance(function, fd.Function):
            hint = " For a number, use a Function in FunctionSpace(mesh, 'R', 0)." * isinstance(function, fd.Constant)
            raise ProblemError(f"The {role} must be a Firedrake Function, not {type(function).__name__}.{hint}")
        check_mesh(role, function, state)
        if (role == "state" or len(function.subfunctions) > 1) and any(map(spaces.is_real, function.subfunctions)):
            advice = "Use nullspace= or an integral constraint." if role == "state" else "Pass a list of Functions."
            raise ProblemError(f"The {role} has a field in a Real space, which is not supported there. {advice}")
    if len(named) == 1:
        raise ProblemError("The problem has no control.")


def check_appears(role: str, function: fd.Function, place: str, expressions: Iterable[Any]) -> None:
    present = set().union(*map(terminals, expressions))
    if function not in present:
        raise ProblemError(f"The {role} '{function.name()}' appears nowhere in {place}.")


def check_markers(name: str, form: ufl.Form, mesh: Any) -> None:
    """Refuse an integral over a marker that the mesh lacks, which for cells Firedrake takes to be zero."""
    for kind, marker in dict.fromkeys((i.integral_type(), i.subdomain_id()) for i in form.integrals()):
        if isinstance(marker, str):
            continue
        if not spaces.size_of(ufl.Measure(kind, domain=mesh, subdomain_id=marker)):
            raise ProblemError(
                f"The {name} integrates over {kind.replace('_', ' ')}s marked {marker}, but there are none."
            )


def check_finite(comm: Comm, expressions: Mapping[str, Iterable[Any]]) -> None:
    for name, group in expressions.items():
        for terminal in ordered_terminals(*group):
            is_function = isinstance(terminal, fd.Function)
            if count(comm, ~np.isfinite(internals.read(terminal))):
                what = f"The function '{terminal.name()}'" if is_function else "A Constant"
                raise ProblemError(f"{what} in the {name} contains NaN or infinite values.")


def checked_times(times: Any) -> np.ndarray:
    try:
        grid = np.array(times, float)
    except (TypeError, ValueError):
        raise ProblemError("times must be a sequence of numbers.") from None
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
        raise ProblemError("times must list at least two finite time points, such as numpy.linspace(0, 1, 11).")
    if (np.diff(grid) <= 0).any():
        index = int(np.argmax(np.diff(grid) <= 0)) + 1
        raise ProblemError(f"times must increase, but times[{index}] = {grid[index]:g} follows {grid[index - 1]:g}.")
    return grid
