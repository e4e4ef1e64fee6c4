"""Multigrid on the coupled state and adjoint equations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from kktsolve.preconditioners.base import KKTPreconditioner
from kktsolve.preconditioners.border import Border, bordered_controls
from kktsolve.preconditioners.coarsening import Coarsening
from kktsolve.preconditioners.condensation import (
    Condensed,
    Cost,
    Coupling,
    condense,
    condense_in_space,
    couples_distant_steps,
    dominance,
)
from kktsolve.preconditioners.interface import InterfaceCorrection
from petsc4py import PETSc

from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.coupled import Part, SubdomainMatrix, interleaved, interleaved_scalars
from kktsolve.linalg.levels import Level
from kktsolve.linalg.lines import LineMatrix, smooths_well
from kktsolve.linalg.multigrid import cycle, has_own_smoother, is_convective, levels_for, skewness, smoother_options
from kktsolve.linalg.operators import Operator, Sparse, summands
from kktsolve.linalg.parallel import Array, count, largest
from kktsolve.linalg.state_solvers import step_matrix

# The line smoother drops more fill than ILU(0). It is trusted up to this skewness, and next to fixed
# controls up to this size of C·H over A².
_LINE_SKEWNESS, _LINE_DOMINANCE = 0.5, 0.02
# Above this skewness ILU(0) is close to unstable, and gets a level of fill.
_FILL_SKEWNESS = 1.0
# A cycle outlasts a change of this share of the controls, if the share times √(C·H) / A is this small too.
_FOLLOWED_SHARE, _FOLLOWED_EFFECT = 0.02, 2e-5
# For a rough solve it outlasts this share, and a Newton step too.
_LAGGED_SHARE = 0.15


class _Built(NamedTuple):
    """What a cycle was built for."""

    blocks: list[list[tuple[float, Operator]]]
    free: Array
    dominance: float


class _Character(NamedTuple):
    """What the state operator on one level allows and needs."""

    suits_lines: bool = False
    fill: int = 0


def _blocks(system: KKTSystem) -> list[list[tuple[float, Operator]]]:
    return [summands(block) for block in (system.A, system.B, *system.hessian)]


class MultigridPC(KKTPreconditioner):
    """One V-cycle on the state and the adjoint together, with the control eliminated.

    Coarse operators are Galerkin products, so they see active sets and penalties. Only space is
    coarsened: on a ``MeshHierarchy`` if there is one, else by smoothed aggregation. The smoother is
    an incomplete LU on 2×2 blocks, which solves exactly along each node's time line. For flow it is
    damped, with the pressures last, and levels that convection dominates get Vanka patches.

    Options: ``multigrid_vanka``, to force or forbid Vanka patches; ``multigrid_coarse_size``, the
    unknowns below which a level is solved directly; ``multigrid_mg_levels_*``, ``multigrid_mg_coarse_*``
    and ``multigrid_pc_mg_*`` as for PCMG; ``multigrid_amg_*`` as for GAMG; ``multigrid_control_*`` for
    the solver of R; and ``multigrid_interface_*`` for the solver along the edge of the active set.
    """

    name = "multigrid"
    is_strong = False
    built: _Built | None = None

    def refusal(self, system: KKTSystem) -> str | None:
        level = system.model.level
        if level.is_saddle and level.coarsen is None and system.model.is_transient:
            return "an unsteady flow needs a MeshHierarchy and Lagrange elements. Use 'sweeps'."
        if not level.can_coarsen:
            return (
                "a saddle point problem such as a flow needs a MeshHierarchy and Lagrange elements, or else "
                "Taylor–Hood elements. Use 'direct'."
            )
        return super().refusal(system)

    def smoother(self, level: Level, A: Operator) -> dict[str, Any]:
        if not level.is_saddle:
            return smoother_options(level, 1 if self.system.model.level.coarsen is not None else 2)
        if is_convective(level, step_matrix(A)):
            return smoother_options(level, 3, vanka=PETSc.Options(self.prefix).getBool("vanka", True))
        return smoother_options(level, 2, vanka=PETSc.Options(self.prefix).getBool("vanka", False))

    def update(self) -> None:
        system, model = self.system, self.system.model
        for name in ("cycle", "apply_inverse", "G", "G_state"):
            vars(self).pop(name, None)
        self.built = None
        PETSc.garbage_cleanup(system.comm)
        self.nullspace, self.N, self.free = model.nullspace, system.N, system.free
        marked = bordered_controls(system)
        self.cost_solver = self.control_solver(0.05, system.free & ~marked)
        observation, effect = system.sizes
        self.balance = (effect / observation) ** 0.5
        condensed = self._condense(system.free & ~marked)
        self.G, self.G_state, uneven = condensed.G, condensed.G_state, condensed.uneven
        coarsening = self.keep("coarsening", None, lambda: Coarsening(self._levels(), model.slots))
        matrices, As, smoothers = self._on_levels(condensed, coarsening)
        strength = dominance(system.A, condensed.C, system.H) if count(system.comm, uneven) else np.inf
        del condensed
        if not (model.has_bounds or model.has_pointwise):
            # No other system with these matrices will follow, and the factors that come next need the memory.
            coarsening.forget()
            self.forget("smoothers", "characters", *(["coupling"] if model.linear_quadratic else []))
        self.cycle = cycle(coarsening.levels, matrices, As, self.prefix, {"ksp_type": "preonly"}, smoothers)
        interface = InterfaceCorrection(system, uneven, f"{self.prefix}interface_", self.is_strong)
        inner = partial(interface.around, self._solve_fields) if interface.factors else self._solve_fields
        self.apply_inverse = Border(system, marked, inner).solve if count(system.comm, marked) else inner
        if model.has_bounds and self.apply_inverse == self._solve_fields:
            self.built = _Built(_blocks(system), system.free, strength)
        # Later Newton steps may reuse this cycle, which should not keep the matrices of this one alive.
        del self.system

    def follow(self, system: KKTSystem) -> bool:
        built = self.built
        if built is None or count(system.comm, bordered_controls(system)):
            return False
        share = count(system.comm, system.free != built.free) / system.comm.allreduce(len(system.free))
        is_slight = share <= _FOLLOWED_SHARE and share * built.dominance**0.5 <= _FOLLOWED_EFFECT
        may_lag = system.is_rough and share <= _LAGGED_SHARE and all(block.is_zero for block in system.nodal)
        if not (may_lag or (is_slight and built.blocks == _blocks(system))):
            return False
        self.system = system
        self.cost_solver, self.free = self.control_solver(0.05, system.free), system.free
        del self.system
        return True

    def _condense(self, free: Array) -> Condensed:
        system = self.system
        self.B, self.R = system.B, system.R
        if condensed := condense_in_space(system, free, self._without_zeros):
            return condensed
        structure = system.model.structure
        B = self.keep("coupling", summands(system.B), lambda: Coupling(structure, self._without_zeros(system.B)))
        R = self.keep("R", summands(system.R), lambda: self._without_zeros(system.R))
        if system.model.slots == 1:
            self.B, self.R = B.matrix, R
        return condense(system, B, Cost.of(system, R, free))

    def _on_levels(
        self, condensed: Condensed, coarsening: Coarsening
    ) -> tuple[list[PETSc.Mat], list[Operator], list[dict[str, Any]]]:
        """Return the coupled matrix, the state operator and the smoother's options on each level."""
        system, slots, key = self.system, self.system.model.slots, summands(condensed.A)
        *finer, coarsest = coarsening.levels
        As, Cs, Hs, smooth_Hs = coarsening(condensed.A, condensed.C, condensed.H, system.smooth.state)
        As = [level.stabilised(A) for level, A in zip(coarsening.levels, As, strict=True)]
        smoothers = self.keep("smoothers", key, lambda: list(map(self.smoother, finer, As)))
        characters = self.keep("characters", key, lambda: list(map(self._character, finer, As)))
        is_uneven = count(system.comm, condensed.uneven) > 0

        def parts(A: Operator, C: Operator, H: Operator) -> list[Part]:
            couplings = Part(0, 1, -1 / self.balance, C), Part(1, 0, self.balance, H)
            return [Part(0, 0, 1.0, A), *couplings, Part(1, 1, 1.0, A, is_transposed=True)]

        matrices, entries = [], coarsening.with_entries
        for depth, (level, A, C, H) in enumerate(zip(finer, As, Cs, Hs, strict=False)):
            suits_lines, fill = characters[depth]
            if suits_lines and not (is_uneven and dominance(A, C, smooth_Hs[depth]) > _LINE_DOMINANCE):
                matrices.append(LineMatrix(level.comm, level.size, slots, parts(A, C, H)).as_mat())
                continue
            As[depth] = entries(A, may_lump=True)
            blocks = parts(As[depth], entries(C), entries(H))
            if self._needs_entries(level):
                is_vanka = smoothers[depth]["pc_type"] == "python"
                matrices.append(interleaved_scalars(blocks).mat if is_vanka else interleaved(blocks))
            else:
                matrices.append(SubdomainMatrix(blocks, fill).as_mat())
        regular = coarsest.pinned(entries(As[-1]).assembled(), slots)
        matrices.append(interleaved_scalars(parts(regular, entries(Cs[-1]), entries(Hs[-1]))).mat)
        return matrices, As, smoothers

    def _needs_entries(self, level: Level) -> bool:
        """Return whether the smoother is one that reads a distributed PETSc matrix."""
        return self.is_strong or level.is_saddle or has_own_smoother(self.prefix)

    def _character(self, level: Level, A: Operator) -> _Character:
        if self._needs_entries(level):
            return _Character()
        is_transient = self.system.model.slots > 1
        steps = [step_matrix(A, share) for share in ((0.1, 0.5, 1.0) if is_transient else (1.0,))]
        skew = max(skewness(level, step) for step in steps)
        has_lines = is_transient and skew < _LINE_SKEWNESS and not couples_distant_steps(self.system)
        return _Character(has_lines and all(map(smooths_well, steps)), int(skew > _FILL_SKEWNESS))

    def _without_zeros(self, operator: Operator) -> Sparse:
        """Assemble an operator without the zeros that Firedrake stores between the components of a vector."""
        matrix = operator.assembled()
        return matrix.pruned() if count(matrix.comm, self.system.model.level.components) else matrix

    def _levels(self) -> Sequence[Level]:
        model = self.system.model
        size = PETSc.Options(self.prefix).getInt(
            "coarse_size", 48_000 if self.is_strong and not model.is_transient else 6_000
        )
        if model.level.is_saddle and model.is_transient:
            return list(model.level.descend(2 * model.slots, size))
        return levels_for(model.level, step_matrix(self.system.A), 2 * model.slots, size, f"{self.prefix}amg_")

    def solve(self, load: Triple) -> Triple:
        return self.apply_inverse(load)

    def _solve_fields(self, load: Triple) -> Triple:
        G, G_state, compatible, normalised = self.G, self.G_state, self.nullspace.compatible, self.nullspace.normalised
        loads = np.empty((len(load.y), 2))
        loads[:, 0] = compatible(load.p - G.transpose_times(load.u))
        adjoint_load = load.y if G_state is None else load.y - G_state.transpose_times(load.u)
        np.multiply(compatible(adjoint_load), self.balance, out=loads[:, 1])
        y, p = self.cycle.solve(loads.ravel()).reshape(-1, 2).T
        y, p = normalised(y), normalised(p / self.balance)
        u = G @ p if G_state is None else G_state.add_times(y, G @ p)
        u *= -1.0 * self.free
        excess = self.N.add_transpose_times(y, self.B.add_transpose_times(p, self.R.add_times(u, -load.u)))
        # Where G is exact, and the load has no part in the control, only rounding errors are left.
        if largest(self.B.comm, abs(excess)) > 1e-9 * largest(self.B.comm, abs(self.R.diagonal() * u)):
            u -= self.cost_solver.solve(excess)
        return Triple(y, u, p)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        self.cycle.ksp.view(viewer)


class StrongMultigridPC(MultigridPC):
    """Coupled multigrid for when the standard cycle stalls: GMRES smoothing with Vanka or ILU(1), and fewer levels."""

    is_strong = True

    def smoother(self, level: Level, A: Operator) -> dict[str, Any]:
        options = {
            **smoother_options(level, vanka=True),
            "ksp_type": "gmres",
            "ksp_max_it": 4,
            "ksp_convergence_test": "skip",
        }
        if level.is_saddle:
            return {**options, "ksp_type": "fgmres"}
        return {**options, "pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
