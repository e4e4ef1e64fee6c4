"""The term of a function of integrals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kktsolve.fem.forms.terms import Blocks, Integral, Sums
from kktsolve.fem.unknowns.variables import Parts, Variable
from kktsolve.linalg.spacetime.layout import Layout, Segment
from kktsolve.model.records import Pair
from kktsolve.problem.functionals import Composite
from kktsolve.runtime.parallel import Array, summed


class _Row(NamedTuple):
    """A part of the gradient of the integral number ``entry`` of those at all moments."""

    entry: tuple[int, int]
    segment: Segment
    slot: int
    values: Array


class _Curvature(NamedTuple):
    """Gᵀ D G: the ``rows`` of G are the gradients of the integrals, and D has one of the ``blocks`` at each moment."""

    layouts: tuple[Layout, Layout]
    rows: list[_Row]
    blocks: Array

    def __call__(self, dy: Array, du: Array) -> Pair:
        states, controls = self.layouts
        parts, changes = states.unpack(dy) | controls.unpack(du), np.zeros(self.blocks.shape[:2])
        for row in self.rows:
            changes[row.entry] += row.values @ parts[row.segment][row.slot]
        amounts, into = np.einsum("kij,kj->ki", self.blocks, summed(states.comm, changes)), states.zeros()
        into |= controls.zeros()
        for row in self.rows:
            into[row.segment][row.slot] += amounts[row.entry] * row.values
        return Pair(states.pack(into), controls.pack(into))


class CompositeTerm:
    """Σ weights[k] · f(integrals at time point k). It has the methods of ``Sums``.

    ``integrals`` has the terms of each integral: over time, or with weight 1 at each of these time points.
    """

    def __init__(
        self,
        function: Composite,
        weights: Mapping[int, float],
        integrals: Sequence[Sums],
        layouts: tuple[Layout, Layout],
    ) -> None:
        self.function, self.integrals, self.layouts = function, integrals, layouts
        self.moments, self.weights = list(weights), np.array(list(weights.values()))
        self.clock, self.time = integrals[0].terms[0].assembly.clock, layouts[0].partition.time

    def _pieces(self) -> Iterator[tuple[tuple[int, int], Integral, int]]:
        """Yield each term at each time point that this rank evaluates, with the moment and integral that it adds to."""
        moment_of = {point: moment for moment, point in enumerate(self.moments)}
        for index, (integral, over_time) in enumerate(zip(self.integrals, self.function.over_time, strict=True)):
            for term in integral.terms:
                yield from (((0 if over_time else moment_of[point], index), term, point) for point in term.points)

    def _table(self, evaluate: Any, parts: Parts) -> Array:
        """Return the weighted values of f, or of a derivative, at all moments."""
        integrals, rows = np.zeros((len(self.moments), len(self.integrals))), []
        for entry, term, point in self._pieces():
            integrals[entry] += term.value(parts, [point])
        for point, weight, values in zip(self.moments, self.weights, summed(self.time, integrals), strict=True):
            self.clock.prepare(point, self.function.outer)
            rows.append(weight * evaluate(values))
        return np.array(rows)

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        return float(self._table(self.function.value, parts).sum()) / self.time.size

    def by_point(self, parts: Parts) -> dict[int, float]:
        return dict(zip(self.moments, self._table(self.function.value, parts), strict=True))

    def partials(self, variable: Variable, parts: Parts) -> Iterator[tuple[int, Array]]:
        slopes = self._table(self.function.gradient, parts)
        for entry, term, point in self._pieces():
            yield from ((point, slopes[entry] * vector) for _, vector in term.partials(variable, parts, [point]))

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None) -> None:
        slopes = self._table(self.function.gradient, parts)
        for entry, term, point in self._pieces():
            term.add_gradient(parts, into, [point], slopes[entry])

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        slopes, is_curved, rows = self._table(self.function.gradient, parts), self.function.is_curved, []
        for entry, term, point in self._pieces():
            term.add_hessian(parts, into, factor * float(slopes[entry]), [point])
            if is_curved[entry[1]]:
                rows += [_Row(entry, *piece) for piece in term.gradient_pieces(parts, [point])]
        if any(is_curved):
            into.dense.append(_Curvature(self.layouts, rows, factor * self._table(self.function.hessian, parts)))

    @property
    def is_linear(self) -> bool:
        return not any(self.function.is_curved) and all(integral.is_linear for integral in self.integrals)

    @property
    def is_quadratic(self) -> bool:
        pairs = zip(self.integrals, self.function.is_curved, strict=True)
        return self.function.is_quadratic and all(
            i.is_linear if is_curved else i.is_quadratic for i, is_curved in pairs
        )

    @property
    def is_piecewise(self) -> bool:
        return self.function.is_piecewise or any(integral.is_piecewise for integral in self.integrals)
