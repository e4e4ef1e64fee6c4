"""Matrices that take a function to a finer mesh, or to another space."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.native import call
from kktsolve.runtime.parallel import Array, anywhere


def coarser_mesh(mesh: Any) -> Any:
    """Return the next coarser mesh of the hierarchy, or None."""
    hierarchy, level = internals.hierarchy_of(mesh)
    return hierarchy[int(level) - 1] if hierarchy is not None and level >= 1 and level == int(level) else None


def interpolation(source: Any, target: Any) -> Sparse:
    """Return the matrix between two spaces. Where their meshes' boundaries differ, nodes outside get zero."""
    if _is_cell_by_cell(source, target):
        return _within_cells(source, target)
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(source), target, allow_missing_dofs=True), mat_type="aij")
    return Sparse(target.mesh().comm, matrix.petscmat).pruned(1e-8)


def _is_cell_by_cell(source: Any, target: Any) -> bool:
    """Return whether two scalar spaces on one mesh are related in the same way on every cell."""
    mesh, families = target.mesh(), ("Lagrange", "Discontinuous Lagrange", "Bernstein")
    if source.mesh() is not mesh or mesh.extruded or not mesh.topological_dimension:
        return False
    are_plain = all(
        not each.value_shape and each.ufl_element().family() in families and each.ufl_element().variant() is None
        for each in (source, target)
    )
    return are_plain and (spaces.is_continuous(source) or not spaces.is_continuous(target))


def _places_in_cells(space: Any) -> tuple[Array, Array]:
    """Return for each of this rank's nodes one of its cells, and its number there."""
    cell_nodes = internals.cell_nodes(space)[: internals.cell_count(space.mesh())]
    occurrence = np.zeros(internals.node_count(space, with_ghosts=True), np.int64)
    occurrence[cell_nodes.ravel()] = np.arange(cell_nodes.size)
    return np.divmod(occurrence[: internals.node_count(space)], cell_nodes.shape[1])


def _from_table(source: Any, cells: Array, table: Array, kinds: Array) -> Sparse:
    """Return the matrix whose row i is the row ``kinds[i]`` of a table, for the source's basis on ``cells[i]``."""
    entries = sp.csr_matrix(np.where(abs(table) < 1e-10, 0, table))[kinds]
    nodes = internals.cell_nodes(source)[cells.repeat(np.diff(entries.indptr)), entries.indices]
    columns = internals.global_node_numbers(source)[nodes]
    rows = sp.csr_matrix((entries.data, columns, entries.indptr), shape=(len(cells), source.dim()))
    return Sparse.from_rows(source.mesh().comm, rows, internals.node_count(source))


def _within_cells(source: Any, target: Any) -> Sparse:
    """This takes a tenth of the time of Firedrake's way, which builds a pattern with all the pairs in each cell."""
    nodal = target if spaces.is_nodal(target) else fd.FunctionSpace(target.mesh(), "Lagrange", spaces.degree(target))
    points, (cells, numbers) = internals.reference_nodes(nodal), _places_in_cells(target)
    table = np.linalg.solve(*(internals.tabulate(each.ufl_element(), points) for each in (target, source)))
    return _from_table(source, cells, table, numbers)


def prolongation(coarse: Any, fine: Any) -> Sparse:
    """Return the matrix from a space, not mixed, to the same on the next finer mesh."""
    # Nested iteration and multigrid need the same matrices. Meshes on two communicators can be equal as keys.
    known, element = vars(fine.mesh()).setdefault("_kktsolve_prolongations", {}), spaces.scalar_element(fine)
    if element not in known:
        known[element] = _scalar_prolongation(spaces.scalar_space(coarse), spaces.scalar_space(fine))
    return known[element].repeated(internals.block_size(fine))


def _scalar_prolongation(coarse: Any, fine: Any) -> Sparse:
    mesh = fine.mesh()
    hierarchy, _ = internals.hierarchy_of(mesh)
    is_bisected = hierarchy.nested and hierarchy.refinements_per_level == 1 and not mesh.extruded
    is_bisected &= spaces.is_nodal(fine) and spaces.degree(mesh.coordinates.function_space()) == 1
    children = 2**mesh.topological_dimension * internals.cell_count(coarse.mesh())
    if anywhere(mesh.comm, not (is_bisected and internals.cell_count(mesh) == children)):
        return interpolation(coarse, fine)
    return _prolongation_after_bisection(coarse, fine)


def _prolongation_after_bisection(coarse: Any, fine: Any) -> Sparse:
    """Tabulate each parent cell's basis at its children's nodes.

    This is several times faster than interpolation between meshes, which searches for every point,
    and stays exact in reference coordinates when boundary vertices were moved onto a curve.
    """
    mesh, coarse_mesh = fine.mesh(), coarse.mesh()
    cells, local_nodes = _places_in_cells(fine)
    parents = internals.parent_cells(mesh)[cells]

    geometry = spaces.scalar_element(mesh.coordinates.function_space())
    midpoints = np.array([vertices.mean(axis=0) for vertices in internals.reference_entities(geometry)])
    mixes, node_weights = (
        internals.tabulate(geometry, midpoints),
        internals.tabulate(geometry, internals.reference_nodes(fine)),
    )
    positions = np.zeros((len(cells), midpoints.shape[1]))
    call(
        "fem/transfer/bisection", "locate_in_parents", len(cells), mixes.shape[1], len(midpoints),
        mesh.geometric_dimension, midpoints.shape[1], midpoints, mixes, node_weights, local_nodes,
        *_cell_vertices(mesh, cells), *_cell_vertices(coarse_mesh, parents), positions,
    )  # fmt: skip

    # Few distinct positions occur, and tabulation is slow.
    if not len(cells):
        positions = np.zeros((1, midpoints.shape[1]))
    fingerprints = np.round(positions * 2**20).astype(np.int64) @ (2 ** (21 * np.arange(positions.shape[1])))
    _, representatives, kinds = np.unique(fingerprints, return_index=True, return_inverse=True)
    table = internals.tabulate(fine.ufl_element(), positions[representatives])
    return _from_table(coarse, parents, table, kinds[: len(cells)])


def _cell_vertices(mesh: Any, cells: Array) -> tuple[Array, Array]:
    """Return the numbers of the vertices of some cells, and the coordinates of all vertices."""
    # A relabelled mesh's array is read-only, so its halo cannot be updated after the user has moved vertices.
    copy = fd.Function(mesh.coordinates.function_space())
    internals.write(copy, internals.read(mesh.coordinates))
    numbers = np.take(internals.cell_nodes(copy.function_space()), cells, axis=0)
    return numbers.astype(np.int32, copy=False), internals.read_with_ghosts(copy)
