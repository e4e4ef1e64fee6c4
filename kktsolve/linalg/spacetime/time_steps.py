"""Operators that look like a linearised state equation, taken apart and solved step by step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.operators import Operator, Sparse, Sum, summands
from kktsolve.linalg.spacetime.bidiagonal import BlockBidiagonal, Fields, Piece, StepMatrix, by_node, by_step
from kktsolve.linalg.spacetime.kronecker import Kronecker
from kktsolve.linalg.spacetime.stages import Make
from kktsolve.linalg.spacetime.sweeps import StepSolver, Substitution
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.runtime.parallel import Array, joint_hashes
from kktsolve.runtime.shared_cache import SharedCache

Terms = list[tuple[float, Sparse]]
# Makes the solver for a step with several stages, given a way to make one for a spatial matrix.
Join = Callable[[StepMatrix, Tableau, Make], LinearSolver]


def with_diagonal(matrix: StepMatrix, diagonal: Array | None) -> StepMatrix:
    """Add a diagonal to the stages that have an equation."""
    if diagonal is None:
        return matrix
    fields, used = matrix.fields, sorted({piece.row for piece in matrix.pieces})
    pieces = (Piece(i, i, 1.0, Sparse.from_diagonal(fields.comm, diagonal[fields.places[i]])) for i in used)
    return matrix + StepMatrix(fields, pieces)


class SolverCache:
    """Hands out one solver for each distinct combination of spatial matrices."""

    def __init__(self, make: Make, join: Join, shared_cache: SharedCache | None = None) -> None:
        self.make, self.join, self.shared_cache = make, join, shared_cache or SharedCache()
        self.solvers: dict[Hashable, LinearSolver] = {}

    def _once(self, key: Hashable, make: Callable[[], LinearSolver]) -> LinearSolver:
        if key not in self.solvers:
            self.solvers[key] = self.shared_cache(("solver", key), make)
        return self.solvers[key]

    def __call__(self, terms: Terms) -> LinearSolver:
        # Steps of a uniform grid differ in their last bits.
        key = tuple((f"{weight:.11e}", matrix) for weight, matrix in terms)
        return self._once(key, lambda: self.make(Sum(terms).assembled()))

    def of_step(self, matrix: StepMatrix, tableau: Tableau, diagonal: Array | None = None) -> LinearSolver:
        """Return the solver for a step's matrix plus any ``diagonal``."""

        def make() -> LinearSolver:
            whole = with_diagonal(matrix, diagonal)
            return self.join(whole, tableau, self.make) if len(whole.fields.sizes) > 1 else self.make(whole.assembled())

        extra = () if diagonal is None else joint_hashes(matrix.fields.comm, [diagonal.astype(np.float32).tobytes()])
        return self._once((matrix.key, *extra), make)


class TimeSteps:
    """A block lower triangular space-time operator: for each step, its ``own`` block and its ``subdiagonal`` one.

    Terms that are not stored step by step contribute their diagonal as ``extra``, and entries above the block
    diagonal are left out; a state equation has those only where a period closes.
    """

    def __init__(self, operator: Operator) -> None:
        pieces: dict[tuple[int, int], list[Piece]] = defaultdict(list)
        extra: Array | None = None
        for factor, term in summands(operator):
            if not isinstance(term, Kronecker):
                extra = factor * term.diagonal() + (0.0 if extra is None else extra)
                continue
            (self.segment,), place = term.rows.segments, term.rows.partition.place
            for block in term.blocks:
                for row, column, weight in block.entries:
                    (later, row_stage), (step, stage) = place(row), place(column)
                    pieces[later, step].append(Piece(row_stage, stage, factor * weight, block.matrix))
        self.partition = partition = self.segment.partition
        self.fields, steps = Fields(partition.space, [self.segment.size] * partition.stages), self.steps
        self.own, self.subdiagonal = ([StepMatrix(self.fields, pieces[k + on, k]) for k in steps] for on in (0, 1))
        self.extra = None if extra is None else self.by_step(extra)

    @property
    def steps(self) -> range:
        return self.partition.steps_of(self.segment.slots)

    def bidiagonal(self) -> BlockBidiagonal:
        return BlockBidiagonal(self.partition.time, self.fields, self.subdiagonal)

    def by_step(self, x: Array) -> Array:
        """Return a copy of a vector, with a row for each step."""
        return by_step(x.reshape(self.segment.size, len(self.segment.slots)), self.partition.stages, len(self.steps))

    def by_node(self, rows: Array) -> Array:
        return by_node(rows, self.partition.stages, len(self.segment.slots))


class SweepSolver:
    """Solves forward in time with an operator, and backward with its transpose."""

    def __init__(self, operator: Operator, cache: SolverCache) -> None:
        self.steps = steps = TimeSteps(operator)
        parts = zip(steps.own, [None] * len(steps.own) if steps.extra is None else steps.extra, strict=True)
        solvers = [StepSolver(own, cache.of_step(own, steps.partition.tableau, extra), True) for own, extra in parts]
        self.substitution = Substitution(steps.bidiagonal(), solvers)

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        return self.steps.by_node(self.substitution.solve(self.steps.by_step(rhs), transpose, rtol))


def stepwise_solver(operator: Operator, cache: SolverCache) -> LinearSolver:
    """Return a solver for a stationary or a time-dependent state operator."""
    return SweepSolver(operator, cache) if is_stepped(operator) else cache([(1.0, operator.assembled())])


def is_stepped(operator: Operator) -> bool:
    """Return whether the operator is stored time step by time step."""
    return any(isinstance(term, Kronecker) for _, term in summands(operator))


def step_matrix(operator: Operator, share: float = 1.0) -> Sparse:
    """Return the spatial matrix that ends the step a ``share`` of the way through a state operator."""
    if not is_stepped(operator):
        return operator.assembled()
    steps = TimeSteps(operator)
    last = steps.partition.stages - 1
    block = steps.own[round(share * (len(steps.own) - 1))].block(last, last)
    assert block is not None
    return block
