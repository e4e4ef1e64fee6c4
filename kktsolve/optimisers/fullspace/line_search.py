"""A filter line search on the infeasibility and the Lagrangian.

A step must reduce the infeasibility and pass the filter, or else reduce the Lagrangian or the
violation of nonlinear inequalities without making the linearised state equation meaningless.
Using the Lagrangian, and not the objective, lets full
steps through near a solution (the Maratos effect). A search that ``keeps_feasible`` needs no filter.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate
from kktsolve.optimisers.fullspace.subproblem import Proposal, Subproblem
from kktsolve.optimisers.fullspace.watchdog import Watchdog
from kktsolve.runtime.parallel import dot

_ARMIJO = _NEARLY_FEASIBLE = 1e-2
# Below this relative size a step is in Newton's own range, and rounding would spoil the tests.
_ALWAYS_ACCEPTED = 1e-4
# A step is mostly about a constraint unless its curvature term is this many times the constraint's worth.
_DOMINANCE = 10
# The share of its promised gain in feasibility that a step must deliver, and the margin of the filter.
_FEASIBILITY_GAIN, _FILTER_MARGIN = 0.1, 0.99
# Relative noise in the Lagrangian, and in a residual.
_VALUE_NOISE, _RESIDUAL_NOISE = 1e-13, 1e-9
# A step that only gains feasibility may stray from the model of the Lagrangian by this multiple of that model's terms.
_STRAYING = 10
# The state of a trial point is solved for to this share of the step.
_STATE_ACCURACY = 1e-5
# What is left of its residual may always add this share to the Lagrangian.
_UNSOLVED = 1e-3


class LineSearch:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.filter: list[tuple[float, float]] = []
        self.watchdog, self.keeps_feasible = Watchdog(), False

    def _lagrangian(self, point: Point, z: Iterate) -> float:
        comm = self.model.comm
        constraints = dot(comm, z.adjoint, point.residual) + dot(comm, z.pointwise, point.pointwise)
        return point.objective + constraints + float(z.integral @ point.integrals)

    def search(
        self, problem: Subproblem, x: Iterate, proposal: Proposal, size: float, shortest: float
    ) -> tuple[float, Point] | None:
        """Return an acceptable step length and the point there, or None if it is below ``shortest``."""
        model, comm, point, z = self.model, self.model.comm, problem.point, proposal.target
        dy, du = z.y - x.y, z.u - x.u

        def trial_at(length: float) -> Point:
            moved = x.towards(z, length)
            return model.cheaply_at(moved.y, moved.u)

        length = proposal.reach
        if model.traits.is_linear_quadratic or size < _ALWAYS_ACCEPTED:
            return length, trial_at(length)

        infeasibility, start = model.residual_norm(point.residual), self._lagrangian(point, z)
        by_control = model.singularity.equation.compatible(point.jacobian.control @ du)
        linear_change = point.jacobian.state @ dy + by_control
        forcing_terms = max(infeasibility, model.residual_norm(by_control))
        gradient = point.lagrangian_derivative(z)
        slope = dot(comm, gradient.state, dy) + dot(comm, gradient.control, du)
        curvature = problem.curvature(dy, du)
        is_about_feasibility = curvature <= _DOMINANCE * model.state_norm(z.adjoint) * infeasibility
        violation = self._violation(point, z)
        if self.keeps_feasible:
            descent = max(curvature, -slope - model.l1_cost(z.u) + model.l1_cost(x.u))
            return self._search_feasible(x, proposal, size, shortest, (start, slope, descent), violation)
        straying = _STRAYING * (abs(curvature) + abs(slope) + model.state_norm(z.adjoint) * infeasibility)
        while length >= shortest * proposal.reach:
            trial = trial_at(length)
            with np.errstate(all="ignore"):
                remainder = self._lagrangian(trial, z) - start - length * slope
                new_infeasibility = model.residual_norm(trial.residual)
                nonlinearity = model.residual_norm(trial.residual - point.residual - length * linear_change)
            if np.isfinite(remainder) and self._passes_filter(new_infeasibility, trial):
                # Armijo's rule, since the slope along an exact step is minus the curvature.
                descends = remainder <= (1 - _ARMIJO) * length * curvature + _VALUE_NOISE * abs(start)
                if (
                    is_about_feasibility
                    and remainder <= straying
                    and new_infeasibility <= (1 - _FEASIBILITY_GAIN * length) * infeasibility
                ):
                    if not descends and not (model.traits.has_pointwise or len(z.integral) or proposal.reach < 1):
                        self.filter.append((infeasibility, point.whole_objective))
                    return length, trial
                repairs = (
                    curvature <= _DOMINANCE * violation
                    and self._violation(trial, z) <= (1 - _FEASIBILITY_GAIN * length) * violation
                )
                allowed = length * forcing_terms + _RESIDUAL_NOISE * model.residual_norm(point.jacobian.control @ x.u)
                if (descends or repairs) and nonlinearity <= allowed:
                    return length, trial
                # From a point that is itself far from feasible, a long step can reach another basin.
                is_safe = infeasibility <= _NEARLY_FEASIBLE * allowed
                if descends and length == 1 and is_safe and self.watchdog.admits(x, nonlinearity, allowed):
                    return length, trial
            length /= 2
        return None

    def _search_feasible(
        self,
        x: Iterate,
        proposal: Proposal,
        size: float,
        shortest: float,
        model_terms: tuple[float, float, float],
        violation: float,
    ) -> tuple[float, Point] | None:
        """Solve the state equation at each trial point, as a reduced method does, and apply Armijo's rule."""
        model, z, length, (start, slope, descent) = self.model, proposal.target, proposal.reach, model_terms
        while length >= shortest * proposal.reach:
            moved = x.towards(z, length)
            with suppress(SolveFailure), np.errstate(all="ignore"):
                trial = model.at(model.simulate(moved.u, moved.y, _STATE_ACCURACY * min(length * size, 1)), moved.u)
                remainder = self._lagrangian(trial, z) - start - length * slope
                # Where coefficients have become huge, a small relative residual can still outweigh the objective.
                if abs(dot(model.comm, z.adjoint, trial.residual)) > descent + violation + _UNSOLVED * abs(start):
                    raise SolveFailure("the state equation is not solved")
                is_repair = descent <= _DOMINANCE * violation and remainder <= _STRAYING * violation
                if remainder <= (1 - _ARMIJO) * length * descent + _VALUE_NOISE * abs(start) or (
                    is_repair and self._violation(trial, z) <= (1 - _FEASIBILITY_GAIN * length) * violation
                ):
                    return length, trial
            length /= 2
        return None

    def _violation(self, point: Point, z: Iterate) -> float:
        """Return the violation of the inequalities, each weighted by its new multiplier."""
        model, values = self.model, point.integrals
        excess = np.maximum(values - model.integral_upper, model.integral_lower - values).clip(0)
        return dot(model.comm, z.pointwise, point.pointwise.clip(0)) + float(abs(z.integral) @ excess)

    def _passes_filter(self, infeasibility: float, trial: Point) -> bool:
        return all(
            infeasibility < _FILTER_MARGIN * old or trial.whole_objective < objective for old, objective in self.filter
        )
