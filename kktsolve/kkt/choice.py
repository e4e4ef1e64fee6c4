"""Which preconditioner suits a problem, and which to try when it stalls."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import SolverWarning
from kktsolve.kkt.system import KKTSystem
from kktsolve.kkt.three_fields import has_smooth_cost
from kktsolve.linalg.mass_solver import sees_derivatives
from kktsolve.linalg.spacetime.kronecker import couples_steps
from kktsolve.methods import PRECONDITIONERS
from kktsolve.model import memory
from kktsolve.model.interface import BORDER_LIMIT, Model
from kktsolve.multigrid.state_solvers import is_factorised
from kktsolve.runtime.parallel import count

# The most unknowns, over all time steps, that a default factorises.
_TINY = 6_000
# Controls are few if there is at most one for this many unknowns of the state, as on a boundary in 2D.
_FEW = 10
# Multigrid stores a dense matrix in time for a field that acts at all steps, which is affordable up to here.
_DENSE_STEPS = 8
_CLASSES = {
    name: f"kktsolve.preconditioners.{name.title().replace('-', '')}PC"
    for name in (*PRECONDITIONERS, "strong-multigrid")
}
# Iterations after which a preconditioner is given up: if there is a stronger one, and if not.
_PATIENCE = {"multigrid": 150, "strong-multigrid": 150, "sweeps": 150, "coupled-sweeps": 300, "paradiag": 150}
_ITERATION_LIMIT = 1000
# Sweeps that are only on trial have cost a solve with coupled ones after so many iterations. Without feedback, their
# residual says little about the error, so they reduce it at least this much.
_TRIAL, _LOOSEST_ON_TRIAL = 80, 1e-2
# From this iteration on, multigrid is judged by its rate over the last few. It is given up if it would need more than
# so many in all, and if another preconditioner promises to finish sooner.
_JUDGED_FROM, _RATE_SPAN, _TOLERABLE = 14, 6, 70
# Costs in iterations of the plain cycle: of one of the strong cycle and of its whole solve, which takes this many
# times as long where the plain one makes next to no progress.
_STRONG_ITERATION, _STRONG_SOLVE, _HOPELESS_FACTOR = 4, 60, 4
# A factorisation costs this many iterations for so many unknowns, and grows with their power: in 2D, and in more.
_FACTORISATION = (40, 90_000, 0.5), (100, 36_000, 1.0)
# What multigrid takes for a step of a degenerate problem: two or three solves, and more that fail.
_DEGENERATE_STEP = 80
# Around a factorisation the Krylov method only refines. Otherwise it keeps this many vectors.
_REFINEMENTS, _SHORT_RESTART, _RESTART, _LONG_RESTART = 30, 50, 100, 300
_STRONGER = {
    "multigrid": "strong-multigrid",
    "strong-multigrid": "direct",
    "sweeps": "coupled-sweeps",
    "coupled-sweeps": "direct",
    "reduced": "direct",
    "schur": "direct",
    "scenarios": "direct",
}


class Choice:
    """The ``name`` of the preconditioner in use, and the one that takes over if it stalls."""

    def __init__(self, model: Model, requested: str | None, prefix: str) -> None:
        self.model, self.name = model, first_choice(model, requested, prefix)
        self.is_set_by_options = _named_by_options(prefix) is not None
        self.is_default = requested is None and not self.is_set_by_options
        self.successor: str | None = None
        memory.require(model, self.name)

    @property
    def loosest(self) -> float:
        """The largest tolerance at which a solve gives a useful step."""
        return _LOOSEST_ON_TRIAL if self._is_on_trial else 1.0

    @property
    def _is_on_trial(self) -> bool:
        return self.name == "sweeps" and self._may_try_plain_sweeps

    @cached_property
    def _may_try_plain_sweeps(self) -> bool:
        return self.is_default and _tries_plain_sweeps(self.model) and memory.fits(self.model, "coupled-sweeps")

    def options(self) -> dict[str, Any]:
        """Return the default options of the Krylov method."""
        limit = _PATIENCE.get(self.name, _ITERATION_LIMIT) if self.stronger() else _ITERATION_LIMIT
        options: dict[str, Any] = {
            "ksp_type": "fgmres",
            "ksp_max_it": _REFINEMENTS
            if self.name == "direct" and not len(self.model.singularity.compatibility)
            else limit,
            "ksp_gmres_restart": _SHORT_RESTART if "multigrid" in self.name else _RESTART,
            "ksp_atol": 1e-300,
            "pc_type": "python",
            "pc_python_type": _CLASSES.get(self.name, self.name),
        }
        if self._is_on_trial:
            options["ksp_max_it"] = _TRIAL
        if self.name == "sweeps" and _has_static_controls(self.model):
            # There is no feedback, so each well-observed mode of the control takes an iteration, again after a restart.
            options |= {"ksp_max_it": _ITERATION_LIMIT, "ksp_gmres_restart": _LONG_RESTART}
        if self.name in ("reduced", "sweeps", "scenarios"):
            # A flow that amplifies disturbances leaves a few huge eigenvalues, which ruin classical Gram–Schmidt.
            options["ksp_orthogonalization_cgs_refinement_type"] = "refine_ifneeded"
        return options

    def reconsider(self, system: KKTSystem) -> bool:
        """Look at the first system, and return whether that changes the choice."""
        if self.is_default and self.name == "sweeps" and _needs_coupled_steps(system):
            self.name = "coupled-sweeps"
            return True
        has_no_lines = self.name == "paradiag" or (self.name == "multigrid" and self.model.level.is_saddle)
        is_unmatched = self.name == "paradiag" and bool(system.smooth.dense)
        if self.is_default and (is_unmatched or (has_no_lines and couples_steps(system.smooth.control))):
            self.name = "sweeps"
            return True
        if (
            self.is_default
            and self.name == "multigrid"
            and _has_static_controls(self.model)
            and has_smooth_cost(system)
        ):
            # A control that acts on a whole history amplifies errors in any smoother that goes node by node.
            self.name = "sweeps"
            return True
        return False

    def stronger(self) -> str | None:
        return None if self.is_set_by_options else _stronger(self.model, self.name, self.is_default)

    def gives_up(self, residuals: Sequence[float], rtol: float) -> bool:
        """Return whether, by the residuals so far, another preconditioner should take over this solve."""
        done = len(residuals) - 1
        if "multigrid" not in self.name or done < _JUDGED_FROM or not residuals[-1] > 0 or self.stronger() is None:
            return False
        gain = np.log(residuals[-1 - _RATE_SPAN] / residuals[-1]) / _RATE_SPAN
        left = np.log(residuals[-1] / (rtol * residuals[0])) / max(gain, 1e-9)
        model = self.model
        costs: dict[str, float] = {}
        if self.name == "multigrid":
            costs[str(self.stronger())] = _STRONG_SOLVE * (_HOPELESS_FACTOR if left > _PATIENCE[self.name] else 1)
        last_resort = _stronger(model, "strong-multigrid", self.is_default)
        # Sweeps may stall in their turn, so they come only after the strong cycle.
        if (last_resort == "direct" and not model.traits.has_scenarios) or (last_resort and not costs):
            costs[last_resort] = _factorisation_cost(model, last_resort)
        self.successor = min(costs, key=costs.__getitem__)
        own = left * (1 if self.name == "multigrid" else _STRONG_ITERATION)
        return bool(done + left > _TOLERABLE and costs[self.successor] < own)

    def change_as_planned(self, iterations: int, is_degenerate: bool) -> bool:
        """Learn that a solve is unfinished. Return whether that was expected, and another takes over quietly."""
        if self._is_on_trial and iterations >= _TRIAL:
            self.name = "coupled-sweeps"
        elif is_degenerate and self._is_cheaper_to_factorise():
            self.name, self.successor = "direct", None
        else:
            return False
        return True

    def _is_cheaper_to_factorise(self) -> bool:
        return (
            ("multigrid" in self.name or self.name == "scenarios")
            and _stronger(self.model, "strong-multigrid", self.is_default) == "direct"
            and _factorisation_cost(self.model, "direct") < _DEGENERATE_STEP
        )

    def strengthen(self, cause: str) -> bool:
        """Move to a stronger preconditioner with a warning, and return whether there was one."""
        stronger, self.successor = self.successor or self.stronger(), None
        if stronger is not None:
            message = f"The preconditioner '{self.name}' stalled: {cause}. Moving to '{stronger}'."
            warnings.warn(message, SolverWarning, stacklevel=1)
            self.name = stronger
        return stronger is not None


def _named_by_options(prefix: str) -> str | None:
    options = PETSc.Options(prefix)
    if "pc_python_type" not in options and options.getString("pc_type", "python") == "python":
        return None
    python_type = options.getString("pc_python_type", "") or options.getString("pc_type")
    return {path: name for name, path in _CLASSES.items()}.get(python_type, python_type)


def first_choice(model: Model, requested: str | None, prefix: str) -> str:
    """Return the name of a preconditioner: from PETSc's options, as ``requested``, or else what suits."""
    return _named_by_options(prefix) or requested or suitable(model)


