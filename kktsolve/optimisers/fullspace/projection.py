"""The best control within its bounds for a fixed state and adjoint, which takes no PDE solve."""

from __future__ import annotations

import numpy as np

from kktsolve.linalg.operators import Operator
from kktsolve.model.interface import Model
from kktsolve.runtime.parallel import Array, count

# Steps and momentum of the accelerated proximal gradient method, for a condition number of about six.
_STEPS, _MOMENTUM = 12, 0.42
# Where the cost's diagonal is less than this share of its absolute row sum, it is not like a mass matrix.
_LEAST_DIAGONAL = 0.05


class Projection:
    """Minimises the quadratic with the Hessian ``cost``, plus the L1 cost, over the box of the bounds.

    A mass matrix couples neighbouring controls, so that fixing one pushes others across their bounds.
    Active sets alone would spend a KKT solve on every such round.
    """

    def __init__(self, model: Model, cost: Operator) -> None:
        self.model, self.cost = model, cost
        diagonal = cost.diagonal()
        self.sizes = cost.absolute() @ np.ones(len(diagonal))
        self.is_useful = not count(model.comm, diagonal <= _LEAST_DIAGONAL * self.sizes)
        self.steps = _STEPS if count(model.comm, self.sizes > 1.001 * diagonal) else 1

    def __call__(self, u: Array, gradient: Array) -> Array:
        """Return the minimiser, given the quadratic's ``gradient`` at ``u``."""
        model, rates = self.model, -1 / self.sizes
        offset = gradient - self.cost @ u
        thresholds = model.sparsity / self.sizes if model.sparsity.any() else None
        ahead = best = np.clip(u, model.lower, model.upper)
        for _ in range(self.steps):
            moved = self.cost.add_times(ahead, offset.copy())
            moved *= rates
            moved += ahead
            if thresholds is not None:
                moved -= np.clip(moved, -thresholds, thresholds)
            np.clip(moved, model.lower, model.upper, out=moved)
            ahead = moved - best
            ahead *= _MOMENTUM
            ahead += moved
            best = moved
        return best
