"""The least-squares term of measurements at points."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.fem.memo import Memo
from kktsolve.fem.schemes import Stationary
from kktsolve.fem.terms import Blocks
from kktsolve.fem.variables import Field, Parts, restrict_matrix
from kktsolve.linalg.operators import Sparse, block_matrix, weighted_product
from kktsolve.linalg.parallel import Array
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.observations import Observations


class Misfit:
    """The term of some ``Observations``. It has the methods of an ``Integral``."""

    is_quadratic = True

    def __init__(self, observations: Observations, state: Field, scheme: Stationary, memo: Memo) -> None:
        observations.check()
        self.observations, self.state, self.partition = observations, state, state.segment.partition
        times = observations.times
        if times is not None and len(scheme.times) == 1:
            raise ProblemError("The observations have times, but the problem is stationary.")
        times = np.full(len(observations.points), scheme.times[-1]) if times is None else times
        margin = 1e-9 * np.ptp(scheme.times)
        outside = (times < scheme.times[0] - margin) | (times > scheme.times[-1] + margin)
        observations.refuse(outside, f"The time lies outside [{scheme.times[0]:g}, {scheme.times[-1]:g}]")

        key = "evaluation", state.function, observations.of, observations.points.tobytes(), observations.values.shape
        self.evaluation, self.measurement, self.component = memo(key, lambda: _evaluation(observations, state))
        points, earlier = scheme.sample(times)
        self.shares: dict[int, Array] = {}
        for point in np.unique([points, np.where(earlier > 0, points - 1, points)]).tolist():
            share = np.where(points == point, 1 - earlier, 0) + np.where(points - 1 == point, earlier, 0)
            self.shares[point] = share[self.measurement]
        self.points = [point for point in self.shares if point in self.partition.owned]
        self.values = self.observations.values[self.measurement, self.component]
        self.weights = self.observations.weights[self.measurement]
        self._hessians: dict[Any, Sparse] = {}

    def _misfit(self, parts: Parts) -> Array:
        predicted = np.zeros(len(self.values))
        for point in self.points:
            predicted += self.shares[point] * (self.evaluation @ self.state.coefficients(point, parts))
        return self.partition.time.allreduce(predicted) - self.values

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        whole = self.partition.space.allreduce(float(self.weights @ self._misfit(parts) ** 2)) / 2
        return whole / self.partition.time.size

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None) -> None:
        weighted = self.weights * self._misfit(parts)
        for point in self.points:
            vector = self.evaluation.transpose_times(self.shares[point] * weighted)
            for link in self.state.links:
                if (slot := link.slot(point)) is not None:
                    into[link.segment][slot] += link.restrict(vector)

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        links = self.state.links
        for left, right in ((j, k) for j in self.points for k in (j - 1, j, j + 1) if k in self.shares):
            weights = self.shares[left] * self.weights * self.shares[right]
            if not self.partition.space.allreduce(int(np.count_nonzero(weights))):
                continue
            for row, column in ((row, column) for row in links for column in links):
                row_slot, column_slot, key = row.slot(left), column.slot(right), (left, right, row, column)
                if row_slot is None or column_slot is None:
                    continue
                if key not in self._hessians:
                    whole = weighted_product(self.evaluation, weights, self.evaluation).assembled()
                    self._hessians[key] = restrict_matrix(whole, row, column)
                into.add(row.segment, column.segment, self._hessians[key], (row_slot, column_slot, factor))


def _evaluation(observations: Observations, state: Field) -> tuple[Sparse, Array, Array]:
    """Return the matrix from the state to the observed values, and each local row's measurement and component."""
    mesh = spaces.mesh_of(state.function)
    observed = state.function if observations.of is None else observations.of
    components = components_of(observed)
    if observations.points.shape[1] != mesh.geometric_dimension:
        raise ProblemError(
            f"The observation points have {observations.points.shape[1]} coordinates, but the mesh has "
            f"{mesh.geometric_dimension}."
        )
    if observations.values.shape[1] != len(components):
        raise ProblemError(
            f"Each observation has {observations.values.shape[1]} value(s), but the observed quantity has "
            f"{len(components)} components. Say what was measured with of=."
        )
    if terminals(observed) != {state.function}:
        raise ProblemError("The observed quantity must be made of the state alone, such as y, y[0] or grad(y).")

    places, place_of = np.unique(observations.points, axis=0, return_inverse=True)
    cloud = fd.VertexOnlyMesh(mesh, places, missing_points_behaviour="ignore", tolerance=1e-6)
    values = fd.FunctionSpace(cloud, "DG", 0)
    numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    internals.write(numbers, np.arange(internals.node_count(numbers.function_space())))
    local_places = internals.read(fd.Function(values).interpolate(numbers)).round().astype(int)
    found = np.concatenate(mesh.comm.allgather(local_places))
    observations.refuse(~np.isin(place_of, found), "The point lies outside the mesh")

    rows = [[_point_matrix(entry, state, field, values) for field in range(len(state.space))] for entry in components]
    at_places = block_matrix(mesh.comm, rows)
    local_row = np.full(len(places), -1)
    local_row[local_places] = np.arange(len(local_places))
    mine = np.flatnonzero(local_row[place_of.ravel()] >= 0)
    measurement, component = np.tile(mine, len(components)), np.repeat(np.arange(len(components)), len(mine))
    columns = component * len(local_places) + local_row[place_of.ravel()[measurement]]
    choice = sp.csr_matrix(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), at_places.shape[0])
    )
    return Sparse.from_local(mesh.comm, choice).times(at_places), measurement, component


def _point_matrix(expression: Any, state: Field, field: int, values: Any) -> Sparse:
    space = state.space[field].collapse() if len(state.space) > 1 else state.space
    direction = fd.TrialFunction(space)
    if len(state.space) > 1:
        pieces = [components_of(direction) if i == field else [0] * sub.value_size for i, sub in enumerate(state.space)]
        direction = ufl.as_vector([entry for piece in pieces for entry in piece])
    derivative = ufl.algorithms.expand_derivatives(ufl.derivative(expression, state.function, direction))
    if terminals(derivative):
        raise ProblemError("The observed quantity must be linear in the state.")
    if not ufl.algorithms.extract_arguments(derivative):
        return Sparse.from_local(
            state.comm, sp.csr_matrix((internals.node_count(values), spaces.field_sizes(space)[0]))
        )
    return Sparse(state.comm, fd.assemble(fd.interpolate(derivative, values), mat_type="aij").petscmat)
