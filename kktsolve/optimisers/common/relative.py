"""What the error of each field and control is relative to."""

from __future__ import annotations

import numpy as np

from kktsolve.model.sensitivities import NEGLIGIBLE
from kktsolve.runtime.parallel import Array

# A quantity that has fallen to this share of its largest size has vanished.
_VANISHED = 1e-11


class References:
    """Remembers the largest sizes so far. A quantity that tends to zero has no other scale.

    Until it has vanished it is measured against itself, so a large first guess cannot make an error look small.
    """

    def __init__(self) -> None:
        self.largest: Array | float = 0.0

    def observe(self, sizes: Array) -> None:
        self.largest = np.maximum(self.largest, sizes)

    def __call__(self, sizes: Array) -> Array:
        return np.where(sizes > _VANISHED * self.largest, sizes, NEGLIGIBLE * self.largest)
