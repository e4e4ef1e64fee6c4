"""Dual-weighted residual estimates of the error in the objective or in another functional."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from kktsolve.analysis.adaptivity import indicators, parts
from kktsolve.analysis.adaptivity.curved_boundary import bulge
from kktsolve.analysis.adaptivity.improvement import Improvement
from kktsolve.analysis.adaptivity.omissions import omissions
from kktsolve.analysis.adaptivity.parts import Dual, Part
from kktsolve.analysis.adaptivity.richer import Richer
from kktsolve.analysis.optimum import Optimum
from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.fem.goal import Goal
from kktsolve.io.folder import make_writable_folder
from kktsolve.io.storage import shared_path
from kktsolve.kkt.system import Triple
from kktsolve.model.instance import BaseProblem
from kktsolve.problem import spaces
from kktsolve.problem.arguments import meshes_in
from kktsolve.result import Result
from kktsolve.runtime.extras import require
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.parallel import Array, count, dot, on_root, total

_DUAL_CORRECTION = 0.03


@dataclass
class Estimate:
    """The exact value of a functional less its computed ``value``, by cause.

    ``cells`` is a piecewise constant Function whose values sum to ``space``, and ``steps`` an array that sums to
    ``time``, for the steps between the ``times``. ``not_estimated`` has the reason for each error that is left out.
    """

    value: float
    space: float
    time: float
    penalty: float
    cells: fd.Function = field(repr=False)
    steps: Array = field(repr=False)
    times: Array = field(repr=False)
    not_estimated: dict[str, str]

    @property
    def total(self) -> float:
        return self.space + self.time + self.penalty

    def __str__(self) -> str:
        shown = {"space": self.space, **({"time": self.time} if len(self.steps) else {})}
        shown |= {"penalty": self.penalty} if self.penalty else {}
        causes = f" ({', '.join(f'{name} {part:+.2e}' for name, part in shown.items())})" * (len(shown) > 1)
        lines = [f"Estimated error of {self.value:.8g}: {self.total:+.2e}{causes}."]
        return "\n".join(lines + [f"Not estimated: {what} ({why})." for what, why in self.not_estimated.items()])

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw where the error lies, in space and in time, into a picture file."""
        require("matplotlib", "plot")
        from kktsolve.io.plotting.errors import draw_errors

        comm = spaces.mesh_of(self.cells).comm
        file = shared_path(comm, path)
        on_root(comm, lambda: make_writable_folder(file.parent))
        draw_errors(file, self.cells, self.times, self.steps)


def _part(optimum: Optimum, dual: Dual | None, in_time: bool, left_out: dict[str, str]) -> Part:
    side = "time" if in_time else "space"
    try:
        if optimum.forms.discrete.dirichlet.nonlinear:
            raise ProblemError("a boundary value is nonlinear in a control")
        richer = Richer(optimum, in_time)
        better = Improvement(optimum, richer, dual is None)
    except (NotImplementedError, ProblemError) as error:
        raise ProblemError(f"The error in {side} cannot be estimated: {str(error).rstrip('.')}.") from None
    except SolveFailure as failure:
        raise ConvergenceError(f"The error in {side} cannot be estimated: with one degree more, {failure}.") from None
    discrete, reasons = richer.fine.discrete, dict(richer.kept)
    costless = richer.fine.controls_of(1.0 * better.is_costless)
    for old, new in zip(richer.coarse.discrete.controls, discrete.controls, strict=True):
        has_richer_space = not new.is_static if in_time else old.space != new.space
        if has_richer_space and count(discrete.partition.world, discrete.control_layout.view(costless, new.segment)):
            reasons |= dict.fromkeys(old.variable.functions, "it has no cost")
    left_out |= {f"the discretisation of {spaces.describe(control)} in {side}": why for control, why in reasons.items()}
    return parts.of_objective(better) if dual is None else parts.of_goal(better, dual)


def _of_boundary(optimum: Optimum, dual: Dual | None, left_out: dict[str, str]) -> Array | float:
    """Return for each cell the error of standing for a curve."""
    instance = optimum.forms
    if (curve := bulge(mesh := instance.statement.mesh)) is None:
        return 0.0
    try:
        if instance.discrete.clock.moves_mesh or len(meshes_in(instance.arguments)) > 1:
            raise ProblemError("the mesh moves, or has a submesh")
        return (
            parts.of_displacement(optimum, dual, curve.displacement) * curve.volumes / total(mesh.comm, curve.volumes)
        )
    except ProblemError as error:
        left_out["the curved boundary"] = str(error).rstrip(".")
        return 0.0


def estimate(problem: BaseProblem, result: Result, goal: Any = None, *, terminal: bool = False) -> Estimate:
    """Estimate the exact value of the objective, or of a goal, less the computed one.

    The answer has the computed ``value``, the ``total`` error with its parts ``space``, ``time`` and ``penalty``, the
    indicators ``cells`` and ``steps``, what is ``not_estimated``, and ``plot(path)``.

    Parameters
    ----------
    problem, result
        A problem in UFL, and its optimum, which may have been loaded.
    goal
        A functional of the state and the controls. It is integrated over time, and averaged over the scenarios.
    terminal
        Take the goal at the last time instead.

    Examples
    --------
    >>> from kktsolve.problems import state_bound
    >>> problem = state_bound.build(1)
    >>> error = kkt.estimate(problem, kkt.solve(problem))
    >>> round(error.value, 4), round(error.value + error.total, 4), round(29 / 96 / np.pi, 4)
    (0.0954, 0.0961, 0.0962)
    """
    if result is None:
        raise ProblemError("An estimate needs a Result.")
    with retained_heap():
        optimum = Optimum(problem, result)
        with optimum.working():
            instance, comm, x, dual = optimum.forms, optimum.model.comm, optimum.x, None
            optimum.require_optimal(result)
            if goal is not None:
                functional = Goal(instance, goal, terminal)
                by_state, by_control = functional.derivative(x)
                z = optimum.solve(Triple(-by_state, -by_control, 0 * x.y), 0 * x.integral, _DUAL_CORRECTION)
                dual = Dual(goal, functional, z)
            discrete, mesh, evolution = instance.discrete, instance.statement.mesh, instance.statement.evolution
            left_out = dict(omissions(instance.arguments, discrete))
            space, shares, _ = _part(optimum, dual, False, left_out)
            cells = indicators.completed(mesh.comm, indicators.by_cell(discrete, shares), space)
            cells += _of_boundary(optimum, dual, left_out)
            time, steps = 0.0, np.zeros(0)
            if evolution is not None:
                time, shares, others = _part(optimum, dual, True, left_out)
                steps = indicators.completed(MPI.COMM_SELF, indicators.by_step(discrete, shares, others), time)
            return Estimate(
                result.objective if dual is None else dual.goal.value(x),
                total(mesh.comm, cells),
                float(time),
                dot(comm, (x if dual is None else dual.z).pointwise, optimum.point.pointwise),
                indicators.as_function(mesh, cells),
                steps,
                evolution.times if evolution else np.zeros(0),
                left_out,
            )
