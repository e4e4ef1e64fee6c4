"""What a solver claims of its result, and what a check against the user's own objects finds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kktsolve.errors import ConvergenceError
from kktsolve.runtime.parallel import Array

# Two evaluations of the same quantity may differ by this share of the size of its terms.
AGREEMENT = 1e-8
# The largest entry of an error may exceed its root mean square by this factor.
PEAK = 100
# Rounding makes an offset count as a variation of this share of it.
OFFSET_SHARE = 1e-5
# A change of this share of their sizes in the unknowns shows how large the terms of an equation are.
NUDGE = 1e-6

# The name of all checks of a result in PETSc's log.
CERTIFICATE_EVENT = "KKTCertificate"

SIGNS, COMPLEMENTARITY, L1_COST = "signs of the multipliers", "complementarity", "conditions of the L1 cost"
GIVEN_PENALTY = "gamma is given, so the result is that of the penalised problem"


class Sizes(NamedTuple):
    """A number for each field of the state, each control, and each field of the adjoint."""

    states: Array
    controls: Array
    adjoints: Array


@dataclass(frozen=True)
class Claim:
    """Each unknown is within ``error`` times its ``sizes`` of an optimum, whose value is ``objective``.

    A limit is met to the ``violation_tolerance`` of what changes by the ``scales`` do to it, unless the user has fixed
    the penalty ``gamma``. A ``gain`` is the change of the objective that the error is relative to at least.
    ``residual`` is the largest entry of the equation as the solver sees it, which can only tighten the check.
    The multipliers of a penalty may have a larger relative error than the rest.
    For a shape, ``shape_misses`` finds the part of a gradient by the vertices that must vanish.
    With scenarios, there is a row of sizes and scales for each.
    """

    objective: float
    error: float
    sizes: Sizes
    scales: Sizes
    gain: float
    violation_tolerance: float
    gamma: float | None
    residual: float
    multiplier_error: float = 0.0
    shape_misses: Callable[[Array], Array] | None = None

    @property
    def tolerance(self) -> float:
        """The share of the size of its terms by which an entry of an equation may be missed."""
        return max(PEAK * self.error, AGREEMENT)

    @property
    def gradient_tolerance(self) -> float:
        return self.tolerance + self.multiplier_error

    @property
    def limit_tolerance(self) -> float:
        return max(self.tolerance if self.gamma else 0, PEAK**0.5 * self.violation_tolerance, PEAK * AGREEMENT)

    def allowed_residual(self, terms: Array | float, largest_terms: float, unavoidable: float = 0.0) -> Array:
        """A residual must be small, and no larger than the solver itself thinks."""
        return np.minimum(self.tolerance * terms, 2 * self.residual + AGREEMENT * largest_terms) + 2 * unavoidable

    def of_scenario(self, index: int, share: float = 1.0) -> Claim:
        """Return the claim for one of the rows, with multipliers that are divided by the ``share`` of its objective."""
        count = len(self.sizes.states)

        def own(each: Sizes) -> Sizes:
            return Sizes(each.states[index], each.controls[0], each.adjoints[index] / (count * share))

        return replace(
            self,
            sizes=own(self.sizes),
            scales=own(self.scales),
            gain=self.gain / share,
            gamma=self.gamma and self.gamma / (count * share),
            residual=count * self.residual,
        )


class Finding(NamedTuple):
    """The ``value`` by which ``what`` is missed, most of all ``where``."""

    what: str
    value: float
    allowed: float
    where: str = ""

    @property
    def fails(self) -> bool:
        return not (self.value <= self.allowed and np.isfinite(self.value))


@dataclass
class Certificate:
    """The ``findings`` by name, and for each condition that is ``not_checked`` the reason."""

    findings: dict[str, Finding] = field(default_factory=dict)
    not_checked: dict[str, str] = field(default_factory=dict)

    def add(self, findings: Mapping[str, Finding]) -> None:
        """Keep the worse of two findings of one name."""
        for name, new in findings.items():
            self.findings[name] = max(self.findings.get(name, new), new, key=lambda each: (each.fails, each.value))

    @property
    def failure(self) -> ConvergenceError | None:
        faults = [
            f"{each.what} by {each.value:.3g}{each.where}, where {each.allowed:.1e} is allowed"
            for each in self.findings.values()
            if each.fails
        ]
        if not faults:
            return None
        return ConvergenceError(
            f"The result fails its check against the problem as stated: it misses {'; and '.join(faults)}."
        )


def gains(u: Array, descent: Array, bounds: Array, l1_weights: Array, radius: Array) -> Array:
    """Return the most that each control can gain within a radius, if the smooth part falls at the rate ``descent``.

    This is the gap of Frank and Wolfe. It vanishes exactly if ``descent`` is a subgradient of bounds and L1 cost.
    """
    down, up = np.clip(bounds[0] - u, -radius, 0), np.clip(bounds[1] - u, 0, radius)

    def gain(step: Array) -> Array:
        crossed = (-np.sign(u) * step - abs(u)).clip(0)
        return descent * step - l1_weights * np.where(u == 0, abs(step), np.sign(u) * step + 2 * crossed)

    return np.max([gain(down), gain(up), gain(np.clip(-u, down, up))], axis=0).clip(0)


def control_misses(
    u: Array, gradient: Array, multiplier: Array, bounds: Array, l1_weights: Array, radius: Array
) -> tuple[Array, dict[str, Array]]:
    """Return by how much each control misses stationarity, and what it could gain if its multiplier were right."""
    is_on_bound = (u <= bounds[0]) | (u >= bounds[1])
    is_held = is_on_bound | (multiplier != 0)
    slopes = np.maximum(gains(u, -gradient, bounds, l1_weights, radius) / radius, is_held * abs(gradient + multiplier))
    gain, is_sparse = gains(u, multiplier, bounds, l1_weights, radius), ~is_on_bound & (l1_weights > 0)
    return slopes, {
        SIGNS: gain * is_on_bound,
        COMPLEMENTARITY: gain * ~(is_on_bound | is_sparse),
        L1_COST: gain * is_sparse,
    }


def limit_misses(values: Array, multipliers: Array, reach: Array | float, slack: Array | float) -> dict[str, Array]:
    """Return what the objective could gain through constraints g ≤ 0, beyond a ``slack`` that counts as none."""
    return {
        SIGNS: np.maximum(-multipliers, 0) * reach,
        COMPLEMENTARITY: np.maximum(multipliers, 0) * np.clip(-values - slack, 0, reach),
    }
