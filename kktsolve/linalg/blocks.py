"""Matrices that are joined from blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.storage import Summand, merged, places_in
from kktsolve.runtime.parallel import Array, Comm


class BlockGrid(NamedTuple):
    """A matrix of which every rank holds its parts of the ``blocks`` in turn. Those that are absent are zero."""

    comm: Comm
    blocks: Mapping[tuple[int, int], Sparse]
    heights: Sequence[int]
    widths: Sequence[int]

    @classmethod
    def of(cls, matrix: Sparse) -> BlockGrid:
        return cls(matrix.comm, {(0, 0): matrix}, matrix.shape[:1], matrix.shape[1:])

    def submatrix(self, rows: Array | None, columns: Array | None, drops_zeros: bool = False) -> Sparse:
        """Return the given local rows and columns as one matrix, where None stands for all."""
        if len(self.heights) == len(self.widths) == len(self.blocks) == 1 and not drops_zeros:
            return self.blocks[0, 0].submatrix(rows, columns)
        tops, lefts = np.cumsum([0, *self.heights]), np.cumsum([0, *self.widths])
        rows = np.arange(tops[-1]) if rows is None else rows
        columns = np.arange(lefts[-1]) if columns is None else columns
        sources = [np.where((top <= rows) & (rows < end), rows - top, -1) for top, end in pairwise(tops)]
        places = places_in(columns, lefts[-1])
        terms = [
            Summand(self.blocks[i, j].mat, 1.0, sources[i], places[lefts[j] : lefts[j + 1]])
            for i, j in sorted(self.blocks)
        ]
        return Sparse(self.comm, merged(self.comm, (len(rows), len(columns)), terms, drops_zeros))


def block_matrix(comm: Comm, rows: Sequence[Sequence[Sparse | None]]) -> Sparse:
    """Join blocks into one matrix. Every row and every column needs one."""
    blocks = {(i, j): block for i, row in enumerate(rows) for j, block in enumerate(row) if block is not None}
    heights, widths = ({at[side]: block.shape[side] for at, block in blocks.items()} for side in range(2))
    sizes = ([side[k] for k in range(len(side))] for side in (heights, widths))
    return BlockGrid(comm, blocks, *sizes).submatrix(None, None)


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    if len(blocks) == 1:
        return blocks[0]
    rows = [[block if row == column else None for column in range(len(blocks))] for row, block in enumerate(blocks)]
    return block_matrix(blocks[0].comm, rows)
