"""The check of a result against the callbacks of an ``AlgebraicProblem``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from kktsolve.algebraic.model import AlgebraicModel
from kktsolve.model.claims import (
    AGREEMENT,
    GIVEN_PENALTY,
    L1_COST,
    NUDGE,
    OFFSET_SHARE,
    Certificate,
    Claim,
    Finding,
    control_misses,
    limit_misses,
)
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array


def _transposed(matrix: Any, x: Array, size: int) -> Array:
    if matrix is None:
        return np.zeros(size)
    return np.ravel(aslinearoperator(np.array(matrix, float) if isinstance(matrix, list) else matrix).rmatvec(x))


class _Check:
    def __init__(self, model: AlgebraicModel, solution: Solution, claim: Claim) -> None:
        self.model, self.callbacks, self.solution, self.claim = model, model.callbacks, solution, claim
        self.x, self.certificate = (solution.state, solution.control, solution.adjoint), Certificate()
        claimed = claim.sizes.states, model.parts.controls.spread(claim.sizes.controls), claim.sizes.adjoints
        self.sizes = [size + OFFSET_SHARE * abs(x) for size, x in zip(claimed, self.x, strict=True)]
        self.sizes[2] = np.maximum(self.sizes[2], np.ptp(solution.adjoint))
        self.scales = [
            np.maximum(self.sizes[0], claim.scales.states),
            np.maximum(self.sizes[1], model.parts.controls.spread(claim.scales.controls)),
        ]

    def evaluated(self, function: Callable[..., Any], sizes: list[Array]) -> tuple[Array, Array]:
        """Return the values of a function of the first unknowns, and how much changes by their ``sizes`` alter them."""
        x, random = self.x[: len(sizes)], np.random.default_rng(0).random
        values = np.ravel(function(*(each.copy() for each in x)))
        terms = np.zeros(len(values))
        for index, size in enumerate(sizes):
            nudged = [
                each + NUDGE * size * (0.5 + random(len(size))) if i == index else each.copy()
                for i, each in enumerate(x)
            ]
            with np.errstate(all="ignore"):
                terms += np.nan_to_num(abs(np.ravel(function(*nudged)) - values), posinf=0) / NUDGE
        return values, terms

    def see(self, name: str, values: Array, allowed: Array | float, what: str | None = None) -> None:
        values, allowed = np.broadcast_arrays(np.where(np.isnan(values), np.inf, values), allowed)
        index = int(np.lexsort((values, ~(values <= allowed)))[-1])
        finding = Finding(
            f"the {what or name}", max(float(values[index]), 0.0), float(allowed[index]), f" in entry {index}"
        )
        self.certificate.add({name: finding})

    def feasibility(self) -> None:
        model, claim, u = self.model, self.claim, self.solution.control
        value, slope = self.evaluated(self.callbacks.objective, self.sizes[:2])
        whole = value + model.l1_weight * model.control_weights @ abs(u)
        gap, allowed = abs(whole[0] - claim.objective), AGREEMENT * (abs(whole[0]) + slope[0] + NUDGE * claim.gain)
        self.certificate.add({"objective": Finding("the objective", gap, allowed)})
        residual, terms = self.evaluated(self.callbacks.equation, self.sizes[:2])
        self.see("equation", abs(residual), claim.allowed_residual(terms.max(), terms.max()))
        self.see("bounds", np.maximum(model.lower - u, u - model.upper), 0.0, "control bounds")

    def limits(self) -> None:
        model, claim, multipliers = self.model, self.claim, self.solution.multipliers
        if not len(model.pointwise_weights):
            return

        def constraints(y: Array, u: Array) -> Array:
            own = self.callbacks.constraints(y.copy(), u) if model.constraint_count else ()
            return np.append(own, model.bound_rows @ y - model.bound_limits)

        values, reach = self.evaluated(constraints, self.scales)
        of_bounds = model.bound_rows @ (multipliers.get("state", 0) * model.state_weights)
        has_both = abs(model.bound_rows) @ np.ravel(abs(model.bound_rows).sum(axis=0)) > 1
        duals = np.append(multipliers.get("constraints", ()), np.where(has_both, np.maximum(of_bounds, 0), of_bounds))
        expected = duals / model.pointwise_weights / claim.gamma if claim.gamma else 0.0
        # Entries that the solver scales together are checked together.
        constraints_parts = model.parts.constraints
        reach = constraints_parts.spread(constraints_parts.maxima(reach))
        slack = claim.limit_tolerance * reach
        self.see("constraints", values, expected + slack)
        for name, gains in limit_misses(values - expected, duals, reach, slack).items():
            self.see(name, gains, claim.tolerance * max(claim.gain, (abs(duals) * reach).max()))
        if claim.gamma:
            self.certificate.not_checked["pointwise constraints"] = GIVEN_PENALTY

    def _summands(self, y: Array, u: Array, p: Array) -> Array:
        """Return the terms of the gradient of the Lagrangian as rows."""
        callbacks, multipliers, sizes = self.callbacks, self.solution.multipliers, (len(y), len(u))
        rows = [callbacks.gradient(y.copy(), u.copy()), (multipliers.get("state", 0) * self.model.state_weights, 0 * u)]
        for callback, dual in (
            (callbacks.jacobian, p),
            (callbacks.constraint_jacobian, multipliers.get("constraints")),
        ):
            if dual is not None:
                rows.append(
                    [_transposed(each, dual, n) for each, n in zip(callback(y.copy(), u.copy()), sizes, strict=True)]
                )
        return np.array([np.append(*row) for row in rows])

    def optimality(self) -> None:
        model, claim, (y, u, _), controls = self.model, self.claim, self.x, self.model.parts.controls
        gradient, terms = self.evaluated(lambda *x: self._summands(*x).sum(axis=0), self.sizes)
        terms += abs(self._summands(*self.x)).sum(axis=0)
        self.see("adjoint equation", abs(gradient[: len(y)]), claim.tolerance * terms[: len(y)].max())
        l1_weights = model.l1_weight * model.control_weights
        floor = claim.gain * controls.weights * controls.spread(1 / claim.scales.controls / controls.volumes)
        allowed = claim.gradient_tolerance * (controls.spread(controls.maxima(terms[len(y) :] + l1_weights)) + floor)
        multiplier = self.solution.multipliers.get("control", 0) * model.control_weights
        slopes, gains = control_misses(
            u, gradient[len(y) :], multiplier, np.array([model.lower, model.upper]), l1_weights, self.sizes[1]
        )
        self.see("stationarity of control", slopes, allowed)
        for name in (name for name in gains if model.traits.has_bounds and (model.l1_weight or name != L1_COST)):
            self.see(name, gains[name], allowed * self.sizes[1])


def certify(model: AlgebraicModel, solution: Solution, claim: Claim) -> Certificate:
    check = _Check(model, solution, claim)
    check.feasibility()
    check.limits()
    check.optimality()
    return check.certificate
