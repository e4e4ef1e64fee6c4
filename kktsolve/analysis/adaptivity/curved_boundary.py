"""How far a curved boundary lies from the facets that stand for it."""

from __future__ import annotations

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count

# A boundary that turns by less than this at all the vertices of a facet is curved there. Any other turn is a corner.
_GENTLE, _STRAIGHT = np.radians(35), 1e-12


class Bulge(NamedTuple):
    """The ``volumes`` between the curve and each cell, and a ``displacement`` of the vertices that sweeps as much."""

    volumes: Array
    displacement: Array


def has_plain_facets(mesh: Any) -> bool:
    space = mesh.coordinates.function_space()
    is_flat = mesh.topological_dimension == mesh.geometric_dimension
    return is_flat and not mesh.extruded and spaces.degree(space) == 1


def bulge(mesh: Any) -> Bulge | None:
    """The curve is the quadratic that fits the normals at the vertices (Boubekeur and Alexa, "Phong tessellation")."""
    vectors, dimension = mesh.coordinates.function_space(), mesh.geometric_dimension
    if dimension == 1 or not (has_plain_facets(mesh) and spaces.is_continuous(vectors)):
        return None
    scalars, ds, area = spaces.scalar_space(vectors), fd.ds(domain=mesh, degree=3), fd.FacetArea(mesh)

    def tested(value: Any, space: Any = scalars) -> Array:
        return internals.read(fd.assemble(fd.inner(value, fd.TestFunction(space)) * ds))

    def function(values: Array, space: Any = scalars) -> fd.Function:
        internals.write(found := fd.Function(space), values.ravel())
        return found

    def summed_normals(power: float) -> Array:
        return tested(fd.FacetNormal(mesh) / area**power, vectors).reshape(-1, dimension)

    lengths, facets = np.linalg.norm(summed_normals(1), axis=1), tested(1 / area)
    is_bent = (lengths < (1 - _STRAIGHT) * facets) & (lengths > np.cos(_GENTLE / 2) * facets)
    if not count(mesh.comm, is_bent):
        return None
    # With these weights the normals of a circle are exact, however its vertices are spaced.
    normals = summed_normals(dimension / (dimension - 1)) * is_bent[:, None]
    normals[is_bent] /= np.linalg.norm(normals[is_bent], axis=1, keepdims=True)
    offsets = function((normals * internals.read(mesh.coordinates).reshape(normals.shape)).sum(axis=1))
    height = (offsets - fd.dot(function(normals, vectors), fd.SpatialCoordinate(mesh))) / 2
    height *= fd.conditional(function(1.0 * is_bent) > 1 - 1e-6, 1, 0)
    lifts = np.divide(tested(height), tested(fd.Constant(1.0)), out=np.zeros(len(is_bent)), where=is_bent)
    volumes = tested(abs(height), fd.FunctionSpace(mesh, "DG", 0))
    return Bulge(volumes, (lifts[:, None] * normals).ravel()) if count(mesh.comm, volumes) else None
