"""PETSc multigrid cycles on Galerkin operators, coarsened in space only."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.linalg.bridge import gather, registered
from kktsolve.linalg.krylov import Krylov
from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.multigrid.aggregation import algebraic_levels
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.v_cycle import SmoothedLevel, set_subdomain, v_cycle
from kktsolve.multigrid.vanka import VankaSmoother
from kktsolve.runtime.parallel import Array, count, largest

# The largest skewness of a flow for which ILU is trusted.
_LARGEST_SKEW = 1.4
# The unknowns up to which the coarsest mesh is factorised: in at most two dimensions, and in more (time included).
_AFFORDABLE = 50_000, 10_000


def galerkin_operators(matrix: Sparse, levels: Sequence[Level], slots: int = 1) -> list[Sparse]:
    """Return ``matrix`` on every level, finest first."""
    operators = [matrix]
    for level in levels[:-1]:
        operators.append(operators[-1].galerkin(level.prolongation(slots)))
    return operators


def levels_for(level: Level, matrix: Sparse, copies: int, coarse_size: float, prefix: str) -> list[Level]:
    """Return the levels for ``copies`` of a spatial matrix: the coarser meshes, and then algebraic ones if need be."""
    levels = list(level.descend(copies, coarse_size))
    bottom = levels[-1]
    affordable = _AFFORDABLE[level.dimension + (copies > 2) > 2]
    is_large = bottom is level or bottom.global_size * copies > max(coarse_size, affordable)
    if is_large and bottom.coarsen is None and bottom.can_coarsen:
        extended = algebraic_levels(bottom, galerkin_operators(matrix, levels)[-1], prefix)
        levels[-1:] = extended.descend(copies, coarse_size)
    return levels


def skewness(level: Level, matrix: Sparse) -> float:
    """Return how much convection dominates a spatial matrix: its largest row sum of skew entries over the diagonal.

    Entries between fields do not count, since they have other units.
    """
    matrix = level.for_smoother(matrix).assembled()
    fields = level.components if level.fields is None else level.fields
    parts = [(fields == field) & ~level.pressures for field in range(int(largest(level.comm, fields)) + 1)]
    if len(parts) == 1 and not level.is_saddle:
        return _skewness(matrix)
    blocks = (np.flatnonzero(part) for part in parts if count(level.comm, part))
    return max(_skewness(matrix.submatrix(rows, rows)) for rows in blocks)


def _skewness(matrix: Sparse) -> float:
    if matrix.is_symmetric:
        return 0.0
    skew = matrix.transposed()
    skew.mat.axpy(-1, matrix.mat, structure=PETSc.Mat.Structure.UNKNOWN)
    return largest(matrix.comm, 0.5 * skew.row_sums() / abs(matrix.diagonal()).clip(1e-300))


def is_convective(level: Level, matrix: Sparse) -> bool:
    """Return whether convection dominates some cells of a flow so much that ILU becomes unstable."""
    return level.is_saddle and level.patches is None and skewness(level, matrix) > _LARGEST_SKEW


def smoother_options(level: Level, steps: int = 1, vanka: bool = False) -> dict[str, Any]:
    """Return the options of a smoother: ILU(0) on each rank's overlapping subdomain, or Vanka."""
    options = {"ksp_type": "richardson", "ksp_max_it": steps, "pc_type": "asm", "sub_pc_type": "ilu"}
    if level.patches is not None:
        return {**options, "pc_type": "python", "pc_vanka_damping": 1.0}
    if level.is_saddle:
        # Undamped, both smoothers amplify some modes of a saddle point problem.
        return {**options, "pc_type": "python"} if vanka else {**options, "ksp_richardson_scale": 0.6}
    return options if level.comm.size > 1 else {**options, "pc_type": "ilu"}


def has_own_smoother(prefix: str) -> bool:
    """Return whether the user has set options for the preconditioner of a smoother."""
    start = f"{prefix}mg_levels_"
    return any(name.startswith(start) and "pc_" in name[len(start) :] for name in PETSc.Options().getAll())


