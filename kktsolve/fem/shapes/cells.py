"""How a displacement strains the cells, and the barrier that keeps them from collapsing."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.forms.compiled import CompiledForm
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array

# The barrier acts below this quality, which a cell has when it is stretched twenty times more one way than the other.
BARRIER_FROM = 0.1


def quality(F: Array) -> Array:
    """Return the mean ratio of each cell's map: 1 if it keeps the angles, and 0 if it flattens the cell."""
    dimension = F.shape[1]
    return np.linalg.det(F) / ((F**2).sum(axis=(1, 2)) / dimension) ** (dimension / 2)


class Cells:
    """Its forms have Functions of their own, so that no evaluation touches the user's."""

    def __init__(self, mesh: Any, cache: FormCache) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.work = Displacement.on(mesh)
        self.tensors: dict[Any, Any] = cache("tensors", dict)
        self.space, self._stiffening = self.work.function_space(), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        self._nodes = internals.cell_nodes(self.space)[: internals.cell_count(mesh)]
        self._inverse_edges = np.linalg.inv(self._edges(internals.read(mesh.coordinates)))
        self._F = fd.Identity(self.dimension) + fd.grad(self.work)

    def _edges(self, values: Array) -> Array:
        internals.write(self.work, values)
        corners = internals.read_with_ghosts(self.work)[self._nodes]
        return (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)

    def maps(self, displacement: Array) -> Array:
        """Return F = I + ∇d for each of this rank's cells."""
        return np.eye(self.dimension) + self._edges(displacement) @ self._inverse_edges

    def _matrix(self, form: CompiledForm, displacement: Array) -> Sparse:
        internals.write(self.work, displacement)
        return Sparse(self.comm, form.assemble()[0, 0]).submatrix(None, None)

    @cached_property
    def _elasticity(self) -> CompiledForm:
        """Without the skew part, a disc could turn freely."""
        trial, test = (fd.grad(each(self.space)) * fd.inv(self._F) for each in (fd.TrialFunction, fd.TestFunction))
        energy = fd.inner(trial, test) + fd.inner(trial.T, test) / 2
        return CompiledForm(self._stiffening * energy * fd.det(self._F) * fd.dx(degree=0), self.tensors, 2)

    def elasticity(self, displacement: Array) -> Sparse:
        """Return the stiffness matrix of the moved mesh. A cell is the stiffer the more it has been distorted."""
        places = internals.cell_nodes(self._stiffening.function_space())[: len(self._nodes), 0]
        values = np.empty(len(places))
        values[places] = 1 / quality(self.maps(displacement))
        internals.write(self._stiffening, values)
        return self._matrix(self._elasticity, displacement)

    @cached_property
    def _barrier(self) -> CompiledForm:
        """That of Li et al., "Incremental potential contact", which sets in with two continuous derivatives."""
        share = fd.det(self._F) / (fd.inner(self._F, self._F) / self.dimension) ** (self.dimension / 2) / BARRIER_FROM
        density = ufl.conditional(share < 1, -BARRIER_FROM * (1 - share) ** 2 * fd.ln(share), 0)
        return CompiledForm(density * fd.dx(domain=spaces.mesh_of(self.work), degree=0), self.tensors)

    def barrier(self, displacement: Array) -> float:
        internals.write(self.work, displacement)
        return float(self._barrier.assemble())

    def barrier_gradient(self, displacement: Array) -> Array:
        internals.write(self.work, displacement)
        return self._barrier.by([self.work]).assemble()

    def barrier_hessian(self, displacement: Array) -> Sparse:
        return self._matrix(self._barrier.by([self.work]).by([self.work]), displacement)
