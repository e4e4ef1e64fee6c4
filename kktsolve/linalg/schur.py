"""The small dense Schur complement that remains when a few dense rows and columns border a sparse system."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kktsolve.runtime.parallel import Array

# Rows whose scaled couplings are this close to dependent count as one.
_DEPENDENT = 1e-14


class SchurBorder:
    """Eliminates the border, given its ``complement`` and the sparse system's ``responses`` to its unknowns.

    The complement is equilibrated, so the units of the border's unknowns do not matter.
    """

    def __init__(self, complement: Array, responses: Sequence[Array]) -> None:
        diagonal = abs(np.diag(complement))
        scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
        self._scaled, self.responses = scale[:, None] * complement * scale, responses
        self.inverse = scale[:, None] * np.linalg.pinv(self._scaled, rcond=_DEPENDENT) * scale

    @property
    def negative_directions(self) -> int:
        return int((np.linalg.eigvalsh(self._scaled + self._scaled.T) < 0).sum())

    def corrected(self, x: Array, amounts: Array) -> Array:
        """Add the responses to some amounts of the border's unknowns to ``x``, in place."""
        for amount, response in zip(amounts, self.responses, strict=True):
            x += amount * response
        return x
