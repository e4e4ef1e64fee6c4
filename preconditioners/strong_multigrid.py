"""A heavier multigrid cycle, for when the standard one stalls."""

from __future__ import annotations

from typing import Any

from kktsolve.linalg.operators import Operator
from kktsolve.multigrid.cycles import smoother_options
from kktsolve.multigrid.levels import Level
from kktsolve.preconditioners.multigrid import MultigridPC


class StrongMultigridPC(MultigridPC):
    """Coupled multigrid for when the standard cycle stalls: GMRES smoothing with Vanka or ILU(1), and fewer levels."""

    is_strong = True

    def smoother(self, level: Level, A: Operator) -> dict[str, Any]:
        options = {
            **smoother_options(level, vanka=True),
            "ksp_type": "gmres",
            "ksp_max_it": 4,
            "ksp_convergence_test": "skip",
        }
        if level.needs_special_smoother:
            return {**options, "ksp_type": "fgmres"}
        return {**options, "pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
