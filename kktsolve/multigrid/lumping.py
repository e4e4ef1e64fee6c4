"""Lumping the mass matrix that couples time steps, where that changes little."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.linalg.spacetime.kronecker import Block, Kronecker
from kktsolve.runtime.parallel import count

# The most that lumping may move in a row, relative to the row's diagonal.
_HARMLESS = 0.05


def lumped_in_time(operator: Operator) -> Operator:
    """Return an operator that couples only equal nodes of different steps, or else ``operator`` itself.

    This cuts the coupled matrix to less than half. What is taken from a step's coupling is added to its
    own block, so functions that are smooth in time or in space see no difference.
    """
    if not isinstance(operator, Kronecker):
        return operator
    comm, size = operator.comm, operator.rows.segments[0].size
    least_diagonal = abs(operator.diagonal()).reshape(size, len(operator.rows.segments[0].slots)).min(axis=1)
    blocks = []
    for block in operator.blocks:
        couplings = [(row, column, weight) for row, column, weight in block.entries if row != column]
        if not couplings:
            blocks.append(block)
            continue
        moved = block.matrix.row_sums() - abs(block.matrix.diagonal())
        if count(comm, max(abs(weight) for _, _, weight in couplings) * moved > _HARMLESS * least_diagonal):
            return operator
        own: dict[int, float] = defaultdict(float)
        for row, _, weight in block.entries:
            own[row] += weight
        if any(own.values()):
            blocks.append(Block(block.row, block.column, block.matrix, [(k, k, w) for k, w in own.items() if w]))
        lumped = Sparse.from_diagonal(comm, block.matrix @ np.ones(size))
        blocks.append(Block(block.row, block.column, lumped, couplings + [(k, k, -w) for k, _, w in couplings]))
    return Kronecker(operator.rows, operator.columns, blocks)
