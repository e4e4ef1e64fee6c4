"""Inverting a time-stepping operator at all steps at once, through a circulant approximation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.krylov import factorise
from kktsolve.linalg.operators import Operator, Sparse, Sum
from kktsolve.linalg.spacetime.time_steps import TimeSteps, with_diagonal
from kktsolve.runtime.parallel import Array, offsets, summed


class CirculantSolver:
    """Replaces the steps by one typical step, and couples the first to the last with weight ``alpha``.

    A scaled FFT in time then leaves one complex spatial problem for each frequency. Time ranks
    share the frequencies as they share the steps, and trade steps for nodes around each FFT.
    """

    def __init__(self, operator: Operator, pinned: Callable[[Sparse], Sparse], prefix: str, alpha: float) -> None:
        self.steps = steps = TimeSteps(operator)
        self.time, self.size = steps.partition.time, steps.fields.size
        self.step_starts = offsets(self.time, len(steps.own))
        self.count = int(self.step_starts[-1])
        self.node_starts = self.size * np.arange(self.time.size + 1) // self.time.size
        # A real signal's other frequencies are the conjugates of these.
        self.frequency_starts = (self.count // 2 + 1) * np.arange(self.time.size + 1) // self.time.size
        self.scale = alpha ** (np.arange(self.count) / self.count)

        typical = len(steps.own) // 2
        mean = None if steps.extra is None else summed(self.time, steps.extra.sum(axis=0)) / self.count
        diagonal = with_diagonal(steps.own[typical], mean).assembled(pinned)
        # The last step of all is coupled to none.
        coupled = [step for step, matrix in enumerate(steps.subdiagonal) if matrix.pieces]
        below = steps.subdiagonal[min(coupled, key=lambda step: abs(step + 1 - typical), default=0)].assembled()
        self.solvers = []
        for frequency in range(*self.frequency_starts[self.time.rank : self.time.rank + 2]):
            root = alpha ** (1 / self.count) * np.exp(-2j * np.pi * frequency / self.count)
            real = Sum([(1.0, diagonal), (root.real, below)]).assembled()
            imaginary, opposite = (Sum([(sign * root.imag, below)]).assembled() for sign in (1, -1))
            self.solvers.append(
                factorise(block_matrix(steps.fields.comm, [[real, opposite], [imaginary, real]]), prefix)
            )

    def _trade(self, values: Array, split: Array, axis: int) -> Array:
        """Hand each time rank its range of ``axis``, and join what arrives along the other axis."""
        return np.concatenate(self.time.alltoall(np.split(values, split[1:-1], axis)), axis=1 - axis)

    def solve(self, rhs: Array, rtol: float = 0.0, transpose: bool = False) -> Array:
        scale = 1 / self.scale if transpose else self.scale
        histories = self._trade(self.steps.by_step(rhs).T, self.node_starts, 0)
        spectrum = self._trade(scipy.fft.rfft(histories * scale), self.frequency_starts, 1)
        for column, solver in zip(spectrum.T, self.solvers, strict=True):
            real, imaginary = np.split(solver.solve(np.concatenate([column.real, column.imag]), transpose=transpose), 2)
            column[:] = real + 1j * imaginary
        histories = scipy.fft.irfft(self._trade(spectrum, self.node_starts, 0), self.count) / scale
        return self.steps.by_node(self._trade(histories, self.step_starts, 1).T)
