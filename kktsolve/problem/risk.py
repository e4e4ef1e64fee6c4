"""How the objectives of scenarios make up one objective."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from kktsolve.errors import ProblemError


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the worst scenarios, by their weights.

    Parameters
    ----------
    level
        From 0, for the mean, to below 1. The worst share 1 − level of the scenarios counts.

    Examples
    --------
    >>> kkt.CVaR(0.5).shares(np.array([1.0, 4.0, 2.0, 3.0]), np.full(4, 0.25)).tolist()
    [0.0, 0.5, 0.0, 0.5]
    """

    level: float

    def __post_init__(self) -> None:
        if not (isinstance(self.level, Real) and 0 <= self.level < 1):
            raise ProblemError(f"The level of CVaR must be at least 0 and below 1, not {self.level!r}.")

    def shares(self, objectives: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return what each scenario counts in that mean."""
        order, shares = np.argsort(-objectives, kind="stable"), np.empty(len(weights))
        shares[order] = np.diff(np.minimum(np.cumsum(weights[order]) / (1 - self.level), 1), prepend=0)
        return shares
