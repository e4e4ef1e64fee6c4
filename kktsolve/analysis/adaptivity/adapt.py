"""Solving on ever finer meshes and time steps, until the estimated error is small enough."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from kktsolve.analysis.adaptivity.estimate import Estimate, estimate
from kktsolve.analysis.adaptivity.marking import Indicators, split_steps
from kktsolve.errors import ConvergenceError, ProblemError, SolverWarning
from kktsolve.fem.problems import FormProblem
from kktsolve.fem.transfer.refinement import check_refinable, refined
from kktsolve.io.folder import OutputFolder, save
from kktsolve.io.table import Table
from kktsolve.model.instance import Instance
from kktsolve.optimisers.common.run import Run
from kktsolve.problem import spaces
from kktsolve.problem.expressions import is_symbolic
from kktsolve.problem.validation import checked_times
from kktsolve.result import Result, Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.parallel import Array, count, summed, total
from kktsolve.solver import Solver

# A stage aims this far below the tolerance, but grows its unknowns by no more than this factor, or less than this.
_MARGIN, _GROWTH, _LEAST_GROWTH = 0.7, 3.0, 1.1
# The penalty's share of the error. Its violation need only be small enough for the estimate to hold.
_PENALTY_SHARE, _VIOLATION_TOLERANCE = 0.1, 1e-2
# Indicators of both signs may cancel by chance, so their sum is in doubt by this share of their sizes.
_DOUBT = 0.1


class _Grid(NamedTuple):
    """Where a stage is solved, and the penalty parameter that it starts with."""

    mesh: Any
    times: Array | None
    gamma: float | None = None


class _StageSolver(Solver):
    gamma: float | None = None

    def _choose_start(self, instance: Instance, run: Run, guess: Solution | None) -> None:
        super()._choose_start(instance, run, guess)
        run.gamma = self.gamma or run.gamma


class _Stage:
    """One problem that ``build`` has made. ``solve`` adds its ``result`` and its ``error``."""

    result: Result
    error: Estimate

    def __init__(self, build: Callable[..., Any], grid: _Grid, before: _Stage | None) -> None:
        self.grid, self.started, found = grid, time.perf_counter(), internals.read(grid.mesh.coordinates)
        self.problem = problem = build(grid.mesh) if grid.times is None else build(grid.mesh, grid.times.copy())
        if not isinstance(problem, FormProblem):
            raise ProblemError(f"build must return a Problem or a TransientProblem, not {type(problem).__name__}.")
        problem._require_fixed_domain("Adaptivity")
        mesh, self.vertices = (
            problem.mesh,
            grid.mesh.coordinates.function_space().dim() // grid.mesh.geometric_dimension,
        )
        self.cells, given = (summed(mesh.comm, internals.cell_count(each)) for each in (mesh, grid.mesh))
        if self.cells != given or not (grid.times is None or np.array_equal(getattr(problem, "times", ()), grid.times)):
            raise ProblemError("build must state its problem on the mesh and the times that it is given.")
        moves = (internals.read(grid.mesh.coordinates) - found).reshape(-1, mesh.geometric_dimension)
        moved = count(mesh.comm, (abs(moves) > 1e-9 * abs(found).max(initial=0)).any(axis=1))
        if before is not None and moved > self.vertices - before.vertices:
            raise ProblemError(
                "build moves vertices that it has moved before. It may put new ones onto a curved boundary; "
                "any other map belongs on the first mesh."
            )
        with problem._working():
            instance = problem._instance()
            self.unknowns, self.tableau = instance.model.unknowns, instance.discrete.partition.tableau
            instance.restore_guess()

    def solve(self, guess: Solution | None, goal: Any, terminal: bool, options: dict[str, Any]) -> None:
        solver = _StageSolver(self.problem, **options)
        solver.gamma = self.grid.gamma
        self.result = solver.solve(guess=guess)
        self.error = estimate(self.problem, self.result, goal and goal(self.problem), terminal=terminal)
        self.seconds = self.problem._comms[0].bcast(time.perf_counter() - self.started)

    @property
    def sides(self) -> list[Indicators]:
        """The indicators that refinement can act on: of the cells, and of any steps."""
        mesh, degree = self.problem.mesh, max(map(spaces.degree, self.problem.state.function_space()))
        cells = Indicators(mesh.comm, internals.read(self.error.cells), mesh.topological_dimension, 2 * max(degree, 1))
        return [
            cells,
            *[Indicators(MPI.COMM_SELF, self.error.steps, 1, self.tableau.order)] * (self.grid.times is not None),
        ]

    def sizes(self, before: _Stage | None) -> Array:
        """Return how large the error of each side may be. Its doubt ends where two stages foretell the same value."""
        gap = (
            np.inf
            if before is None
            else abs(self.error.value + self.error.total - before.error.value - before.error.total)
        )
        sums = np.array([[abs(total(s.comm, s.errors)), total(s.comm, abs(s.errors))] for s in self.sides])
        return np.maximum(sums[:, 0], np.minimum(_DOUBT * sums[:, 1], gap))

    @property
    def row(self) -> dict[str, Any]:
        error, result = self.error, self.result
        row = {"unknowns": self.unknowns, "cells": self.cells, "value": error.value, "estimate": error.total}
        row |= {"steps": len(error.steps), "time": error.time} if len(error.steps) else {}
        row |= {"gamma": result.path[-1]["gamma"], "penalty": error.penalty} if result.path else {}
        row |= {"space": error.space} if len(error.steps) or result.path else {}
        work = {"kkt_solves": len(result.linear_iterations), "krylov_max": max(result.linear_iterations, default=0)}
        return {**row, **work, "preconditioner": result.preconditioner, "seconds": self.seconds}


def _next_grid(stage: _Stage, sizes: Array, tolerance: float, room: float) -> _Grid | None:
    """Share the error that is aimed at so that the unknowns are fewest. Without ``room`` to grow, return None."""
    sides, error, (mesh, times, _) = stage.sides, stage.error, stage.grid
    costs = np.array([side.dimension / side.order for side in sides])
    allowed = _MARGIN * (1 - _PENALTY_SHARE * bool(error.penalty)) * tolerance

    def targets(level: float) -> Array:
        return np.minimum(sizes, level * costs)

    # Each side ends with an error in proportion to its cost, unless it is below that already.
    levels, growth = (sizes / costs).max() * np.geomspace(1e-6, 1, 600), min(_GROWTH ** len(sides), room)
    is_wanted = [targets(each).sum() >= allowed for each in levels]
    is_allowed = [np.prod((sizes / targets(each).clip(1e-300)).clip(1) ** costs) <= growth for each in levels]
    aims = targets(
        next((each for each, *fits in zip(levels, is_wanted, is_allowed, strict=True) if all(fits)), levels[-1])
    )
    rounds: list[Array] = []
    for side, aim, size in [*zip(sides, aims, sizes, strict=True)][::-1]:
        rounds.insert(0, side.rounds(aim / size if size else 1, growth))
        growth /= side.growth(rounds[0])
    gamma = stage.result.path[-1]["gamma"] if stage.result.path else None
    stiffening = max(abs(error.penalty) / (_MARGIN * _PENALTY_SHARE * max(tolerance, aims.sum())), 1)
    if sizes.sum() > allowed and room < _LEAST_GROWTH and stiffening == 1:
        return None
    if count(mesh.comm, rounds[0]):
        mesh = refined(stage.problem.mesh, rounds[0])
    elif stiffening == 1 and not any(each.any() for each in rounds[1:]):
        return None
    return _Grid(mesh, None if times is None else split_steps(times, rounds[1]), gamma and gamma * stiffening)


def _check(build: Any, mesh: Any, tolerance: Any, goal: Any, max_unknowns: Any, options: dict[str, Any]) -> None:
    if not callable(build) or not hasattr(mesh, "coordinates"):
        raise ProblemError("adapt takes a function that builds the problem on a mesh, and the first mesh.")
    check_refinable(mesh)
    for name, value in (("tolerance", tolerance), ("max_unknowns", max_unknowns)):
        if not (isinstance(value, Real) and float(value) > 0):
            raise ProblemError(f"{name} must be a positive number, not {value!r}.")
    if is_symbolic(goal) or not (goal is None or callable(goal)):
        raise ProblemError(
            "Each mesh has forms of its own, so goal must be a function from the problem to a functional."
        )
    if options.get("gamma") is not None or options.get("memory_budget") is not None:
        raise ProblemError("adapt chooses gamma itself, and needs the adjoint that a memory_budget leaves out.")


def adapt(
    build: Callable[..., FormProblem],
    mesh: Any,
    tolerance: float,
    goal: Callable[[FormProblem], Any] | None = None,
    max_unknowns: float = 2e6,
    *,
    times: Any = None,
    terminal: bool = False,
    output: str | PathLike[str] | None = None,
    plot: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Refine until the estimated error is below a tolerance, and return the last result. Its ``stages`` lists all.

    If ``max_unknowns`` is reached first there is a warning, and the last result has ``converged=False``.

    Parameters
    ----------
    build, mesh
        ``build(mesh)`` returns the problem, and may move new vertices onto a curved boundary. This is the first mesh.
    tolerance
        The absolute error to reach, of the objective or of the goal.
    goal, terminal
        ``goal(problem)`` returns a functional, as ``estimate`` takes it.
    max_unknowns
        No later stage has more.
    times
        The first time points, if steps are to be refined too. The problem is then ``build(mesh, times)``.
    output, plot, overwrite
        A folder that holds the latest stage. The pictures are of the last, and include ``error.png``.
    verbose
        Print a line for each stage.
    options
        As for ``solve``.

    Examples
    --------
    >>> def build(mesh):
    ...     V = FunctionSpace(mesh, "P", 1)
    ...     y, u, v = Function(V), Function(V), TestFunction(V)
    ...     return kkt.Problem(
    ...         objective=((y - 1) ** 2 + 1e-3 * u**2) / 2 * dx, equation=(inner(grad(y), grad(v)) - u * v) * dx,
    ...         state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"),
    ...     )
    >>> result = kkt.adapt(build, UnitSquareMesh(4, 4), tolerance=1e-3)
    >>> abs(result.stages[-1]["estimate"]) < 1e-3
    True
    """
    _check(build, mesh, tolerance, goal, max_unknowns, options)
    guess, options = options.pop("guess", None), {"violation_tolerance": _VIOLATION_TOLERANCE, **options}
    stage, before, rows = (
        _Stage(build, _Grid(mesh, None if times is None else checked_times(times)), None),
        None,
        Table(),
    )
    if output is not None or plot:
        with stage.problem._working():
            OutputFolder(output, instance := stage.problem._instance(), plot, overwrite, resume=False)
            instance.restore_guess()
    with retained_heap():
        while True:
            try:
                stage.solve(guess if before is None else before.result, goal, terminal, options)
            except ConvergenceError as error:
                kept = "" if before is None else " The error's result is that of the stage before."
                message = f"Stage {len(rows)}, with {stage.unknowns:,} unknowns: {error}{kept}"
                raise ConvergenceError(message, error.result if before is None else before.result) from None
            rows.append({"stage": len(rows), **stage.row})
            stage.result.stages, sizes = Table(rows), stage.sizes(before)
            if verbose and stage.problem._comms[0].rank == 0:
                print(f"stage {len(rows) - 1}, {stage.unknowns:,} unknowns. {stage.error}".splitlines()[0], flush=True)
            fixed = abs(stage.error.time) * (times is None)
            is_done = sizes.sum() + abs(stage.error.penalty) + fixed <= tolerance
            following = None if is_done else _following(build, stage, sizes, tolerance - fixed, max_unknowns)
            if isinstance(following, str):
                stage.result.converged = False
                stage.result.message = f"The estimated error is {stage.error.total:.2e}, and {following}"
                warnings.warn(stage.result.message, SolverWarning, stacklevel=2)
            is_last = not isinstance(following, _Stage)
            if output is not None:
                save(stage.problem, stage.result, output, plot=plot and is_last, overwrite=overwrite or len(rows) > 1)
            if not isinstance(following, _Stage):
                break
            before, stage = stage, following
    if plot and output is not None:
        stage.error.plot(Path(output, "error.png"))
    return stage.result


def _following(build: Callable[..., Any], stage: _Stage, sizes: Array, tolerance: float, most: float) -> _Stage | str:
    """Return the next stage, or why there is none."""
    if tolerance <= 0:
        return "the time steps alone exceed the tolerance. Pass times= to have them refined."
    room = most / stage.unknowns
    while (grid := _next_grid(stage, sizes, tolerance, room)) is not None:
        if (following := _Stage(build, grid, stage)).unknowns <= max(most, stage.unknowns):
            return following
        # The neighbours of refined cells have taken more than was foreseen.
        room = 1 + 0.8 * (min(room, _GROWTH ** len(sizes)) - 1) * (most - stage.unknowns) / (
            following.unknowns - stage.unknowns
        )
    return f"the tolerance would need more than max_unknowns = {most:,.0f}."
