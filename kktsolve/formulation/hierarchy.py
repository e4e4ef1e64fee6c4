"""Multigrid levels and prolongation matrices from a ``MeshHierarchy``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import gem
import numpy as np
import scipy.sparse as sp
from finat.element_factory import create_element
from finat.point_set import PointSet
from firedrake.mg.utils import get_level

from kktsolve.formulation import spaces
from kktsolve.linalg.levels import Level, restricted
from kktsolve.linalg.native import call
from kktsolve.linalg.operators import Sparse, Zero, block_matrix
from kktsolve.linalg.parallel import Array

# Nested iteration and multigrid need the same matrices.
_PROLONGATIONS: WeakKeyDictionary[Any, dict[Any, Sparse]] = WeakKeyDictionary()


def coarser_mesh(mesh: Any) -> Any:
    """Return the next coarser mesh of the hierarchy, or None."""
    hierarchy, level = get_level(mesh)
    return hierarchy[int(level) - 1] if hierarchy is not None and level >= 1 and level == int(level) else None


def level_of(space: Any, free: Array, multiplier_fields: Collection[int], null_vectors: Array) -> Level:
    """Return the level of the ``free`` coefficients of ``space``."""
    mesh = space[0].mesh()
    coarse_mesh = coarser_mesh(mesh) if spaces.is_nodal(space) else None

    def level_below(fields: Sequence[Any], blocks: Sequence[Sparse]) -> tuple[Sparse, Level, Array]:
        whole = _block_diagonal(blocks)
        # A coarse basis function that reaches a Dirichlet node is not in the fine space.
        coarse_free = whole.transpose_times(~free * np.random.default_rng(0).uniform(1, 2, len(free))) == 0
        kept = np.flatnonzero(coarse_free)
        matrix = whole.submatrix(np.flatnonzero(free), kept)
        coarse_space = fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)
        return matrix, level_of(coarse_space, coarse_free, multiplier_fields, restricted(matrix, null_vectors)), kept

    def coarsen() -> tuple[Sparse, Level]:
        fields = [fd.FunctionSpace(coarse_mesh, sub.ufl_element()) for sub in space]
        return level_below(fields, [prolongation(*pair) for pair in zip(fields, space, strict=True)])[:2]

    def lower_degree() -> tuple[Sparse, Level, Sparse]:
        fields = [fd.FunctionSpace(mesh, sub.ufl_element().reconstruct(degree=1)) for sub in space]
        blocks = [
            _interpolation(*map(spaces.scalar_space, pair)).repeated(pair[0].block_size)
            for pair in zip(fields, space, strict=True)
        ]
        matrix, level, kept = level_below(fields, blocks)
        laplacians = [_laplacian(field, index in multiplier_fields) for index, field in enumerate(fields)]
        return matrix, level, _block_diagonal(laplacians).submatrix(kept, kept)

    multipliers = np.isin(spaces.field_numbers(space), list(multiplier_fields))
    is_lagrange = all(spaces.scalar_element(sub).family() in ("Lagrange", "Q") for sub in space)
    return Level(
        mesh.comm,
        mesh.topological_dimension,
        spaces.component_numbers(space)[free],
        multipliers[free],
        null_vectors,
        None if coarse_mesh is None else coarsen,
        lower_degree if is_lagrange and max(map(spaces.degree, space)) > 1 else None,
        refinements=0 if coarse_mesh is None else int(get_level(mesh)[1]),
    )


def _block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    if len(blocks) == 1:
        return blocks[0]
    rows = [[block if row == column else None for column in range(len(blocks))] for row, block in enumerate(blocks)]
    return block_matrix(blocks[0].comm, rows)


def _laplacian(space: Any, is_wanted: bool) -> Sparse:
    comm, (size,) = space.mesh().comm, spaces.field_sizes(space)
    if not is_wanted:
        return Zero(comm, (size, size)).assembled()
    form = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    return Sparse(comm, fd.assemble(form, mat_type="aij").petscmat)


def _interpolation(coarse: Any, fine: Any) -> Sparse:
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine, allow_missing_dofs=True), mat_type="aij")
    return Sparse(fine.mesh().comm, matrix.petscmat).pruned(1e-8)


def prolongation(coarse: Any, fine: Any) -> Sparse:
    """Return the matrix from a nodal space, not mixed, to the same on the next finer mesh."""
    known, element = _PROLONGATIONS.setdefault(fine.mesh(), {}), spaces.scalar_element(fine)
    if element not in known:
        known[element] = _scalar_prolongation(spaces.scalar_space(coarse), spaces.scalar_space(fine))
    return known[element].repeated(fine.block_size)


def _scalar_prolongation(coarse: Any, fine: Any) -> Sparse:
    mesh = fine.mesh()
    hierarchy, _ = get_level(mesh)
    is_bisected = hierarchy.nested and hierarchy.refinements_per_level == 1 and not mesh.extruded
    is_bisected &= spaces.degree(mesh.coordinates.function_space()) == 1
    children = 2**mesh.topological_dimension * coarse.mesh().cell_set.size
    if mesh.comm.allreduce(int(not (is_bisected and mesh.cell_set.size == children))):
        return _interpolation(coarse, fine)
    return _prolongation_after_bisection(coarse, fine)


def _prolongation_after_bisection(coarse: Any, fine: Any) -> Sparse:
    """Tabulate each parent cell's basis at its children's nodes.

    This is several times faster than interpolation between meshes, which searches for every point,
    and stays exact in reference coordinates when boundary vertices were moved onto a curve.
    """
    mesh, coarse_mesh = fine.mesh(), coarse.mesh()
    hierarchy, level = get_level(mesh)
    cell_nodes = fine.cell_node_list[: mesh.cell_set.size]
    occurrence = np.zeros(fine.node_set.total_size, np.int64)
    occurrence[cell_nodes.ravel()] = np.arange(cell_nodes.size)
    cells, local_nodes = np.divmod(occurrence[: fine.node_set.size], cell_nodes.shape[1])
    parents = hierarchy.fine_to_coarse_cells[level][cells, 0]

    geometry = create_element(spaces.scalar_element(mesh.coordinates.function_space()))
    vertices, entities = np.array(geometry.cell.get_vertices()), geometry.cell.get_topology().values()
    midpoints = np.array([vertices[list(ids)].mean(0) for by_id in entities for ids in by_id.values()])
    mixes, node_weights = _tabulate(geometry, midpoints), _tabulate(geometry, reference_nodes(fine))
    positions = np.zeros((len(cells), vertices.shape[1]))
    call(
        "formulation/bisection", "locate_in_parents", len(cells), len(vertices), len(midpoints),
        mesh.geometric_dimension, vertices.shape[1], midpoints, mixes, node_weights, local_nodes,
        *_cell_vertices(mesh, cells), *_cell_vertices(coarse_mesh, parents), positions,
    )  # fmt: skip

    # Few distinct positions occur, and tabulation is slow.
    fingerprints = np.round(positions * 2**20).astype(np.int64) @ (2 ** (21 * np.arange(positions.shape[1])))
    _, representatives, kinds = np.unique(fingerprints, return_index=True, return_inverse=True)
    table = _tabulate(fine.finat_element, positions[representatives])
    table[abs(table) < 1e-10] = 0
    columns = coarse.dof_dset.lgmap.indices[np.take(coarse.cell_node_list, parents, axis=0)]
    indptr = np.arange(len(cells) + 1) * columns.shape[1]
    rows = sp.csr_matrix((table[kinds].ravel(), columns.ravel(), indptr), shape=(len(cells), coarse.dim()))
    rows.eliminate_zeros()
    return Sparse.from_rows(mesh.comm, rows, coarse.node_set.size)


def reference_nodes(space: Any) -> Array:
    """Return the nodes of a scalar nodal element on its reference cell."""
    points = space.finat_element.dual_basis[1].points
    return points[_tabulate(space.finat_element, points).argmax(axis=0)]


def _tabulate(element: Any, points: Array) -> Array:
    """Return the value of each basis function (columns) at each point (rows)."""
    point_set, indices = PointSet(points), element.get_indices()
    table = gem.Indexed(element.basis_evaluation(0, point_set)[(0,) * points.shape[1]], indices)
    (evaluated,) = gem.interpreter.evaluate([table])
    # The table of a constant basis function has no axis for the points.
    axes = *point_set.indices, *indices
    values = np.broadcast_to(evaluated.broadcast(axes), [axis.extent for axis in axes])
    return np.array(values, float, order="C").reshape(len(points), -1)


def _cell_vertices(mesh: Any, cells: Array) -> tuple[Array, Array]:
    """Return the numbers of the vertices of some cells, and the coordinates of all vertices."""
    # A relabelled mesh's array is read-only, so its halo cannot be updated after the user has moved vertices.
    copy = fd.Function(mesh.coordinates.function_space())
    spaces.write(copy, spaces.read(mesh.coordinates))
    numbers = np.take(copy.function_space().cell_node_list, cells, axis=0)
    return numbers.astype(np.int32, copy=False), copy.dat.data_ro_with_halos.copy()
