"""Checks that turn a badly posed problem into a message. Every rank reaches the same verdict."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.problem import spaces
from kktsolve.problem.expressions import ordered_terminals, terminals
from kktsolve.problem.functionals import Functional, Integral, composite, is_function_of_numbers, of_kind
from kktsolve.problem.meshes import are_related, check_measures, meshes_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Comm, count


def check_functional(
    name: str, value: Any, state: fd.Function, is_terminal: bool, may_move: bool = False
) -> Functional:
    """Return a form without arguments, or a function of such forms."""
    if not is_function_of_numbers(value):
        return check_form(name, value, 0, state)
    functional = composite(name, value, spaces.mesh_of(state), may_move)
    for form in functional.forms:
        check_form(f"form of an Integral in the {name}", form, 0, state)
    if any(functional.over_time) and not is_terminal:
        raise ProblemError(
            f"The {name} has an Integral over time, which belongs in the terminal_objective of a TransientProblem, "
            "or in a constraint with terminal=True."
        )
    return functional


def check_form(name: str, form: Any, arity: int, state: fd.Function) -> ufl.Form:
    """Return ``form`` if it is a functional (arity 0) or a residual (arity 1) on the state's mesh."""
    if isinstance(form, ufl.equation.Equation):
        raise ProblemError(f"Write the {name} as a residual form F, not as 'F == 0' or 'a == L'.")
    if isinstance(form, ufl.core.expr.Expr):
        hint = " Beside other integrals, write kktsolve.Integral(f * dx)." * bool(of_kind(Integral, form))
        raise ProblemError(f"The {name} is an expression, not a form. Multiply it by a measure such as dx.{hint}")
    if not isinstance(form, ufl.Form) or form.empty():
        raise ProblemError(f"The {name} must be a non-empty UFL form, not {type(form).__name__}.")
    if form.base_form_operators():
        raise ProblemError(
            f"The {name} contains an interpolation or external operator, which kktsolve cannot differentiate twice. "
            "For measurements at points, pass observations=kktsolve.Observations(...)."
        )
    try:
        # UFL turns 0 * v into a zero without a test function.
        terms = [each for each in form.integrals() if not isinstance(each.integrand(), ufl.classes.Zero)]
        found = {len(ufl.algorithms.extract_arguments(integral)) for integral in terms or form.integrals()}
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
    check_measures(name, form)
    if arity and arguments[0].function_space() != state.function_space():
        raise ProblemError(f"The test function of the {name} must come from the space of the state.")
    return form


def check_mesh(name: str, expression: Any, state: fd.Function) -> None:
    mesh = spaces.mesh_of(state)
    for function in terminals(expression):
        if isinstance(function, fd.Function) and not all(
            are_related(f.mesh(), mesh) for f in function.function_space()
        ):
            raise ProblemError(
                f"The function '{function.name()}' in the {name} lives on a different mesh from the state, "
                "and not on a Submesh of it. Interpolate it onto the state's mesh first."
            )
    if not all(are_related(domain, mesh) for domain in meshes_of(expression)):
        raise ProblemError(f"The {name} uses a different mesh from the state.")


def check_unknowns(state: Any, controls: Mapping[str, Sequence[Any]]) -> None:
    named = [("state", state), *((role, function) for role, group in controls.items() for function in group)]
    for role, function in named:
        if not isinstance(function, fd.Function):
            kind, hint = type(function).__name__, _in_place_of_a_constant(function)
            raise ProblemError(f"The {role} must be a Firedrake Function, not {kind}.{hint}")
        check_mesh(role, function, state)
        if len({field.mesh() for field in function.function_space()}) > 1:
            raise ProblemError(f"The fields of the {role} '{function.name()}' must be on one mesh.")
        fields = [*map(spaces.is_real, function.subfunctions)]
        if role == "state" and (all(fields) or any(f.ufl_shape for f in function.subfunctions if spaces.is_real(f))):
            raise ProblemError(
                "The state needs a field on the mesh, and a Real space of its own for each number: "
                "R = FunctionSpace(mesh, 'R', 0); Function(V * R * R). For an ODE alone, use OdeProblem."
            )
        if role != "state" and len(fields) > 1 and any(fields):
            raise ProblemError(
                f"The {role} mixes a Real space with others. Write {role}=[Function(V), Function(R)] instead."
            )
    if len(named) == 1:
        raise ProblemError("The problem has no control.")


