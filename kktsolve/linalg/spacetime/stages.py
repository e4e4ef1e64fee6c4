"""Solving for all the stages of a time step at once, with solvers for spatial matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kktsolve.linalg.bridge import shell_matrix
from kktsolve.linalg.krylov import Krylov, LinearSolver
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.bidiagonal import Fields, StepMatrix
from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.runtime.parallel import Array

Make = Callable[[Sparse], LinearSolver]
# An iterative spatial solver need not be better than the blend itself.
_INNER_RTOL, _LEAST_RTOL = 0.02, 1e-13
_FGMRES = {"ksp_type": "fgmres", "pc_type": "mat", "ksp_max_it": 100, "ksp_gmres_restart": 100}


def are_coupled(matrix: StepMatrix) -> bool:
    return any(piece.row != piece.column for piece in matrix.pieces)


class UncoupledSolver:
    """For stages that do not see each other. One without an equation, as beside an initial value, stays zero."""

    def __init__(self, matrix: StepMatrix, make: Make) -> None:
        blocks = [(place, matrix.block(stage, stage)) for stage, place in enumerate(matrix.fields.places)]
        self.solvers = [(place, make(block)) for place, block in blocks if block is not None]
        self.is_direct = all(getattr(solver, "is_direct", True) for _, solver in self.solvers)

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        x = np.zeros(len(rhs))
        for place, solver in self.solvers:
            x[place] = solver.solve(rhs[place], rtol, transpose)
        return x


class BlendedSolver:
    """An approximate inverse of D ⊗ M + W ⊗ K, from two solves with γM + K for each stage.

    It is exact where either term dominates, and leaves at most a tenth of the error of a diffusion for two stages and a
    sixth for three (Brugnano and Magherini, "Blended implementation of block implicit methods for ODEs"). ``spatial``
    solves with γM + K. The ``pressures`` and their equations have other weights than W, which a change of basis mends.
    """

    is_direct = False

    def __init__(self, matrix: StepMatrix, tableau: Tableau, pressures: Array, make: Make) -> None:
        self.pressures, own, D = pressures, tableau.equation[:, 1:].diagonal(), tableau.mass[:, 1:]
        rates, single = D / own[:, None], Fields(matrix.fields.comm, matrix.fields.sizes[:1])
        gamma, skew = abs(np.linalg.eigvals(rates)).min(), D[0, 1] - D[1, 0]

        def combined(factors: Array) -> StepMatrix:
            pieces = (p._replace(row=0, column=0, weight=p.weight * factors[p.row, p.column]) for p in matrix.pieces)
            return StepMatrix(single, (piece for piece in pieces if piece.weight))

        # Only the weights of the mass are not symmetric.
        of_mass, mean = np.zeros(D.shape), np.diag(1 / own / len(own))
        of_mass[0, 1], of_mass[1, 0] = 1 / skew, -1 / skew
        self.mass = combined(gamma * of_mass)
        self.spatial = make(combined(mean + (gamma - (mean * D).sum()) * of_mass).assembled())
        multipliers = tableau.multipliers / (mean * tableau.multipliers).sum()
        self.rows = np.diag(1 / own), np.linalg.inv(multipliers)
        self.columns = np.eye(len(own)), np.linalg.solve(multipliers, np.diag(own))
        self.blend = gamma * np.linalg.inv(rates) - np.eye(len(own))

    def _mixed(self, matrices: tuple[Array, Array], x: Array, transpose: bool) -> Array:
        plain, of_pressures = (each.T if transpose else each for each in matrices)
        return np.where(self.pressures, of_pressures @ x, plain @ x)

    def solve(self, rhs: Array, rtol: float = 0.0, transpose: bool = False) -> Array:
        first, last = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        loads = self._mixed(first, rhs.reshape(len(self.blend), len(self.pressures)), transpose)
        x = np.array([self.spatial.solve(load, _INNER_RTOL, transpose) for load in loads])
        pushes = (self.mass.times(each, transpose) for each in (self.blend.T if transpose else self.blend) @ x)
        x += [self.spatial.solve(push, _INNER_RTOL, transpose) for push in pushes]
        return self._mixed(last, x, transpose).ravel()


@dataclass(frozen=True)
class RepeatedSolver:
    """So many steps of Richardson's iteration, which is a linear map if the ``rough`` solver is."""

    matrix: StepMatrix
    rough: LinearSolver
    steps: int

    def solve(self, rhs: Array, rtol: float = 0.0, transpose: bool = False) -> Array:
        x = self.rough.solve(rhs, rtol, transpose)
        for _ in range(self.steps - 1):
            x += self.rough.solve(self.matrix.subtract_times(x, rhs.copy(), transpose), rtol, transpose)
        return x


class IteratedSolver:
    """Flexible GMRES around a ``rough`` solver."""

    def __init__(self, matrix: StepMatrix, rough: LinearSolver, prefix: str) -> None:
        self.matrix, self.rough, self.prefix = matrix, rough, prefix
        self._solvers: dict[bool, Krylov] = {}

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        if transpose not in self._solvers:
            comm, functions = self.matrix.fields.comm, (self.matrix.times, self.rough.solve)
            shells = [shell_matrix(comm, len(rhs), partial(each, transpose=transpose)) for each in functions]
            solver = self._solvers[transpose] = Krylov(comm, shells[0], self.prefix, _FGMRES, is_lazy=True)
            solver.ksp.setOperators(*shells)
            solver.set_up()
        return self._solvers[transpose].solve(rhs, max(rtol, _LEAST_RTOL))
