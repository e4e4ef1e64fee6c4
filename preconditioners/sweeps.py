"""One adjoint and one state solve, step by step in time, with the control under feedback."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np
from kktsolve.preconditioners.base import KKTPreconditioner
from kktsolve.preconditioners.feedback import Feedback
from kktsolve.preconditioners.stepwise import blocks_of
from petsc4py import PETSc

from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.chain import Chain, Fields, Piece, StepMatrix
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.levels import Level
from kktsolve.linalg.parallel import Array
from kktsolve.linalg.state_solvers import SpatialSolver, is_stepped
from kktsolve.linalg.sweeps import SolverPool, backwards, forwards


def _step_solver(level: Level, prefix: str, matrix: StepMatrix) -> LinearSolver:
    return SpatialSolver(matrix.assembled(), level, prefix)


class SweepsPC(KKTPreconditioner):
    """The block factorisation of the KKT matrix for the control u − Ky, with R in place of the reduced Hessian.

    It takes one sweep backwards in time and one forwards, both with A + BK. If K were the optimal
    feedback, it would be exact. K is zero for controls that are not distributed, or do not vary in time.

    Options: ``sweeps_sharing`` (0.2), the share of an error that a step's solver may leave if it was made
    for another step; ``sweeps_step_*`` for those solvers; and ``sweeps_control_*`` for that of R.
    """

    name = "sweeps"
    works_with_time_ranks = True

    def refusal(self, system: KKTSystem) -> str | None:
        return super().refusal(system) if is_stepped(system.A) else "the problem does not depend on time."

    def update(self) -> None:
        system, model = self.system, self.system.model
        self.release()
        states, level = model.layouts[0], model.level
        (state,), feedback = states.segments, Feedback(system)
        own: dict[int, list[Piece]] = defaultdict(list)
        onward: dict[int, list[Piece]] = defaultdict(list)
        for block in (*blocks_of(system.A, states), *feedback.closed):
            for row, column, weight in block.entries:
                (own if row == column else onward)[column].append(Piece(0, 0, weight, block.matrix))
        fields = Fields(level.comm, [state.size])
        self.chain = Chain(model.time_comm, fields, [StepMatrix(fields, onward[slot]) for slot in state.slots])
        make, sharing = (
            partial(_step_solver, level, f"{self.prefix}step_"),
            PETSc.Options(self.prefix).getReal("sharing", 0.2),
        )
        self.solvers = self.keep("pool", None, lambda: SolverPool(make, sharing)).solvers(
            [StepMatrix(fields, own[slot]) for slot in state.slots],
            model.state_weights[:: model.slots] * ~level.multipliers,
            [None] * model.slots,
        )
        self.K, self.gains, self.B = feedback.K, feedback.gains[state.window], system.B
        self.nullspace, self.cost_solver = model.nullspace, self.control_solver(0.05, system.free)
        del self.system

    def release(self) -> None:
        for name in ("chain", "solvers", "K", "B"):
            vars(self).pop(name, None)

    def _by_step(self, load: Array) -> Array:
        return np.ascontiguousarray(self.nullspace.compatible(load).reshape(-1, len(self.gains)).T)

    def _times_gains(self, x: Array) -> Array:
        return (x.reshape(-1, len(self.gains)) * self.gains).ravel()

    def solve(self, load: Triple) -> Triple:
        steps = self._by_step(self.K.add_transpose_times(load.u, load.y - self._times_gains(load.p)))
        p = backwards(self.chain, self.solvers, steps, transpose=True).T.ravel()
        u = self.cost_solver.solve(load.u - self.B.transpose_times(p))
        steps = self._by_step(load.p - self.B @ u)
        y = forwards(self.chain, self.solvers, steps, np.zeros_like(steps)).T.ravel()
        return Triple(y, self.K.add_times(y, u), p - self._times_gains(y))
