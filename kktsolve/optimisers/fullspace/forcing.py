"""How large a step is, and how accurately the next one should be computed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kktsolve.model.records import Iterate
from kktsolve.model.scaling import Scales
from kktsolve.model.sensitivities import NEGLIGIBLE
from kktsolve.optimisers.common.relative import References
from kktsolve.runtime.parallel import Array


@dataclass(frozen=True)
class ForcingOptions:
    """Forcing terms in proportion to the error keep convergence quadratic (Dembo, Eisenstat and Steihaug)."""

    # A solve aims at this share of the error that it is meant to leave, and gains at least so much.
    margin: float = 0.1
    # The tolerance while sets change or the point is far away. Its square serves if a cheap control magnifies errors.
    rough: float = 1e-2
    # Rounding lets no solve get further.
    tightest: float = 1e-11
    # Measured: once a solve takes more iterations, another Newton step is cheaper than another digit.
    dear_iterations: int = 10


class Forcing:
    """Measures steps relative to the iterates, quantity by quantity.

    A Newton step estimates the error of the point where it starts, in the unknowns themselves. A
    residual would understate the error of a control that costs little.
    """

    def __init__(self, scales: Scales, rtol: float, options: ForcingOptions) -> None:
        self.scales, self.rtol, self.options, self.adjoint_scale = scales, rtol, options, 0.0
        self._references = References(), References(), References()
        self._step_per_residual: float | None = None
        self._known: tuple[Iterate, list[Array]] | None = None

    def _sizes(self, x: Iterate) -> list[Array]:
        if self._known is not None and self._known[0] is x:
            return self._known[1]
        scales = self.scales
        return [scales.state_sizes(x.y), scales.control_sizes(x.u), np.array(scales.metric.adjoint_norm(x.adjoint))]

    def changes(self, x: Iterate, z: Iterate) -> list[Array]:
        """Return the relative changes of the fields, the controls and the adjoint."""
        states, controls, _ = self.scales.model.parts
        sizes = [
            known(np.maximum(*pair))
            for known, *pair in zip(self._references, self._sizes(x), self._sizes(z), strict=True)
        ]
        # At a perfect fit the adjoint vanishes, and is measured against the state.
        shrunk = float((sizes[0] / self.scales.states).max())
        least = NEGLIGIBLE * max(float(self._references[2].largest), self.adjoint_scale * shrunk)
        adjoint = self.scales.metric.adjoint_norm(z.adjoint - x.adjoint) / (max(float(sizes[2]), least) or np.inf)
        return [states.rms(z.y - x.y) / sizes[0], controls.rms(z.u - x.u) / sizes[1], np.array(adjoint)]

    def distance(self, x: Iterate, z: Iterate) -> float:
        return float(np.max([each.max() for each in self.changes(x, z)]))

    def observe(self, x: Iterate, scales: Scales, step: float = 0.0, residual: float = 0.0) -> None:
        """Note an accepted iterate, its scales, and the size of the step that a residual called for."""
        self.scales, self._known = scales, None
        self._known = x, self._sizes(x)
        for references, sizes in zip(self._references, self._known[1], strict=True):
            references.observe(sizes)
        self._step_per_residual = step / residual if residual > 0 and step > 0 else None

    def tolerance(self, residuals: Sequence[float], most_iterations: int, while_sets_change: float | None) -> float:
        """Return the forcing term: small enough for quadratic convergence, but no smaller than ``rtol`` needs."""
        options, is_linear = self.options, self.scales.model.traits.is_linear_quadratic
        error = 1.0 if self._step_per_residual is None else min(self._step_per_residual * residuals[-1], 1.0)
        sufficient = options.margin * self.rtol / error if error else np.inf
        quadratic = error if most_iterations > options.dear_iterations else min(options.rough, options.margin * error)
        needed = float(
            np.clip(sufficient if is_linear else max(sufficient, quadratic), options.tightest, options.margin)
        )
        if while_sets_change is None:
            return needed
        # The first solve for a new linearisation carries Newton's fast convergence, whatever the sets do.
        is_first = len(residuals) == 1 and not is_linear
        return min(while_sets_change, max(needed, options.rough**2)) if is_first else while_sets_change
