"""Coarser spaces for the controls, to go with those of the state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from kktsolve.kkt.multigrid.mixed_cost import exchange
from kktsolve.kkt.stepwise import blocks_of
from kktsolve.kkt.system import KKTSystem
from kktsolve.linalg.blocks import block_diagonal
from kktsolve.linalg.operators import Diagonal, Sparse, Sum
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.linalg.spacetime.time_steps import is_stepped
from kktsolve.multigrid.aggregation import algebraic_levels
from kktsolve.multigrid.levels import Level
from kktsolve.runtime.parallel import Array

# Fewer controls than this are left as they are on the remaining levels.
_AGGREGATED_FROM = 1_000


def _spatial_cost(system: KKTSystem, segment: Segment) -> Sparse:
    """Return a matrix with the graph of a control's cost."""
    layout, cost = system.model.layouts[1], system.smooth.control
    if (root := system.model.cost_roots.get(layout.segments.index(segment))) is not None:
        return root.matrix
    if system.model.traits.has_scenarios:
        cost = system.point.typical.control_cost
    if is_stepped(cost):
        blocks = [block for block in blocks_of(cost, layout) if block.row is block.column is segment]
        terms = [(1.0, block.matrix) for block in blocks[:1]]
    else:
        terms = [(1.0, cost.assembled())]
    return Sum([*terms, (1e-300, Diagonal(segment.partition.space, np.ones(segment.size)))]).assembled()


def _series(system: KKTSystem, segment: Segment, level: Level | None, prefix: str) -> Iterator[Sparse]:
    """Yield prolongations for ever: between meshes, then by aggregation, and then the identity."""
    comm, size, matrix = segment.partition.space, segment.size, None
    taken: list[Sparse] = []
    while level is not None:
        if level.coarsen is None and matrix is None and level.global_size > _AGGREGATED_FROM:
            matrix = _spatial_cost(system, segment)
            for prolongation in taken:
                matrix = matrix.galerkin(prolongation)
            level = algebraic_levels(level, matrix, prefix)
        if level.coarsen is None or not level.coarser[1].global_size:
            break
        taken.append(level.coarser[0])
        yield taken[-1]
        level = level.coarser[1]
        size = level.size
    while True:
        yield Sparse.from_local(comm, sp.identity(size))


def control_prolongations(system: KKTSystem, levels: Sequence[Level], prefix: str) -> list[tuple[Sparse, Array]]:
    """Return for each level but the finest the prolongation of the controls of a ``MixedCost``, and its exchange."""
    segments, rooted, found = system.model.layouts[1].segments, system.model.cost_roots, []
    series = [_series(system, *pair, prefix) for pair in zip(segments, system.model.control_levels(), strict=True)]
    for _ in levels[1:]:
        blocks = [next(each).repeated(len(segment.slots)) for each, segment in zip(series, segments, strict=True)]
        rows = exchange([block.shape[1] for block in blocks], rooted)
        found.append((block_diagonal([*blocks, *(blocks[index] for index in rooted)]), rows))
    return found
