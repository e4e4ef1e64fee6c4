"""The shapes near one mesh, by the motion of its boundary along the normals.

The other vertices, and the boundary's along itself, follow as in an elastic body. These are the deformations of Etling,
Herzog, Loayza and Wachsmuth, "First and second order shape optimization based on restricted mesh deformations".
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kktsolve.fem.shapes.cells import Cells
from kktsolve.fem.shapes.surface import Surface
from kktsolve.linalg.operators import Sparse
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.state_solvers import SpatialSolver
from kktsolve.runtime.parallel import Array, anywhere

# The extension defines the shape. The metric only preconditions.
RTOL, _RIESZ_RTOL = 1e-11, 1e-8
# A vertex faces a wall of the box if its normal has this component towards it.
_FACING = 0.5**0.5


def _times(projectors: Array, values: Array) -> Array:
    return np.einsum("nij,nj->ni", projectors, values.reshape(projectors.shape[:2])).ravel()


class Chart:
    """A motion has one number for each of this rank's moving ``nodes``, along its entry of ``normals``.

    ``areas`` are their shares of the boundary, and ``room`` says how far the box lets each go, either way.
    ``length`` is the radius of a ball with as much boundary.
    """

    def __init__(self, surface: Surface, cells: Cells, level: Level, box: Array, centre: Array, prefix: str) -> None:
        self.cells, self.level, self.centre, self.prefix = cells, level, centre, f"{prefix}shape_"
        points, dimension, is_own = surface.points(centre), surface.dimension, surface.is_moving[surface.own]
        normals, areas = surface.normals(points)
        self.area = float(areas.sum())
        self.length = (self.area / (2 * np.pi * (dimension - 1))) ** (1 / (dimension - 1))
        own, self.nodes = surface.own[is_own], surface.nodes[is_own]
        self.areas, self.normals, freedoms = areas[own], normals[own], surface.freedoms[own]
        self.spacings = self.areas ** (1 / (dimension - 1))
        self._meet_box(box[:, None] - points[own], freedoms)

        self.freedoms = np.tile(np.eye(dimension), (surface.size, 1, 1))
        self.freedoms[surface.nodes] = surface.freedoms[surface.own]
        self.freedoms[self.nodes] = freedoms
        self._along = 0 * self.freedoms
        self._along[self.nodes] = np.einsum("ni,nj->nij", self.normals, self.normals)
        self._slips = self.freedoms - self._along
        self._rtol, self._last = RTOL, dict[float, tuple[Array, Array]]()

    @contextmanager
    def products_to(self, rtol: float) -> Iterator[None]:
        """Within the block, solves with the elastic body have this tolerance."""
        found, self._rtol = self._rtol, rtol
        try:
            yield
        finally:
            self._rtol = found

    def _meet_box(self, gaps: Array, freedoms: Array) -> None:
        """Next to a wall, a vertex must not slip towards it, so that its room is exact."""
        is_near = np.min(gaps * np.array([-1, 1])[:, None, None], axis=0) < self.spacings[:, None]
        is_facing = is_near & (abs(self.normals) > _FACING) & (is_near.sum(axis=1, keepdims=True) == 1)
        is_facing &= np.einsum("nii->ni", freedoms) > 1 - 1e-10
        self.normals = np.where(is_facing.any(axis=1, keepdims=True), np.sign(self.normals) * is_facing, self.normals)
        is_held = is_near.any(axis=1) & ~is_facing.any(axis=1)
        freedoms[is_held] = np.einsum("ni,nj->nij", self.normals, self.normals)[is_held]
        is_crossing = abs(self.normals) > 1e-8
        reaches = np.sort(gaps / np.where(is_crossing, self.normals, 1), axis=0)
        lower, upper = (
            reaches[0].max(axis=1, initial=-np.inf, where=is_crossing),
            reaches[1].min(axis=1, initial=np.inf, where=is_crossing),
        )
        self.room = np.minimum(lower, upper), upper

    @cached_property
    def stiffness(self) -> Sparse:
        return self.cells.elasticity(self.centre)

    def _solver(self, projectors: Array, springs: Array) -> SpatialSolver:
        """Return a solver within the ranges of the projectors, with further blocks on the diagonal."""
        size, dimension, _ = projectors.shape

        def matrix(blocks: Array) -> Sparse:
            whole = sp.bsr_matrix((blocks, np.arange(size), np.arange(size + 1)), (size * dimension,) * 2)
            return Sparse.from_local(self.cells.comm, whole)

        diagonal = self.stiffness.diagonal().reshape(size, dimension).mean(axis=1)[:, None, None]
        held = matrix(springs + diagonal * (np.eye(dimension) - projectors))
        operator = self.stiffness.galerkin(matrix(projectors)) + held
        solver = SpatialSolver(operator.assembled(), self.level, self.prefix)
        solver.purpose = "the motion of the mesh"
        return solver

    @cached_property
    def _slip_solver(self) -> SpatialSolver:
        return self._solver(self._slips, 0 * self._slips)

    @cached_property
    def _free_solver(self) -> SpatialSolver:
        springs = self._along.copy()
        springs[self.nodes] *= (self.areas / self.length)[:, None, None]
        return self._solver(self.freedoms, springs)

    def _relaxed(self, force: Array) -> Array:
        return _times(self._slips, self._slip_solver.solve(_times(self._slips, force), self._rtol))

    def spread(self, motion: Array) -> Array:
        """Return the vectors along the normals, and zero elsewhere."""
        vectors = np.zeros(self.freedoms.shape[:2])
        vectors[self.nodes] = motion[:, None] * self.normals
        return vectors.ravel()

    def normal_part(self, vectors: Array) -> Array:
        return (vectors.reshape(self.freedoms.shape[:2])[self.nodes] * self.normals).sum(axis=1)

    def extended(self, motion: Array) -> Array:
        """Return the displacement of all vertices. Several products in a row need the same."""
        comm, last = self.cells.comm, self._last.get(self._rtol)
        if not anywhere(comm, motion.any()):
            return np.zeros(len(self.centre))
        if last is None or anywhere(comm, not np.array_equal(last[0], motion)):
            vectors = self.spread(motion)
            last = self._last[self._rtol] = motion.copy(), vectors - self._relaxed(self.stiffness @ vectors)
        return last[1]

    def restricted(self, force: Array) -> Array:
        """Apply the transpose of ``extended``."""
        if not anywhere(self.cells.comm, force.any()):
            return np.zeros(len(self.nodes))
        return self.normal_part(force - self.stiffness @ self._relaxed(force))

    def metric(self, motion: Array) -> Array:
        """Return the dual of a motion in the elastic energy, to which springs add that of a translation."""
        forces = self.normal_part(self.stiffness @ self.extended(motion)) + self.areas / self.length * motion
        return forces / (self.area * self.length)

    def riesz(self, dual: Array) -> Array:
        """Invert ``metric``."""
        vectors = self._free_solver.solve(self.spread(dual), max(self._rtol, _RIESZ_RTOL))
        return self.area * self.length * self.normal_part(vectors)
