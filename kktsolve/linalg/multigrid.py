"""PETSc multigrid cycles on Galerkin operators, coarsened in space only."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from petsc4py import PETSc

from kktsolve.linalg.krylov import Krylov, factorise
from kktsolve.linalg.levels import Level
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.vanka import VankaSmoother


def galerkin_operators(matrix: Sparse, levels: Sequence[Level], slots: int = 1) -> list[Sparse]:
    """Return ``matrix`` on every level, finest first."""
    operators = [matrix]
    for level in levels[:-1]:
        operators.append(operators[-1].galerkin(level.prolongation(slots)))
    return operators


def smoother_options(level: Level, steps: int = 1) -> dict[str, Any]:
    """Return the options of the standard smoother: Vanka for a saddle point problem, else ILU(0)."""
    if level.is_saddle:
        return {"ksp_type": "richardson", "ksp_max_it": steps, "pc_type": "python"}
    if level.comm.size == 1:
        return {"ksp_type": "richardson", "ksp_max_it": steps, "pc_type": "ilu"}
    return {"ksp_type": "richardson", "ksp_max_it": steps, "pc_type": "asm", "sub_pc_type": "ilu"}


def cycle(
    levels: Sequence[Level],
    matrices: Sequence[PETSc.Mat],
    state_operators: Sequence[Sparse],
    prefix: str,
    options: Mapping[str, Any],
) -> Krylov:
    """Return a solver that ``matrices`` precondition as a V-cycle. The last of them must be regular.

    The matrices interleave one or more fields with the layout of ``state_operators``.
    """
    comm = levels[0].comm
    if len(levels) == 1:
        return factorise(Sparse(comm, matrices[0]), f"{prefix}mg_coarse_")
    copies = matrices[0].getSize()[0] // levels[0].global_size
    width = matrices[0].getSize()[0] // state_operators[0].mat.getSize()[0]
    solver = Krylov(comm, matrices[0], prefix, {"pc_type": "mg", **options})
    pc = solver.ksp.pc
    pc.setType("mg")
    pc.setMGLevels(len(levels))
    for depth, (level, _) in enumerate(pairwise(levels)):
        index = len(levels) - 1 - depth
        pc.setMGInterpolation(index, level.prolongation(copies).mat)
        smoother = pc.getMGSmoother(index)
        smoother.setOperators(matrices[depth])
        if level.is_saddle:
            smoother.pc.setType("python")
            smoother.pc.setPythonContext(VankaSmoother(level, state_operators[depth], width))
    coarse = factorise(Sparse(comm, matrices[-1]), f"{prefix}mg_coarse_")
    pc.getMGCoarseSolve().setPC(coarse.ksp.pc)
    return solver.set_up()
