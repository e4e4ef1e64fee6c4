"""PETSc linear solvers that take and return arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError, SolveFailure, is_out_of_memory
from kktsolve.linalg.bridge import Bridge, as_vec
from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.options import are_given, default_options, flattened
from kktsolve.runtime.parallel import Array, Comm, largest

MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MUMPS_ALLOCATION_ERRORS, _NO_MEMORY = (-5, -7, -13), PETSc.PC.FailedReason.FACTOR_OUTMEMORY
# A coarse level is gathered until each rank has this many rows, if that frees at least three ranks in four.
_ROWS_PER_RANK, _LEAST_REDUCTION = 5_000, 4
# For so many rows in 2D, MUMPS would order by nested dissection, which takes longer than it saves, and is random in
# Scotch. This minimum degree ordering is the one that copes with dense rows.
_MINIMUM_DEGREE_ROWS, _MINIMUM_DEGREE = range(5_000, 120_000), 6
_FACTORISED_ROWS = 200_000

_REASONS = {
    "DIVERGED_MAX_IT": "it reached its iteration limit",
    "DIVERGED_DTOL": "the residual grew",
    "DIVERGED_BREAKDOWN": "the Krylov method broke down",
    "DIVERGED_INDEFINITE_PC": "the preconditioner is not positive definite",
    "DIVERGED_INDEFINITE_MAT": "the matrix is not positive definite",
    "DIVERGED_NANORINF": "it met a NaN or an infinity",
    "DIVERGED_PCSETUP_FAILED": "the preconditioner met a singular matrix",
    "DIVERGED_USER": "it stalled",
}


class LinearSolver(Protocol):
    def solve(self, rhs: Array, rtol: float = ..., transpose: bool = ...) -> Array:
        """Solve with the operator or its transpose, or raise ``SolveFailure``."""


def failure_in_words(reason: int) -> str:
    """Explain a negative PETSc reason code."""
    name = next((key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason), str(reason))
    return f"{_REASONS.get(name, 'PETSc gave up')} ({name})"


@contextmanager
def rejections_explained(prefix: str, *others: type[Exception]) -> Iterator[None]:
    """Blame the user's options, if there are any, for an error of PETSc's or of ``others`` within the block."""
    try:
        yield
    except (PETSc.Error, *others) as error:
        if is_out_of_memory(error) or not are_given(prefix):
            raise
        solver, cause = f"the solver '{prefix}'" if prefix else "the KKT solver", error.__cause__ or error
        words = str(cause).strip().splitlines()[-1].split("] ", 1)[-1]
        raise ProblemError(f"PETSc rejected the options of {solver}: {words}") from error


def without_absolute_thresholds(options: Mapping[str, Any]) -> dict[str, Any]:
    """Switch off PETSc's absolute tests of residuals and pivots, which would make the units matter."""
    flat, relative = flattened(options), {"ksp_atol": 0}
    for name, value in flat.items():
        if name.endswith("pc_type") and value in ("ilu", "lu", "cholesky"):
            relative[f"{name.removesuffix('type')}factor_zeropivot"] = 0
    return relative | flat


