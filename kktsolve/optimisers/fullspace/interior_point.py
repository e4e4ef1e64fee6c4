"""A primal-dual interior point step, with Mehrotra's predictor and corrector, on the same KKT systems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.fullspace.inequalities import Headway, Inequalities, Rejection
from kktsolve.optimisers.fullspace.regularisation import reduced_curvature
from kktsolve.optimisers.fullspace.subproblem import Proposal, Response, Subproblem
from kktsolve.runtime.parallel import Array, count, dot, largest, total

_FRACTION_TO_BOUNDARY = 0.995
# Slacks near zero need accurate steps.
_LINEAR_TOLERANCE = 1e-6
# A first guess is moved at most this share of the way across its bounds; a first slack has this share of its integral.
_FIRST_MARGIN, _FIRST_SLACK = 0.25, 0.1
# Near an optimum those margins shrink to this share.
_WARM = 0.1
# The L1 cost's auxiliary variable stays this factor above |u|, so that its slack is positive.
_ABOVE = 1.01
# One step lowers μ by at most the first factor. It is settled if it aims below the second and gets this far.
_LEAST_CENTRING, _SETTLED_CENTRING, _SETTLED_REACH = 1e-4, 0.1, 0.5
# The second-order term counts in full only if the prediction got this far.
_TRUSTED_PREDICTION = 0.5
# μ keeps up with the slope that a shift leaves, for which it may rise by this factor in one step.
_LARGEST_CENTRING = 3
# At the end, a control this close to a bound is on it, and a constraint whose slack has shrunk this much holds.
_ON_BOUND, _HELD = 1e-7, 1e-6
# Barriers move the iterate at every step, so γ rises only after one this small. Any later, and they have closed.
_SOLVED_STEP = 2e-2


class Barrier:
    """Inequalities q ≤ 0 as q + slack = compliance · dual, with slack · dual = μ · weights."""

    def __init__(self, weights: Array, slack: Array, mu: float) -> None:
        self.weights, self.first_slack, self.slack, self.dual = weights, slack, slack, mu * weights / slack
        self.compliance = self.slack_step = self.dual_step = np.zeros(len(slack))

    @property
    def slope(self) -> Array:
        return self.dual / (self.slack + self.compliance * self.dual)

    def respond(self, values: Array, mu: float) -> Array:
        """Return the dual that belongs to unchanged constraint values, with the last step's second-order term."""
        self.aim = mu * self.weights - self.slack_step * self.dual_step
        self.base = self.dual + self.slope * (values - self.compliance * self.dual + self.aim / self.dual)
        return self.base

    def follow(self, change: Array) -> None:
        self.dual_step = self.base + self.slope * change - self.dual
        self.slack_step = (self.aim - self.slack * (self.dual + self.dual_step)) / self.dual

    def shrinkage(self) -> Array:
        return np.maximum(-self.slack_step / self.slack, -self.dual_step / self.dual)

    def gap(self, length: float) -> Array:
        return (self.slack + length * self.slack_step) * (self.dual + length * self.dual_step)

    def move(self, length: float) -> None:
        self.slack, self.dual = self.slack + length * self.slack_step, self.dual + length * self.dual_step
        self.slack_step = self.dual_step = np.zeros(len(self.slack))


