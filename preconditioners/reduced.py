"""The reduced-space factorisation of the KKT matrix (Herzog and Kunisch, section 3.2)."""

from __future__ import annotations

from kktsolve.preconditioners.base import KKTPreconditioner
from kktsolve.preconditioners.border import Border, bordered_controls

from kktsolve.fullspace.system import Triple
from kktsolve.linalg.parallel import count

_RTOL = 1e-10


class ReducedPC(KKTPreconditioner):
    """The exact block factorisation, with R in place of the reduced Hessian.

    It needs only the problem's own linearised solver, four times an iteration, and takes as many
    iterations as CG on the reduced problem. For a few global controls it is exact.

    Options: ``state_*`` for the linearised solver, and ``reduced_control_*`` for that of R.
    """

    name = "reduced"

    def update(self) -> None:
        system, marked = self.system, bordered_controls(self.system)
        self.has_fields = count(system.comm, system.free & ~marked) > 0
        self.cost_solver = self.control_solver(1e-3, system.free & ~marked)
        self.border = Border(system, marked, self._solve_fields)

    def _solve_fields(self, load: Triple) -> Triple:
        system, solve = self.system, self.system.point.solve
        y = solve(load.p, _RTOL)
        p = solve(load.y - system.H @ y, _RTOL, transpose=True)
        u = self.cost_solver.solve(load.u - system.B.transpose_times(p) - system.N.transpose_times(y))
        if self.has_fields:
            y = y - solve(system.B @ u, _RTOL)
            p = solve(load.y - system.H @ y - system.N @ u, _RTOL, transpose=True)
        return Triple(y, u, p)

    def solve(self, load: Triple) -> Triple:
        return self.border.solve(load)
