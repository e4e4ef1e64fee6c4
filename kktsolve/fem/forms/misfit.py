"""The least-squares term of measurements at points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from kktsolve.errors import ProblemError
from kktsolve.fem.forms.derivatives import Assembly
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.sensors import Sensors
from kktsolve.fem.forms.terms import Blocks
from kktsolve.fem.time.schemes import Stationary
from kktsolve.fem.unknowns.variables import Parts, Variable, restrict_matrix
from kktsolve.linalg.blocks import BlockGrid
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, weighted_product
from kktsolve.linalg.spacetime.layout import Layout
from kktsolve.model.records import Pair
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.statement import Observed
from kktsolve.runtime.parallel import Array, count, dot, offsets, summed


def time_shares(observations: Observations, scheme: Stationary, rows: Any = slice(None)) -> dict[int, Array]:
    """Return, for each time point that any measurement sees, its share in those of the given ``rows``."""
    times = observations.times
    if times is not None and len(scheme.times) == 1:
        raise ProblemError("The observations have times, but the problem is stationary.")
    times = np.full(len(observations.points), scheme.times[-1]) if times is None else times
    margin = 1e-9 * np.ptp(scheme.times)
    outside = (times < scheme.times[0] - margin) | (times > scheme.times[-1] + margin)
    observations.refuse(outside, f"The time lies outside [{scheme.times[0]:g}, {scheme.times[-1]:g}]")
    points, shares = scheme.sample(times)
    return {k: ((points[rows] == k) * shares[rows]).sum(axis=1) for k in np.unique(points[shares != 0]).tolist()}


class _Reading(NamedTuple):
    """The observed values are ``matrix`` times the state's coefficients, plus ``offset``."""

    matrix: Sparse
    offset: Array


