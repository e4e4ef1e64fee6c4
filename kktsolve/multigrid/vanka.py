"""Multiplicative Vanka smoothing on an assembled matrix, with patches that span all time slots.

PETSc's and Firedrake's patch smoothers need a form on a mesh. The matrices here are Galerkin
products that carry active sets and a time direction, so the patches come from the matrix alone.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.bridge import gather, scatter_to
from kktsolve.linalg.operators import Sparse
from kktsolve.multigrid.levels import Level
from kktsolve.runtime.native import call
from kktsolve.runtime.parallel import Array

_CHUNK_ENTRIES = 2**20


def patches(level: Level, state_operator: Sparse) -> sp.csr_matrix:
    """Return a row of global spatial indices for each patch.

    A patch is a pressure unknown with everything else that its row couples to, which for
    Taylor–Hood elements is the closed star of a vertex. Unknowns in no such patch get their own.
    """
    slots = state_operator.mat.getSize()[0] // level.global_size
    start = state_operator.mat.getOwnershipRange()[0] // slots
    pressures = np.flatnonzero(level.pressures)
    coupled = state_operator.rows()[pressures * slots + slots - 1].tocoo()
    columns = coupled.col // slots
    shape = (len(pressures), level.global_size)
    stars = sp.csr_matrix((np.ones(len(columns)), (coupled.row, columns)), shape=shape)

    ghosts = np.unique(columns)
    stars.data[gather(level.comm, level.pressures, ghosts)[np.searchsorted(ghosts, stars.indices)] > 0] = 0
    stars.eliminate_zeros()
    scatter, local, shared = scatter_to(level.comm, level.size, ghosts)
    shared.array[:] = level.pressures
    local.set(1)
    scatter.scatter(local, shared, addv=True, mode=PETSc.ScatterMode.REVERSE)
    singles = np.flatnonzero(shared.array == 0)

    def selection(indices: Array) -> sp.csr_matrix:
        size = len(indices)
        return sp.csr_matrix((np.ones(size), start + indices, np.arange(size + 1)), shape=(size, level.global_size))

    return sp.vstack([stars + selection(pressures), selection(singles)], format="csr")


class VankaSmoother:
    """The context of a PETSc python PC: one sweep over a rank's patches, averaged where ranks overlap.

    The matrix holds ``width`` interleaved fields (state, adjoint) for each spatial unknown and time
    slot. Successive applications sweep in opposite directions. Option: ``pc_vanka_damping`` (0.6).
    """

    def __init__(self, level: Level, state_operator: Sparse, width: int) -> None:
        self.comm, self.width = level.comm, width
        self.patches = patches(level, state_operator) if level.patches is None else level.patches()
        self.slots = state_operator.mat.getSize()[0] // level.global_size

    @PETSc.Log.EventDecorator("KKTVankaSetUp")
    def setUp(self, pc: PETSc.PC) -> None:
        self.damping = PETSc.Options(pc.getOptionsPrefix()).getReal("pc_vanka_damping", 0.6)
        matrix = pc.getOperators()[1]
        copies = self.slots * self.width
        spatial, local_patches = np.unique(self.patches.indices, return_inverse=True)
        overlap = np.add.outer(spatial.astype(np.int64) * copies, np.arange(copies)).ravel()
        self.scatter, self.local, shared = scatter_to(self.comm, matrix.getLocalSize()[0], overlap)
        self.local.set(1)
        self.scatter.scatter(self.local, shared, addv=True, mode=PETSc.ScatterMode.REVERSE)
        self.weights = 1 / np.maximum(shared.array, 1)

        if self.comm.size > 1 or len(overlap) < matrix.getSize()[0]:
            wanted = PETSc.IS().createGeneral(overlap.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            (matrix,) = matrix.createSubMatrices(wanted)
        indptr, indices, values = matrix.getValuesCSR()
        self.csr = indptr.astype(np.int32, copy=False), indices.astype(np.int32, copy=False), values
        self.unknowns = np.add.outer(local_patches * copies, np.arange(self.width)).ravel().astype(np.int32)
        self.starts = self.patches.indptr.astype(np.int64) * self.width
        sizes = np.diff(self.starts)
        self.inverse_starts = np.concatenate([[0], np.cumsum(sizes**2 * self.slots)])
        # Single precision halves the memory traffic, which is all that a sweep costs.
        self.inverses = np.empty(self.inverse_starts[-1], np.float32)
        self.position = np.full(len(overlap), -1, np.int32)
        for size in np.unique(sizes):
            group = np.flatnonzero(sizes == size)
            for chunk in np.array_split(group, min(len(group), 1 + len(group) * size**2 // _CHUNK_ENTRIES)):
                self._invert(chunk, size)
        self.order = np.arange(len(sizes), dtype=np.int64)
        self.scratch, self.work = np.zeros(len(overlap)), np.zeros((self.slots + 1) * sizes.max(initial=0))

    def _invert(self, chunk: Array, size: int) -> None:
        unknowns = self.unknowns[np.add.outer(self.starts[chunk], np.arange(size))]

        def block(row_slot: int, column_slot: int) -> Array:
            blocks = np.zeros((len(chunk), size, size))
            shifts = row_slot * self.width, column_slot * self.width
            call(
                "multigrid/vanka",
                "vanka_extract",
                *self.csr,
                len(chunk),
                size,
                unknowns,
                *shifts,
                self.position,
                blocks,
            )
            return blocks

        inverse = None
        for slot in range(self.slots):
            pivot = block(slot, slot)
            if inverse is not None:
                pivot -= block(slot, slot - 1) @ inverse @ block(slot - 1, slot)
            try:
                inverse = np.linalg.inv(pivot)
            except np.linalg.LinAlgError:
                inverse = np.linalg.pinv(np.nan_to_num(pivot))
            for start, values in zip(self.inverse_starts[chunk] + slot * size**2, inverse, strict=True):
                self.inverses[start : start + size**2] = values.ravel()

    @PETSc.Log.EventDecorator("KKTVankaApply")
    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        self.scatter.scatter(residual, self.local)
        x = np.zeros(len(self.scratch))
        call(
            "multigrid/vanka", "vanka_sweep", *self.csr, len(self.order), self.order, self.starts, self.unknowns,
            self.inverse_starts, self.inverses, self.slots, self.width, self.damping,
            self.local.array_r, x, self.scratch, self.work,
        )  # fmt: skip
        self.order = self.order[::-1].copy()
        self.local.array[:] = x
        change.zeroEntries()
        self.scatter.scatter(self.local, change, addv=True, mode=PETSc.ScatterMode.REVERSE)
        change.array[:] *= self.weights
