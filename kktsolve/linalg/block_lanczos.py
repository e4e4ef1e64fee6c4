"""The eigenvalues of a compact symmetric operator that exceed a tolerance, by the block Lanczos method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktsolve.runtime.parallel import Array, Comm, summed

# Vectors in a block. Measured: sparse triangular solves gain little from more.
_BLOCK = 40
# The Gram matrix resolves a direction down to this share of the largest one.
_RESOLVED = 1e-7
# A direction is filled up with noise of this share of the tolerance, if the operator leaves less of it.
_FILLING = 1e-4
# Sampling mends an error whose square is this many tolerances, for about the work of so many blocks.
_SAMPLED, _SAMPLING_BLOCKS = 6, 3
_COLUMNS_AT_ONCE = 4096


class BlockLanczos:
    """Works on the complement of the vectors ``held``. Vectors are rows, and ``noise`` gives so many random ones."""

    def __init__(self, comm: Comm, times: Callable[[Array], Array], noise: Callable[[int], Array], held: Array) -> None:
        self.comm, self.times, self.noise = comm, times, noise
        self.size, self.blocks = summed(comm, held.shape[1]), [held[:0]]
        values, vectors = np.linalg.eigh(self._products(held, held))
        is_new = values > _RESOLVED**2 * values.max(initial=0)
        self.held = self._orthonormal(vectors.T[is_new] @ held)
        self.blocks = [self.held]

    def _products(self, left: Array, right: Array) -> Array:
        return summed(self.comm, left @ right.T)

    def _orthonormal(self, block: Array) -> Array:
        """Return a basis of what the earlier blocks leave of one (Stathopoulos and Wu)."""
        while len(block):
            values, vectors = np.linalg.eigh(self._products(block, block))
            block = (vectors / np.sqrt(values.clip(_RESOLVED**2 * values.max())) @ vectors.T) @ block
            for earlier in self.blocks:
                block -= self._products(block, earlier) @ earlier
            values, vectors = np.linalg.eigh(self._products(block, block))
            if values.min() > 0.5:
                return (vectors / np.sqrt(values) @ vectors.T) @ block
        return block

    def eigenpairs(self, tolerance: float, check_size: Callable[[int], None]) -> tuple[Array, Array, float]:
        """Return falling eigenvalues, their vectors, and the relative error that these leave in I + T.

        That is the ``tolerance``, or about its root if the eigenvalues fall slowly. It ends early if I + T is not
        positive. ``check_size`` is told the number of vectors that are stored.
        """
        matrix, left = np.zeros((0, 0)), self.size - len(self.held)
        block, is_random = self._orthonormal(self.noise(min(_BLOCK, left))), True
        values, vectors, margin, errors = np.zeros(0), matrix, 1.0, [np.inf]
        while len(block):
            check_size(len(matrix) + len(block))
            image, left = self.times(block), left - len(block)
            if len(self.held):
                image -= self._products(image, self.held) @ self.held
            self.blocks.append(block)
            recent = self.blocks[1:][-2:]
            couplings = [self._products(image, each) for each in recent]
            for coupling, each in zip(couplings, recent, strict=True):
                image -= coupling @ each
            matrix, row = np.pad(matrix, (0, len(block))), np.hstack(couplings)
            matrix[-len(block) :, -row.shape[1] :] = row
            values, vectors = np.linalg.eigh(matrix)
            margin, rests = min(1 + values[0], 1), np.linalg.eigvalsh(self._products(image, image)).clip(0) ** 0.5
            if margin <= 0 or not left:
                errors.append(0.0)
                break
            own = np.linalg.norm(couplings[-1], 2)
            # A random block says little about the few large eigenvalues that it may have missed.
            errors.append(np.inf if is_random else float(own + rests[-1]) / margin)
            is_slow = min(left / _BLOCK, _blocks_to(tolerance, errors)) > _SAMPLING_BLOCKS
            if errors[-1] <= tolerance or (is_slow and errors[-1] ** 2 <= _SAMPLED * tolerance):
                break
            is_random = rests[0] < (least := _FILLING * tolerance * margin) and own > tolerance * margin
            if rests[0] < least:
                image += least / self.size**0.5 * self.noise(len(image))
            block = self._orthonormal(image if left >= len(image) else self.noise(left))
        kept, basis = np.flatnonzero(abs(values) > tolerance * margin)[::-1], self.blocks[1:]
        modes, weights = np.empty((len(kept), self.held.shape[1])), vectors[:, kept].T
        for start in range(0, modes.shape[1] * bool(basis), _COLUMNS_AT_ONCE):
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            modes[:, columns] = weights @ np.vstack([block[:, columns] for block in basis])
        return values[kept], modes, max(errors[-1], tolerance)


def _blocks_to(tolerance: float, errors: list[float]) -> float:
    """Return how many more blocks the error needs at its last rate."""
    if errors[-1] <= tolerance or np.isinf(errors[-2]):
        return 0.0
    return (
        float(np.log(errors[-1] / tolerance) / np.log(errors[-2] / errors[-1])) if errors[-2] > errors[-1] else np.inf
    )
