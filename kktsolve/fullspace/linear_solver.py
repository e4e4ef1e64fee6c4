"""The Krylov solver for KKT systems: choosing a preconditioner, and replacing one that stalls."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError, SolveFailure, SolverWarning
from kktsolve.fullspace import memory
from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.bridge import as_vec, python_matrix, with_lazy_duplicates
from kktsolve.linalg.krylov import Krylov, failure_in_words
from kktsolve.linalg.options import default_options
from kktsolve.linalg.parallel import Array, count, dot
from kktsolve.methods import PRECONDITIONERS
from kktsolve.model import Model

_CLASSES = {name: f"{name.title().replace('-', '')}PC" for name in (*PRECONDITIONERS, "strong-multigrid")}
_PACKAGE = "kktsolve.preconditioners."
_STRONGER = {
    "multigrid": "strong-multigrid",
    "strong-multigrid": "direct",
    "reduced": "direct",
    "schur": "direct",
}
_SYMMETRIC_METHODS = ("minres", "symmlq", "cr")
# Iterations after which a preconditioner is given up: if there is a stronger one, and if not.
_PATIENCE, _ITERATION_LIMIT = 50, 1000


def suitable_preconditioner(model: Model) -> str:
    """Return the name of the preconditioner that suits a problem best."""
    level = model.level
    if model.time_ranks > 1:
        return "paradiag"
    if not model.has_matrices or (model.slots > 1 and not count(model.comm, ~model.structure.global_controls)):
        return "reduced"
    if level.dimension == 1 or (level.is_saddle and level.coarsen is None):
        return "direct" if memory.fits(model, "direct") or model.slots == 1 else "schur"
    return "multigrid"


class KKTMatrix:
    """The context of the PETSc matrix. Preconditioners read ``system`` from it."""

    system: KKTSystem

    def __init__(self, size: int) -> None:
        # Fresh memory costs more than a pass over it, so products and preconditioners share this.
        self.work = np.empty(size)

    def createVecs(self, mat: PETSc.Mat) -> tuple[PETSc.Vec, ...]:
        return tuple(with_lazy_duplicates(as_vec(mat.comm, np.zeros(len(self.work)))) for _ in range(2))

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with PETSc.Log.Event("KKTMult"):
            self.system.scaled_times(x.array_r, y.array_w, self.work)


class KKTSolver:
    """Solves one KKT system after another, and appends the Krylov count of each to ``counts``."""

    def __init__(self, model: Model, preconditioner: str | None, counts: list[int]) -> None:
        self.model, self.prefix, self.counts = model, model.prefix, counts
        options = PETSc.Options(self.prefix)
        self.is_set_by_options = "pc_python_type" in options or options.getString("pc_type", "python") != "python"
        self.is_chosen = preconditioner is not None
        self.name = preconditioner or suitable_preconditioner(model)
        if self.is_set_by_options:
            python_type = options.getString("pc_python_type", "") or options.getString("pc_type")
            self.name = {_PACKAGE + cls: name for name, cls in _CLASSES.items()}.get(python_type, python_type)
        memory.require(model, self.name)
        self.may_strengthen = True
        self.inequalities: tuple[Array, ...] = ()
        size = 2 * len(model.state_weights) + len(model.control_weights)
        self.matrix = KKTMatrix(size)
        self.mat = python_matrix(model.comm, size, self.matrix)
        self._create_ksp()

    def _stronger(self) -> str | None:
        stronger = _STRONGER.get(self.name)
        if self.is_set_by_options or stronger is None or not self.model.has_matrices:
            return None
        if stronger == "direct" and (self.is_chosen or not memory.fits(self.model, "direct")):
            return None
        return stronger

    def _create_ksp(self) -> None:
        limit = _PATIENCE if self._stronger() and "multigrid" in self.name else _ITERATION_LIMIT
        defaults: dict[str, Any] = {
            "ksp_type": "fgmres",
            "ksp_max_it": 30 if self.name == "direct" else limit,
            "ksp_gmres_restart": memory.RESTART.get(self.name, 100),
            "ksp_atol": 1e-300,
            "pc_type": "python",
            "pc_python_type": _PACKAGE + _CLASSES.get(self.name, ""),
        }
        self.krylov = Krylov(self.model.comm, self.mat, self.prefix, defaults)
        with_lazy_duplicates(self.krylov.bridge.target)
        with default_options(self.prefix, defaults):
            try:
                self.krylov.ksp.setFromOptions()
            except (PETSc.Error, AttributeError, ImportError) as error:
                cause = str(error.__cause__ or error).strip().splitlines()[-1]
                raise ProblemError(f"PETSc rejected the solver options: {cause}") from error
        self.krylov.ksp.setMonitor(
            lambda _, iteration, __, beat=self.model.heartbeat: beat("Krylov iteration", iteration)
        )
        self.is_ready = False

    @property
    def context(self) -> Any:
        pc = self.krylov.ksp.pc
        return pc.getPythonContext() if pc.getType() == "python" else None

    def use(self, system: KKTSystem, keep_preconditioner: bool = False) -> None:
        """Take a new system. An old preconditioner that is kept, or that follows, is rebuilt as soon as it fails."""
        self.matrix.system = system
        can_follow = hasattr(self.context, "follow")
        self.is_stale = self.is_ready and (keep_preconditioner or (can_follow and self.context.follow(system)))
        if not self.is_stale:
            self._set_up(system)

    def _set_up(self, system: KKTSystem) -> None:
        self.is_stale = False
        system.needs_definite_preconditioner = self.krylov.ksp.getType() in _SYMMETRIC_METHODS
        reason = self.context.refusal(system) if hasattr(self.context, "refusal") else None
        if reason:
            raise ProblemError(f"The preconditioner '{self.name}' cannot be used: {reason}")
        self.mat.assemble()
        self.krylov.ksp.setUp()
        self.is_ready = True
        PETSc.garbage_cleanup(self.model.comm)

    def solve(self, load: Triple, rtol: float) -> Triple:
        """Solve to ``rtol``, unless the user has set ``ksp_rtol``."""
        system, spent = self.matrix.system, 0
        scaled_load = np.concatenate(load)
        scaled_load *= system.scaling
        load_norm = dot(system.comm, scaled_load, scaled_load) ** 0.5
        while True:
            ksp = self.krylov.ksp
            if not self.krylov.user_sets_tolerance:
                ksp.setTolerances(rtol=rtol)
            scaled = self.krylov.bridge(ksp.solve, scaled_load)
            spent += ksp.getIterationNumber()
            # Rounding can keep a tight tolerance out of reach; the Newton iteration makes up for it.
            nearly = ksp.getIterationNumber() > 0 and ksp.getResidualNorm() < 1e-6 * load_norm
            if ksp.getConvergedReason() > 0 or nearly:
                self.counts.append(spent)
                return system.unscaled(scaled, scaled)
            cause = getattr(self.context, "failure", None) or failure_in_words(ksp.getConvergedReason())
            if not self.is_stale:
                self._strengthen(cause, spent)
            self._set_up(system)

    def _strengthen(self, cause: str, spent: int) -> None:
        stronger = self._stronger()
        if stronger is None or not self.may_strengthen:
            self.counts.append(spent)
            raise SolveFailure(f"the KKT solve with the preconditioner '{self.name}' failed: {cause}")
        message = f"The preconditioner '{self.name}' stalled: {cause}. Moving to '{stronger}'."
        warnings.warn(message, SolverWarning, stacklevel=1)
        self.name = stronger
        self.krylov.ksp.destroy()
        self._create_ksp()
