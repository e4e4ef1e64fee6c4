"""Trust-region SQP for a shape, with the augmented Lagrangian of Dennis, El-Alem and Maciel as its merit function.

The iterates need not solve the state equation. One Newton correction of the state shows how far they are from that,
and is part of the next step. Only a state that is far off is solved for.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.kkt.defaults import for_shape
from kktsolve.kkt.newton_system import NewtonSystem, Stiffness
from kktsolve.model.interface import Point
from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.model.shaped import ShapedModel
from kktsolve.optimisers.common.continuation import follow
from kktsolve.optimisers.common.penalty import PathOptions
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.common.saddles import LastSystem
from kktsolve.optimisers.fullspace.integrals import IntegralConstraints, IntegralOptions
from kktsolve.optimisers.shapes.quadratic import Proposal, Quadratic, inner_rtol
from kktsolve.runtime.parallel import Array, count

# The first radius, and the share of a step that is too short to be of use.
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-6
# The ratios of the actual to the foreseen decrease from which a step is taken, and from which it is poor or good.
_TAKEN, _POOR, _GOOD = 0.01, 0.25, 0.75
# Below this relative size a step is in Newton's own range, and rounding would spoil the test.
_LOCAL = 1e-4
# A state whose relative correction is larger is solved for, to the square of this.
_NEAR = 1e-2
_LONG_STEP = 0.1
_SUPPORTED = {
    "preconditioner": ("multigrid", "direct"),
    "inequalities": ("active-sets",),
    "hessian": ("exact",),
    "globalisation": (),
}


class _Base(NamedTuple):
    """A ``point`` with its derivatives, and the one whose state has had a Newton correction."""

    point: Point
    restored: Point


def _is_noise(sizes: list[float]) -> bool:
    """Within its range, Newton's method shrinks each step. Two in a row that do not are driven by rounding."""
    return len(sizes) > 2 and min(sizes[-2:]) >= 0.9 * min(sizes[:-2])


