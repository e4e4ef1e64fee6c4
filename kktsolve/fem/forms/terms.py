"""The terms of a Lagrangian: forms, each summed over time points with its own weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.forms.compiled import CompiledForm
from kktsolve.fem.forms.derivatives import Assembly, Derivative
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.quadrature import with_fixed_quadrature
from kktsolve.fem.unknowns.variables import Link, Parts, Variable
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.kronecker import Block
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.problem.expressions import switches_on
from kktsolve.runtime.parallel import Array, anywhere

T = TypeVar("T")


class Blocks:
    """Collects the blocks of an operator, so that a matrix that recurs in time is listed once.

    A Hessian may also have ``dense`` terms.
    """

    def __init__(self) -> None:
        self.dense: list[Any] = []
        self._blocks: dict[tuple[Segment, Segment, Sparse], Block] = {}

    def add(self, row: Segment, column: Segment, matrix: Sparse, entry: tuple[int, int, float]) -> None:
        self._blocks.setdefault((row, column, matrix), Block(row, column, matrix)).entries.append(entry)

    def __iter__(self) -> Iterator[Block]:
        return iter(self._blocks.values())


class Term:
    """A functional of the unknowns. A residual becomes one when it is tested with a ``multiplier``."""

    def __init__(
        self,
        assembly: Assembly,
        cache: FormCache,
        form: ufl.Form,
        points: Iterable[int],
        multiplier: Variable | None = None,
    ) -> None:
        self.assembly, self.unknowns = assembly, list(assembly.unknowns)
        multipliers = [] if multiplier is None else [multiplier]
        tested = dict(zip(form.arguments(), (each.functions[0] for each in multipliers), strict=True))

        def compiled() -> CompiledForm:
            fixed = with_fixed_quadrature(form)
            return CompiledForm(fd.replace(fixed, tested) if tested else fixed, tensors)

        tensors: dict[Any, Any] = cache("tensors", dict)
        root = cache(("term", form, *tested.values()), compiled)
        self.root = Derivative(root, assembly, [*self.unknowns, *multipliers])
        self.points = [point for point in points if point in self.unknowns[0].segment.partition.owned]
        self._own = set(self.points)

    def load(self, derivative: Derivative, point: int, parts: Parts) -> None:
        self._write(derivative, point, [self._coefficients(v, point, parts) for v in derivative.variables])

    def _write(self, derivative: Derivative, point: int, inputs: Sequence[Array]) -> None:
        if point:
            self.assembly.heartbeat("assembling time step", point, len(self.assembly.clock.times) - 1)
        if derivative.uses_clock:
            self.assembly.clock.set(point)
        elif derivative.uses_scenario:
            self.assembly.clock.set_scenario()
        for variable, values in zip(derivative.variables, inputs, strict=True):
            variable.write(values)

    def _each(
        self, derivative: Derivative, assemble: Callable[[], T], points: Iterable[int], parts: Parts
    ) -> Iterator[tuple[int, T]]:
        """Yield each point with its result, which is assembled only if anything differs from the point before."""
        comm, last = self.unknowns[0].comm, None
        for point in points:
            inputs = [self._coefficients(variable, point, parts) for variable in derivative.variables]
            if last is None or derivative.uses_clock or anywhere(comm, not all(map(np.array_equal, last, inputs))):
                self._write(derivative, point, inputs)
                last, result = inputs, assemble()
            yield point, result

    def _matrices(
        self, derivative: Derivative, point: int, parts: Parts, pairs: Sequence[tuple[Link, Link]], *how: bool
    ) -> list[Sparse]:
        """Return a derivative's matrices at a point: the last ones again, if only controls enter and are the same."""
        inputs = [self._coefficients(variable, point, parts) for variable in derivative.variables]
        if (known := derivative.recalled(inputs, pairs)) is not None:
            return known
        self._write(derivative, point, inputs)
        return derivative.remembered(inputs, pairs, derivative.matrices(pairs, *how))

    def _coefficients(self, variable: Variable, point: int, parts: Parts) -> Array:
        return variable.coefficients(point, parts)

    def _weight(self, point: int) -> float:
        return 1.0

    def _at(self, points: Iterable[int] | None) -> list[int]:
        return self.points if points is None else [point for point in points if point in self._own]

    def second_derivatives(self) -> Iterator[Derivative]:
        for index, variable in enumerate(self.unknowns):
            for _, first in self.root.by_each([variable]):
                yield from (second for _, second in first.by_each(self.unknowns[index:]))

    def partials(
        self, variable: Variable, parts: Parts, points: Iterable[int] | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Yield each point with the derivative by all the coefficients of a variable, which need be no unknown."""
        if self.root.compiled.terminals.intersection(variable.functions):
            derivative = self.root.by(variable)
            vectors = (
                ()
                if derivative.compiled.is_zero
                else self._each(derivative, derivative.vector, self._at(points), parts)
            )
            yield from ((point, self._weight(point) * vector) for point, vector in vectors)

    def gradient_pieces(self, parts: Parts, points: Iterable[int] | None) -> Iterator[tuple[Segment, int, Array]]:
        """Yield the summands of the gradient, each with its segment and slot."""
        for variable in self.unknowns:
            for point, vector in self.partials(variable, parts, filter(variable.active, self._at(points))):
                for link, slot in variable.active(point).items():
                    yield (
                        link.segment,
                        slot,
                        link.restrict(vector if link.taps is None else link.factor(point) * vector),
                    )

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None, factor: float = 1.0) -> None:
        for segment, slot, values in self.gradient_pieces(parts, points):
            into[segment][slot] += values if factor == 1 else factor * values

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        """Add the blocks L_yy, L_yu and L_uu."""
        state = self.unknowns[0].segment
        for derivative in self.second_derivatives():
            left, right = derivative.along
            transposes: dict[Sparse, Sparse] = {}
            for point in self._at(points):
                rows, columns = left.active(point), right.active(point)
                pairs = [(row, column) for row in rows for column in columns]
                if not pairs:
                    continue
                for (row, column), matrix in zip(pairs, self._matrices(derivative, point, parts, pairs), strict=True):
                    weight = factor * self._weight(point) * row.factor(point) * column.factor(point)
                    into.add(row.segment, column.segment, matrix, (rows[row], columns[column], weight))
                    if left is not right and row.segment is not state:
                        if matrix not in transposes:
                            transposes[matrix] = matrix.transposed()
                        into.add(column.segment, row.segment, transposes[matrix], (columns[column], rows[row], weight))

    @property
    def is_linear(self) -> bool:
        return not any(self.second_derivatives())

    @property
    def is_quadratic(self) -> bool:
        return not any(derivative.variables for derivative in self.second_derivatives())

    @property
    def is_piecewise(self) -> bool:
        """Whether the form switches on an unknown, which its derivatives do not show."""
        return switches_on(self.root.compiled.form, [f for variable in self.unknowns for f in variable.functions])


class Integral(Term):
    """A scalar: the weighted sum of a functional over time points."""

    def __init__(self, assembly: Assembly, cache: FormCache, form: ufl.Form, weights: Mapping[int, float]) -> None:
        super().__init__(assembly, cache, form, weights)
        self.weights = weights

    def _weight(self, point: int) -> float:
        return self.weights[point]

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        """Return this time rank's share of the value."""
        values = self._each(self.root, self.root.value, self._at(points), parts)
        return sum((self.weights[point] * value for point, value in values), 0.0)


class Sums(NamedTuple):
    """A functional that is the sum of some ``terms``."""

    terms: Sequence[Integral]

    def value(self, parts: Parts, points: Sequence[int] | None = None) -> float:
        return sum(term.value(parts, points) for term in self.terms)

    def by_point(self, parts: Parts) -> dict[int, float]:
        """Return what each of this time rank's points adds to the value."""
        return {k: self.value(parts, [k]) for k in dict.fromkeys(k for term in self.terms for k in term.points)}

    def partials(self, variable: Variable, parts: Parts) -> Iterator[tuple[int, Array]]:
        return (each for term in self.terms for each in term.partials(variable, parts))

    def add_gradient(self, parts: Parts, into: Parts, points: Sequence[int] | None = None) -> None:
        for term in self.terms:
            term.add_gradient(parts, into, points)

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Sequence[int] | None = None) -> None:
        for term in self.terms:
            term.add_hessian(parts, into, factor, points)

    @property
    def is_linear(self) -> bool:
        return all(term.is_linear for term in self.terms)

    @property
    def is_quadratic(self) -> bool:
        return all(term.is_quadratic for term in self.terms)

    @property
    def is_piecewise(self) -> bool:
        return any(term.is_piecewise for term in self.terms)


