"""A problem given by NumPy and SciPy callbacks, for a simulation that is not written in UFL."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from kktsolve.algebraic.certificate import certify
from kktsolve.algebraic.model import AlgebraicModel, Callbacks
from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.model.claims import Certificate, Claim
from kktsolve.model.instance import BaseProblem, Instance
from kktsolve.model.records import Iterate
from kktsolve.result import Solution
from kktsolve.runtime.checksums import checksum
from kktsolve.runtime.firedrake_internals import check_installation
from kktsolve.runtime.parallel import Array


class AlgebraicProblem(BaseProblem):
    """Minimise ``objective(y, u)`` subject to ``equation(y, u)`` = 0 and ``constraints(y, u)`` ≤ 0.

    The problem is serial: under MPI each rank solves its own copy.

    Parameters
    ----------
    objective, equation, constraints
        Functions of (y, u), which return a number and two arrays.
    gradient
        ``gradient(y, u)`` returns the partial derivatives (J_y, J_u).
    jacobian, constraint_jacobian
        Functions of (y, u) that return pairs of arrays, sparse matrices or LinearOperators.
    hessian
        ``hessian(y, u, p)``, with a fourth argument λ if there are constraints, returns (L_yy, L_yu, L_uu) for L = J
        + pᵀc + λᵀg. Without it, differences of the first derivatives stand in.
    state, control
        Float arrays, which hold the first guess and then the result.
    control_bounds, state_bounds, sparsity
        Pairs (lower, upper), and the weight of the control's L1 norm.
    state_inner_product, control_inner_product
        Matrices, or arrays of their diagonals.
    linear_solver, state_solver
        ``linear_solver(y, u, rhs, rtol, transpose)`` solves with c_y, and ``state_solver(u, guess, rtol)`` solves the
        equation. Either may raise ``ConvergenceError``.

    Examples
    --------
    >>> problem = kkt.AlgebraicProblem(
    ...     objective=lambda y, u: ((y - 1) @ (y - 1) + u @ u) / 2, gradient=lambda y, u: (y - 1, u),
    ...     equation=lambda y, u: y - u, jacobian=lambda y, u: (np.eye(2), -np.eye(2)),
    ...     state=np.zeros(2), control=np.zeros(2),
    ... )
    >>> kkt.solve(problem).control.round(6).tolist()
    [0.5, 0.5]
    """

    _comms = MPI.COMM_SELF, MPI.COMM_SELF

    def __init__(
        self,
        *,
        objective: Callable[..., Any],
        gradient: Callable[..., Any],
        equation: Callable[..., Any],
        jacobian: Callable[..., Any],
        state: Array,
        control: Array,
        hessian: Callable[..., Any] | None = None,
        control_bounds: Any = None,
        state_bounds: Any = None,
        sparsity: float = 0,
        constraints: Callable[..., Any] | None = None,
        constraint_jacobian: Callable[..., Any] | None = None,
        state_inner_product: Any = None,
        control_inner_product: Any = None,
        linear_solver: Callable[..., Any] | None = None,
        state_solver: Callable[..., Any] | None = None,
    ) -> None:
        check_installation()
        for name, array in (("state", state), ("control", control)):
            if not (isinstance(array, np.ndarray) and array.ndim == 1 and array.size and array.dtype == float):
                raise ProblemError(f"{name} must be a one-dimensional NumPy array of floats, to hold the result.")
        if (constraints is None) != (constraint_jacobian is None):
            raise ProblemError("constraints and constraint_jacobian must be given together.")
        if MPI.COMM_WORLD.size > 1:
            warnings.warn("This problem is serial: each MPI rank solves its own copy.", SolverWarning, stacklevel=2)
        self.state, self.control = state, control
        callbacks = Callbacks(
            objective,
            gradient,
            equation,
            jacobian,
            hessian,
            constraints,
            constraint_jacobian,
            linear_solver,
            state_solver,
        )
        products = state_inner_product, control_inner_product
        self._arguments = callbacks, (state, control), products, (state_bounds, control_bounds), sparsity
        self._instance()

    def _instance(self, prefix: str = "") -> AlgebraicInstance:
        return AlgebraicInstance(AlgebraicModel(*self._arguments, prefix))


class AlgebraicInstance(Instance):
    model: AlgebraicModel

    def __init__(self, model: AlgebraicModel) -> None:
        self.model, self.guess, (self.state, self.control) = model, list(model.guess), model.arrays

    @property
    def numbering(self) -> Hashable:
        return self.model.constraint_count, self.model.bound_rows.indices.tobytes()

    def assign(self, x: Iterate) -> list[Array]:
        self.state[:], self.control[:] = x.y, x.u
        return [x.y, x.u]

    def restore_guess(self) -> None:
        self.state[:], self.control[:] = self.guess

    def solution(self, x: Iterate) -> Solution:
        model = self.model
        solution = Solution(state=x.y.copy(), control=x.u.copy(), adjoint=x.adjoint.copy())
        if model.traits.has_bounds:
            solution.multipliers["control"] = x.bound / model.control_weights
            solution.active_sets["control"] = np.sign(x.bound) * ((x.u <= model.lower) | (x.u >= model.upper))
        own, of_bounds = np.split(x.pointwise, [model.constraint_count])
        for name, values in (("constraints", own), ("state", model.bound_rows.T @ of_bounds / model.state_weights)):
            if len(own if name == "constraints" else of_bounds):
                solution.multipliers[name], solution.active_sets[name] = values, np.sign(values)
        return solution

    def iterate(self, solution: Solution) -> Iterate:
        model = self.model

        def vector(given: Any, default: Array) -> Array:
            if given is not None and np.shape(given) != default.shape:
                raise ProblemError(
                    f"The guess has an array of shape {np.shape(given)} where {default.shape} is needed."
                )
            return default if given is None else np.array(given, float)

        u = np.clip(vector(solution.control, self.control.copy()), model.lower, model.upper)
        x, multipliers = model.iterate_at(vector(solution.state, self.state.copy()), u), solution.multipliers
        of_bounds = model.bound_rows @ (vector(multipliers.get("state"), x.adjoint) * model.state_weights)
        return replace(
            x,
            adjoint=vector(solution.adjoint, x.adjoint),
            bound=vector(multipliers.get("control"), x.bound) * model.control_weights,
            pointwise=np.append(
                vector(multipliers.get("constraints"), np.zeros(model.constraint_count)), of_bounds.clip(0)
            ),
        )

    def verify(self, x: Iterate, solution: Solution, claim: Claim) -> Certificate:
        return certify(self.model, solution, claim.of_scenario(0))

    def fingerprint(self, version: int) -> dict[str, object]:
        """Callbacks can be told apart only by their values, here at two points within the bounds."""
        model, random = self.model, np.random.default_rng(0).uniform
        values = []
        for low, high in ((1.0, 2.0), (-0.5, 0.5)):
            u = np.clip(random(low, high, len(self.control)), model.lower, model.upper)
            with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                point = model.at(random(low, high, len(self.state)), u)
                values += [np.array(point.objective), *point.derivative, point.residual, point.pointwise]
        limits = model.lower, model.upper, model.sparsity
        return {"size": model.unknowns, "data": [*map(checksum, values)], "bounds": [*map(checksum, limits)]}

    def first_fingerprint(self, ranks: int) -> dict[str, object]:
        model = self.model
        sample = model.at(np.linspace(1, 2, len(self.state)), np.linspace(1, 2, len(self.control)))
        with np.errstate(all="ignore"):
            values = np.nan_to_num([sample.objective, np.sum(sample.residual**2)])
        limits = np.nan_to_num([model.lower, model.upper, model.sparsity], posinf=0, neginf=0)
        return {"size": model.unknowns, "data": values.tolist(), "bounds": limits.sum(axis=1).tolist()}
