"""Facts about Firedrake function spaces, in the flat order of the coefficients that a rank owns."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.problem.expressions import components_of, is_symbolic, terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array

NODAL_FAMILIES = {
    *("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart"),
    *("Kong-Mulder-Veldhuizen", "TensorProductElement"),
}


def mesh_of(function: fd.Function) -> Any:
    return function.subfunctions[0].function_space().mesh()


def is_real(function: Any) -> bool:
    """Return whether a Function, or a space, holds only numbers."""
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
        element.family() == "Real"
        or (element.family() in NODAL_FAMILIES and element.pullback.is_identity and internals.has_point_values(element))
        for element in map(scalar_element, space)
    )


def is_trace(field: Any) -> bool:
    return scalar_element(field).family() == "HDiv Trace"


def broken_lattice(mesh: Any, order: int, shape: tuple[int, ...] = ()) -> Any:
    """Return the discontinuous space whose nodes are equally spaced in each cell, and include its vertices."""
    space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", order, variant="equispaced")
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, space.ufl_element(), dim=shape[0])
    return fd.TensorFunctionSpace(mesh, space.ufl_element(), shape=shape) if shape else space


def facet_measures(mesh: Any) -> list[Any]:
    kinds = (fd.ds_v, fd.ds_t, fd.ds_b, fd.dS_v, fd.dS_h) if mesh.extruded else (fd.ds, fd.dS)
    return [measure(domain=mesh) for measure in kinds]


def size_of(measure: Any) -> float:
    """Return the size of a part of a mesh, which is zero for a marker that it lacks."""
    try:
        return fd.assemble(fd.Constant(1.0) * measure)
    except LookupError:
        return 0.0


def varies_in_space(value: Any) -> bool:
    if not is_symbolic(value):
        return False
    has_fields = any(isinstance(t, fd.Function) and not is_real(t) for t in terminals(value))
    return has_fields or bool(ufl.algorithms.extract_type(value, ufl.classes.GeometricQuantity))


def interpolant(expression: Any, space: Any) -> fd.Function:
    function = fd.Function(space)
    if isinstance(expression, fd.Function) and expression.function_space() == space:
        return function.assign(expression)
    return function if isinstance(expression, ufl.classes.Zero) else function.interpolate(expression)


def put(target: Any, value: Any) -> None:
    """Assign a number or a like Function to a Function or a Constant, and interpolate any other expression."""
    if not is_symbolic(value) or isinstance(value, fd.Constant | ufl.classes.Zero):
        target.assign(value)
    elif isinstance(target, fd.Constant) or is_real(target):
        internals.write(target, np.array([float(entry) for entry in components_of(value)]))
    elif isinstance(value, fd.Function) and value.function_space() == target.function_space():
        target.assign(value)
    else:
        # Interpolating into the coordinates themselves would move the mesh on the way.
        target.assign(fd.Function(target.function_space()).interpolate(value))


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


def component_fields(space: Any) -> list[Any]:
    """Return the field that each component of the value belongs to."""
    return [field for field in space for _ in range(field.value_size)]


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


def describe_coefficient(space: Any, index: int | None) -> str:
    """Say where a coefficient lies. All ranks call this, and all but its owner with None."""
    fields = list(space)
    positions = [node_coordinates(scalar_space(f)) if is_nodal(f) and not is_real(f) else None for f in fields]
    if index is None or is_real(space):
        return ""
    starts = np.cumsum([0, *field_sizes(space)])
    number = int(np.searchsorted(starts, index, side="right")) - 1
    words, nodes = f" in field {number}" * (len(fields) > 1), positions[number]
    if nodes is None:
        return words
    point = nodes[(index - starts[number]) // internals.block_size(fields[number])]
    return f"{words} at x = ({', '.join(f'{x:.4g}' for x in point)})"
