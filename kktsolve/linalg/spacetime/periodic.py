"""Solving with a state operator that is periodic in time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.bridge import shell_matrix
from kktsolve.linalg.krylov import Krylov, LinearSolver
from kktsolve.linalg.operators import Operator, summands
from kktsolve.linalg.spacetime.kronecker import Kronecker
from kktsolve.linalg.spacetime.time_steps import SolverCache, Terms
from kktsolve.runtime.parallel import Array, summed

_LEAST_RTOL = 1e-12
_GMRES = {
    "ksp_type": "gmres",
    "pc_type": "none",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 300,
    "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
}


class _Pattern(NamedTuple):
    """The solver for states with this ``course`` in time, whose equations are summed with the weights ``tests``."""

    course: Array
    tests: Array
    solver: LinearSolver


class PeriodicSolver:
    """GMRES with ``sweeps`` through one period, which leave only the modes that outlast it.

    Those are nearly constant in time, or so stiff that a continuous scheme does not damp them. Each of these two
    patterns gets a solve in space of its own.
    """

    def __init__(
        self,
        operator: Operator,
        sweeps: LinearSolver,
        cache: SolverCache,
        gauge: Callable[[LinearSolver], LinearSolver],
        prefix: str,
    ) -> None:
        self.operator, self.sweeps, self.prefix = operator, sweeps, prefix
        terms = [(factor, term) for factor, term in summands(operator) if isinstance(term, Kronecker)]
        (segment,) = terms[0][1].rows.segments
        partition, own = segment.partition, segment.window
        self.time, (steps, stages) = partition.time, np.array([*map(partition.place, range(partition.points))]).T
        share = len(segment.slots) / (partition.points - 1)
        blocks = [(factor / share, block) for factor, term in terms for block in term.blocks]

        def pattern(course: Array, tests: Array) -> _Pattern:
            along: Terms = [(f * sum(w * tests[i] * course[j] for i, j, w in b.entries), b.matrix) for f, b in blocks]
            return _Pattern(course[own], tests[own], gauge(cache(along)))

        self.patterns = [pattern(*np.ones((2, partition.points)))]
        kept = partition.tableau.stiff_limit
        if (sign := round(kept[-1])) ** partition.steps == 1:
            signs = float(sign) ** steps
            self.patterns.append(pattern(sign * signs * kept[stages], signs * (stages == partition.stages - 1)))

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        operator, rtol = self.operator, max(rtol, _LEAST_RTOL)
        times = operator.transpose_times if transpose else operator.__matmul__

        def approximate(values: Array) -> Array:
            x = self.sweeps.solve(values, rtol / 10, transpose)
            rest = (values - times(x)).reshape(-1, len(self.patterns[0].course))
            change = np.zeros(rest.shape)
            for course, tests, solver in self.patterns:
                left, right = (course, tests) if transpose else (tests, course)
                change += np.outer(solver.solve(summed(self.time, rest @ left), rtol / 10, transpose), right)
            return x + change.ravel() + self.sweeps.solve(rest.ravel() - times(change.ravel()), rtol / 10, transpose)

        shell = shell_matrix(operator.comm, len(rhs), lambda x: approximate(times(x)))
        return Krylov(operator.comm, shell, self.prefix, _GMRES, is_lazy=True).set_up().solve(approximate(rhs), rtol)
