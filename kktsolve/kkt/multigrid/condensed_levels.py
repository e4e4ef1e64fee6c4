"""The coupled state and adjoint equations on all levels, with the smoother that suits each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kktsolve.kkt.condensation import Condensed, couples_distant_steps, dominance
from kktsolve.kkt.system import KKTSystem
from kktsolve.linalg.factors.dense_lu import DENSE_LIMIT
from kktsolve.linalg.operators import Operator, summands
from kktsolve.linalg.spacetime.time_steps import step_matrix
from kktsolve.multigrid.adaptive import Strength
from kktsolve.multigrid.coupled import CoupledOperator, Part, interleaved, interleaved_blocks
from kktsolve.multigrid.cycles import is_affordable, skewness
from kktsolve.multigrid.galerkin import Coarsening
from kktsolve.multigrid.ilu import ILU
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.lines import LineMatrix, LineSmoother, smooths_well
from kktsolve.multigrid.patches import Patches
from kktsolve.multigrid.smoothers import Smoothers, subdomain_of
from kktsolve.multigrid.v_cycle import CoarsestLevel, SmoothedLevel
from kktsolve.multigrid.vanka import Places, VankaSmoother
from kktsolve.runtime.parallel import Array, count

# The line smoother drops more fill than ILU(0). It is trusted up to this skewness, and next to fixed
# controls up to this size of C·H over A².
_LINE_SKEWNESS, _LINE_DOMINANCE = 0.5, 0.02
# Above this skewness ILU(0) is close to unstable, and gets a level of fill.
_FILL_SKEWNESS = 1.0


class _Character(NamedTuple):
    """What the state operator on one level allows and needs."""

    skew: float
    suits_lines: bool


def _parts(A: Operator, C: Operator, H: Operator, balance: float) -> list[Part]:
    return [Part(0, 0, 1.0, A), Part(0, 1, -1 / balance, C), Part(1, 0, balance, H), Part(1, 1, 1.0, A, True)]


class CondensedLevels:
    """The ``Hierarchy`` of [[A, −C], [H, Aᵀ]], which acts on the interleaved state and ``balance`` times the adjoint.

    ``current`` gives the system that is being solved, which may be a later one. The finest level multiplies by its
    blocks, so that those of this one can be freed.
    """

    def __init__(
        self, current: Callable[[], KKTSystem], condensed: Condensed, coarsening: Coarsening, smoothers: Smoothers
    ) -> None:
        self.current, self.coarsening, self.smoothers, self.prefix = current, coarsening, smoothers, smoothers.prefix
        self.system, self.levels = current(), coarsening.levels
        As, self.Cs, self.Hs, self.smooth_Hs = coarsening(
            condensed.A, condensed.C, condensed.H, self.system.smooth.state
        )
        self.As = [level.stabilised(A) for level, A in zip(self.levels, As, strict=True)]
        self.balance, self.is_uneven = self.system.balance, count(self.system.comm, condensed.uneven) > 0
        self.has_own_blocks = condensed.G_state is not None

    def _character(self, depth: int) -> _Character:
        level, model = self.levels[depth], self.system.model
        may_have_lines = model.slots > 1 and not level.needs_special_smoother and not level.has_real_fields
        steps = [step_matrix(self.As[depth], share) for share in ((0.1, 0.5, 1.0) if may_have_lines else (1.0,))]
        skew = max(skewness(level, step) for step in steps)
        is_tridiagonal = may_have_lines and self._is_tridiagonal_in_time
        return _Character(skew, is_tridiagonal and skew < _LINE_SKEWNESS and all(map(smooths_well, steps)))

    def smoothed(self, depth: int, strength: Strength) -> SmoothedLevel:
        level, smoothers, slots, balance = self.levels[depth], self.smoothers, self.system.model.slots, self.balance
        A, C, H, entries = self.As[depth], self.Cs[depth], self.Hs[depth], self.coarsening.with_entries
        terms = [term for _, term in summands(A)]
        skew, suits_lines = self.coarsening.noted(terms, partial(self._character, depth))
        options, transfer = smoothers.options(level, skew, strength), level.interpolation(2 * slots)
        is_own = not (options["pc_type"] == "python" or smoothers.are_given or level.has_real_fields)
        if is_own and suits_lines and not (self.is_uneven and dominance(A, C, self.smooth_Hs[depth]) > _LINE_DOMINANCE):
            lines = LineMatrix(
                level.comm, level.size, slots, _parts(A, C, H, balance), self.system.model.slots_per_step
            )
            return SmoothedLevel.by_python(lines.as_mat(), transfer, options, LineSmoother(lines))
        if is_own:
            parts = _parts(entries(A, may_lump=True), entries(C), entries(H), balance)
            subdomain = smoothers.once(("subdomain", level), lambda: subdomain_of(level, parts[0].operator.assembled()))
            ilu = ILU(parts, subdomain, int(skew > _FILL_SKEWNESS and not level.is_saddle))
            if depth or slots > 1 or self.has_own_blocks:
                operator = CoupledOperator(partial(list, parts))
            else:
                operator = CoupledOperator(partial(_current_parts, self.current, C, balance))
            return SmoothedLevel.by_python(operator.as_mat(), transfer, options, ilu)
        parts = _parts(A, C, H, balance)
        joined: Any = (lambda each: interleaved(each).mat) if options["pc_type"] == "python" else interleaved_blocks
        matrix = made_from = joined(parts)
        if level.has_real_fields:
            made_from = joined([p._replace(operator=level.for_smoother(p.operator, p.row == p.column)) for p in parts])
        if options["pc_type"] != "python":
            return SmoothedLevel(matrix, made_from, transfer, *smoothers.of_petsc(level, A, 2, options))
        patches = smoothers.patches(level, strength, slots, lambda: level.for_smoother(step_matrix(A)).assembled())
        vanka = VankaSmoother(level, patches, self._places(level))
        return SmoothedLevel.by_python(matrix, transfer, options, vanka, made_from)

    def coarsest(self, depth: int) -> CoarsestLevel:
        entries, level = self.coarsening.with_entries, self.levels[depth]
        A = level.pinned(entries(self.As[depth]).assembled(), self.system.model.nullspace.active)
        matrix = interleaved(_parts(A, entries(self.Cs[depth]), entries(self.Hs[depth]), self.balance))
        if level.is_saddle or 2 * level.global_size > DENSE_LIMIT or not self._is_tridiagonal_in_time:
            return CoarsestLevel(matrix)
        everything = Patches.whole(sp.csr_matrix(np.ones((1, level.global_size))))
        return CoarsestLevel(matrix, VankaSmoother(level, everything, self._places(level)))

    def _places(self, level: Level) -> Places:
        return Places.interleaved(level, self.system.model.slots, 2, self.system.model.slots_per_step)

    @property
    def _is_tridiagonal_in_time(self) -> bool:
        model = self.system.model
        return model.slots > 1 and not (model.traits.is_periodic or couples_distant_steps(self.system))

    def is_affordable(self, depth: int) -> bool:
        return is_affordable(self.levels[depth], 2 * self.system.model.slots)

    def residual_weights(self) -> tuple[Array, Array]:
        system = self.system
        by_state, _, by_adjoint = system.split(system.scaling**-2)
        is_singular = np.repeat(system.model.nullspace.basis.any(axis=0), 2 * system.model.slots)
        return np.column_stack([by_adjoint, self.balance**2 * by_state]).ravel(), is_singular


def _current_parts(current: Callable[[], KKTSystem], C: Operator, balance: float) -> list[Part]:
    return _parts(current().A, C, current().H, balance)
