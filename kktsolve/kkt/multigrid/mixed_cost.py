"""A cost of order four, L M⁻¹ L, as two equations of order two: q = M⁻¹ L u joins the controls.

Linear interpolation is no coarse space for the product, but it is one for each factor. With the rows of u and q
exchanged, L stands twice on the diagonal, which suits the smoothers.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

from kktsolve.linalg.blocks import block_diagonal, block_matrix
from kktsolve.linalg.operators import Sparse
from kktsolve.model.interface import Model
from kktsolve.runtime.parallel import Array

# What is left of an entry below this share of its row is the rounding of a difference.
_CANCELLED = 1e-13


def exchange(sizes: Sequence[int], rooted: Collection[int]) -> Array:
    """Return the row that stands in each place, for controls of these sizes of which some have a root."""
    starts = np.cumsum([0, *sizes])
    own = np.concatenate([np.zeros(0, int), *(np.arange(starts[index], starts[index + 1]) for index in rooted)])
    rows = np.append(np.arange(starts[-1]), own)
    rows[own] = starts[-1] + np.arange(len(own))
    return rows


class MixedCost:
    """``rows`` is the exchange, and ``mask`` marks the free unknowns. A fixed control has no q."""

    def __init__(self, model: Model, free: Array) -> None:
        self.comm, self.roots, self.size = model.comm, model.cost_roots, len(free)
        self.rows = exchange([each.stop - each.start for each in model.layouts[1].places.values()], self.roots)
        self.mask = 1.0 * np.append(free, free[self.rows[self.size :]])
        self.masses = np.concatenate([np.zeros(0), *(root.masses for root in self.roots.values())])

    def widened(self, block: Sparse) -> Sparse:
        """Return a block with the columns of the controls, and zeros for those of q."""
        if not self.roots:
            return block
        nothing = Sparse.from_local(self.comm, sp.csr_matrix((block.shape[0], len(self.masses))))
        return block_matrix(self.comm, [[block, nothing]])

    def of(self, cost: Sparse) -> Sparse:
        """Return the symmetric matrix in u and q whose Schur complement is a cost on the free controls."""
        if not self.roots:
            return cost
        own, mask = self.rows[self.size :], self.mask[self.size :]
        choice = Sparse.from_local(self.comm, sp.identity(self.size, format="csr")[own])
        root = block_diagonal([each.matrix for each in self.roots.values()]).scaled(mask, mask).times(choice)
        rest = (cost + -1.0 * root.transposed().times(root.scaled(1 / self.masses))).assembled().rows()
        rest.data[abs(rest.data) < _CANCELLED * cost.row_sizes().repeat(np.diff(rest.indptr))] = 0
        rest.eliminate_zeros()
        mass = Sparse.from_diagonal(self.comm, -mask * self.masses)
        return block_matrix(
            self.comm, [[Sparse.from_rows(self.comm, rest, self.size), root.transposed()], [root, mass]]
        )
