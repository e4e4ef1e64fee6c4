"""All scenarios, evaluated at one control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kktsolve.linalg.krylov import LinearSolver
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Hessian, Iterate, Pair
from kktsolve.runtime.parallel import Array
from kktsolve.scenarios.group import Team
from kktsolve.scenarios.stacks import Stack, stacked
from kktsolve.scenarios.weighting import Weighting, share_changes

# A scenario that does not count still has the curvature of its constraints, which is found at this share.
_LEAST_SHARE = 1e-30


class _Solver(NamedTuple):
    team: Team
    points: Sequence[Point]

    def solve(self, load: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        states = self.team.states
        pairs = zip(self.points, states.split(load), strict=True)
        with self.team.working():
            parts = [point.state_solver.solve(self.team.size * part, rtol, transpose) for point, part in pairs]
        return states.join(parts)


@dataclass(frozen=True)
class _OwnCurvature:
    """The dense terms of each scenario's Hessian, with their factors."""

    team: Team
    hessians: Sequence[tuple[float, Hessian]]

    def __call__(self, dy: Array, du: Array) -> Pair:
        images = []
        for (factor, hessian), step in zip(self.hessians, self.team.split(dy, du), strict=True):
            terms = [term(*step) for term in hessian.dense]
            images.append(Pair(*(sum((factor * term[i] for term in terms), 0 * step[i]) for i in range(2))))
        return self.team.join(images)


@dataclass(frozen=True)
class RiskCurvature:
    """The curvature of shares that follow the objectives, whose derivatives are the ``slopes``."""

    team: Team
    slopes: Sequence[Pair]
    gives: Array

    def __call__(self, dy: Array, du: Array) -> Pair:
        team = self.team
        own = [a.state @ b.state + a.control @ b.control for a, b in zip(self.slopes, team.split(dy, du), strict=True)]
        amounts = share_changes(self.gives, team.gathered(team.space.allreduce(np.array(own))))[team.own]
        return team.join(
            [Pair(a * slope.state, a * slope.control) for a, slope in zip(amounts, self.slopes, strict=True)]
        )


class ScenarioPoint(Point):
    """The Lagrangian is the sum of the objectives times their ``shares``, and the plain mean of the other terms."""

    def __init__(self, model: Model, team: Team, weighting: Weighting, y: Array, u: Array, is_cheap: bool) -> None:
        super().__init__(model, y, u)
        self.team, self.weighting = team, weighting
        pairs = zip(team.models, team.split(y, u), strict=True)
        self.points = [(member.cheaply_at if is_cheap else member.at)(*own) for member, own in pairs]

    @cached_property
    def _objectives(self) -> Array:
        return self.team.gathered([point.objective for point in self.points])

    @property
    def scenario_objectives(self) -> Array:
        return self._objectives

    @property
    def typical(self) -> Point:
        return self.points[0]

    @property
    def stated_objective(self) -> float:
        return self.weighting.stated(self._objectives)

    @cached_property
    def objective(self) -> float:
        return self.weighting.value(self._objectives)

    @cached_property
    def shares(self) -> Array:
        weighting = self.weighting
        return weighting.shares(self._objectives) if weighting.stiffness else weighting.centre

    @cached_property
    def derivative(self) -> Pair:
        pairs = zip(self.shares[self.team.own], (point.derivative for point in self.points), strict=True)
        return self.team.join([Pair(share * slope.state, share * slope.control) for share, slope in pairs])

    @cached_property
    def residual(self) -> Array:
        return self.team.states.join(point.residual / self.team.size for point in self.points)

    def _jacobians(self, name: str, rows: Stack, factor: float, of: Callable[[Point], Pair]) -> Pair:
        team, pairs = self.team, [of(point) for point in self.points]

        def build() -> Pair:
            columns = enumerate((team.states, team.controls))
            return Pair(*(stacked(rows, stack, [(factor, pair[i]) for pair in pairs]) for i, stack in columns))

        return team.constant(name, build) if self.model.linear_quadratic else build()

    @cached_property
    def jacobian(self) -> Pair:
        return self._jacobians("c", self.team.states, 1 / self.team.size, lambda point: point.jacobian)

    @cached_property
    def state_solver(self) -> LinearSolver:
        return _Solver(self.team, self.points)

    @cached_property
    def pointwise(self) -> Array:
        return self.team.constraints.join(point.pointwise for point in self.points)

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        return self._jacobians("g", self.team.constraints, 1.0, lambda point: point.pointwise_jacobian)

    @cached_property
    def integrals(self) -> Array:
        return self.team.gathered([point.integrals for point in self.points])[self.team.limited]

    @cached_property
    def integral_jacobian(self) -> Pair:
        team, scenarios, indices = self.team, *self.team.limited
        by_state, by_control = np.zeros((len(indices), len(self.y))), np.zeros((len(indices), len(self.u)))
        for row, (scenario, index) in enumerate(zip(scenarios - team.own.start, indices, strict=True)):
            is_own = 0 <= scenario < len(self.points)
            own = self.points[scenario].integral_jacobian if is_own else None
            by_control[row] = team.controls.join([] if own is None else [own.control[index]])
            if own is not None:
                by_state[row, team.states.places(np.arange(team.states.part_size), scenario)] = own.state[index]
        return Pair(by_state, by_control)

    @cached_property
    def _cost_hessian(self) -> Hessian:
        def build() -> Hessian:
            pairs = zip(self.shares[self.team.own], self.points, strict=True)
            return self._stacked([(float(share), point.hessian(None)) for share, point in pairs])

        return self.team.constant("hessian", build) if self.model.linear_quadratic else build()

    def hessian(self, multipliers: Iterate | None) -> Hessian:
        team = self.team
        if multipliers is None or team.is_linear_quadratic:
            return self._cost_hessian
        shares = np.maximum(self.shares[team.own], _LEAST_SHARE)
        triples = zip(shares, self.points, team.split_iterate(multipliers, shares), strict=True)
        return self._stacked([(float(share), point.hessian(x)) for share, point, x in triples])

    def _stacked(self, hessians: Sequence[tuple[float, Hessian]]) -> Hessian:
        team, gives = self.team, self.weighting.gives(self.shares)
        dense: list[Callable[[Array, Array], Pair]] = []
        if team.groups.allreduce(any(hessian.dense for _, hessian in hessians)):
            dense.append(_OwnCurvature(team, hessians))
        if np.count_nonzero(gives) > 1:
            dense.append(RiskCurvature(team, [point.derivative for point in self.points], gives))
        return Hessian(
            stacked(team.states, team.states, [(factor, each.state) for factor, each in hessians]),
            stacked(team.states, team.controls, [(factor, each.mixed) for factor, each in hessians]),
            stacked(team.controls, team.controls, [(factor, each.control) for factor, each in hessians]),
            tuple(dense),
        )
