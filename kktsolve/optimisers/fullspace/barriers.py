"""Slacks and duals of a group of inequalities in an interior point method."""

from __future__ import annotations

import numpy as np

from kktsolve.runtime.parallel import Array


class Barrier:
    """Inequalities q ≤ 0 as q + slack = compliance · dual, with slack · dual = μ · weights.

    This rank has the ``share`` of them in sums over all ranks.
    """

    def __init__(self, weights: Array, slack: Array, mu: float, share: float = 1.0) -> None:
        self.weights, self.slack, self.dual, self.share = weights, slack, mu * weights / slack, share
        self.compliance = self.slack_step = self.dual_step = np.zeros(len(slack))

    @property
    def stiffness(self) -> Array:
        return self.dual / (self.slack + self.compliance * self.dual)

    def respond(self, values: Array, mu: float) -> Array:
        """Return the dual that belongs to unchanged constraint values, with the last step's second-order term."""
        self.aim = mu * self.weights - self.slack_step * self.dual_step
        self.base = self.dual + self.stiffness * (values - self.compliance * self.dual + self.aim / self.dual)
        return self.base

    def follow(self, change: Array) -> None:
        self.dual_step = self.base + self.stiffness * change - self.dual
        self.slack_step = (self.aim - self.slack * (self.dual + self.dual_step)) / self.dual

    def gap(self, primal: float, dual: float) -> float:
        return self.share * float((self.slack + primal * self.slack_step) @ (self.dual + dual * self.dual_step))

    def move(self, primal: float, dual: float) -> None:
        self.slack, self.dual = self.slack + primal * self.slack_step, self.dual + dual * self.dual_step
        self.slack_step = self.dual_step = np.zeros(len(self.slack))

    def holds(self, scales: Array) -> Array:
        """Mark the inequalities whose dimensionless slack is smaller than their dimensionless dual."""
        return self.slack / scales < self.dual * scales / self.weights
