"""What multigrid needs to know about the unknowns of a state equation, level by level."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.krylov import Krylov
from kktsolve.linalg.native import call
from kktsolve.linalg.nullspace import pins
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, Comm, count


@dataclass(eq=False)
class Level:
    """The spatial unknowns on one mesh.

    ``components`` numbers the scalar field of each unknown. ``multipliers`` marks the unknowns with a
    zero diagonal block, such as a pressure. The rows of ``null_vectors`` have the support of the null
    space. ``coarsen`` returns the prolongation from the next coarser mesh and that mesh's level; it
    is None if there is none.
    """

    comm: Comm
    dimension: int
    components: Array
    multipliers: Array
    null_vectors: Array
    coarsen: Callable[[], tuple[Sparse, Level]] | None = None
    _repeated: dict[int, Sparse] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.size = len(self.components)
        self.global_size = self.comm.allreduce(self.size)
        self.is_saddle = count(self.comm, self.multipliers) > 0
        self.pins = pins(self.comm, self.null_vectors)
        self._coarser: tuple[Sparse, Level] | None = None

    @property
    def coarser(self) -> tuple[Sparse, Level]:
        if self._coarser is None:
            assert self.coarsen is not None
            self._coarser = self.coarsen()
        return self._coarser

    def prolongation(self, copies: int) -> Sparse:
        """Return the prolongation to this level, for ``copies`` interleaved vectors."""
        if copies not in self._repeated:
            self._repeated[copies] = self.coarser[0].repeated(copies)
        return self._repeated[copies]

    def interpolation(self, copies: int) -> PETSc.Mat:
        """Return the same map as a matrix that stores only the entries for one vector."""
        if copies == 1:
            return self.coarser[0].mat
        mat = PETSc.Mat().create(self.comm)
        call("linalg/matrices", "repeat", self.coarser[0].mat, copies, mat)
        return mat

    def descend(self, copies: int, coarse_size: float) -> Iterator[Level]:
        """Yield this level and coarser ones, two if possible, until one has ``coarse_size`` unknowns or fewer."""
        level = self
        yield level
        while level.coarsen and (level is self or level.global_size * copies > coarse_size):
            level = level.coarser[1]
            if not level.global_size:
                return
            yield level

    def pinned(self, matrix: Sparse, slots: int = 1) -> Sparse:
        """Return a regular matrix that solves the same compatible systems as the singular ``matrix``."""
        if not len(self.null_vectors):
            return matrix
        size = matrix.row_sums()
        return (matrix + Sparse.from_diagonal(self.comm, size * np.repeat(self.pins, slots))).assembled()


def restricted(prolongation: Sparse, vectors: Array) -> Array:
    """Return the rows of ``vectors`` on the coarser level."""
    return np.reshape([prolongation.transpose_times(row) for row in vectors], (len(vectors), prolongation.shape[1]))


def algebraic_levels(level: Level, matrix: Sparse, prefix: str) -> Level:
    """Return ``level`` with the coarser levels that PETSc's smoothed aggregation finds for ``matrix``."""
    comm = level.comm
    # Aggregation needs a symmetric graph, in which only unknowns of the same field are neighbours.
    symmetric = (matrix + matrix.transposed()).assembled()
    graph = Sparse.from_local(comm, sp.csr_matrix(matrix.shape))
    for component in sorted(set().union(*comm.allgather(set(np.unique(level.components))))):
        mask = (level.components == component).astype(float)
        graph = (graph + symmetric.scaled(mask, mask)).assembled()
    defaults = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0,
                "pc_gamg_threshold": 0.02, "mg_coarse_pc_type": "none", "mg_levels_pc_type": "jacobi"}  # fmt: skip
    pc = Krylov(comm, graph.pruned().mat, prefix, defaults).set_up().ksp.pc
    prolongations = [Sparse(comm, pc.getMGInterpolation(i)) for i in range(pc.getMGLevels() - 1, 0, -1)]

    def build(components: Array, null_vectors: Array, remaining: list[Sparse]) -> Level:
        def coarsen() -> tuple[Sparse, Level]:
            coarse_components = np.zeros(remaining[0].shape[1], int)
            return remaining[0], build(coarse_components, restricted(remaining[0], null_vectors), remaining[1:])

        no_multipliers = np.zeros(len(components), bool)
        return Level(comm, level.dimension, components, no_multipliers, null_vectors, coarsen if remaining else None)

    return build(level.components, level.null_vectors, prolongations)
