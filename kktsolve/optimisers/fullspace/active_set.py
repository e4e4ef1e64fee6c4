"""The primal-dual active set method for a subproblem (Herzog and Kunisch, Algorithm 3.3).

Its parameter c is taken to infinity: a control leaves a bound when its multiplier has the wrong
sign, but never jumps to the opposite bound. Such jumps are what makes the method cycle when the
control costs little.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.linalg.operators import summands
from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.fullspace.forcing import MARGIN, WHILE_BOUNDS_SWING, WHILE_SETS_CHANGE
from kktsolve.optimisers.fullspace.inequalities import Headway, Inequalities, Rejection
from kktsolve.optimisers.fullspace.integrals import IntegralWatch
from kktsolve.optimisers.fullspace.projection import Projection
from kktsolve.optimisers.fullspace.subproblem import Proposal, Response, Subproblem
from kktsolve.runtime.parallel import Array, count

# Iterations without a new smallest change of the sets, after which they count as cycling.
_PATIENCE = 6
# A projection is trusted if at most this share of its changes are jumps.
_JUMPS = 0.2
# A rough solution may miss the subproblem's by this share of the step. After a long one that is only estimated.
_ROUGHNESS, _LONG_STEP = 0.1, 1e-2
# At this many times the allowed violation, γ has yet to rise twice, and its sets need not settle.
# Those of bounds must, or they cycle once it has.
_FAR_FROM_FEASIBLE = 30
# The changes of the sets count as fewer when they fall to this share.
_FEWER = 0.9
# A single-loop iteration gets its inner loop back after any trouble, or this many steps that do not shrink.
_SINGLE_LOOP_PATIENCE = 6
# Barriers take over after this many cycles, or after more than this many proximal steps, which converge only slowly.
_CYCLES_ALLOWED, _PROXIMAL_STEPS_ALLOWED = 4, 4
# After a relative step below this, the next penalty parameter would move the iterate further than Newton's method.
_SOLVED_STEP = 0.05


class ActiveSets(Inequalities):
    """Keeps the sets from one subproblem to the next.

    A control is ``fixed`` at a ``value`` (a bound, or zero under an L1 cost), or free with the
    ``sign`` that its L1 cost has. ``sides`` says which limit of each integral constraint holds.
    """

    penalty_decades = 1

    def __init__(self, model: Model, path: PenaltyPath, integrals: IntegralWatch, is_single_loop: bool) -> None:
        self.model, self.path, self.integrals = model, path, integrals
        self.is_single_loop = self.single_step = is_single_loop
        self.stiffened = np.zeros(len(model.lower), bool)
        self.cycles = self.proximal_steps = self.stages_seen = 0
        self.expects_trouble = model.traits.has_bounds
        self._cost: Projection | None = None
        self.has_inequalities = model.traits.has_bounds or model.traits.has_pointwise or len(model.integral_lower) > 0

    def start(self, x: Iterate) -> None:
        model = self.model
        self.value, self.sign = x.u, np.sign(x.u)
        self.fixed = self._rests(x.u)
        self.penalised = x.pointwise > 0
        self.sides = np.where(model.integral_lower == model.integral_upper, 1, np.sign(x.integral))
        # Sets that come with an adjoint may have been interpolated from a coarser mesh.
        self.is_unchecked = bool(count(model.comm, x.adjoint))
        self.is_settled = not self.has_inequalities or self.is_unchecked

    def accept(self, length: float) -> None:
        """The sets do not depend on how far the optimiser went."""

    def note(self, outcome: Headway | Rejection | None) -> None:
        self.cycles += outcome is Rejection.CYCLING
        self.single_step = False
        if isinstance(outcome, Headway):
            self.proximal_steps += outcome.is_proximal
            is_slow = outcome.steps_since_smallest >= _SINGLE_LOOP_PATIENCE
            self.single_step = self.is_single_loop and outcome.length == 1 and not (is_slow or self.cycles)

    def has_solved(self, step_size: float) -> bool:
        return step_size < _SOLVED_STEP or (self.model.traits.is_linear_quadratic and not self.single_step)

    @property
    def defeat(self) -> str | None:
        if self.cycles >= _CYCLES_ALLOWED:
            return "The active sets cycle despite continuation"
        if self.proximal_steps > _PROXIMAL_STEPS_ALLOWED and self.model.traits.has_bounds:
            return "The control costs nothing and is not bang-bang"
        return None

    def finish(self, x: Iterate) -> Iterate:
        return replace(x, pointwise=np.maximum(x.pointwise, 0))

    def propose(self, problem: Subproblem, x: Iterate, rough: bool) -> Proposal:
        """Iterate until the sets repeat, or if ``rough`` until the solution changes little."""
        model, forcing = self.model, problem.forcing
        z, fewest, waited = x, np.inf, 0
        roughness = (
            _ROUGHNESS if self.path.excess(problem.point) < _FAR_FROM_FEASIBLE or model.traits.has_bounds else 1.0
        )
        self.projection = self._projection(problem)
        if self.is_unchecked and self.projection is not None:
            self._project(x.u, problem.control_residual(x))
        self.is_unchecked = False
        while True:
            previous, z = z, self._newton(problem, z, x.integral)
            self.next_change = np.inf
            changes = self._update(problem, z) if self.has_inequalities else 0
            self.is_settled = changes == 0
            proposal = Proposal(self.finish(replace(z, u=np.clip(z.u, model.lower, model.upper))), self.is_settled)
            # A solution far outside the bounds is a sign of a cheap control, which calls for continuation.
            if self.expects_trouble and model.control_norm(z.u - proposal.target.u) > model.control_norm(
                proposal.target.u
            ):
                self.expects_trouble = False
                return replace(proposal, cycling=True)
            if self.is_settled or self.single_step:
                return proposal
            distance = forcing.distance(x, z) if rough else 0.0
            if distance > max(forcing.rtol, _LONG_STEP) and self._is_nearly_settled(x, z):
                return proposal
            enough = max(roughness * distance, MARGIN * forcing.rtol)
            if previous is not x and forcing.distance(previous, z) <= enough:
                return proposal
            fewest, waited = (changes, 0) if changes < _FEWER * fewest else (fewest, waited + 1)
            self.projection = None if waited else self.projection
            if waited >= _PATIENCE:
                return replace(proposal, cycling=True)

    def _is_nearly_settled(self, x: Iterate, z: Iterate) -> bool:
        """Return whether the projection shows that the next sets will change the solution little."""
        model = self.model
        return not len(model.integral_lower) and self.next_change <= _ROUGHNESS * model.control_norm(z.u - x.u)

    def _projection(self, problem: Subproblem) -> Projection | None:
        # Under a stiff penalty the adjoint answers strongly to any change of the control.
        if self.model.traits.has_pointwise or not (self.model.traits.has_bounds and self.model.traits.has_matrices):
            return None
        if self._cost is None or summands(self._cost.cost) != summands(problem.hessian.control):
            self._cost = Projection(self.model, problem.hessian.control)
        return self._cost if self._cost.is_useful else None

    def _project(self, u: Array, slope: Array) -> int:
        """Take the sets of the projected control, and return the number of changes.

        If many controls jump to another resting place, the adjoint would answer strongly, and the sets
        of this subproblem are left to the multipliers.
        """
        assert self.projection is not None
        model, best = self.model, self.projection(u, slope)
        fixed = self._rests(best)
        passes_zero = (model.sparsity > 0) & (best * np.where(self.fixed, self.value, self.sign) < 0)
        jumps = count(model.comm, (fixed & self.fixed & (best != self.value)) | passes_zero)
        changes = count(model.comm, fixed != self.fixed) + jumps
        if jumps > _JUMPS * changes:
            self.projection = None
            return 0
        self.fixed, self.value, self.sign = fixed, best, np.where(fixed, self.sign, np.sign(best))
        self.is_settled &= not changes
        self.next_change = model.control_norm(best - u)
        return changes

    def _rests(self, u: Array) -> Array:
        model = self.model
        return (u <= model.lower) | (u >= model.upper) | ((u == 0) & (model.sparsity > 0))

    def _newton(self, problem: Subproblem, z: Iterate, centre: Array) -> Iterate:
        model = self.model
        compliance = self.integrals.compliance(problem.integral_responses, problem.circumstances.shift)
        z = replace(z, u=np.where(self.fixed, self.value, z.u))
        stiffness = self.path.gamma * model.pointwise_weights * self.penalised
        problem.linearise(~self.fixed, np.zeros(len(z.u)), stiffness)
        limits = np.where(self.sides > 0, model.integral_upper, model.integral_lower)
        slope = (self.sides != 0) / compliance
        integral = Response(
            (self.sides != 0) * centre + slope * np.where(self.sides, problem.integrals(z) - limits, 0), slope
        )
        l1_gradient = model.sparsity * self.sign
        while_changing = (
            WHILE_BOUNDS_SWING if model.traits.has_bounds and self.projection is None else WHILE_SETS_CHANGE
        )
        rtol = None if self.is_settled and len(self.path.stages) == self.stages_seen else while_changing
        self.stages_seen = len(self.path.stages)
        z = problem.newton(z, l1_gradient, Response(stiffness * problem.pointwise(z), stiffness), integral, rtol)
        if not model.traits.has_bounds:
            return z
        self.slope = problem.control_residual(z)
        return replace(z, bound=np.where(self.fixed, -self.slope, l1_gradient))

    def _update(self, problem: Subproblem, z: Iterate) -> int:
        """Choose the sets that ``z`` calls for, and return the number of changes."""
        penalised = np.where(self.penalised, z.pointwise, problem.pointwise(z)) > 0
        changes = count(self.model.comm, penalised != self.penalised)
        self.penalised = penalised
        return changes + self._update_integrals(problem.integrals(z), z) + self._update_controls(z)

    def _update_controls(self, z: Iterate) -> int:
        if not self.model.traits.has_bounds:
            return 0
        lower, upper, weight = self.model.lower, self.model.upper, self.model.sparsity
        upward, downward = np.where(self.value >= 0, 1, -1), np.where(self.value > 0, 1, -1)
        rises = self.fixed & (self.value < upper) & (z.bound > weight * upward)
        falls = self.fixed & (self.value > lower) & (z.bound < weight * downward)
        has_kink = weight > 0
        floor = np.where(has_kink & (self.sign > 0), np.maximum(lower, 0), lower)
        ceiling = np.where(has_kink & (self.sign < 0), np.minimum(upper, 0), upper)
        stops = ~self.fixed & ((z.u < floor) | (z.u > ceiling))
        changed = rises | falls | stops
        changes = count(self.model.comm, changed)
        if changes and self.projection is not None and (projected := self._project(z.u, self.slope)):
            return projected
        self.value = np.where(stops, np.clip(z.u, floor, ceiling), self.value)
        self.sign = np.where(rises, upward, np.where(falls, downward, self.sign))
        self.fixed = self.fixed ^ changed
        return changes

    def _update_integrals(self, values: Array, z: Iterate) -> int:
        lower, upper = self.model.integral_lower, self.model.integral_upper
        violated = (values > upper).astype(int) - (values < lower)
        held = (self.sides * z.integral >= 0) | (lower == upper)
        sides = np.where(self.sides == 0, violated, self.sides * held)
        changes = int(np.count_nonzero(sides != self.sides))
        self.sides = sides
        return changes
