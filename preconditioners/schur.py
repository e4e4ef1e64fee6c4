"""Block preconditioners with the matching Schur complement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktsolve.kkt.border import Border, bordered_controls
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.mass_solver import MassSolver, scaled_spectrum
from kktsolve.linalg.operators import Diagonal, Operator, summands
from kktsolve.model.interface import Model
from kktsolve.preconditioners.base import Cycle, last_resort
from kktsolve.preconditioners.matching import MatchingPreconditioner
from kktsolve.runtime.parallel import Array

# The error of the solvers for H and R, and the least scaled eigenvalue of an H that needs no lumping.
_MASS_ERROR, _LIKE_MASS = 1e-2, 0.05
# The stand-in for an H that vanishes is small beside H elsewhere, and not large beside the inverse of C.
_SMALL, _LARGE = 1e-2, 10


@dataclass(frozen=True)
class SchurCycle:
    system: KKTSystem
    H: Operator
    observation_solver: MassSolver
    cost_solver: MassSolver
    factor: LinearSolver

    def _complement(self, rhs: Array) -> Array:
        return self.factor.solve(self.H @ self.factor.solve(rhs), transpose=True)

    def solve(self, rhs: Triple) -> Triple:
        state_rhs = self.system.model.nullspace.compatible(rhs.y)
        return Triple(self.observation_solver.solve(state_rhs), self.cost_solver.solve(rhs.u), self._complement(rhs.p))

    def solve_triangular(self, rhs: Triple) -> Triple:
        system = self.system
        y, u = self.observation_solver.solve(rhs.y), self.cost_solver.solve(rhs.u)
        return Triple(y, u, self._complement(system.A @ y + system.B @ u - rhs.p))


class SchurPC(MatchingPreconditioner):
    """diag(H, R, S) under MINRES, and its block triangular form under any other Krylov method.

    It is robust in the mesh and the cost for distributed control and observation. Otherwise it
    needs many more iterations than ``multigrid``.

    Options: ``schur_factor_*`` for the solver of A + D, ``schur_state_*`` for that of H, and
    ``schur_control_*`` for that of R.
    """

    name = "schur"
    is_definite = True

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        return last_resort(model)

    def build(self, system: KKTSystem) -> Cycle:
        model, marked = system.model, bordered_controls(system)
        is_diagonal = system.needs_definite_preconditioner
        free = system.free if is_diagonal else system.free & ~marked
        cost_solver = self.control_solver(_MASS_ERROR, free)

        observation, effect = self.row_sizes(system, free)
        # Where nothing is observed H needs a stand-in, small enough to leave the rest unchanged.
        size, control_size = system.sizes
        is_pressure = np.repeat(model.level.pressures, model.slots)
        floor = system.metric.state * np.where(
            is_pressure, _SMALL / control_size, min(_SMALL * size, _LARGE / control_size)
        )
        unobserved = system.H.diagonal() == 0
        spectrum = self.keep("spectrum", summands(system.smooth.state), lambda: scaled_spectrum(system.smooth.state))
        lumped = np.where(unobserved, floor, observation)
        H: Operator = system.H + Diagonal(system.comm, floor * unobserved)
        if spectrum[0] < _LIKE_MASS:
            H, spectrum = Diagonal(system.comm, lumped), (1.0, 1.0)
        everywhere = np.ones(len(floor), bool)
        observation_solver = MassSolver(H, everywhere, floor, spectrum, _MASS_ERROR, f"{self.prefix}state_")
        factor = self.factor(system, self.match(system, lumped, effect))
        cycle = SchurCycle(system, H, observation_solver, cost_solver, factor)
        return cycle if is_diagonal else Border(system, marked, cycle.solve_triangular)
