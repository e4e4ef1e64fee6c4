"""Sparse approximations to the blocks that remain when the control is eliminated."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kktsolve.fullspace.system import KKTSystem
from kktsolve.linalg.operators import Operator, Sparse, Sum
from kktsolve.linalg.parallel import Array, count


def collocated(system: KKTSystem, coupling: Sparse) -> Sparse:
    """Return the transpose of a state-by-control matrix, with only the entries between equal basis functions."""
    structure, block = system.model.structure, coupling.local_block().tocoo()
    sites = structure.control_sites[block.col]
    kept = (structure.state_sites[block.row] == sites) & (sites >= 0)
    entries = block.data[kept], (block.col[kept], block.row[kept])
    return Sparse.from_local(system.comm, sp.csr_matrix(entries, shape=block.shape[::-1]))


class Condensation:
    """Approximates the free controls' response to the adjoint, u = −R⁻¹Bᵀp, by a sparse u = −Gp.

    Where the control has the state's element, B and R are multiples of one mass matrix and R⁻¹Bᵀ
    is node by node, so C = B R⁻¹ Bᵀ keeps the stencil of a mass matrix and is exact away from the
    edge of the active set. For other controls R is lumped. The response to the state, −R⁻¹Nᵀy, is
    treated in the same way and changes A and H.
    """

    def __init__(self, system: KKTSystem, free: Array, B: Sparse, nodal_B: Sparse, R: Sparse) -> None:
        model = system.model
        has_site = model.structure.control_sites >= 0
        smooth, nodal = abs(system.smooth.control.diagonal()), system.nodal.control.diagonal()
        # A mass matrix's diagonal is this share of its lumped form; penalties are lumped already.
        share = model.control_mass.diagonal() / model.control_weights

        def inverse(diagonal: Array, mask: Array) -> Array:
            return mask * free / np.where(diagonal > 0, diagonal, system.control_floor)

        self.G = nodal_B.scaled(inverse(smooth + share * nodal, has_site))
        self.C = R.galerkin(self.G)
        lumped = inverse(smooth / share + nodal, ~has_site & ~model.structure.global_controls)
        is_lumped = count(system.comm, lumped) > 0
        if is_lumped:
            spread = B.transposed().scaled(lumped).pruned()
            self.G, self.C = (self.G + spread).assembled(), (self.C + B.times(spread)).assembled()

        self.G_state: Sparse | None = None
        self.A: Operator = system.A
        self.H: Operator = system.H
        if not system.N.is_zero:
            N = system.N.assembled()
            G = collocated(system, N).scaled(inverse(smooth + nodal, has_site))
            cross = N.times(G)
            # This form of H − N R⁻¹ Nᵀ stays positive however inexact G is.
            self.H = Sum([(1, system.H), (-1, cross), (-1, cross.transposed()), (1, R.galerkin(G))])
            self.A, self.G_state = Sum([(1, system.A), (-1, B.times(G))]), G
