"""The facets of a shape that move, slide or stay. They are few, so every rank holds them all."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from kktsolve.errors import ProblemError
from kktsolve.problem.shapes.shape import Freedom
from kktsolve.problem.shapes.whole_mesh import EXTERIOR, area_vectors, facets_of, outward, turned
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, first_index, summed

# Normals that differ by less than the root of this belong to one plane.
_FLAT = 1e-10


def _alike(facets: Array) -> Array:
    """Orient facets so that neighbours agree: each has two copies, and those that agree are connected."""
    size, corners = facets.shape
    facets = np.sort(facets)
    ridges = np.vstack([np.delete(facets, k, axis=1) for k in range(corners)])
    _, numbers, counts = np.unique(ridges, axis=0, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(counts[numbers.ravel()] == 2)
    (left, own), (right, other) = (
        divmod(each, size) for each in shared[np.argsort(numbers.ravel()[shared])].reshape(-1, 2).T
    )
    differs = (left + right + 1) % 2
    rows, columns = np.append(own, own + size), np.append(other + size * differs, other + size * (1 - differs))
    _, labels = connected_components(sp.coo_array((np.ones(len(rows)), (rows, columns)), (2 * size,) * 2), False)
    return turned(facets, labels[:size] > labels[size:])


def _sides(points: Array, facets: Array, others: Array) -> Array:
    """Return on which side of its facet each of the ``others`` lies."""
    return np.sign((area_vectors(points, facets) * (points[others] - points[facets[:, 0]])).sum(axis=1))


def _pierce(points: Array, segments: Array, facets: Array) -> Array:
    """Mark the segments that pass through the inside of their facet."""
    is_across = _sides(points, facets, segments[:, 0]) * _sides(points, facets, segments[:, 1]) < 0
    if points.shape[1] == 2:
        return is_across & (_sides(points, segments, facets[:, 0]) * _sides(points, segments, facets[:, 1]) < 0)
    turns = sum(_sides(points, np.column_stack([segments, facets[:, k]]), facets[:, k - 1]) for k in range(3))
    return is_across & (abs(turns) == 3)


class Surface:
    """Its vertices have numbers of their own. This rank has those that are ``own``, as its ``nodes``.

    ``freedoms`` projects onto the directions in which each vertex may go, and ``is_moving`` marks the controlled ones.
    """

    def __init__(self, mesh: Any, freedom: Freedom) -> None:
        self.comm, self.dimension = mesh.comm, mesh.geometric_dimension
        cells, marks = internals.cell_vertices(mesh), internals.facet_marks(mesh)

        def marked(markers: Any) -> Array:
            return np.any([marks[each] for each in markers if each in marks] or [0 * marks[EXTERIOR]], axis=0)

        is_outside, is_sliding = marks[EXTERIOR], marked(freedom.sliding)
        is_moving = marked({*freedom.moving} - {EXTERIOR}) | (marked(freedom.moving) & ~is_sliding)
        is_sliding &= ~is_moving
        is_fixed = (is_outside | marked(freedom.walls)) & ~is_moving & ~is_sliding
        kinds = is_outside, is_moving & is_outside, is_moving & ~is_outside, is_sliding, is_fixed
        lists = [np.vstack(self.comm.allgather(facets_of(cells, each))) for each in kinds]
        on_borders = self._borders(mesh, cells, freedom, (is_moving | is_sliding) & ~is_outside)
        self.numbers = np.unique(np.concatenate([*map(np.ravel, lists), on_borders]))
        exterior, outer, inner, sliding, fixed = (np.searchsorted(self.numbers, each) for each in lists)

        coordinates = internals.read(mesh.coordinates)
        self.size, first = (
            len(coordinates) // self.dimension,
            first_index(self.comm, len(coordinates) // self.dimension),
        )
        self.own = np.flatnonzero((first <= self.numbers) & (self.numbers < first + self.size))
        self.nodes, self.reference = self.numbers[self.own] - first, coordinates
        points = self.points(0 * coordinates)
        self.exterior = outward(points, exterior)
        self.moving = np.vstack([outward(points, outer), _alike(np.unique(np.sort(inner[:, :-1]), axis=0))])
        self.freedoms = self._freedoms(points, sliding[:, :-1])
        self.freedoms[fixed[:, :-1].ravel()] = self.freedoms[np.searchsorted(self.numbers, on_borders)] = 0
        self.is_moving = np.isin(np.arange(len(points)), self.moving) & self.freedoms.any(axis=(1, 2))
        if not self.is_moving.any():
            raise ProblemError("No vertex of the Shape can move: all of them lie on a fixed boundary too.")
        if len(sliding) and not self.freedoms[sliding[:, :-1]].any():
            raise ProblemError("No vertex of the Shape can slide. A sliding boundary must be flat.")
        is_on_surface = np.isin(cells, np.concatenate([each[:, :-1].ravel() for each in lists]))
        self.is_ear = is_on_surface.all(axis=1)

    def _borders(self, mesh: Any, cells: Array, freedom: Freedom, is_named: Array) -> Array:
        """Return the vertices between a region and the rest, where no marker says how they go."""
        regions, found = internals.cell_marks(mesh), [np.zeros(0, int)]
        size = summed(self.comm, internals.node_count(mesh.coordinates.function_space()))

        def touched(vertices: Array) -> Array:
            return summed(self.comm, np.bincount(vertices.ravel(), minlength=size)) > 0

        for marks in (regions[each] for each in freedom.regions if each in regions):
            is_free = touched(facets_of(cells, is_named)[:, :-1])
            found.append(np.flatnonzero(touched(cells[marks]) & touched(cells[~marks]) & ~is_free))
        return np.concatenate(found)

    def _freedoms(self, points: Array, sliding: Array) -> Array:
        normals, walls = area_vectors(points, sliding), np.zeros((len(points), self.dimension, self.dimension))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        np.add.at(walls, sliding, np.einsum("fi,fj->fij", normals, normals)[:, None])
        values, vectors = np.linalg.eigh(walls)
        return np.einsum("nik,nk,njk->nij", vectors, values < _FLAT, vectors)

    def points(self, displacement: Array) -> Array:
        points = np.zeros((len(self.numbers), self.dimension))
        points[self.own] = (self.reference + displacement).reshape(-1, self.dimension)[self.nodes]
        return summed(self.comm, points)

    def normals(self, points: Array) -> tuple[Array, Array]:
        """Return for each vertex the direction in which it changes the volume most, and its share of the area."""
        vectors, normals, areas = area_vectors(points, self.moving), 0 * points, np.zeros(len(points))
        np.add.at(normals, self.moving, vectors[:, None])
        np.add.at(areas, self.moving, np.linalg.norm(vectors, axis=1, keepdims=True) / self.dimension)
        normals = np.einsum("nij,nj->ni", self.freedoms, normals)
        # At the tip of a slit the two sides cancel.
        is_tip = np.linalg.norm(normals, axis=1) <= _FLAT**0.5 * areas
        normals[is_tip] = np.linalg.eigh(self.freedoms[is_tip])[1][:, :, -1]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True), areas

    @cached_property
    def _first_crossings(self) -> int:
        return self._crossings(self.points(0 * self.reference))

    def is_folded(self, displacement: Array) -> bool:
        """Return whether the boundary passes through itself, which no single cell shows."""
        return self._crossings(self.points(displacement)) > self._first_crossings

    def _crossings(self, points: Array) -> int:
        facets = self.exterior
        centres = points[facets].mean(axis=1)
        radii = np.linalg.norm(points[facets] - centres[:, None], axis=2).max(axis=1)
        # Compiled kernels switch off subnormal numbers, and SciPy's tree then never gets past a coordinate of zero.
        centres += radii.max() - centres.min()
        mine = np.arange(len(facets))[self.comm.rank :: self.comm.size]
        near = KDTree(centres).query_ball_point(centres[mine], 2 * radii[mine])
        left, right = facets[mine.repeat([*map(len, near)])], facets[np.concatenate([[], *near]).astype(int)]
        are_apart = (left[:, :, None] != right[:, None]).all(axis=(1, 2))
        left, right = left[are_apart], right[are_apart]
        crossings = (
            _pierce(points, first[:, edge], second).sum()
            for first, second in ((left, right), (right, left))
            for edge in combinations(range(self.dimension), 2)
        )
        return summed(self.comm, int(sum(crossings)))
