"""Sweeps over the steps of a ``Chain``, with solvers that similar steps share.

A shared solver only corrects the solution of the step before, as a linearly implicit scheme does. Its
error is then proportional to the change from step to step, and does not pile up along the sweep.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.spacetime.bidiagonal import Chain, StepMatrix
from kktsolve.runtime.parallel import Array, weighted_norm

# What an iterative step solver must achieve. It is well below the error of a shared one.
_STEP_RTOL = 0.02


class StepSolver(NamedTuple):
    """A ``solver`` for ``matrix``, which ``is_exact`` unless it is iterative or was made for another."""

    matrix: StepMatrix
    solver: LinearSolver
    is_exact: bool

    def solve(self, load: Array, guess: Array) -> Array:
        """Overwrites ``load``."""
        if self.is_exact:
            return self.solver.solve(load, _STEP_RTOL)
        return guess + self.solver.solve(self.matrix.subtract_times(guess, load), _STEP_RTOL)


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
    """Solves with the block lower triangle of a chain, or with its transpose.

    A step corrects the solution of the one before, so their two matrices act on one vector, and the mass cancels.
    """

    def __init__(self, chain: Chain, solvers: Sequence[StepSolver]) -> None:
        self.chain, self.solvers = chain, solvers
        behind = [StepMatrix(chain.fields, ()), *chain.onward]
        self.forward, self.backward = (
            [
                coupling if step.is_exact else coupling + step.matrix
                for step, coupling in zip(solvers, couplings, strict=False)
            ]
            for couplings in (behind, chain.onward)
        )

    def solve(self, load: Array, transpose: bool = False, rtol: float = _STEP_RTOL) -> Array:
        """Return the solution in place of ``load``."""
        chain, steps = self.chain, range(len(load))
        if transpose:
            (last,) = chain.receive(1)
        else:
            push, last = chain.receive(-1, 2)
            load[:1] += push
        for step in reversed(steps) if transpose else steps:
            _, solver, is_exact = self.solvers[step]
            (self.backward if transpose else self.forward)[step].subtract_times(last, load[step], transpose)
            load[step] = last = solver.solve(load[step], rtol, transpose) + (0 if is_exact else last)
        if transpose:
            chain.send(-1, last)
        elif chain.time.size > 1:
            chain.send(1, chain.onward[-1].subtract_times(last, np.zeros(len(last))) if steps else push, last)
        return load


def symmetric_sweep(chain: Chain, solvers: Sequence[StepSolver], load: Array) -> Array:
    """Return the result of block Gauss–Seidel, backwards and then forwards. Overwrites ``load``."""
    x, (later,) = np.empty_like(load), chain.receive(1)
    for step in reversed(range(len(x))):
        chain.onward[step].subtract_times(later, load[step], transpose=True)
        x[step] = later = solvers[step].solve(load[step].copy(), later)
    chain.send(-1, later)
    push, change = chain.receive(-1, 2)
    for step in range(len(x)):
        better = solvers[step].solve(load[step] + push, x[step] + change)
        change, x[step] = better - x[step], better
        push = chain.onward[step].subtract_times(better, np.zeros(len(push)))
    chain.send(1, push, change)
    return x
