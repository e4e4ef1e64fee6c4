"""How strongly each equation and the objective answer to each field and control, and what sizes that implies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.model.quantities import Quantities
from kktsolve.runtime.parallel import Array, random_signs, summed

# Below this share of its scale, a quantity counts as zero, and its variation as none.
NEGLIGIBLE = 1e-3
# A block that leaves less of a constant than this share of what it leaves of noise takes derivatives.
_DIFFERENTIATES = 0.3
# A field cannot vary by less than this share of its values without drowning in their rounding errors.
_RESOLUTION = float(np.finfo(float).eps) ** 0.5


def quotient(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide where both are positive."""
    top, bottom = np.broadcast_arrays(numerator, denominator)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=(top > 0) & (bottom > 0))


def _first_positive(*tables: Array | float) -> Array:
    found = np.zeros(())
    for table in tables:
        found = np.where((found > 0) & np.isfinite(found), found, table)
    return found


def _answers(times: Callable[[Array], Array], rows: Quantities, columns: Quantities, smoothness: Any) -> Array:
    """Return, by scenario, row and column, the L1 norm of an operator's answer to a smooth change of size 1.

    Where it takes derivatives, that is ``smoothness`` times its answer to noise.
    """
    signs, answers = random_signs(rows.comm, len(columns.weights)), []
    for unit in np.eye(len(columns)):
        constant = columns.spread(unit)
        plain, rough = (rows.sums(abs(times(probe))) for probe in (constant, constant * signs))
        answers.append(np.where(plain >= _DIFFERENTIATES * rough, plain, smoothness * rough))
    return np.stack(answers, axis=-1)


def reach_of_pointwise(point: Point, dy: Array, du: Array) -> Array:
    """Return the table of how far changes of these sizes move each pointwise constraint."""
    by_state, by_control = point.pointwise_jacobian
    return point.model.parts.constraints.maxima(abs(by_state @ dy) + abs(by_control @ du))


def _cell_size(model: Model) -> float:
    """Return about how large a cell is, as a share of the domain."""
    return min(2 * max(model.level.global_size, 1) ** (-1 / model.level.dimension), 1)


def smooth_reach_of_pointwise(point: Point, fields: Array, inputs: Array) -> Array:
    """Return how far smooth changes by a size for each quantity move each constraint. A rate feels no uniform one."""
    states, controls, constraints = point.model.parts
    dy, du, (by_state, by_control) = states.spread(fields), controls.spread(inputs), point.pointwise_jacobian_sizes
    plain, rough = reach_of_pointwise(point, dy, du), constraints.maxima(by_state @ dy + by_control @ du)
    return np.where(plain >= NEGLIGIBLE * rough, plain, _cell_size(point.model) * rough)


def reach_of_integrals(point: Point, dy: Array, du: Array) -> Array:
    by_state, by_control = point.integral_jacobian
    return summed(point.model.comm, abs(by_state) @ dy + abs(by_control) @ du)


def _shortfall(point: Point, fields: Array, inputs: Array) -> float:
    """Return how many times these sizes a change must have to mend the violated constraints."""
    traits, (states, controls, constraints), shortfalls = point.model.traits, point.model.parts, [0.0]
    if traits.has_integrals:
        reach = reach_of_integrals(point, states.spread(fields), controls.spread(inputs))
        shortfalls.append(quotient(abs(point.integral_excess()), reach).max())
    if traits.has_pointwise and (violations := constraints.maxima(point.pointwise)).any():
        reach = smooth_reach_of_pointwise(point, fields, inputs)
        shortfalls.append(quotient(violations, reach).max())
    return float(max(shortfalls))


class Magnitudes(NamedTuple):
    """The scale of the objective, and tables of those of fields, equations and controls.

    They are ``complete`` unless the problem says nothing about one of them, which is then 1.
    """

    objective: float
    states: Array
    equations: Array
    controls: Array
    is_complete: bool

    @property
    def flat(self) -> Array:
        return np.concatenate([[self.objective], self.states.ravel(), self.equations.ravel(), self.controls.ravel()])


class _Cost(NamedTuple):
    """A change of the size s in a quantity changes the objective by about s (gradient + curvature · s)."""

    gradient: Array
    curvature: Array

    def of(self, sizes: Array) -> float:
        return float((sizes * (self.gradient + self.curvature * sizes)).max())

    def size_for(self, change: float) -> Array:
        return quotient(2 * change, self.gradient + np.sqrt(self.gradient**2 + 4 * self.curvature * change), np.inf)

    @property
    def misfit(self) -> Array:
        return quotient(self.gradient, self.curvature)


