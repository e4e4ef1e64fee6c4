"""Solvers for operators that look like a linearised state equation: LU, or multigrid in space."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import SolveFailure, SolverWarning
from kktsolve.linalg.factors.dense_lu import DENSE_LIMIT, DenseLU
from kktsolve.linalg.krylov import Krylov, LinearSolver, factorise
from kktsolve.linalg.nullspace import GaugedSolver, Nullspace
from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.linalg.spacetime.bidiagonal import StepMatrix
from kktsolve.linalg.spacetime.stages import (
    BlendedSolver,
    IteratedSolver,
    Make,
    RepeatedSolver,
    UncoupledSolver,
    are_coupled,
)
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.linalg.spacetime.time_steps import SolverCache, stepwise_solver
from kktsolve.multigrid.adaptive import Strength
from kktsolve.multigrid.cycles import galerkin_operators, levels_for, skewness
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.smoothers import Smoothers
from kktsolve.multigrid.v_cycle import CoarsestLevel, SmoothedLevel, v_cycle
from kktsolve.multigrid.vanka import Places, VankaSmoother
from kktsolve.runtime.options import are_given
from kktsolve.runtime.parallel import Array, largest

# Up to this many unknowns, by dimension, a factorisation that is reused beats multigrid.
DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 3_000}
COARSE_SIZE = 3_000
# By dimension, so many cycles take about as long as the smallest factorisation that they replace.
_PATIENCE = {1: 60, 2: 60, 3: 200}
_GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 2, "pc_type": "sor"}


def is_factorised(level: Level, is_one_of_many: bool = False, stages: int = 1) -> bool:
    """Return whether a level is small enough for LU, which saddle point problems are for longer.

    Factors take four times the memory of a cycle, which counts where many matrices are in use at once.
    """
    if level.direct_limit is not None:
        return stages * level.global_size <= level.direct_limit
    factor = 10 if level.is_saddle else 0.1 if is_one_of_many and level.dimension == 2 else 1
    return stages * level.global_size <= DIRECT_LIMIT[level.dimension] * factor


def insist_on(name: str, level: Level) -> None:
    """Solve on a level by ``"direct"`` or by ``"multigrid"``. A small level is the coarsest of its own cycle."""
    level.direct_limit = np.inf if name == "direct" else COARSE_SIZE


class SpatialSolver:
    """LU for a small matrix, else multigrid: inside GMRES, or as fixed ``cycles`` in a preconditioner.

    A solver that ``is_frequent`` serves time steps or scenarios.
    """

    purpose = "the state equation"

    def __init__(
        self,
        matrix: Sparse,
        level: Level,
        prefix: str,
        cycles: int | None = None,
        is_one_of_many: bool = False,
        is_frequent: bool = False,
    ) -> None:
        self.matrix, self.level, self.prefix, self.cycles = matrix, level, prefix, cycles
        # Block preconditioners amplify the errors of an inexact saddle point solve.
        self.is_direct = (
            is_factorised(level, is_one_of_many) or not level.can_coarsen or (level.is_saddle and cycles is not None)
        )
        self._solvers: dict[bool | None, LinearSolver] = {}
        self._levels: list[Level] = []
        self._smoothers: Smoothers | None = None
        given = PETSc.Options(prefix).getString("pc_type", "lu")
        self.is_users_own = cycles is None and given not in ("lu", "cholesky") and (given != "mg" or self.is_direct)
        self.is_direct &= not self.is_users_own
        self.is_direct |= PETSc.Options(prefix).getString("pc_type", "") in ("lu", "cholesky")
        self.is_dense = is_frequent and 0 < level.global_size <= DENSE_LIMIT and not are_given(prefix)

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        if not self.is_direct:
            transpose = transpose and not self.matrix.is_symmetric
            try:
                if transpose not in self._solvers:
                    make = self._users_own if self.is_users_own else self._multigrid
                    self._solvers[transpose] = make(self.matrix.transposed() if transpose else self.matrix)
                return self._solvers[transpose].solve(rhs, max(rtol, 1e-13))
            except SolveFailure as failure:
                if self.is_users_own:
                    raise
                if self.level.coarsen is not None and (bare := replace(self.level, coarsen=None)).can_coarsen:
                    # Aggregation follows a coefficient that the coarser meshes do not resolve.
                    self.level, self._levels, self._solvers = bare, [], {}
                    return self.solve(rhs, rtol, transpose)
                message = f"Multigrid for {self.purpose} stalled: {failure}. Moving to 'direct'."
                warnings.warn(message, SolverWarning, stacklevel=1)
                self.is_direct, self._solvers = True, {}
        if None not in self._solvers:
            matrix, is_planar = self.level.regular(self.matrix), self.level.dimension < 3
            self._solvers[None] = (
                DenseLU(matrix, self.prefix) if self.is_dense else factorise(matrix, self.prefix, is_planar=is_planar)
            )
        return self._solvers[None].solve(rhs, rtol, transpose)

    def _users_own(self, matrix: Sparse) -> Krylov:
        regular = self.level.pinned(matrix, self.level.singular_along(self.matrix))
        return Krylov(matrix.comm, regular.mat, self.prefix, {"ksp_type": "fgmres"}).set_up(self.level.fields)

    @property
    def _is_like_elasticity(self) -> bool:
        """On distorted cells, ILU of such a matrix meets negative pivots. Symmetric Gauss–Seidel cannot."""
        level = self.level
        if level.needs_special_smoother or level.fields is None or largest(level.comm, level.fields) > 0:
            return False
        return largest(level.comm, level.components) > 0 and self.matrix.is_symmetric

    def _multigrid(self, matrix: Sparse) -> Krylov:
        self._levels = levels = self._levels or levels_for(
            self.level, self.matrix, 1, COARSE_SIZE, f"{self.prefix}amg_"
        )
        products = zip(levels, galerkin_operators(matrix, levels), strict=True)
        operators = [level.stabilised(product).assembled() for level, product in products]
        if self.cycles is None:
            options = {"ksp_type": "fgmres", "ksp_max_it": _PATIENCE[self.level.dimension], "ksp_gmres_restart": 60}
        else:
            options = {"ksp_type": "richardson", "ksp_max_it": self.cycles, "ksp_norm_type": "none"}
        smoothers = self._smoothers = self._smoothers or Smoothers(self.prefix)
        relaxes = self.cycles is None and not smoothers.are_given and self._is_like_elasticity

        def smoothed(level: Level, A: Sparse) -> SmoothedLevel:
            transfer = level.interpolation(1)
            if relaxes:
                return SmoothedLevel(A.mat, A.mat, transfer, _GAUSS_SEIDEL)
            local = level.for_smoother(A).assembled()
            local = local.with_stored_diagonal() if level.is_saddle else local
            own = smoothers.options(level, skewness(level, A) if level.is_saddle else 0.0)
            if own["pc_type"] != "python":
                return SmoothedLevel(A.mat, local.mat, transfer, *smoothers.of_petsc(level, A, 1, own))
            patches = smoothers.patches(level, Strength.USUAL, 1, lambda: local)
            vanka = VankaSmoother(level, patches, Places.interleaved(level, 1, 1))
            return SmoothedLevel.by_python(A.mat, transfer, own, vanka, local.mat)

        coarsest = levels[-1].pinned(operators[-1], self.level.singular_along(self.matrix))
        return v_cycle([*map(smoothed, levels[:-1], operators)], CoarsestLevel(coarsest), self.prefix, options)


def stage_solver(
    level: Level, prefix: str, cycles: int | None, matrix: StepMatrix, tableau: Tableau, make: Make
) -> LinearSolver:
    """Return a solver for all stages of a step: LU where ``make`` would use that, else the blended iteration."""
    if not are_coupled(matrix):
        return UncoupledSolver(matrix, make)
    blended = BlendedSolver(matrix, tableau, level.pressures, make)
    if getattr(blended.spatial, "is_direct", False) and is_factorised(level, stages=tableau.stages):
        whole = matrix.assembled(level.regular)
        is_dense = tableau.stages * level.global_size <= DENSE_LIMIT
        return DenseLU(whole, prefix) if is_dense else factorise(whole, prefix, is_planar=level.dimension < 3)
    return RepeatedSolver(matrix, blended, 2) if cycles else IteratedSolver(matrix, blended, f"{prefix}stages_")


def state_solver(
    operator: Operator, level: Level, nullspace: Nullspace, prefix: str, cycles: int | None = None
) -> LinearSolver:
    """Return a solver for a stationary or a time-dependent state operator."""

    def make(matrix: Sparse) -> LinearSolver:
        return SpatialSolver(matrix, level, prefix, cycles)

    return GaugedSolver(
        stepwise_solver(operator, SolverCache(make, partial(stage_solver, level, prefix, cycles))), nullspace
    )
