"""A new mesh for a shape whose cells have worn out, and the problem restated on it."""

from __future__ import annotations

import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree

from kktsolve.errors import WornMesh
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.fem.transfer.restater import SpaceChanger
from kktsolve.problem.shapes.displacement import Displacement, placed
from kktsolve.problem.shapes.shape import Freedom
from kktsolve.problem.shapes.whole_mesh import EXTERIOR, WholeMesh, write_gmsh
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.options import default_options
from kktsolve.runtime.parallel import Array, on_root

# A stored mesh keeps its name, and so tells that it is not the user's.
REMESHED = "remeshed"
# The new boundary stays within this share of the least size of a cell of the old one, and no edge is shorter.
_DEVIATION = 0.2


def has_mesher() -> bool:
    return find_spec("mmgpy") is not None


def _sizes(whole: WholeMesh) -> Array:
    """Return at each vertex the mean length of the edges."""
    ends = whole.cells[:, np.triu_indices(whole.cells.shape[1], 1)].swapaxes(0, 1).reshape(2, -1)
    lengths = np.tile(np.linalg.norm(whole.points[ends[0]] - whole.points[ends[1]], axis=1), 2)
    return np.bincount(ends.ravel(), lengths) / np.bincount(ends.ravel())


def _volume(whole: WholeMesh) -> float:
    return float(abs(np.linalg.det(whole.points[whole.cells[:, 1:]] - whole.points[whole.cells[:, :1]])).sum())


def _wanted_sizes(old: WholeMesh, origins: Array, first: WholeMesh) -> Array:
    """Cells get the size that the user gave them, scaled with the volume. That of a later mesh would keep shrinking."""
    growth = (_volume(old) / _volume(first)) ** (1 / origins.shape[1])
    return growth * _sizes(first)[KDTree(first.points).query(origins)[1]]


def _by_mmg(old: WholeMesh, sizes: Array, freedom: Freedom) -> WholeMesh:
    """Facets that do not move or slide stay as they are."""
    mmg, dimension = import_module("mmgpy._mmgpy"), old.points.shape[1]
    groups = [old.groups(is_cells) for is_cells in (True, False)]
    cells, facets = (np.vstack([each for _, each in own]).astype(np.int32) for own in groups)
    numbers = [np.repeat(np.arange(len(own)) + 1, [len(each) for _, each in own]) for own in groups]
    free = {*freedom.moving, *freedom.sliding}
    is_fixed = np.array([EXTERIOR not in free and free.isdisjoint(markers) for markers, _ in groups[1]])[numbers[1] - 1]
    if dimension == 2:
        mesh, kinds = mmg.MmgMesh2D(), ("triangles", "edges")
    else:
        mesh, kinds = mmg.MmgMesh3D(), ("tetrahedra", "triangles")
    mesh.set_mesh_size(vertices=len(old.points), **{kinds[0]: len(cells), kinds[1]: len(facets)})
    mesh.set_vertices(old.points)
    for kind, simplices, own in zip(kinds, (cells, facets), numbers, strict=True):
        getattr(mesh, f"set_{kind}")(simplices, own)
    getattr(mesh, f"set_required_{kinds[1]}")(np.flatnonzero(is_fixed).astype(np.int32))
    mesh["metric"] = sizes[:, None]
    mesh.remesh(hausd=_DEVIATION * sizes.min(), hmin=_DEVIATION * sizes.min(), verbose=-1)
    (cells, of_cells), (facets, of_facets) = (getattr(mesh, f"get_{kind}_with_refs")() for kind in kinds)
    regions, marked = (
        {marker: np.isin(own, [k + 1 for k, each in enumerate(known) if marker in each[0]]) for marker in markers}
        for own, known, markers in zip((of_cells, of_facets), groups, (old.regions, old.facets), strict=True)
    )
    return WholeMesh(mesh.get_vertices(), cells, regions, {marker: facets[marks] for marker, marks in marked.items()})


def mesh_like(whole: WholeMesh, like: Any) -> Any:
    """Return a Firedrake mesh from the arrays of the first rank."""
    with tempfile.TemporaryDirectory() as folder, default_options("", {"dm_plex_gmsh_multiple_tags": True}):
        path = like.comm.bcast(Path(folder, "shape.msh"))
        on_root(like.comm, lambda: write_gmsh(whole, path))
        parameters = internals.distribution_of(like)
        return fd.Mesh(str(path), name=REMESHED, distribution_parameters=parameters, comm=like.comm)


def remeshed(mesh: Any, origins: Array, first: WholeMesh, freedom: Freedom) -> Any:
    """Return a new mesh for the present shape of one whose vertices stem from these ``origins`` in the ``first``."""
    old, new = WholeMesh.of(mesh), []
    with placed(mesh, origins):
        places = WholeMesh.of(mesh).points
    try:
        on_root(mesh.comm, lambda: new.append(_by_mmg(old, _wanted_sizes(old, places, first), freedom)))
    except RuntimeError as error:
        raise WornMesh(f"The mesh has worn out, and the mesher has failed: {error}.") from None
    return mesh_like(next(iter(new), old), mesh)


class OnMesh(SpaceChanger):
    """Restates arguments on another mesh, which takes each Function's values from the places where it now lies."""

    def __init__(self, state: fd.Function, mesh: Any) -> None:
        super().__init__(state)
        self.mesh, self.transfer = mesh, Transfer()

    def function(self, function: fd.Function) -> fd.Function:
        if isinstance(function, Displacement):
            return Displacement.on(self.mesh)
        new = fd.Function(self.space(function.function_space()), name=function.name())
        internals.write(new, self.transfer(function, new.function_space()))
        return new

    def space(self, value: Any) -> Any:
        fields = [fd.FunctionSpace(self.mesh, field.ufl_element(), name=field.name) for field in value]
        return fd.MixedFunctionSpace(fields) if len(fields) > 1 else fields[0]

    def measure(self, value: Any) -> Any:
        return value(domain=self.mesh)

    def expression(self, value: Any) -> Any:
        found = ufl.algorithms.extract_type(value, (ufl.classes.GeometricQuantity, ufl.Argument))
        changes = self.functions | {
            each: fd.TestFunction(self(self.state).function_space())
            if isinstance(each, ufl.Argument)
            else type(each)(self.mesh)
            for each in found
        }
        if not isinstance(value, ufl.Form):
            return fd.replace(value, changes)
        return ufl.Form(
            [each.reconstruct(fd.replace(each.integrand(), changes), domain=self.mesh) for each in value.integrals()]
        )

    def sources(self, value: Any) -> Any:
        return self.restated_sources(value)
