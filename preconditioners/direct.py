"""A sparse factorisation of the whole KKT matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.krylov import Krylov, factorise
from kktsolve.preconditioners.base import CyclePreconditioner


@dataclass(frozen=True)
class Factors:
    solver: Krylov

    def solve(self, load: Triple) -> Triple:
        return Triple(*np.split(self.solver.solve(np.concatenate(load)), np.cumsum([len(load.y), len(load.u)])))


class DirectPC(CyclePreconditioner):
    """The LDLᵀ factorisation of MUMPS. The Krylov method around it acts as iterative refinement.

    Options: ``direct_pc_type``, ``direct_mat_mumps_*`` and the other options of a KSP.
    """

    name = "direct"

    def build(self, system: KKTSystem) -> Factors:
        return Factors(factorise(system.matrix(), self.prefix, symmetric=True))
