"""An exact solve on a strip along the edge of the active set."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.krylov import Krylov, factorise
from kktsolve.linalg.operators import block_matrix
from kktsolve.linalg.parallel import Array, count

_LAYERS = 3
# For problems in at most two dimensions, and in more (time included), where the factors fill in
# more: the dominance of C from which the strip pays, and the most unknowns that it may have.
_THRESHOLD, _LARGEST_STRIP = (0.002, 0.1), (150_000, 20_000)


class InterfaceCorrection:
    """Repairs what a sparse C gets wrong when the control is so cheap that C dominates on the finest mesh.

    Next to fixed controls the true C has null vectors that oscillate and decay over a few cells. No
    smoother on a sparse C sees them, so the full KKT system is solved there. ``uneven`` is the
    size of the doubtful part of C in each row. In three dimensions or more, the strip is
    given up if it has more than ``largest_share`` of the unknowns.
    """

    def __init__(self, system: KKTSystem, uneven: Array, prefix: str, largest_share: float) -> None:
        self.system, comm = system, system.comm
        self.factors: Krylov | None = None
        if not count(comm, uneven):
            return
        is_thick = system.model.level.dimension + (system.model.slots > 1) > 2
        seeds = uneven * abs(system.H.diagonal()) > _THRESHOLD[is_thick] * system.A.diagonal() ** 2
        seeds &= ~np.repeat(system.model.level.multipliers, system.model.slots)
        if not 0 < count(comm, seeds) <= _LARGEST_STRIP[is_thick]:
            return
        A, B, H, R = (block.assembled() for block in (system.A, system.B, system.H, system.R))
        graph, reach = A.absolute(), 1.0 * seeds
        for _ in range(_LAYERS):
            reach = reach + graph @ reach + graph.transpose_times(reach)
        self.states = np.flatnonzero(reach > 0)
        touched = B.absolute().transpose_times(1.0 * (reach > 0)) > 0
        self.controls = np.flatnonzero(touched & system.free & ~system.model.structure.global_controls)
        largest = min(_LARGEST_STRIP[is_thick], max(largest_share * system.model.unknowns, 2000) if is_thick else np.inf)
        if comm.allreduce(len(self.states)) > largest:
            return
        states, controls = self.states, self.controls
        A = system.model.level.pinned(A, system.model.slots).submatrix(states, states)
        B, N = B.submatrix(states, controls), system.N.assembled().submatrix(states, controls)
        blocks = [
            [H.submatrix(states, states), N, A.transposed()],
            [N.transposed(), R.submatrix(controls, controls), B.transposed()],
            [A, B, None],
        ]
        with suppress(SolveFailure):
            self.factors = factorise(block_matrix(comm, blocks), prefix, symmetric=True)

    def __call__(self, load: Triple, x: Triple) -> Triple:
        if self.factors is None:
            return x
        places = self.states, self.controls, self.states
        defect = [(b - ax)[where] for b, ax, where in zip(load, self.system.times(x), places, strict=True)]
        changes = np.split(self.factors.solve(np.concatenate(defect)), np.cumsum([len(self.states), len(self.controls)]))
        for part, where, change in zip(x, places, changes, strict=True):
            part[where] += change
        return x
