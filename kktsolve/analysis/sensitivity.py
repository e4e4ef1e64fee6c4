"""How an optimum moves with the data, by the implicit function theorem on its KKT conditions (Fiacco)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.analysis.optimum import Optimum
from kktsolve.analysis.solutions import as_vector, from_vector, outcome
from kktsolve.analysis.variation import Variation, Variations
from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.fem.data_gradient import DataGradient
from kktsolve.fem.goal import Goal
from kktsolve.kkt.system import Triple
from kktsolve.methods import checked_options
from kktsolve.model.expansion import Expansion
from kktsolve.model.instance import BaseProblem, Instance
from kktsolve.model.records import Iterate, Pair
from kktsolve.optimisers.common.run import Run
from kktsolve.problem import spaces
from kktsolve.result import Outcome, Result, Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, anywhere, count, dot

# The step of a central difference in the iterate, in its scales: about the cube root of the rounding error.
_STEP = 1e-5
# A gradient and a directional derivative agree to this share of their terms, or to this one of the functional's scale.
_AGREEMENT, _ROUNDING = 1e-4, 1e-11


def _moved(x: Iterate, change: Iterate, length: float) -> Iterate:
    return Iterate(*(here + length * step for here, step in zip(vars(x).values(), vars(change).values(), strict=True)))


class Sensitivity:
    """The derivatives of an optimum by a Constant or a Function of data, wherever in the problem that stands.

    Active constraints stay active, and a warning names those that are about to change sides. It keeps the data that
    it was made with. A derivative is a number or an array like the Constant. By a Function it is a ``Cofunction``, or
    along a ``direction`` a number.

    Parameters
    ----------
    problem, result
        A problem and its optimum, which may come from a file.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    >>> y, u, v, alpha = Function(V), Function(V), TestFunction(V), Constant(1.0)
    >>> problem = kkt.Problem(
    ...     objective=((y - 1) ** 2 + alpha * u**2) * dx, equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
    ...     state=y, control=u,
    ... )
    >>> sensitivity = kkt.Sensitivity(problem, kkt.solve(problem))
    >>> round(sensitivity.of_objective(alpha), 6), round(sensitivity.of_functional(u * dx, alpha), 6)
    (0.25, -0.25)
    """

    def __init__(self, problem: BaseProblem, result: Result) -> None:
        if result is None:
            raise ProblemError("A sensitivity needs a Result.")
        self._optimum = optimum = Optimum(problem, result)
        with optimum.working():
            optimum.require_optimal(result)
            self._variations = Variations(optimum)
            weak = optimum.weakly_active()
        if weak:
            message = (
                f"Strict complementarity fails: {' and '.join(weak)} are met without a multiplier. The optimum has "
                "only one-sided derivatives there. predict follows either side."
            )
            warnings.warn(message, SolverWarning, stacklevel=2)

    def of_objective(self, c: Any, direction: Any = None) -> Any:
        """Return the derivative of the optimal objective. That takes no solve, unless ``gamma`` was given."""
        with self._optimum.working():
            return self._derivative(None, c, direction)

    def of_functional(self, form: Any, c: Any, direction: Any = None, *, terminal: bool = False) -> Any:
        """Return the derivative of a functional at the optimum.

        It is integrated over time unless it is ``terminal``, and averaged over the scenarios.
        """
        with self._optimum.working():
            return self._derivative(Goal(self._optimum.forms, form, terminal), c, direction, form)

    def of_optimum(self, c: Any, direction: Any = None) -> Solution:
        """Return the derivatives of ``state``, ``control``, ``parameters`` and ``adjoint``.

        A ``c`` that is more than one number needs a ``direction``: a Function, an expression or numbers.
        """
        optimum = self._optimum
        with optimum.working():
            directions, variations = self._directions(c, direction), self._variations
            if directions is None or len(directions) > 1:
                raise ProblemError(f"The change of the optimum with {spaces.describe(c)} needs a direction.")
            (variation,) = self._varied(c, directions)
            tangent = self._tangent(variation)
            # A solution is affine in its iterate, so the step need only be long enough to stand out from rounding.
            length = 1 / (optimum.size_of(tangent) or 1)
            solution = optimum.instance.solution(_moved(optimum.x, tangent, length))
            return from_vector(
                variation.slopes.solution + (as_vector(solution) - variations.base.solution) / length, solution
            )

    def predict(self, values: Mapping[Any, Any]) -> Outcome:
        """Return the optimum for new ``values`` of some data, to first order, with any change of the active sets.

        It solves a quadratic programme with the present matrices. The problem itself keeps its data.
        """
        if not isinstance(values, Mapping):
            raise ProblemError("predict takes a dictionary from Constants or Functions to their new values.")
        optimum, variations, x = self._optimum, self._variations, self._optimum.x
        with optimum.working():
            self._require_smooth_risk()
            for c in values:
                if not variations.is_seen(c):
                    self._varied(c, [np.ones(len(internals.read(c)))])
            with variations.with_values({c: self._coefficients(c, value) for c, value in values.items()}) as instance:
                moved, start = variations.point_in(instance, x), variations.held_in(instance.model)
                moved.check_finite()
                model = Expansion(optimum.point, optimum.linear.system.smooth, x, moved).model
                u = np.clip(np.where(np.isfinite(start.u), start.u, x.u), model.lower, model.upper)
                given = {name: optimum.options.get(name) for name in ("rtol", "gamma", "violation_tolerance")}
                options = checked_options(
                    "sqp", {**given, "hessian": "exact", "globalisation": "funnel", "design": False}
                )
                run = Run("sqp", options, replace(x, u=u), gamma=optimum.path.gamma, solver=optimum.kkt_solver)
                try:
                    run.optimise(model)
                except ConvergenceError as error:
                    raise ConvergenceError(f"The linearised problem has no optimum for these values. {error}") from None
                finally:
                    optimum.reclaim_solver()
                return self._predicted(instance, run.iterate)

    def _predicted(self, instance: Instance, z: Iterate) -> Outcome:
        """The prediction misses the equation by a term of second order, which the adjoint turns into an objective."""
        point = self._variations.point_in(instance, z)
        found = outcome(instance.solution(z), point)
        return replace(found, objective=found.objective + dot(instance.model.comm, z.adjoint, point.residual))

    @staticmethod
    def _coefficients(c: Any, value: Any) -> Array:
        try:
            if value is None or (not isinstance(c, fd.Function) and spaces.varies_in_space(value)):
                raise TypeError
            values = spaces.coefficients_for(c, value)
        except (TypeError, ValueError, RuntimeError, NotImplementedError):
            raise ProblemError(
                f"A value or a direction for {spaces.describe(c)} must have its shape, {c.ufl_shape}."
            ) from None
        if count(spaces.comm_of(c), np.isnan(values)):
            raise ProblemError(f"A value or a direction for {spaces.describe(c)} contains NaN.")
        return values

    def _directions(self, c: Any, direction: Any) -> list[Array] | None:
        """Return the given direction, or the unit ones of a few numbers, or None for all those of a field."""
        self._variations.is_seen(c)
        if direction is not None:
            return [self._coefficients(c, direction)]
        return None if spaces.varies_in_space(c) else [*np.eye(len(internals.read(c)))]

    def _varied(self, c: Any, directions: list[Array], *forms: Any) -> list[Variation]:
        variations = self._variations
        is_held = variations.is_seen(c, *forms)
        found = [variations.along(c, each) for each in directions] if is_held or variations.has_code else []
        if not (
            is_held or anywhere(self._optimum.model.comm, any(part.any() for each in found for part in each.slopes))
        ):
            raise ProblemError(
                f"The problem does not hold {spaces.describe(c)}. Was it turned into a number, or interpolated, "
                "before the problem got it?"
            )
        return found

    def _require_smooth_risk(self) -> None:
        if (stages := self._optimum.model.risk_stages) is not None:
            weights, caps = stages.weighting.centre, stages.weighting.caps
            if np.count_nonzero((weights > 0) & (weights < caps * (1 - _ROUNDING))) > 1:
                raise ProblemError(
                    "Several scenarios tie at the level of this CVaR, where only the objective has a sensitivity."
                )

    def _tangent(self, variation: Variation) -> Iterate:
        """Return the change of the unknowns, apart from that of the controls that bounds hold."""
        self._require_smooth_risk()
        optimum, slopes = self._optimum, variation.slopes
        pulls = optimum.linear.stiffness.pointwise * slopes.pointwise
        by_state, by_control = (rows.transpose_times(pulls) for rows in optimum.point.pointwise_jacobian)
        rhs = Triple(-slopes.by_state - by_state, -slopes.by_control - by_control, -slopes.equation)
        tangent = optimum.solve(rhs, slopes.integrals)
        return replace(tangent, pointwise=tangent.pointwise + pulls)

    @property
    def _has_penalty(self) -> bool:
        """Whether the optimum is that of the objective plus a penalty that does not tend to zero."""
        return bool(self._optimum.options["gamma"] and count(self._optimum.model.comm, self._variations.is_penalised))

    def _derivative(self, goal: Goal | None, c: Any, direction: Any, *forms: Any) -> Any:
        along: Callable[[Variation], float] = (
            self._of_objective if goal is None else lambda variation: self._of_goal(goal, forms[0], variation)
        )
        if (directions := self._directions(c, direction)) is not None:
            slopes = [*map(along, self._varied(c, directions, *forms))]
            return slopes[0] if len(slopes) == 1 else np.reshape(slopes, c.ufl_shape)
        probe = 1 + np.random.default_rng(spaces.comm_of(c).rank).random(len(internals.read(c)))
        (variation,) = self._varied(c, [probe], *forms)
        gradient, comm, x = self._gradient(goal, c), spaces.comm_of(c), self._optimum.x
        scale = (
            self._optimum.scales.objective
            if goal is None
            else self._optimum.reach_of(goal.derivative(x)) + abs(goal.value(x))
        )
        allowed = _AGREEMENT * dot(comm, abs(gradient), probe) + _ROUNDING * scale / abs(variation.steps[0])
        if not abs(dot(comm, gradient, probe) - along(variation)) <= allowed:
            raise ProblemError(
                f"The derivative by all the coefficients of {spaces.describe(c)} cannot be formed: it stands in "
                "Python code, in an observed quantity, or through a part of it. Give a direction."
            )
        cofunction = fd.Cofunction(c.function_space().dual(), name=f"derivative by {c.name()}")
        internals.write(cofunction, gradient)
        return cofunction

    def _of_objective(self, variation: Variation) -> float:
        slope, optimum = float(variation.slopes.lagrangian[0]), self._optimum
        if not self._has_penalty:
            return slope
        return slope - dot(optimum.model.comm, self._tangent(variation).pointwise, self._variations.base.pointwise)

    def _of_goal(self, goal: Goal, form: Any, variation: Variation) -> float:
        optimum, variations, values = self._optimum, self._variations, internals.read(variation.datum)
        tangent, (by_state, by_control), here = (
            self._tangent(variation),
            goal.derivative(optimum.x),
            goal.value(optimum.x),
        )
        slope = dot(optimum.model.comm, by_state, tangent.y) + dot(optimum.model.comm, by_control, tangent.u)
        for step, weight in zip(variation.steps, variation.weights, strict=True):
            with variations.with_values({variation.datum: values + step * variation.direction}) as instance:
                there = Goal(instance, form, goal.is_terminal).value(variations.held_in(instance.model))  # type: ignore[arg-type]
            slope += float(weight) * (there - here)
        return slope

    def _gradient(self, goal: Goal | None, c: fd.Function) -> Array:
        """For a functional Q it is Q_c − wᵀF_c, with the KKT conditions F, their matrix K, and K w = Q_x."""
        optimum, x, model = self._optimum, self._optimum.x, self._optimum.model
        nothing = model.iterate_at(x.y, x.u)
        if goal is not None:
            partials = goal.derivative(x)
            gradient = self._by_datum(c, nothing, goal, partials.control)
        elif self._has_penalty:
            partials = Pair(*(-rows.transpose_times(x.pointwise) for rows in optimum.point.pointwise_jacobian))
            gradient = self._by_datum(c, replace(x, pointwise=0 * x.pointwise))
        else:
            return self._by_datum(c, x)
        self._require_smooth_risk()
        w = optimum.solve(Triple(*partials, 0 * x.y), 0 * x.integral)
        step = _STEP / (optimum.size_of(w) or 1)
        ahead, behind = (self._by_datum(c, _moved(x, w, length)) for length in (step, -step))
        return gradient - (ahead - behind) / (2 * step)

    def _by_datum(self, c: fd.Function, z: Iterate, goal: Goal | None = None, by_control: Any = None) -> Array:
        """Return the derivative of the Lagrangian at ``z``, or else of a goal with the derivative ``by_control``."""
        instance, variations, signs = self._optimum.forms, self._variations, np.sign(self._optimum.x.u)
        if goal is None:
            by_control = instance.model.at(z.y, z.u).control_gradient(z) + instance.model.sparsity * signs
        held, by_weight = (
            instance.controls_of(each)
            for each in (by_control * (variations.is_low | variations.is_high), signs * z.u * (goal is None))
        )
        gradients, shares = [], instance.shares(None if goal else z)
        for index, (member, own) in enumerate(zip(instance.members, instance.iterates(z), strict=True)):
            scale, terms = instance.multiplier_shares[index], [goal.terms[index]] if goal else member.discrete.costs
            gradient = DataGradient(member, c, instance.values_of(index))
            # Each scenario takes its share of what belongs to the common controls.
            common = instance.shares()[index] / scale
            gradients.append(
                scale
                * gradient(own, [(shares[index] / scale, term) for term in terms], common * held, common * by_weight)
            )
        return instance.total(gradients)
