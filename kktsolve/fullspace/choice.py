"""Which preconditioner suits a problem, and which to try when it stalls."""

from __future__ import annotations

import numpy as np

from kktsolve.fullspace import memory
from kktsolve.fullspace.system import KKTSystem
from kktsolve.linalg.parallel import count, total
from kktsolve.linalg.state_solvers import is_factorised
from kktsolve.model import Model

# The most unknowns, over all time steps, that a default factorises.
_TINY = 6_000
# Controls are few if there is at most one for this many unknowns of the state, as on a boundary in 2D.
_FEW = 10
# Multigrid stores a dense matrix in time for a field that acts at all steps, which is affordable up to here.
_DENSE_STEPS = 8
# The entries of a mass matrix add up to more than its trace, and those of a stiffness matrix to far less.
_LIKE_MASS = 0.5
_STRONGER = {
    "multigrid": "strong-multigrid",
    "strong-multigrid": "direct",
    "sweeps": "coupled-sweeps",
    "coupled-sweeps": "direct",
    "reduced": "direct",
    "schur": "direct",
}


def suitable_preconditioner(model: Model) -> str:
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


def needs_coupled_steps(system: KKTSystem) -> bool:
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


def stronger_preconditioner(model: Model, name: str, may_factorise: bool) -> str | None:
    """Return what to try after ``name``. Only if it ``may_factorise`` can that be a direct solver for KKT matrices."""
    stronger = _STRONGER.get(name) if model.has_matrices else None
    if stronger == "direct" and model.is_transient and name != "coupled-sweeps" and not _is_tiny(model):
        stronger = "coupled-sweeps"
    if stronger == "direct" and model.time_ranks > 1:
        return None
    if stronger in ("direct", "coupled-sweeps") and not (may_factorise and memory.fits(model, stronger)):
        return None
    return stronger
