"""An exact solve on a strip along the edge of the active set."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.krylov import Krylov, factorise
from kktsolve.runtime.parallel import Array, count

# For problems in at most two dimensions, and in more (time included), where the factors fill in
# more: the dominance of C from which the strip pays, its layers, and the most unknowns that it may have.
_THRESHOLD, _LAYERS, _LARGEST_STRIP = (2e-3, 0.1), (5, 3), (50_000, 20_000)
# Higher-order mass matrices have rows that sum to less than this share of their diagonal, and their
# error matters at a dominance that is this many times lower. A thorough correction starts this much earlier.
_HIGH_ORDER_SUM, _HIGH_ORDER_LEAD, _THOROUGH_LEAD = 0.5, 2000, 100
# In more dimensions the strip may hold this share of the unknowns, or else this many.
_THICK_SHARE, _THICK_LEAST = 0.05, 2000


class InterfaceCorrection:
    """Repairs what a sparse C gets wrong when the control is so cheap that C dominates on the finest mesh.

    Next to fixed controls the true C has null vectors that oscillate and decay over a few cells. No
    smoother on a sparse C sees them, so the full KKT system is solved there. ``uneven`` is the
    size of the doubtful part of C in each row. A thorough correction starts earlier, is wider, and
    in three dimensions may cover much of the domain.
    """

    def __init__(self, system: KKTSystem, uneven: Array, prefix: str, is_thorough: bool) -> None:
        self.system, comm = system, system.comm
        self.factors: Krylov | None = None
        # In a flow the strip covers much of the mesh, and only a penalty on the state makes it worth its factors.
        is_wasteful = system.model.level.is_saddle and system.nodal.state.is_zero and not is_thorough
        if is_wasteful or not count(comm, uneven):
            return
        is_thick = system.model.level.dimension + (system.model.slots > 1) > 2
        cost = system.smooth.control
        is_high_order = (
            not is_thick and count(comm, cost @ np.ones(cost.shape[1]) < _HIGH_ORDER_SUM * cost.diagonal()) > 0
        )
        threshold = (
            _THRESHOLD[is_thick] / (_HIGH_ORDER_LEAD if is_high_order else 1) / (_THOROUGH_LEAD if is_thorough else 1)
        )
        seeds = uneven * abs(system.H.diagonal()) > threshold * system.A.diagonal() ** 2
        seeds &= ~np.repeat(system.model.level.pressures, system.model.slots)
        if system.model.level.has_real_fields:
            seeds &= system.model.level.nodes(len(seeds)).diagonal() > 0
        if not 0 < count(comm, seeds) <= _LARGEST_STRIP[is_thick]:
            return
        A, B = system.model.level.for_smoother(system.A).assembled(), system.B.assembled()
        graph, reach = A.absolute(), 1.0 * seeds
        for _ in range(_LAYERS[is_thick] * (1 + is_thorough)):
            reach = reach + graph @ reach + graph.transpose_times(reach)
        self.states = np.flatnonzero(reach > 0)
        touched = B.absolute().transpose_times(1.0 * (reach > 0)) > 0
        self.controls = np.flatnonzero(touched & system.free & ~system.model.structure.global_controls)
        largest = _LARGEST_STRIP[is_thick]
        if is_thick and not is_thorough:
            largest = min(largest, max(int(_THICK_SHARE * system.model.unknowns), _THICK_LEAST))
        if comm.allreduce(len(self.states)) > largest:
            return
        with suppress(SolveFailure):
            self.factors = factorise(system.matrix(self.states, self.controls), prefix, symmetric=True)

    def around(self, inner: Callable[[Triple], Triple], rhs: Triple) -> Triple:
        """Apply ``inner`` between two solves on the strip."""
        x = self._solve(rhs)
        for correction in (inner, self._solve):
            change = correction(Triple(*map(np.subtract, rhs, self.system.times(x))))
            x = Triple(*map(np.add, x, change))
        return x

    def _solve(self, rhs: Triple) -> Triple:
        assert self.factors is not None
        places, x = (self.states, self.controls, self.states), Triple(*map(np.zeros_like, rhs))
        solution = self.factors.solve(np.concatenate([part[where] for part, where in zip(rhs, places, strict=True)]))
        changes = np.split(solution, np.cumsum([len(self.states), len(self.controls)]))
        for part, where, change in zip(x, places, changes, strict=True):
            part[where] = change
        return x
