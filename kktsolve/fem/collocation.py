"""Which unknowns of the controls have the same basis function as one of the state."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.transfer.prolongation import interpolation
from kktsolve.fem.unknowns.variables import Field
from kktsolve.model.records import Structure
from kktsolve.problem import spaces
from kktsolve.problem.meshes import lineage
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


def structure_of(discrete: Discretisation) -> Structure:
    first_sites: dict[Any, int] = {}
    state_basis_ids = spaces.site_numbers(discrete.state.space, first_sites)[discrete.free]
    control_basis_ids, is_global = {}, {}
    for control in discrete.controls:
        variable, segment = control.variable, control.segment
        control_basis_ids[segment] = np.full(segment.size, -1)
        is_global[segment] = np.full(segment.size, not isinstance(variable, Field))
        if (
            isinstance(variable, Field)
            and control.has_own_basis
            and not discrete.dirichlet.controlled_by(variable.functions)
        ):
            control_basis_ids[segment] = variable.links[0].restrict(
                _sites(variable.space, discrete.statement.mesh, first_sites)
            )
    return Structure(
        discrete.states.spread({discrete.state.segment: state_basis_ids}),
        discrete.control_layout.spread(control_basis_ids),
        discrete.control_layout.spread(is_global),
        discrete.control_layout.spread({control.segment: control.diagonal_share for control in discrete.controls}),
    )


def _sites(space: Any, mesh: Any, first_sites: dict[Any, int]) -> Array:
    """Return the site of each coefficient of a control, or −1 where the state on ``mesh`` has none."""
    sites = spaces.site_numbers(space, dict(first_sites))
    sites = np.where(sites >> 32 < len(first_sites), sites, -1)
    if space[0].mesh() is mesh:
        return sites
    element = spaces.scalar_element(space[0])
    if len(space) > 1 or element not in first_sites or mesh not in lineage(space.mesh()) or not spaces.is_nodal(space):
        return np.full(len(sites), -1)
    nodes = interpolation(fd.FunctionSpace(mesh, element), spaces.scalar_space(space)).local_block()
    # A node may belong to another rank in the parent mesh.
    found = np.full(nodes.shape[0], -1)
    found[np.diff(nodes.indptr) == 1] = first_sites[element] + nodes.indices[
        nodes.indptr[:-1][np.diff(nodes.indptr) == 1]
    ].astype(np.int64)
    return np.repeat(found, internals.block_size(space))
