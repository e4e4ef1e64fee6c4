"""One KKT system, open to those who study preconditioners."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from kktsolve.analysis import matrices
from kktsolve.analysis.optimum import Optimum
from kktsolve.errors import ProblemError, SolveFailure, SolverWarning
from kktsolve.io.plotting.plots import draw_spectrum
from kktsolve.io.storage import shared_path
from kktsolve.kkt.solver import FLEXIBLE_METHODS, Hints, KKTSolver
from kktsolve.kkt.system import Triple
from kktsolve.linalg.bridge import as_vec
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.spectrum import all_eigenvalues, extreme_eigenvalues
from kktsolve.methods import Kind, checked_options
from kktsolve.model.instance import BaseProblem
from kktsolve.result import Result
from kktsolve.runtime.extras import require
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.options import GivenOptions, flattened, warn_of_unused
from kktsolve.runtime.parallel import Array, anywhere, dot, on_root, summed

# Up to so many unknowns all eigenvalues are computed, and beyond that so many at each end.
_DENSE, _AT_EACH_END = 4_000, 3
# Single precision leaves a fixed preconditioner this far from linear.
_LINEAR = 1e-3


@dataclass(frozen=True)
class LinearSolve:
    """``residuals`` has the relative residual at the start and after each iteration, in the Krylov method's norm.

    ``inner_iterations`` counts those of a Krylov method within the preconditioner. A failure may leave no
    ``solution``.
    """

    preconditioner: str
    converged: bool
    message: str
    iterations: int
    inner_iterations: int
    setup_seconds: float
    solve_seconds: float
    residuals: list[float] = field(repr=False)
    solution: PETSc.Vec | None = field(repr=False)


class Linearisation:
    """The KKT system of one Newton step, with the problem's data as they are when it is made.

        [ H   N   Aᵀ ] [ y ]
        [ Nᵀ  R   Bᵀ ] [ u ] = rhs
        [ A   B   0  ] [ p ]

    Its solution is the next iterate, so at an optimum it is that optimum. Dirichlet values, and controls on an active
    bound, are not among the unknowns. H, N and R include the terms of active Moreau–Yosida penalties.

    Parameters
    ----------
    problem
        Any problem.
    result
        The point and its active sets, which may come from a file. By default it is the first guess, which is what the
        problem's state and controls hold.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> system = kkt.Linearisation(poisson.build(0))
    >>> system.matrix.getSize(), system.blocks["A"].getSize()
    ((179, 179), (49, 49))
    >>> system.solve("schur", "minres").iterations < 25
    True
    """

    def __init__(self, problem: BaseProblem, result: Result | None = None) -> None:
        optimum = Optimum(problem, result, has_solver=False)
        self._newton, self._working, x = optimum.linear, optimum.working, optimum.x
        with self._working():
            self._system = system = self._newton.system
            point, self._kept = system.point, matrices.kept_entries(system)
            x = replace(x, pointwise=self._newton.stiffness.pointwise * point.pointwise)
            by_state, by_control = point.lagrangian_derivative(x)
            residual = np.concatenate([by_state, by_control + point.model.sparsity * np.sign(x.u), point.residual])
            here = system.times(system.admissible(Triple(x.y, x.u, x.adjoint)))
            self._rhs = system.projected(system.split(np.concatenate(here) - residual), Nullspace.compatible)
            self.unknowns: int = summed(system.comm, int(self._kept.sum()))
            # No set-up should pay for the scaling.
            system.norm(self._rhs)

    @cached_property
    def _matrices(self) -> matrices.Matrices:
        with self._working():
            return matrices.assembled(self._newton, self._rhs)

    @property
    def matrix(self) -> PETSc.Mat:
        """The whole matrix, in the user's units. It knows its null space, such as that of a constant pressure."""
        return self._matrices.matrix

    @cached_property
    def rhs(self) -> PETSc.Vec:
        return as_vec(self._system.comm, np.concatenate(self._rhs)[self._kept])

    @property
    def blocks(self) -> dict[str, PETSc.Mat]:
        """``"H"``, ``"N"``, ``"R"``, ``"A"`` and ``"B"``; and ``"G"``, the rows of any active integral constraints."""
        return self._matrices.blocks

    @property
    def index_sets(self) -> dict[str, PETSc.IS]:
        """The rows of ``"state"``, ``"control"`` and ``"adjoint"``, and of fields as ``"state_0"`` and so on."""
        return self._matrices.index_sets

    def to_scipy(self) -> matrices.Matrices:
        """Return ``matrix``, ``rhs``, ``blocks`` and ``index_sets`` in SciPy and NumPy, whole on every rank."""
        return matrices.in_scipy(self._system.comm, self._matrices)

    def export(self, folder: str | PathLike[str], format: str = "matrix-market", overwrite: bool = False) -> list[Path]:
        """Write each of those to a file of its name, as ``"matrix-market"`` or in ``"petsc"``'s binary format."""
        comm = self._system.comm
        return matrices.export(comm, self._matrices, shared_path(comm, folder), format, overwrite)

    @contextmanager
    def _solver(self, kind: Kind | None, rtol: float, krylov: str, given: Any) -> Iterator[KKTSolver]:
        """Yield a solver that is set up, and that no other preconditioner takes over from."""
        checked_options("sqp", {"preconditioner": kind, "rtol": rtol})
        if not isinstance(given, Mapping | None):
            raise ProblemError("solver_parameters must be a dictionary of PETSc options.")
        model, system = self._system.model, self._system
        parameters = {"ksp_type": krylov, "ksp_rtol": rtol, **flattened(given or {})}
        with retained_heap(), self._working(), GivenOptions(model.prefix, parameters) as options:
            with closing(KKTSolver(model, kind, [], model.prefix)) as solver:
                solver.use(system, (), Hints())
                solver.forgo_successors()
                solver.set_up_fully(rtol)
                yield solver
            warn_of_unused(options.unused)

    def _given_rhs(self, rhs: Any) -> Triple:
        values, whole = np.asarray(rhs.array_r if isinstance(rhs, PETSc.Vec) else rhs), np.zeros(len(self._kept))
        is_wrong = (
            values.shape != (self._kept.sum(),) or values.dtype.kind not in "fiu" or not np.isfinite(values).all()
        )
        if anywhere(self._system.comm, is_wrong):
            raise ProblemError(
                "rhs must be a PETSc vector, or each rank's part of one, that is finite and fits the matrix."
            )
        whole[self._kept] = values
        return self._system.split(whole)

    def solve(
        self,
        preconditioner: Kind | None = None,
        krylov: str = "fgmres",
        *,
        rtol: float = 1e-6,
        rhs: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> LinearSolve:
        """Solve once from zero with PETSc's Krylov method of that name. A failure gives a warning, and no fallback."""
        load, comm = self._rhs if rhs is None else self._given_rhs(rhs), self._system.comm
        with self._solver(preconditioner, rtol, krylov, solver_parameters) as solver:
            started, first_setup, solution, cause = time.perf_counter(), solver.setup_seconds, None, None
            try:
                solution = as_vec(comm, np.concatenate(solver.solve(load, rtol))[self._kept])
                if solver.krylov.ksp.getConvergedReason() < 0:
                    cause = f"the KKT solve left {solver.history[-1]:.1e} of the residual"
            except SolveFailure as failure:
                cause = str(failure)
            # Multigrid may have adapted itself on the way.
            seconds = time.perf_counter() - started - (solver.setup_seconds - first_setup)
            outcome = LinearSolve(
                solver.choice.name,
                cause is None,
                f"No convergence: {cause}." if cause else "Converged.",
                solver.counts[-1],
                getattr(solver.context, "inner_iterations", 0),
                comm.bcast(solver.setup_seconds),
                comm.bcast(seconds),
                solver.history,
                solution,
            )
        if cause:
            warnings.warn(outcome.message, SolverWarning, stacklevel=2)
        return outcome

    def eigenvalues(
        self,
        preconditioner: Kind | None = None,
        krylov: str = "gmres",
        *,
        count: int | None = None,
        plot: str | PathLike[str] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> Array:
        """Return the sorted eigenvalues of P⁻¹K, without those of null vectors, for the P that ``krylov`` would get.

        Up to 4,000 unknowns it is all of them. Beyond that, or with a ``count``, it is estimates of so many largest
        and smallest ones on either side of the imaginary axis. ``plot`` names a file for their picture.
        """
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise ProblemError(f"count must be a positive whole number, not {count!r}.")
        if plot is not None:
            require("matplotlib", "plot")
        method = "gmres" if krylov in FLEXIBLE_METHODS else krylov
        with self._solver(preconditioner, _LINEAR**2, method, solver_parameters) as solver:
            values, name = self._spectrum(solver, count), solver.choice.name
        if plot is not None:
            on_root(self._system.comm, lambda: draw_spectrum(Path(plot), values, name))
        return values

    def _spectrum(self, solver: KKTSolver, count: int | None) -> Array:
        system, inverse, size = self._system, solver.preconditioned, len(self._kept)
        comm, model = system.comm, system.model

        def matrix(x: Array) -> Array:
            system.scaled_times(x, image := np.empty(size), np.empty(size))
            return image

        def project(x: Array) -> Array:
            return solver.scaled(system.split(x / system.scaling))

        left, right = map(project, np.random.default_rng(comm.rank).normal(size=(2, size)))
        whole = matrix(inverse(left + right))
        defect = whole - matrix(inverse(left) + inverse(right))
        if dot(comm, defect, defect) > _LINEAR**2 * dot(comm, whole, whole):
            message = "This preconditioner varies with its input, so the eigenvalues are only a rough guide."
            warnings.warn(message, SolverWarning, stacklevel=3)
        if count is None and self.unknowns <= _DENSE:
            nullity = sum(int(nullspace.active.sum()) for nullspace in model.singularity[:2])
            return all_eigenvalues(
                comm, lambda x: matrix(inverse(project(x))), self._kept, summed(model.time_comm, nullity)
            )
        is_definite = system.needs_definite_preconditioner
        return extreme_eigenvalues(comm, matrix, inverse, project, size, is_definite, count or _AT_EACH_END)
