"""Multistep processes and ODEs, differentiated by CasADi.

The setting is that of Evtushenko, "Computation of Exact Gradients in Distributed Dynamic Systems".
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from kktsolve.algebraic.problem import AlgebraicProblem
from kktsolve.errors import ProblemError, SolveFailure, unknown_choice
from kktsolve.problem.validation import checked_times
from kktsolve.runtime.extras import require
from kktsolve.runtime.parallel import Array

Symbolic = Callable[..., Any]


def _column(value: Any) -> Any:
    casadi = require("casadi", "ode")
    return casadi.vec(casadi.SX(casadi.vertcat(*value) if isinstance(value, list | tuple) else value))


class ProcessProblem(AlgebraicProblem):
    """Minimise ``objective(z, u)`` where z[i] = ``step(i, z, u)`` for each row i of ``state``.

    The functions are called once, with CasADi symbols: ``z`` is a list of vectors and ``u`` a vector.

    Parameters
    ----------
    step
        A step that uses its own or a later z[i] is implicit.
    objective, constraints
        Functions of (z, u). The constraints are optional, and stand for ≤ 0.
    state, control
        Float arrays, with a row of the state for each step. They hold the first guess and then the result.
    options
        The bounds, sparsity and inner products of an ``AlgebraicProblem``.

    Examples
    --------
    >>> problem = kkt.ProcessProblem(
    ...     step=lambda i, z, u: z[i - 1] + u[i - 1] if i else 1, objective=lambda z, u: z[2] ** 2 + u.T @ u,
    ...     state=np.zeros((3, 1)), control=np.zeros(2),
    ... )
    >>> round(kkt.solve(problem).objective, 6)
    0.333333
    """

    def __init__(
        self,
        *,
        step: Symbolic,
        objective: Symbolic,
        state: Array,
        control: Array,
        constraints: Symbolic | None = None,
        **options: Any,
    ) -> None:
        casadi = require("casadi", "ode")
        if not (isinstance(state, np.ndarray) and state.ndim == 2 and state.flags.c_contiguous):
            raise ProblemError("state must be a NumPy array with one row for each step.")
        y, u = casadi.SX.sym("z", state.size), casadi.SX.sym("u", np.size(control))
        z = casadi.vertsplit(y, state.shape[1])
        steps = [_column(step(i, z, u)) for i in range(len(z))]
        if any(value.numel() != state.shape[1] for value in steps):
            raise ProblemError(f"Every step must return {state.shape[1]} value(s), one for each column of state.")
        J, c = _column(objective(z, u)), y - casadi.vertcat(*steps)
        g = casadi.SX(0, 1) if constraints is None else _column(constraints(z, u))
        if J.numel() != 1:
            raise ProblemError("The objective must be one number.")
        p, lam = casadi.SX.sym("p", c.numel()), casadi.SX.sym("lambda", g.numel())
        L_y, L_u = (casadi.gradient(J + casadi.dot(p, c) + casadi.dot(lam, g), x) for x in (y, u))

        def numeric(outputs: list[Any], *extra: Any, sparse: bool = False) -> Symbolic:
            function = casadi.Function("f", [y, u, *extra], outputs)

            def call(*arguments: Array) -> Any:
                values = [
                    value.sparse() if sparse else value.full().ravel() for value in function.call(list(arguments))
                ]
                return values if len(values) > 1 else values[0]

            return call

        second = [casadi.jacobian(L_y, y), casadi.jacobian(L_y, u), casadi.jacobian(L_u, u)]
        if constraints is not None:
            options["constraints"] = numeric([g])
            options["constraint_jacobian"] = numeric([casadi.jacobian(g, x) for x in (y, u)], sparse=True)
        super().__init__(
            objective=numeric([J]),
            gradient=numeric([casadi.gradient(J, x) for x in (y, u)]),
            equation=numeric([c]),
            jacobian=numeric([casadi.jacobian(c, x) for x in (y, u)], sparse=True),
            hessian=numeric(second, p, *([] if constraints is None else [lam]), sparse=True),
            state=state.reshape(-1),
            control=control,
            **options,
        )
        self._shape = state.shape

    def _sensitivities(self) -> tuple[Array, Array, Array]:
        model = self._instance().model
        point = model.at(model.simulate(self.control, self.state, 1e-12), self.control)
        p = point.solve(point.derivative.state, 1e-12, transpose=True)
        return point.y, p, point.derivative.control - point.jacobian.control.transpose_times(p)

    def multipliers(self) -> Array:
        """Return, at the present control, how the objective changes with an error in each step's value."""
        return self._sensitivities()[1].reshape(self._shape)

    def rounding_error(self, precision: float = float(np.finfo(float).eps)) -> float:
        """Bound, to first order, the objective's error if every step and control has this relative error.

        This is Evtushenko's estimate (16), with each error given its worst sign.
        """
        y, p, derivative = self._sensitivities()
        return precision * float(abs(p) @ abs(y) + abs(derivative) @ abs(self.control))


def _runge_kutta(f: Symbolic, old: Any, new: Any, t: float, h: float) -> Any:
    k1 = f(old, t)
    k2 = f(old + h / 2 * k1[1:], t + h / 2)
    k3 = f(old + h / 2 * k2[1:], t + h / 2)
    return (k1 + 2 * k2 + 2 * k3 + f(old + h * k3[1:], t + h)) / 6


