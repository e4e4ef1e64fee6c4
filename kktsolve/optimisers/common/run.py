"""What an optimiser is told, and what it reports back as it goes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ConvergenceError, SolverWarning
from kktsolve.kkt.solver import KKTSolver
from kktsolve.methods import METHODS, SHAPE_DRIVER, Kind
from kktsolve.model.claims import CERTIFICATE_EVENT, Claim, Sizes
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.model.scaling import Scales
from kktsolve.model.sensitivities import NEGLIGIBLE
from kktsolve.optimisers.common.outcomes import Infeasible, RunawayWatch, is_feasible
from kktsolve.optimisers.common.penalty import PathOptions, PenaltyPath
from kktsolve.optimisers.common.saddles import LastSystem, SaddleSearch, Verdict
from kktsolve.runtime.parallel import largest

# Rounding may keep the error above ``rtol``: silently by this factor or up to the first error, and with a warning
# up to the second.
_ABOUT, _UNREMARKABLE, _ROUNDING_LIMIT = 10, 1e-8, 1e-6
# A smoothed risk takes this many times the iterations, and the edges of a design move by a cell in each.
_ITERATIONS_WITH_STAGES, _DESIGN_ITERATIONS = 4, 500
# A design that is solved less accurately than this is only a stage on the way, and may be a saddle point.
_FINAL_DESIGN_RTOL = 1e-3
_STAGES_WITHOUT_STEPS = 20
# A method that has come back to a saddle point so often will not leave it.
_RETURNS = 2
T = TypeVar("T")


class Stopped(Exception):
    """The user asked for the run to end."""


@dataclass
class Run:
    """One call of an optimiser, from ``start`` or else from the model's own guess.

    ``iterate`` is always the latest one, and ``gamma`` the penalty parameter that belongs to it.
    ``chosen`` has the options that depend on the problem. A method puts into ``resources`` what must stay open for the
    search for negative curvature. One that ``is_coarse`` only leads to a first guess, and makes none.
    ``returns`` counts how often the method has come back to the saddle point that it now starts from.
    A ``solver`` from an earlier run keeps its set-up, and stays open. A start that ``has_stale_sets`` is the
    optimum of other data.
    """

    method: str
    options: dict[str, Any]
    start: Iterate | None = None
    iterate: Iterate = field(init=False)
    scales: Scales = field(init=False)
    chosen: dict[str, Any] = field(default_factory=dict)
    named_scales: dict[str, Any] = field(default_factory=dict)
    objective: float = float("nan")
    violation: float = 0.0
    scenario_objectives: list[float] = field(default_factory=list)
    last_within_limits: Iterate | None = None
    preconditioner: Kind | None = None
    gamma: float | None = None
    listeners: list[Callable[[Run], None]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    linear_iterations: list[int] = field(default_factory=list)
    path: list[dict[str, float]] = field(default_factory=list)
    coarse_solves: list[dict[str, Any]] = field(default_factory=list)
    is_coarse: bool = False
    has_stale_sets: bool = False
    returns: int = 0
    solver: KKTSolver | None = None
    last_system: LastSystem | None = None
    curvature_not_checked: str | None = None

    def __post_init__(self) -> None:
        self.rtol: float = self.options["rtol"]
        self.error, self.multiplier_error = self.rtol, 0.0
        self._path: PenaltyPath | None = None
        given = self.options["max_iterations"]
        self.max_iterations: int = METHODS[self.method].max_iterations if given is None else given
        self.preconditioner = self.options["preconditioner"]

    def optimise(self, model: Model) -> None:
        """Return when the method has converged, or raise ``ConvergenceError`` or ``Stopped``."""
        method = METHODS[self.method]
        module, function = (SHAPE_DRIVER if model.traits.has_shape and method.is_full_space else method.driver).split(
            ":"
        )
        driver, self._runaway = getattr(import_module(f"kktsolve.optimisers.{module}"), function), RunawayWatch(model)
        if model.traits.has_kinks:
            self.expect(_ITERATIONS_WITH_STAGES * METHODS[self.method].max_iterations)
        try:
            saddles: list[float] = []
            while len(saddles) < self.most_stages:
                with ExitStack() as self.resources:
                    driver(model, self)
                    model.require_sound(self.iterate.y, self.iterate.u)
                    with PETSc.Log.Event(CERTIFICATE_EVENT):
                        lower = self._lower_point(model)
                    self.last_system = None
                if lower is None:
                    return
                value = model.at(self.iterate.y, self.iterate.u).whole_objective
                self.returns = sum(abs(value - each) <= self.error * self.scales.objective for each in saddles)
                if self.returns >= _RETURNS:
                    break
                self.start, saddles = lower, [*saddles, value]
        except Infeasible as verdict:
            first = self.start or model.iterate_at(model.state_guess(None), model.control_guess())
            if any(x is not None and is_feasible(self.scales, x) for x in (self.last_within_limits, first)):
                message = (
                    f"A feasible point exists, but the method has left it and found no way back: {verdict.finding}"
                )
                raise ConvergenceError(message) from None
            raise
        raise ConvergenceError(f"No convergence: the method has ended at a saddle point {len(saddles) + 1} times.")

    def _lower_point(self, model: Model) -> Iterate | None:
        """Return a point below the last iterate, if that is no minimum."""
        is_design = self.chosen.get("design", False)
        if model.traits.is_convex or self.is_coarse:
            return None
        if isinstance(self.iterate, FinalIterate):
            verdict = Verdict(not_checked="a run within a memory budget keeps no trajectory")
        elif is_design and self.rtol >= _FINAL_DESIGN_RTOL:
            verdict = Verdict(not_checked=f"a design with an rtol of {_FINAL_DESIGN_RTOL:g} or more counts as a stage")
        else:
            solves, penalty = model.solves.copy(), 0.0 if self._path is None else self._path.stiffness
            model.heartbeat("looking for negative curvature")
            verdict = SaddleSearch(self.scales, self.iterate, penalty, self.last_system).run(is_design)
            model.solves = solves
        self.curvature_not_checked = verdict.not_checked
        return verdict.lower

    @property
    def most_stages(self) -> int:
        """Restarts and stages need not take a step, so ``max_iterations`` bounds their number too."""
        return self.max_iterations + _STAGES_WITHOUT_STEPS

    def choose(self, option: str, guess: Callable[[], T]) -> T:
        """Return the user's value of an option, or else what the problem suggests. The result shows it."""
        if option not in self.chosen:
            given = self.options.get(option)
            self.chosen[option] = guess() if given is None else given
        return self.chosen[option]

    def is_design(self, point: Point) -> bool:
        """Return whether a coefficient is chosen for the sake of a compliance or an energy, and not to fit data."""
        traits = point.model.traits
        is_design = self.choose(
            "design", lambda: traits.has_matrices and traits.has_coefficient and not point.has_misfit
        )
        if is_design:
            self.expect(_DESIGN_ITERATIONS)
        return is_design

    def penalty_path(self, point: Point, options: PathOptions) -> PenaltyPath:
        tolerance, fixed = self.options["violation_tolerance"], self.options["gamma"]
        self._path = PenaltyPath(point, self.scales, options, tolerance, fixed, self.path, self.gamma)
        return self._path

    def measure(self, model: Model) -> None:
        """Bring the objective, the violation and the named scales up to the last iterate."""
        x = self.iterate if hasattr(self, "iterate") else self.begin(model)
        if hasattr(self, "scales"):
            self.named_scales = self.scales.by_name(None if isinstance(x, FinalIterate) else model.cheaply_at(x.y, x.u))
        if not isinstance(x, FinalIterate):
            point, l1_cost = model.at(x.y, x.u), model.l1_cost(x.u)
            self.objective, self.violation = point.stated_objective + l1_cost, largest(model.comm, point.pointwise)
            self.scenario_objectives = (point.scenario_objectives + l1_cost).tolist()

    def begin(self, model: Model) -> Iterate:
        """Return the first iterate."""
        if self.start is None:
            u = model.control_guess()
            self.start = model.iterate_at(model.state_guess(u), u)
        self.iterate = self.start
        return self.iterate

    def expect(self, iterations: int) -> None:
        """Allow so many iterations, unless the user has set a limit."""
        if self.options["max_iterations"] is None:
            self.max_iterations = max(self.max_iterations, iterations)

    def check_budget(self, error: float, unmet: Callable[[], list[str]] = list) -> None:
        """Raise ``ConvergenceError`` if no further iteration is allowed. ``unmet`` names any other shortfall."""
        if len(self.history) >= self.max_iterations:
            reasons = [f"the error measure is {error:.2e}, and rtol is {self.rtol:.2e}"] * (error > self.rtol) + unmet()
            raise ConvergenceError(f"No convergence in {self.max_iterations} iterations: {'; '.join(reasons)}.")

    def settle_for(self, error: float) -> None:
        """End with an error that rounding keeps from falling: silently, with a warning, or as a failure."""
        self.error = max(error, self.rtol)
        message = (
            f"Rounding errors keep the relative error of the control at about {error:.1e}, and rtol is {self.rtol:.1e}."
        )
        if error > max(_ABOUT * self.rtol, _ROUNDING_LIMIT):
            raise ConvergenceError(f"{message} Ask for less, or give the control a larger cost.")
        if error > max(_ABOUT * self.rtol, _UNREMARKABLE):
            warnings.warn(message, SolverWarning, stacklevel=2)

    def claim(self, model: Model) -> Claim:
        """Return what the last iterate is claimed to be, after ``measure``."""
        x, scales, is_full_space = self.iterate, self.scales, METHODS[self.method].is_full_space
        # The scale of a field or a control that tends to zero vanishes with it.
        least, residual = NEGLIGIBLE * scales.largest_states, np.inf
        # A reduced method bounds the error of the control, and an error of its scale can change the gradient so much.
        gain = scales.objective * (NEGLIGIBLE if is_full_space else 1)
        if isinstance(x, FinalIterate):
            states = adjoints = least = 0 * least
        else:
            residual = largest(model.comm, abs((model.cheaply_at if is_full_space else model.at)(x.y, x.u).residual))
            states = np.maximum(scales.state_sizes(x.y), NEGLIGIBLE * least)
            adjoints = max(scales.metric.adjoint_norm(x.adjoint), gain) / scales.equations
        controls = np.maximum(scales.control_sizes(x.u), NEGLIGIBLE**2 * scales.largest_controls)
        return Claim(
            self.objective,
            self.error,
            Sizes(states, controls, adjoints),
            Sizes(np.maximum(scales.states, least), scales.controls, adjoints),
            gain,
            self.options["violation_tolerance"],
            self.options["gamma"],
            residual,
            self.multiplier_error,
        )

    def report(self, iterate: Iterate, **figures: Any) -> None:
        """Record an iteration. A listener may raise ``Stopped``."""
        self.iterate, self.objective = iterate, figures["objective"]
        self.history.append({"iteration": len(self.history) + 1, **figures})
        for listener in self.listeners:
            listener(self)
        self._runaway.observe(iterate, self.objective, self.scales)
