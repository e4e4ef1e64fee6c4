"""The ``Model`` in which the motion of the boundary stands for the displacement of all vertices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kktsolve.errors import ProblemError, SolveFailure, WornMesh
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.shapes.cells import BARRIER_FROM, Cells, quality
from kktsolve.fem.shapes.chart import Chart
from kktsolve.fem.shapes.point import Controls, ShapePoint
from kktsolve.fem.shapes.surface import Surface
from kktsolve.fem.transfer.hierarchy import level_of
from kktsolve.linalg.nullspace import Nullspace, Singularity
from kktsolve.linalg.operators import Implicit, Operator
from kktsolve.model.interface import Model, Point
from kktsolve.model.quantities import Parts
from kktsolve.model.records import AdjointPass, Structure
from kktsolve.model.shaped import ShapedModel
from kktsolve.model.traits import Traits
from kktsolve.multigrid.state_solvers import insist_on
from kktsolve.problem.shapes.shape import Freedom
from kktsolve.runtime.parallel import Array, count, largest, random_signs, total

# A chart serves until a cell is strained this much from its centre. A step may leave a cell this share of its size.
_CHART_STRAIN, _LEAST_SHARE = 0.25, 0.1
# Errors of the shape are relative to its motion, but at least to this share of its length.
_LEAST_MOTION = 0.1
# A vertex may lie outside the box by this share of the length, and a change of a balance by it is rounding.
_ROUNDING = 1e-10
_ROUGH = 1e-2
# Cells may recover, as the shape comes nearer to its optimum. They get so many charts for that.
_PATIENCE = 3


class ShapeModel(ShapedModel):
    """``inner`` is the pulled-back model, and ``displacement`` its first guess."""

    def __init__(self, inner: Model, mesh: Any, freedom: Freedom, displacement: Array, cache: FormCache) -> None:
        self.inner, self.box, self.comm, solves = inner, freedom.box, inner.comm, inner.solves
        super().__init__(inner.prefix, inner.heartbeat)
        self.solves, self._held_charts = solves, 0
        for name in ("state_size", "state_weights", "layouts", "slots", "slots_per_step", "time_comm", "risk_stages"):
            setattr(self, name, getattr(inner, name))
        for name in ("pointwise_weights", "pointwise_leeway", "integral_lower", "integral_upper", "integral_names"):
            setattr(self, name, getattr(inner, name))
        self.cells = cache("cells", lambda: Cells(mesh, cache))
        self.surface = cache(("surface", *freedom[:2], *freedom[3:]), lambda: Surface(mesh, freedom))
        self._elastic_level = level_of(
            self.cells.space, np.ones(len(displacement), bool), (), np.zeros((0, len(displacement)))
        )
        chart, holds = self._chart(displacement), inner.time_comm.rank == 0
        others = len(inner.control_weights) - holds * len(displacement)
        self._take(Controls(chart, np.zeros(holds * len(chart.nodes)), others, holds, inner.time_comm))
        padded = self.controls.padded
        self.control_weights, self.sparsity = (
            padded(chart.areas, inner.control_weights),
            padded(0 * chart.areas, inner.sparsity),
        )
        self.marks, self._length = padded(chart.areas) > 0, chart.length

    @property
    def solves(self) -> Counter[str]:
        return self.inner.solves

    @solves.setter
    def solves(self, counts: Counter[str]) -> None:
        self.inner.solves = counts

    def _chart(self, centre: Array) -> Chart:
        return Chart(self.surface, self.cells, self._elastic_level, self.box, centre, self.prefix)

    def _take(self, controls: Controls) -> None:
        self.controls, rooms = (
            controls,
            (side[: len(controls.origin)] + controls.origin for side in controls.chart.room),
        )
        self.lower, self.upper = map(controls.padded, rooms, (self.inner.lower, self.inner.upper))

    def start_at(self, displacement: Array) -> None:
        self._take(replace(self.controls, chart=self._chart(displacement), origin=0 * self.controls.origin))

    @contextmanager
    def chart_kept(self) -> Iterator[None]:
        """After the block, earlier iterates mean the same shapes again."""
        controls = self.controls
        try:
            yield
        finally:
            self._take(controls)

    def solve_by(self, name: str) -> None:
        for level in (self.level, self._elastic_level):
            insist_on(name, level)

    def roughly(self, rtol: float) -> AbstractContextManager[None]:
        return self.controls.chart.products_to(rtol)

    def outside(self, displacement: Array) -> Array:
        """Return how far each moving vertex lies outside the box, beyond rounding."""
        points = self.surface.points(displacement)[self.surface.is_moving]
        excess = abs(points - points.clip(*self.box)).max(axis=1)
        return excess * (excess > _ROUNDING * self.controls.chart.length)

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        own = self.inner.traits
        return replace(
            self._traits(has_matrices=False, has_shape=True),
            has_bounds=own.has_bounds or bool(np.isfinite(self.box).any()),
            is_transient=own.is_transient,
            is_periodic=own.is_periodic,
            has_scenarios=own.has_scenarios,
            has_kinks=own.has_kinks,
        )

    @cached_property
    def parts(self) -> Parts:  # type: ignore[override]
        states, controls, constraints = self.inner.parts
        names, lengths = (*controls.names[:-1], "shape"), (*controls.lengths[:-1], len(self.controls.origin))
        least = np.append(np.zeros(len(names) - 1), _LEAST_MOTION * self._length)
        most = np.append(np.full(len(names) - 1, np.inf), self._length)
        own = replace(controls, names=names, lengths=lengths, weights=self.control_weights)
        own = replace(own, least_variations=least, largest_changes=most)
        return Parts(states, own, constraints)

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        own, ones, padded = self.inner.structure, np.ones(len(self.controls.origin)), self.controls.padded
        return Structure(
            own.state_basis_ids,
            padded(-ones, own.control_basis_ids),
            padded(0 * ones, own.global_controls) > 0,
            padded(ones, own.diagonal_share),
        )

    @cached_property
    def level(self) -> Any:  # type: ignore[override]
        return self.inner.level

    @cached_property
    def singularity(self) -> Singularity:  # type: ignore[override]
        """Any displacement would upset the balance of an enclosed flow, but those of a chart may not."""
        own = self.inner.singularity
        if not len(own.compatibility):
            return own
        u = self.controls.padded(self.controls.chart.centre, self.inner.control_guess())
        point = self.inner.at(self.inner.state_guess(None), u)
        change = point.jacobian.control @ self.controls.change(2 + random_signs(self.comm, len(self.lower)))
        whole = own.state
        terms = total(self.comm, abs(change)) * largest(self.comm, abs(whole.basis))
        if own.is_skew or largest(self.comm, abs(whole.of_dual(change))) > _ROUNDING * terms:
            raise ProblemError(
                "The state equation has a null space, and a change of the controls can leave it without a solution. "
                "With a Shape, fix the constant by a Real field of the state."
            )
        return Singularity(whole, whole, Nullspace(whole.comm, whole.basis[:0], whole.weights, whole.active[:0]), False)

    def metric(self, du: Array) -> Array:
        controls = self.controls
        return controls.padded(controls.chart.metric(du[controls.others :])) if controls.holds else du

    def riesz(self, dual: Array) -> Array:
        controls = self.controls
        return controls.padded(controls.chart.riesz(dual[controls.others :])) if controls.holds else dual

    @cached_property
    def control_mass(self) -> Operator:  # type: ignore[override]
        return self.control_product("L2")

    def control_product(self, name: str) -> Operator:
        """The shape has the elastic energy, whatever the name."""
        own, others, none = (
            self.inner.control_product(name),
            self.controls.others,
            np.zeros(len(self.controls.chart.centre)),
        )
        unit = self.controls.chart.area * self.controls.chart.length**2
        diagonal = self.controls.padded(self.controls.chart.areas, own.diagonal())

        def times(du: Array) -> Array:
            product = unit * self.metric(du)
            product[:others] = (own @ self.controls.padded(none, du))[:others]
            return product

        def roughly_inverse(dual: Array) -> Array:
            return np.where(self.marks, self.riesz(dual) / unit, dual / diagonal)

        return Implicit(self.comm, (len(diagonal), len(diagonal)), times, times, diagonal, roughly_inverse)

    def control_guess(self) -> Array:
        return np.clip(self.controls.padded(self.controls.origin, self.inner.control_guess()), self.lower, self.upper)

    def _inner_controls(self, u: Array) -> Array:
        displacement = self.controls.displacement(u)
        if not self.is_valid(displacement):
            raise SolveFailure("a cell is inverted, or the boundary passes through itself")
        return self.controls.padded(displacement, u)

    def state_guess(self, u: Array | None) -> Array:
        return self.inner.state_guess(None if u is None else self.controls.padded(self.controls.displacement(u), u))

    def at(self, y: Array, u: Array) -> ShapePoint:
        return ShapePoint(self, self.controls, self.inner.at, y, u)

    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        return self.inner.simulate(self._inner_controls(u), guess, rtol, is_far, scales)

    def adjoint_pass(
        self, u: Array, rtol: float, direction: Array | None = None, gauss_newton: bool = False
    ) -> AdjointPass:
        raise ProblemError("memory_budget cannot be combined with a Shape.")

    def describe_pointwise(self, values: Array) -> str:
        return self.inner.describe_pointwise(values)

    def admissible(self, displacement: Array) -> Array:
        """Return a displacement without what would move a boundary that stays or slides."""
        surface, vectors = self.surface, displacement.reshape(-1, self.surface.dimension).copy()
        vectors[surface.nodes] = np.einsum("nij,nj->ni", surface.freedoms[surface.own], vectors[surface.nodes])
        return vectors.ravel()

    def is_valid(self, displacement: Array) -> bool:
        is_inverted = ~(np.linalg.det(self.cells.maps(displacement)) > 0)
        return not (count(self.comm, is_inverted) or self.surface.is_folded(displacement))

    def _relative_maps(self, start: Array, end: Array) -> Array:
        return self.cells.maps(end) @ np.linalg.inv(self.cells.maps(start))

    def _strain(self, start: Array, end: Array) -> float:
        strains = self._relative_maps(start, end) - np.eye(self.surface.dimension)
        return largest(self.comm, np.linalg.norm(strains, axis=(1, 2)))

    def admits(self, u: Array, other: Array, is_foreseen: bool = False) -> bool:
        start, end = map(self.controls.displacement, (u, other))
        # A line search can overshoot and come back, which leaves the boundary as it was but not the cells.
        if not is_foreseen and self._strain(start, end) > 2 * _CHART_STRAIN:
            return False
        is_crushed = ~(np.linalg.det(self._relative_maps(start, end)) > _LEAST_SHARE)
        return not (count(self.comm, is_crushed) or self.surface.is_folded(end))

    def gentle(self, du: Array) -> Array:
        controls, centre = self.controls, self.controls.chart.centre
        motion = self.marks * du
        strain = self._strain(centre, controls.displacement(controls.padded(controls.origin) + motion))
        return du - motion * (1 - _CHART_STRAIN / max(strain, _CHART_STRAIN))

    def recentred(self, point: Point) -> Point:
        assert isinstance(point, ShapePoint)
        controls, displacement = self.controls, point.displacement
        is_far = self._strain(controls.chart.centre, displacement) > _CHART_STRAIN
        is_far = is_far or bool(self.outside(displacement).any())
        if controls.pressure and not is_far:
            return point
        self._held_charts = (self._held_charts + 1) * (self.held_back(point) > 1)
        if self._held_charts >= _PATIENCE:
            self.require_sound(point.y, point.u, is_stuck=True)
        pressure = max(controls.pressure, self._pressure(point))
        if is_far:
            controls = replace(controls, chart=self._chart(displacement), origin=point.u[controls.others :])
        self._take(replace(controls, pressure=pressure))
        u = np.clip(point.u, self.lower, self.upper)
        if count(self.comm, u != point.u):
            return self.at(self.simulate(u, point.y, 1e-8), u)
        return ShapePoint(self, self.controls, lambda *_: point.inner, point.y, u)

    def _pressure(self, point: ShapePoint) -> float:
        """Return the mean size of the objective's derivative by the position of the boundary."""
        with self.roughly(_ROUGH):
            force = self.marks * point.controls.dual(point.inner.reduced(point.inner.derivative, _ROUGH))
        return total(self.comm, abs(force)) / point.controls.chart.area or np.finfo(float).tiny

    def held_back(self, point: ShapePoint) -> float:
        """Estimate by how many cells the barrier keeps the boundary from going on, if the pressure is its stiffness.

        A cell that has all its vertices on the boundary may flatten. That is how a corner becomes smooth.
        """
        is_poor, chart = quality(self.cells.maps(point.displacement)) < BARRIER_FROM, point.controls.chart
        if not count(self.comm, is_poor & ~self.surface.is_ear):
            return 0.0
        force = chart.restricted(point.barrier_force) / self._pressure(point)
        # The metric has stiffened just these cells, so a vertex on its own may go further than that says.
        motion = np.maximum(
            abs(chart.riesz(force)) / chart.area, abs(force) * chart.length * chart.spacings / chart.areas
        )
        return largest(self.comm, motion / chart.spacings)

    def require_sound(self, y: Array, u: Array, is_stuck: bool = False) -> None:
        point = self.at(y, u)
        if is_stuck or self.held_back(point) > 1:
            least = -largest(self.comm, -quality(self.cells.maps(point.displacement)), -1.0)
            raise WornMesh(f"The mesh has worn out: its worst cell has {least:.2g} of its first quality.")
