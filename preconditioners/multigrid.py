"""Multigrid on the coupled state and adjoint equations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from kktsolve.preconditioners.base import KKTPreconditioner
from kktsolve.preconditioners.border import Border, bordered_controls
from kktsolve.preconditioners.condensation import Condensation, Coupling
from kktsolve.preconditioners.interface import InterfaceCorrection
from kktsolve.preconditioners.lumping import lumped_in_time
from petsc4py import PETSc

from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.levels import Level, algebraic_levels
from kktsolve.linalg.multigrid import cycle, galerkin_operators, is_convective, smoother_options
from kktsolve.linalg.operators import Operator, Sparse, summands
from kktsolve.linalg.parallel import count


def interleaved(A: Sparse, C: Sparse, H: Sparse, balance: float, as_blocks: bool) -> PETSc.Mat:
    """Return [[A, −C / balance], [balance · H, Aᵀ]] with the two fields of each unknown side by side."""
    parts = [A.rows(), C.rows(), H.rows(), A.transposed().rows()]
    # Each entry of the joint pattern records, bit by bit, which parts have an entry there.
    pattern = sum(
        sp.csr_matrix((np.full(part.nnz, 1 << bit, np.int8), part.indices, part.indptr), part.shape)
        for bit, part in enumerate(parts)
    )
    values = np.zeros((pattern.nnz, 4))
    for bit, factor in enumerate((1, -1 / balance, balance, 1)):
        part = parts.pop(0)
        part.data *= factor
        values[:, bit][(pattern.data & (1 << bit)) > 0] = part.data
    rows, columns = pattern.shape
    if as_blocks:
        csr = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), values.ravel()
        return PETSc.Mat().createBAIJ(((2 * rows, None), (2 * rows, None)), 2, csr=csr, comm=A.comm)
    blocks = sp.bsr_matrix((values.reshape(-1, 2, 2), pattern.indices, pattern.indptr), (2 * rows, 2 * columns))
    scalar = blocks.tocsr()
    scalar.eliminate_zeros()
    return Sparse.from_rows(A.comm, scalar, 2 * rows).mat


class MultigridPC(KKTPreconditioner):
    """One V-cycle on the state and the adjoint together, with the control eliminated.

    Coarse operators are Galerkin products, so they see active sets and penalties. Only space is
    coarsened: on a ``MeshHierarchy`` if there is one, else by smoothed aggregation. The smoother is
    ILU(0) on 2×2 blocks, which solves exactly along each node's time line. For flow it is
    damped, with the pressures last, and levels that convection dominates get Vanka patches.

    Options: ``multigrid_vanka``, to force or forbid Vanka patches; ``multigrid_coarse_size``, the
    unknowns below which a level is solved directly; ``multigrid_mg_levels_*``, ``multigrid_mg_coarse_*``
    and ``multigrid_pc_mg_*`` as for PCMG; ``multigrid_amg_*`` as for GAMG; ``multigrid_control_*`` for
    the solver of R; and ``multigrid_interface_*`` for the solver along the edge of the active set.
    """

    name = "multigrid"
    is_strong = False

    def refusal(self, system: KKTSystem) -> str | None:
        level = system.model.level
        if level.is_saddle and level.coarsen is None:
            return (
                "a saddle point problem such as a flow needs a MeshHierarchy and Lagrange elements. "
                "Build the mesh with MeshHierarchy, or use 'direct'."
            )
        return super().refusal(system)

    def smoother(self, level: Level, A: Sparse) -> dict[str, Any]:
        if not level.is_saddle:
            return smoother_options(level, 1 if self.system.model.level.coarsen is not None else 2)
        if is_convective(level, A):
            return smoother_options(level, 3, vanka=PETSc.Options(self.prefix).getBool("vanka", True))
        return smoother_options(level, 2, vanka=PETSc.Options(self.prefix).getBool("vanka", False))

    def update(self) -> None:
        system = self.system
        self.__dict__.pop("cycle", None)
        self.__dict__.pop("border", None)
        PETSc.garbage_cleanup(system.comm)
        marked = bordered_controls(system)
        self.B = self.keep(
            "coupling", summands(system.B), lambda: Coupling(system.model, self._without_zeros(system.B))
        )
        self.R = self.keep("R", summands(system.R), lambda: self._without_zeros(system.R))
        self.condensed = condensed = Condensation(system, system.free & ~marked, self.B, self.R)
        self.cost_solver = self.control_solver(0.05, system.free & ~marked)

        A = self.keep("A", summands(condensed.A), lambda: lumped_in_time(condensed.A).assembled())
        levels = self.keep("levels", None, lambda: self._levels(A))
        slots = system.model.slots
        As = self.keep("coarse A", A, lambda: galerkin_operators(A, levels, slots))
        H = self.keep("H", summands(condensed.H), condensed.H.assembled)
        Hs = self.keep("coarse H", H, lambda: galerkin_operators(H, levels, slots))
        Cs = galerkin_operators(condensed.C, levels, slots)
        del condensed.C
        observation, effect = system.sizes
        self.balance = (effect / observation) ** 0.5
        smoothers = self.keep("smoothers", A, lambda: list(map(self.smoother, levels[:-1], As)))
        matrices = [
            interleaved(A, Cs.pop(0), H, self.balance, as_blocks=smoother["pc_type"] != "python")
            for smoother, A, H in zip(smoothers, As, Hs, strict=False)
        ]
        matrices.append(interleaved(levels[-1].pinned(As[-1], slots), Cs[-1], Hs[-1], self.balance, as_blocks=False))
        if system.model.linear_quadratic and not (system.model.has_bounds or system.model.has_pointwise):
            # No other system will follow, and the factors that come next need the memory.
            del H, Hs
            vars(self.B).pop("transpose", None)
            self.forget("H", "coarse H")
        self.cycle = cycle(levels, matrices, As, self.prefix, {"ksp_type": "preonly"}, smoothers)
        interface = InterfaceCorrection(system, condensed.uneven, f"{self.prefix}interface_", self.is_strong)
        self.border = Border(system, marked, partial(interface.around, self._solve_fields))

    def _without_zeros(self, operator: Operator) -> Sparse:
        """Assemble an operator without the zeros that Firedrake stores between the components of a vector."""
        matrix = operator.assembled()
        return matrix.pruned() if count(matrix.comm, self.system.model.level.components) else matrix

    def _levels(self, A: Sparse) -> Sequence[Level]:
        level, slots = self.system.model.level, self.system.model.slots
        if level.coarsen is None:
            last_slot = np.arange(level.size) * slots + slots - 1
            level = algebraic_levels(level, A.submatrix(last_slot, last_slot), f"{self.prefix}amg_")
        default = 48_000 if self.is_strong else 6_000
        return list(level.descend(2 * slots, PETSc.Options(self.prefix).getInt("coarse_size", default)))

    def solve(self, load: Triple) -> Triple:
        return self.border.solve(load)

    def _solve_fields(self, load: Triple) -> Triple:
        system, G, G_state = self.system, self.condensed.G, self.condensed.G_state
        compatible, normalised = system.model.nullspace.compatible, system.model.nullspace.normalised
        adjoint_load = load.y if G_state is None else load.y - G_state.transpose_times(load.u)
        coupled = np.column_stack(
            [compatible(load.p - G.transpose_times(load.u)), self.balance * compatible(adjoint_load)]
        )
        y, p = self.cycle.solve(coupled.ravel()).reshape(-1, 2).T
        y, p = normalised(y), normalised(p / self.balance)
        u = -(G @ p) if G_state is None else -(G @ p) - G_state @ y
        defect = load.u - self.R @ u - self.B.matrix.transpose_times(p) - system.N.transpose_times(y)
        return Triple(y, u + self.cost_solver.solve(defect), p)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        self.cycle.ksp.view(viewer)


class StrongMultigridPC(MultigridPC):
    """Coupled multigrid for when the standard cycle stalls: GMRES smoothing with Vanka or ILU(1), and fewer levels."""

    is_strong = True

    def smoother(self, level: Level, A: Sparse) -> dict[str, Any]:
        options = {
            **smoother_options(level, vanka=True),
            "ksp_type": "gmres",
            "ksp_max_it": 4,
            "ksp_convergence_test": "skip",
        }
        if level.is_saddle:
            return {**options, "ksp_type": "fgmres"}
        return {**options, "pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
