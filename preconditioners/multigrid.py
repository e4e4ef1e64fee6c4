"""Multigrid on the coupled state and adjoint equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import ref

import numpy as np
from petsc4py import PETSc

from kktsolve.kkt.border import Border, bordered_controls
from kktsolve.kkt.choice import KrylovDefaults, Trial
from kktsolve.kkt.condensation import (
    Condensed,
    Cost,
    Coupling,
    condense,
    condense_in_space,
    dominance,
)
from kktsolve.kkt.defaults import Facts
from kktsolve.kkt.multigrid.condensed_cycle import CondensedCycle
from kktsolve.kkt.multigrid.condensed_levels import CondensedLevels
from kktsolve.kkt.multigrid.control_levels import control_prolongations
from kktsolve.kkt.multigrid.three_fields import ThreeFieldCycle, ThreeFieldLevels, needs_three_fields
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.bridge import collect_garbage
from kktsolve.linalg.krylov import Krylov
from kktsolve.linalg.operators import Operator, Sparse, summands
from kktsolve.linalg.spacetime.time_steps import step_matrix
from kktsolve.model.interface import Model
from kktsolve.model.memory import Sizes, by_level
from kktsolve.multigrid.adaptive import ONE_CYCLE, Hierarchy, Strength, needed_strengths
from kktsolve.multigrid.cycles import (
    levels_for,
)
from kktsolve.multigrid.galerkin import Coarsening
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.smoothers import Smoothers
from kktsolve.multigrid.v_cycle import v_cycle
from kktsolve.preconditioners.base import CyclePreconditioner, last_resort
from kktsolve.runtime.options import accept_retired, are_given
from kktsolve.runtime.parallel import Array, count, summed

# A cycle outlasts a change of this share of the controls, if the share times √(C·H) / A is this small too.
_FOLLOWED_SHARE, _FOLLOWED_EFFECT = 0.02, 2e-5
# For a rough solve it outlasts this share, and a Newton step too.
_LAGGED_SHARE = 0.15
# The solver of R only corrects what G leaves, so it need not be better than this.
_COST_ERROR = 0.05
# Factorising a level of this size costs about as much as smoothing the finer ones.
_COARSE_SIZE = 6_000
# A cost of order four magnifies what one cycle of its mixed form leaves, and what a coarse level misses. Measured.
_MIXED_CYCLES, _MIXED_COARSE_SIZE = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}, 10_000
# Beyond so many iterations a flow would need patches, on which a cycle costs ten times as much.
_TRIAL = 30
# Bytes for each unknown: by dimension without and with a pressure, and for each dimension with the line smoother.
_BYTES, _LINE_BYTES = ((600, 1000, 2000), (2000, 2500, 6500)), 200


class _Built(NamedTuple):
    """What a cycle was built for."""

    blocks: list[list[tuple[float, ref[Operator]]]]
    free: Array
    dominance: float


class MultigridCycle(NamedTuple):
    """``solve`` is that of ``fields``, with any corrections. Only a cycle without them records ``built``."""

    solve: Callable[[Triple], Triple]
    fields: CondensedCycle | ThreeFieldCycle
    built: _Built | None


def _blocks(system: KKTSystem) -> list[list[tuple[float, ref[Operator]]]]:
    """Weak references let the matrices of one Newton step go before those of the next are assembled."""
    return [
        [(factor, ref(term)) for factor, term in summands(block) if not term.is_zero]
        for block in (system.A, system.B, *system.hessian)
    ]


class MultigridPC(CyclePreconditioner):
    """One V-cycle on the state and the adjoint together, with the control eliminated.

    Coarse operators are Galerkin products, so they see active sets and penalties. Only space is
    coarsened: on a ``MeshHierarchy`` if there is one, else by smoothed aggregation. The smoother is
    an incomplete LU on 2×2 blocks, which solves exactly along each node's time line. For flow it is
    damped, with the pressures last, and levels that convection dominates get Vanka patches. When a
    solve is slow, the cycle tests itself, and takes the smoothers and coarse spaces that it needs.

    Options: ``multigrid_vanka``, to force or forbid Vanka patches; ``multigrid_coarse_size``, the
    unknowns below which a level is solved directly; ``multigrid_mg_levels_*``, ``multigrid_mg_coarse_*``
    and ``multigrid_pc_mg_*`` as for PCMG; ``multigrid_amg_*`` as for GAMG; and ``multigrid_control_*``
    for the solver of R. ``multigrid_interface_*`` is accepted, and has no effect.
    """

    name = "multigrid"
    works_with_scenarios = True
    least_strength = Strength.USUAL
    _levels: Sequence[Level] = ()
    _strengths: Sequence[Strength] = ()

    @classmethod
    def needed_bytes(cls, model: Model, sizes: Sizes) -> float:
        traits, level = model.traits, model.level
        has_lines = traits.is_transient and not (cls.least_strength or level.is_saddle)
        each = _LINE_BYTES * level.dimension if has_lines else by_level(model, _BYTES)
        return sizes.unknowns * each * (1 + (traits.has_coefficient or traits.has_scenarios))

    @classmethod
    def krylov_defaults(cls, model: Model) -> KrylovDefaults:
        return KrylovDefaults(
            restart=50, patience=70, judged_from=14, adapts_beyond=25, reorthogonalises=model.traits.has_pointwise
        )

    @classmethod
    def on_trial(cls, model: Model) -> Trial | None:
        if cls.least_strength or not Facts(model).suits_matching:
            return None
        return Trial(KrylovDefaults(max_iterations=_TRIAL, reorthogonalises=True), "schur")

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

    def build(self, system: KKTSystem) -> MultigridCycle:
        model, marked = system.model, bordered_controls(system)
        collect_garbage(system.comm)
        if not self._levels:
            accept_retired(f"{self.prefix}interface_")
            self._levels, self._has_meshes = self._levels_below(model.level), model.level.coarsen is not None
            self._strengths = [self.least_strength] * (len(self._levels) - 1)
        fields: CondensedCycle | ThreeFieldCycle
        if self._keeps_control(system):
            levels = self._three_fields(system, system.free & ~marked)
            fields = ThreeFieldCycle(self._cycle(levels), model.nullspace, levels.mixed.rows)
            del levels
            return (
                MultigridCycle(Border(system, marked, fields.solve).solve, fields, None)
                if count(system.comm, marked)
                else MultigridCycle(fields.solve, fields, None)
            )
        cost_solver = self.control_solver(_COST_ERROR, system.free & ~marked)
        condensed, B, R = self._condense(system, system.free & ~marked)
        G, G_state = condensed.G, condensed.G_state
        strength = dominance(system.A, condensed.C, system.H) if count(system.comm, condensed.uneven) else np.inf
        solver = self._cycle(self._two_fields(condensed))
        del condensed
        if not (model.traits.is_linear_quadratic and (model.traits.has_bounds or model.traits.has_pointwise)):
            # Few systems with these matrices will follow, and the next ones need the memory.
            self.forget("coarsening", *(["coupling"] if model.traits.is_linear_quadratic else []))
        fields = CondensedCycle(
            solver, system.balance, G, G_state, B, system.N, R, system.free, cost_solver, model.nullspace
        )
        if count(system.comm, marked):
            return MultigridCycle(Border(system, marked, fields.solve).solve, fields, None)
        built = _Built(_blocks(system), system.free, strength) if model.traits.has_bounds else None
        return MultigridCycle(fields.solve, fields, built)

    def smoothers(self) -> Smoothers:
        return Smoothers(self.prefix, 1 if self.system.model.level.coarsen is not None else 2)

    def _cycle(self, hierarchy: Hierarchy) -> Krylov:
        levels = [hierarchy.smoothed(*each) for each in enumerate(self._strengths)]
        cycles = _MIXED_CYCLES if self.system.model.cost_roots else ONE_CYCLE
        return v_cycle(levels, hierarchy.coarsest(len(levels)), self.prefix, cycles)

    def _two_fields(self, condensed: Condensed) -> CondensedLevels:
        coarsening = self.keep("coarsening", None, lambda: Coarsening(self._levels, self.system.model.slots))
        current = partial(getattr, self._matrix, "system")
        return CondensedLevels(current, condensed, coarsening, self.keep("smoothers", None, self.smoothers))

    def _three_fields(self, system: KKTSystem, free: Array) -> ThreeFieldLevels:
        controls = self.keep(
            "controls", None, lambda: control_prolongations(system, self._levels, f"{self.prefix}amg_")
        )
        return ThreeFieldLevels(system, free, self._levels, controls, self.keep("smoothers", None, self.smoothers))

    @property
    def can_adapt(self) -> bool:  # type: ignore[override]
        """The user's own smoothers are left as they are."""
        return bool(self._strengths) and not are_given(f"{self.prefix}mg_levels_")

    def adapt(self, has_stalled: bool) -> bool:
        """Try stronger smoothers, and if they fail, coarse spaces that follow the operator and not the meshes."""
        before, level = self._strengths, self.system.model.level
        found, levels = needed_strengths(self._hierarchy(), before, not self._has_meshes), self._levels
        if not found.is_good and self._has_meshes:
            self._has_meshes, bare = False, replace(level, coarsen=None)
            self._use_levels(self._levels_below(bare) if bare.can_coarsen else [bare])
            usual = [self.least_strength] * (len(self._levels) - 1)
            if usual and (other := needed_strengths(self._hierarchy(), usual, False)).is_good:
                self._strengths = other.strengths
                return True
            self._use_levels(levels)
            found = needed_strengths(self._hierarchy(), before, True)
        self._strengths = found.strengths
        if has_stalled and found.strengths == before and not found.is_hopeless:
            # The solve has met errors that the test has not.
            self._strengths = [strength.stronger for strength in before]
        return self._strengths != before

    def _use_levels(self, levels: Sequence[Level]) -> None:
        self._levels = levels
        self.forget("coarsening", "controls")

    def _hierarchy(self) -> Hierarchy:
        system = self.system
        free = system.free & ~bordered_controls(system)
        return (
            self._three_fields(system, free)
            if self._keeps_control(system)
            else self._two_fields(self._condense(system, free)[0])
        )

    def _keeps_control(self, system: KKTSystem) -> bool:
        if system.model.traits.has_scenarios:
            return True
        if PETSc.Options(self.prefix).hasName("three_fields"):
            return PETSc.Options(self.prefix).getBool("three_fields")
        return self.keep("keeps control", None, lambda: needs_three_fields(system))

    def follow(self, system: KKTSystem) -> bool:
        built = self.cycle and self.cycle.built
        if built is None or count(system.comm, bordered_controls(system)):
            return False
        share = count(system.comm, system.free != built.free) / summed(system.comm, len(system.free))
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
        cost = system.R + system.least_cost
        R = self.keep("R", summands(cost), lambda: self._without_zeros(cost))
        condensed = condense(system, B, Cost.of(system, R, free))
        return (condensed, B.matrix, R) if system.model.slots == 1 else (condensed, system.B, cost)

    def _without_zeros(self, operator: Operator) -> Sparse:
        """Assemble an operator without the zeros that Firedrake stores between the components of a vector."""
        matrix = operator.assembled()
        return matrix.pruned() if count(matrix.comm, self.system.model.level.components) else matrix

    def _levels_below(self, level: Level) -> Sequence[Level]:
        model = self.system.model
        size = PETSc.Options(self.prefix).getInt(
            "coarse_size", _MIXED_COARSE_SIZE if model.cost_roots else _COARSE_SIZE
        )
        if model.cost_roots and 2 * model.slots * level.global_size <= size:
            return [level]
        if level.is_saddle and model.traits.is_transient:
            return list(level.descend(2 * model.slots, size))
        A = step_matrix(self.system.point.typical.jacobian.state)
        return levels_for(level, A, 2 * model.slots, size, f"{self.prefix}amg_")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        self.cycle.fields.solver.ksp.view(viewer)
