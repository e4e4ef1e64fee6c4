"""A sparse factorisation of the whole KKT matrix."""

from __future__ import annotations

import numpy as np
from kktsolve.preconditioners.base import KKTPreconditioner

from kktsolve.fullspace.system import Triple
from kktsolve.linalg.krylov import factorise
from kktsolve.linalg.operators import block_matrix


class DirectPC(KKTPreconditioner):
    """The LDLᵀ factorisation of MUMPS. The Krylov method around it acts as iterative refinement.

    Options: ``direct_pc_type``, ``direct_mat_mumps_*`` and the other options of a KSP.
    """

    name = "direct"

    def update(self) -> None:
        system, model = self.system, self.system.model
        free = 1.0 * system.free
        A = model.level.pinned(system.A.assembled(), model.slots)
        B, N = (block.assembled().scaled(right=free) for block in (system.B, system.N))
        R = system.with_fixed_rows(system.R).assembled()
        blocks = [[system.H.assembled(), N, A.transposed()], [N.transposed(), R, B.transposed()], [A, B, None]]
        self.__dict__.pop("factors", None)
        self.factors = factorise(block_matrix(system.comm, blocks), self.prefix, symmetric=True)

    def solve(self, load: Triple) -> Triple:
        return self.system.split(self.factors.solve(np.concatenate(load)))
