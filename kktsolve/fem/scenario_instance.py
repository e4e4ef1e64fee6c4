"""A problem in UFL with scenarios, as a solver sees it: one ``FormInstance`` for each."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import compress
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.fem.fingerprint import scenario_fingerprints
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.time.snapshot import Snapshot
from kktsolve.fem.transfer.coarse_arguments import Coarsener
from kktsolve.fem.transfer.prolongation import coarser_mesh
from kktsolve.fem.verification.assembly import PlainAssembly
from kktsolve.fem.verification.certificate import certify, not_checked
from kktsolve.fem.verification.risk import risk_findings
from kktsolve.model import memory
from kktsolve.model.claims import Certificate, Claim
from kktsolve.model.instance import Instance
from kktsolve.model.records import Iterate, Pair
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.expressions import terminals
from kktsolve.problem.functionals import Composite, forms_of
from kktsolve.problem.reading import read, resolved
from kktsolve.problem.scenarios import check_keys_are_used, read_scenarios
from kktsolve.problem.validation import checked_times
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array, errors_shared, summed
from kktsolve.runtime.shared_cache import SharedCache
from kktsolve.scenarios.group import ScenarioGroup
from kktsolve.scenarios.model import ScenarioModel

_ROLES = "control", "parameters"
# The findings that belong to no single scenario.
_SHARED = "stationarity", "bounds of", "conditions o"


class ScenarioInstance(Instance):
    model: ScenarioModel
    has_mesh = True

    def __init__(self, arguments: Arguments, given_state: fd.Function | None, cache: FormCache, prefix: str) -> None:
        self.arguments, self.scenarios = arguments, read_scenarios(arguments)
        scenarios, shared_cache = self.scenarios, SharedCache(spaces.mesh_of(arguments.state).comm)
        steps = len(checked_times(arguments.times)) - 1 if isinstance(arguments, TransientArguments) else 1
        memory.require_room_for_scenarios(
            scenarios.world, len(scenarios.weights), steps * arguments.state.function_space().dim()
        )
        with errors_shared(scenarios.groups), warnings.catch_warnings():
            # A value may be a key itself, so all are taken before any is written.
            values, self.members = [scenarios.values(index) for index in scenarios.own], []
            for index, scenario in zip(scenarios.own, values, strict=True):
                own = scenarios.arguments_of(index)
                self.members.append(FormInstance(own, read(own, given_state, scenario), cache, prefix, shared_cache))
                warnings.simplefilter("ignore", SolverWarning)
            check_keys_are_used(self.members[0].statement)
        first = self.first = self.members[0]
        self.statement, self.discrete, self.guess = first.statement, first.discrete, first.guess
        if arguments.risk is not None and any(
            getattr(each, "name", "") == "risk" for each in as_list(arguments.constraints)
        ):
            raise ProblemError("The constraint name 'risk' is taken.")
        for member in self.members:
            member.model.heartbeat.follow(first.model.heartbeat)
        self.group = ScenarioGroup(
            [member.model for member in self.members], scenarios.world, scenarios.groups, self._common()
        )
        self.model = ScenarioModel(self.group, scenarios.weights, arguments.risk)
        lower, upper = (self.group.controls.split(side)[0] for side in (self.model.lower, self.model.upper))
        for member in self.members:
            # The controls are shared, so each scenario has the bounds of all.
            member.model.lower, member.model.upper = lower, upper
        # Multipliers are those of a scenario's own objective, unless that has no weight.
        self.multiplier_shares = np.where(scenarios.weights > 0, scenarios.weights, 1 / self.group.size)[self.group.own]

    def _common(self) -> list[bool]:
        """Mark the integral constraints that are the same in all scenarios."""
        statement, marks = self.statement, []
        varying = {statement.state, *statement.scenario, *self.discrete.clock.data}
        for name, integral in statement.integrals.items():
            parts = [*forms_of(integral.form), *([integral.form.outer] if isinstance(integral.form, Composite) else [])]
            limits = {
                (each.lower, each.upper) for each in (member.statement.integrals[name] for member in self.members)
            }
            is_fixed = len(set().union(*self.scenarios.groups.allgather(limits))) == 1
            marks.append(is_fixed and not any(varying & terminals(part) for part in parts))
        return marks

    @property
    def numbering(self) -> Hashable:
        return self.first.numbering, self.group.size, len(self.members), tuple(self.group.is_common)

    def iterates(self, x: Iterate) -> list[Iterate]:
        """Return the iterate of each member, whose multipliers count with its ``multiplier_shares``."""
        return list(self.group.split_iterate(x, self.multiplier_shares))

    def split(self, x: Iterate) -> list[Iterate]:
        """Return each member's part of any vectors that are laid out like an iterate."""
        return list(self.group.split_iterate(x, np.ones(len(self.members))))

    def join(self, parts: Sequence[Iterate]) -> Iterate:
        return self.group.join_iterates(parts, np.ones(len(self.members)))

    def shares(self, x: Iterate | None = None) -> Array:
        """Return the weight of each member: in the mean, or at an iterate in the objective."""
        return (self.scenarios.weights if x is None else self.model.cheaply_at(x.y, x.u).risk_weights)[self.group.own]

    def values_of(self, index: int) -> dict[Any, Any]:
        """Return the value that the user gave each key for a member."""
        return {key: series[self.scenarios.own[index]] for key, series in self.arguments.scenarios.items()}

    def total(self, own: Sequence[Any]) -> Any:
        """Return the sum over all scenarios, given the summand of each member."""
        return summed(self.group.groups, sum(own))

    def joined(self, duals: Sequence[Pair]) -> Pair:
        return self.group.join(duals)

    def shared(self, u: Array) -> Array:
        """Return the model's controls, given those of a member."""
        return self.group.controls.spread(u)

    def controls_of(self, u: Array) -> Array:
        """Return the controls of a member, given the model's."""
        return self.group.controls.split(u)[0]

    def assign(self, x: Iterate) -> list[Array]:
        return self.first.assign(self.iterates(x)[0])

    def restore_guess(self) -> None:
        self.first.restore_guess()

    def _listed(self, own: Sequence[Any]) -> list[Any]:
        return [*[None] * self.group.own.start, *own, *[None] * (self.group.size - self.group.own.stop)]

    def solution(self, x: Iterate) -> Solution:
        group, own = self.group, [member.solution(z) for member, z in zip(self.members, self.iterates(x), strict=True)]
        whole = Solution(
            self._listed([each.state for each in own]),
            own[0].control,
            own[0].parameters,
            self._listed([each.adjoint for each in own]),
        )
        integrals = list(self.statement.integrals)
        for field in ("multipliers", "active_sets"):
            for name, value in getattr(own[0], field).items():
                if name in integrals:
                    numbers = x.integral[group.limited[1] == integrals.index(name)]
                    value = (numbers if field == "multipliers" else np.sign(numbers).astype(int)).tolist()
                    value = value[0] if group.is_common[integrals.index(name)] else value
                elif name not in _ROLES:
                    value = self._listed([getattr(each, field)[name] for each in own])
                getattr(whole, field)[name] = value
        if self.arguments.risk is not None:
            whole.multipliers["risk"] = self.model.cheaply_at(x.y, x.u).risk_weights.tolist()
        return whole

    def _of_scenario(self, solution: Solution, index: int) -> Solution:
        """A solution without scenarios serves all of them, and one with others gives its controls."""

        def pick(value: Any) -> Any:
            return value if not isinstance(value, list) else value[index] if len(value) == self.group.size else None

        picked = {name: value if name in _ROLES else pick(value) for name, value in solution.multipliers.items()}
        multipliers = {name: value for name, value in picked.items() if value is not None}
        for name in multipliers.keys() & self.statement.integrals.keys():
            multipliers[name] /= self.multiplier_shares[index - self.group.own.start]
        return Solution(
            pick(solution.state), solution.control, solution.parameters, pick(solution.adjoint), multipliers
        )

    def iterate(self, solution: Solution) -> Iterate:
        with self.group.working():
            pairs = zip(self.members, self.scenarios.own, strict=True)
            iterates = [member.iterate(self._of_scenario(solution, index)) for member, index in pairs]
        x, stages = self.group.join_iterates(iterates, self.multiplier_shares), self.model.stages
        stages.start_from(solution.multipliers.get("risk"))
        return replace(x, u=np.clip(x.u, self.model.lower, self.model.upper))

    def fingerprint(self, version: int) -> dict[str, object]:
        groups, risk = self.scenarios.groups, self.arguments.risk
        own = scenario_fingerprints([member.discrete for member in self.members], version)
        return {
            **groups.bcast(self.first.fingerprint(version)),
            "size": self.model.unknowns,
            "scenarios": [part for parts in groups.allgather(own) for part in parts],
            "weights and risk": [self.scenarios.weights.tolist(), [0.0 if risk is None else risk.level]],
        }

    def first_fingerprint(self, ranks: int) -> dict[str, object]:
        return {"scenarios": self.group.size}

    def verify(self, x: Iterate, solution: Solution, claim: Claim) -> Certificate:
        group, weights, risk, assemble = self.group, self.scenarios.weights, self.arguments.risk, PlainAssembly()
        risk_weights, checks = np.array(solution.multipliers.get("risk", weights) if risk else weights), []
        l1_cost = self.model.l1_cost(x.u)
        objectives = self.model.at(x.y, x.u).scenario_objectives + l1_cost
        for index, member, z, share in zip(
            self.scenarios.own, self.members, self.iterates(x), self.multiplier_shares, strict=True
        ):
            own = self._of_scenario(solution, index)
            for name in compress(self.statement.integrals, group.is_common):
                own.multipliers[name] /= group.size
            claimed = replace(claim.of_scenario(index, share), objective=objectives[index])
            checks.append(member.check(z, own, claimed, assemble, share, risk_weights[index] / share))
        found = [*zip(self.scenarios.own, certify(checks, group.groups), strict=True)]
        certificate = Certificate(not_checked=not_checked(checks[0].candidate))
        for index, findings in (pair for part in group.groups.allgather(found) for pair in part):
            where = {
                name: each.where + f" in scenario {index}" * (not name.startswith(_SHARED))
                for name, each in findings.items()
            }
            certificate.add({name: each._replace(where=where[name]) for name, each in findings.items()})
        values, reaches = group.gathered([(check.objective, check.reaches[None]) for check in checks]).T
        certificate.add(
            risk_findings(values + l1_cost, reaches, weights, risk.level if risk else 0.0, risk_weights, claim)
        )
        return certificate

    def frozen(self, may_store: bool) -> Callable[[], AbstractContextManager[None]]:
        for member in self.members:
            member.discrete.clock.freeze(may_store)
        return Snapshot(self.discrete, self.arguments).restored

    def unknowns_kept(self) -> AbstractContextManager[None]:
        return self.first.unknowns_kept()

    def coarsened(self, prefix: str) -> ScenarioInstance | None:
        mesh = self.statement.mesh
        if coarser_mesh(mesh) is None or self.discrete.clock.moves_mesh:
            return None
        # The user has had this problem's warnings already.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            try:
                arguments = Coarsener(mesh)(resolved(self.arguments, self.statement))
                return ScenarioInstance(arguments, None, FormCache([coarser_mesh(mesh)]), prefix)
            except (ProblemError, NotImplementedError):
                return None


def instance_of(
    arguments: Arguments, given_state: fd.Function | None, cache: FormCache, prefix: str
) -> FormInstance | ScenarioInstance:
    if arguments.scenarios is not None:
        return ScenarioInstance(arguments, given_state, cache, prefix)
    return FormInstance(arguments, read(arguments, given_state), cache, prefix)