def _with_neighbours(matrix: Sparse, nodes: Array, slots: int) -> Array:
    """Return some global nodes and all that their rows reach. PETSc's own overlap takes a table of all rows."""
    start, end = matrix.mat.getOwnershipRange()
    foreign = nodes[(nodes < start // slots) | (nodes >= end // slots)]
    rows = PETSc.IS().createGeneral(((foreign + 1) * slots - 1).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(matrix.mat.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    border = Sparse(PETSc.COMM_SELF, matrix.mat.createSubMatrices(rows, columns)[0])
    return np.union1d(nodes, np.append(matrix.ghost_columns(), border.rows().indices) // slots)


def _order_pressures_last(pc: PETSc.PC, level: Level, state_operator: Sparse, width: int) -> None:
    """Give an additive Schwarz PC a subdomain in which every pressure follows all the velocities it meets.

    Elimination then fills in the pressure's zero pivot before reaching it.
    """
    slots = state_operator.mat.getSize()[0] // level.global_size
    start, end = state_operator.mat.getOwnershipRange()
    rings = [np.arange(start // slots, end // slots)]
    for _ in range(2):
        rings.append(_with_neighbours(state_operator, rings[-1], slots) if level.comm.size > 1 else rings[-1])
    del rings[0]
    is_pressure = gather(level.comm, level.pressures, rings[1]) > 0
    ordered = np.append(rings[1][~is_pressure], np.intersect1d(rings[1][is_pressure], rings[0]))
    subdomain, owned = (
        PETSc.IS().createBlock(width, blocks.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        for blocks in (np.add.outer(ordered * slots, np.arange(slots)).ravel(), np.arange(start, end))
    )
    set_subdomain(subdomain, owned, pc)


def _has_pressures_last(level: Level) -> bool:
    marks = level.pressures if level.real_fields is None else level.pressures[~level.real_fields]
    return bool((np.diff(1 * marks) >= 0).all())


def _make_python(context: Any, pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonContext(registered(context))


def _smoother(
    level: Level, matrix: PETSc.Mat, state_operator: Operator, options: Mapping[str, Any], prefix: str
) -> tuple[Mapping[str, Any], Callable[[PETSc.PC], None] | None]:
    """Return the options of a level's smoother, and what prepares its PC."""
    if matrix.getType() == "python":
        return {**options, "pc_type": "python"}, partial(_make_python, matrix.getPythonContext().smoother())
    if not level.needs_special_smoother:
        return options, None
    A = level.for_smoother(state_operator).assembled()
    width = matrix.getSize()[0] // A.mat.getSize()[0]
    if options["pc_type"] == "python":
        return options, partial(_make_python, VankaSmoother(level, A, width))
    if level.comm.size == 1 and _has_pressures_last(level) and not has_own_smoother(prefix):
        # The pressures are last already, and a subdomain would be a copy of the matrix.
        return {key: value for key, value in options.items() if key != "sub_pc_type"} | {"pc_type": "ilu"}, None
    return options, lambda pc: _order_pressures_last(pc, level, A, width)


def cycle(
    levels: Sequence[Level],
    matrices: Sequence[PETSc.Mat],
    state_operators: Sequence[Operator],
    prefix: str,
    options: Mapping[str, Any],
    smoothers: Sequence[Mapping[str, Any]],
    smoothed: Sequence[PETSc.Mat] = (),
) -> Krylov:
    """Return a solver that ``matrices`` precondition as a V-cycle. The last of them must be regular.

    The matrices interleave one or more fields with the layout of ``state_operators``. ``smoothers``
    has the options of each level but the last. A Python matrix brings its own ``smoother()`` as the PC.
    Where there are numbers, smoothers are made from the ``smoothed`` matrices, which lack them.
    """
    copies = matrices[0].getSize()[0] // levels[0].global_size
    finer = [
        SmoothedLevel(matrix, made_from, level.interpolation(copies), *_smoother(level, matrix, A, own, prefix))
        for level, matrix, made_from, A, own in zip(
            levels[:-1], matrices, smoothed or matrices, state_operators, smoothers, strict=False
        )
    ]
    return v_cycle(finer, Sparse(levels[0].comm, matrices[-1]), prefix, options)
