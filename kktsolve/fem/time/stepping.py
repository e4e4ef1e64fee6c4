"""The state equation one time step at a time. A stationary problem has a single step."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.forms.terms import Blocks
from kktsolve.fem.unknowns.variables import Parts
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.newton import find_root, pseudo_transient_continuation
from kktsolve.linalg.nullspace import GaugedSolver, Nullspace
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.bidiagonal import Fields, Piece, StepMatrix
from kktsolve.linalg.spacetime.stages import Make
from kktsolve.linalg.spacetime.time_steps import Join, SolverCache
from kktsolve.problem.expressions import switches_on
from kktsolve.runtime.parallel import Array, largest, summed, weighted_norm


def step_matrix(discrete: Discretisation, step: int, parts: Parts) -> StepMatrix:
    """Return the derivative of a step's equations with respect to its stages."""
    blocks, slots = Blocks(), discrete.partition.points_of(step)
    for term in discrete.equations:
        term.add_jacobian(parts, blocks, slots, only=discrete.state.links[0])
    pieces = (
        Piece(row - slots.start, column - slots.start, weight, block.matrix)
        for block in blocks
        for row, column, weight in block.entries
        if row in slots
    )
    return StepMatrix(Fields(discrete.partition.space, [discrete.state.segment.size] * len(slots)), pieces)


class Stepper:
    """Solves for the stages of one step, given the controls and the step before. Vectors go stage by stage."""

    def __init__(
        self,
        discrete: Discretisation,
        weights: Array,
        components: Array,
        nullspace: Nullspace,
        make_solver: Make,
        join: Join,
    ) -> None:
        self.discrete, self.weights, self.nullspace, self.make_solver = discrete, weights, nullspace, make_solver
        self.components, self.join, self.partition, state = components, join, discrete.partition, discrete.state
        jacobians = [derivative for term in discrete.equations for _, derivative in term.residual.by_each([state])]
        is_piecewise = any(switches_on(term.root.compiled.form, state.functions) for term in discrete.equations)
        self.is_linear = not (is_piecewise or any(state in derivative.variables for derivative in jacobians))
        self.is_constant = all(derivative.is_constant for derivative in jacobians)
        self._constant_solvers = SolverCache(make_solver, join, discrete.assembly.shared_cache)
        self._recent: tuple[list[Sparse], SolverCache] = [], self._constant_solvers
        self.last_solver: GaugedSolver | None = None

    def cache(self) -> SolverCache:
        """Return a source of solvers: a lasting one if the matrices never change."""
        return (
            self._constant_solvers
            if self.is_constant
            else SolverCache(self.make_solver, self.join, self.discrete.assembly.shared_cache)
        )

    def solver(self, step: int, parts: Parts) -> GaugedSolver:
        matrix = step_matrix(self.discrete, step, parts)
        if not self.is_linear or self.partition.points == 1:
            return GaugedSolver(self.cache().of_step(matrix, self.partition.tableau), self._nullspace(step))
        # A coefficient that is the same at every step gives the same matrices.
        if self._recent[0] != (matrices := [piece.matrix for piece in matrix.pieces]):
            self._recent = matrices, self.cache()
        return GaugedSolver(self._recent[1].of_step(matrix, self.partition.tableau), self._nullspace(step))

    def _nullspace(self, step: int) -> Nullspace:
        slots = self.partition.points_of(step)
        return self.nullspace.at(slots.start - self.discrete.state.segment.slots.start, len(slots))

    def _contribution(self, points: Iterable[int], slots: range, parts: Parts) -> Array:
        """Return what the forms at some time points add to the equations of a step's slots."""
        total = np.zeros((len(slots), len(self.weights)))
        for point, term in product(points, self.discrete.equations):
            if rows := [(row, weight) for row, weight in term.rows.get(point, ()) if row in slots]:
                values = term.evaluate(point, parts)
                for row, weight in rows:
                    total[row - slots.start] += weight * values
        return total.ravel()

    def _mass_like(self, diagonal: Array) -> Array:
        """Return a lumped mass with the sum of a diagonal in each field, and so its sign. A pressure gets none."""
        comm = self.nullspace.comm
        number = int(largest(comm, self.components)) + 1
        wanted, volume = (summed(comm, np.bincount(self.components, each, number)) for each in (diagonal, self.weights))
        return self.weights * wanted[self.components] / volume[self.components]

    def advance(
        self,
        step: int,
        parts: dict[Any, Any],
        guess: Array,
        rtol: float,
        is_far: bool = False,
        weights: Array | None = None,
    ) -> None:
        """Put the stages of a step into ``parts``, with the error measured in the given ``weights`` or in L².

        If the guess ``is_far``, pseudo-time steps may help out.
        """
        states, slots, nullspace = (
            parts[self.discrete.state.segment],
            self.partition.points_of(step),
            self._nullspace(step),
        )
        known = self._contribution([self.discrete.scheme.home(slots.start - 1)], slots, parts)
        weights = np.tile(self.weights if weights is None else weights, len(slots))
        if self.last_solver is not None and not np.array_equal(self.last_solver.nullspace.active, nullspace.active):
            self.last_solver = None

        def put(y: Array) -> None:
            for slot, values in zip(slots, np.split(y, len(slots)), strict=True):
                states[slot] = values

        def residual(y: Array) -> Array:
            put(y)
            return nullspace.compatible(known + self._contribution(slots, slots, parts))

        def linearise(y: Array) -> LinearSolver:
            put(y)
            self.last_solver = None
            solver = self.solver(step, parts)
            self.last_solver = None if self.is_linear or self.partition.points == 1 else solver
            return solver

        def norm(y: Array) -> float:
            return weighted_norm(self.nullspace.comm, y, weights)

        def with_inertia(y: Array, inertia: float) -> tuple[LinearSolver, Array]:
            put(y)
            jacobian = step_matrix(self.discrete, step, parts).assembled()
            added = inertia * self._mass_like(jacobian.diagonal() * ~nullspace.basis.any(axis=0))
            heavy = (jacobian + Sparse.from_diagonal(jacobian.comm, added)).assembled()
            return GaugedSolver(self.make_solver(heavy), nullspace), added

        start = nullspace.normalised(guess)
        try:
            put(find_root(residual, linearise, norm, start, rtol, self.is_linear, self.last_solver))
        except SolveFailure:
            if self.is_linear or not is_far:
                raise
            put(
                find_root(
                    residual, linearise, norm, pseudo_transient_continuation(residual, with_inertia, norm, start), rtol
                )
            )
