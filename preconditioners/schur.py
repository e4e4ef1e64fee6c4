"""Block preconditioners with the matching Schur complement."""

from __future__ import annotations

import numpy as np
from kktsolve.preconditioners.border import Border, bordered_controls
from kktsolve.preconditioners.matching import MatchingPreconditioner

from kktsolve.fullspace.system import Triple
from kktsolve.linalg.mass_solver import MassSolver, scaled_spectrum
from kktsolve.linalg.operators import Diagonal, Operator, summands
from kktsolve.linalg.parallel import Array


class SchurPC(MatchingPreconditioner):
    """diag(H, R, S) under MINRES, and its block triangular form under any other Krylov method.

    It is robust in the mesh and the cost for distributed control and observation. Otherwise it
    needs many more iterations than ``multigrid``.

    Options: ``schur_factor_*`` for the solver of A + D, ``schur_state_*`` for that of H, and
    ``schur_control_*`` for that of R.
    """

    name = "schur"
    is_definite = True

    def update(self) -> None:
        system, model = self.system, self.system.model
        is_diagonal = system.needs_definite_preconditioner
        free = system.free if is_diagonal else self.field_controls()
        self.cost_solver = self.control_solver(1e-2, free)

        observation, effect = self.row_sizes(system, free)
        # Where nothing is observed H needs a stand-in, small enough to leave the rest unchanged.
        size, control_size = system.sizes
        is_pressure = np.repeat(model.level.multipliers, model.slots)
        floor = model.state_weights * np.where(is_pressure, 1e-2 / control_size, min(1e-2 * size, 10 / control_size))
        unobserved = system.H.diagonal() == 0
        spectrum = self.keep("spectrum", summands(system.smooth.state), lambda: scaled_spectrum(system.smooth.state))
        lumped = np.where(unobserved, floor, observation)
        self.H: Operator = system.H + Diagonal(system.comm, floor * unobserved)
        if spectrum[0] < 0.05:
            self.H, spectrum = Diagonal(system.comm, lumped), (1.0, 1.0)
        everywhere = np.ones(len(floor), bool)
        self.observation_solver = MassSolver(self.H, everywhere, floor, spectrum, 1e-2, f"{self.prefix}state_")
        self.match(lumped, effect)
        self.apply_inverse = self._diagonal
        if not is_diagonal:
            self.apply_inverse = Border(system, bordered_controls(system), self._triangular).solve

    def _complement(self, load: Array) -> Array:
        return self.factor.solve(self.H @ self.factor.solve(load), transpose=True)

    def _diagonal(self, load: Triple) -> Triple:
        state_load = self.system.model.nullspace.compatible(load.y)
        return Triple(
            self.observation_solver.solve(state_load), self.cost_solver.solve(load.u), self._complement(load.p)
        )

    def _triangular(self, load: Triple) -> Triple:
        system = self.system
        y, u = self.observation_solver.solve(load.y), self.cost_solver.solve(load.u)
        return Triple(y, u, self._complement(system.A @ y + system.B @ u - load.p))

    def solve(self, load: Triple) -> Triple:
        return self.apply_inverse(load)