class Misfit:
    """The term of some ``Observations``. It has the methods of an ``Integral``."""

    is_quadratic, is_piecewise = True, False

    def __init__(
        self,
        assembly: Assembly,
        cache: FormCache,
        observed: Observed,
        scheme: Stationary,
        layouts: tuple[Layout, Layout],
    ) -> None:
        self.layouts = layouts
        self.observations, self.quantity = observations, quantity = observed
        self.state, clock = assembly.unknowns[0], assembly.clock
        self.partition, (self.function,) = self.state.segment.partition, self.state.functions
        self._check([function for unknown in assembly.unknowns[1:] for function in unknown.functions])
        mesh, shares = (
            spaces.mesh_of(self.function),
            time_shares(observations, scheme, slice(None if clock.moves_mesh else 0)),
        )
        components, places = len(components_of(quantity)), observations.points
        self.readings: dict[int, _Reading] = {}
        if clock.moves_mesh:
            # A point may pass from rank to rank, so rank 0 holds all measurements.
            own = np.arange(len(places) * (mesh.comm.rank == 0))
            for point, share in shares.items():
                clock.set(point)
                self.readings[point] = self._on_first_rank(self._sensors(Sensors(mesh, places), share != 0))
        else:
            sensors = self._sensors(cache(("sensors", places.tobytes()), lambda: Sensors(mesh, places)), True)
            clock.set_scenario()
            own, is_plain = sensors.own, terminals(quantity) == {self.function}
            for point in shares:
                if is_plain:
                    reading = cache(("reading", places.tobytes(), quantity), lambda: self._reading(sensors))
                elif not self.readings or clock.drives(quantity):
                    clock.set(point)
                    reading = self._reading(sensors)
                self.readings[point] = reading
        self.values, self.weights = observations.values[own].T.ravel(), np.tile(observations.weights[own], components)
        self.shares = {k: np.tile(share, components) for k, share in time_shares(observations, scheme, own).items()}
        self.points = [point for point in shares if point in self.partition.owned]
        self.neighbours = {k: scheme.neighbours(k) for k in self.points}
        self._hessians: dict[Any, Sparse] = {}
        self._simultaneous, self._across_time = self._precisions(own)

    def _precisions(self, own: Array) -> tuple[Operator, Sparse | None]:
        """Return the inverse covariance within each moment, and any rest, which no sweep in time could follow."""
        observations, comm = self.observations, self.partition.space
        if observations.covariance is None:
            return Diagonal(comm, self.weights), None
        size, components = observations.values.shape
        rows = np.add.outer(np.arange(components), components * own).ravel()
        times = (np.zeros(size) if observations.times is None else observations.times).repeat(components)
        columns = np.concatenate(comm.allgather(rows))
        entries, is_simultaneous = observations.precision[rows][:, columns], times[rows, None] == times[columns]
        within, across = (
            Sparse.from_dense(comm, entries * side, len(rows)) for side in (is_simultaneous, ~is_simultaneous)
        )
        return within, across if count(comm, entries * ~is_simultaneous) else None

    def _weighted(self, misfit: Array) -> Array:
        weighted = self._simultaneous @ misfit
        return weighted if self._across_time is None else self._across_time.add_times(misfit, weighted)

    def _check(self, controls: list[fd.Function]) -> None:
        observations, dimension = self.observations, spaces.mesh_of(self.function).geometric_dimension
        if observations.points.shape[1] != dimension:
            raise ProblemError(
                f"The observation points have {observations.points.shape[1]} coordinates, but the mesh has {dimension}."
            )
        if self.function not in terminals(self.quantity) or terminals(self.quantity).intersection(controls):
            raise ProblemError("The observed quantity must contain the state and no control, as y[0] or grad(y) do.")
        if observations.values.shape[1] != len(components_of(self.quantity)):
            raise ProblemError(
                f"Each observation has {observations.values.shape[1]} value(s), but the observed quantity has "
                f"{len(components_of(self.quantity))} components. Say what was measured with of=."
            )

    def _sensors(self, sensors: Sensors, is_needed: Any) -> Sensors:
        self.observations.refuse(is_needed & ~sensors.is_found, "The point lies outside the mesh")
        return sensors

    def _reading(self, sensors: Sensors) -> _Reading:
        matrix = sensors.matrix(self.quantity, self.function)
        at_rest = fd.replace(self.quantity, {self.function: fd.Function(self.function.function_space())})
        return _Reading(
            matrix, np.zeros(matrix.shape[0]) if self.quantity is self.function else sensors.values(at_rest)
        )

    def _on_first_rank(self, sensors: Sensors) -> _Reading:
        comm, (matrix, offset), size = sensors.comm, self._reading(sensors), self.observations.values.size
        rows = np.add.outer(np.arange(0, size, len(self.observations.points)), sensors.own).ravel()
        rows, columns = np.concatenate(comm.allgather(rows)), np.arange(offsets(comm, len(rows))[-1])
        whole = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, len(columns)))
        moved = Sparse.from_rows(comm, whole[: size * (comm.rank == 0)], matrix.shape[0])
        return _Reading(moved.times(matrix), moved @ offset)

    def _misfit(self, parts: Parts) -> Array:
        predicted = np.zeros(len(self.values))
        for point in self.points:
            matrix, offset = self.readings[point]
            predicted += self.shares[point] * (matrix @ self.state.coefficients(point, parts) + offset)
        return summed(self.partition.time, predicted) - self.values

    def fit(self, parts: Parts) -> Array:
        """Return a row of the measured and the fitted value for each of this rank's measurements that counts."""
        return np.column_stack([self.values, self.values + self._misfit(parts)])[self.weights > 0]

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        misfit = self._misfit(parts)
        return dot(self.partition.space, self._weighted(misfit), misfit) / 2 / self.partition.time.size

    def _pulled_back(self, weighted: Array) -> Iterator[tuple[int, Array]]:
        return ((k, self.readings[k].matrix.transpose_times(self.shares[k] * weighted)) for k in self.points)

    def _add_restricted(self, weighted: Array, into: Parts) -> None:
        for point, vector in self._pulled_back(weighted):
            for link, slot in self.state.active(point).items():
                into[link.segment][slot] += link.restrict(vector)

    def partials(self, variable: Variable, parts: Parts) -> Iterator[tuple[int, Array]]:
        if variable is self.state:
            yield from self._pulled_back(self._weighted(self._misfit(parts)))

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None) -> None:
        self._add_restricted(self._weighted(self._misfit(parts)), into)

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        for left, right in ((j, k) for j in self.points for k in self.neighbours[j] if k in self.shares):
            if not count(self.partition.space, self.shares[left] * self.weights * self.shares[right] != 0):
                continue
            for row, row_slot in self.state.active(left).items():
                for column, column_slot in self.state.active(right).items():
                    if (key := (left, right, row, column)) not in self._hessians:
                        self._hessians[key] = restrict_matrix(BlockGrid.of(self._between(left, right)), row, column)
                    into.add(row.segment, column.segment, self._hessians[key], (row_slot, column_slot, factor))
        if self._across_time is not None:
            into.dense.append(partial(self._across_time_times, factor))

    def _between(self, left: int, right: int) -> Sparse:
        first, second = self.readings[left].matrix, self.readings[right].matrix
        if not isinstance(self._simultaneous, Sparse):
            return weighted_product(first, self.shares[left] * self.weights * self.shares[right], second).assembled()
        return first.transposed().times(self._simultaneous.scaled(self.shares[left], self.shares[right]).times(second))

    def _across_time_times(self, factor: float, dy: Array, du: Array) -> Pair:
        assert self._across_time is not None
        states, controls = self.layouts
        parts, into = states.unpack(dy) | controls.unpack(du), states.zeros() | controls.zeros()
        changes = (self.shares[k] * (self.readings[k].matrix @ self.state.change(k, parts)) for k in self.points)
        change = summed(self.partition.time, sum(changes, np.zeros(len(self.values))))
        self._add_restricted(factor * (self._across_time @ change), into)
        return Pair(states.pack(into), controls.pack(into))
