"""Newton–CG on the reduced problem, with the primal-dual active set of Herzog and Kunisch's Algorithm 3.2."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kktsolve.linalg.cg import ConjugateGradients
from kktsolve.model.interface import Model
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.reduced.descent import NOISE, Descent
from kktsolve.optimisers.reduced.evaluation import Evaluation
from kktsolve.optimisers.reduced.geometry import Face
from kktsolve.runtime.parallel import Array, count, dot, largest, offsets

_CG_LIMIT = 2000
_SHRINKINGS, _FACES = 40, 10


class Newton(Descent):
    def __init__(self, model: Model, run: Run) -> None:
        super().__init__(model, run)
        self.is_gauss_newton = run.options["hessian"] == "gauss-newton"
        self.has_region = run.options["globalisation"] == "trust-region"
        self.radius, self.first_gradient = np.inf, 0.0
        self.proposed: Array | None = None

    def hessian(self, gauss_newton: bool = False) -> Callable[[Array], Array]:
        """Return the product with the Hessian, built in full if that takes fewer solves than CG did.

        This is rule (21) of Becker, Meidner and Vexler.
        """
        starts, counts = offsets(self.comm, len(self.here.u)), self.run.linear_iterations
        if not (isinstance(self.here, Evaluation) and counts and starts[-1] / 2 <= counts[-1] and starts[-1] <= 200):
            return lambda du: self.here.hessian_times(du, gauss_newton)
        rows = self.here.full_hessian(gauss_newton)[starts[self.comm.rank] : starts[self.comm.rank + 1]]
        return lambda du: rows @ np.concatenate(self.comm.allgather(du))

    def _is_flat(self, after: Any) -> bool:
        return bool(abs(after.value - self.here.value) <= NOISE * abs(after.value))

    def is_futile(self, after: Any) -> bool:
        return (
            self._is_flat(after)
            and self.norm(Face(self.model, after.u, after.derivative).gradient / self.weights) > self.gradient_size / 2
        )

    def only_sharpens_multipliers(self, after: Any) -> bool:
        # It is not futile, so it halves the gradient, and there cannot be many.
        is_flat = self.path is not None and self._is_flat(after)
        return is_flat and self.norm(after.u - self.here.u) <= self.run.rtol * self._size()

    def _forcing(self) -> float:
        norm, rule = self.gradient_norm(), self.run.options["forcing"]
        self.first_gradient = self.first_gradient or norm
        if rule is not None:
            return rule(self.gradient_norm(in_users_units=True)) if callable(rule) else rule
        return max(min(0.01, norm / self.first_gradient), min(0.01, 0.1 * self.run.rtol / self.error()))

    def direction(self) -> Array:
        self.times = self.hessian(self.is_gauss_newton)
        if self.is_penalised and self.model.traits.has_bounds and not self.has_region:
            return self._within_box()
        free, to_edge = self.split()
        gradient = self.face.gradient * free
        # Controls that move to a bound shift the others' optimum, but only near a solution can that be trusted.
        if 0 < self.norm(to_edge) < 1e-2 * self._size():
            gradient = gradient + free * self.times(to_edge)
        step = self._conjugate_gradients(gradient, free)
        if self.met_negative_curvature and not (self.has_region or self.is_gauss_newton):
            # CG may have stopped long before it found a useful step.
            self.times = lambda du: self.here.hessian_times(du, gauss_newton=True)
            step = self._conjugate_gradients(self.face.gradient * free, free)
        self.proposed = to_edge + step
        return self.proposed

    def _within_box(self) -> Array:
        """Minimise the quadratic model on ever smaller faces, as Lin and Moré do.

        Under a stiff penalty, neither a gradient step nor a projected Newton step says which bounds will hold.
        """
        face, product, exact = self.face, self.product, self.times
        # Without a cost the model is flat in some directions. This shift limits the step to the controls' scales.
        spans = self.model.parts.controls.spread(self.scales.controls)
        shift = 0.0 if self.cost else self.gradient_norm() / product.square(spans) ** 0.5
        self.times = lambda du: exact(du) + shift * product.factors * (product.matrix @ du)
        step, gradient, free = np.zeros(len(face.u)), face.gradient, face.open
        for _ in range(_FACES):
            direction = self._conjugate_gradients(free * gradient, free)
            length, change, response = self._projected_search(step, direction, gradient)
            is_stopped = free & (face.project(face.u + step + length * direction) != face.u + step + length * direction)
            step, gradient, free = step + change, gradient + response, free & ~is_stopped
            if not count(self.comm, is_stopped):
                break
        return step

    def _projected_search(self, step: Array, direction: Array, gradient: Array) -> tuple[float, Array, Array]:
        """Return a length beyond the first bound that lowers the model, and the changes of step and gradient."""
        face = self.face
        start, room = face.u + step, np.where(direction > 0, face.ceiling, face.floor) - face.u - step
        reaches = np.divide(room, direction, out=np.ones(len(step)), where=direction != 0)
        first, length = -largest(self.comm, -reaches, -1.0) * (1 + 1e-9) + 1e-300, 1.0
        while True:
            change = face.project(start + length * direction) - start
            response = self.times(change)
            slope, curvature = dot(self.comm, gradient, change), dot(self.comm, response, change)
            if length <= first or slope + curvature / 2 <= 0.01 * slope < 0:
                return length, change, response
            length = max(length / 4, first)

    def _conjugate_gradients(self, gradient: Array, free: Array) -> Array:
        """Solve the Newton equation, stopping at negative curvature or the trust region's edge (Steihaug)."""
        product, forcing = self.product, self._forcing()
        cg = ConjugateGradients(
            self.comm, lambda du: free * self.times(du), lambda r: product.riesz(r, free), -gradient
        )
        step, self.met_negative_curvature = cg.x, False
        while cg.reduction > forcing and cg.iterations < _CG_LIMIT:
            ahead, direction = cg.look_ahead(), cg.direction
            self.met_negative_curvature = ahead is None
            if ahead is None and not np.isfinite(self.radius):
                step = step if cg.iterations else direction / self.curvature
                break
            if ahead is None or product.square(ahead) > self.radius**2:
                a, b, c = product.square(direction), product.inner(step, direction), product.square(step)
                step = step + (np.sqrt(b**2 + a * (self.radius**2 - c)) - b) / a * direction
                break
            cg.advance()
            step = cg.x
            self.model.heartbeat("CG iteration", cg.iterations)
        self.run.linear_iterations.append(cg.iterations)
        self.figures = {"linear_iterations": [cg.iterations]}
        return step

    def search(self, direction: Array) -> tuple[float, Any] | None:
        if not self.has_region or direction is not self.proposed:
            return super().search(direction)
        for _ in range(_SHRINKINGS):
            size = self.product.square(direction) ** 0.5
            step = self.face.project(self.here.u + min(self.radius / size, 1) * direction) - self.here.u
            predicted = dot(self.comm, self.face.gradient + self.times(step) / 2, step)
            trial = self.try_control(self.here.u + step) if predicted < 0 else None
            ratio = -1.0 if trial is None else self.gain(trial) / predicted
            if ratio > 0.1:
                self.radius = max(self.radius, 2 * size) if ratio > 0.75 else self.radius if ratio > 0.25 else size / 2
                return 1.0, trial
            self.radius = min(self.radius, size) / 4
            direction = self.direction()
        return None


def newton(model: Model, run: Run) -> None:
    Newton(model, run).solve()