def _in_place_of_a_constant(value: Any) -> str:
    if not isinstance(value, fd.Constant | int | float):
        return ""
    values = internals.read(value).tolist() if isinstance(value, fd.Constant) else [value]
    if len(values) == 1:
        return f" Write this in its place, in the forms too: Function(FunctionSpace(mesh, 'R', 0), val={values[0]!r})"
    return (
        " Write this in its place, in the forms too: "
        f"Function(VectorFunctionSpace(mesh, 'R', 0, dim={len(values)}), val={values!r})"
    )


def check_ensemble(ensemble: Any, mesh: Any, shares: int, excess: str) -> None:
    if not isinstance(ensemble, fd.Ensemble):
        raise ProblemError(f"ensemble must be a Firedrake Ensemble, not {type(ensemble).__name__}.")
    if mesh.comm.size != ensemble.comm.size:
        raise ProblemError("With an ensemble, the mesh must be built with comm=ensemble.comm.")
    if ensemble.ensemble_comm.size > shares:
        raise ProblemError(f"There are more {excess}.")
    # An ensemble frees its communicators when it goes, and a result on this mesh may outlive the problem.
    vars(mesh)["_kktsolve_ensemble"] = ensemble


def check_appears(role: str, function: fd.Function, place: str, expressions: Iterable[Any]) -> None:
    present = set().union(*map(terminals, expressions))
    if function not in present:
        raise ProblemError(f"The {role} '{function.name()}' appears nowhere in {place}.")


def check_markers(name: str, form: ufl.Form) -> None:
    """Refuse an integral over a marker that the mesh lacks, which for cells Firedrake takes to be zero."""
    for kind, mesh, marker in dict.fromkeys(
        (i.integral_type(), i.ufl_domain(), i.subdomain_id()) for i in form.integrals()
    ):
        if isinstance(marker, str):
            continue
        if not spaces.size_of(ufl.Measure(kind, domain=mesh, subdomain_id=marker)):
            raise ProblemError(
                f"The {name} integrates over {kind.replace('_', ' ')}s marked {marker}, but there are none."
            )


def check_finite(comm: Comm, expressions: Mapping[str, Iterable[Any]], set_later: Collection[Any]) -> None:
    for name, group in expressions.items():
        for terminal in (each for each in ordered_terminals(*group) if each not in set_later):
            is_function = isinstance(terminal, fd.Function)
            if count(comm, ~np.isfinite(internals.read(terminal))):
                what = f"The function '{terminal.name()}'" if is_function else "A Constant"
                raise ProblemError(f"{what} in the {name} contains NaN or infinite values.")


def warn_of_vanishing_costs(costs: Sequence[ufl.Form], unknowns: Sequence[fd.Function]) -> None:
    """A regularisation that is zero for every function of a space leaves the problem without one."""
    nodes = set().union(*(ufl.algorithms.extract_type(cost, ufl.core.operator.Operator) for cost in costs))
    expanded = map(ufl.algorithms.expand_derivatives, costs)
    nodes = nodes.union(*(ufl.algorithms.extract_type(cost, ufl.classes.Grad) for cost in expanded))
    for function in (each for each in unknowns if not spaces.is_real(each)):
        space, mesh = function.function_space(), spaces.mesh_of(function)
        degree, reasons = max(map(spaces.degree, space)), []
        if degree and all(spaces.is_nodal(field) for field in space):
            too_high = reduce(lambda each, _: ufl.grad(each), range(degree + 1), function)
            is_flat = mesh.is_piecewise_linear_simplex_domain() and too_high in nodes
            is_harmonic = degree == 1 and ufl.div(ufl.grad(function)) in nodes
            reasons += [f"a derivative of order {degree + 1}, which is zero in each cell"] * (is_flat or is_harmonic)
        if not function.ufl_shape and spaces.is_continuous(space) and ufl.jump(function) in nodes:
            reasons.append("a jump, which is zero in a continuous space")
        for reason in reasons:
            message = f"A term of the objective vanishes: of '{function.name()}' (degree {degree}) it takes {reason}."
            warnings.warn(message, SolverWarning, stacklevel=4)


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
