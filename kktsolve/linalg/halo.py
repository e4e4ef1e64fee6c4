"""The nodes that a rank reads: its own, and those of other ranks that its rows couple to."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.bridge import Bridge
from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.parallel import Array, Comm, offsets


class Halo:
    """``nodes`` lists, in global order, the ``size`` nodes of this rank and those in ``columns``.

    Each array of ``columns`` comes with the number of entries that a node has in it.
    """

    def __init__(self, comm: Comm, size: int, columns: Iterable[tuple[Array, int]]) -> None:
        self.comm, self.size = comm, size
        start = int(offsets(comm, size)[comm.rank])
        ghosts = np.zeros(0, np.int64)
        for indices, copies in columns if comm.size > 1 else ():
            outside = (indices < start * copies) | (indices >= (start + size) * copies)
            ghosts = np.union1d(ghosts, indices[outside] // copies)
        first = int(np.searchsorted(ghosts, start))
        self.nodes = np.concatenate([ghosts[:first], np.arange(start, start + size), ghosts[first:]])
        self.owned = slice(first, first + size)
        self._scatters: dict[int, tuple[PETSc.Scatter, Bridge]] = {}

    def _indices(self, copies: int) -> PETSc.IS:
        return PETSc.IS().createBlock(copies, self.nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)

    def extended(self, x: Array, copies: int) -> Array:
        """Return the entries of all ``nodes``, from a vector that has ``copies`` for each. It may be ``x`` itself."""
        if self.comm.size == 1:
            return np.ascontiguousarray(x, float)
        if copies not in self._scatters:
            bridge = Bridge(self.comm, self.size * copies, len(self.nodes) * copies, target_comm=PETSc.COMM_SELF)
            scatter = PETSc.Scatter().create(bridge.source, self._indices(copies), bridge.target, None)
            self._scatters[copies] = scatter, bridge
        scatter, bridge = self._scatters[copies]
        return bridge(scatter.scatter, x)

    def subdomain(self, matrix: Sparse, copies: int = 1) -> sp.csr_matrix:
        """Return the rows and columns of a square matrix that belong to ``nodes``."""
        if self.comm.size == 1:
            return matrix.rows()
        indices = PETSc.IS().createGeneral(self._indices(copies).indices, comm=PETSc.COMM_SELF)
        return Sparse(PETSc.COMM_SELF, matrix.mat.createSubMatrices(indices)[0]).rows()
