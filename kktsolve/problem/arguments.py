"""The arguments of a problem in UFL, exactly as the user gave them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import firedrake as fd

from kktsolve.problem import spaces
from kktsolve.problem.expressions import is_symbolic, terminals
from kktsolve.problem.functionals import Integral, of_kind
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.meshes import are_related, meshes_of
from kktsolve.runtime import firedrake_internals as internals


@dataclass(frozen=True, eq=False, kw_only=True)
class Arguments:
    objective: Any
    equation: Any
    state: Any
    control: Any
    bcs: Any
    nullspace: Any
    control_bounds: Any
    state_bounds: Any
    sparsity: Any
    control_bcs: Any
    constraints: Any
    observations: Any
    prior: Any
    scenarios: Any
    scenario_weights: Any
    risk: Any
    ensemble: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientArguments(Arguments):
    times: Any
    initial: Any
    parameters: Any
    time: Any
    mass: Any
    terminal_objective: Any
    scheme: Any
    parameter_bounds: Any
    data: Any
    periodic: Any


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def symbols(value: Any) -> Iterator[Any]:
    """Yield the forms and expressions within an argument, or within all of them."""
    if is_symbolic(value):
        yield value
        yield from (integral.form for integral in of_kind(Integral, value) if is_symbolic(integral.form))
    elif isinstance(value, fd.DirichletBC):
        yield from symbols(internals.condition_value(value))
    elif isinstance(value, Observations):
        yield from symbols(value.of)
    elif is_dataclass(value):
        yield from symbols([getattr(value, entry.name) for entry in fields(value)])
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from symbols(entry)


def keys_of(arguments: Arguments) -> list[Any]:
    """Return the Functions and Constants that get a value for each scenario or time point."""
    mappings = arguments.scenarios, getattr(arguments, "data", None)
    return [key for mapping in mappings if isinstance(mapping, Mapping) for key in mapping]


def keys_in_limits_alone(arguments: Arguments) -> set[Any]:
    """Return the keys that may be infinite."""
    keys = {*keys_of(arguments)}
    others = [value for name, value in vars(arguments).items() if not name.endswith(("bounds", "constraints"))]
    return keys and keys.difference(*map(terminals, symbols(others)))


def meshes_in(arguments: Arguments) -> list[Any]:
    """Return the state's mesh, and then the submeshes that appear."""
    mesh = spaces.mesh_of(arguments.state)
    found = {each for symbol in symbols(arguments) for each in meshes_of(symbol) if hasattr(each, "topology_dm")}
    return [mesh, *sorted((each for each in found - {mesh} if are_related(each, mesh)), key=lambda each: each.ufl_id())]
