"""Small shape problems that several test files use."""

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, Function, conditional, dot, dx, grad, inner

import kktsolve as kkt


def ellipse(refine=2, stretch=1.3, size=1.0, **options):
    mesh = fd.UnitDiskMesh(refine, **options)
    mesh.coordinates.dat.data[:] *= [size * stretch, size / stretch]
    return mesh


def marked(mesh, facets=(), cells=()):
    """Return the mesh with markers, each given with its condition on the coordinates."""
    x, spaces = fd.SpatialCoordinate(mesh), [("HDiv Trace", 0)] * len(facets) + [("DG", 0)] * len(cells)
    pairs = zip(spaces, [*dict(facets).values(), *dict(cells).values()], strict=True)
    marks = [Function(fd.FunctionSpace(mesh, *space)).interpolate(conditional(at(x), 1, 0)) for space, at in pairs]
    return fd.RelabeledMesh(mesh, marks, [*facets, *cells])


def torsion(mesh, area=np.pi, degree=2, source=1.0, moving="on_boundary", walls="on_boundary", **shape):
    """Return the arguments of Saint-Venant's problem, for a test to change."""
    V = fd.FunctionSpace(mesh, "P", degree)
    y, v = Function(V), fd.TestFunction(V)
    return {
        "objective": -y * dx,
        "equation": (inner(grad(y), grad(v)) - Constant(source) * v) * dx,
        "state": y,
        "control": kkt.Shape(mesh, moving, **shape),
        "bcs": DirichletBC(V, 0, walls),
        "constraints": [kkt.IntegralConstraint(1 * dx(mesh), equals=area, name="area")],
    }


def points(mesh, marker=None):
    """Return the vertices of all ranks, or those on some facets."""
    own = mesh.coordinates.dat.data_ro
    if marker is not None:
        nodes = DirichletBC(mesh.coordinates.function_space(), 0, marker).nodes
        own = own[nodes[nodes < len(own)]]
    return np.vstack(mesh.comm.allgather(own))


def radii(mesh, marker="on_boundary", centre=None):
    if centre is None:
        centre = [fd.assemble(each * dx) / fd.assemble(1 * dx(mesh)) for each in fd.SpatialCoordinate(mesh)]
    return np.linalg.norm(points(mesh, marker) - centre, axis=1)


def paraboloid(mesh, centre, radius):
    """The solution of −Δy = 4 that vanishes on a circle."""
    offset = fd.SpatialCoordinate(mesh) - Constant(centre)
    return Constant(radius) ** 2 - dot(offset, offset)
