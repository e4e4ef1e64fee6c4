"""The optimality conditions of a finished solve, for the questions that come after it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.kkt.newton_system import NewtonSystem, Stiffness
from kktsolve.kkt.solver import KKTSolver
from kktsolve.kkt.system import Triple
from kktsolve.methods import PRECONDITIONERS, checked_options
from kktsolve.model.claims import PEAK
from kktsolve.model.instance import BaseProblem
from kktsolve.model.records import Iterate, Pair
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.penalty import PathOptions, PenaltyPath
from kktsolve.result import Result
from kktsolve.runtime.options import GivenOptions
from kktsolve.runtime.parallel import Array, count

# A result keeps its objective this well on its way through a file and onto an equal mesh.
_SAME = 1e-7
# Each round of refinement solves to this share of what its correction may be, if it is to be the last.
_ROUND_SHARE, _REFINEMENTS = 1e-2, 8


class Optimum:
    """A result in a problem whose data stay as they are now. It may have come from a file.

    ``x`` is its iterate, and ``linear`` its Newton system. All work with it belongs in a ``working`` block.
    """

    def __init__(self, problem: BaseProblem, result: Result | None, has_solver: bool = True) -> None:
        if not isinstance(problem, BaseProblem):
            raise ProblemError(f"Expected a problem, not {type(problem).__name__}.")
        problem._require_fixed_domain("A question after the optimum")
        if not isinstance(result, Result | None):
            raise ProblemError(f"result must be a Result, not {type(result).__name__}.")
        if result is not None and result.adjoint is None:
            raise ProblemError("The result has no adjoint, as after a solve within a memory budget.")
        self.problem, self.options = problem, result.options if result else checked_options("sqp", {})
        self._parameters = self.options.get("solver_parameters", {}) if has_solver else {}
        with problem._working(), ExitStack() as blocks, GivenOptions("", self._parameters):
            self.instance = instance = problem._instance()
            blocks.callback(instance.restore_guess)
            self.model, self._as_made, name = (
                instance.model,
                instance.frozen(may_store=True),
                self.options["preconditioner"],
            )
            # Of a user's class, a result keeps only the name.
            kind = name if name in PRECONDITIONERS else None
            self.kkt_solver = KKTSolver(self.model, kind, [], "") if has_solver else None
            self._linearise(result)

    def _linearise(self, result: Result | None) -> None:
        model, options = self.model, self.options
        if result is None:
            u = model.control_guess()
            x = model.iterate_at(model.state_guess(u), u)
        else:
            x = self.instance.iterate(result)
        self.x, self.point = x, (point := model.at(x.y, x.u))
        point.check_finite()
        self.scales, gamma = Scales.at(point), result.path[-1]["gamma"] if result and result.path else None
        self.path = path = PenaltyPath(
            point, self.scales, PathOptions(), options["violation_tolerance"], options["gamma"], [], gamma
        )
        stiffness = Stiffness.at_optimum(point, x, path.stiffness)
        if result is None:
            # No multiplier holds a control at its bound yet, and a penalty acts wherever its constraint is violated.
            stiffness = stiffness._replace(
                free=model.lower < model.upper, pointwise=path.stiffness * (point.pointwise > 0)
            )
        hessian = point.hessian(x)
        self.idle = point.idle(hessian.control.diagonal() == 0, hessian)
        self.linear = NewtonSystem(
            point, hessian, stiffness._replace(free=stiffness.free & ~self.idle), self.scales.metric, self.kkt_solver
        )
        self._objective = point.stated_objective + model.l1_cost(x.u)

    @contextmanager
    def working(self) -> Iterator[None]:
        with (
            self.problem._working(),
            self._as_made(),
            self.instance.unknowns_kept(),
            GivenOptions("", self._parameters),
        ):
            yield

    @property
    def forms(self) -> FormInstance | ScenarioInstance:
        if not isinstance(self.instance, FormInstance | ScenarioInstance):
            raise ProblemError("This needs a problem that is written in UFL.")
        return self.instance

    def require_optimal(self, result: Result) -> None:
        """Refuse a result that has not converged, or that shows the marks of other data."""
        if not result.converged:
            raise ProblemError(f"The result is no optimum: {result.message}")
        system, x, tolerance = self.linear.system, self.x, max(PEAK * self.options["rtol"], _SAME)
        terms = system.rounding_level(Triple(x.y, x.u, x.adjoint)) / np.finfo(float).eps + self.scales.objective**0.5
        is_solved = system.norm(Triple(0 * x.y, 0 * x.u, self.point.residual)) <= tolerance * terms
        if not is_solved or abs(self._objective - result.objective) > _SAME * (
            abs(result.objective) + self.scales.objective
        ):
            found = f"its objective is {self._objective:.8g} here, not {result.objective:.8g}"
            found = found if is_solved else "it does not solve the equation"
            raise ProblemError(
                f"The result belongs to other data or another mesh: {found}. Solve again, with it as the guess."
            )

    def reclaim_solver(self) -> None:
        """Take the solver back from a run that has used it for other active sets."""
        assert self.kkt_solver is not None
        self.kkt_solver.adopt(self.model, [])
        linear = self.linear
        self.linear = NewtonSystem(
            self.point, linear.system.smooth, linear.stiffness, self.scales.metric, self.kkt_solver
        )

    def size_of(self, change: Iterate | Triple) -> float:
        """Return the size of a change of state, control and adjoint, in their scales."""
        metric, adjoint = self.scales.metric, change.p if isinstance(change, Triple) else change.adjoint
        return (
            metric.state_norm(change.y)
            + metric.control_norm(change.u)
            + metric.adjoint_norm(adjoint) / metric.objective
        )

    def reach_of(self, derivative: Pair) -> float:
        """Return how far a functional moves when the unknowns change by their scales."""
        (states, controls, _), scales = self.model.parts, self.scales
        by_state, by_control = states.sums(abs(derivative.state)), controls.sums(abs(derivative.control))
        return float((by_state * scales.states).sum() + (by_control * scales.controls).sum())

    def weakly_active(self) -> list[str]:
        """Count, in words, the inequalities that are at their limit and have no multiplier to speak of."""
        model, x, scales, point = self.model, self.x, self.scales, self.point
        (_, controls, constraints), tolerance, found = model.parts, max(self.options["rtol"], _SAME), {}
        sizes = controls.spread(scales.controls)
        least = tolerance * scales.objective * controls.weights * controls.spread(1 / controls.volumes) / sizes
        is_near = np.minimum(x.u - model.lower, model.upper - x.u) <= tolerance * sizes
        is_near |= (model.sparsity > 0) & (abs(x.u) <= tolerance * sizes)
        is_weak = is_near & (abs(abs(x.bound) - model.sparsity) <= least) & (model.lower < model.upper) & ~self.idle
        found["bounds of the controls"] = count(model.comm, is_weak)
        if model.traits.has_pointwise:
            sizes, moves = constraints.spread(scales.pointwise(point)), point.pointwise_jacobian_sizes
            least = (
                tolerance * scales.objective * constraints.weights * constraints.spread(1 / constraints.volumes) / sizes
            )
            can_move = moves.state @ np.ones(len(x.y)) + moves.control @ np.ones(len(x.u)) > 0
            is_weak = can_move & (point.pointwise >= -tolerance * sizes) & (x.pointwise <= least)
            found["pointwise constraints"] = count(model.comm, is_weak)
        sizes, lower, upper = scales.integrals(point), model.integral_lower, model.integral_upper
        is_near = np.minimum(point.integrals - lower, upper - point.integrals) <= tolerance * sizes
        is_weak = is_near & (abs(x.integral) * sizes <= tolerance * scales.objective) & (lower < upper)
        found["integral constraints"] = int(np.count_nonzero(is_weak))
        return [f"{number} of the {words}" for words, number in found.items() if number]

    def solve(self, rhs: Triple, excess: Array, last_correction: float = 1e-4) -> Iterate:
        """Return the change of the iterate that ``NewtonSystem.solve`` gives, and that of the penalties' multipliers.

        A stiff penalty hides errors from the residual, so the solution is refined until its corrections are small.
        """
        linear, point = self.linear, self.point
        step, integral, residual, misses = np.zeros(sum(map(len, rhs))), 0 * excess, rhs, excess
        y, u, p = linear.system.split(step)
        for _ in range(_REFINEMENTS):
            correction, change = linear.solve(residual, _ROUND_SHARE * last_correction, misses)
            step += np.concatenate(correction)
            integral = integral + change
            if self.size_of(correction) <= last_correction * self.size_of(Triple(y, u, p)):
                by_state, by_control = point.pointwise_jacobian
                return Iterate(y, u, p, linear.stiffness.pointwise * (by_state @ y + by_control @ u), integral, 0 * u)
            pulls = *(integral @ rows for rows in point.integral_jacobian), 0
            residual = Triple(
                *(b - a - c for b, a, c in zip(rhs, linear.system.times(Triple(y, u, p)), pulls, strict=True))
            )
            misses = excess + point.integral_change(y, u)
        raise ConvergenceError(
            "The KKT matrix of this optimum is singular to rounding, so the optimum is not isolated."
        )