# Each returns the mean over a step of f, which is the running cost followed by the right-hand side.
_SCHEMES: dict[str, Symbolic] = {
    "euler": lambda f, old, new, t, h: f(old, t),
    "implicit-euler": lambda f, old, new, t, h: f(new, t + h),
    "rk4": _runge_kutta,
}


class OdeProblem(ProcessProblem):
    """Minimise ∫ ``objective(z, u, q, t)`` dt + ``terminal_objective(z, q)`` where z′ = ``rhs(z, u, q, t)``.

    In results the control is the rows of u followed by q; ``unpack`` takes them apart.

    Parameters
    ----------
    rhs, objective, terminal_objective
        Functions that are called with CasADi symbols.
    initial, times
        z at the start, or a function of q, and the increasing time points.
    control, parameters
        The first guesses of u, with one row for each interval, and of the design parameters q.
    constraints
        ``constraints(z, u, q, t)`` ≤ 0 holds at the end of each interval.
    control_bounds, parameter_bounds
        Pairs (lower, upper).
    scheme
        ``"euler"``, ``"implicit-euler"`` or ``"rk4"``.

    Examples
    --------
    >>> problem = kkt.OdeProblem(
    ...     rhs=lambda z, u, q, t: u, objective=lambda z, u, q, t: u**2, terminal_objective=lambda z, q: z**2,
    ...     initial=1, times=[0, 0.5, 1], control=np.zeros(2),
    ... )
    >>> round(kkt.solve(problem).objective, 6)
    0.5
    """

    def __init__(
        self,
        *,
        rhs: Symbolic,
        initial: Any,
        times: Any,
        control: Any = None,
        parameters: Any = (),
        objective: Symbolic | None = None,
        terminal_objective: Symbolic | None = None,
        constraints: Symbolic | None = None,
        control_bounds: Any = None,
        parameter_bounds: Any = None,
        scheme: str = "rk4",
    ) -> None:
        casadi, times = require("casadi", "ode"), checked_times(times)
        if scheme not in _SCHEMES:
            raise unknown_choice("scheme", scheme, _SCHEMES)
        lengths, q0 = np.diff(times), np.array(parameters, float).ravel()
        if control is not None and len(control) != len(lengths):
            raise ProblemError(f"control must have one row for each of the {len(lengths)} intervals.")
        u0 = np.zeros((len(lengths), 0)) if control is None else np.array(control, float).reshape(len(lengths), -1)
        self._control_shape, width = u0.shape, u0.shape[1]
        start = initial if callable(initial) else lambda q: initial

        def arguments(i: int, x: Any) -> tuple[Any, Any]:
            return x[(i - 1) * width : i * width], x[u0.size :]

        def increment(i: int, z: Any, x: Any) -> Any:
            def f(value: Any, t: float) -> Any:
                inputs = value, *arguments(i, x), float(t)
                return casadi.vertcat(objective(*inputs) if objective else 0, _column(rhs(*inputs)))

            return lengths[i - 1] * _SCHEMES[scheme](f, z[i - 1], z[i], times[i - 1], lengths[i - 1])

        def total_cost(z: Any, x: Any) -> Any:
            running = sum(increment(i, z, x)[0] for i in range(1, len(z)))
            return running + (terminal_objective(z[-1], x[u0.size :]) if terminal_objective else 0)

        def path(z: Any, x: Any) -> Any:
            assert constraints is not None
            return [_column(constraints(z[i], *arguments(i, x), float(times[i]))) for i in range(1, len(z))]

        def side(index: int, missing: float) -> Array:
            given = [(bounds or (None, None))[index] for bounds in (control_bounds, parameter_bounds)]
            filled = (
                np.broadcast_to(missing if g is None else g, like.shape)
                for g, like in zip(given, (u0, q0), strict=True)
            )
            return np.concatenate([values.ravel() for values in filled])

        first = np.array(casadi.evalf(_column(start(casadi.DM(q0))))).ravel()
        super().__init__(
            step=lambda i, z, x: z[i - 1] + increment(i, z, x)[1:] if i else start(x[u0.size :]),
            objective=total_cost,
            constraints=None if constraints is None else path,
            state=np.tile(first, (len(times), 1)),
            control=np.append(u0, q0),
            control_bounds=(side(0, -np.inf), side(1, np.inf)),
            state_inner_product=np.repeat(np.append(lengths[0], lengths), len(first)),
            control_inner_product=np.append(np.repeat(lengths, width), np.ones(len(q0))),
        )
        # A trajectory that is constant in time is a poor place to linearise.
        with suppress(SolveFailure):
            model = self._instance().model
            self.state[:] = model.simulate(model.control_guess(), self.state, 1e-6)

    def unpack(self) -> tuple[Array, Array, Array]:
        """Return the present z (a row for each time), u (a row for each interval) and q."""
        u, q = np.split(self.control.copy(), [np.prod(self._control_shape)])
        return self.state.reshape(self._shape).copy(), u.reshape(self._control_shape), q
