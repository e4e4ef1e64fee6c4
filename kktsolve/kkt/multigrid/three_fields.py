"""Multigrid on state, control and adjoint together, for a control that no diagonal can eliminate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from kktsolve.kkt.multigrid.hosts import graph_through_controls, hosts_of, kkt_places
from kktsolve.kkt.multigrid.mixed_cost import MixedCost
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.blocks import block_diagonal, block_matrix
from kktsolve.linalg.bridge import gather
from kktsolve.linalg.halo import Halo
from kktsolve.linalg.krylov import Krylov
from kktsolve.linalg.mass_solver import sees_derivatives
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Diagonal, Operator, Sparse
from kktsolve.model.records import Hessian
from kktsolve.model.sensitivities import quotient
from kktsolve.multigrid.adaptive import Strength
from kktsolve.multigrid.coupled import Part
from kktsolve.multigrid.cycles import is_affordable
from kktsolve.multigrid.ilu import ILU, Subdomain
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.smoothers import FLOW_DAMPING, Smoothers
from kktsolve.multigrid.v_cycle import CoarsestLevel, SmoothedLevel, set_subdomain
from kktsolve.multigrid.vanka import VankaSmoother
from kktsolve.runtime.parallel import Array, count, first_index, largest, summed

# Where one round through the three equations amplifies a change at a node by more than this, ILU needs the fill
# between the fields.
_WEAK_COUPLING = 0.02
# Coarse controls whose fine supports are mostly fixed can be dependent, which this share of the diagonal mends.
_SHIFT = 1e-9
# ILU drops fill between time steps that slow modes depend on. So each node's history is solved for exactly.
_LINE_STEPS = 3
_LINE_SMOOTHER = {
    "ksp_type": "gmres",
    "ksp_convergence_test": "skip",
    "ksp_pc_side": "left",
    "pc_type": "asm",
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_ordering_type": "natural",
}


def needs_three_fields(system: KKTSystem) -> bool:
    """Return whether a diagonal would be a poor stand-in for R, beside what the control does."""
    model = system.model
    if model.level.patches is not None:
        return False
    return has_smooth_cost(system) or (
        model.traits.acts_on_derivatives and not (model.level.is_saddle or model.traits.is_transient)
    )


def has_smooth_cost(system: KKTSystem) -> bool:
    """Return whether the cost of some control field sees its derivatives more than its values."""
    model, cost = system.model, system.point.control_cost
    places = [np.zeros(len(system.free), bool) for _ in model.layouts[1].places]
    for marks, place in zip(places, model.layouts[1].places.values(), strict=True):
        marks[place] = ~model.structure.global_controls[place]
    return bool(model.cost_roots) or any(sees_derivatives(cost, marks) for marks in places)


def _convex_hessian(system: KKTSystem) -> Hessian:
    """Return the Gauss–Newton blocks, since ILU fails on the exact ones of a coefficient far from its optimum.

    They are a model for misfits only, so a compliance or an energy keeps the exact blocks.
    """
    return system.gauss_newton.plus(system.nodal) if system.point.has_misfit else system.hessian


@dataclass(frozen=True)
class Blocks:
    """The KKT blocks on one level. Fixed controls have no entries in them. ``rows`` is a ``MixedCost``'s."""

    A: Sparse
    B: Sparse
    H: Sparse
    N: Sparse | None
    R: Sparse
    rows: Array | None

    def coarsened(self, states: Sparse, controls: Sparse, rows: Array) -> Blocks:
        restriction = states.transposed()
        B, N = (block and restriction.times(block.times(controls)) for block in (self.B, self.N))
        assert B is not None
        return Blocks(
            self.A.galerkin(states),
            B,
            self.H.galerkin(states),
            N,
            self.R.galerkin(controls),
            None if self.rows is None else rows,
        )

    def for_smoother(self, level: Level) -> Blocks:
        if not level.has_real_fields:
            return self
        nodes = level.nodes(self.A.shape[0])
        A, H = level.for_smoother(self.A).assembled(), level.for_smoother(self.H, False).assembled()
        return Blocks(A, nodes.times(self.B), H, self.N and nodes.times(self.N), self.R, self.rows)

    def _exchanged(self, block: Sparse) -> Sparse:
        return block if self.rows is None else block.submatrix(self.rows, None)

    def hosts(self, B: Sparse) -> Array:
        hosts = hosts_of(B)
        return hosts if self.rows is None else np.maximum(hosts, hosts[self.rows])

    def gain(self, slots: int) -> float:
        """Return how much of a change of the state at one node comes back through adjoint and control."""
        cost, size = abs(self.R.diagonal()), abs(self.A.diagonal())
        if self.rows is not None:
            eliminated = quotient(self._exchanged(self.R).diagonal() ** 2, cost[self.rows])
            cost = cost + eliminated * (self.rows > np.arange(len(cost)))
        rows = self.B.rows()
        squares = Sparse.from_rows(self.B.comm, rows.multiply(rows), self.B.shape[1])
        effect = squares @ np.divide(1, cost, out=np.zeros(len(cost)), where=cost > 0)
        seen, moved = (
            np.divide(each, size, out=np.zeros(len(size)), where=size > 0)
            .reshape(len(size) // slots, slots)
            .sum(axis=1)
            for each in (abs(self.H.diagonal()), effect)
        )
        return largest(self.B.comm, seen * moved)

    def matrix(self, is_padded: bool) -> Sparse:
        """Return the matrix of the state, control and adjoint equations in turn, with A, R and Aᵀ on its diagonal."""
        A, B, H, N, comm = self.A, self.B, self.H, self.N, self.A.comm
        cost = (R := self._exchanged(self.R)).diagonal()
        R = (R + Diagonal(comm, np.where(cost == 0, 1.0, _SHIFT * abs(cost)))).assembled()
        corner = None
        if is_padded:
            corner, like_B = A.scaled(np.zeros(A.shape[0])), B.scaled(np.zeros(B.shape[0]))
            R = R if self.rows is None else (R + self.R.scaled(np.zeros(R.shape[0]))).assembled()
            H, N = (H + corner).assembled(), like_B if N is None else (N + like_B).assembled()
        middle = [N and self._exchanged(N.transposed()), R, self._exchanged(B.transposed())]
        return block_matrix(comm, [[A, B, corner], middle, [H, N, A.transposed()]])


def _order(matrix: Sparse, hosts: Array, is_pressure: Array, slots: int) -> Array:
    """Return this rank's unknowns and their neighbours, node by node, each control after a node that it acts on.

    Time runs backwards within a node, so that an initial value comes right after its step. Pressures come last.
    """
    comm, size = matrix.comm, len(is_pressure)
    first, end = first_index(comm, size), summed(comm, size)

    def position(rows: Array) -> Array:
        return rows + (slots - 1) - 2 * (rows % slots)

    own = 3.0 * (position(first + np.arange(size)) + end * is_pressure)
    keys, indices = (
        np.concatenate([own, 3.0 * position(hosts) + 2, own + 1]),
        np.arange(*matrix.mat.getOwnershipRange()),
    )
    if comm.size > 1:
        ghosts = matrix.ghost_columns()
        ghost_keys = gather(comm, keys, ghosts)
        # A pressure whose velocities are not all here would have no pivot.
        is_kept = ghost_keys < 3 * end
        keys, indices = np.append(keys, ghost_keys[is_kept]), np.append(indices, ghosts[is_kept])
    return indices[np.argsort(keys, kind="stable")]


class ThreeFieldLevels:
    """The ``Hierarchy`` of the KKT matrix for the ``free`` controls, whose prolongations are ``controls``."""

    def __init__(
        self,
        system: KKTSystem,
        free: Array,
        levels: Sequence[Level],
        controls: Sequence[tuple[Sparse, Array]],
        smoothers: Smoothers,
    ) -> None:
        self.system, self.model, self.levels, self.smoothers = system, system.model, levels, smoothers
        self.prefix, mask, hessian = smoothers.prefix, 1.0 * free, _convex_hessian(system).with_cost(system.least_cost)

        def on_free(block: Operator, left: Array | None = None) -> Sparse:
            return block.assembled().scaled(left, mask) if count(system.comm, ~free) else block.assembled()

        is_costless = hessian.control.diagonal() == 0
        cost = (
            hessian.control + Diagonal(system.comm, system.control_floor * is_costless)
            if count(system.comm, is_costless)
            else hessian.control
        )
        self.mixed = mixed = MixedCost(self.model, free)
        B, N = (
            mixed.widened(on_free(system.B)),
            None if hessian.mixed.is_zero else mixed.widened(on_free(hessian.mixed)),
        )
        rows = mixed.rows if mixed.roots else None
        self.blocks = [
            Blocks(system.A.assembled(), B, hessian.state.assembled(), N, mixed.of(on_free(cost, mask)), rows)
        ]
        self.transfers = []
        for depth, (level, (of_controls, rows)) in enumerate(zip(levels[:-1], controls, strict=False)):
            states = level.prolongation(self.model.slots)
            of_controls = of_controls.scaled(mixed.mask) if depth == 0 else of_controls
            self.transfers.append(block_diagonal([states, of_controls, states]).mat)
            self.blocks.append(self.blocks[-1].coarsened(states, of_controls, rows))

    def _stabilised(self, depth: int) -> Blocks:
        return replace(self.blocks[depth], A=self.levels[depth].stabilised(self.blocks[depth].A).assembled())

    def smoothed(self, depth: int, strength: Strength) -> SmoothedLevel:
        level, slots, traits, whole = self.levels[depth], self.model.slots, self.model.traits, self._stabilised(depth)
        local = whole.for_smoother(level)
        states = np.arange(*local.A.mat.getOwnershipRange())
        if strength and not traits.has_scenarios:
            # The controls that are fixed, or numbers, have stored zeros.
            B, matrix = local.B.pruned(), whole.matrix(False).mat
            hosts = local.hosts(B)
            graph = partial(graph_through_controls, local.A, B, hosts, slots)
            vanka = VankaSmoother(
                level,
                self.smoothers.patches(level, strength, slots, graph),
                kkt_places(states, hosts, slots, self.model.slots_per_step),
            )
            made_from = matrix if local is whole else local.matrix(False).mat
            options = self.smoothers.options(level, 0.0, strength)
            return SmoothedLevel.by_python(matrix, self.transfers[depth], options, vanka, made_from)
        has_lines = (traits.is_transient or traits.has_scenarios) and not level.is_saddle
        gain, hosts = 0.0 if has_lines else local.gain(slots), local.hosts(local.B)
        hosts[hosts < 0] = local.A.mat.getOwnershipRange()[0] + max(len(states) - slots, 0)
        factorised = local.matrix(gain > _WEAK_COUPLING)
        matrix = (factorised if local is whole else whole.matrix(False)).mat
        # Fill would join every scenario to every other.
        fill = int(gain > 1 and not traits.has_scenarios)
        options = {
            "ksp_type": "richardson",
            "ksp_max_it": 2 if level.is_saddle or depth else 1,
            "ksp_richardson_scale": FLOW_DAMPING if level.is_saddle else 1,
            "pc_type": "asm",
            "sub_pc_type": "ilu",
            "sub_pc_factor_levels": fill,
        }
        if has_lines:
            factorised = factorised.within(np.concatenate([states, hosts, states]) // slots)
            options = {**_LINE_SMOOTHER, "ksp_max_it": _LINE_STEPS * (1 + strength)}
        # A control that all scenarios share comes after all of them.
        hosts -= traits.has_scenarios * (hosts % slots)
        order = _order(factorised, hosts, np.repeat(level.pressures, slots), slots)
        if not (has_lines or self.smoothers.are_given):
            halo = Halo(level.comm, factorised.shape[0], [(order, 1)])
            ilu = ILU([Part(0, 0, 1.0, factorised)], Subdomain(halo, 1, np.searchsorted(halo.nodes, order)), fill)
            return SmoothedLevel.by_python(matrix, self.transfers[depth], options, ilu)
        unknowns, owned = (
            PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            for rows in (order, np.arange(*matrix.getOwnershipRange()))
        )
        prepare = partial(set_subdomain, unknowns, owned)
        return SmoothedLevel(matrix, factorised.mat, self.transfers[depth], options, prepare)

    def coarsest(self, depth: int) -> CoarsestLevel:
        blocks = self._stabilised(depth)
        return CoarsestLevel(
            replace(blocks, A=self.levels[depth].pinned(blocks.A, self.model.nullspace.active)).matrix(False)
        )

    def is_affordable(self, depth: int) -> bool:
        return is_affordable(self.levels[depth], 3 * self.model.slots)

    def residual_weights(self) -> tuple[Array, Array]:
        by_state, by_control, by_adjoint = self.system.split(self.system.scaling**-2)
        by_control = np.append(by_control, self.mixed.masses)[self.mixed.rows]
        marks = np.repeat(self.model.nullspace.basis.any(axis=0), self.model.slots)
        return np.concatenate([by_adjoint, by_control, by_state]), np.concatenate([marks, by_control < 0, marks])


@dataclass(frozen=True)
class ThreeFieldCycle:
    solver: Krylov
    nullspace: Nullspace
    rows: Array

    def solve(self, rhs: Triple) -> Triple:
        compatible, normalised = self.nullspace.compatible, self.nullspace.normalised
        loads = np.pad(rhs.u, (0, len(self.rows) - len(rhs.u)))[self.rows]
        solution = self.solver.solve(np.concatenate([compatible(rhs.p), loads, compatible(rhs.y)]))
        y, u, p = np.split(solution, np.cumsum([len(rhs.y), len(loads)]))
        return Triple(normalised(y), u[: len(rhs.u)], normalised(p))