@dataclass(frozen=True)
class Sensitivities:
    """The sizes of the blocks of c_y and c_u, and of the diagonal blocks of J_yy and J_uu. They take no PDE solve."""

    by_state: Array
    by_control: Array
    state_curvatures: Array
    control_curvatures: Array

    @classmethod
    def at(cls, point: Point) -> Sensitivities:
        cell, (states, controls, _) = _cell_size(point.model), point.model.parts
        (A, B), cost = point.jacobian, point.hessian(None)
        no_state, no_control = np.zeros(len(point.y)), np.zeros(len(point.u))
        orders = np.full(len(point.u), 2.0)
        for index in point.model.cost_roots if len(point.u) else ():
            orders[[*point.model.layouts[1].places.values()][index]] = 4
        curvatures = (
            _answers(lambda dy: cost.times(dy, no_control).state, states, states, cell**2),
            _answers(
                lambda du: cost.times(no_state, du).control, controls, controls, cell ** controls.maxima(orders, 2)
            ),
        )
        return cls(
            _answers(A.__matmul__, states, states, cell**2),
            _answers(B.__matmul__, states, controls, cell),
            *(np.einsum("sii->si", each) for each in curvatures),
        )

    def magnitudes(self, point: Point) -> Magnitudes:
        """Return for each quantity how much it varies or misses its target, or else the least change that matters.

        A change matters if it moves the objective, or an equation, as much as the other quantities do. All sizes
        grow together until they can mend the violated constraints.
        """
        model, (states, controls, _) = point.model, point.model.parts
        by_state = _Cost(states.sums(abs(point.derivative.state)), self.state_curvatures)
        by_control = _Cost(controls.sums(abs(point.derivative.control) + model.sparsity), self.control_curvatures)
        widths = _first_positive(controls.maxima(model.upper - model.lower), np.inf).clip(max=controls.largest_changes)
        variations, values = controls.variations(point.u), controls.rms(point.u)
        stiffness, noise = np.einsum("sii->si", self.by_state), _RESOLUTION * states.rms(point.y)
        # A uniform field that meets its target, or has none, is measured by what the controls do to it.
        caused = quotient((self.by_control * values).sum(axis=2), stiffness)
        is_seen = by_state.gradient + by_state.curvature > 0
        caused *= np.where(is_seen.any(axis=1, keepdims=True), NEGLIGIBLE, 1)
        own = np.max([states.variations(point.y), by_state.misfit, caused], axis=0)
        own *= own > noise
        objective = max(by_state.of(own), by_control.of(np.maximum(variations, by_control.misfit).clip(max=widths)))

        pushes = _first_positive(values, by_control.misfit, widths, 0.0)
        sources = states.sums(abs(point.residual)) + (self.by_control * pushes).sum(axis=2)
        driven = quotient(sources, _first_positive(stiffness, self.by_state.max(axis=2)))
        fields = self._fields(
            own, by_state.size_for(objective), driven, own * (by_state.gradient + own * by_state.curvature)
        )
        is_complete = bool(fields.all())
        fields = _first_positive(np.maximum(fields, noise * (fields > 0)), states.rms(point.y), 1.0)
        equations = _first_positive((self.by_state * fields[:, None]).max(axis=2), sources)

        effective = quotient(equations[:, :, None], self.by_control, np.inf).min(axis=(0, 1))
        least = np.minimum(np.minimum(effective, by_control.size_for(objective)), widths)
        inputs = np.maximum(variations, _first_positive(least, values))
        is_complete &= bool(equations.all() and inputs.all())
        inputs = _first_positive(inputs, 1.0)
        if (shortfall := _shortfall(point, fields, inputs)) > 1:
            fields, equations, inputs = shortfall * fields, shortfall * equations, (shortfall * inputs).clip(max=widths)
            objective = 0.0
        objective = objective or max(by_state.of(fields), by_control.of(inputs))
        return Magnitudes(
            objective or 1.0, fields, _first_positive(equations, 1.0), inputs, is_complete and objective > 0
        )

    def _fields(self, own: Array, noticed: Array, driven: Array, importance: Array) -> Array:
        """Go from the field that matters most to the objective through the equations to the others.

        ``noticed`` is the change that the objective notices, and ``driven`` the one that sources cause.
        """
        seeds = _first_positive(np.maximum(own, _first_positive(noticed, 0.0)), driven)
        sizes, scenarios = np.zeros(own.shape), np.arange(len(own))
        for _ in range(own.shape[1]):
            equations = (self.by_state * sizes[:, None]).max(axis=2)
            felt = quotient(equations[:, :, None], self.by_state, np.inf).min(axis=1)
            is_reached = (sizes == 0) & np.isfinite(felt)
            sizes = np.where(is_reached, np.maximum(own, np.minimum(felt, noticed)), sizes)
            is_open = (sizes == 0) & (seeds > 0) & ~is_reached.any(axis=1, keepdims=True)
            best = scenarios, np.where(is_open, importance, -1).argmax(axis=1)
            sizes[best] += is_open[best] * seeds[best]
        return sizes
