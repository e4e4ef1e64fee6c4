"""Multigrid on the coupled state and adjoint equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.kkt.border import Border, bordered_controls
from kktsolve.kkt.choice import KrylovDefaults
from kktsolve.kkt.condensation import (
    Condensed,
    Cost,
    Coupling,
    condense,
    condense_in_space,
    couples_distant_steps,
    dominance,
)
from kktsolve.kkt.condensed_cycle import CondensedCycle
from kktsolve.kkt.control_levels import control_prolongations
from kktsolve.kkt.interface import InterfaceCorrection
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.kkt.three_fields import ThreeFieldCycle, needs_three_fields
from kktsolve.linalg.bridge import collect_garbage
from kktsolve.linalg.operators import Operator, Sparse, summands
from kktsolve.linalg.spacetime.time_steps import step_matrix
from kktsolve.model.interface import Model
from kktsolve.model.memory import Sizes, by_level
from kktsolve.multigrid.coupled import Part, SubdomainMatrix, interleaved, interleaved_scalars
from kktsolve.multigrid.cycles import cycle, has_own_smoother, is_convective, levels_for, skewness, smoother_options
from kktsolve.multigrid.galerkin import Coarsening
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.lines import LineMatrix, smooths_well
from kktsolve.preconditioners.base import CyclePreconditioner, last_resort
from kktsolve.runtime.parallel import Array, count

# The line smoother drops more fill than ILU(0). It is trusted up to this skewness, and next to fixed
# controls up to this size of C·H over A².
_LINE_SKEWNESS, _LINE_DOMINANCE = 0.5, 0.02
# Above this skewness ILU(0) is close to unstable, and gets a level of fill.
_FILL_SKEWNESS = 1.0
# A cycle outlasts a change of this share of the controls, if the share times √(C·H) / A is this small too.
_FOLLOWED_SHARE, _FOLLOWED_EFFECT = 0.02, 2e-5
# For a rough solve it outlasts this share, and a Newton step too.
_LAGGED_SHARE = 0.15
# The solver of R only corrects what G leaves, so it need not be better than this.
_COST_ERROR = 0.05
# Factorising a level of this size costs about as much as smoothing the finer ones.
_COARSE_SIZE, _STRONG_COARSE_SIZE = 6_000, 48_000
# Bytes for each unknown: by dimension without and with a pressure, and for each dimension with the line smoother.
_BYTES, _LINE_BYTES = ((600, 1000, 2000), (2000, 3500, 6500)), 200


class _Built(NamedTuple):
    """What a cycle was built for."""

    blocks: list[list[tuple[float, Operator]]]
    free: Array
    dominance: float


class _Character(NamedTuple):
    """What the state operator on one level allows and needs."""

    suits_lines: bool = False
    fill: int = 0


class MultigridCycle(NamedTuple):
    """``solve`` is that of ``fields``, with any corrections. Only a cycle without them records ``built``."""

    solve: Callable[[Triple], Triple]
    fields: CondensedCycle | ThreeFieldCycle
    built: _Built | None


def _blocks(system: KKTSystem) -> list[list[tuple[float, Operator]]]:
    return [summands(block) for block in (system.A, system.B, *system.hessian)]


class MultigridPC(CyclePreconditioner):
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
    works_with_scenarios = True

    @classmethod
    def needed_bytes(cls, model: Model, sizes: Sizes) -> float:
        traits, level = model.traits, model.level
        has_lines = traits.is_transient and not (cls.is_strong or level.is_saddle)
        each = _LINE_BYTES * level.dimension if has_lines else by_level(model, _BYTES)
        return sizes.unknowns * each * (1 + (traits.has_coefficient or traits.has_scenarios))

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        return KrylovDefaults(restart=50, patience=70, judged_from=14)

    @classmethod
    def successors(cls, model: Model) -> list[str]:
        if model.traits.has_scenarios:
            return ["scenarios"]
        # Sweeps may stall in their turn, so they come only after the strong cycle.
        return ["strong-multigrid", *(name for name in last_resort(model) if name == "direct")]

    def refusal(self, system: KKTSystem) -> str | None:
        level = system.model.level
        if system.model.traits.has_scenarios and (system.model.traits.is_transient or system.model.time_comm.size > 1):
            return "scenarios in time, or in an ensemble, need 'scenarios'."
        if level.is_saddle and level.coarsen is None and system.model.traits.is_transient:
            return "an unsteady flow needs a MeshHierarchy and Lagrange elements. Use 'sweeps'."
        if not level.can_coarsen:
            return (
                "a saddle point problem such as a flow needs a MeshHierarchy and Lagrange elements, or else "
                "Taylor–Hood elements. Use 'direct'."
            )
        return super().refusal(system)

    def smoother(self, level: Level, A: Operator) -> dict[str, Any]:
        if level.patches is not None:
            return smoother_options(level, 2)
        if not level.is_saddle:
            return smoother_options(level, 1 if self.system.model.level.coarsen is not None else 2)
        if is_convective(level, step_matrix(A)):
            return smoother_options(level, 3, vanka=PETSc.Options(self.prefix).getBool("vanka", True))
        return smoother_options(level, 2, vanka=PETSc.Options(self.prefix).getBool("vanka", False))

    def build(self, system: KKTSystem) -> MultigridCycle:
        model, marked = system.model, bordered_controls(system)
        collect_garbage(system.comm)
        if self._keeps_control(system):
            return self._three_fields(system, marked)
        cost_solver = self.control_solver(_COST_ERROR, system.free & ~marked)
        balance = system.balance
        condensed, B, R = self._condense(system, system.free & ~marked)
        G, G_state, uneven = condensed.G, condensed.G_state, condensed.uneven
        coarsening = self.keep("coarsening", None, lambda: Coarsening(self._levels(), model.slots))
        matrices, smoothed, As, smoothers = self._on_levels(condensed, coarsening, balance)
        strength = dominance(system.A, condensed.C, system.H) if count(system.comm, uneven) else np.inf
        del condensed
        if not (model.traits.has_bounds or model.traits.has_pointwise):
            # No other system with these matrices will follow, and the factors that come next need the memory.
            coarsening.forget()
            self.forget("smoothers", "characters", *(["coupling"] if model.traits.is_linear_quadratic else []))
        solver = cycle(coarsening.levels, matrices, As, self.prefix, {"ksp_type": "preonly"}, smoothers, smoothed)
        fields = CondensedCycle(solver, balance, G, G_state, B, system.N, R, system.free, cost_solver, model.nullspace)
        interface = InterfaceCorrection(system, uneven, f"{self.prefix}interface_", self.is_strong)
        solve = partial(interface.around, fields.solve) if interface.factors else fields.solve
        if count(system.comm, marked):
            return MultigridCycle(Border(system, marked, solve).solve, fields, None)
        can_follow = model.traits.has_bounds and not interface.factors
        return MultigridCycle(solve, fields, _Built(_blocks(system), system.free, strength) if can_follow else None)

    def _keeps_control(self, system: KKTSystem) -> bool:
        if system.model.traits.has_scenarios:
            return True
        if PETSc.Options(self.prefix).hasName("three_fields"):
            return PETSc.Options(self.prefix).getBool("three_fields")
        return self.keep("keeps control", None, lambda: needs_three_fields(system))

    def _three_fields(self, system: KKTSystem, marked: Array) -> MultigridCycle:
        levels = self.keep("levels", None, self._levels)
        controls = self.keep("controls", None, lambda: control_prolongations(system, levels, f"{self.prefix}amg_"))
        fields = ThreeFieldCycle.of(system, system.free & ~marked, levels, controls, self.prefix, int(self.is_strong))
        solve = Border(system, marked, fields.solve).solve if count(system.comm, marked) else fields.solve
        return MultigridCycle(solve, fields, None)

    def follow(self, system: KKTSystem) -> bool:
        built = self.cycle and self.cycle.built
        if built is None or count(system.comm, bordered_controls(system)):
            return False
        share = count(system.comm, system.free != built.free) / system.comm.allreduce(len(system.free))
        is_slight = share <= _FOLLOWED_SHARE and share * built.dominance**0.5 <= _FOLLOWED_EFFECT
        may_lag = system.is_rough and share <= _LAGGED_SHARE and all(block.is_zero for block in system.nodal)
        if not (may_lag or (is_slight and built.blocks == _blocks(system))):
            return False
        fields = replace(self.cycle.fields, cost_solver=self.control_solver(_COST_ERROR, system.free), free=system.free)
        self.cycle = MultigridCycle(fields.solve, fields, built)
        return True

    def _condense(self, system: KKTSystem, free: Array) -> tuple[Condensed, Operator, Operator]:
        """Return the condensed blocks, and B and R in the form that is quickest to apply."""
        if condensed := condense_in_space(system, free, self._without_zeros):
            return condensed, system.B, system.R
        structure = system.model.structure
        B = self.keep("coupling", summands(system.B), lambda: Coupling(structure, self._without_zeros(system.B)))
        R = self.keep("R", summands(system.R), lambda: self._without_zeros(system.R))
        condensed = condense(system, B, Cost.of(system, R, free))
        return (condensed, B.matrix, R) if system.model.slots == 1 else (condensed, system.B, system.R)

    def _on_levels(
        self, condensed: Condensed, coarsening: Coarsening, balance: float
    ) -> tuple[list[PETSc.Mat], list[PETSc.Mat], list[Operator], list[dict[str, Any]]]:
        """Return by level: the coupled matrix, the same without numbers, the state operator, and smoother options."""
        system, slots, key = self.system, self.system.model.slots, summands(condensed.A)
        *finer, coarsest = coarsening.levels
        As, Cs, Hs, smooth_Hs = coarsening(condensed.A, condensed.C, condensed.H, system.smooth.state)
        As = [level.stabilised(A) for level, A in zip(coarsening.levels, As, strict=True)]
        smoothers = self.keep("smoothers", key, lambda: list(map(self.smoother, finer, As)))
        characters = self.keep("characters", key, lambda: list(map(self._character, finer, As)))
        is_uneven = count(system.comm, condensed.uneven) > 0

        def parts(A: Operator, C: Operator, H: Operator) -> list[Part]:
            couplings = Part(0, 1, -1 / balance, C), Part(1, 0, balance, H)
            return [Part(0, 0, 1.0, A), *couplings, Part(1, 1, 1.0, A, is_transposed=True)]

        matrices, smoothed, entries = [], [], coarsening.with_entries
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
                if level.has_real_fields:
                    blocks = [p._replace(operator=level.for_smoother(p.operator, p.row == p.column)) for p in blocks]
                    smoothed.append(interleaved_scalars(blocks).mat if is_vanka else interleaved(blocks))
            else:
                matrices.append(SubdomainMatrix(blocks, fill).as_mat())
        regular = coarsest.pinned(entries(As[-1]).assembled(), system.model.nullspace.active)
        matrices.append(interleaved_scalars(parts(regular, entries(Cs[-1]), entries(Hs[-1]))).mat)
        return matrices, smoothed, As, smoothers

    def _needs_entries(self, level: Level) -> bool:
        """Return whether the smoother is one that reads a distributed PETSc matrix."""
        return self.is_strong or level.needs_special_smoother or level.has_real_fields or has_own_smoother(self.prefix)

    def _character(self, level: Level, A: Operator) -> _Character:
        if self._needs_entries(level):
            return _Character()
        is_transient = self.system.model.slots > 1
        steps = [step_matrix(A, share) for share in ((0.1, 0.5, 1.0) if is_transient else (1.0,))]
        skew = max(skewness(level, step) for step in steps)
        has_lines = (
            is_transient
            and skew < _LINE_SKEWNESS
            and not (self.system.model.traits.is_periodic or couples_distant_steps(self.system))
        )
        return _Character(has_lines and all(map(smooths_well, steps)), int(skew > _FILL_SKEWNESS))

    def _without_zeros(self, operator: Operator) -> Sparse:
        """Assemble an operator without the zeros that Firedrake stores between the components of a vector."""
        matrix = operator.assembled()
        return matrix.pruned() if count(matrix.comm, self.system.model.level.components) else matrix

    def _levels(self) -> Sequence[Level]:
        model = self.system.model
        size = PETSc.Options(self.prefix).getInt(
            "coarse_size", _STRONG_COARSE_SIZE if self.is_strong and not model.traits.is_transient else _COARSE_SIZE
        )
        if model.level.is_saddle and model.traits.is_transient:
            return list(model.level.descend(2 * model.slots, size))
        return levels_for(
            model.level,
            step_matrix(self.system.point.typical.jacobian.state),
            2 * model.slots,
            size,
            f"{self.prefix}amg_",
        )

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        self.cycle.fields.solver.ksp.view(viewer)
