"""Evaluating an expression in the state at points."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from kktsolve.errors import ProblemError
from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of, switches_on, terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, summed

# A point may lie this far outside a cell, in reference coordinates. Firedrake's default is half a cell.
_TOLERANCE = 1e-6


class Sensors:
    """Some points in a mesh. This rank evaluates those of the numbers ``own``; ``is_found`` marks all that any does."""

    def __init__(self, mesh: Any, points: Array) -> None:
        places, place_of = np.unique(points, axis=0, return_inverse=True)
        place_of, tolerance = place_of.ravel(), mesh.tolerance
        try:
            cloud = fd.VertexOnlyMesh(mesh, places, missing_points_behaviour="ignore", tolerance=_TOLERANCE)
        finally:
            mesh.tolerance = tolerance
        self.comm, self.space = mesh.comm, fd.FunctionSpace(cloud, "DG", 0)
        numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        internals.write(numbers, np.arange(internals.node_count(numbers.function_space())))
        local_places = internals.read(fd.Function(self.space).interpolate(numbers)).round().astype(int)
        self.is_found = summed(mesh.comm, np.bincount(local_places, minlength=len(places)))[place_of] > 0
        local_row = np.full(len(places), -1)
        local_row[local_places] = np.arange(len(local_places))
        self.own = np.flatnonzero(local_row[place_of] >= 0)
        self._rows = local_row[place_of[self.own]]

    def values(self, quantity: Any) -> Array:
        """Return the quantity at this rank's points, one component after the other."""
        at_places = (fd.Function(self.space).interpolate(entry) for entry in components_of(quantity))
        return np.concatenate([internals.read(function)[self._rows] for function in at_places])

    def matrix(self, quantity: Any, state: fd.Function) -> Sparse:
        """Return the derivative of ``values`` by the coefficients of the state."""
        components, size = components_of(quantity), internals.node_count(self.space)
        fields = range(len(state.function_space()))
        whole = block_matrix(self.comm, [[self._block(entry, state, i) for i in fields] for entry in components])
        columns = np.add.outer(size * np.arange(len(components)), self._rows).ravel()
        choice = sp.csr_matrix(
            (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), whole.shape[0])
        )
        return Sparse.from_local(self.comm, choice).times(whole)

    def _block(self, expression: Any, state: fd.Function, field: int) -> Sparse:
        whole = state.function_space()
        space = whole[field].collapse() if len(whole) > 1 else whole
        direction = fd.Constant(1.0) if spaces.is_real(space) else fd.TrialFunction(space)
        if len(whole) > 1:
            pieces = [components_of(direction) if i == field else [0] * sub.value_size for i, sub in enumerate(whole)]
            direction = ufl.as_vector([entry for piece in pieces for entry in piece])
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(expression, state, direction))
        if state in terminals(derivative) or switches_on(expression, [state]):
            raise ProblemError("The observed quantity must be linear in the state, up to an offset.")
        if spaces.is_real(space):
            column = internals.read(fd.Function(self.space).interpolate(derivative))
            return Sparse.from_rows(self.comm, sp.csr_matrix(column[:, None]), spaces.field_sizes(whole)[field])
        if not ufl.algorithms.extract_arguments(derivative):
            shape = internals.node_count(self.space), spaces.field_sizes(space)[0]
            return Sparse.from_local(self.comm, sp.csr_matrix(shape))
        return Sparse(self.comm, fd.assemble(fd.interpolate(derivative, self.space), mat_type="aij").petscmat)
