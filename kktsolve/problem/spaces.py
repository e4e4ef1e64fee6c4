"""Facts about Firedrake function spaces, in the flat order of the coefficients that a rank owns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from kktsolve.problem.expressions import (
    as_expression,
    as_shape,
    components_of,
    is_symbolic,
    ordered_terminals,
    terminals,
)
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, Comm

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


def is_continuous(space: Any) -> bool:
    return all(scalar_element(field).sobolev_space <= ufl.H1 for field in space)


def has_plain_simplices(mesh: Any) -> bool:
    """Return whether a mesh has straight cells, and is neither periodic nor extruded nor a submesh."""
    geometry = mesh.coordinates.function_space()
    is_whole = not mesh.extruded and internals.parent_mesh(mesh) is None
    return is_whole and mesh.ufl_cell().is_simplex and degree(geometry) == 1 and is_continuous(geometry)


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


def real_parts(value: Any) -> list[Any]:
    """Return the entries of mixed Functions in an expression that are Real fields, in the same order on every rank."""
    mixed = [t for t in ordered_terminals(value) if isinstance(t, fd.Function) and len(t.subfunctions) > 1]
    present = ufl.algorithms.extract_type(value, ufl.classes.Indexed) if mixed else ()
    entries = (pair for f in mixed for pair in zip(components_of(f), component_fields(f.function_space()), strict=True))
    return [entry for entry, field in entries if is_real(field) and entry in present]


def is_number(value: Any) -> bool:
    """Return whether a value is the same everywhere, although it may contain Real fields of a mixed Function."""
    parts = real_parts(value)
    return not varies_in_space(ufl.replace(value, dict.fromkeys(parts, fd.Constant(1.0))) if parts else value)


def interpolant(expression: Any, space: Any) -> fd.Function:
    function = fd.Function(space)
    if isinstance(expression, fd.Function) and expression.function_space() == space:
        return function.assign(expression)
    if isinstance(expression, ufl.classes.Zero):
        return function
    if len(space) == 1 or not any(map(is_real, space)):
        return function.interpolate(expression)
    for field, entries in zip(function.subfunctions, by_field(components_of(expression), space), strict=True):
        if is_real(field):
            dx = fd.dx(domain=mesh_of(function))
            field.assign(fd.assemble(entries[0] * dx) / size_of(dx))
        else:
            field.interpolate(as_shape(entries, field.ufl_shape))
    return function


def by_field(entries: Sequence[Any], space: Any) -> list[Sequence[Any]]:
    """Sort one entry for each component into the fields."""
    starts = np.cumsum([0, *(field.value_size for field in space)])
    return [entries[start:end] for start, end in pairwise(starts)]


def _is_assignable(value: Any, space: Any) -> bool:
    """Assigning a number sets every coefficient, which gives a constant function only if they are point values."""
    if isinstance(value, fd.Function):
        return value.function_space() == space
    return (isinstance(value, Real) or (isinstance(value, fd.Constant) and not value.ufl_shape)) and is_nodal(space)


def put(target: Any, value: Any) -> None:
    """Give a Function or a Constant a value. One number stands for every component."""
    if isinstance(value, list | tuple) and any(is_symbolic(entry) or np.ndim(entry) for entry in value):
        value = as_expression(value, target.ufl_shape)
    if isinstance(target, fd.Constant) or is_real(target):
        numbers = [*map(float, components_of(value))] if is_symbolic(value) else np.array(value, float)
        internals.write(target, np.broadcast_to(np.ravel(numbers), int(np.prod(target.ufl_shape))))
    elif _is_assignable(value, target.function_space()):
        target.assign(value)
    else:
        value = as_expression(value if is_symbolic(value) else fd.Constant(value), target.ufl_shape)
        # Interpolating into the coordinates themselves would move the mesh on the way.
        target.assign(interpolant(value, target.function_space()))


def coefficients_for(target: Any, value: Any) -> Array:
    """Return the coefficients that ``put`` would give a Function or a Constant."""
    is_function = isinstance(target, fd.Function)
    work = fd.Function(target.function_space()) if is_function else fd.Constant(np.zeros(target.ufl_shape))
    put(work, value)
    return internals.read(work)


def describe(terminal: Any) -> str:
    return f"'{terminal.name()}'" if isinstance(terminal, fd.Function) else f"the Constant '{terminal.name}'"


def comm_of(terminal: Any) -> Comm:
    """Return the ranks that share the coefficients of a Function or a Constant."""
    return mesh_of(terminal).comm if isinstance(terminal, fd.Function) else MPI.COMM_SELF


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
