"""What bounds on the coefficients of an element mean for the function."""

from __future__ import annotations

from enum import Enum, auto
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals

_ROUNDING = 1e-10


class Bounding(Enum):
    # The function is a convex combination of its coefficients, so their bounds hold everywhere.
    COEFFICIENTS = auto()
    # Degree 1, and the values at the vertices of each cell are another basis of the same space.
    VERTEX_BASIS = auto()
    # Degree 1, but neighbouring cells constrain the values at the vertices.
    VERTEX_CONSTRAINTS = auto()
    # Higher degree: the function can exceed its bounds between the nodes.
    NODES = auto()
    IMPOSSIBLE = auto()


def bounding(field: Any) -> Bounding:
    element = spaces.scalar_element(field)
    if element.family() == "Real" or (spaces.is_trace(field) and spaces.degree(field) == 0):
        return Bounding.COEFFICIENTS
    if spaces.is_trace(field) or "Quadrature" in element.family():
        return Bounding.IMPOSSIBLE
    if element.pullback.is_identity and _is_convex(element):
        return Bounding.COEFFICIENTS
    if spaces.degree(field) > 1:
        return Bounding.NODES if spaces.is_nodal(field) else Bounding.IMPOSSIBLE
    is_broken = element.sobolev_space == ufl.L2 and element.family() != "Crouzeix-Raviart"
    sizes = (internals.nodes_per_cell(spaces.scalar_space(each)) for each in (field, _at_vertices(field)))
    is_full = element.pullback.is_identity and len(set(sizes)) == 1
    return Bounding.VERTEX_BASIS if is_broken and is_full else Bounding.VERTEX_CONSTRAINTS


@cache
def _is_convex(element: Any) -> bool:
    vertices = internals.reference_entities(element)[-1]
    mixes = np.vstack([np.eye(len(vertices)), np.random.default_rng(0).dirichlet(np.full(len(vertices), 0.5), 50)])
    table = internals.tabulate(element, mixes @ vertices)
    return bool(table.min() > -_ROUNDING and abs(table.sum(axis=1) - 1).max() < _ROUNDING)


def _at_vertices(field: Any) -> Any:
    return spaces.broken_lattice(field.mesh(), 1, field.value_shape)


def with_vertex_fields(space: Any, marks: list[bool]) -> Any:
    """Return a space whose marked fields have the values at the vertices of each cell as coefficients."""
    if not any(marks):
        return space
    fields = [_at_vertices(field) if mark else field.collapse() for field, mark in zip(space, marks, strict=True)]
    return fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)


def bound_space(space: Any) -> Any:
    """Return the space like this one at whose coefficients bounds are imposed as constraints."""
    if any(map(spaces.is_real, space)):
        # A number is bounded in every cell.
        space = fd.MixedFunctionSpace(
            [fd.FunctionSpace(f.mesh(), "DG", 0) if spaces.is_real(f) else f.collapse() for f in space]
        )
    return with_vertex_fields(space, [bounding(f) not in (Bounding.COEFFICIENTS, Bounding.NODES) for f in space])
