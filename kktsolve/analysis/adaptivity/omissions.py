"""The errors that an estimate cannot see, in words."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import ufl

from kktsolve.analysis.adaptivity.curved_boundary import has_plain_facets
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.transfer.richer_arguments import sampled_data
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, symbols
from kktsolve.problem.expressions import ordered_terminals, uses
from kktsolve.problem.functionals import Rate

_C = ufl.classes
_CELL_SIZES = (
    *(_C.CellDiameter, _C.CellVolume, _C.Circumradius, _C.FacetArea, _C.Jacobian, _C.JacobianInverse),
    *(_C.MaxCellEdgeLength, _C.MinCellEdgeLength, _C.MaxFacetEdgeLength, _C.MinFacetEdgeLength),
)
_DATA = (
    (False, "the data in {}", "such a Function counts as exact, unlike the expression that it came from"),
    (True, "jumps or noise in {}", "linear elements count as the values of a smooth field"),
)


def omissions(arguments: Arguments, discrete: Discretisation) -> Iterator[tuple[str, str]]:
    """Yield what is not estimated, and why."""
    statement = discrete.statement
    if not has_plain_facets(statement.mesh):
        yield "the shape of the domain", "a curved or extruded mesh counts as exact"
    given = [each for each in ordered_terminals(*symbols(arguments)) if isinstance(each, fd.Function)]
    fields = [f for f in given if not (spaces.is_real(f) or isinstance(f, Rate) or uses(f, statement.unknowns))]
    sampled = {*sampled_data(statement)}
    for is_sampled, what, why in _DATA:
        own = (f for f in fields if (f in sampled) == is_sampled and f is not statement.mesh.coordinates)
        if names := ", ".join(dict.fromkeys(map(spaces.describe, own))):
            yield what.format(names), why
    forms = [form for group in statement.forms.values() for form in group]
    if any(ufl.algorithms.extract_type(form, kind) for form in forms for kind in _CELL_SIZES):
        yield (
            "terms with the cell size",
            "they count as part of the exact problem, which is right if they are consistent",
        )
