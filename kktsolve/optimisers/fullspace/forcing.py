"""How large a step is, and how accurately the next one should be computed."""

from __future__ import annotations

import numpy as np

from kktsolve.model.interface import Model
from kktsolve.model.records import Iterate
from kktsolve.optimisers.common.run import error_scale

LOOSEST = 1e-1
# Active sets are read off inexact solutions. A cheap control magnifies their error, and needs better ones.
WHILE_SETS_CHANGE, WHILE_BOUNDS_SWING = 1e-2, 1e-4
FIRST_NONLINEAR = 1e-2
# Once a solve has taken more iterations than this, another Newton step is cheaper than another digit.
_DEAR = 10
# A solve aims at this share of the error that it is meant to leave, but rounding lets none get below the second.
MARGIN, _TIGHTEST = 0.1, 1e-11
# An adjoint that vanishes at a perfect fit is measured against this share of the state.
_VANISHING = 1e-3


class Forcing:
    """Measures steps relative to the iterates, in the norms of the state and control spaces.

    A Newton step estimates the error of the point where it starts, in the unknowns themselves. A
    residual would understate the error of a control that costs little.
    """

    def __init__(self, model: Model, rtol: float) -> None:
        self.model, self.rtol = model, rtol
        self.largest_norms = np.zeros(3)
        self.step_per_residual: float | None = None
        self.adjoint_per_state = 0.0

    def _norms(self, y: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.array([self.model.state_norm(y), self.model.control_norm(u), self.model.state_norm(p)])

    def distance(self, x: Iterate, z: Iterate) -> float:
        """Return the largest of the relative changes in state, control and adjoint."""
        norms = np.maximum(self._norms(x.y, x.u, x.adjoint), self._norms(z.y, z.u, z.adjoint))
        scales = np.array([*map(error_scale, norms, self.largest_norms)])
        scales[2] = max(norms[2], _VANISHING * self.largest_norms[2], _VANISHING * self.adjoint_per_state * scales[0])
        changes = self._norms(z.y - x.y, z.u - x.u, z.adjoint - x.adjoint)
        return float(np.max(changes / np.where(scales > 0, scales, 1)))

    def observe(self, x: Iterate, step: float, residual: float) -> None:
        """Note an accepted iterate, and the size of the step that a residual called for."""
        self.largest_norms = np.maximum(self.largest_norms, self._norms(x.y, x.u, x.adjoint))
        self.step_per_residual = step / residual if residual > 0 and step > 0 else None

    def observe_scaling(self, adjoint_per_state: float) -> None:
        self.adjoint_per_state = adjoint_per_state

    def tolerance(self, residual: float, most_iterations: int) -> float:
        """Return the forcing term: small enough for quadratic convergence, but no smaller than ``rtol`` needs."""
        error = 1.0 if self.step_per_residual is None else min(self.step_per_residual * residual, 1.0)
        sufficient = MARGIN * self.rtol / max(error, 1e-300)
        quadratic = min(LOOSEST, error) if most_iterations > _DEAR else min(FIRST_NONLINEAR, MARGIN * error)
        wanted = sufficient if self.model.traits.is_linear_quadratic else max(sufficient, quadratic)
        return float(np.clip(wanted, _TIGHTEST, LOOSEST))
