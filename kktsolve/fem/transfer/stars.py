"""The unknowns inside the star of each vertex, which smoothers for H(curl) and H(div) must solve for together."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.bridge import gather
from kktsolve.linalg.operators import Sparse, Zero
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


def _incidence(field: Any) -> Sparse:
    """Return the matrix with a one for each coefficient (columns) of each cell (rows)."""
    scalar, mesh = spaces.scalar_space(field), field.mesh()
    if spaces.is_real(field):
        return Zero(mesh.comm, (internals.cell_count(mesh), internals.node_count(field))).assembled()
    columns = internals.global_node_numbers(scalar)[internals.cell_nodes(scalar)[: internals.cell_count(mesh)]]
    indptr = np.arange(len(columns) + 1) * internals.nodes_per_cell(scalar)
    rows = sp.csr_matrix((np.ones(columns.size), columns.ravel(), indptr), (len(columns), scalar.dim()))
    rows = sp.kron(rows, np.ones((1, internals.block_size(field))), "csr")
    return Sparse.from_rows(mesh.comm, rows, spaces.field_sizes(field)[0])


def vertex_stars(space: Any, free: Array) -> sp.csr_matrix:
    """Return a row for each vertex of this rank, with the global numbers of the unknowns inside its star."""
    mesh = space[0].mesh()
    cells = block_matrix(mesh.comm, [[_incidence(field) for field in space]]).submatrix(None, np.flatnonzero(free))
    stars = _incidence(fd.FunctionSpace(mesh, "CG", 1)).transposed().times(cells).rows()
    reached = np.unique(stars.indices)
    supports = gather(mesh.comm, cells.transpose_times(np.ones(cells.shape[0])), reached)
    stars.data *= stars.data == supports[np.searchsorted(reached, stars.indices)]
    stars.eliminate_zeros()
    return stars[np.diff(stars.indptr) > 0]
