"""The ``Model`` of many scenarios that share their controls."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.linalg.limits import check_ordered
from kktsolve.linalg.nullspace import Nullspace, Singularity
from kktsolve.linalg.operators import Operator
from kktsolve.model.interface import Model
from kktsolve.model.quantities import Parts, Quantities
from kktsolve.model.records import AdjointPass, CostRoot, Structure
from kktsolve.model.traits import Traits
from kktsolve.multigrid.levels import Level
from kktsolve.problem.risk import CVaR
from kktsolve.runtime.parallel import Array, anywhere, largest
from kktsolve.scenarios.group import ScenarioGroup
from kktsolve.scenarios.point import ScenarioPoint
from kktsolve.scenarios.stacks import stacked
from kktsolve.scenarios.weighting import RiskStages, Weighting


class ScenarioModel(Model):
    def __init__(self, group: ScenarioGroup, weights: Array, risk: CVaR | None) -> None:
        first = self.first = group.models[0]
        super().__init__(first.prefix, first.heartbeat)
        self.group, self.comm, self.time_comm = group, group.world, group.groups
        risk = risk if risk is not None and risk.level > 0 else None
        self.stages = RiskStages(Weighting(weights, risk, weights))
        self.risk_stages = self.stages if risk else None
        self.state_size, self.slots, self.layouts = group.states.size, len(group.models) * first.slots, first.layouts
        own = group.controls.spread
        self.control_weights, self.sparsity = own(first.control_weights), own(first.sparsity)
        self.lower = own(self._tightest([member.lower for member in group.models], np.maximum, MPI.MAX))
        self.upper = own(self._tightest([member.upper for member in group.models], np.minimum, MPI.MIN))
        check_ordered("control_bounds", self.comm, self.lower, self.upper)
        self.pointwise_weights = group.constraints.spread(first.pointwise_weights) / group.size
        self.pointwise_leeway = first.pointwise_leeway
        self.integral_lower = group.gathered([member.integral_lower for member in group.models])[group.limited]
        self.integral_upper = group.gathered([member.integral_upper for member in group.models])[group.limited]
        self.integral_names = [
            first.integral_names[index] + f" in scenario {scenario}" * (not group.is_common[index])
            for scenario, index in zip(*group.limited, strict=True)
        ]

    def _tightest(self, sides: Sequence[Array], pick: np.ufunc, operation: MPI.Op) -> Array:
        side = pick.reduce(sides)
        self.group.groups.Allreduce(MPI.IN_PLACE, side, operation)
        return side

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        own, has_kinks = self.first.traits, self.stages.weighting.risk is not None
        members = [member.traits for member in self.group.models]
        convexities = self.group.gathered([(each.has_convex_objective, each.is_convex) for each in members]).min(axis=0)
        return self._traits(
            has_convex_objective=bool(convexities[0]),
            is_convex=bool(convexities[1]),
            is_linear_quadratic=own.is_linear_quadratic and not has_kinks,
            is_transient=own.is_transient,
            has_scenarios=True,
            has_kinks=has_kinks,
            has_lasting_field=own.has_lasting_field,
            has_coefficient=own.has_coefficient,
            acts_on_derivatives=own.acts_on_derivatives,
        )

    @cached_property
    def parts(self) -> Parts:  # type: ignore[override]
        group, (states, controls, constraints) = self.group, self.first.parts
        own = range(group.own.start, group.own.stop)

        def stacked_up(each: Quantities, weights: Array, slots: int) -> Quantities:
            lengths = tuple(length * len(own) for length in each.lengths)
            return Quantities(self.comm, each.names, lengths, weights, group.size, own, slots)

        lengths = tuple(length * (group.groups.rank == 0) for length in controls.lengths)
        return Parts(
            stacked_up(states, self.state_weights, self.first.slots),
            Quantities(self.comm, controls.names, lengths, self.control_weights),
            stacked_up(constraints, self.pointwise_weights, 1),
        )

    @cached_property
    def state_weights(self) -> Array:  # type: ignore[override]
        return self.group.states.spread(self.first.state_weights) / self.group.size

    @cached_property
    def control_mass(self) -> Operator:  # type: ignore[override]
        return self.control_product("L2")

    def control_product(self, name: str) -> Operator:
        group = self.group
        return stacked(
            group.controls, group.controls, [(1 / group.size, self.first.control_product(name))] * len(group.models)
        )

    @cached_property
    def cost_roots(self) -> dict[int, CostRoot]:
        return self.first.cost_roots

    def control_levels(self) -> list[Level | None]:
        return self.first.control_levels()

    @cached_property
    def level(self) -> Level:  # type: ignore[override]
        vectors = len(self.nullspace)
        return next(member.level for member in self.group.models if len(member.nullspace) == vectors)

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        state_basis_ids, *by_control = vars(self.first.structure).values()
        return Structure(self.group.states.spread(state_basis_ids), *map(self.group.controls.spread, by_control))

    @cached_property
    def singularity(self) -> Singularity:  # type: ignore[override]
        with self.group.working():
            own = [member.singularity for member in self.group.models]
        state, equation, compatibility = (self._side_by_side(part) for part in list(zip(*own, strict=True))[:3])
        return Singularity(state, equation, compatibility, anywhere(self.comm, any(each.is_skew for each in own)))

    def _side_by_side(self, nullspaces: Sequence[Nullspace]) -> Nullspace:
        widest = max(nullspaces, key=len)
        sizes = self.group.groups.allgather({len(widest), *(len(each) for each in nullspaces if len(each))})
        if len(set().union(*sizes)) > 1:
            raise ProblemError("The state equation must have the same null space in all scenarios that have one.")
        absent = np.zeros_like(widest.active)
        return widest.only(np.hstack([each.active if len(each) else absent for each in nullspaces]))

    def control_guess(self) -> Array:
        return np.clip(self.group.controls.spread(self.first.control_guess()), self.lower, self.upper)

    def state_guess(self, u: Array | None) -> Array:
        group = self.group
        shared = None if u is None else group.controls.split(u)[0]
        with group.working():
            parts = [member.state_guess(shared) for member in group.models]
        return group.states.join(parts)

    def at(self, y: Array, u: Array) -> ScenarioPoint:
        return ScenarioPoint(self, self.group, self.stages.weighting, y, u, is_cheap=False)

    def cheaply_at(self, y: Array, u: Array) -> ScenarioPoint:
        return ScenarioPoint(self, self.group, self.stages.weighting, y, u, is_cheap=True)

    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        group, parts = self.group, []
        self.solves["state"] += 1
        pairs = zip(group.models, group.split(guess, u), strict=True)
        with group.working():
            for number, (member, (y, shared)) in enumerate(pairs, start=1):
                self.heartbeat("scenario", number, len(group.models))
                parts.append(member.simulate(shared, y, rtol, is_far, scales))
        return group.states.join(parts)

    def adjoint_pass(
        self, u: Array, rtol: float, direction: Array | None = None, gauss_newton: bool = False
    ) -> AdjointPass:
        raise ProblemError("memory_budget cannot be combined with scenarios.")

    def describe_pointwise(self, values: Array) -> str:
        group = self.group
        parts = group.constraints.split(values)
        worst = int(group.gathered([largest(group.space, part, -np.inf) for part in parts]).argmax())
        own = worst - group.own.start
        texts = group.groups.allgather(
            group.models[own].describe_pointwise(parts[own]) if 0 <= own < len(parts) else ""
        )
        return f"{''.join(texts)} in scenario {worst}"
