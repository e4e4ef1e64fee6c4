"""Reading the scenarios of a problem, each of which is then a problem of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, spaces, validation
from kktsolve.problem.arguments import Arguments, as_list, keys_in_limits_alone, symbols
from kktsolve.problem.evolution import clock_functions
from kktsolve.problem.expressions import terminals, uses
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.risk import CVaR
from kktsolve.problem.statement import Statement
from kktsolve.runtime.parallel import Array, Comm, count


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The ``weights`` of all scenarios. The ranks of ``groups`` share them, and this group has those in ``own``."""

    arguments: Arguments
    weights: Array
    own: range
    groups: Comm
    world: Comm

    @cached_property
    def _limits(self) -> set[Any]:
        return keys_in_limits_alone(self.arguments)

    def values(self, index: int) -> dict[Any, Array]:
        """Return the coefficients that each key has in one scenario."""
        pairs = self.arguments.scenarios.items()
        return {key: _coefficients(key, series[index], index, key in self._limits) for key, series in pairs}

    def arguments_of(self, index: int) -> Arguments:
        observations = [
            each.of_scenario(index) if isinstance(each, Observations) else each
            for each in as_list(self.arguments.observations)
        ]
        alone = {"scenarios": None, "scenario_weights": None, "risk": None, "ensemble": None}
        return replace(self.arguments, observations=observations, **alone)


def scenario_keys(arguments: Arguments) -> list[Any]:
    if arguments.scenarios is None:
        return []
    if not isinstance(arguments.scenarios, Mapping) or not arguments.scenarios:
        raise ProblemError("scenarios must be a dictionary such as {kappa: [0.5, 1, 2]}.")
    if not all(isinstance(key, fd.Function | fd.Constant) for key in arguments.scenarios):
        raise ProblemError("The keys of scenarios must be Functions or Constants.")
    return list(arguments.scenarios)


def read_scenarios(arguments: Arguments) -> Scenarios:
    keys, mesh = scenario_keys(arguments), spaces.mesh_of(arguments.state)
    if not all(
        hasattr(series, "__len__") and not hasattr(series, "ufl_shape") for series in arguments.scenarios.values()
    ):
        raise ProblemError("Each value of scenarios must be a list, with one entry for each scenario.")
    lengths = [len(series) for series in arguments.scenarios.values()]
    if len(set(lengths)) > 1 or not lengths[0]:
        found = ", ".join(f"{length} for {spaces.describe(key)}" for key, length in zip(keys, lengths, strict=True))
        raise ProblemError(f"The lists of scenarios must have equal lengths, of at least one, but there are {found}.")
    size = lengths[0]
    if not isinstance(arguments.risk, CVaR | None):
        raise ProblemError(f"risk must be None for the mean, or such as kktsolve.CVaR(0.9), not {arguments.risk!r}.")
    _check_values(arguments, keys)
    for observations in (each for each in as_list(arguments.observations) if isinstance(each, Observations)):
        if observations.scenario is not None:
            fault = f"The scenario is not a whole number from 0 to {size - 1}"
            observations.refuse(~np.isin(observations.scenario, range(size)), fault)
    groups, world = MPI.COMM_SELF, mesh.comm
    if arguments.ensemble is not None:
        validation.check_ensemble(arguments.ensemble, mesh, size, "groups of ranks than scenarios")
        groups, world = arguments.ensemble.ensemble_comm, arguments.ensemble.global_comm
    own = range(size * groups.rank // groups.size, size * (groups.rank + 1) // groups.size)
    return Scenarios(arguments, _weights(arguments.scenario_weights, size), own, groups, world)


def _weights(given: Any, size: int) -> Array:
    try:
        weights = np.ones(size) if given is None else np.array([float(weight) for weight in given])
    except (TypeError, ValueError):
        raise ProblemError("scenario_weights must be a list of numbers.") from None
    if len(weights) != size:
        raise ProblemError(f"scenario_weights has {len(weights)} entries, but there are {size} scenarios.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 < weights.max()):
        raise ProblemError("scenario_weights must be finite and not negative, and not all zero.")
    weights /= weights.max()
    return weights / weights.sum()


def _check_values(arguments: Arguments, keys: Sequence[Any]) -> None:
    in_time = {*(getattr(arguments, "data", None) or ()), *clock_functions(arguments), getattr(arguments, "time", 0)}
    unknowns = {arguments.state, *as_list(arguments.control), *as_list(getattr(arguments, "parameters", None))}
    for key, series in arguments.scenarios.items():
        others = [*in_time, *unknowns, *(other for other in keys if other is not key)]
        if key in in_time | unknowns:
            raise ProblemError(
                f"The key {spaces.describe(key)} of scenarios is also the state, a control, or set in time."
            )
        if any(uses(value, others) for value in symbols(series)):
            raise ProblemError(
                f"A scenario of {spaces.describe(key)} contains the state, a control, the time or another key. "
                "Write that into the forms instead."
            )


def _coefficients(key: Any, value: Any, index: int, is_limit: bool) -> Array:
    is_function, which = isinstance(key, fd.Function), f"Scenario {index} of {spaces.describe(key)}"
    try:
        if isinstance(value, str | None) or (not is_function and spaces.varies_in_space(value)):
            raise TypeError
        values = (bounds.limit_coefficients if is_limit else spaces.coefficients_for)(key, value)
    except (TypeError, ValueError, RuntimeError, NotImplementedError):
        wanted = "a Function or an expression" if is_function else "a number or a tuple"
        raise ProblemError(f"{which} must be {wanted} of shape {key.ufl_shape}.") from None
    if count(spaces.comm_of(key), ~np.isfinite(values)):
        raise ProblemError(f"{which} contains NaN or infinite values.")
    return values


def check_keys_are_used(statement: Statement) -> None:
    expressions = [each for group in statement.expressions.values() for each in group]
    expressions += [entry.quantity for entry in statement.observed] + list(statement.limits)
    expressions += [each for entry in statement.declared for each in (*entry.sides[0], *entry.sides[1])]
    if evolution := statement.evolution:
        expressions.append(evolution.initial)
        for source in evolution.data.values():
            is_listed = not callable(source)
            expressions += source if is_listed else [source if terminals(source) else source(evolution.times[0])]
    used = set().union(*map(terminals, expressions))
    of_controls = [entry.sparsity for entry in statement.declared] + [c.value for c in statement.control_conditions]
    for key in statement.scenario:
        if any(key in terminals(each) for each in of_controls):
            raise ProblemError(
                f"The key {spaces.describe(key)} of scenarios is in sparsity or in a condition on a control, "
                "but all scenarios share the controls."
            )
        if key not in used:
            raise ProblemError(f"The key {spaces.describe(key)} of scenarios appears in no form, condition or bound.")