class InteriorPoint(Inequalities):
    """Barriers for the bounds, for ±u ≤ t (the L1 cost is then linear in t), and for g and h."""

    # Barriers need no path in γ; it only bounds their stiffness.
    penalty_decades = 9
    defeat = None

    def __init__(self, model: Model, path: PenaltyPath, rtol: float, may_start_warm: bool = True) -> None:
        self.on_bound = min(_ON_BOUND, 10 * rtol)
        self.model, self.path, self.comm = model, path, model.comm
        self.free = model.lower < model.upper
        self.has_lower, self.has_upper = self.free & np.isfinite(model.lower), self.free & np.isfinite(model.upper)
        self.stiffened = np.isfinite(model.lower) | np.isfinite(model.upper)
        self.is_sparse = self.free & (model.sparsity > 0)
        self.is_equation = model.integral_lower == model.integral_upper
        self.integral_sides = [
            ~self.is_equation & np.isfinite(side) for side in (model.integral_lower, model.integral_upper)
        ]
        self.barriers: list[Barrier] = []
        self.may_have_strayed, self.may_start_warm = False, may_start_warm

    def start(self, x: Iterate) -> None:
        self.barriers, self.may_have_strayed, self.has_moved = [], False, False

    def retry(self, x: Iterate) -> None:
        """The barriers still suit the point, unless they began with the proposal that was rejected."""
        if self.may_have_strayed and not self.has_moved:
            self.start(x)

    def note(self, outcome: Headway | Rejection | None) -> None:
        """Barriers proceed in the same way whatever happens."""

    def has_solved(self, step_size: float) -> bool:
        return step_size < _SOLVED_STEP

    def _first_proposal(self, problem: Subproblem, x: Iterate) -> Proposal:
        """Solve with the control fixed, to learn the scales from which the barriers start."""
        model, comm, nothing = self.model, self.comm, np.zeros(len(x.u))
        absent = [Response(np.zeros(len(like)), np.zeros(len(like))) for like in (x.pointwise, x.integral)]
        problem.linearise(nothing > 0, nothing, absent[0].slope)
        z = problem.newton(x, nothing, absent[0], absent[1], _LINEAR_TOLERANCE)
        slope = largest(comm, (abs(problem.residual(z).u) + model.sparsity) / model.control_weights)
        width = model.upper - model.lower
        curvature = reduced_curvature(problem.point)
        reach = max(largest(comm, abs(x.u)), slope / curvature) or largest(comm, width[np.isfinite(width)]) or 1.0
        # An iterate that comes with an adjoint is near an optimum, which the barriers should not undo.
        share = _WARM if count(comm, x.adjoint) and self.may_start_warm else 1.0
        self.may_start_warm = False
        margin = share * np.minimum(reach, _FIRST_MARGIN * width)
        u = np.where(self.free, np.clip(x.u, model.lower + margin, model.upper - margin), x.u)
        self.scale = largest(comm, margin) / share
        mu = share**2 * self.scale * (slope or curvature * reach)
        self.magnitude = (abs(u) + share * self.scale)[self.is_sparse]
        g, h = problem.pointwise(z), problem.integrals(z)
        size = total(comm, model.control_weights)
        self.controls = [
            Barrier(model.control_weights[mask], -values, mu) for mask, _, values in self._control_sides(u)
        ]
        slack = np.full(len(g), largest(comm, abs(g)) or 1.0)
        self.pointwise = Barrier(model.pointwise_weights, slack if share == 1 else (-g).clip(0) + share**3 * slack, mu)
        self.pointwise.dual = self.pointwise.dual + (share < 1) * x.pointwise.clip(0)
        self.integrals = [
            Barrier(
                np.full(len(values), size),
                np.maximum(abs(values), share * _FIRST_SLACK * abs(h[mask])) + (values == 0),
                mu,
            )
            for mask, _, values in self._integral_sides(h)
        ]
        self.barriers = [*self.controls, self.pointwise, *self.integrals]
        return self.propose(problem, replace(z, u=u), rough=False, origin=x)

    def _control_sides(self, u: Array) -> list[tuple[Array, int, Array]]:
        model, sparse = self.model, self.is_sparse
        return [
            (self.has_lower, -1, (model.lower - u)[self.has_lower]),
            (self.has_upper, 1, (u - model.upper)[self.has_upper]),
            (sparse, -1, -u[sparse] - self.magnitude),
            (sparse, 1, u[sparse] - self.magnitude),
        ]

    def _integral_sides(self, h: Array) -> list[tuple[Array, int, Array]]:
        below, above = self.integral_sides
        return [(below, -1, (self.model.integral_lower - h)[below]), (above, 1, (h - self.model.integral_upper)[above])]

    def propose(self, problem: Subproblem, x: Iterate, rough: bool, origin: Iterate | None = None) -> Proposal:
        if not self.barriers:
            return self._first_proposal(problem, x)
        for barrier in self.barriers:
            barrier.move(0.0)
        if self.may_have_strayed:
            self.magnitude, self.may_have_strayed = np.maximum(self.magnitude, _ABOVE * abs(x.u[self.is_sparse])), False
            for barrier, (_, _, values) in zip(self.controls, self._control_sides(x.u), strict=True):
                barrier.slack = -values
        self.pointwise.compliance = 1 / (self.path.gamma * self.model.pointwise_weights)
        slope = np.zeros(len(x.u))
        below, above, minus, plus = (barrier.slope for barrier in self.controls)
        slope[self.has_lower] += below
        slope[self.has_upper] += above
        slope[self.is_sparse] += 4 * minus * plus / (minus + plus)
        problem.linearise(self.free, slope, self.pointwise.slope)

        mu, centring = self._mean_gap(0.0), 0.0
        z = self._newton(problem, x, 0.0, slope, _LINEAR_TOLERANCE if mu else None)
        if mu:
            predicted = self._reach(1.0)
            centring = float(np.clip((self._mean_gap(predicted) / mu) ** 3, _LEAST_CENTRING, 1))
            centring = max(centring, min(self._proximal_gap(problem) / mu, _LARGEST_CENTRING))
            for barrier in self.barriers:
                # The second-order term of a prediction that went far outside would ruin the step.
                barrier.slack_step = barrier.slack_step * min(predicted / _TRUSTED_PREDICTION, 1)
            z = self._newton(problem, x, centring * mu, slope, _LINEAR_TOLERANCE)
        reach = self._reach(_FRACTION_TO_BOUNDARY)
        if origin is None:
            return Proposal(z, settled=centring < _SETTLED_CENTRING and reach > _SETTLED_REACH, reach=reach)
        # The barriers started from x, but a line search starts from the optimiser's own iterate.
        self.accept(reach)
        self.may_have_strayed, self.has_moved = True, False
        return Proposal(x.towards(z, reach), settled=not mu)

    def _newton(self, problem: Subproblem, x: Iterate, mu: float, slope: Array, rtol: float | None) -> Iterate:
        model, sparse = self.model, self.is_sparse
        base = np.zeros(len(x.u))
        for barrier, (mask, sign, _) in zip(self.controls, self._control_sides(x.u), strict=True):
            # The slack is the distance to the bound, without the cancellation of computing it from u.
            base[mask] += sign * barrier.respond(-barrier.slack, mu)
        minus, plus = self.controls[2:]
        imbalance = (minus.base + plus.base - model.sparsity[sparse]) / (minus.slope + plus.slope)
        base[sparse] -= (plus.slope - minus.slope) * imbalance

        h = problem.integrals(x)
        integral = Response(
            np.where(self.is_equation, h - model.integral_upper, 0), np.where(self.is_equation, np.inf, 0)
        )
        for barrier, (mask, sign, values) in zip(self.integrals, self._integral_sides(h), strict=True):
            integral.base[mask] += sign * barrier.respond(values, mu)
            integral.slope[mask] += barrier.slope
        g = problem.pointwise(x)
        z = problem.newton(x, base, Response(self.pointwise.respond(g, mu), self.pointwise.slope), integral, rtol)

        du = problem.last_step.u
        self.magnitude_step = imbalance + (plus.slope - minus.slope) / (minus.slope + plus.slope) * du[sparse]
        for index, (barrier, (mask, sign, _)) in enumerate(zip(self.controls, self._control_sides(x.u), strict=True)):
            barrier.follow(sign * du[mask] - (self.magnitude_step if index >= 2 else 0))
        by_state, by_control = problem.point.pointwise_jacobian
        self.pointwise.follow(by_state @ problem.last_step.y + by_control @ du)
        for barrier, (mask, sign, _) in zip(self.integrals, self._integral_sides(h), strict=True):
            barrier.follow(sign * problem.integral_change(problem.last_step.y, du)[mask])
        return replace(z, bound=base + slope * du)

    def _proximal_gap(self, problem: Subproblem) -> float:
        """Return the least μ that suits the slope which a shift leaves. Below it, each step ends at a bound."""
        weights = self.model.control_weights
        moved = dot(self.comm, weights, abs(problem.last_step.u)) / total(self.comm, weights)
        return problem.circumstances.shift * moved * self.scale

    def _reach(self, fraction: float) -> float:
        return fraction / largest(
            self.comm, np.concatenate([barrier.shrinkage() for barrier in self.barriers]), fraction
        )

    def _mean_gap(self, length: float) -> float:
        # Every rank holds all the integral constraints.
        shares = [1 / self.comm.size if barrier in self.integrals else 1 for barrier in self.barriers]
        gap = total(self.comm, np.array([s * b.gap(length).sum() for s, b in zip(shares, self.barriers, strict=True)]))
        weight = total(self.comm, np.array([s * b.weights.sum() for s, b in zip(shares, self.barriers, strict=True)]))
        return gap / weight if weight else 0.0

    def accept(self, length: float) -> None:
        self.has_moved = True
        self.magnitude = self.magnitude + length * self.magnitude_step
        self.magnitude_step = np.zeros(len(self.magnitude))
        for barrier in self.barriers:
            barrier.move(length)

    def finish(self, x: Iterate) -> Iterate:
        """Put the controls that the barriers all but hold onto their bounds, and clear idle multipliers."""
        model, u, bound = self.model, x.u.copy(), x.bound.copy()
        near = self.on_bound * self.scale
        u[self.is_sparse & (abs(u) < near)] = 0
        at_lower, at_upper = u - model.lower < near, model.upper - u < near
        u = np.where(at_lower, model.lower, np.where(at_upper, model.upper, u))
        bound[~(at_lower | at_upper | self.is_sparse)] = 0

        def is_held(barrier: Barrier) -> Array:
            return barrier.slack < _HELD * barrier.first_slack

        held = self.is_equation.copy()
        for barrier, mask in zip(self.integrals, self.integral_sides, strict=True):
            held[mask] |= is_held(barrier)
        return replace(x, u=u, bound=bound, pointwise=x.pointwise * is_held(self.pointwise), integral=x.integral * held)
