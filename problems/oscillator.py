"""Bringing a Van der Pol oscillator to rest by a bounded force: an ODE problem. Needs kktsolve[ode]."""

from typing import Any

import numpy as np

import kktsolve as kkt


def build(refine: int = 1, alpha: float = 1.0, scheme: str = "rk4", slowest: float | None = None) -> kkt.OdeProblem:
    """``slowest`` is a lower limit on the velocity, such as -0.25."""
    steps = 25 * 2**refine

    def rhs(z: Any, u: Any, q: Any, t: float) -> Any:
        return z[1], (1 - z[0] ** 2) * z[1] - z[0] + u[0]

    return kkt.OdeProblem(
        rhs=rhs,
        objective=lambda z, u, q, t: z[0] ** 2 + z[1] ** 2 + alpha * u[0] ** 2,
        constraints=None if slowest is None else lambda z, u, q, t: slowest - z[1],
        initial=[1, 0],
        times=np.linspace(0, 5, steps + 1),
        control=np.zeros((steps, 1)),
        control_bounds=(-0.75, 1),
        scheme=scheme,
    )
