"""Levels below the coarsest mesh: by smoothed aggregation, and for flow first by a lower degree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kktsolve.linalg.blocks import block_diagonal, block_matrix
from kktsolve.linalg.krylov import Krylov
from kktsolve.linalg.operators import Diagonal, Sparse
from kktsolve.multigrid.levels import Level, restricted
from kktsolve.runtime.parallel import Array, largest, total

# The diagonal of the stabilising Laplacian, over that of the pressure's Schur complement.
_STABILISATION = 0.7


def algebraic_levels(level: Level, matrix: Sparse, prefix: str) -> Level:
    """Return ``level`` with coarser levels that suit ``matrix``. A saddle point problem needs a ``lower_degree``."""
    matrix = level.for_smoother(matrix).assembled()
    if not level.is_saddle:
        return _chained(level, matrix, _aggregates(level, matrix, prefix))

    def coarsen() -> tuple[Sparse, Level]:
        assert level.lower_degree is not None
        prolongation, linear, laplacian = level.lower_degree()
        coarse = matrix.galerkin(prolongation)
        linear.stabilisation = _stabilisation(prolongation.transpose_times(_schur_diagonal(level, matrix)), laplacian)
        return prolongation, _chained(linear, coarse, _aggregates(linear, (coarse + laplacian).assembled(), prefix))

    return replace(level, coarsen=coarsen)


def _aggregates(level: Level, matrix: Sparse, prefix: str) -> list[Sparse]:
    """Return the prolongations of PETSc's smoothed aggregation, finest first."""
    comm = level.comm
    # Aggregation needs a symmetric graph, in which only unknowns of the same field are neighbours.
    symmetric = (matrix + matrix.transposed()).assembled()
    graph = Sparse.from_local(comm, sp.csr_matrix(matrix.shape))
    for component in range(int(largest(comm, level.components)) + 1):
        mask = (level.components == component).astype(float)
        graph = (graph + symmetric.scaled(mask, mask)).assembled()
    defaults = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0,
                "pc_gamg_threshold": 0.02, "mg_coarse_pc_type": "none", "mg_levels_pc_type": "jacobi"}  # fmt: skip
    nodes = np.flatnonzero(level.nodes(level.size).diagonal()) if level.has_real_fields else None
    pc = Krylov(comm, graph.pruned().submatrix(nodes, nodes).mat, prefix, defaults).set_up().ksp.pc
    found = [Sparse(comm, pc.getMGInterpolation(i)) for i in range(pc.getMGLevels() - 1, 0, -1)]
    if nodes is None or not found:
        return found
    # Numbers stay as they are, behind the aggregates.
    identity = Sparse.from_diagonal(comm, np.ones(level.size))
    of_numbers = identity.submatrix(None, np.setdiff1d(np.arange(level.size), nodes))
    kept = identity.galerkin(of_numbers)
    first = block_matrix(comm, [[identity.submatrix(None, nodes).times(found[0]), of_numbers]])
    return [first, *(block_diagonal([each, kept]) for each in found[1:])]


def _chained(level: Level, matrix: Sparse, prolongations: Sequence[Sparse]) -> Level:
    """Return ``level`` above those that ``prolongations`` lead to."""
    if not prolongations:
        return level
    comm, first = level.comm, prolongations[0]
    operator = matrix.galerkin(first) if level.is_saddle else matrix

    def coarsen() -> tuple[Sparse, Level]:
        pressures = first.absolute().transpose_times(1.0 * level.pressures) > 0
        components, null_vectors = np.zeros(len(pressures), int), restricted(first, level.null_vectors)
        numbers = None if level.real_fields is None else first.transpose_times(1.0 * level.real_fields) > 0
        coarse = Level(comm, level.dimension, components, pressures, null_vectors, real_fields=numbers)
        if level.stabilisation is not None:
            # The Galerkin product alone would be too weak by the square of the ratio of the mesh sizes.
            inherited = level.stabilisation.galerkin(first)
            wanted = _STABILISATION * total(comm, abs(_schur_diagonal(coarse, operator)))
            coarse.stabilisation = (wanted / total(comm, abs(inherited.diagonal())) * inherited).assembled()
        return first, _chained(coarse, operator, prolongations[1:])

    return replace(level, coarsen=coarsen)


def _schur_diagonal(level: Level, matrix: Sparse) -> Array:
    """Return the diagonal of the pressure's Schur complement, with the velocity block replaced by its diagonal."""
    products = Sparse.from_rows(level.comm, matrix.rows().multiply(matrix.transposed().rows()), level.size)
    return -(products @ _reciprocal(matrix.diagonal() * ~level.pressures)) * level.pressures


def _stabilisation(schur: Array, laplacian: Sparse) -> Sparse:
    """Return the pressure block of Brezzi and Pitkäranta, without which equal orders are unstable."""
    root = np.sqrt(_STABILISATION * abs(schur) * _reciprocal(laplacian.diagonal()))
    weighted = laplacian.scaled(np.sign(schur) * root, root)
    # A constant pressure must stay in its null space.
    return (weighted + Diagonal(weighted.comm, -(weighted @ np.ones(len(root))))).assembled()


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values != 0)
