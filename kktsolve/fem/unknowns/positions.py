"""Where the unknowns of the controls lie, in numbers that no partition of the mesh changes."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.unknowns.controls import Control
from kktsolve.fem.unknowns.variables import Field
from kktsolve.fem.unknowns.weights import diagonal_of, mass_form
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, largest

# Places are counted in this share of the mesh's extent. It is irrational, so no regular mesh has one on a border.
_RESOLUTION = 1e-8 * np.sqrt(2)


def places_of(space: Any, at_nodes: bool = True) -> Array:
    """Return the node of each coefficient, or the centre of its basis function, which differs from cell to cell."""
    rows = []
    for field in (each.collapse() for each in space):
        if spaces.is_nodal(field) and (at_nodes or spaces.is_continuous(field)):
            rows.append(spaces.node_coordinates(spaces.scalar_space(field)).repeat(internals.block_size(field), axis=0))
        else:
            everywhere, x = [fd.dx(domain=field.mesh())], fd.SpatialCoordinate(field.mesh())
            mass, *moments = (diagonal_of(mass_form(field, everywhere, density)) for density in (1, *x))
            rows.append(np.transpose(moments / mass))
    return np.vstack(rows)


def _of_field(space: Any) -> Array:
    comm, places = space[0].mesh().comm, places_of(space, at_nodes=False)
    corner = np.array([-largest(comm, -axis, -np.inf) for axis in places.T])
    counts = np.round((places - corner) / (_RESOLUTION * (largest(comm, places - corner) or 1)))
    return np.column_stack([spaces.component_numbers(space), counts]).astype(np.int64)


def spatial_positions(control: Control, dimension: int) -> Array:
    """Return whole numbers for the component and the place of each unknown. Numbers lie before all places."""
    if not isinstance(control.variable, Field):
        return np.column_stack([np.arange(control.segment.size), np.full((control.segment.size, dimension), -1)])
    return _of_field(control.space)[control.kept]


def state_positions(discrete: Discretisation) -> Array | None:
    """Return the same for the unknowns of the state at one time, if all of them have a place."""
    space = discrete.state.space
    return None if any(map(spaces.is_real, space)) else _of_field(space)[discrete.free]


def control_positions(discrete: Discretisation) -> Array:
    """Return for each entry of the control vector the number of its control, its component and place, and its slot."""
    rows = []
    for number, control in enumerate(discrete.controls):
        in_space, slots = spatial_positions(control, discrete.statement.mesh.geometric_dimension), control.segment.slots
        rest = np.full(len(in_space) * len(slots), number), np.tile(np.array(slots, int), len(in_space))
        rows.append(np.column_stack([rest[0], in_space.repeat(len(slots), axis=0), rest[1]]))
    return np.vstack(rows).astype(np.int64)
