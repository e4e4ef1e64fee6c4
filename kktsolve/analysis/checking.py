"""Tests of a problem's derivatives against difference quotients, and of its operators against their transposes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kktsolve.errors import SolveFailure
from kktsolve.model.instance import BaseProblem
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate
from kktsolve.optimisers.reduced.evaluation import Evaluator
from kktsolve.runtime.parallel import Array, dot, largest, summed

_RATIO = 10.0
_STEPS = _RATIO ** -np.arange(1, 9)
# Rounding or kinks may leave the differences themselves in doubt. Beyond the second figure that excuses nothing.
_TOLERANCE, _LARGEST_DOUBT = 1e-6, 1e-3


@dataclass
class Check:
    """``error`` is relative. ``order`` is how fast a central difference converges, if it is not exact."""

    name: str
    error: float
    order: float | None = None
    allowed: float = _TOLERANCE

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


class CheckReport(list[Check]):
    """The checks that were made. It is true if all of them passed."""

    @property
    def failed(self) -> list[str]:
        return [check.name for check in self if not check.passed]

    @property
    def passed(self) -> bool:
        return not self.failed

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [
            f"{'ok' if c.passed else 'WRONG':6}{c.name:42} error {c.error:7.1e}"
            + (f"  order {c.order:.1f}" if c.order else "")
            for c in self
        ]
        return "\n".join(
            [*lines, "All checks passed." if self.passed else f"The first wrong one is: {self.failed[0]}."]
        )


class _Checker:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.comm = model, model.comm
        self.random = np.random.default_rng([seed, self.comm.rank]).random
        u = model.control_guess()
        y = model.state_guess(u)
        self.dy, self.du = model.nullspace.normalised(self._like(y)), model.gentle(self._like(u))
        # At a first guess of zero, many wrong derivatives look right.
        x = model.iterate_at(y + model.nullspace.normalised(self._offset(y)), u + model.gentle(self._offset(u)))
        adjoint = model.nullspace.normalised(self._like(y))
        self.x = replace(
            x, adjoint=adjoint, pointwise=self._like(x.pointwise) * model.pointwise_weights, integral=x.integral + 1
        )
        self.point = model.at(x.y, x.u)

    def _like(self, vector: Array) -> Array:
        return (0.5 + self.random(len(vector))) * (largest(self.comm, abs(vector)) or 1.0) / 2

    def _offset(self, vector: Array) -> Array:
        return (0.05 if largest(self.comm, abs(vector)) else 0.5) * self._like(vector)

    def _gap(self, left: Any, right: Any, noise: float = 0.0) -> float:
        left, right = np.atleast_1d(left), np.atleast_1d(right)
        size = max(largest(self.comm, abs(left)), largest(self.comm, abs(right)), noise / _TOLERANCE)
        return largest(self.comm, np.nan_to_num(abs(left - right), nan=np.inf)) / (size or 1.0)

    def taylor(self, name: str, function: Callable[[float], Any], slope: Any) -> Check:
        """Compare a slope with central differences and their extrapolations, as far as those agree with each other."""
        errors: list[float] = []
        quotients: list[Any] = []
        best, doubt = np.inf, np.inf
        for step in _STEPS:
            try:
                ahead, behind = function(step), function(-step)
            except SolveFailure:
                quotients = []
                continue
            noise = 1e-14 * largest(self.comm, abs(np.atleast_1d(ahead))) / step if step > 1e-3 else 0.0
            quotients.append((ahead - behind) / (2 * step))
            errors.append(self._gap(quotients[-1], slope, noise))
            if len(quotients) > 1:
                extrapolated = quotients[-1] + (quotients[-1] - quotients[-2]) / (_RATIO**2 - 1)
                best, doubt = min(best, self._gap(extrapolated, slope, noise)), min(doubt, self._gap(*quotients[-2:]))
            if (best := min(best, errors[-1])) < _TOLERANCE / 10:
                break
        order = float(np.log10(errors[0] / errors[1])) if len(errors) > 1 and 0 < errors[1] < np.inf else None
        return Check(name, best, order, _TOLERANCE + (2 * doubt if doubt < _LARGEST_DOUBT else 0))

    def partials(self) -> Iterator[Check]:
        point, x, model, comm = self.point, self.x, self.model, self.comm
        compatible, hessian = model.nullspace.compatible, point.hessian(x)
        for index, (letter, direction) in enumerate((("y", self.dy), ("u", self.du))):
            dy, du = self.dy * (index == 0), self.du * (index == 1)
            points: dict[float, Point] = {}

            def along(quantity: Callable[[Point], Any], dy: Array = dy, du: Array = du, points: Any = points) -> Any:
                return lambda t: quantity(points.get(t) or points.setdefault(t, model.at(x.y + t * dy, x.u + t * du)))

            slope, jacobian = dot(comm, point.derivative[index], direction), point.jacobian[index]
            yield self.taylor(f"objective gradient J_{letter}", along(lambda p: p.objective), slope)
            yield self.taylor(
                f"equation Jacobian c_{letter}",
                along(lambda p: p.residual),
                model.singularity.equation.compatible(jacobian @ direction),
            )
            pairings = (
                dot(comm, jacobian @ direction, x.adjoint),
                dot(comm, jacobian.transpose_times(x.adjoint), direction),
            )
            yield Check(f"transpose of c_{letter}", self._gap(*pairings))
            if model.traits.has_pointwise:
                change = point.pointwise_jacobian[index] @ direction
                yield self.taylor(f"constraint Jacobian g_{letter}", along(lambda p: p.pointwise), change)
            if len(x.integral):
                change = summed(comm, point.integral_jacobian[index] @ direction)
                yield self.taylor(f"integral gradient h_{letter}", along(lambda p: p.integrals), change)
            by_state, by_control = hessian.times(dy, du)
            for row, product in enumerate((compatible(by_state), by_control)):
                self.second.append(self.taylor(f"Hessian L_{'yu'[row]}{letter}", along(_slope(x, row)), product))

    def symmetry(self, name: str, times: Callable[[Array], Array], first: Array) -> Check:
        other = self._like(first)
        return Check(
            f"symmetry of {name}", self._gap(dot(self.comm, times(first), other), dot(self.comm, times(other), first))
        )

    def solves(self) -> Iterator[Check]:
        operator = self.point.jacobian.state
        yield Check("solve with c_y", self._gap(self.point.solve(operator @ self.dy, 1e-12), self.dy))
        yield Check(
            "solve with the transpose of c_y",
            self._gap(self.point.solve(operator.transpose_times(self.dy), 1e-12, True), self.dy),
        )

    def reduced(self) -> Iterator[Check]:
        evaluate, du = Evaluator(self.model), self.du
        here = evaluate(self.x.u)
        residual = self.model.at(here.point.y + 1e-8 * self.dy, here.u).residual - here.point.residual
        left = self.model.nullspace.compatible(here.point.residual)
        yield Check("state solver", 1e-8 * largest(self.comm, abs(left)) / largest(self.comm, abs(residual)))
        yield self.taylor(
            "reduced gradient", lambda t: evaluate(here.u + t * du).value, dot(self.comm, here.derivative, du)
        )
        yield self.taylor("reduced Hessian", lambda t: evaluate(here.u + t * du).derivative, here.hessian_times(du))
        yield self.symmetry("the reduced Hessian", here.hessian_times, du)

    def run(self) -> CheckReport:
        self.second: list[Check] = []
        report = CheckReport(self.partials())
        hessian = self.point.hessian(self.x)
        report += self.second
        report += [
            self.symmetry("L_yy", hessian.state.__matmul__, self.dy),
            self.symmetry("L_uu", lambda du: hessian.times(0 * self.dy, du).control, self.du),
        ]
        for name, checks in (("solve with c_y", self.solves), ("state solver", self.reduced)):
            try:
                # What follows builds on what came before, and would only repeat its faults.
                report += checks() if report.passed and not self.model.traits.has_time_ranks else []
            except SolveFailure:
                report.append(Check(name, np.inf))
        return report


def _slope(x: Iterate, row: int) -> Callable[[Point], Array]:
    return lambda point: point.lagrangian_derivative(x)[row]


def check(problem: BaseProblem, seed: int = 0) -> CheckReport:
    """Test every derivative near the first guess, and return a report that is true if all pass.

    Parameters
    ----------
    problem
        Any problem. Its first guess is left as it was.
    seed
        The seed of the random directions.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> report = kkt.check(poisson.build(0))
    >>> bool(report), report.failed
    (True, [])
    """
    with problem._working():
        instance = problem._instance()
        try:
            return _Checker(instance.model, seed).run()
        finally:
            instance.restore_guess()
