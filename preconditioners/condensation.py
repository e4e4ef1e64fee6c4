"""Sparse approximations to the blocks that remain when the control is eliminated."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kktsolve.fullspace.system import KKTSystem
from kktsolve.linalg.operators import Operator, Sparse, Sum
from kktsolve.linalg.parallel import Array, count
from kktsolve.model import Model

# Entries of a row of Bᵀ − RG below this share of the row's diagonal do not earn a wider stencil.
_NEGLIGIBLE = 0.02


class Coupling:
    """A state-by-control matrix, and the forms of it that outlast a change of the active set."""

    def __init__(self, model: Model, matrix: Sparse) -> None:
        self.model, self.matrix = model, matrix

    @cached_property
    def transpose(self) -> Sparse:
        return self.matrix.transposed()

    @cached_property
    def collocated(self) -> Sparse:
        """The transpose, with only the entries between equal basis functions."""
        structure, block = self.model.structure, self.matrix.local_block().tocoo()
        sites = structure.control_sites[block.col]
        kept = (structure.state_sites[block.row] == sites) & (sites >= 0)
        entries = block.data[kept], (block.col[kept], block.row[kept])
        return Sparse.from_local(self.model.comm, sp.csr_matrix(entries, shape=block.shape[::-1]))

    @cached_property
    def column_sizes(self) -> Array:
        return self.transpose.row_sizes()

    @cached_property
    def nodal(self) -> Array:
        """The controls that act through a mass matrix. None do if derivatives of the test function enter."""
        comm, sizes = self.model.comm, self.collocated.row_sizes()
        is_like_mass = count(comm, sizes > 0.9 * self.column_sizes) > 0.8 * count(comm, sizes > 0)
        return (self.model.structure.control_sites >= 0) & is_like_mass


class Condensation:
    """Approximates the free controls' response to the adjoint, u = −R⁻¹Bᵀp, by a sparse u = −Gp.

    Where the control has the state's element, B and R are multiples of one mass matrix and R⁻¹Bᵀ
    acts node by node, so C = B R⁻¹ Bᵀ keeps the stencil of a mass matrix. Next to fixed controls one
    Jacobi step corrects G, and ``uneven`` holds the size of that part of C. For other controls R is
    lumped. The response to the state, −R⁻¹Nᵀy, is treated in the same way and changes A and H.
    """

    def __init__(self, system: KKTSystem, free: Array, B: Coupling, R: Sparse) -> None:
        model, comm = system.model, system.comm
        has_site = B.nodal
        smooth, nodal = abs(system.smooth.control.diagonal()), system.nodal.control.diagonal()
        # A mass matrix's diagonal is this share of its lumped form; penalties are lumped already.
        share = model.structure.diagonal_share

        def inverse(diagonal: Array, mask: Array) -> Array:
            return mask * free / np.where(diagonal > 0, diagonal, system.control_floor)

        self.G = B.collocated.scaled(inverse(smooth + share * nodal, has_site))
        self.uneven = np.zeros(model.state_size)
        is_special = has_site & (~free | (nodal > 0))
        if count(comm, is_special):
            near = np.flatnonzero(has_site & free & (R @ (is_special * (1 + np.arange(len(free)) % 7)) != 0))
            self._correct(B, R, near, inverse(smooth + nodal, has_site))
        self.C = R.galerkin(self.G)
        lumped = inverse(smooth / share + nodal, ~has_site & ~model.structure.global_controls)
        if count(comm, lumped):
            spread = B.transpose.scaled(lumped).pruned()
            self.G, self.C = (self.G + spread).assembled(), (self.C + B.matrix.times(spread)).assembled()

        self.G_state: Sparse | None = None
        self.A: Operator = system.A
        self.H: Operator = system.H
        if not system.N.is_zero:
            N = Coupling(model, system.N.assembled())
            G = N.collocated.scaled(inverse(smooth + nodal, has_site))
            cross = N.matrix.times(G)
            # This form of H − N R⁻¹ Nᵀ stays positive however inexact G is.
            self.H = Sum([(1, system.H), (-1, cross), (-1, cross.transposed()), (1, R.galerkin(G))])
            if count(comm, lumped):
                spread = N.transpose.scaled(lumped).pruned()
                G, self.H = (G + spread).assembled(), Sum([(1, self.H), (-1, N.matrix.times(spread))])
            self.A, self.G_state = Sum([(1, system.A), (-1, B.matrix.times(G))]), G

    def _correct(self, B: Coupling, R: Sparse, rows: Array, inverse_diagonal: Array) -> None:
        """Apply one Jacobi step for RG = Bᵀ to some rows of G."""
        comm, columns = R.comm, self.G.shape[1]
        defect = B.transpose.submatrix(rows, None).rows() - R.submatrix(rows, None).times(self.G).rows()
        defect.data[abs(defect.data) < _NEGLIGIBLE * np.repeat(B.column_sizes[rows], np.diff(defect.indptr))] = 0
        defect.eliminate_zeros()
        placed = sp.csr_matrix(
            (inverse_diagonal[rows], (rows, np.arange(len(rows)))), (len(inverse_diagonal), len(rows))
        )
        self.G = Sparse.from_rows(comm, self.G.rows() + placed @ defect, columns)
        sizes = Sparse.from_rows(comm, abs(defect), columns)
        self.uneven = sizes.transpose_times(inverse_diagonal[rows] * (sizes @ np.ones(columns)))
