"""What a solver claims of its result, and what a check against the user's own objects finds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from kktsolve.errors import ConvergenceError
from kktsolve.runtime.parallel import Array

# Two evaluations of the same quantity may differ by this share of the size of its terms.
AGREEMENT = 1e-8
# The largest entry of a residual may exceed what an error in the mean square suggests by this factor.
_PEAK = 100


class Claim(NamedTuple):
    """The solver's own figures: J without the L1 cost, the largest entry of c, of g, and the excess of each h.

    ``error`` is the relative error that it aimed at, and ``state_scales`` has the scale of each field.
    """

    objective: float
    residual: float
    violation: float
    excesses: Mapping[str, float]
    error: float
    state_scales: Array

    def allowed_residual(self, size_of_terms: float, unavoidable: float = 0.0) -> float:
        """A residual must be small, and no larger than the solver itself thinks."""
        small = _PEAK * max(self.error, AGREEMENT / _PEAK) * size_of_terms + 2 * unavoidable
        return min(small, 2 * self.residual + AGREEMENT * size_of_terms)


class Finding(NamedTuple):
    """The ``value`` by which ``what`` is missed, most of all ``where``."""

    what: str
    value: float
    allowed: float
    where: str = ""


def figures_of(findings: Mapping[str, Finding]) -> dict[str, float]:
    return {name: finding.value for name, finding in findings.items()}


def failure_of(findings: Mapping[str, Finding]) -> ConvergenceError | None:
    faults = [
        f"{each.what} by {each.value:.3g}{each.where}, where {each.allowed:.1e} is allowed"
        for each in findings.values()
        if not each.value <= each.allowed
    ]
    if not faults:
        return None
    return ConvergenceError(
        f"The result fails its check against the problem as stated: it misses {'; and '.join(faults)}."
    )
