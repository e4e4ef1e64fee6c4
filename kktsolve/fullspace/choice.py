"""Which preconditioner suits a problem, and which to try when it stalls."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import SolverWarning
from kktsolve.fullspace import memory
from kktsolve.kkt.system import KKTSystem
from kktsolve.linalg.parallel import count, total
from kktsolve.methods import PRECONDITIONERS
from kktsolve.model import Model
from kktsolve.multigrid.state_solvers import is_factorised

# The most unknowns, over all time steps, that a default factorises.
_TINY = 6_000
# Controls are few if there is at most one for this many unknowns of the state, as on a boundary in 2D.
_FEW = 10
# Multigrid stores a dense matrix in time for a field that acts at all steps, which is affordable up to here.
_DENSE_STEPS = 8
# The entries of a mass matrix add up to more than its trace, and those of a stiffness matrix to far less.
_LIKE_MASS = 0.5
_CLASSES = {
    name: f"kktsolve.preconditioners.{name.title().replace('-', '')}PC"
    for name in (*PRECONDITIONERS, "strong-multigrid")
}
# Iterations after which a preconditioner is given up: if there is a stronger one, and if not.
_PATIENCE, _ITERATION_LIMIT = {"multigrid": 50, "strong-multigrid": 50, "sweeps": 150, "coupled-sweeps": 300}, 1000
# Around a factorisation the Krylov method only refines. Otherwise it keeps this many vectors.
_REFINEMENTS, _RESTART = 30, 100
_STRONGER = {
    "multigrid": "strong-multigrid",
    "strong-multigrid": "direct",
    "sweeps": "coupled-sweeps",
    "coupled-sweeps": "direct",
    "reduced": "direct",
    "schur": "direct",
}


class Choice:
    """The ``name`` of the preconditioner in use: from PETSc's options, as ``requested``, or else what suits."""

    def __init__(self, model: Model, requested: str | None) -> None:
        self.model, options = model, PETSc.Options(model.prefix)
        self.is_set_by_options = "pc_python_type" in options or options.getString("pc_type", "python") != "python"
        self.is_default = requested is None and not self.is_set_by_options
        self.name = requested or _suitable(model)
        if self.is_set_by_options:
            python_type = options.getString("pc_python_type", "") or options.getString("pc_type")
            self.name = {path: name for name, path in _CLASSES.items()}.get(python_type, python_type)
        memory.require(model, self.name)

    def options(self) -> dict[str, Any]:
        """Return the default options of the Krylov method."""
        limit = _PATIENCE.get(self.name, _ITERATION_LIMIT) if self.stronger() else _ITERATION_LIMIT
        options: dict[str, Any] = {
            "ksp_type": "fgmres",
            "ksp_max_it": _REFINEMENTS if self.name == "direct" and not len(self.model.singularity.balances) else limit,
            "ksp_gmres_restart": memory.RESTART.get(self.name, _RESTART),
            "ksp_atol": 1e-300,
            "pc_type": "python",
            "pc_python_type": _CLASSES.get(self.name, self.name),
        }
        if self.name in ("reduced", "sweeps"):
            # A flow that amplifies disturbances leaves a few huge eigenvalues, which ruin classical Gram–Schmidt.
            options["ksp_orthogonalization_cgs_refinement_type"] = "refine_ifneeded"
        return options

    def reconsider(self, system: KKTSystem) -> bool:
        """Look at the first system, and return whether that changes the choice."""
        if self.is_default and self.name == "sweeps" and _needs_coupled_steps(system):
            self.name = "coupled-sweeps"
            return True
        return False

    def stronger(self) -> str | None:
        return None if self.is_set_by_options else _stronger(self.model, self.name, self.is_default)

    def strengthen(self, cause: str) -> bool:
        """Move to a stronger preconditioner with a warning, and return whether there was one."""
        stronger = self.stronger()
        if stronger is not None:
            message = f"The preconditioner '{self.name}' stalled: {cause}. Moving to '{stronger}'."
            warnings.warn(message, SolverWarning, stacklevel=1)
            self.name = stronger
        return stronger is not None


def _suitable(model: Model) -> str:
    """Return the name of the preconditioner that suits a problem best."""
    if not model.has_matrices:
        return "reduced"
    level = model.level
    if model.is_transient:
        return _in_time(model)
    if level.dimension == 1 or not level.can_coarsen:
        return "direct"
    # Linear elements are too poor a coarse level for a stiff penalty on a flow.
    is_unrefined_flow = level.is_saddle and level.coarsen is None
    if is_unrefined_flow and (_is_tiny(model) or (model.has_pointwise and memory.fits(model, "direct"))):
        return "direct"
    # The coarse meshes of a fast flow say little about it, and few controls leave few large eigenvalues.
    is_reducible = level.is_saddle and is_factorised(level) and not model.has_pointwise and _has_few_controls(model)
    return "reduced" if is_reducible else "multigrid"


def _in_time(model: Model) -> str:
    level, is_alone = model.level, model.time_ranks == 1
    has_fields = count(model.comm, ~model.structure.global_controls) > 0
    is_on_boundary = has_fields and level.dimension < 3 and _has_few_controls(model)
    sweeps = "coupled-sweeps" if model.has_pointwise or is_on_boundary else "sweeps"
    if not is_alone:
        return "paradiag" if model.linear_quadratic and not (model.has_pointwise or level.is_saddle) else sweeps
    if not has_fields:
        return sweeps if level.is_saddle and not all(s.static for s in model.layouts[1].segments) else "reduced"
    # With one dimension in space, the factors are those of a 2D problem. Waves leave no other choice.
    if level.dimension == 1 or (not level.can_coarsen and _is_tiny(model)):
        return "direct" if memory.fits(model, "direct") else "schur"
    if model.has_lasting_field and model.slots > _DENSE_STEPS:
        return sweeps
    if level.is_saddle and (level.coarsen is None or 2 * model.slots * level.coarsest_size > _TINY):
        return sweeps
    return "multigrid"


def _needs_coupled_steps(system: KKTSystem) -> bool:
    """Return whether the objective sees derivatives of the state, which no feedback from node to node can match."""
    model = system.model
    if model.level.dimension == 3 or not memory.fits(model, "coupled-sweeps"):
        return False
    H = system.point.hessian(None).state
    return total(model.comm, H @ np.ones(H.shape[1])) < _LIKE_MASS * total(model.comm, H.diagonal())


def _has_few_controls(model: Model) -> bool:
    """Return whether the controls are few, and not distributed like the state: numbers, or boundary values."""
    comm = model.comm
    are_few = _FEW * comm.allreduce(len(model.control_weights)) <= comm.allreduce(model.state_size)
    return are_few and not count(comm, model.structure.control_sites >= 0)


def _is_tiny(model: Model) -> bool:
    return model.unknowns <= _TINY


def _stronger(model: Model, name: str, may_factorise: bool) -> str | None:
    """Return what to try after ``name``. Only if it ``may_factorise`` can that be a direct solver for KKT matrices."""
    stronger = _STRONGER.get(name) if model.has_matrices else None
    if stronger == "direct" and model.is_transient and name != "coupled-sweeps" and not _is_tiny(model):
        stronger = "coupled-sweeps"
    if stronger == "direct" and model.time_ranks > 1:
        return None
    if stronger in ("direct", "coupled-sweeps") and not (may_factorise and memory.fits(model, stronger)):
        return None
    return stronger