class Krylov:
    """A KSP whose ``defaults`` the user can override through options that start with ``prefix``.

    If it ``is_lazy``, its work vectors take memory only once they are used.
    """

    def __init__(
        self, comm: Comm, mat: PETSc.Mat, prefix: str, defaults: Mapping[str, Any], is_lazy: bool = False
    ) -> None:
        self.comm, self.prefix, self.defaults = comm, prefix, dict(defaults)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(mat)
        rows, columns = mat.getLocalSize()
        self.bridge = Bridge(comm, rows, columns, is_lazy=is_lazy)
        self.user_sets_tolerance = f"{prefix}ksp_rtol" in PETSc.Options()

    def set_up(self, fields: Array | None = None) -> Krylov:
        """``fields`` numbers the field of each row, for a fieldsplit that the user has asked for."""
        # Nested solvers read their options only now.
        with (
            rejections_explained(self.prefix),
            default_options(self.prefix, without_absolute_thresholds(self.defaults)),
        ):
            self.ksp.setFromOptions()
            if fields is not None and self.ksp.pc.getType() == "fieldsplit":
                self._name_fields(fields)
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        return self

    def _name_fields(self, fields: Array) -> None:
        options, start = PETSc.Options(self.prefix), self.ksp.getOperators()[0].getOwnershipRange()[0]
        if options.getBool("pc_fieldsplit_detect_saddle_point", False):
            return
        groups = [[field] for field in range(int(largest(self.comm, fields)) + 1)]
        given = (options.getString(f"pc_fieldsplit_{split}_fields", "") for split in range(len(groups)))
        for split, group in enumerate([[*map(int, text.split(","))] for text in given if text] or groups):
            rows = (start + np.flatnonzero(np.isin(fields, group))).astype(PETSc.IntType)
            self.ksp.pc.setFieldSplitIS((str(split), PETSc.IS().createGeneral(rows, comm=self.comm)))

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        if not self.user_sets_tolerance:
            self.ksp.setTolerances(rtol=rtol)
        solution = self.bridge(self.ksp.solveTranspose if transpose else self.ksp.solve, rhs)
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SolveFailure(f"the linear solver '{self.prefix}' failed: {failure_in_words(reason)}")
        return solution

    def solve_rows(self, rows: Array, transpose: bool = False) -> Array:
        """Solve for each row of an array. A factorisation then reads its factors only once."""
        shape, solutions = ((rows.shape[1], None), (None, len(rows))), np.empty(rows.shape)
        matrices = [PETSc.Mat().createDense(shape, array=each.T, comm=self.comm) for each in (rows, solutions)]
        (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(*matrices)
        for matrix in matrices:
            matrix.destroy()
        return solutions


def factorisation_options(symmetric: bool = False) -> dict[str, Any]:
    """Return the options of a sparse direct solver with pivoting."""
    return {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
        # Pairing each zero diagonal with a large entry before ordering saves most delayed pivots.
        **({"mat_mumps_icntl_6": 5, "mat_mumps_icntl_12": 2} if symmetric else {}),
    }


def factorise_coarse(matrix: Sparse, prefix: str) -> Krylov:
    """Return a direct solver that first moves a small matrix to as few ranks as it keeps busy."""
    comm = matrix.comm
    reduction = comm.size // max(matrix.mat.getSize()[0] // _ROWS_PER_RANK, 1)
    if reduction < _LEAST_REDUCTION or f"{prefix}pc_type" in PETSc.Options():
        return factorise(matrix, prefix)
    # The ranks that are left out cannot learn that MUMPS wants more work space, so it gets plenty.
    inner = {"ksp_type": "preonly", **factorisation_options(), "mat_mumps_icntl_14": 400}
    options = {"pc_type": "telescope", "pc_telescope_reduction_factor": reduction, "telescope": inner}
    return Krylov(comm, matrix.mat, prefix, {"ksp_type": "preonly", **options}).set_up()


def elliptic_solver(matrix: Sparse, constant: Array, prefix: str, rtol: float) -> Krylov:
    """Return a solver for a matrix like that of the H1 inner product, in which ``constant`` stands for the function 1.

    A small one is factorised. A large one gets CG with algebraic multigrid, to ``rtol``.
    """
    if matrix.mat.getSize()[0] <= _FACTORISED_ROWS:
        return factorise(matrix, prefix)
    smooth = as_vec(matrix.comm, constant.copy())
    smooth.normalize()
    matrix.mat.setNearNullSpace(PETSc.NullSpace().create(vectors=[smooth], comm=matrix.comm))
    options = {"ksp_type": "cg", "ksp_rtol": rtol, "pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0}
    solver = Krylov(matrix.comm, matrix.mat, prefix, options)
    solver.user_sets_tolerance = True
    return solver.set_up()


def factorise(matrix: Sparse, prefix: str, symmetric: bool = False, is_planar: bool = False) -> Krylov:
    """Return a direct solver. MUMPS is given more work space for as long as it asks for more.

    If a ``symmetric`` factorisation finds no pivots, LU is tried. A matrix ``is_planar`` if its unknowns
    spread in at most two dimensions.
    """
    defaults = {"ksp_type": "preonly", **factorisation_options(symmetric)}
    if is_planar and matrix.mat.getSize()[0] in _MINIMUM_DEGREE_ROWS:
        defaults["mat_mumps_icntl_7"] = _MINIMUM_DEGREE
    if symmetric and matrix.comm.size > 1:
        # PETSc hands MUMPS each row from its diagonal entry on, and in parallel drops a row that has none.
        matrix = matrix.with_stored_diagonal()
    for extra_percent in (100, 400, 1600, 6400):
        defaults["mat_mumps_icntl_14"] = extra_percent
        solver = Krylov(matrix.comm, matrix.mat, prefix, defaults).set_up()
        pc = solver.ksp.pc
        if not pc.getFailedReason():
            return solver
        is_mumps = pc.getFactorSolverType() == "mumps"
        if (
            pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_ALLOCATION_ERRORS
            if is_mumps
            else pc.getFailedReason() == _NO_MEMORY
        ):
            raise MemoryError(f"The direct solver '{prefix}' has run out of memory.")
        if not is_mumps or pc.getFactorMatrix().getMumpsInfog(1) not in MUMPS_WORKSPACE_ERRORS:
            if symmetric:
                return factorise(matrix, prefix, is_planar=is_planar)
            raise SolveFailure(f"the matrix of the direct solver '{prefix}' is singular")
    raise SolveFailure("MUMPS ran out of memory")
