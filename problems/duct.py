"""Shaping a duct so that its transonic flow, shock included, matches a target. Needs kktsolve[ode].

Section 5.2 of Heinkenschloss and Vicente, "An Interface between Optimization and Application for
the Numerical Solution of Optimal Control Problems". The paper gives no boundary data. The target
here is the flow through a cubic duct, whose shock lies at x = 0.4223954.
"""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kktsolve as kkt

INFLOW, OUTFLOW, GAMMA, ENTHALPY = 1.299, 0.506, 1 / 6, 1.2
AREA = np.polynomial.Polynomial([1.05, 0.1, 1.785, -1.19])


def flux(y: Any) -> Any:
    return y + ENTHALPY / y


def source(y: Any, u: Any) -> Any:
    return u * (GAMMA * y - ENTHALPY / y)


def target() -> tuple[Any, Any, float]:
    """Return the supersonic and the subsonic branch of the target, as polynomials, and its shock."""
    x = (1 - np.cos(np.linspace(0, np.pi, 60))) / 2

    def slope(position: float, y: Any) -> Any:
        return -source(y, AREA.deriv()(position) / AREA(position)) / (1 - ENTHALPY / y**2)

    def branch(start: float, value: float, end: float) -> Any:
        places = start + (end - start) * x
        flow = solve_ivp(slope, (start, end), [value], t_eval=places, rtol=1e-12, atol=1e-12)
        return np.polynomial.Chebyshev.fit(places, flow.y[0], 16).convert(kind=np.polynomial.Polynomial, domain=[0, 1])

    left, right = branch(0, INFLOW, 0.6), branch(1, OUTFLOW, 0.35)
    return left, right, brentq(lambda s: flux(left(s)) - flux(right(s)), 0.36, 0.59)


def build(refine: int = 1, alpha: float = 1e-6) -> kkt.ProcessProblem:
    """The state is the velocity in each cell, then the shock. The control is A′/A in each cell, within [0, 1]."""
    cells = 20 * 2**refine
    left, right, _ = target()
    centres = (np.arange(cells) + 0.5) / cells

    def step(i: int, z: Any, u: Any) -> Any:
        shock = z[-1]
        if i == 2 * cells:
            residual = flux(z[cells - 1]) - flux(z[cells])
        elif i < cells:
            residual = cells * (flux(z[i]) - flux(z[i - 1] if i else INFLOW)) + shock * source(z[i], u[i])
        else:
            downstream = z[i + 1] if i + 1 < 2 * cells else OUTFLOW
            residual = cells * (flux(z[i]) - flux(downstream)) + (shock - 1) * source(z[i], u[i])
        return z[i] - residual

    def at(polynomial: Any, position: Any) -> Any:
        return sum(float(c) * (2 * position - 1) ** k for k, c in enumerate(polynomial.coef))

    def objective(z: Any, u: Any) -> Any:
        shock, misfit = z[-1], 0
        for i, centre in enumerate(centres.tolist()):
            misfit += abs(shock) * (z[i] - at(left, shock * centre)) ** 2
            misfit += abs(1 - shock) * (z[cells + i] - at(right, shock + (1 - shock) * centre)) ** 2
        return (misfit + alpha * (u.T @ u)) / (2 * cells)

    guess = np.concatenate([np.linspace(INFLOW, 1.7, cells), np.linspace(0.7, OUTFLOW, cells), [0.5]])
    return kkt.ProcessProblem(
        step=step,
        objective=objective,
        state=guess[:, None].copy(),
        control=np.full(2 * cells, 0.5),
        control_bounds=(0, 1),
        state_inner_product=np.append(np.full(2 * cells, 1 / cells), 1),
        control_inner_product=1 / cells,
    )
