"""A mesh of simplices in plain arrays, and as a file for Gmsh or in STL."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array

EXTERIOR = "on_boundary"
# Gmsh's numbers for the simplices with two, three and four vertices.
_GMSH_TYPES = {2: 1, 3: 2, 4: 4}


def facets_of(cells: Array, marks: Array) -> Array:
    """Return the vertices of the marked facets of some cells, and last the vertex that each faces."""
    rows, facing = np.nonzero(marks)
    corners = cells.shape[1]
    orders = np.array([[*(k for k in range(corners) if k != last), last] for last in range(corners)])
    return cells[rows[:, None], orders[facing]]


def area_vectors(points: Array, facets: Array) -> Array:
    """Return the normal of each facet, as long as the facet is large."""
    edges = points[facets[:, 1 : points.shape[1]]] - points[facets[:, :1]]
    return edges[:, 0, ::-1] * [1, -1] if points.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2


def turned(simplices: Array, marks: Array) -> Array:
    """Return simplices with the other orientation where they are marked."""
    return np.where(marks[:, None], simplices[:, [1, 0, *range(2, simplices.shape[1])]], simplices)


def outward(points: Array, facets: Array) -> Array:
    """Orient facets away from the vertex that they face, and leave that out."""
    inward = points[facets[:, -1]] - points[facets[:, 0]]
    return turned(facets[:, :-1], (area_vectors(points, facets) * inward).sum(axis=1) > 0)


class WholeMesh(NamedTuple):
    """``regions`` marks the cells of each marker, and ``facets`` lists the facets of each, and the exterior ones."""

    points: Array
    cells: Array
    regions: dict[int, Array]
    facets: dict[Any, Array]

    @classmethod
    def of(cls, mesh: Any) -> WholeMesh:
        """Gather a mesh on its first rank. The others get an empty one."""

        def gathered(own: Array) -> Array:
            return np.concatenate(mesh.comm.gather(own) or [own[:0]])

        own = internals.cell_vertices(mesh)
        points = gathered(internals.read(mesh.coordinates).reshape(-1, mesh.geometric_dimension))
        cells, facets = gathered(own), {}
        for marker, marks in internals.facet_marks(mesh).items():
            found = outward(points, gathered(facets_of(own, marks)))
            facets[marker] = found[np.unique(np.sort(found), axis=0, return_index=True)[1]]
        regions = {marker: gathered(marks) for marker, marks in internals.cell_marks(mesh).items()}
        return cls(
            points, turned(cells, np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0), regions, facets
        )

    def groups(self, is_cells: bool) -> list[tuple[tuple[int, ...], Array]]:
        """Return the cells, or the marked and the exterior facets, in groups that have the same markers."""
        if is_cells:
            simplices, markers = self.cells, [*self.regions]
            marks = np.reshape([*self.regions.values()], (len(markers), len(simplices))).T
        else:
            markers, listed = [each for each in self.facets if each != EXTERIOR], np.vstack([*self.facets.values()])
            _, first, places = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
            owners = np.repeat(np.array([*self.facets], object), [*map(len, self.facets.values())])
            simplices, marks = listed[first], np.zeros((len(first), len(markers)), bool)
            for column, marker in enumerate(markers):
                marks[places.ravel()[owners == marker], column] = True
        kinds, numbers = np.unique(np.column_stack([marks, np.ones(len(marks))]), axis=0, return_inverse=True)
        return [
            (
                tuple(marker for marker, has in zip(markers, kind[:-1], strict=True) if has),
                simplices[numbers.ravel() == k],
            )
            for k, kind in enumerate(kinds)
        ]


def write_gmsh(mesh: WholeMesh, path: Path) -> None:
    """Write format 4.1, in which cells may have several physical tags. A facet stands once for each of its own."""
    size, dimension = mesh.points.shape
    points = np.pad(mesh.points, ((0, 0), (0, 3 - dimension)))
    groups: dict[int, list[tuple[tuple[int, ...], Array]]] = {
        dimension - 1: [((marker,), each) for marker, each in mesh.facets.items() if marker != EXTERIOR and len(each)],
        dimension: mesh.groups(True),
    }
    elements = sum(len(simplices) for each in groups.values() for _, simplices in each)
    with path.open("w", encoding="ascii") as file:
        print("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities", file=file)
        print(*(len(groups.get(each, ())) for each in range(4)), file=file)
        for each in groups.values():
            for tag, (markers, simplices) in enumerate(each, start=1):
                corners = points[simplices.ravel()]
                print(tag, *corners.min(axis=0), *corners.max(axis=0), len(markers), *markers, 0, file=file)
        print(f"$EndEntities\n$Nodes\n1 {size} 1 {size}\n{dimension} 1 0 {size}", file=file)
        np.savetxt(file, np.arange(size) + 1, "%d")
        np.savetxt(file, points, "%.17g")
        print(f"$EndNodes\n$Elements\n{sum(map(len, groups.values()))} {elements} 1 {elements}", file=file)
        first = 1
        for own, each in groups.items():
            for tag, (_, simplices) in enumerate(each, start=1):
                print(own, tag, _GMSH_TYPES[own + 1], len(simplices), file=file)
                np.savetxt(file, np.column_stack([first + np.arange(len(simplices)), simplices + 1]), "%d")
                first += len(simplices)
        print("$EndElements", file=file)


def write_stl(mesh: WholeMesh, path: Path) -> None:
    """Write the boundary of a solid, or the cells of a plane domain."""
    dimension = mesh.points.shape[1]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - dimension)))
    triangles = mesh.cells if dimension == 2 else mesh.facets[EXTERIOR]
    normals, three = area_vectors(points, triangles), " %.17g" * 3
    rows = np.hstack([normals / np.linalg.norm(normals, axis=1, keepdims=True), points[triangles].reshape(-1, 9)])
    layout = "\n".join([f"facet normal{three}", "outer loop", *[f"vertex{three}"] * 3, "endloop", "endfacet"])
    np.savetxt(path, rows, layout, header="solid shape", footer="endsolid shape", comments="")


WRITERS: dict[str, Callable[[WholeMesh, Path], None]] = {".msh": write_gmsh, ".stl": write_stl}
