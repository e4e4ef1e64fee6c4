"""What the command line asks after an optimum."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import kktsolve as kkt
from kktsolve.errors import ProblemError, unknown_choice
from kktsolve.io.plotting.plot_data import name_of
from kktsolve.io.table import Table
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list, keys_of, symbols
from kktsolve.problem.expressions import ordered_terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import largest


def constant_named(problem: Any, name: str) -> fd.Constant:
    arguments, found = getattr(problem, "_arguments", None), dict[str, list[fd.Constant]]()
    if arguments is not None:
        varying = {*keys_of(arguments), getattr(arguments, "time", None)}
        for each in ordered_terminals(*symbols(arguments)):
            if isinstance(each, fd.Constant) and each not in varying and not each.name.startswith("constant_"):
                found.setdefault(each.name, []).append(each)
    if name not in found:
        raise unknown_choice("Constant", name, [*sorted(found), "or one that you make with Constant(value, name=...)"])
    if len({*found[name]}) > 1:
        raise ProblemError(f"Several Constants are named '{name}'.")
    return found[name][0]


def sensitivities(problem: Any, result: kkt.Result, constants: list[fd.Constant]) -> Table:
    sensitivity = kkt.Sensitivity(problem, result)
    return Table(
        {"constant": each.name + f"[{index}]" * bool(each.ufl_shape), "value": float(value), "derivative": float(slope)}
        for each in constants
        for index, (value, slope) in enumerate(
            zip(internals.read(each), np.ravel(sensitivity.of_objective(each)), strict=True)
        )
    )


def _functions(value: Any) -> Iterator[fd.Function]:
    if isinstance(value, fd.Function):
        yield value
    else:
        yield from (function for each in value for function in _functions(each))


def spreads(problem: Any, result: kkt.Result, pictures: Path | None) -> Table:
    """Return the least and the largest standard deviation of each control."""
    posterior, world, rows = kkt.Posterior(problem, result), problem._comms[0], Table()
    arguments, variances = problem._arguments, posterior.variance()
    controls = [*as_list(arguments.control), *as_list(getattr(arguments, "parameters", None))]
    by_control = [
        each for role in (variances if isinstance(variances, tuple) else [variances]) for each in _listed(role)
    ]
    for control, variance in zip(controls, by_control, strict=True):
        values = np.sqrt(np.concatenate([np.zeros(0), *map(internals.read, _functions(variance))]))
        extremes = {"least_deviation": -largest(world, -values, -np.inf), "largest_deviation": largest(world, values)}
        rows.append({"control": name_of(control, "control"), **extremes, "rank": len(posterior.eigenvalues)})
    if pictures is not None:
        posterior.plot(pictures)
    return rows


def _listed(role: Any) -> list[Any]:
    return role if isinstance(role, list) else [role]


def closed_loop(problem: Any, steps: int, **options: Any) -> Iterator[dict[str, Any]]:
    """Yield a row for each plan. The plant is the model itself."""
    controller = kkt.Controller(problem, **options)
    arguments, world = problem._arguments, problem._comms[0]
    if problem._comms[1].size < world.size:
        raise ProblemError("The closed loop of the command line needs all time steps on every rank.")
    state = kkt.simulate(problem, None, times=arguments.times[:2]).state[0]
    for _ in range(steps):
        plan = controller.step(state)
        moved = kkt.simulate(problem, plan, initial=state, times=plan.state.times[:2])
        row = {"t": float(plan.state.times[0]), "objective": plan.objective, "violation": moved.violation}
        for index, (control, course) in enumerate(zip(as_list(arguments.control), _listed(plan.control), strict=True)):
            name, now = name_of(control, f"control_{index}"), course[0]
            is_scalar = spaces.is_real(now) and not now.ufl_shape
            row |= {name: float(now)} if is_scalar else {f"max_{name}": largest(world, abs(internals.read(now)))}
        yield {**row, "kkt_solves": len(plan.linear_iterations), "seconds": plan.seconds}
        state = moved.state[-1]