class TrustRegion:
    def __init__(self, model: ShapedModel, run: Run) -> None:
        self.model, self.run, self.radius, self.weight, self.error = model, run, _FIRST_RADIUS, 0.0, 0.0
        x, self.inner_rtol = run.begin(model), inner_rtol(run.rtol)
        point = model.at(x.y, x.u)
        point.check_finite()
        try:
            # An adjoint comes with a state that is nearly right, such as that of a coarser mesh.
            if not count(model.comm, x.adjoint):
                point = model.at(model.simulate(x.u, x.y, _NEAR**2, is_far=True), x.u)
            self.scales = run.scales = Scales.at(point)
            # The error of an interpolated state is rough, and its square would spoil the gradient.
            base = self._base(self._base(point).restored)
        except SolveFailure as failure:
            raise ConvergenceError(f"The state equation cannot be solved for the first guess: {failure}.") from None
        self.path = run.penalty_path(point, PathOptions(stage_rtol=0.05))
        self.integrals = IntegralConstraints(self.scales, run.rtol, IntegralOptions())
        self._arrive(x, base)

    @property
    def point(self) -> Point:
        return self.base.restored

    def _base(self, point: Point, may_solve: bool = True) -> _Base:
        model, correction = self.model, -point.solve(point.residual, self.inner_rtol)
        size = float((model.parts.states.rms(correction) / self.scales.state_sizes(point.y)).max())
        if not size <= _NEAR and may_solve:
            y = model.simulate(point.u, point.y + correction, _NEAR**2, scales=self.scales.fields)
            return self._base(model.at(y, point.u), may_solve=False)
        return _Base(point, model.at(point.y + correction, point.u))

    def _arrive(self, x: Iterate, base: _Base) -> None:
        self.base, self.run.iterate = base, replace(x, y=base.restored.y)
        if (point := self.model.recentred(base.point)) is not base.point:
            is_moved = count(self.model.comm, point.u != x.u)
            self.base = self._base(point) if is_moved else _Base(point, self.model.at(base.restored.y, point.u))
        self.x = self.run.iterate = replace(x, y=self.point.y, u=point.u)

    def resume(self) -> None:
        if self.model.traits.has_kinks:
            self.base = self._base(self.model.at(self.x.y, self.x.u))

    def _control_size(self, target: Iterate) -> float:
        u, scales = self.base.point.u, self.scales
        sizes = np.maximum(scales.control_sizes(u), scales.control_sizes(target.u))
        return float((self.model.parts.controls.rms(target.u - u) / sizes).max())

    def _size(self, target: Iterate) -> float:
        """Return the largest relative change of a field or a control."""
        y, scales = self.base.point.y, self.scales
        sizes = np.maximum(scales.state_sizes(y), scales.state_sizes(target.y))
        return max(float((self.model.parts.states.rms(target.y - y) / sizes).max()), self._control_size(target))

    def minimise(self, tolerance: Callable[[], float]) -> None:
        run, is_restored, local_sizes = self.run, False, list[float]()
        while True:
            run.last_system = None
            quadratic = Quadratic(*self.base, self.x, self.path.stiffness, self.scales, run.rtol, self.inner_rtol)
            try:
                proposal = quadratic.solve(self.radius)
                size = self._size(proposal.target)
                is_newtons = proposal.is_settled and not proposal.is_binding
                local_sizes = [*local_sizes, size] if is_newtons and size < _LOCAL else []
                is_at_rest = (is_newtons and size <= run.rtol) or _is_noise(local_sizes)
                if is_at_rest and not self.integrals.excess(self.point, self.scales).any():
                    self.error = self._control_size(proposal.target) * quadratic.felt_share(proposal.step)
                    x = self.x = run.iterate = proposal.target
                    point, stiffness = self.base.point, Stiffness.at_optimum(self.base.point, x, self.path.stiffness)
                    linear = NewtonSystem(point, quadratic.hessian, stiffness, self.scales.metric)
                    run.last_system = LastSystem(linear, quadratic.hessian)
                    return
                run.check_budget(size, self._unmet)
                found = self._search(quadratic, proposal, is_restored or self._size(self.x) <= run.rtol)
                is_restored = found is None
                if found is None:
                    self._arrive(self.x, self._base(self.point))
                    continue
                proposal, base = found
            except SolveFailure as failure:
                raise ConvergenceError(f"The Newton step could not be found: {failure}.") from None
            finally:
                run.linear_iterations += quadratic.iterations
                self.inner_rtol = quadratic.inner_rtol
            size, counts = self._size(proposal.target), quadratic.iterations
            del quadratic
            self.base, self.x = base, replace(proposal.target, y=base.restored.y)
            if size > _LONG_STEP:
                self.scales = run.scales = self.scales.following(base.point)
            self._report(size, proposal.shift / self.scales.objective * proposal.is_binding, counts)
            self._arrive(self.x, base)
            self.integrals.observe(self.point, self.x, self.scales)
            if not proposal.is_binding and size <= (wanted := tolerance()) and wanted > run.rtol:
                return

    def _infeasibility(self, integrals: Array) -> float:
        model = self.model
        excess = integrals - np.clip(integrals, model.integral_lower, model.integral_upper)
        return float(((excess / self.scales.integrals(self.base.point)) ** 2).sum())

    def _ratio(self, quadratic: Quadratic, proposal: Proposal, trial: Point) -> float:
        """Return the actual over the foreseen decrease. The weight of the constraints makes the latter positive."""
        before, rise = self._infeasibility(self.point.integrals), quadratic.value(proposal.step)
        repair = before - self._infeasibility(self.point.integrals + proposal.step.integrals)
        self.weight = max(self.weight / 4, quadratic.curvature, 2 * rise / repair if repair > 0 else 0)
        actual = quadratic.lagrangian(self.point) - quadratic.lagrangian(trial)
        actual += self.weight * (before - self._infeasibility(trial.integrals))
        foreseen = self.weight * repair - rise
        noise = 1e3 * np.finfo(float).eps * max(abs(self.point.objective), self.scales.objective)
        return (actual + noise) / (foreseen + noise) if foreseen + noise > 0 else -1.0

    def _search(self, quadratic: Quadratic, proposal: Proposal, is_exact: bool) -> tuple[Proposal, _Base] | None:
        """Shrink the radius until a step is taken. That cannot mend a gradient whose state is off: return None."""
        model = self.model
        while True:
            target, ratio = proposal.target, -1.0
            if is_admitted := model.admits(self.x.u, target.u, is_foreseen=True):
                with suppress(SolveFailure), np.errstate(all="ignore"):
                    base = self._base(model.at(target.y, target.u))
                    ratio = self._ratio(quadratic, proposal, base.restored)
                    ratio = max(ratio, _POOR) if self._size(target) < _LOCAL and not proposal.is_binding else ratio
            if ratio >= _TAKEN:
                factor = 3 if ratio > _GOOD else 1 if ratio >= _POOR else 1 / 2
                self.radius = max(self.radius * (factor >= 1), factor * proposal.norm)
                return proposal, base
            if is_admitted and not is_exact and proposal.norm < _LONG_STEP:
                return None
            self.radius = min(self.radius, proposal.norm) * (1 / 3 if is_admitted else 2 / 3)
            if self.radius < _LEAST_RADIUS:
                model.require_sound(self.x.y, self.x.u, is_stuck=not is_admitted)
                self.integrals.require_met(self.point, self.scales)
                raise ConvergenceError(
                    f"No acceptable step was found: {'; '.join(['the trust region has collapsed', *self._unmet()])}."
                )
            proposal = quadratic.solve(self.radius)

    def _report(self, size: float, shift: float, counts: list[int]) -> None:
        model, run, path, point = self.model, self.run, self.path, self.point
        run.gamma = path.gamma
        path.was_easy &= len(counts) <= 2
        run.report(
            self.x,
            objective=point.stated_objective + model.l1_cost(point.u),
            error=size,
            step_length=1.0,
            active=count(model.comm, (point.u <= model.lower) | (point.u >= model.upper)),
            shift=shift,
            **({"gamma": path.gamma, "violation": path.violation(point)} if model.traits.has_pointwise else {}),
            linear_iterations=counts,
        )

    def _unmet(self) -> list[str]:
        return [*self.path.unmet(self.point, self.scales), *self.integrals.unmet(self.point, self.scales)]


def trust_region(model: ShapedModel, run: Run) -> None:
    """All full-space methods but the one with barriers are this, for a shape."""
    if run.method == "interior-point":
        raise ProblemError("Barriers cannot be combined with a Shape. Use method='sqp', or a reduced method.")
    for option, known in _SUPPORTED.items():
        if run.options[option] not in (None, *known):
            advice = "".join(f", or pass {each!r}" for each in known)
            raise ProblemError(f"With a Shape, {option} cannot be {run.options[option]!r}. Leave it out{advice}.")
    run.preconditioner = run.options["preconditioner"] or for_shape(model)
    model.solve_by(run.preconditioner)
    method = TrustRegion(model, run)
    try:
        follow(method, [method.path, *filter(None, [model.risk_stages])], run.rtol, run.most_stages)
    finally:
        run.gamma = method.path.gamma
    method.path.record(method.point)
    run.settle_for(method.error)
