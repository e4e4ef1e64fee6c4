"""The smooth field that some linear elements seem to sample."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from kktsolve.problem import spaces
from kktsolve.problem.expressions import as_shape, components_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import count


def can_recover(function: fd.Function) -> bool:
    space, mesh = function.function_space(), spaces.mesh_of(function)
    is_linear = (
        len(space) == 1 and spaces.scalar_element(space).family() in ("Lagrange", "Q") and spaces.degree(space) == 1
    )
    is_flat = mesh.topological_dimension == mesh.geometric_dimension and spaces.is_continuous(
        mesh.coordinates.function_space()
    )
    return is_linear and is_flat and not count(mesh.comm, ~np.isfinite(internals.read(function)))


def recovered(function: fd.Function, richer: fd.FunctionSpace) -> fd.Function:
    """Return the quadratic with the same values at the vertices, and the mean gradients there (Zienkiewicz and Zhu)."""
    mesh, scalars = spaces.mesh_of(function), spaces.scalar_space(function.function_space())
    vectors, x, dx = (
        fd.VectorFunctionSpace(mesh, scalars.ufl_element()),
        fd.SpatialCoordinate(mesh),
        fd.dx(mesh, degree=2),
    )
    masses, entries = internals.read(fd.assemble(fd.TestFunction(scalars) * dx)), []
    for entry in components_of(function):
        moments = internals.read(fd.assemble(fd.dot(fd.grad(entry), fd.TestFunction(vectors)) * dx))
        internals.write(slope := fd.Function(vectors), moments / masses.repeat(len(x)))
        entries.append(entry + (fd.dot(slope, x) - spaces.interpolant(fd.dot(slope, x), scalars)) / 2)
    return fd.Function(richer, name=function.name()).interpolate(as_shape(entries, function.ufl_shape))
