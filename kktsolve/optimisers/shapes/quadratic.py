"""The trust-region subproblem of one Newton step, solved in the null space of the state equation.

As in the method of Gould, Lucidi, Roma and Toint, it is solved exactly within a subspace, which each residual enlarges.
So a smaller radius, or other active constraints, cost only the solves that the subspace still lacks.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from kktsolve.errors import SolveFailure
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate, Pair
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.fullspace.forcing import ForcingOptions
from kktsolve.optimisers.fullspace.piecewise import Penalties, minimiser
from kktsolve.optimisers.reduced.geometry import Face
from kktsolve.optimisers.shapes.subspace import Norm, Steps, Subspace
from kktsolve.runtime.parallel import Array, count, dot, summed

# An integral constraint yields this much to its multiplier, in the scales. Less curvature than the second is rounding.
_COMPLIANCE, _LEAST_SHIFT = 1e-7, 1e-10
# The forcing term is the norm of the step, but at most this. Below this share of ``rtol`` no residual matters.
_ROUGH, _NEGLIGIBLE = 0.05, 1e-3
# Inner solves that prove too rough are tightened by this factor, down to the tolerance that rounding allows.
_TIGHTENING = 1e-2
_MOST_DIRECTIONS, _MOST_SETS, _MOST_FACES = 600, 100, 8


def inner_rtol(rtol: float) -> float:
    """Each inner solve finds a change, so it need only be well within the tightest forcing term, √(rtol / 10)."""
    return 1e-2 * rtol**0.5


class _TooRough(Exception):
    """The condition of the reduced Hessian has magnified the errors of the inner solves beyond the forcing term."""


def _in_ball(matrix: Array, gradient: Array, radius: float, least_shift: float) -> tuple[Array, float]:
    """Return the minimiser of a quadratic within a ball, and its shift (Moré and Sorensen)."""
    values, vectors = np.linalg.eigh(matrix)
    slopes, shift = gradient @ vectors, max(-values.min(initial=0), 0) * (1 + 1e-8) + least_shift

    def excess(shift: float) -> float:
        return float(np.linalg.norm(slopes / (values + shift))) - radius

    if excess(shift) > 0:
        top = np.log(2 * shift + 2 * np.linalg.norm(slopes) / radius)
        shift = float(np.exp(brentq(lambda each: excess(max(np.exp(each), shift)), np.log(shift) - 1, top, xtol=1e-12)))
    return -vectors @ (slopes / (values + shift)), shift


class Proposal(NamedTuple):
    """A ``target``, the ``norm`` of the step to it, and whether the radius ``is_binding``."""

    target: Iterate
    step: Steps
    norm: float
    shift: float
    is_binding: bool
    is_settled: bool


class Quadratic:
    """The model at a ``point``, whose state the ``correction`` takes to that of ``restored``.

    ``x`` has the multipliers of its Hessian: those of least squares for the integrals, and the adjoint of all.
    """

    def __init__(
        self, point: Point, restored: Point, x: Iterate, penalty: Array, scales: Scales, rtol: float, inner_rtol: float
    ) -> None:
        self.point, self.restored, self.penalty, self.scales, self.rtol = point, restored, penalty, scales, rtol
        model = self.model = point.model
        self.comm, self.norm, self.iterations = model.comm, Norm(model, scales), list[int]()  # type: ignore[arg-type]
        self.stiffness = scales.objective / (_COMPLIANCE * scales.integrals(point) ** 2)
        self.inner_rtol = inner_rtol
        with model.roughly(self.inner_rtol):
            self.x, self.gradient, self.normals = self._multipliers(x)
            self.hessian = point.hessian(self.x)
            by_state, by_control = self.hessian.times(restored.y - point.y, 0 * x.u)
        # With what the adjoint leaves of its equation, the model is exact although the adjoint is not.
        self.correction = Pair(by_state + point.state_gradient(self.x), by_control)
        self._last: tuple[Array, Subspace] | None = None

    def _adjoint(self, load: Pair) -> Pair:
        """Return the adjoint of some partial derivatives, and the reduced derivative."""
        point = self.point
        if not count(self.comm, load.state):
            return load
        adjoint = -point.solve(self.model.nullspace.compatible(load.state), self.inner_rtol, transpose=True)
        return Pair(adjoint, point.jacobian.control.add_transpose_times(adjoint, load.control.copy()))

    def _multipliers(self, x: Iterate) -> tuple[Iterate, Array, list[Array]]:
        point, model = self.point, self.model
        is_equation, excess = model.integral_lower == model.integral_upper, self.restored.integral_excess()
        active, free = np.flatnonzero(is_equation | (x.integral != 0) | (excess != 0)), ~model.is_at_corner(x.u)
        change, gradient = self._adjoint(point.lagrangian_derivative(x))
        rows = [self._adjoint(Pair(*(side[[i]].toarray()[0] for side in point.integral_jacobian))) for i in active]
        normals = np.reshape([self.norm.riesz(row.control, free) for row in rows], (len(rows), len(x.u)))
        plain = gradient - sum(amount * row.control for amount, row in zip(x.integral[active], rows, strict=True))
        products = summed(
            self.comm, normals @ np.array([*(row.control for row in rows), plain + model.sparsity * np.sign(x.u)]).T
        )
        sizes = np.sqrt(abs(products.diagonal()).clip(np.finfo(float).tiny))
        found = -np.linalg.lstsq(products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes, 1e-10)[0] / sizes
        sides = np.sign(np.where(x.integral, x.integral, excess))[active]
        integral = 0 * x.integral
        integral[active] = found * (is_equation[active] | (found * sides > 0))
        for amount, row in zip((integral - x.integral)[active], rows, strict=True):
            change, gradient = change + amount * row.state, gradient + amount * row.control
        return replace(x, y=point.y, adjoint=x.adjoint + change, integral=integral), gradient, [*normals]

    def _subspace(self, free: Array, seeds: list[Array]) -> Subspace:
        if self._last is None or count(self.comm, free != self._last[0]):
            self._last = None
            self._last = free, Subspace(self.point, self.hessian, self.norm, self.inner_rtol)
            self.iterations.append(0)
            for seed in seeds:
                self._last[1].add(free * seed)
        return self._last[1]

    def _integral_gaps(self, changes: Array) -> Array:
        """Return how far the integrals, shifted by their multipliers, lie above and below their limits after a step."""
        model, values = self.model, self.restored.integrals
        # The stiffness would magnify the rounding of a small change that is added to a large value.
        gaps = np.array([values - model.integral_upper, model.integral_lower - values]).clip(-1e100)
        return gaps + np.outer([1, -1], changes + self.x.integral / self.stiffness)

    def _within(self, subspace: Subspace, offset: Steps, l1: Array, radius: float, start: Array) -> tuple[Array, float]:
        """Return the amounts of the basis that minimise the model, by Newton's method on its pieces, and the shift."""
        steps, comm, x, restored = subspace.steps, self.comm, self.x, self.restored
        centre = -summed(comm, steps.dual @ offset.u)
        room = np.sqrt(max(radius**2 - dot(comm, offset.u, offset.dual) + centre @ centre, (radius / 3) ** 2))
        load = Pair(
            offset.by_state + self.correction.state, offset.by_control + self.correction.control + self.gradient + l1
        )
        slope = subspace.pairing(load) - summed(comm, steps.pointwise @ x.pointwise) - steps.integrals @ x.integral
        # Every rank holds all the integrals.
        rows = np.hstack([steps.pointwise, steps.integrals, -steps.integrals])
        weights = np.concatenate([self.penalty, *[self.stiffness / comm.size] * 2])
        values = np.append(restored.pointwise + offset.pointwise, self._integral_gaps(offset.integrals))
        is_equation = np.append(
            0 * x.pointwise, np.outer([1, -1], self.model.integral_lower == self.model.integral_upper)
        )
        amounts, is_first = np.pad(start, (0, subspace.size - len(start))), True
        for _ in range(_MOST_SETS):
            here = values + amounts @ rows
            is_active = np.where(is_equation, is_equation > 0, here > 0)
            if is_first and not start.any():
                is_active[: len(x.pointwise)] |= x.pointwise > 0
            active = rows[:, is_active] * weights[is_active]
            matrix = subspace.matrix + summed(comm, active @ rows[:, is_active].T)
            gradient = slope + summed(comm, active @ values[is_active]) + matrix @ centre
            found, shift = comm.bcast(_in_ball(matrix, gradient, room, _LEAST_SHIFT * self.curvature))
            change = centre + found - amounts
            there, kinks = here + change @ rows, is_equation == 0
            if not count(comm, kinks & ((there > 0) != is_active)):
                return amounts + change, shift
            penalties = Penalties(weights[kinks], here[kinks], there[kinks], is_active[kinks])
            length = (
                1.0 if is_first else minimiser(comm, change @ matrix @ change + shift * change @ change, [penalties])
            )
            amounts, is_first = amounts + length * change, False
        return amounts, shift

    def _target(self, step: Steps, shift: float) -> tuple[Iterate, Array]:
        """Return the iterate after a step, and the gradient of the model there."""
        point, x, restored = self.point, self.x, self.restored
        pointwise = self.penalty * (restored.pointwise + step.pointwise).clip(0)
        above, below = self._integral_gaps(step.integrals).clip(0)
        integral = self.stiffness * (above - below)
        parts = zip(
            (step.by_state, step.by_control),
            self.correction,
            point.pointwise_jacobian,
            point.integral_jacobian,
            strict=True,
        )
        load = Pair(
            *(
                jacobian.add_transpose_times(pointwise - x.pointwise, own + other + (integral - x.integral) @ rows)
                for own, other, jacobian, rows in parts
            )
        )
        adjoint, change = self._adjoint(load)
        target = Iterate(restored.y + step.y, x.u + step.u, x.adjoint + adjoint, pointwise, integral, x.bound)
        return target, self.gradient + change + shift * step.dual

    def _on_face(
        self, subspace: Subspace, free: Array, offset: Steps, l1: Array, radius: float
    ) -> tuple[Proposal, Array]:
        amounts, comm = np.zeros(0), self.comm
        marks, first = self.norm.model.marks, 0.0
        while True:
            amounts, shift = self._within(subspace, offset, l1, radius, amounts)
            step = offset.plus(subspace.steps.combined(amounts))
            target, gradient = self._target(step, shift)
            with self.model.roughly(_ROUGH):
                norm, direction = dot(comm, step.u, step.dual) ** 0.5, self.norm.riesz(gradient + l1, free)
            residual = abs(dot(comm, direction, gradient + l1)) ** 0.5
            first = max(first, float(np.linalg.norm(subspace.matrix @ amounts + shift * amounts)))
            forcing = min(_ROUGH, max(norm, 0.1 * self.rtol / (norm or 1)))
            is_solved = residual <= max(forcing * first, _NEGLIGIBLE * self.rtol * subspace.curvature)
            # With exact solves the residual would have no part within the subspace. No direction can remove that part.
            if not is_solved and np.linalg.norm(summed(comm, subspace.steps.u @ (gradient + l1))) > residual / 2:
                if self.inner_rtol > ForcingOptions.tightest:
                    raise _TooRough
                is_solved = True
            if not is_solved and subspace.size >= _MOST_DIRECTIONS:
                raise SolveFailure(f"{subspace.size} directions leave {residual / first:.1e} of the residual")
            # The shape and the other controls each get a direction, so that their scales need not match.
            if is_solved or not any([subspace.add(direction * part) for part in (marks, ~marks)]):
                is_binding = norm > 0.99 * radius
                return Proposal(target, step, norm, shift, is_binding, True), gradient
            self.iterations[-1] += 1
            self.model.heartbeat("Krylov iteration", self.iterations[-1])

    def solve(self, radius: float) -> Proposal:
        while True:
            with self.model.roughly(self.inner_rtol), suppress(_TooRough):
                return self._solve(radius)
            self.inner_rtol, self._last = max(_TIGHTENING * self.inner_rtol, ForcingOptions.tightest), None

    def _solve(self, radius: float) -> Proposal:
        """Bounds are met by the primal-dual active set method."""
        model, u = self.model, self.x.u
        face = Face(model, u, self.gradient)
        free, seeds = face.open, self.normals
        for _ in range(_MOST_FACES):
            subspace = self._subspace(free, seeds)
            offset = subspace.step(~free * (face.u - u))
            proposal, gradient = self._on_face(subspace, free, offset, face.l1_gradient, radius)
            wanted = np.where(free, proposal.target.u, face.u)
            inside, l1 = face.project(wanted), face.l1_gradient
            target = replace(proposal.target, u=inside, bound=np.where(free, l1, -gradient))
            face = Face(model, inside, gradient)
            before, free = free, np.where(free, inside == wanted, face.open)
            if not count(self.comm, free != before):
                return proposal._replace(target=target)
            seeds = [*self.normals, inside - u]
        step = subspace.step(inside - u)
        return proposal._replace(target=replace(target, y=self.restored.y + step.y), step=step, is_settled=False)

    def value(self, step: Steps) -> float:
        """Return the change of ``lagrangian`` that the model foresees."""
        comm, x, before = self.comm, self.x, self.restored.pointwise
        by_state = step.by_state / 2 + self.correction.state
        by_control = step.by_control / 2 + self.correction.control + self.gradient
        penalty = dot(comm, self.penalty, (before + step.pointwise).clip(0) ** 2 - before.clip(0) ** 2) / 2
        l1_cost = self.model.l1_cost(x.u + step.u) - self.model.l1_cost(x.u)
        smooth = dot(comm, by_state, step.y) + dot(comm, by_control, step.u) - dot(comm, x.pointwise, step.pointwise)
        return smooth + penalty + l1_cost

    @property
    def curvature(self) -> float:
        """A typical size of the reduced Hessian, as far as the last solve has seen it."""
        return (self._last[1].curvature if self._last else 0.0) or self.scales.objective

    def felt_share(self, step: Steps) -> float:
        """Return the share of a step that the objective can tell from none. It cannot tell a disc's translation."""
        energy = abs(dot(self.comm, step.by_state, step.y) + dot(self.comm, step.by_control, step.u))
        typical = self.curvature * dot(self.comm, step.u, step.dual)
        return (energy / typical) ** 0.5 if energy < typical else 1.0

    def lagrangian(self, point: Point) -> float:
        """Return the objective with its penalties, and with the integrals times their present multipliers."""
        penalty = dot(self.comm, self.penalty, point.pointwise.clip(0) ** 2) / 2
        return point.whole_objective + penalty + float(self.x.integral @ point.integrals)
