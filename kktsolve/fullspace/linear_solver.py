"""The Krylov solver for KKT systems: choosing a preconditioner, and replacing one that stalls."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError, SolveFailure, SolverWarning
from kktsolve.fullspace import memory
from kktsolve.fullspace.choice import needs_coupled_steps, stronger_preconditioner, suitable_preconditioner
from kktsolve.fullspace.system import KKTSystem, Triple
from kktsolve.linalg.bridge import as_vec, python_matrix, with_lazy_duplicates
from kktsolve.linalg.krylov import Krylov, failure_in_words
from kktsolve.linalg.options import default_options
from kktsolve.linalg.parallel import Array, dot
from kktsolve.methods import PRECONDITIONERS
from kktsolve.model import Model

_CLASSES = {name: f"{name.title().replace('-', '')}PC" for name in (*PRECONDITIONERS, "strong-multigrid")}
_PACKAGE = "kktsolve.preconditioners."
_SYMMETRIC_METHODS = ("minres", "symmlq", "cr")
# Iterations after which a preconditioner is given up: if there is a stronger one, and if not.
_PATIENCE, _ITERATION_LIMIT = {"multigrid": 50, "strong-multigrid": 50, "sweeps": 150, "coupled-sweeps": 300}, 1000
# A system that may be indefinite gets this many times the iterations of the last one, and at least so many.
_DOUBTFUL_FACTOR, _DOUBTFUL_ITERATIONS = 3, 40
# A solve to this tolerance costs less than a set-up. It tries the old preconditioner, until that once takes too long.
_ROUGH, _LAGGING_ITERATIONS = 1e-3, 8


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
        self.may_strengthen = self.may_lag = True
        self.is_lagging = False
        self.inequalities: tuple[Array, ...] = ()
        size = 2 * len(model.state_weights) + len(model.control_weights)
        self.matrix = KKTMatrix(size)
        self.mat = python_matrix(model.comm, size, self.matrix)
        self._create_ksp()

    def _stronger(self) -> str | None:
        return None if self.is_set_by_options else stronger_preconditioner(self.model, self.name, not self.is_chosen)

    def _create_ksp(self) -> None:
        limit = _PATIENCE.get(self.name, _ITERATION_LIMIT) if self._stronger() else _ITERATION_LIMIT
        defaults: dict[str, Any] = {
            "ksp_type": "fgmres",
            "ksp_max_it": 30 if self.name == "direct" else limit,
            "ksp_gmres_restart": memory.RESTART.get(self.name, 100),
            "ksp_atol": 1e-300,
            "pc_type": "python",
            "pc_python_type": _PACKAGE + _CLASSES.get(self.name, ""),
        }
        if self.name in ("reduced", "sweeps"):
            # A flow that amplifies disturbances leaves a few huge eigenvalues, which ruin classical Gram–Schmidt.
            defaults["ksp_orthogonalization_cgs_refinement_type"] = "refine_ifneeded"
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
        self.is_ready, self.limit = False, self.krylov.ksp.max_it

    @property
    def context(self) -> Any:
        pc = self.krylov.ksp.pc
        return pc.getPythonContext() if pc.getType() == "python" else None

    def use(self, system: KKTSystem, keep_preconditioner: bool = False) -> None:
        """Take a new system. An old preconditioner that is kept, or that follows, is rebuilt as soon as it fails."""
        self.matrix.system = system
        is_default = not (self.is_chosen or self.is_set_by_options)
        if is_default and self.name == "sweeps" and not self.is_ready and needs_coupled_steps(system):
            self._change_to("coupled-sweeps")
        self.is_stale = self.is_ready and keep_preconditioner
        self.is_pending = not self.is_stale

    def release(self) -> None:
        """Let go of the last system, whose matrices may be most of the memory."""
        vars(self.matrix).pop("system", None)

    def _prepare(self, system: KKTSystem, rtol: float) -> None:
        system.is_rough = self.may_lag and rtol >= _ROUGH and not self.krylov.user_sets_tolerance
        self.is_stale = self.is_ready and hasattr(self.context, "follow") and self.context.follow(system)
        if not self.is_stale:
            self._set_up(system)
        self.is_pending, self.is_lagging = False, self.is_stale and system.is_rough

    def _iteration_limit(self) -> int:
        doubtful = max(_DOUBTFUL_FACTOR * max(self.counts[-1:], default=0), _DOUBTFUL_ITERATIONS)
        if self.is_lagging:
            return min(self.limit, _LAGGING_ITERATIONS)
        return self.limit if self.may_strengthen else min(self.limit, doubtful)

    def _set_up(self, system: KKTSystem) -> None:
        self.is_stale = self.is_lagging = False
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
        if self.is_pending:
            self._prepare(system, rtol)
        scaled_load = np.concatenate(load)
        scaled_load *= system.scaling
        load_norm = dot(system.comm, scaled_load, scaled_load) ** 0.5
        while True:
            ksp = self.krylov.ksp
            if not self.krylov.user_sets_tolerance:
                ksp.setTolerances(rtol=rtol)
            ksp.max_it = self._iteration_limit()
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
            self.may_lag &= not self.is_lagging
            self._set_up(system)

    def _strengthen(self, cause: str, spent: int) -> None:
        stronger = self._stronger()
        if stronger is None or not self.may_strengthen:
            self.counts.append(spent)
            raise SolveFailure(f"the KKT solve with the preconditioner '{self.name}' failed: {cause}")
        message = f"The preconditioner '{self.name}' stalled: {cause}. Moving to '{stronger}'."
        warnings.warn(message, SolverWarning, stacklevel=1)
        self._change_to(stronger)

    def _change_to(self, name: str) -> None:
        self.name = name
        self.krylov.ksp.destroy()
        self._create_ksp()
