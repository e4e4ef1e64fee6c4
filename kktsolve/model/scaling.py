"""The scaling layer: through these norms, every method sees a dimensionless problem.

Newton's method and its relatives do not change when unknowns and equations are rescaled; only their norms do
(Deuflhard, "Newton Methods for Nonlinear Problems"). So the scales enter through the inner products alone. No matrix
is copied, and iterates and multipliers stay in the user's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.model.quantities import Quantities
from kktsolve.model.sensitivities import (
    NEGLIGIBLE,
    Magnitudes,
    Sensitivities,
    reach_of_integrals,
    reach_of_pointwise,
    smooth_reach_of_pointwise,
)
from kktsolve.runtime.parallel import Array, Comm, weighted_norm

# The violation of a constraint whose terms hardly vary is relative to this share of its scale.
_FLAT_SHARE = 0.1
# Scales stay as they are until one of them is off by this factor.
_DRIFT = 10
# Stands in for a size of zero, and can still be squared.
_NEXT_TO_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class Metric:
    """Diagonal inner products, in which a change of each quantity by its scale has the norm 1.

    ``equation`` is that of the adjoint, whose inverse measures a residual.
    """

    comm: Comm
    objective: float
    state: Array
    equation: Array
    control: Array

    def state_norm(self, y: Array) -> float:
        return weighted_norm(self.comm, y, self.state)

    def control_norm(self, u: Array) -> float:
        return weighted_norm(self.comm, u, self.control)

    def residual_norm(self, residual: Array) -> float:
        return weighted_norm(self.comm, residual, 1 / self.equation)

    def adjoint_norm(self, adjoint: Array) -> float:
        """Return the norm in the unit of the objective: what a residual of norm 1 may be worth."""
        return weighted_norm(self.comm, adjoint, self.equation)


def _typical(table: Array) -> Array:
    return np.exp(np.log(table).mean(axis=0))


def _sizes(quantities: Quantities, x: Array, scales: Array) -> Array:
    variations, least = quantities.variations(x), NEGLIGIBLE * scales
    is_flat = variations < least
    return np.where(is_flat, quantities.rms(x).clip(least, scales), variations) if is_flat.any() else variations


class Scales:
    """A scale for the ``objective``, and tables of those of ``states``, ``equations`` and ``controls``.

    They change with the user's units exactly as their quantities do, and not at all with an offset.
    """

    def __init__(self, model: Model, magnitudes: Magnitudes, sensitivities: Sensitivities | None = None) -> None:
        self.model, self._magnitudes, self._sensitivities = model, magnitudes, sensitivities
        self.objective, self.states, self.equations, self.controls, _ = magnitudes
        self.largest_states, self.largest_controls = self.states, self.controls

    @classmethod
    def at(cls, point: Point) -> Scales:
        with point.model.roughly(NEGLIGIBLE):
            sensitivities = Sensitivities.at(point)
        return cls(point.model, sensitivities.magnitudes(point), sensitivities)

    @classmethod
    def of_controls(cls, model: Model, u: Array, objective: float) -> Scales:
        """Return scales for a method that never holds a whole state: each control is its own."""
        ones, sizes = np.ones((1, len(model.parts.states))), model.parts.controls.rms(u).clip(_NEXT_TO_ZERO)
        return cls(model, Magnitudes(abs(objective) or 1.0, ones, ones, sizes, True))

    def following(self, point: Point) -> Scales:
        """Return these scales if they still suit a point, and else its own."""
        if self._sensitivities is None:
            return self
        if self._magnitudes.is_complete:
            drifts = self._sensitivities.magnitudes(point).flat / self._magnitudes.flat
            if abs(np.log(drifts)).max() < np.log(_DRIFT):
                return self
        measured = Scales.at(point)
        if self._magnitudes.is_complete:
            measured.largest_states = np.maximum(measured.states, self.largest_states)
            measured.largest_controls = np.maximum(measured.controls, self.largest_controls)
        return measured if measured._magnitudes.is_complete or not self._magnitudes.is_complete else self

    @cached_property
    def fields(self) -> Array:
        """One scale for each field of the state, for all scenarios."""
        return _typical(self.states)

    @cached_property
    def metric(self) -> Metric:
        states, controls, _ = self.model.parts
        state, equation = (
            states.weights * states.spread(squares / states.volumes / states.scenarios**power)
            for squares, power in ((self.fields**-2, 1), (_typical(self.equations) ** 2, -1))
        )
        control = controls.weights * controls.spread(self.controls**-2 / controls.volumes)
        return Metric(self.model.comm, self.objective, state, equation, control)

    def state_sizes(self, y: Array) -> Array:
        """Return what errors of each field are relative to: its variation, or its value if it has none."""
        return _sizes(self.model.parts.states, y, self.states)

    def control_sizes(self, u: Array) -> Array:
        return _sizes(self.model.parts.controls, u, self.controls)

    def _spread(self) -> tuple[Array, Array]:
        return self.model.parts.states.spread(self.states), self.model.parts.controls.spread(self.controls)

    def pointwise(self, point: Point) -> Array:
        """Return the scale of each pointwise constraint: how far it can move, or is from its limit."""
        gaps = abs(self.model.parts.constraints.maxima(point.pointwise, -np.inf))
        scales = np.maximum(
            smooth_reach_of_pointwise(point, self.states, self.controls), np.where(np.isfinite(gaps), gaps, 0)
        )
        return np.where(scales > 0, scales, 1.0)

    def pointwise_sizes(self, point: Point) -> Array:
        """Return what the violation of each pointwise constraint is relative to: how much its terms vary."""
        states, controls, _ = self.model.parts
        deviations = states.deviation(point.y), controls.deviation(point.u)
        # Dirichlet values are no unknowns, so a derivative of the deviation is too large next to them.
        terms = np.minimum(reach_of_pointwise(point, *deviations), reach_of_pointwise(point, point.y, point.u))
        least = _FLAT_SHARE * smooth_reach_of_pointwise(point, self.states, self.controls)
        return np.where(np.maximum(terms, least) > 0, np.maximum(terms, least), self.pointwise(point))

    def integrals(self, point: Point) -> Array:
        """Return the scale of each integral constraint: how far it can move, or else is from its limit."""
        model, values = self.model, point.integrals
        if not len(values):
            return values
        terms = reach_of_integrals(point, *self._spread())
        gaps = np.minimum(abs(values - model.integral_lower), abs(values - model.integral_upper))
        return np.where(terms > 0, terms, np.where((gaps > 0) & np.isfinite(gaps), gaps, 1.0))

    def by_name(self, point: Point | None) -> dict[str, Any]:
        """Return all scales as the user sees them. Without a point there are only those of the controls."""
        model, (states, controls, constraints) = self.model, self.model.parts
        tables: list[tuple[Sequence[str], Array]] = [(controls.names, self.controls)]
        if point is not None:
            equations = [name.replace("state", "equation") for name in states.names]
            # A block's scale is that of its terms in the strong form.
            tables += [(states.names, self.states), (equations, self.equations / states.volumes)]
            tables += [(constraints.names, self.pointwise_sizes(point))] if model.traits.has_pointwise else []
            tables += [([f"constraint '{name}'" for name in model.integral_names], self.integrals(point)[None])]
        named: dict[str, Any] = {"objective": self.objective}
        for names, table in tables:
            named |= {
                name: each.tolist() if len(each) > 1 else each.item() for name, each in zip(names, table.T, strict=True)
            }
        return named