def _factorisation_cost(model: Model, name: str) -> float:
    cost, size, power = _FACTORISATION[model.level.dimension + (model.slots > 1 and name == "direct") > 2]
    return float(cost * (model.unknowns / size) ** power)


def suitable(model: Model) -> str:
    """Return the name of the preconditioner that suits a problem best."""
    if not model.traits.has_matrices:
        return "reduced"
    level = model.level
    if model.traits.has_scenarios:
        return _for_scenarios(model)
    if model.traits.is_transient:
        return _in_time(model)
    if level.dimension == 1 or not level.can_coarsen:
        return "direct"
    # Linear elements are too poor a coarse level for a stiff penalty on a flow.
    is_unrefined_flow = level.is_saddle and level.coarsen is None
    if is_unrefined_flow and (_is_tiny(model) or (model.traits.has_pointwise and memory.fits(model, "direct"))):
        return "direct"
    # The coarse meshes of a fast flow say little about it, and few controls leave few large eigenvalues.
    is_reducible = (
        level.is_saddle
        and level.patches is None
        and is_factorised(level)
        and not model.traits.has_pointwise
        and _has_few_controls(model)
    )
    return "reduced" if is_reducible else "multigrid"


def _for_scenarios(model: Model) -> str:
    if not _has_fields(model) and model.comm.allreduce(len(model.lower)) <= BORDER_LIMIT:
        return "reduced"
    # The mean says little about a stiff penalty that holds in some scenarios, or about a coefficient's effect in each.
    is_varied = model.traits.has_pointwise or model.traits.has_coefficient
    if is_varied and not model.traits.is_transient and model.time_comm.size == 1:
        return "multigrid" if model.level.can_coarsen and model.level.dimension > 1 else "direct"
    return "scenarios"