class Equation(Term):
    """A residual. At each time point the form is evaluated once, and added to ``rows`` (slot, weight).

    As a term of the Lagrangian it is tested with ``multiplier``.
    """

    def __init__(
        self,
        assembly: Assembly,
        cache: FormCache,
        form: ufl.Form,
        multiplier: Variable,
        rows: Mapping[int, Sequence[tuple[int, float]]],
        prune: bool = False,
    ) -> None:
        super().__init__(assembly, cache, form, rows, multiplier)
        self.multiplier, self.rows, self.prune = multiplier, rows, prune
        self.residual = self.root.by(multiplier)

    def _coefficients(self, variable: Variable, point: int, parts: Parts) -> Array:
        if variable is not self.multiplier:
            return variable.coefficients(point, parts)
        values = np.zeros(variable.size)
        slots = parts[variable.segment]
        variable.links[0].insert(sum(weight * slots[slot] for slot, weight in self.rows[point]), values)
        return values

    def evaluate(self, point: int, parts: Parts) -> Array:
        self.load(self.residual, point, parts)
        return self.multiplier.links[0].restrict(self.residual.vector())

    def add_residual(self, parts: Parts, into: Array, is_own: bool = False) -> None:
        """If ``is_own``, a time point adds only to the equations of its own step."""
        place = self.multiplier.segment.partition.place
        for point, whole in self._each(self.residual, self.residual.vector, self.points, parts):
            vector = self.multiplier.links[0].restrict(whole)
            for slot, weight in self.rows[point]:
                into[slot] += weight * vector * (not is_own or place(slot)[0] == place(point)[0])

    def add_jacobian(
        self, parts: Parts, into: Blocks, points: Iterable[int] | None = None, only: Link | None = None
    ) -> None:
        """Add the derivatives of the residual with respect to all unknowns, or ``only`` to one link."""
        test = self.multiplier.links[0]
        for variable, derivative in self.residual.by_each(self.unknowns):
            for point in self._at(points):
                columns = {link: slot for link, slot in variable.active(point).items() if only in (None, link)}
                if not columns:
                    continue
                pairs = [(test, link) for link in columns]
                matrices = self._matrices(derivative, point, parts, pairs, self.prune, variable is self.unknowns[0])
                for (link, column), matrix in zip(columns.items(), matrices, strict=True):
                    for row, weight in self.rows[point]:
                        into.add(test.segment, link.segment, matrix, (row, column, weight * link.factor(point)))
