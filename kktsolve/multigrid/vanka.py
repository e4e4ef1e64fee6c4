"""Multiplicative Vanka smoothing on an assembled matrix, with patches that span all time slots.

PETSc's and Firedrake's patch smoothers need a form on a mesh. The matrices here are Galerkin
products that carry active sets and a time direction, so the patches come from the matrix alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.halo import Halo
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.storage import narrow_csr
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.patches import Patches, with_overlap
from kktsolve.runtime.native import addresses, call
from kktsolve.runtime.parallel import Array, first_index


class Places(NamedTuple):
    """The global spatial node and the time step of each of this rank's rows of a matrix. A node may be −1, for none."""

    nodes: Array
    steps: Array

    @classmethod
    def of(cls, unknowns: Array, slots: int, stages: int) -> Places:
        """Return the places of some global unknowns of a state. An initial value is a step of its own."""
        nodes, slot = np.divmod(unknowns, slots)
        return cls(nodes, (slot + -slots % stages) // stages)

    @classmethod
    def interleaved(cls, level: Level, slots: int, fields: int, stages: int = 1) -> Places:
        states = slots * first_index(level.comm, level.size) + np.arange(slots * level.size)
        return cls.of(states.repeat(fields), slots, stages)


class VankaSmoother:
    """The context of a PETSc python PC: one sweep over the patches that have a rank's unknowns, restricted to those.

    A patch is solved exactly, as a block tridiagonal matrix of layers: its time steps, or else stretches of a line.
    Successive applications sweep in opposite directions. Option: ``pc_vanka_damping`` (0.6 with a pressure, else 1).
    """

    def __init__(self, level: Level, patches: Patches, places: Places) -> None:
        self.given: tuple[Level, Patches, Places] | None = level, patches, places

    @PETSc.Log.EventDecorator("KKTVankaSetUp")
    def setUp(self, pc: PETSc.PC) -> None:
        if self.given is None:
            return
        (level, patches, (nodes, slots)), self.given = self.given, None
        patches = with_overlap(level, patches, np.unique(nodes[nodes >= 0]))
        usual = 0.6 if level.is_saddle and level.patches is None else 1.0
        self.damping = PETSc.Options(pc.getOptionsPrefix()).getReal("pc_vanka_damping", usual)
        matrix = Sparse(level.comm, pc.getOperators()[1])
        has_node = nodes >= 0
        by_row = sp.csr_matrix(
            (1.0 + slots[has_node], nodes[has_node], np.append(0, np.cumsum(has_node))), (len(nodes), level.global_size)
        )
        wanted, members_of = np.unique(patches.nodes, return_inverse=True)
        members = Sparse.from_rows(level.comm, by_row, level.size).transposed().rows_at(wanted)
        # Rows without a node are patches of their own.
        alone = matrix.mat.getOwnershipRange()[0] + np.flatnonzero(~has_node)
        singles = sp.csr_matrix((np.ones(len(alone)), alone, np.arange(len(alone) + 1)), (len(alone), members.shape[1]))
        members, members_of = (
            sp.vstack([members, singles], "csr"),
            np.append(members_of, len(wanted) + np.arange(len(alone))),
        )
        node_starts = np.append(patches.starts, patches.starts[-1] + 1 + np.arange(len(alone))).astype(np.int64)
        cuts = np.append(patches.cuts, np.zeros(len(alone), bool))
        self.halo = halo = Halo(level.comm, matrix.shape[0], [(members.indices, 1)])
        local = halo.subdomain(matrix).storage.inside
        unknowns = np.searchsorted(halo.nodes, members.indices).astype(np.int32)

        self.count, steps = len(node_starts) - 1, int(members.data.max(initial=1))
        entries = int(np.diff(members.indptr)[members_of].sum())
        most_layers = self.count * steps + int(patches.cuts.sum())
        layers, starts = np.zeros(self.count + 1, np.int64), np.zeros(most_layers + 1, np.int64)
        self._arrays = [*narrow_csr(local), layers, starts, np.empty(entries, np.int32)]
        position = np.full(len(halo.nodes), -1, np.int32)
        call(
            "multigrid/vanka", "vanka_lay_out", addresses(self._arrays), self.count, node_starts,
            members_of.astype(np.int64), cuts, members.indptr.astype(np.int64), unknowns, members.data, steps,
            position,
        )  # fmt: skip
        sizes = np.diff(starts[: layers[-1] + 1])
        inverse_starts = np.append(0, np.cumsum(sizes**2))
        # Single precision halves the memory traffic, which is all that a sweep costs.
        self._arrays += [inverse_starts, np.empty(inverse_starts[-1], np.float32)]
        self.struct, self.is_backward, widest = addresses(self._arrays), False, int(sizes.max(initial=0))
        work = np.empty(4 * widest**2), np.empty(widest, np.int64)
        call("multigrid/vanka", "vanka_invert", self.struct, self.count, widest, position, *work)
        self.scratch, self.work = np.zeros(len(halo.nodes)), np.zeros(2 * np.diff(starts[layers]).max(initial=0))

    @PETSc.Log.EventDecorator("KKTVankaApply")
    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        rhs, x = self.halo.extended(residual.array_r, 1), np.zeros(len(self.scratch))
        call(
            "multigrid/vanka", "vanka_sweep", self.struct, self.count, self.is_backward, self.damping, rhs, x,
            self.scratch, self.work,
        )  # fmt: skip
        PETSc.Log.logFlops(2 * self._arrays[-1].size)
        self.is_backward = not self.is_backward
        change.array_w[:] = x[self.halo.owned]
