"""The reduced-space factorisation of the KKT matrix (Herzog and Kunisch, section 3.2)."""

from __future__ import annotations

from dataclasses import dataclass

from kktsolve.kkt.border import Border, bordered_controls
from kktsolve.kkt.choice import KrylovDefaults
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.mass_solver import MassSolver
from kktsolve.model.interface import Model
from kktsolve.model.memory import Sizes, with_state_solvers
from kktsolve.preconditioners.base import CyclePreconditioner, last_resort
from kktsolve.runtime.parallel import count

# The factorisation is exact only with accurate solves. R is itself an approximation.
_RTOL, _COST_ERROR = 1e-10, 1e-3


@dataclass(frozen=True)
class ReducedCycle:
    system: KKTSystem
    cost_solver: MassSolver
    has_fields: bool

    def solve(self, rhs: Triple) -> Triple:
        system, solve = self.system, self.system.point.solve
        y = solve(rhs.p, _RTOL)
        p = solve(rhs.y - system.H @ y, _RTOL, transpose=True)
        u = self.cost_solver.solve(rhs.u - system.B.transpose_times(p) - system.N.transpose_times(y))
        if self.has_fields:
            y = y - solve(system.B @ u, _RTOL)
            p = solve(rhs.y - system.H @ y - system.N @ u, _RTOL, transpose=True)
        return Triple(y, u, p)


class ReducedPC(CyclePreconditioner):
    """The exact block factorisation, with R in place of the reduced Hessian.

    It needs only the problem's own linearised solver, four times an iteration, and takes as many
    iterations as CG on the reduced problem. For a few global controls it is exact.

    Options: ``state_*`` for the linearised solver, and ``reduced_control_*`` for that of R.
    """

    name = "reduced"
    works_with_scenarios = True

    @classmethod
    def needed_bytes(cls, model: Model, sizes: Sizes) -> float:
        return with_state_solvers(model, sizes, keeps_all=True)

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        return KrylovDefaults(reorthogonalises=True)

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        return last_resort(model)

    def build(self, system: KKTSystem) -> Border:
        marked = bordered_controls(system)
        fields = system.free & ~marked
        cycle = ReducedCycle(system, self.control_solver(_COST_ERROR, fields), count(system.comm, fields) > 0)
        return Border(system, marked, cycle.solve)
