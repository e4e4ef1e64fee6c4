"""A heavier multigrid cycle, for when the standard one stalls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from kktsolve.kkt.choice import KrylovDefaults
from kktsolve.linalg.operators import Operator
from kktsolve.model.interface import Model
from kktsolve.multigrid.cycles import smoother_options
from kktsolve.multigrid.levels import Level
from kktsolve.preconditioners.base import last_resort
from kktsolve.preconditioners.multigrid import MultigridPC


class StrongMultigridPC(MultigridPC):
    """Coupled multigrid for when the standard cycle stalls: GMRES smoothing with Vanka or ILU(1), and fewer levels."""

    is_strong = True

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        return replace(super().krylov_defaults(model), cost=4)

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        return last_resort(model)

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
