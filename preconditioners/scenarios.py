"""The reduced-space factorisation for many scenarios, with the reduced Hessian of their mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktsolve.kkt.solver import Hints, KKTSolver
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.preconditioners.base import Cycle, ReducedSpacePreconditioner
from kktsolve.runtime.parallel import Array
from kktsolve.scenarios.group import ScenarioGroup
from kktsolve.scenarios.mean import mean_system
from kktsolve.scenarios.point import ScenarioPoint

# The tolerances of the scenarios' own solvers, where those are iterative, and of the mean problem.
_STATE_RTOL, _MEAN_RTOL = 1e-6, 1e-5


@dataclass(frozen=True)
class ScenarioCycle:
    """The first group has the controls, and the ``mean`` solver."""

    system: KKTSystem
    group: ScenarioGroup
    mean: KKTSolver | None

    def _control(self, rhs: Array) -> Array:
        with self.group.working():
            if self.mean is not None:
                nothing = np.zeros(self.group.states.part_size)
                rhs = self.mean.solve(Triple(nothing, rhs * self.system.free, nothing), _MEAN_RTOL).u
        return rhs

    def solve(self, rhs: Triple) -> Triple:
        B, solve = self.system.B, self.system.point.solve
        p = solve(rhs.y, _STATE_RTOL, transpose=True)
        u = self._control(rhs.u - B.transpose_times(p))
        return Triple(solve(rhs.p - B @ u, _STATE_RTOL), u, p)


class ScenariosPC(ReducedSpacePreconditioner):
    """The block factorisation in which the reduced Hessian is that of one problem, the mean of all scenarios.

    The count depends on how far the scenarios differ, and not on their number, the mesh or the cost.

    Options: ``state_*`` for the scenarios' own solvers, and ``scenarios_*`` for the KKT solver of the mean.
    """

    name = "scenarios"
    _mean: KKTSolver | None = None

    def refusal(self, system: KKTSystem) -> str | None:
        return super().refusal(system) if system.model.traits.has_scenarios else "the problem has no scenarios."

    def build(self, system: KKTSystem) -> Cycle:
        assert isinstance(system.point, ScenarioPoint)
        group, mean = system.point.group, mean_system(system)
        with group.working():
            if group.groups.rank == 0:
                self._mean = self._mean or KKTSolver(mean.model, None, [], self.prefix)
                self._mean.use(mean, (), Hints())
        return ScenarioCycle(system, group, self._mean)
