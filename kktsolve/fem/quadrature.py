"""One quadrature rule for an integral and all its derivatives."""

from __future__ import annotations

from typing import Any

import ufl

from kktsolve import firedrake_internals as internals

# Nested iteration meets the same forms on every mesh, and estimating a degree is slow.
_DEGREES: dict[str, int] = {}


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each integral the rule that ``assemble`` would choose.

    Otherwise each derivative would get a rule of its own, and not be exact for the discrete problem.
    """

    def is_open(integral: Any) -> bool:
        metadata = integral.metadata()
        return "quadrature_degree" not in metadata and isinstance(metadata.get("quadrature_rule", ""), str)

    def key(integral: Any) -> tuple[Any, ...]:
        return integral.integral_type(), integral.subdomain_id()

    degrees = {}
    for group in dict.fromkeys(key(integral) for integral in form.integrals() if is_open(integral)):
        part = ufl.Form([integral for integral in form.integrals() if is_open(integral) and key(integral) == group])
        if part.signature() not in _DEGREES:
            _DEGREES[part.signature()] = internals.estimated_degree(part)
        degrees[group] = _DEGREES[part.signature()]
    return ufl.Form(
        [
            integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degrees[key(integral)]})
            if is_open(integral)
            else integral
            for integral in form.integrals()
        ]
    )
