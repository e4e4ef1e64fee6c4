"""One quadrature rule for an integral and all its derivatives: the one that ``assemble`` would choose."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.checks import is_cellwise_constant

from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of
from kktsolve.problem.meshes import overlapping_markers
from kktsolve.runtime import firedrake_internals as internals

_C = ufl.classes
_NOT_POLYNOMIAL = (
    _C.MathFunction,
    _C.BesselFunction,
    _C.Atan2,
    _C.Condition,
    _C.Abs,
    _C.MinValue,
    _C.MaxValue,
    _C.Inverse,
)
_UNSET = None, "auto", "default", -1
# Nested iteration meets the same forms on every mesh, and estimating a degree is slow.
_ESTIMATES: dict[tuple[Any, ...], dict[tuple[Any, ...], Any]] = {}


def _settings(given: Mapping[str, Any]) -> dict[str, Any]:
    names = "quadrature_degree", "max_quadrature_degree", "quadrature_rule"
    return {name: given[name] for name in names if given.get(name) not in _UNSET}


def _is_open(integral: Any) -> bool:
    own = _settings(integral.metadata())
    return "quadrature_degree" not in own and isinstance(own.get("quadrature_rule", ""), str)


def is_integrated_exactly(form: ufl.Form) -> bool:
    """Return whether the rules that are left to the form compiler make no error, so that finer ones give the same."""

    def is_polynomial(node: Any) -> bool:
        if isinstance(node, _C.Power) and isinstance(node.ufl_operands[1], _C.IntValue):
            return int(node.ufl_operands[1]) >= 0 or is_cellwise_constant(node)
        if isinstance(node, _C.Division):
            return is_cellwise_constant(node.ufl_operands[1])
        if isinstance(node, fd.Function):
            return not any("Quadrature" in spaces.scalar_element(field).family() for field in node.function_space())
        return not isinstance(node, (*_NOT_POLYNOMIAL, _C.Power)) or is_cellwise_constant(node)

    return all(
        integral.ufl_domain().is_piecewise_linear_simplex_domain()
        and not (_settings(fd.parameters["form_compiler"]) or "max_quadrature_degree" in integral.metadata())
        and all(map(is_polynomial, ufl.corealg.traversal.unique_pre_traversal(integral.integrand())))
        for integral in form.integrals()
        if _is_open(integral)
    )


def _estimates(form: ufl.Form) -> dict[tuple[Any, ...], Any]:
    if form.empty():
        return {}
    key = form.signature(), *map(internals.submesh_key, form.integrals())
    if key not in _ESTIMATES:
        _ESTIMATES[key] = internals.estimated_degrees(form)
    return _ESTIMATES[key]


def _markers(integral: Any) -> list[Any]:
    return np.atleast_1d(integral.subdomain_id()).tolist()


def _estimate(estimates: Mapping[tuple[Any, ...], Any], integral: Any, marker: Any) -> Any:
    return estimates.get(internals.integral_key(integral, marker))


def _with_degree(integral: Any, degree: Any, **changes: Any) -> Any:
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree}, **changes)


def with_exact_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each open integral its own estimated degree, whatever the user's global settings."""
    groups = defaultdict(list)
    for integral in form.integrals():
        groups[integral.integral_type(), integral.subdomain_id(), _is_open(integral)].append(integral)
    fixed = []
    for (_, _, is_open), group in groups.items():
        degree = max(map(np.max, _estimates(ufl.Form(group)).values()), default=0) if is_open else None
        fixed += [_with_degree(integral, int(degree)) if degree is not None else integral for integral in group]
    return ufl.Form(fixed)


def unreduced(form: ufl.Form) -> ufl.Form:
    """Shield one of our own forms from the user's global settings."""
    return with_exact_quadrature(form) if _settings(fd.parameters["form_compiler"]) else form


def _tested_by(form: ufl.Form, fields: Collection[int]) -> ufl.Form:
    """Return the equations of some fields of a residual, with zeros for the others."""
    (test,) = form.arguments()
    numbers = [field for field, space in enumerate(test.function_space()) for _ in range(space.value_size)]
    entries = [entry if field in fields else 0 for field, entry in zip(numbers, components_of(test), strict=True)]
    return fd.replace(form, {test: ufl.as_vector(entries)})


def _with_lasting_markers(form: ufl.Form) -> ufl.Form:
    """Where markers overlap, they change what an unmarked term means. So its derivatives must keep them."""
    zeros = [
        each.reconstruct(integrand=fd.Constant(0.0) * each.integrand(), subdomain_id=marker)
        for each in form.integrals()
        for marker in overlapping_markers(form, each)
    ]
    return form + ufl.Form(zeros) if zeros else form


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Fix every rule. Otherwise each derivative would get one of its own, and not be exact for the discrete problem."""
    form = _with_lasting_markers(form)
    if is_integrated_exactly(form):
        return with_exact_quadrature(form)
    closed = [integral for integral in form.integrals() if not _is_open(integral)]
    form = ufl.algorithms.expand_derivatives(ufl.Form([i for i in form.integrals() if _is_open(i)]))
    arguments = form.arguments()
    if not arguments or len(arguments[0].function_space()) == 1:
        return ufl.Form([*closed, *_as_compiled(form, _estimates(form))])
    # Firedrake compiles the equation of each field alone.
    (test,), alike = arguments, defaultdict(list)
    for field in range(len(test.function_space())):
        alike[frozenset(_estimates(internals.form_block(form, (field,))).items())].append(field)
    for estimates, fields in alike.items():
        closed += _as_compiled(_tested_by(form, fields) if len(alike) > 1 else form, dict(estimates))
    return ufl.Form(closed)


def _as_compiled(form: ufl.Form, estimates: Mapping[tuple[Any, ...], Any]) -> Iterator[Any]:
    """Yield the integrals with their degrees. One over the whole domain shares the rule of each marked part."""
    elements = [spaces.scalar_element(field) for function in form.coefficients() for field in function.function_space()]
    of_elements = [element.degree() for element in elements if "Quadrature" in element.family()]

    def degree(integral: Any, marker: Any) -> Any:
        estimate = _estimate(estimates, integral, marker)
        settings = {**_settings(fd.parameters["form_compiler"]), **_settings(integral.metadata())}
        if estimate is None:
            return None
        limit = settings.get("max_quadrature_degree", np.inf)
        automatic = of_elements[0] if of_elements else limit if np.max(estimate) > limit else estimate
        return settings.get("quadrature_degree", automatic)

    marked = sorted({key[1] for key in estimates} - {"everywhere"})
    for integral in form.integrals():
        for marker in _markers(integral):
            if (own := degree(integral, marker)) is None:
                continue
            yield _with_degree(integral, own, subdomain_id=marker)
            for part in marked if marker == "everywhere" else ():
                if degree(integral, part) not in (None, own):
                    yield _with_degree(integral, degree(integral, part), subdomain_id=part)
                    yield _with_degree(-integral, own, subdomain_id=part)
