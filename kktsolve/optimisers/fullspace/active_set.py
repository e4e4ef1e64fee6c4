"""The primal-dual active set method for a subproblem (Herzog and Kunisch, Algorithm 3.3), made to descend.

Penalised constraints make the objective piecewise quadratic, and an exact line search lowers it at every step. The
sets of the bounds change only while the number of changes keeps reaching new lows, as in the block pivoting of Júdice
and Pires. Otherwise the subproblem is handed back for a larger proximal term, under which the method converges
(Hintermüller, Ito and Kunisch). So it cannot cycle.

A control leaves a bound when its multiplier has the wrong sign, but never jumps to the opposite bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kktsolve.kkt.integral_border import IntegralBorder
from kktsolve.kkt.newton_system import Stiffness
from kktsolve.linalg.operators import summands
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.penalty import PenaltyPath
from kktsolve.optimisers.fullspace.inequalities import Inequalities
from kktsolve.optimisers.fullspace.integrals import IntegralConstraints
from kktsolve.optimisers.fullspace.piecewise import Penalties, minimiser
from kktsolve.optimisers.fullspace.projection import Projection
from kktsolve.optimisers.fullspace.subproblem import Proposal, Step, Subproblem
from kktsolve.runtime.parallel import Array, count, largest


@dataclass(frozen=True)
class ActiveSetOptions:
    # Take one step for each subproblem, for as long as all goes well.
    is_single_loop: bool = False
    # Steps without a new least number of changes, p = 3 in Júdice and Pires, and the share of the last that it must be.
    patience: int = 3
    decrease: float = 0.7
    # A rough solution may miss the subproblem's by this share of the step.
    roughness: float = 0.1
    # A line search that goes this far has found the sets about right.
    good_length: float = 0.5
    # The sets must settle further while a node without a penalty is violated this many times as much as any with one.
    outrun: float = 2
    # So often in a subproblem, an estimate of their Schur complement picks the integral constraints that hold.
    forecasts: int = 5
    # After so many steps, the point that has been reached serves as the proposal.
    most_steps: int = 50


class ActiveSets(Inequalities):
    """Keeps the sets from one subproblem to the next.

    A control is ``fixed`` at a ``value`` (a bound, or zero under an L1 cost), or free with the
    ``sign`` that its L1 cost has. ``sides`` says which limit of each integral constraint holds.
    First sets that ``are_stale`` are moved by a softer penalty before the given one.
    """

    def __init__(
        self, path: PenaltyPath, integrals: IntegralConstraints, options: ActiveSetOptions, are_stale: bool
    ) -> None:
        self.model, self.path, self.integrals, self.options = path.model, path, integrals, options
        self.are_stale = are_stale
        self.traits, self.is_single_loop, self.has_begun = self.model.traits, options.is_single_loop, False
        self.stiffened = np.zeros(len(self.model.lower), bool)
        self._cost: Projection | None = None
        self.foreseen: Array | None = None
        self._gamma, self.fewest, self.waited = path.gamma, np.inf, 0

    def restart(self, x: Iterate) -> None:
        model = self.model
        self.is_single_loop &= not self.has_begun
        self.value, self.sign, self.fixed, self.penalised = x.u, np.sign(x.u), model.is_at_corner(x.u), x.pointwise > 0
        self.sides = np.where(model.integral_lower == model.integral_upper, 1, np.sign(x.integral))
        # Sets that come with an adjoint may have been interpolated from a coarser mesh.
        self.is_unchecked = bool(count(model.comm, x.adjoint))
        self.is_settled = not self.traits.has_inequalities or self.is_unchecked

    def accept(self, step: Step) -> None:
        """The sets do not depend on how far the optimiser went."""

    @property
    def solves_subproblems(self) -> bool:
        return not self.is_single_loop

    def finish(self, x: Iterate) -> Iterate:
        return replace(x, pointwise=np.maximum(x.pointwise, 0))

    def propose(self, problem: Subproblem, x: Iterate, is_rough: bool) -> Proposal | None:
        if self.are_stale and self.traits.has_pointwise:
            self.are_stale = False
            with self.path.softened():
                x = softer.target if (softer := self._solve(problem, x, True)) else x
        return self._solve(problem, x, is_rough)

    def _solve(self, problem: Subproblem, x: Iterate, is_rough: bool) -> Proposal | None:
        """Iterate until the sets repeat, or if it ``is_rough`` until the solution changes little."""
        model, options, self.has_begun = self.model, self.options, True
        if not self.is_single_loop or self._gamma != self.path.gamma:
            self.fewest, self.waited = np.inf, 0
        self.is_settled &= self._gamma == self.path.gamma
        self._gamma, self.projection = self.path.gamma, self._projection(problem)
        self.centre, self.integral_stiffness = x.integral, self.integrals.stiffness(problem.point, problem.scales)
        if self.is_unchecked and self.projection is not None:
            self._project(x.u, problem.control_residual(x))
        z, self.is_unchecked, self.forecasts = x, False, options.forecasts
        for _ in range(options.most_steps):
            previous, z = z, self._newton(problem, z)
            length, penalties = (1.0, []) if previous is x else self._line_search(problem, previous, z)
            if length < options.good_length:
                z, self.is_settled = previous.towards(z, length), False
                self._take_sides(penalties, length)
                continue
            bound_changes, changes = self._update(problem, z)
            self.is_settled = changes == 0
            if self.is_settled or (not self.is_single_loop and self._is_near_enough(problem, x, previous, z, is_rough)):
                break
            progress = changes if self.is_single_loop else bound_changes
            if progress:
                is_new_low = progress <= min(np.ceil(options.decrease * self.fewest), self.fewest - 1)
                self.fewest, self.waited = (progress, 0) if is_new_low else (self.fewest, self.waited + 1)
            self.projection = None if self.waited else self.projection
            if self.waited >= options.patience:
                if not self.is_single_loop:
                    return None
                self.is_single_loop, self.fewest, self.waited = False, np.inf, 0
            if self.is_single_loop:
                break
            if length < 1:
                z = previous.towards(z, length)
                self._take_sides(penalties, length)
        return Proposal(self.finish(replace(z, u=np.clip(z.u, model.lower, model.upper))), self.is_settled)

    def _is_near_enough(self, problem: Subproblem, x: Iterate, previous: Iterate, z: Iterate, is_rough: bool) -> bool:
        """Return whether the last change of the solution, or the next one that the projection foresees, is small."""
        forcing, metric, roughness = problem.forcing, problem.scales.metric, self.options.roughness
        distance = forcing.distance(x, z) if is_rough else 0.0
        is_foreseen = self.foreseen is not None and not self.traits.has_integrals and distance > forcing.options.rough
        if is_foreseen and metric.control_norm(self.foreseen - z.u) <= roughness * metric.control_norm(z.u - x.u):
            return True
        if self.traits.has_pointwise and self._has_outrun_sets(problem, z):
            return False
        # While γ has yet to rise twice, only the sets of bounds must settle.
        if not self.traits.has_bounds and self.path.excess(problem.point, problem.scales) > 30:
            roughness = 1.0
        enough = max(roughness * distance, forcing.options.margin * forcing.rtol)
        return previous is not x and forcing.distance(previous, z) <= enough

    def _has_outrun_sets(self, problem: Subproblem, z: Iterate) -> bool:
        """Return whether the violation is mostly where no penalty has acted, so that a larger γ would not lower it."""
        values, comm = problem.pointwise(z), self.model.comm
        penalised, others = (largest(comm, values[(z.pointwise != 0) == side]) for side in (True, False))
        return others > self.options.outrun * penalised > 0

    def _projection(self, problem: Subproblem) -> Projection | None:
        # Under a stiff penalty the adjoint answers strongly to any change of the control.
        if self.traits.has_pointwise or not (self.traits.has_bounds and self.traits.has_matrices):
            return None
        if self._cost is None or summands(self._cost.cost) != summands(problem.hessian.control):
            self._cost = Projection(self.model, problem.hessian.control)
        return self._cost if self._cost.is_useful else None

    def _project(self, u: Array, gradient: Array) -> int:
        """Take the sets of the projected control, and return the number of changes.

        If many controls jump to another resting place, the adjoint would answer strongly, and the sets
        of this subproblem are left to the multipliers.
        """
        assert self.projection is not None
        model, best = self.model, self.projection(u, gradient)
        fixed = model.is_at_corner(best)
        passes_zero = (model.sparsity > 0) & (best * np.where(self.fixed, self.value, self.sign) < 0)
        jumps = count(model.comm, (fixed & self.fixed & (best != self.value)) | passes_zero)
        changes = count(model.comm, fixed != self.fixed) + jumps
        if jumps > 2 * self.options.roughness * changes:
            self.projection = None
            return 0
        self.fixed, self.value, self.sign = fixed, best, np.where(fixed, self.sign, np.sign(best))
        self.is_settled, self.foreseen = self.is_settled and not changes, best
        return changes

    def _newton(self, problem: Subproblem, z: Iterate) -> Iterate:
        model, self.foreseen = self.model, None
        resting = problem.idle & (model.sparsity > 0)
        self.fixed = self.fixed | resting
        self.value = np.where(resting, np.clip(0, model.lower, model.upper), self.value)
        z = replace(z, u=np.where(self.fixed, self.value, z.u))
        pointwise, integrals = self.path.stiffness * self.penalised, self.integral_stiffness * (self.sides != 0)
        problem.linearise(Stiffness(~self.fixed, np.zeros(len(z.u)), pointwise, integrals, is_yielding=True))
        limits = np.where(self.sides > 0, model.integral_upper, model.integral_lower)
        multipliers = (self.sides != 0) * self.centre + integrals * np.where(
            self.sides, problem.integrals(z) - limits, 0
        )
        l1_gradient, rough = model.sparsity * self.sign, problem.forcing.options.rough
        rtol = None if self.is_settled else rough**2 if self.traits.has_bounds and self.projection is None else rough
        z = problem.newton(z, l1_gradient, pointwise * problem.pointwise(z), multipliers, rtol)
        if not self.traits.has_bounds:
            return z
        self.gradient = problem.control_residual(z)
        return replace(z, bound=np.where(self.fixed, -self.gradient, l1_gradient))

    def _line_search(self, problem: Subproblem, start: Iterate, end: Iterate) -> tuple[float, list[Penalties]]:
        """Minimise along a step on the present face. Each limit of an integral is a penalty of its own."""
        model, stiffness = self.model, self.integral_stiffness
        if not (self.traits.has_pointwise or self.traits.has_integrals):
            return 1.0, []
        penalties = [Penalties(self.path.stiffness, problem.pointwise(start), problem.pointwise(end), self.penalised)]
        values = [problem.integrals(z) + self.centre / stiffness for z in (start, end)]
        is_equation = model.integral_lower == model.integral_upper
        for side, limit in ((1, model.integral_upper), (-1, model.integral_lower)):
            has_kink = np.isfinite(limit) & ~is_equation
            first, last = (np.where(has_kink, side * (value - limit), 0) for value in values)
            # Every rank holds all the integrals.
            penalties.append(Penalties(stiffness / model.comm.size, first, last, has_kink & (self.sides == side)))
        curvature = problem.curvature(end.y - start.y, end.u - start.u)
        curvature += float(stiffness * (self.sides != 0) @ (values[1] - values[0]) ** 2)
        return minimiser(model.comm, curvature, penalties), penalties

    def _take_sides(self, penalties: list[Penalties], length: float) -> None:
        self.penalised, above, below = (each.positive_at(length) for each in penalties)
        self.sides = np.where(self.model.integral_lower == self.model.integral_upper, 1, 1 * above - below)

    def _update(self, problem: Subproblem, z: Iterate) -> tuple[int, int]:
        """Choose the sets that ``z`` calls for. Return the number of changes for the bounds, and in all."""
        if not self.traits.has_inequalities:
            return 0, 0
        penalised = np.where(self.penalised, z.pointwise, problem.pointwise(z)) > 0
        changes, self.penalised = count(self.model.comm, penalised != self.penalised), penalised
        bound_changes = self._update_controls(z) if self.traits.has_bounds else 0
        return bound_changes, bound_changes + changes + self._update_integrals(problem, z)

    def _update_controls(self, z: Iterate) -> int:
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
        if changes and self.projection is not None and (projected := self._project(z.u, self.gradient)):
            return projected
        self.value = np.where(stops, np.clip(z.u, floor, ceiling), self.value)
        self.sign = np.where(rises, upward, np.where(falls, downward, self.sign))
        self.fixed = self.fixed ^ changed
        return changes

    def _update_integrals(self, problem: Subproblem, z: Iterate) -> int:
        lower, upper = self.model.integral_lower, self.model.integral_upper
        shifted = problem.integrals(z) + self.centre / self.integral_stiffness
        violated = (shifted > upper).astype(int) - (shifted < lower)
        held = (self.sides * z.integral >= 0) | (lower == upper)
        sides = np.where(self.sides == 0, violated, self.sides * held)
        candidates = np.where(self.sides == 0, violated, self.sides)
        if (sides != self.sides).any() and np.count_nonzero(candidates) > 1 and self.forecasts:
            # All that are violated may be more than the controls can meet.
            self.forecasts, at = self.forecasts - 1, candidates != 0
            border = IntegralBorder(problem.system, problem.linear.solver, self.integral_stiffness * at, True)
            misses = (shifted - np.where(candidates > 0, upper, lower))[at]
            candidates[at] *= (lower == upper)[at] | (
                border.foreseen(misses, z.integral[at], (candidates * (lower < upper))[at]) != 0
            )
            sides = candidates if (candidates != self.sides).any() else sides
        changes = int(np.count_nonzero(sides != self.sides))
        self.sides = sides
        return changes
