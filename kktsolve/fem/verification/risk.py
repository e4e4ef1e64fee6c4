"""The objective over scenarios, and the risk weights."""

from __future__ import annotations

import numpy as np

from kktsolve.model.claims import AGREEMENT, OFFSET_SHARE, Claim, Finding
from kktsolve.runtime.parallel import Array


def risk_findings(
    objectives: Array, reaches: Array, weights: Array, level: float, given: Array, claim: Claim
) -> dict[str, Finding]:
    """CVaR is min_t t + Σ w max(0, J − t) / (1 − level) (Rockafellar and Uryasev), and the mean at level 0.

    The ``given`` weights must be admissible, and give that value.
    """
    order = np.argsort(-objectives)
    ranked, above = objectives[order], np.cumsum(weights[order])
    excesses = np.cumsum(weights[order] * (ranked - ranked[-1])) - above * (ranked - ranked[-1])
    value, size = float(np.min(ranked + excesses / (1 - level))), float(abs(objectives[weights > 0]).max())
    terms = float(reaches[weights > 0].max() + np.ptp(objectives[weights > 0]))
    findings = {"objective": Finding("the stated objective", abs(value - claim.objective), AGREEMENT * (size + terms))}
    if level:
        outside = np.max([*-given, *(given - weights / (1 - level)), abs(given.sum() - 1)])
        findings["limits of the risk weights"] = Finding("the limits of the risk weights", float(outside), AGREEMENT)
        gap = abs(float(given @ (objectives - value)))
        findings["risk weights"] = Finding(
            "the risk weights", gap, claim.tolerance * (terms + OFFSET_SHARE * size + claim.gain)
        )
    return findings
