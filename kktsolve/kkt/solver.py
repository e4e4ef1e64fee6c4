"""The Krylov solver for KKT systems, which reuses a preconditioner while it serves."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError, SolveFailure
from kktsolve.kkt.choice import Choice
from kktsolve.kkt.petsc_preconditioners import SINGULAR_BLOCK, give_matrix
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.bridge import collect_garbage, lazily_duplicated, python_matrix, registered
from kktsolve.linalg.krylov import Krylov, failure_in_words, rejections_explained
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.methods import Kind
from kktsolve.model.interface import Model
from kktsolve.runtime.options import are_given, default_options
from kktsolve.runtime.parallel import Array, anywhere, count, dot, first_found

_SYMMETRIC_METHODS = "minres", "symmlq", "cr"
FLEXIBLE_METHODS = "fgmres", "gcr", "pipefgmres", "pipegcr"
# A system that may be indefinite gets this many times the iterations of the last one, and at least so many.
_DOUBTFUL_FACTOR, _DOUBTFUL_ITERATIONS = 3, 40
# A solve to this tolerance costs less than a set-up. It tries the old preconditioner, until that once takes too long.
_ROUGH, _LAGGING_ITERATIONS = 1e-3, 8
# Rounding can keep a tight tolerance out of reach. After this reduction, Newton's method makes up for it.
_NEARLY = 1e-6
# A step says how large the error is only if its solve leaves at most this share of the residual; so many may be tried.
_LEAST_REDUCTION, _REFINEMENTS = 0.15, 100
_FAILED_SETUP = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED


class Hints(NamedTuple):
    """What an optimiser knows about a system. Near the last point, its preconditioner may serve again."""

    is_near: bool = False
    may_be_indefinite: bool = False


class KKTMatrix:
    """The context of the PETSc matrix. Preconditioners read the ``system`` and its ``hints`` from it."""

    system: Any = None
    hints = Hints()

    def __init__(self, size: int) -> None:
        # Fresh memory costs more than a pass over it, so products and preconditioners share this.
        self.work = np.empty(size)

    def createVecs(self, mat: PETSc.Mat) -> tuple[PETSc.Vec, ...]:
        return tuple(lazily_duplicated(mat.comm, np.zeros(len(self.work))) for _ in range(2))

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with PETSc.Log.Event("KKTMult"):
            self.system.scaled_times(x.array_r, y.array_w, self.work)

    multTranspose = mult


class KKTSolver:
    """Solves one KKT system after another, and appends the Krylov count of each to ``counts``.

    ``history`` has the relative residuals of the last solve, and ``setup_seconds`` the time of all set-ups.
    """

    def __init__(self, model: Model, preconditioner: Kind | None, counts: list[int], prefix: str) -> None:
        self.model, self.prefix, self.counts = model, prefix, counts
        self.choice, self.may_lag = Choice(model, preconditioner, prefix), True
        self.is_lagging, self.has_options = False, any(are_given(f"{self.prefix}{kind}_") for kind in ("ksp", "pc"))
        self.is_new = True
        self.residuals: list[float] = []
        self.history: list[float] = []
        self.first_norm = self.setup_seconds = 0.0
        self.inequalities: tuple[Array, ...] = ()
        # For the border: estimates of how each integral constraint moves all, and the iterations spent since those.
        self.integral_couplings: dict[int, Array] = {}
        self.spent_on_couplings = 0
        size = 2 * len(model.state_weights) + len(model.control_weights)
        self.matrix = KKTMatrix(size)
        self.mat = python_matrix(model.comm, size, self.matrix)
        self._create_ksp()

    def close(self) -> None:
        self.krylov.ksp.destroy()

    def adopt(self, model: Model, counts: list[int]) -> KKTSolver:
        """Go on, with the present preconditioner, to a model that has the same unknowns."""
        self.model = self.choice.model = model
        self.counts, self.integral_couplings = counts, {}
        return self

    def _create_ksp(self) -> None:
        defaults = self.choice.options()
        self.krylov = Krylov(self.model.comm, self.mat, self.prefix, defaults, is_lazy=True)
        # A Python class that the options name may not exist.
        with default_options(self.prefix, defaults), rejections_explained(self.prefix, AttributeError, ImportError):
            self.krylov.ksp.setFromOptions()
        if isinstance(self.choice.kind, type):
            self.krylov.ksp.pc.setPythonContext(registered(self.choice.kind()))
        self.krylov.ksp.setMonitor(self._watch)
        self.is_ready, self.limit = False, self.krylov.ksp.max_it
        self.may_adapt, self.is_slow = True, False

    def _watch(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self.residuals[iteration:] = [norm]
        self.first_norm = self.first_norm if ksp.getInitialGuessNonzero() else self.residuals[0]
        goal = ksp.rtol * self.first_norm
        if iteration and self.prefix == self.model.prefix:
            left = f"{norm / self.first_norm:.0e} of its residual left"
            self.model.heartbeat(f"KKT solve {len(self.counts) + 1} has {left} after Krylov iteration", iteration)
        if self.may_adapt and self.choice.is_slow(self.residuals, goal):
            self.is_slow = getattr(self.context, "can_adapt", False)
        if self.is_slow or self.choice.is_stalled(self.residuals, goal):
            ksp.max_it = iteration

    @property
    def context(self) -> Any:
        pc = self.krylov.ksp.pc
        return pc.getPythonContext() if pc.getType() == "python" else None

    def use(self, system: KKTSystem, inequalities: tuple[Array, ...], hints: Hints) -> None:
        """Take a new system. An old preconditioner that is kept, or that follows, is rebuilt as soon as it fails."""
        self.matrix.system, self.matrix.hints = system, hints
        previous, self.inequalities = self.inequalities, inequalities
        is_same = bool(previous) and not anywhere(system.comm, not all(map(np.array_equal, previous, inequalities)))
        if self.is_new and self.choice.reconsider(system):
            self._renew_ksp()
        self.is_new, self.is_stale = False, self.is_ready and is_same and hints.is_near
        self.is_pending = not self.is_stale

    def negative_directions(self) -> int | None:
        """Return in how many directions the last system's reduced Hessian is negative, where that is known."""
        return None if self.is_stale else getattr(self.context, "negative_directions", lambda: None)()

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Within this block solves are not counted, and one that stalls fails without a change of preconditioner."""
        found = self.counts, self.matrix.hints
        self.counts, self.matrix.hints = [*self.counts], Hints(may_be_indefinite=True)
        self.choice.trial = None
        try:
            yield
        finally:
            self.counts, self.matrix.hints = found

    @contextmanager
    def as_part_of_last_solve(self) -> Iterator[None]:
        """The iterations within this block count towards the solve before it."""
        last = len(self.counts) - 1
        try:
            yield
        finally:
            self.counts[last:] = [sum(self.counts[last:])]

    def release(self) -> None:
        """Let go of the last system, whose matrices may be most of the memory."""
        self.matrix.system = None

    def prepare(self, rtol: float) -> None:
        """Make the preconditioner ready for a solve to ``rtol``, unless it is."""
        if not self.is_pending:
            return
        system = self.matrix.system
        system.is_rough = self.may_lag and rtol >= _ROUGH and not self.krylov.user_sets_tolerance
        self.is_stale = self.is_ready and hasattr(self.context, "follow") and self.context.follow(system)
        if not self.is_stale:
            self._set_up(system)
        self.is_pending, self.is_lagging = False, self.is_stale and system.is_rough

    def forgo_successors(self) -> None:
        self.choice.keep()
        self._renew_ksp()

    def set_up_fully(self, rtol: float) -> None:
        """Prepare, and apply the preconditioner to zero, since some of its parts are made only on first use."""
        self.prepare(rtol)
        started = time.perf_counter()
        with suppress(SolveFailure):
            self.preconditioned(np.zeros(len(self.matrix.work)))
        self.setup_seconds += time.perf_counter() - started

    def _iteration_limit(self) -> int:
        doubtful = max(_DOUBTFUL_FACTOR * max(self.counts[-1:], default=0), _DOUBTFUL_ITERATIONS)
        if self.is_lagging:
            return min(self.limit, _LAGGING_ITERATIONS)
        return min(self.limit, doubtful) if self.matrix.hints.may_be_indefinite else self.limit

    def _set_up(self, system: KKTSystem) -> None:
        self.is_stale = self.is_lagging = False
        started, is_petscs = time.perf_counter(), self.krylov.ksp.pc.getType() != "python"
        if is_petscs and self.is_ready:
            # A fieldsplit takes its index sets only once.
            self._renew_ksp()
        system.needs_definite_preconditioner = self.krylov.ksp.getType() in _SYMMETRIC_METHODS
        system.allows_varying_preconditioner = self.krylov.ksp.getType() in FLEXIBLE_METHODS
        reason = self.context.refusal(system) if hasattr(self.context, "refusal") else None
        if reason:
            raise ProblemError(f"The preconditioner '{self.choice.name}' cannot be used: {reason}")
        self.mat.assemble()
        subject = f"the preconditioner '{self.choice.name}' for KKT solve {len(self.counts) + 1}"
        self.model.heartbeat(f"setting up {subject}")
        with self._errors_raised():
            give_matrix(self.krylov, system) if is_petscs else self.krylov.ksp.setUp()
        self.model.heartbeat(f"finished setting up {subject}")
        self.is_ready = True
        collect_garbage(self.model.comm)
        self.setup_seconds += time.perf_counter() - started

    @contextmanager
    def _errors_raised(self) -> Iterator[None]:
        """Raise on every rank what the preconditioner has met within the block, or what the user's options cause."""
        with rejections_explained(self.prefix) if self.has_options else nullcontext():
            yield
        own = getattr(self.context, "pending_exception", None)
        if error := first_found(self.model.comm, own):
            raise own or error

    def scaled(self, rhs: Triple) -> Array:
        system, scaled = self.matrix.system, np.concatenate(rhs)
        # A right-hand side that was mostly a null vector is left with rounding errors, which have no solution.
        system.projected(system.split(scaled), Nullspace.compatible)
        scaled *= system.scaling
        return scaled

    def approximate(self, rhs: Triple) -> Triple:
        """Apply the preconditioner of the last solve."""
        scaled = self.preconditioned(self.scaled(rhs))
        return self.matrix.system.unscaled(scaled, scaled)

    def preconditioned(self, residual: Array) -> Array:
        """The same, for a scaled vector."""
        with self._errors_raised():
            scaled = self.krylov.bridge(self.krylov.ksp.pc.apply, residual)
        if count(self.model.comm, ~np.isfinite(scaled)):
            cause = getattr(self.context, "failure", None) or "it met a NaN or an infinity"
            raise SolveFailure(f"the preconditioner '{self.choice.name}' failed: {cause}")
        return scaled

    def solve(self, rhs: Triple, rtol: float) -> Triple:
        """Solve to ``rtol``, unless the user has set ``ksp_rtol``."""
        # However often a preconditioner adapts, it gets the iteration limit once. Others had the iterations before.
        system, spent, before = self.matrix.system, 0, 0
        self.prepare(rtol)
        self.history = []
        scaled_rhs = self.scaled(rhs)
        rhs_norm = dot(system.comm, scaled_rhs, scaled_rhs) ** 0.5
        start: Array | None = None
        while True:
            ksp = self.krylov.ksp
            if not self.krylov.user_sets_tolerance:
                ksp.setTolerances(rtol=min(rtol, self.choice.krylov.loosest_rtol))
            ksp.max_it = limit = min(self._iteration_limit(), self.limit - (spent - before))
            self.is_slow = False
            ksp.setInitialGuessNonzero(start is not None)
            with self._errors_raised():
                scaled = self.krylov.bridge(ksp.solve, scaled_rhs, start)
            self.history += [norm / (self.first_norm or 1) for norm in self.residuals[bool(self.history) :]]
            ksp.setInitialGuessNonzero(False)
            spent += ksp.getIterationNumber()
            # Rounding can keep a tight tolerance out of reach; the Newton iteration makes up for it.
            nearly = ksp.getIterationNumber() > 0 and ksp.getResidualNorm() < _NEARLY * rhs_norm
            if ksp.getConvergedReason() > 0 or nearly:
                self.counts.append(spent)
                if self.has_options:
                    self._refine(scaled_rhs, scaled, rhs_norm)
                return system.unscaled(scaled, scaled)
            if self.context is None and not self.counts and ksp.getConvergedReason() == _FAILED_SETUP:
                raise ProblemError(f"The preconditioner '{self.choice.name}' cannot be used: {SINGULAR_BLOCK}")
            cause = getattr(self.context, "failure", None) or failure_in_words(ksp.getConvergedReason())
            if has_stalled := ksp.max_it < limit:
                cause = f"{ksp.max_it} iterations left {self.residuals[-1] / self.first_norm:.1e} of the residual"
            # The next try goes on from here, if that is nearer.
            start = scaled if ksp.getIterationNumber() and ksp.getResidualNorm() < _LEAST_REDUCTION * rhs_norm else None
            if self.is_stale:
                before = spent
            elif spent - before >= self.limit or not self._adapt():
                self._strengthen(cause, spent, has_stalled)
                start, before = None, spent
            self.may_lag &= not self.is_lagging
            self._set_up(system)

    def _refine(self, rhs: Array, x: Array, rhs_norm: float) -> None:
        """Improve ``x`` until it is good enough to estimate an error, which the user's tolerances need not ensure."""
        system, ksp, residual = self.matrix.system, self.krylov.ksp, np.empty(len(rhs))
        for _ in range(_REFINEMENTS):
            system.scaled_times(x, residual, self.matrix.work)
            np.subtract(rhs, residual, out=residual)
            size = dot(system.comm, residual, residual) ** 0.5
            if size <= _LEAST_REDUCTION * rhs_norm:
                return
            ksp.setTolerances(rtol=min(ksp.rtol, _LEAST_REDUCTION), atol=0)
            x += self.krylov.bridge(ksp.solve, residual)
            self.counts[-1] += ksp.getIterationNumber()
        raise SolveFailure(f"the KKT solver with the given options leaves {size / rhs_norm:.2g} of the residual")

    def _adapt(self) -> bool:
        """Return whether the preconditioner gets another try. Once it finds nothing to mend, only a stall counts."""
        self.may_adapt = getattr(self.context, "can_adapt", False) and self.context.adapt(not self.is_slow)
        return self.may_adapt or self.is_slow

    def _strengthen(self, cause: str, spent: int, has_stalled: bool) -> None:
        is_changed = self.choice.end_trial(spent)
        if not is_changed and (self.matrix.hints.may_be_indefinite or not self.choice.strengthen(cause, has_stalled)):
            self.counts.append(spent)
            raise SolveFailure(f"the KKT solve with the preconditioner '{self.choice.name}' failed: {cause}")
        self._renew_ksp()

    def _renew_ksp(self) -> None:
        self.close()
        self._create_ksp()
