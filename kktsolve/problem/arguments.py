"""The arguments of a problem in UFL, exactly as the user gave them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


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
