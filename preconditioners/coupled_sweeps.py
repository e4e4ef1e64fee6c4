"""Block Gauss–Seidel in time, in which a block is the whole KKT system of one step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from kktsolve.kkt.choice import KrylovDefaults
from kktsolve.kkt.stepwise import ADJOINT, STATE, StepSystem
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.factors.supernodal_lu import supernodal_lu
from kktsolve.linalg.krylov import LinearSolver, factorise
from kktsolve.linalg.mass_solver import MassSolver
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Operator
from kktsolve.linalg.spacetime.bidiagonal import StepMatrix
from kktsolve.linalg.spacetime.sweeps import Relay, SolverPool, StepSolver, symmetric_sweep
from kktsolve.model.interface import Model
from kktsolve.preconditioners.sweeps import COST_ERROR, SweepsPC
from kktsolve.runtime.parallel import count

# The share of all steps for which the objective of one step stands in for the cost to go.
_FORESIGHT = 0.08


@dataclass(frozen=True)
class CoupledSweepsCycle:
    steps: StepSystem
    relay: Relay
    solvers: list[StepSolver]
    lasting_solver: MassSolver | None
    B: Operator
    N: Operator
    nullspace: Nullspace

    def solve(self, rhs: Triple) -> Triple:
        compatible, normalised = self.nullspace.compatible, self.nullspace.normalised
        rhs_parts = self.steps.by_step(Triple(compatible(rhs.y), rhs.u, compatible(rhs.p)))
        y, u, p = self.steps.by_field(symmetric_sweep(self.relay, self.solvers, rhs_parts))
        y, p = normalised(y), normalised(p)
        if self.lasting_solver is not None:
            u += self.lasting_solver.solve(rhs.u - self.B.transpose_times(p) - self.N.transpose_times(y))
        return Triple(y, u, p)


def _step_solver(state: slice, adjoint: slice, prefix: str, matrix: StepMatrix) -> LinearSolver:
    whole, equations = matrix.assembled(), np.arange(matrix.fields.size)
    # With these equations exchanged, the diagonal holds the state operator and its transpose.
    equations[state], equations[adjoint] = equations[adjoint].copy(), equations[state].copy()
    return supernodal_lu(whole, prefix, equations) or factorise(whole, prefix, symmetric=True)


class CoupledSweepsPC(SweepsPC):
    """A sweep backwards in time and one forwards, which solve for a step's state, control and adjoint together.

    The idea is from Hinze, Köster and Turek. An iteration costs two or three of ``sweeps``, but the count
    hardly grows with a stiff penalty or a cheap control.

    Options: ``coupled_sweeps_sharing`` (0.25), ``coupled_sweeps_step_*`` and ``coupled_sweeps_control_*``,
    as for ``SweepsPC``.
    """

    name = "coupled_sweeps"
    factorises = True

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        return KrylovDefaults(patience=300)

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        return ["direct"]

    def build(self, system: KKTSystem) -> CoupledSweepsCycle:
        steps, controls = StepSystem(system, _FORESIGHT), system.model.layouts[1]
        make = partial(_step_solver, steps.places[STATE], steps.places[ADJOINT], f"{self.prefix}step_")
        pool = self.keep("pool", None, lambda: SolverPool(make, self.sharing(0.25)))
        solvers = pool.solvers(steps.pivots, steps.weights, steps.kinds)
        lasting = system.free & controls.spread({s: np.full(s.size, s.static) for s in controls.segments})
        lasting_solver = self.control_solver(COST_ERROR, lasting) if count(system.comm, lasting) else None
        relay = Relay(steps.bidiagonal, steps.weights if system.allows_varying_preconditioner else None)
        return CoupledSweepsCycle(steps, relay, solvers, lasting_solver, system.B, system.N, system.model.nullspace)
