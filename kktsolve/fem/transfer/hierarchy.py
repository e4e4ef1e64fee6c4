"""Multigrid levels from a ``MeshHierarchy``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.transfer.prolongation import coarser_mesh, interpolation, prolongation
from kktsolve.fem.transfer.stars import vertex_stars
from kktsolve.linalg.blocks import block_diagonal
from kktsolve.linalg.operators import Sparse, Zero
from kktsolve.multigrid.levels import Level, restricted
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


def level_of(space: Any, free: Array, multiplier_fields: Collection[int], null_vectors: Array) -> Level:
    """Return the level of the ``free`` coefficients of ``space``."""
    mesh = space[0].mesh()
    has_stars = any(map(_has_large_kernel, space)) and not mesh.extruded
    coarse_mesh = coarser_mesh(mesh) if all(map(_can_prolong, space)) else None

    def level_below(fields: Sequence[Any], blocks: Sequence[Sparse]) -> tuple[Sparse, Level, Array]:
        whole = block_diagonal(blocks)
        # A coarse basis function that reaches a Dirichlet node is not in the fine space.
        coarse_free = whole.transpose_times(~free * np.random.default_rng(0).uniform(1, 2, len(free))) == 0
        kept = np.flatnonzero(coarse_free)
        matrix = whole.submatrix(np.flatnonzero(free), kept)
        coarse_space = fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)
        return matrix, level_of(coarse_space, coarse_free, multiplier_fields, restricted(matrix, null_vectors)), kept

    def coarsen() -> tuple[Sparse, Level]:
        fields = [fd.FunctionSpace(coarse_mesh, sub.ufl_element()) for sub in space]
        return level_below(fields, [_between(prolongation, *pair) for pair in zip(fields, space, strict=True)])[:2]

    def lower_degree() -> tuple[Sparse, Level, Sparse]:
        fields = [fd.FunctionSpace(mesh, f.ufl_element().reconstruct(degree=1 - spaces.is_real(f))) for f in space]
        blocks = [_between(_raised_degree, *pair) for pair in zip(fields, space, strict=True)]
        matrix, level, kept = level_below(fields, blocks)
        laplacians = [
            _laplacian(field, index in pressures) for index, field in enumerate(fd.MixedFunctionSpace(fields))
        ]
        return matrix, level, block_diagonal(laplacians).submatrix(kept, kept)

    reals = [index for index, field in enumerate(space) if spaces.is_real(field)]
    pressures = [index for index in multiplier_fields if index not in reals]
    is_pressure = np.isin(spaces.field_numbers(space), pressures)
    is_lagrange = all(spaces.scalar_element(sub).family() in ("Lagrange", "Q", "Real") for sub in space)
    return Level(
        mesh.comm,
        mesh.topological_dimension,
        spaces.component_numbers(space)[free],
        is_pressure[free],
        null_vectors,
        None if coarse_mesh is None else coarsen,
        lower_degree if is_lagrange and max(map(spaces.degree, space)) > 1 else None,
        patches=(lambda: vertex_stars(space, free)) if has_stars else None,
        real_fields=np.isin(spaces.field_numbers(space), reals)[free],
        positions=(lambda: _positions(space)[free]) if is_lagrange else None,
        fields=spaces.field_numbers(space)[free],
        refinements=0 if coarse_mesh is None else int(internals.hierarchy_of(mesh)[1]),
    )


def _positions(space: Any) -> Array:
    def of(field: Any) -> Array:
        if spaces.is_real(field):
            return np.zeros((internals.node_count(field), field.mesh().geometric_dimension))
        return spaces.node_coordinates(spaces.scalar_space(field)).repeat(internals.block_size(field), axis=0)

    return np.vstack([*map(of, space)])


def _between(transfer: Callable[[Any, Any], Sparse], coarse: Any, fine: Any) -> Sparse:
    if spaces.is_real(fine):
        return Sparse.from_diagonal(fine.mesh().comm, np.ones(internals.node_count(fine)))
    return transfer(coarse, fine)


def _raised_degree(linear: Any, field: Any) -> Sparse:
    return interpolation(*map(spaces.scalar_space, (linear, field))).repeated(internals.block_size(field))


def control_level(space: Any, kept: Array) -> Level:
    """Return the level of a control's unknowns. A coarse basis function stays if its peak lies among them."""
    mesh = space[0].mesh()
    coarse_mesh = coarser_mesh(mesh) if all(map(_can_prolong, space)) else None

    def coarsen() -> tuple[Sparse, Level]:
        fields = [fd.FunctionSpace(coarse_mesh, sub.ufl_element()) for sub in space]
        whole = block_diagonal([prolongation(*pair) for pair in zip(fields, space, strict=True)])
        rows = whole.submatrix(np.flatnonzero(kept), None)
        coarse_kept = rows.transposed().row_sizes() > 0.99 * whole.transposed().row_sizes()
        coarse_space = fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)
        return rows.submatrix(None, np.flatnonzero(coarse_kept)), control_level(coarse_space, coarse_kept)

    components = spaces.component_numbers(space)[kept]
    nothing = np.zeros((0, len(components)))
    return Level(
        mesh.comm,
        mesh.topological_dimension,
        components,
        components < 0,
        nothing,
        None if coarse_mesh is None else coarsen,
    )


def _has_large_kernel(field: Any) -> bool:
    """Return whether the natural derivative of a field vanishes on many local functions, as curl does on gradients."""
    return spaces.scalar_element(field).sobolev_space in (ufl.HCurl, ufl.HDiv)


def _can_prolong(field: Any) -> bool:
    return spaces.is_nodal(field) or _has_large_kernel(field) or spaces.scalar_element(field).family() == "Bernstein"


def _laplacian(space: Any, is_wanted: bool) -> Sparse:
    comm, (size,) = space.mesh().comm, spaces.field_sizes(space)
    if not is_wanted:
        return Zero(comm, (size, size)).assembled()
    space = space.collapse()
    form = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    return Sparse(comm, fd.assemble(form, mat_type="aij").petscmat)
