"""The preconditioned square block (PRESB) method of Axelsson and co-workers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktsolve.kkt.border import Border, bordered_controls
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.mass_solver import MassSolver
from kktsolve.linalg.operators import Operator
from kktsolve.preconditioners.matching import MatchingPreconditioner
from kktsolve.runtime.parallel import count, total

# R is eliminated, so its solver must be nearly exact.
_COST_ERROR = 1e-3
# Boundary nodes alone make control and observation differ in up to this share of the unknowns.
_MISMATCH = 0.05


@dataclass(frozen=True)
class PresbCycle:
    system: KKTSystem
    cost_solver: MassSolver
    ratio: float
    D: Operator
    factor: LinearSolver

    def solve(self, rhs: Triple) -> Triple:
        system, ratio = self.system, self.ratio
        equation_rhs = rhs.p - system.B @ self.cost_solver.solve(rhs.u)
        if ratio:
            difference = self.factor.solve(ratio * rhs.y - equation_rhs, transpose=True)
            y = self.factor.solve(equation_rhs + self.D @ difference)
            p = (difference - y) / ratio
        else:
            y = self.factor.solve(equation_rhs)
            p = self.factor.solve(rhs.y - system.H @ y, transpose=True)
        return Triple(y, self.cost_solver.solve(rhs.u - system.B.transpose_times(p)), p)


class PresbPC(MatchingPreconditioner):
    """Two solves with A + sH, for problems in which B R⁻¹ Bᵀ is close to s²H.

    The eigenvalues then lie in [1/2, 1]. Active bounds spoil the match and cost iterations.

    Options: ``presb_factor_*`` for the solver of A + sH, and ``presb_control_*`` for that of R.
    """

    name = "presb"

    def mismatch(self, system: KKTSystem) -> bool:
        """Return whether control and observation cover different parts of the domain or of time."""
        _, effect = self.row_sizes(system, ~system.model.structure.global_controls)
        is_observed = self.keep("observed", None, lambda: system.smooth.state.diagonal() != 0)
        return count(system.comm, is_observed != (effect > 0)) > _MISMATCH * count(system.comm, is_observed)

    def refusal(self, system: KKTSystem) -> str | None:
        if self.keep("mismatch", None, lambda: self.mismatch(system)):
            return (
                "it needs a control that acts wherever and whenever the state is observed, and nowhere else. "
                "Use 'multigrid' or 'schur'."
            )
        return super().refusal(system)

    def build(self, system: KKTSystem) -> Border:
        comm, marked = system.comm, bordered_controls(system)
        cost_solver = self.control_solver(_COST_ERROR, system.free & ~marked)
        observation, effect = self.row_sizes(system, system.free & ~marked)
        smooth = (
            system.smooth.state.absolute() @ np.ones(len(effect)) if not system.nodal.state.is_zero else observation
        )
        seen = total(comm, smooth * (effect > 0))
        ratio = (total(comm, effect) / seen) ** 0.5 if seen else 0.0
        D = ratio * system.H
        return Border(system, marked, PresbCycle(system, cost_solver, ratio, D, self.factor(system, D)).solve)
