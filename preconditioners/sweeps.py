"""One adjoint and one state solve, step by step in time, with the control under feedback."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from kktsolve.kkt.choice import KrylovDefaults, Trial
from kktsolve.kkt.defaults import Facts
from kktsolve.kkt.feedback import Feedback
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.factors.supernodal_lu import supernodal_lu
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.mass_solver import MassSolver
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.linalg.spacetime.bidiagonal import StepMatrix
from kktsolve.linalg.spacetime.kronecker import from_blocks
from kktsolve.linalg.spacetime.stages import BlendedSolver, UncoupledSolver, are_coupled
from kktsolve.linalg.spacetime.sweeps import SolverPool, Substitution
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.linalg.spacetime.time_steps import TimeSteps, is_stepped
from kktsolve.model.interface import Model
from kktsolve.model.memory import Sizes, by_level
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.state_solvers import SpatialSolver, is_factorised
from kktsolve.preconditioners.base import Cycle, CyclePreconditioner
from kktsolve.runtime.parallel import Array

# R stands in for the reduced Hessian, so its solver need not be better than this.
COST_ERROR = 0.05
# Bytes for each unknown, by dimension: without a pressure, and with one.
_BYTES = (300, 500, 800), (600, 1000, 1500)
# Sweeps that are only on trial have cost a solve with coupled ones after so many iterations. Without feedback, their
# residual says little about the error, so they reduce it at least this much.
_TRIAL, _LOOSEST_ON_TRIAL = 80, 1e-2


@dataclass(frozen=True)
class SweepsCycle:
    steps: TimeSteps
    closed_loop: Substitution
    K: Operator
    gains: Array
    B: Operator
    nullspace: Nullspace
    cost_solver: MassSolver

    def _sweep(self, rhs: Array, transpose: bool = False) -> Array:
        return self.steps.by_node(self.closed_loop.solve(self.steps.by_step(self.nullspace.compatible(rhs)), transpose))

    def _times_gains(self, x: Array) -> Array:
        return (x.reshape(-1, len(self.gains)) * self.gains).ravel()

    def solve(self, rhs: Triple) -> Triple:
        p = self._sweep(self.K.add_transpose_times(rhs.u, rhs.y - self._times_gains(rhs.p)), transpose=True)
        u = self.cost_solver.solve(rhs.u - self.B.transpose_times(p))
        y = self._sweep(rhs.p - self.B @ u)
        return Triple(y, self.K.add_times(y, u), p - self._times_gains(y))


def _spatial_solver(level: Level, prefix: str, matrix: Sparse) -> LinearSolver:
    solver = SpatialSolver(matrix, level, prefix)
    return (supernodal_lu(level.regular(solver.matrix), prefix) if solver.is_direct else None) or solver


def _step_solver(level: Level, tableau: Tableau, prefix: str, matrix: StepMatrix) -> LinearSolver:
    make = partial(_spatial_solver, level, prefix)
    if not are_coupled(matrix):
        return UncoupledSolver(matrix, make)
    # Measured: where the factors of all stages fit, they take half the iterations of the blend for three stages.
    is_small = is_factorised(level, stages=tableau.stages)
    whole = supernodal_lu(matrix.assembled(level.regular), prefix) if is_small else None
    return whole or BlendedSolver(matrix, tableau, level.pressures, make)


class SweepsPC(CyclePreconditioner):
    """The block factorisation of the KKT matrix for the control u − Ky, with R in place of the reduced Hessian.

    It takes one sweep backwards in time and one forwards, both with A + BK. If K were the optimal
    feedback, it would be exact. K is zero for controls that are not distributed, or do not vary in time.

    Options: ``sweeps_sharing`` (0.2), the share of an error that a step's solver may leave if it was made
    for another step; ``sweeps_step_*`` for those solvers; and ``sweeps_control_*`` for that of R.
    """

    name = "sweeps"
    works_with_time_ranks = True

    @classmethod
    def needed_bytes(cls, model: Model, sizes: Sizes) -> float:
        # Sharing decides how many steps have factors of their own. This assumes that few do.
        return sizes.unknowns * by_level(model, _BYTES) * (1 + cls.factorises)

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        if Facts(model).has_static_controls:
            # There is no feedback, so each well-observed mode of the control takes an iteration, again after a restart.
            return KrylovDefaults(restart=300, reorthogonalises=True)
        # A flow that amplifies disturbances leaves a few huge eigenvalues, which ruin classical Gram–Schmidt.
        return KrylovDefaults(patience=150, reorthogonalises=True)

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        return ["coupled-sweeps"]

    @classmethod
    def on_trial(cls, model: Model) -> Trial | None:
        if cls.factorises or not Facts(model).tries_plain_sweeps:
            return None
        terms = replace(cls.krylov_defaults(model), max_iterations=_TRIAL, loosest_rtol=_LOOSEST_ON_TRIAL)
        return Trial(terms, "coupled-sweeps")

    def refusal(self, system: KKTSystem) -> str | None:
        return super().refusal(system) if is_stepped(system.A) else "the problem does not depend on time."

    def build(self, system: KKTSystem) -> Cycle:
        model, feedback = system.model, Feedback(system)
        states, _, adjoints = model.layouts
        steps = TimeSteps(system.A + from_blocks(adjoints, states, feedback.closed))
        make = partial(_step_solver, model.level, steps.partition.tableau, f"{self.prefix}step_")
        pool = self.keep("pool", None, lambda: SolverPool(make, self.sharing(0.2)))
        weights = np.tile(system.metric.state[:: model.slots] * ~model.level.pressures, model.slots_per_step)
        solvers = pool.solvers(steps.own, weights, [None] * len(steps.own))
        gains, cost_solver = feedback.gains[steps.segment.window], self.control_solver(COST_ERROR, system.free)
        closed_loop = Substitution(
            steps.bidiagonal(), solvers, weights if system.allows_varying_preconditioner else None
        )
        return SweepsCycle(steps, closed_loop, feedback.K, gains, system.B, model.nullspace, cost_solver)

    def sharing(self, default: float) -> float:
        return PETSc.Options(self.prefix).getReal("sharing", default)
