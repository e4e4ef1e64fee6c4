"""The L2 errors of a result, against an exact solution or against a result on a finer mesh."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.problem import spaces
from kktsolve.result import Result
from kktsolve.runtime.parallel import dot, summed


def _l2_error(problem: Any, instance: Any, computed: Any, exact: Any) -> float:
    """Return the L2 error over the first components, those that ``exact`` has, and over time if there is any.

    Over scenarios it is the root mean square, and ``exact`` may be a list.
    """
    if isinstance(computed, list):
        pairs = zip(computed, exact if isinstance(exact, list | tuple) else [exact] * len(computed), strict=True)
        own = sum(_l2_error(problem, instance, *pair) ** 2 for pair in pairs if pair[0] is not None)
        world, space = problem._comms
        return (summed(world, own) / space.size / len(computed)) ** 0.5

    def squared(function: Any, target: Any) -> float:
        gap = (function if function.ufl_shape == target.ufl_shape else fd.split(function)[0]) - target
        return fd.assemble(fd.inner(gap, gap) * fd.dx(domain=spaces.mesh_of(function), degree=8))

    if not isinstance(computed, Trajectory):
        return squared(computed, exact) ** 0.5
    squares, clock, computed = [], instance.discrete.clock, computed.stages
    for time, function in zip(computed.times, computed, strict=True):
        clock.set(int(np.searchsorted(clock.times, time)))
        squares.append(squared(function, _first_field(exact(time)) if isinstance(exact, Trajectory) else exact))
    return float(np.trapezoid(squares, computed.times)) ** 0.5


def _first_field(found: Any) -> Any:
    if isinstance(found, list):
        return [*map(_first_field, found)]
    return fd.split(found)[0] if isinstance(found, fd.Function) and len(found.subfunctions) > 1 else found


def against_exact(problem: Any, result: Result, exact: Mapping[str, Any]) -> dict[str, float]:
    with problem._working(), (instance := problem._instance()).shown(result):
        return {name: _l2_error(problem, instance, getattr(result, name), each) for name, each in exact.items()}


def against_finest(problem: Any, finest: Result, result: Result) -> dict[str, float]:
    """Compare two results on the mesh of the finest one's ``problem``. Of several fields, the first counts."""
    if problem._has_shape:
        return {"objective": abs(result.objective - finest.objective)}
    with problem._working(), ExitStack() as blocks:
        instance = problem._instance()
        blocks.callback(instance.restore_guess)
        if not instance.has_mesh:
            raise ProblemError("Errors against the finest run need a problem on a mesh.")
        model, x = instance.model, instance.iterate(result)
        moved, gap = instance.solution(x), x.u - instance.iterate(finest).u
        # The control's own mass matrix knows where it lives: on a boundary, say, or in time.
        errors = {"control": max(dot(model.comm, gap, model.control_mass @ gap), 0) ** 0.5}
        # A run within a memory budget has only the last state.
        for name in ("state", "adjoint") if finest.adjoint is not None else ():
            errors[name] = _l2_error(problem, instance, getattr(moved, name), _first_field(getattr(finest, name)))
    return errors | {"objective": abs(result.objective - finest.objective)}
