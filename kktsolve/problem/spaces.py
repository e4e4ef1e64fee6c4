"""Facts about Firedrake function spaces, in the flat order of the coefficients that a rank owns."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from kktsolve import firedrake_internals as internals
from kktsolve.linalg.parallel import Array

NODAL_FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart", "Real", "TensorProductElement"}


def mesh_of(function: fd.Function) -> Any:
    return function.subfunctions[0].function_space().mesh()


def is_real(function: fd.Function) -> bool:
    return function.ufl_element().family() == "Real"


def scalar_element(space: Any) -> Any:
    """Return the element of one component of a space that is not mixed."""
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def scalar_space(space: Any) -> Any:
    return fd.FunctionSpace(space.mesh(), scalar_element(space))


def is_nodal(space: Any) -> bool:
    """Return whether the coefficients of every field are values at points."""
    return all(
        scalar_element(sub).family() in NODAL_FAMILIES and sub.ufl_element().pullback.is_identity for sub in space
    )


def degree(space: Any) -> int:
    return int(np.max(scalar_element(space).degree()))


def field_sizes(space: Any) -> list[int]:
    return [internals.node_count(sub) * internals.block_size(sub) for sub in space]


def field_numbers(space: Any) -> Array:
    """Return the index of the subspace that each coefficient belongs to."""
    return np.repeat(np.arange(len(space)), field_sizes(space))


def component_numbers(space: Any) -> Array:
    """Return the scalar component, counted through all fields, of each coefficient."""
    first = np.cumsum([0] + [internals.block_size(sub) for sub in space])
    return np.concatenate(
        [
            np.tile(first[i] + np.arange(internals.block_size(sub)), internals.node_count(sub))
            for i, sub in enumerate(space)
        ]
    )


def component_spaces(space: Any) -> list[Any]:
    """Return the scalar space of each component."""
    return [scalar_space(sub) for sub in space for _ in range(internals.block_size(sub))]


def site_numbers(space: Any, first_sites: dict[Any, int]) -> Array:
    """Number the coefficients so that equal basis functions agree among all spaces that share ``first_sites``."""
    parts = []
    for sub in space:
        first = first_sites.setdefault(scalar_element(sub), len(first_sites) << 32)
        parts.append(first + np.repeat(np.arange(internals.node_count(sub)), internals.block_size(sub)))
    return np.concatenate(parts)


def node_coordinates(space: Any) -> Array:
    """Return the position of each node of a scalar space."""
    mesh = space.mesh()
    positions = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return internals.read(positions).reshape(-1, mesh.geometric_dimension)
