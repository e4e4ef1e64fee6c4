"""Step acceptance: a line search within a funnel (Kiessling, Leyffer and Vanaret, after Gould and Toint).

A step must lower the Lagrangian or the infeasibility, and keep the latter within the funnel. That narrows whenever the
Lagrangian does not fall, so iterates cannot wander for ever. With the Lagrangian in place of the objective, full steps
pass near a solution and need no second-order correction (Ulbrich).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.optimisers.fullspace.subproblem import Proposal, Step, Subproblem
from kktsolve.runtime.parallel import dot


@dataclass(frozen=True)
class LineSearchOptions:
    # Solve the state equation at every trial point, as a reduced method does.
    keeps_feasible: bool = False
    # The share of the predicted gain that a step must deliver, in the Lagrangian or in feasibility.
    armijo: float = 1e-2
    # The switching condition: a step is about the objective if its curvature is this many times the constraints' worth.
    switching: float = 10
    # From a feasible start the funnel admits this multiple of the first step's source. It narrows as Uno's does.
    first_width: float = 10
    narrowing: float = 0.5
    # The shortest length that is worth taking. Its root applies while a tamer Hessian is to be had.
    shortest: float = 1e-2
    # Below this relative size a step is in Newton's own range, and rounding would spoil the tests.
    local_size: float = 1e-4


class FunnelSearch:
    def __init__(self, options: LineSearchOptions) -> None:
        self.options, self.keeps_feasible = options, options.keeps_feasible
        self.reset()

    def reset(self) -> None:
        """Begin again, for another problem or other scales."""
        self.width: float | None = None
        self._last, self._unforeseen = np.inf, 0.0

    def search(self, problem: Subproblem, x: Iterate, proposal: Proposal, size: float, can_damp: bool) -> Step | None:
        """Return an acceptable step, or None if it would be too short."""
        model, options, point, z = problem.model, self.options, problem.point, proposal.target
        if model.traits.is_linear_quadratic or size < options.local_size:
            moved = x.towards(z, proposal.reach)
            return Step(x, problem, proposal, size, proposal.reach, model.cheaply_at(moved.y, moved.u), 1.0)

        metric, dy, du = problem.scales.metric, z.y - x.y, z.u - x.u
        gradient, start = point.lagrangian_derivative(z), _lagrangian(point, z)
        slope, curvature = (
            dot(model.comm, gradient.state, dy) + dot(model.comm, gradient.control, du),
            problem.curvature(dy, du),
        )
        descent = max(curvature, (-slope - model.l1_cost(z.u) + model.l1_cost(x.u)) * self.keeps_feasible)
        infeasibility, worth = metric.residual_norm(point.residual), _worth(problem, point, z, self.keeps_feasible)
        if self.width is None:
            source = metric.residual_norm(model.singularity.equation.compatible(point.jacobian.control @ du))
            # From a start that is itself far from feasible, a long step can reach another basin.
            is_safe = options.first_width * infeasibility < source
            self.width = max(infeasibility, options.first_width * source if is_safe else source, 1.0)
        noise = 1e3 * np.finfo(float).eps * max(abs(start), metric.objective)
        # A stiff stand-in for a kink is curved over so short a stretch, and Newton's method sees that only from within.
        shortest = options.shortest ** (3 if model.traits.has_kinks else 0.5 if can_damp else 1)
        length = proposal.reach
        while length >= shortest * proposal.reach:
            with suppress(SolveFailure), np.errstate(all="ignore"):
                trial = self._trial(problem, x.towards(z, length), length * size, z, descent + worth + noise)
                remainder = _lagrangian(trial, z) - start - length * slope
                descends = remainder <= (1 - options.armijo) * length * descent + noise
                repairs = descent <= options.switching * worth and remainder <= options.switching * (
                    worth + abs(slope) + abs(curvature)
                )
                repairs = (
                    repairs and _worth(problem, trial, z, self.keeps_feasible) <= (1 - options.armijo * length) * worth
                )
                unforeseen = (1 - length) * self._unforeseen + _unforeseen(problem, trial, x.towards(z, length))
                reached = metric.residual_norm(trial.residual) * (not self.keeps_feasible) + unforeseen
                if (descends or repairs) and reached <= self.width:
                    self._accept(trial, x.towards(z, length), reached, unforeseen)
                    predicted = length * descent - length**2 * curvature / 2
                    ratio = (length * descent - remainder) / predicted if predicted > noise else 1.0
                    return Step(x, problem, proposal, size, length, trial, ratio)
            length /= 2
        return None

    def _trial(self, problem: Subproblem, moved: Iterate, size: float, z: Iterate, stake: float) -> Point:
        model = problem.model
        if not self.keeps_feasible:
            return model.cheaply_at(moved.y, moved.u)
        rtol = self.options.local_size / 10 * min(size, 1)
        trial = model.at(model.simulate(moved.u, moved.y, rtol, scales=problem.scales.fields), moved.u)
        # Where coefficients have become huge, a small relative error can still outweigh the objective.
        if abs(dot(model.comm, z.adjoint, trial.residual)) > stake + self.options.local_size * problem.scales.objective:
            raise SolveFailure("the state equation is not solved")
        return trial

    def _accept(self, trial: Point, x: Iterate, infeasibility: float, unforeseen: float) -> None:
        assert self.width is not None
        comm = trial.model.comm
        value = (
            trial.whole_objective
            + dot(comm, x.adjoint, trial.residual)
            + dot(comm, x.pointwise, trial.pointwise.clip(0))
        )
        value += float(abs(x.integral) @ abs(trial.integral_excess()))
        if not value < self._last and (not self.keeps_feasible or unforeseen > self.options.local_size):
            # The margin ends a cycle, whose infeasibility the width would only approach.
            self.width += self.options.narrowing * ((1 - self.options.armijo) * infeasibility - self.width)
        self._last, self._unforeseen = value, unforeseen


def _lagrangian(point: Point, z: Iterate) -> float:
    comm = point.model.comm
    constraints = dot(comm, z.adjoint, point.residual) + dot(comm, z.pointwise, point.pointwise)
    return point.objective + constraints + float(z.integral @ point.integrals)


def _worth(problem: Subproblem, point: Point, z: Iterate, is_solved: bool) -> float:
    """Return the violation of the constraints, weighted by their new multipliers."""
    metric = problem.scales.metric
    equation = 0.0 if is_solved else metric.adjoint_norm(z.adjoint) * metric.residual_norm(point.residual)
    pointwise = dot(problem.comm, z.pointwise.clip(0), point.pointwise.clip(0))
    return equation + pointwise + float(abs(z.integral) @ abs(point.integral_excess()))


def _unforeseen(problem: Subproblem, trial: Point, moved: Iterate) -> float:
    """Return the dimensionless violation of the inequalities beyond the one that their linearisation foresaw."""
    model, scales, size = problem.model, problem.scales, 0.0
    if model.traits.has_pointwise:
        constraints, beyond = model.parts.constraints, (trial.pointwise - problem.pointwise(moved).clip(0)).clip(0)
        size += float((constraints.rms(beyond) / scales.pointwise(problem.point)).max())
    if model.traits.has_integrals:
        linear = problem.integrals(moved)
        foreseen = abs(linear - np.clip(linear, model.integral_lower, model.integral_upper))
        size += float(((abs(trial.integral_excess()) - foreseen).clip(0) / scales.integrals(problem.point)).max())
    return size
