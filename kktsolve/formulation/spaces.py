"""Facts about Firedrake function spaces, in the flat order of the coefficients that a rank owns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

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


def read(function: Any) -> Array:
    """Return a copy of the coefficients of a Function or Cofunction."""
    return np.concatenate([np.ravel(dat.data_ro) for dat in function.dat])


def write(function: fd.Function, values: Array) -> None:
    start = 0
    for dat in function.dat:
        target = dat.data_wo
        target[...] = values[start : start + target.size].reshape(target.shape)
        start += target.size


def field_sizes(space: Any) -> list[int]:
    return [sub.node_set.size * sub.block_size for sub in space]


def field_numbers(space: Any) -> Array:
    """Return the index of the subspace that each coefficient belongs to."""
    return np.repeat(np.arange(len(space)), field_sizes(space))


def component_numbers(space: Any) -> Array:
    """Return the scalar component, counted through all fields, of each coefficient."""
    first = np.cumsum([0] + [sub.block_size for sub in space])
    return np.concatenate(
        [np.tile(first[i] + np.arange(sub.block_size), sub.node_set.size) for i, sub in enumerate(space)]
    )


def component_spaces(space: Any) -> list[Any]:
    """Return the scalar space of each component."""
    return [scalar_space(sub) for sub in space for _ in range(sub.block_size)]


def components_of(expression: Any) -> list[Any]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


def site_numbers(space: Any, first_sites: dict[Any, int]) -> Array:
    """Number the coefficients so that equal basis functions agree among all spaces that share ``first_sites``."""
    parts = []
    for sub in space:
        first = first_sites.setdefault(scalar_element(sub), len(first_sites) << 32)
        parts.append(first + np.repeat(np.arange(sub.node_set.size), sub.block_size))
    return np.concatenate(parts)


def mass_form(space: Any, measures: Sequence[Any]) -> ufl.Form:
    product = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
    return sum((fd.avg(product) if "interior" in dz.integral_type() else product) * dz for dz in measures)


def mass_diagonal(space: Any, measures: Sequence[Any]) -> Array:
    return read(fd.assemble(mass_form(space, measures), diagonal=True))


def lumped_mass(space: Any, measures: Sequence[Any], diagonal: Array | None = None) -> Array:
    """Return the mass matrix's diagonal, scaled to integrate constants. Row sums vanish for P2; these do not."""
    diagonal = mass_diagonal(space, measures) if diagonal is None else diagonal
    if not is_nodal(space):
        return diagonal
    mesh = space[0].mesh()
    volume = fd.assemble(sum(fd.Constant(1.0) * dz for dz in measures))
    components = component_numbers(space)
    traces = mesh.comm.allreduce(np.bincount(components, diagonal, minlength=sum(sub.block_size for sub in space)))
    return diagonal * (volume / np.where(traces > 0, traces, 1))[components]


def node_coordinates(space: Any) -> Array:
    """Return the position of each node of a scalar space."""
    mesh = space.mesh()
    positions = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return positions.dat.data_ro.reshape(-1, mesh.geometric_dimension)