def _in_time(model: Model) -> str:
    level, is_alone = model.level, not model.traits.has_time_ranks
    is_coupled = model.traits.has_pointwise or (_is_on_boundary(model) and not _tries_plain_sweeps(model))
    sweeps = "coupled-sweeps" if is_coupled else "sweeps"
    if not is_alone:
        return (
            "paradiag"
            if model.traits.is_linear_quadratic
            and not (model.traits.has_pointwise or level.is_saddle or level.has_real_fields)
            else sweeps
        )
    if not _has_fields(model):
        return sweeps if level.is_saddle and not _has_static_controls(model) else "reduced"
    # With one dimension in space, the factors are those of a 2D problem. Waves leave no other choice.
    if level.dimension == 1 or (not level.can_coarsen and _is_tiny(model)):
        return "direct" if memory.fits(model, "direct") else "schur"
    if level.has_real_fields or (model.traits.has_lasting_field and model.slots > _DENSE_STEPS):
        return sweeps
    if level.is_saddle and (level.coarsen is None or 2 * model.slots * level.coarsest_size > _TINY):
        return sweeps
    return "multigrid"


def _has_fields(model: Model) -> bool:
    return count(model.comm, ~model.structure.global_controls) > 0


def _is_on_boundary(model: Model) -> bool:
    return _has_fields(model) and model.level.dimension < 3 and _has_few_controls(model)


def _tries_plain_sweeps(model: Model) -> bool:
    """Return whether coupled steps would need new factors so often that many more plain iterations cost less."""
    is_nonlinear_flow = model.level.is_saddle and not model.traits.is_linear_quadratic
    return is_nonlinear_flow and not _has_static_controls(model) and _is_on_boundary(model)


def _needs_coupled_steps(system: KKTSystem) -> bool:
    """Return whether the objective sees derivatives of the state, which no feedback from node to node can match."""
    model = system.model
    if model.level.dimension == 3 or not memory.fits(model, "coupled-sweeps"):
        return False
    return sees_derivatives(system.point.hessian(None).state, np.ones(model.state_size, bool))


def _has_few_controls(model: Model) -> bool:
    """Return whether the controls are few, and not distributed like the state: numbers, or boundary values."""
    comm = model.comm
    are_few = _FEW * comm.allreduce(len(model.control_weights)) <= comm.allreduce(model.state_size)
    return are_few and not count(comm, model.structure.control_basis_ids >= 0)


def _has_static_controls(model: Model) -> bool:
    return model.traits.is_transient and all(segment.static for segment in model.layouts[1].segments)


def _is_tiny(model: Model) -> bool:
    return model.unknowns <= _TINY


def _stronger(model: Model, name: str, may_factorise: bool) -> str | None:
    """Return what to try after ``name``. Only if it ``may_factorise`` can that be a direct solver for KKT matrices."""
    stronger = _STRONGER.get(name) if model.traits.has_matrices else None
    if name == "paradiag" and model.traits.has_pointwise:
        # No circulant matrix follows a stiff penalty that switches on and off in time.
        return "coupled-sweeps" if memory.fits(model, "coupled-sweeps") else None
    if model.traits.has_scenarios:
        stronger = "scenarios" if name == "multigrid" else stronger
    elif stronger == "direct" and model.traits.is_transient and name != "coupled-sweeps" and not _is_tiny(model):
        stronger = "coupled-sweeps"
    if stronger == "direct" and model.traits.has_time_ranks:
        return None
    if stronger in ("direct", "coupled-sweeps") and not (may_factorise and memory.fits(model, stronger)):
        return None
    return stronger
