"""The Laplace approximation of a posterior, whose negative log density is the objective."""

from __future__ import annotations

import warnings
from functools import cached_property, partial
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kktsolve.analysis.optimum import Optimum
from kktsolve.errors import ProblemError, SolverWarning, unknown_choice
from kktsolve.fem.goal import Goal
from kktsolve.fem.transfer.to_solution import SolutionWriter
from kktsolve.fem.unknowns.positions import control_positions, state_positions
from kktsolve.io.folder import make_writable_folder
from kktsolve.io.storage import shared_path
from kktsolve.kkt.low_rank import LowRankHessian
from kktsolve.kkt.newton_system import NewtonSystem
from kktsolve.model.instance import BaseProblem
from kktsolve.model.records import Pair
from kktsolve.result import Result
from kktsolve.runtime.extras import require
from kktsolve.runtime.heap import retained_heap
from kktsolve.runtime.parallel import Array, count, on_root

_HESSIANS = "exact", "gauss-newton"
_SAMPLES_AT_ONCE, _SHOWN = 64, 6


class Posterior:
    """The Gaussian about an optimum whose precision is the reduced Hessian there.

    The terms of the objective in the controls alone are the prior. ``eigenvalues`` falls, and says how many times more
    the rest of the objective knows about each of the ``modes``. Variances, samples and modes have the form of
    ``result.control``, or of ``result.parameters``, or are a pair of both.

    Parameters
    ----------
    problem, result
        A problem in UFL and its optimum, which may come from a file.
    tolerance
        The relative error of any variance. It chooses the rank, since smaller eigenvalues are dropped.
    hessian
        ``"exact"``, or ``"gauss-newton"`` to leave out the curvature of the equation.

    Examples
    --------
    >>> from kktsolve.problems import aquifer
    >>> problem = aquifer.build(0)
    >>> posterior = kkt.Posterior(problem, kkt.solve(problem))
    >>> spread, fields = posterior.variance(), posterior.samples(10, seed=1)
    >>> bool(posterior.eigenvalues[0] > 100)
    True
    """

    def __init__(
        self, problem: BaseProblem, result: Result, *, tolerance: float = 0.02, hessian: str = "exact"
    ) -> None:
        if result is None:
            raise ProblemError("A posterior needs a Result.")
        if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise ProblemError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
        if hessian not in _HESSIANS:
            raise unknown_choice("hessian", hessian, _HESSIANS)
        self._result: Result = result
        with retained_heap():
            self._optimum: Optimum = (optimum := Optimum(problem, result, has_solver=False))
            instance, linear, model = optimum.forms, optimum.linear, optimum.model
            self._check_kind()
            with optimum.working():
                if hessian != "exact":
                    linear = NewtonSystem(
                        linear.point, linear.system.gauss_newton, linear.stiffness, linear.system.metric
                    )
                controls = control_positions(instance.discrete)[: len(optimum.x.u)]
                positions = Pair(state_positions(instance.discrete), controls)
                self._hessian: LowRankHessian = LowRankHessian(linear, positions, tolerance)
                optimum.require_optimal(result)
        self._is_known: Array = abs(self._hessian.values) > self._hessian.error * (self._hessian.error > tolerance)
        self.eigenvalues: Array = self._hessian.values[self._is_known]
        self._warn_of_active_limits(model.lower < model.upper)

    def _check_kind(self) -> None:
        model = self._optimum.model
        if model.traits.has_kinks:
            raise ProblemError("A CVaR is no log density, so it has no posterior.")
        if len(model.singularity.compatibility):
            raise ProblemError("A posterior is not formed where a control can make the equation incompatible.")
        if not count(model.comm, self._optimum.linear.system.free):
            raise ProblemError("Every control is held by an active bound, so there is no Gaussian to fit.")

    def _warn_of_active_limits(self, has_room: Array) -> None:
        optimum, model = self._optimum, self._optimum.model
        active = {
            "bounds of the controls, or zeros of an L1 cost": count(
                model.comm, has_room & model.is_at_corner(optimum.x.u)
            ),
            "pointwise constraints": count(model.comm, optimum.x.pointwise) * (optimum.options["gamma"] is None),
            "integral limits": np.count_nonzero(optimum.x.integral * (model.integral_lower < model.integral_upper)),
        }
        if found := [f"{number} {words}" for words, number in active.items() if number]:
            message = (
                f"The optimum has {' and '.join(found)} active, where the posterior is not Gaussian. They are taken "
                "to hold exactly, so the variances are too small next to them, and zero on them."
            )
            warnings.warn(message, SolverWarning, stacklevel=3)

    def _by_role(self, u: Array, is_change: bool, suffix: str) -> dict[str, Any]:
        instance = self._optimum.forms
        return SolutionWriter(instance.members[0].model).controls(instance.controls_of(u), is_change, suffix)

    def _as_control(self, u: Array, is_change: bool = True, suffix: str = "") -> Any:
        first, *others = self._by_role(u, is_change, suffix).values()
        return (first, *others) if others else first

    def variance(self) -> Any:
        """Return the variance of each coefficient of the controls."""
        with retained_heap(), self._optimum.working():
            return self._as_control(self._hessian.variances, suffix="_variance")

    def variance_of(self, form: Any, *, terminal: bool = False) -> float:
        """Return the variance of a functional of the state and the controls, linearised at the optimum.

        It is integrated over time unless it is ``terminal``, and averaged over the scenarios.
        """
        optimum = self._optimum
        with optimum.working():
            return self._hessian.inverse_along(Goal(optimum.forms, form, terminal).derivative(optimum.x))

    def _drawn(self, n: int, seed: int | None) -> list[Array]:
        if not (isinstance(n, Integral) and n >= 0 and (seed is None or (isinstance(seed, Integral) and seed >= 0))):
            raise ProblemError("The number of samples and the seed must be whole numbers that are not negative.")
        hessian, random, samples = self._hessian, np.random.default_rng(seed), list[Array]()
        while len(samples) < n:
            noise = hessian.factor.noise(random, min(_SAMPLES_AT_ONCE, n - len(samples)))
            samples += [*(self._optimum.x.u + hessian.controls(hessian.power(noise, -0.5)))]
        return samples

    def samples(self, n: int, seed: int | None = None) -> list[Any]:
        """Return ``n`` controls. With a seed they are the same on any number of ranks."""
        return [self._as_control(u, is_change=False, suffix="_sample") for u in self._drawn(n, seed)]

    @cached_property
    def modes(self) -> list[Any]:
        """The control of each eigenvalue. They are orthonormal in the precision of the prior."""
        return [
            self._as_control(u, suffix="_mode") for u in self._hessian.controls(self._hessian.vectors[self._is_known])
        ]

    def plot(self, folder: str | PathLike[str]) -> None:
        """Draw ``spread.png``, ``samples.png`` and ``spectrum.png`` into a folder."""
        require("matplotlib", "plot")
        # Imported here because it needs matplotlib.
        from kktsolve.io.plotting.uncertainty import draw_posterior

        optimum, hessian, comm = self._optimum, self._hessian, self._optimum.model.comm
        on_root(comm, partial(make_writable_folder, shared_path(comm, folder)))
        self.variance()
        spread = {
            "optimum": self._by_role(optimum.x.u, False, ""),
            "standard deviation": self._by_role(np.sqrt(hessian.variances), True, ""),
            "that of the prior": self._by_role(np.sqrt(hessian.cost_variances), True, ""),
        }
        samples = [self._by_role(u, False, "") for u in self._drawn(_SHOWN, 0)]
        with optimum.working():
            draw_posterior(Path(folder), optimum.forms, self._result, spread, samples, self.eigenvalues, hessian.error)
