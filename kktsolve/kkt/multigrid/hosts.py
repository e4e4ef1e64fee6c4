"""Where in space and time each control belongs, for smoothers that solve for state, control and adjoint together."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kktsolve.linalg.operators import Sparse
from kktsolve.multigrid.vanka import Places
from kktsolve.runtime.parallel import Array


def hosts_of(B: Sparse) -> Array:
    """Return, for each control, the global number of the state's unknown on which it acts most, or −1."""
    columns = B.transposed().rows()
    hosts, filled = np.full(columns.shape[0], -1), np.flatnonzero(np.diff(columns.indptr))
    if len(filled):
        sizes, starts = abs(columns.data), columns.indptr[filled]
        is_largest = sizes >= np.repeat(np.maximum.reduceat(sizes, starts), np.diff(columns.indptr)[filled])
        hosts[filled] = np.minimum.reduceat(np.where(is_largest, columns.indices, columns.shape[1]), starts)
    return np.where(hosts < columns.shape[1], hosts, -1)


def kkt_places(states: Array, hosts: Array, slots: int, stages: int) -> Places:
    """Return the places of the rows of a KKT matrix for some global ``states``, and controls with these ``hosts``."""
    return Places.of(np.concatenate([states, hosts, states]), slots, stages)


def graph_through_controls(A: Sparse, B: Sparse, hosts: Array, slots: int) -> Sparse:
    """Return the spatial graph of A, in which a node also reaches all that the controls that it hosts act on."""
    comm, size, has_host = A.comm, A.shape[0] // slots, hosts >= 0

    def by_node(rows: sp.csr_matrix) -> Sparse:
        entries = np.ones(rows.nnz), rows.indices // slots, rows.indptr.copy()
        return Sparse.from_rows(comm, sp.csr_matrix(entries, (rows.shape[0], rows.shape[1] // slots)), size)

    homes = sp.csr_matrix(
        (np.ones(has_host.sum()), hosts[has_host], np.append(0, np.cumsum(has_host))), (len(hosts), A.mat.getSize()[0])
    )
    reached = by_node(homes).transposed().times(by_node(B.transposed().rows()))
    return (by_node(A.submatrix(np.arange(slots - 1, A.shape[0], slots), None).rows()) + reached).assembled()
