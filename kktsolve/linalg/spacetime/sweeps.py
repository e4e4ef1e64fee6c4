"""Sweeps over the steps of a ``BlockBidiagonal``, with solvers that similar steps share.

A shared solver only corrects the solution of the step before, as a linearly implicit scheme does. Its
error is then proportional to the change from step to step, and does not pile up along the sweep.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.spacetime.bidiagonal import BlockBidiagonal, StepMatrix
from kktsolve.runtime.parallel import Array, weighted_norm

# What an iterative step solver must achieve. It is well below the error of a shared one.
_STEP_RTOL = 0.02


class StepSolver(NamedTuple):
    """A ``solver`` for ``matrix``, which ``is_exact`` unless it is iterative or was made for another."""

    matrix: StepMatrix
    solver: LinearSolver
    is_exact: bool

    def solve(self, rhs: Array, guess: Array) -> Array:
        """Overwrites ``rhs``."""
        if self.is_exact:
            return self.solver.solve(rhs, _STEP_RTOL)
        return guess + self.solver.solve(self.matrix.subtract_times(guess, rhs), _STEP_RTOL)


class SolverPool:
    """Finds solvers for one series of matrices after another, and ``make``s as few as it can.

    A solver may serve any matrix for which it leaves at most the share ``contraction`` of an error.
    """

    def __init__(self, make: Callable[[StepMatrix], LinearSolver], contraction: float) -> None:
        self.make, self.contraction = make, contraction
        self._earlier: dict[int, tuple[LinearSolver, Hashable]] = {}

    def solvers(self, matrices: Sequence[StepMatrix], weights: Array, kinds: Sequence[Hashable]) -> list[StepSolver]:
        """Errors are measured with ``weights``. Only steps of equal ``kinds`` share."""
        found: list[StepSolver] = []
        run = 0
        for step, (matrix, kind) in enumerate(zip(matrices, kinds, strict=True)):
            known = [(found[-1].solver, kinds[step - 1])] if step else []
            # Popping frees the factors that no step needs any more before new ones are made.
            known += [self._earlier.pop(step)] if step in self._earlier else []
            known = [entry for entry in dict.fromkeys(known) if entry[1] == kind]
            if step and matrix.key == matrices[step - 1].key:
                choice = found[-1]
            elif solver := next((solver for solver, _ in known if self._suits(solver, matrix, weights)), None):
                choice = StepSolver(matrix, solver, False)
            else:
                del known
                # Factors from the middle of a run of steps serve twice as many as those from its start.
                ahead = min(step + run // 2, len(matrices) - 1)
                choice = self._new(matrix, matrices[ahead] if kinds[ahead] == kind else matrix, weights)
            run = run + 1 if step and choice.solver is found[-1].solver else 1
            found.append(choice)
        self._earlier = {step: (choice.solver, kinds[step]) for step, choice in enumerate(found)}
        return found

    def _new(self, matrix: StepMatrix, ahead: StepMatrix, weights: Array) -> StepSolver:
        if ahead is not matrix and self._suits(solver := self.make(ahead), matrix, weights):
            return StepSolver(matrix, solver, False)
        solver = self.make(matrix)
        return StepSolver(matrix, solver, getattr(solver, "is_direct", True))

    def _suits(self, solver: LinearSolver, matrix: StepMatrix, weights: Array) -> bool:
        comm = matrix.fields.comm
        noise = np.random.default_rng(comm.rank).normal(size=len(weights))
        error = np.divide(noise, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)
        size = weighted_norm(comm, error, weights)
        # The second round finds a fault that is confined to a few nodes.
        for _ in range(2):
            error += solver.solve(matrix.subtract_times(error, np.zeros(len(error))), _STEP_RTOL)
            last, size = size, weighted_norm(comm, error, weights)
            if not size <= self.contraction * last:
                return False
            if size < self.contraction**2 / 4 * last:
                break
        return True


class Substitution:
    """Solves with a block lower bidiagonal matrix, or with its transpose.

    A step corrects the solution of the one before, so their two matrices act on one vector, and the mass cancels.
    """

    def __init__(self, bidiagonal: BlockBidiagonal, solvers: Sequence[StepSolver]) -> None:
        self.bidiagonal, self.solvers = bidiagonal, solvers
        behind = [StepMatrix(bidiagonal.fields, ()), *bidiagonal.subdiagonal]
        self.forward, self.backward = (
            [
                coupling if step.is_exact else coupling + step.matrix
                for step, coupling in zip(solvers, couplings, strict=False)
            ]
            for couplings in (behind, bidiagonal.subdiagonal)
        )

    def solve(self, rhs: Array, transpose: bool = False, rtol: float = _STEP_RTOL) -> Array:
        """Return the solution in place of ``rhs``."""
        bidiagonal, steps = self.bidiagonal, range(len(rhs))
        if transpose:
            (last,) = bidiagonal.receive(1)
        else:
            push, last = bidiagonal.receive(-1, 2)
            rhs[:1] += push
        for step in reversed(steps) if transpose else steps:
            _, solver, is_exact = self.solvers[step]
            (self.backward if transpose else self.forward)[step].subtract_times(last, rhs[step], transpose)
            rhs[step] = last = solver.solve(rhs[step], rtol, transpose) + (0 if is_exact else last)
        if transpose:
            bidiagonal.send(-1, last)
        elif bidiagonal.time.size > 1:
            bidiagonal.send(
                1, bidiagonal.subdiagonal[-1].subtract_times(last, np.zeros(len(last))) if steps else push, last
            )
        return rhs


def symmetric_sweep(bidiagonal: BlockBidiagonal, solvers: Sequence[StepSolver], rhs: Array) -> Array:
    """Return the result of block Gauss–Seidel, backwards and then forwards. Overwrites ``rhs``."""
    x, (later,) = np.empty_like(rhs), bidiagonal.receive(1)
    for step in reversed(range(len(x))):
        bidiagonal.subdiagonal[step].subtract_times(later, rhs[step], transpose=True)
        x[step] = later = solvers[step].solve(rhs[step].copy(), later)
    bidiagonal.send(-1, later)
    push, change = bidiagonal.receive(-1, 2)
    for step in range(len(x)):
        better = solvers[step].solve(rhs[step] + push, x[step] + change)
        change, x[step] = better - x[step], better
        push = bidiagonal.subdiagonal[step].subtract_times(better, np.zeros(len(push)))
    bidiagonal.send(1, push, change)
    return x
