"""Solvers for operators that look like a linearised state equation: in space, and step by step in time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.linalg.kronecker import Kronecker
from kktsolve.linalg.krylov import Krylov, LinearSolver, factorise
from kktsolve.linalg.levels import Level
from kktsolve.linalg.multigrid import cycle, galerkin_operators, is_convective, levels_for, smoother_options
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, Sum, summands
from kktsolve.linalg.parallel import Array

# Up to this many unknowns, by dimension, a factorisation that is reused beats multigrid.
DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 3_000}
COARSE_SIZE = 3_000


def is_factorised(level: Level) -> bool:
    """Return whether a level is small enough for LU, which saddle point problems are for longer."""
    return level.global_size <= DIRECT_LIMIT[level.dimension] * (10 if level.is_saddle else 1)


class SpatialSolver:
    """LU for a small matrix, else multigrid: inside GMRES, or as fixed ``cycles`` in a preconditioner."""

    def __init__(self, matrix: Sparse, level: Level, prefix: str, cycles: int | None = None) -> None:
        self.matrix, self.level, self.prefix, self.cycles = matrix, level, prefix, cycles
        # Block preconditioners amplify the errors of an inexact saddle point solve.
        self.is_direct = is_factorised(level) or (level.is_saddle and (cycles is not None or not level.can_coarsen))
        self._solvers: dict[bool | None, Krylov] = {}
        self._levels: list[Level] = []

    def solve(self, load: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        if not self.is_direct:
            try:
                if transpose not in self._solvers:
                    self._solvers[transpose] = self._multigrid(self.matrix.transposed() if transpose else self.matrix)
                return self._solvers[transpose].solve(load, max(rtol, 1e-13))
            except SolveFailure:
                self.is_direct, self._solvers = True, {}
        if None not in self._solvers:
            self._solvers[None] = factorise(self.level.pinned(self.matrix), self.prefix)
        return self._solvers[None].solve(load, rtol, transpose)

    def _multigrid(self, matrix: Sparse) -> Krylov:
        self._levels = levels = self._levels or levels_for(
            self.level, self.matrix, 1, COARSE_SIZE, f"{self.prefix}amg_"
        )
        products = zip(levels, galerkin_operators(matrix, levels), strict=True)
        operators = [level.stabilised(product).assembled() for level, product in products]
        matrices = [operator.mat for operator in (*operators[:-1], levels[-1].pinned(operators[-1]))]
        if self.cycles is None:
            options = {"ksp_type": "fgmres", "ksp_max_it": 60, "ksp_gmres_restart": 60}
        else:
            options = {"ksp_type": "richardson", "ksp_max_it": self.cycles, "ksp_norm_type": "none"}
        smoothers = [
            smoother_options(level, 1 + level.is_saddle, is_convective(level, A))
            for level, A in zip(levels[:-1], operators, strict=False)
        ]
        return cycle(levels, matrices, operators, self.prefix, options, smoothers)


class SolverCache:
    """Hands out one solver for each distinct combination of spatial matrices."""

    def __init__(self, make: Callable[[Sparse], LinearSolver]) -> None:
        self.make = make
        self.solvers: dict[Hashable, LinearSolver] = {}

    def __call__(self, terms: list[tuple[float, Sparse]], diagonal: Array | None = None) -> LinearSolver:
        comm = terms[0][1].comm
        # Steps of a uniform grid differ in their last bits.
        key: tuple[Hashable, ...] = tuple((f"{weight:.11e}", matrix) for weight, matrix in terms)
        parts: list[tuple[float, Operator]] = list(terms)
        if diagonal is not None:
            key += (tuple(comm.allgather(hash(diagonal.astype(np.float32).tobytes()))),)
            parts.append((1.0, Diagonal(comm, diagonal)))
        if key not in self.solvers:
            self.solvers[key] = self.make(Sum(parts).assembled())
        return self.solvers[key]


class TimeSteps:
    """A block lower triangular space-time operator, taken apart slot by slot.

    Terms that are not stored step by step contribute their diagonal, and entries above the block
    diagonal are left out; neither occurs in a state equation itself.
    """

    def __init__(self, operator: Operator) -> None:
        self.on_diagonal: dict[int, list[tuple[float, Sparse]]] = defaultdict(list)
        self.below: dict[int, list[tuple[float, Sparse]]] = defaultdict(list)
        self.extra: Array | None = None
        for factor, term in summands(operator):
            if not isinstance(term, Kronecker):
                self.extra = factor * term.diagonal() + (0.0 if self.extra is None else self.extra)
                continue
            self.layout = term.rows
            for block in term.blocks:
                for row, column, weight in block.entries:
                    if column in (row, row - 1):
                        (self.on_diagonal if row == column else self.below)[row].append((factor * weight, block.matrix))
        (self.segment,) = self.layout.segments


class SweepSolver:
    """Solves forward in time with an operator, and backward with its transpose."""

    def __init__(self, operator: Operator, cache: SolverCache) -> None:
        self.steps = steps = TimeSteps(operator)
        extra = None if steps.extra is None else steps.layout.unpack(steps.extra)[steps.segment]
        self.solvers = {
            slot: cache(steps.on_diagonal[slot], None if extra is None else extra[slot]) for slot in steps.segment.slots
        }

    def solve(self, load: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        steps = self.steps
        parts = steps.layout.unpack(load)
        x, slots = parts[steps.segment], steps.segment.slots
        for slot in reversed(slots) if transpose else slots:
            if transpose and slot + 1 in slots:
                for weight, matrix in steps.below[slot + 1]:
                    x[slot] -= weight * matrix.transpose_times(x[slot + 1])
            elif not transpose:
                for weight, matrix in steps.below[slot]:
                    x[slot] -= weight * (matrix @ x[slot - 1])
            x[slot] = self.solvers[slot].solve(x[slot], rtol, transpose)
        return steps.layout.pack(parts)


class GaugedSolver:
    """Applies a solver to the compatible part of a load, and normalises the solution."""

    def __init__(self, solver: LinearSolver, nullspace: Nullspace) -> None:
        self.solver, self.nullspace = solver, nullspace

    def solve(self, load: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        return self.nullspace.normalised(self.solver.solve(self.nullspace.compatible(load), rtol, transpose))


def is_stepped(operator: Operator) -> bool:
    """Return whether the operator is stored time step by time step."""
    return any(isinstance(term, Kronecker) for _, term in summands(operator))


def step_matrix(operator: Operator, share: float = 1.0) -> Sparse:
    """Return the spatial matrix of the step that lies a ``share`` of the way through a state operator."""
    if not is_stepped(operator):
        return operator.assembled()
    steps = TimeSteps(operator)
    slots = steps.segment.slots
    return Sum(steps.on_diagonal[slots[round(share * (len(slots) - 1))]]).assembled()


def state_solver(
    operator: Operator, level: Level, nullspace: Nullspace, prefix: str, cycles: int | None = None
) -> LinearSolver:
    """Return a solver for a stationary or a time-dependent state operator."""

    def make(matrix: Sparse) -> LinearSolver:
        return SpatialSolver(matrix, level, prefix, cycles)

    solver = SweepSolver(operator, SolverCache(make)) if is_stepped(operator) else make(operator.assembled())
    return GaugedSolver(solver, nullspace)
