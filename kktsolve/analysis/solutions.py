"""Solutions as vectors, and with the figures that a user asks for first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.model.interface import Point
from kktsolve.result import Outcome, Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, largest

_FIELDS = "state", "control", "parameters", "adjoint"


def _mapped(value: Any, change: Callable[[Array], Array]) -> Any:
    """Return a copy of Functions, Trajectories or arrays with each array of coefficients changed."""
    if isinstance(value, list):
        return [_mapped(each, change) for each in value]
    if isinstance(value, Trajectory):
        return value._mapped(change)
    if not isinstance(value, fd.Function):
        return None if value is None else change(value)
    function = fd.Function(value.function_space(), name=value.name())
    internals.write(function, change(internals.read(value)))
    return function


def as_vector(solution: Solution) -> Array:
    """Return this rank's coefficients of the state, the controls and the adjoint."""
    parts: list[Array] = []

    def note(values: Array) -> Array:
        parts.append(values)
        return values

    _mapped([getattr(solution, name) for name in _FIELDS], note)
    return np.concatenate(parts)


def from_vector(vector: Array, like: Solution) -> Solution:
    end = 0

    def take(values: Array) -> Array:
        nonlocal end
        return vector[end : (end := end + len(values))]

    return Solution(*_mapped([getattr(like, name) for name in _FIELDS], take))


def outcome(solution: Solution, point: Point) -> Outcome:
    model = point.model
    l1_cost = model.l1_cost(point.u)
    return Outcome(
        **vars(solution),
        objective=point.stated_objective + l1_cost,
        violation=largest(model.comm, point.pointwise),
        integrals=dict(zip(model.integral_names, point.integrals.tolist(), strict=True)),
        scenario_objectives=(point.scenario_objectives + l1_cost).tolist(),
    )
