"""The ``Model`` of an ``AlgebraicProblem``."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure
from kktsolve.linalg.bridge import shell_matrix
from kktsolve.linalg.krylov import Krylov, LinearSolver, factorise
from kktsolve.linalg.limits import check_ordered
from kktsolve.linalg.newton import find_root
from kktsolve.linalg.nullspace import Nullspace, Singularity
from kktsolve.linalg.operators import Diagonal, Operator, Sparse, Zero
from kktsolve.linalg.refinement import with_refinement
from kktsolve.model.interface import BORDER_LIMIT, Model, Point
from kktsolve.model.quantities import Parts, Quantities
from kktsolve.model.records import Hessian, Iterate, Pair, Structure
from kktsolve.multigrid.levels import Level
from kktsolve.runtime.heartbeat import Heartbeat
from kktsolve.runtime.parallel import Array, weighted_norm

COMM = MPI.COMM_SELF


class Callbacks(NamedTuple):
    objective: Any
    gradient: Any
    equation: Any
    jacobian: Any
    hessian: Any
    constraints: Any
    constraint_jacobian: Any
    linear_solver: Any
    state_solver: Any


class MatrixFree(Operator):
    def __init__(
        self, shape: tuple[int, int], times: Callable[[Array], Any], transpose_times: Callable[[Array], Any]
    ) -> None:
        self.comm, self.shape, self._times, self._transpose_times = COMM, shape, times, transpose_times

    def __matmul__(self, x: Array) -> Array:
        return np.asarray(self._times(x), float).ravel()

    def transpose_times(self, x: Array) -> Array:
        return np.asarray(self._transpose_times(x), float).ravel()

    def diagonal(self) -> Array:
        """Return the row sums, which serve as well for scaling."""
        return self @ np.ones(self.shape[1])


def as_operator(name: str, given: Any, shape: tuple[int, int]) -> Operator:
    if given is None:
        return Zero(COMM, shape)
    if np.shape(given) != shape and getattr(given, "shape", None) != shape:
        raise ProblemError(f"{name} has shape {getattr(given, 'shape', np.shape(given))}, but should have {shape}.")
    if isinstance(given, LinearOperator):
        return MatrixFree(shape, given.matvec, given.rmatvec)
    return Sparse.from_local(COMM, sp.csr_matrix(given, dtype=float, copy=True))


def as_vector(name: str, given: Any, size: int) -> Array:
    vector = np.array(given, float).ravel()
    if len(vector) != size:
        raise ProblemError(f"{name} has {len(vector)} entries, but should have {size}.")
    return vector


def _parts(name: str, given: Any, number: int) -> Any:
    if not isinstance(given, tuple | list) or len(given) != number:
        raise ProblemError(f"The callback {name} must return {number} parts, as a tuple.")
    return given


def _limits(name: str, bounds: Any, size: int) -> tuple[Array, Array]:
    try:
        lower, upper = (
            np.broadcast_to(np.array(missing if side is None else side, float), size)
            for side, missing in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ProblemError(
            f"{name} must be (lower, upper), each None, a number or an array of length {size}."
        ) from None
    check_ordered(name, COMM, lower, upper)
    return lower, upper


def _inner_product(name: str, given: Any, size: int) -> tuple[Operator, Array]:
    """Return an inner product's matrix and its lumped form."""
    given = 1.0 if given is None else given
    if len(getattr(given, "shape", np.shape(given))) < 2:
        matrix: Operator = Diagonal(COMM, as_vector(name, np.full(size, given) if np.ndim(given) == 0 else given, size))
    else:
        matrix = as_operator(name, given, (size, size))
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        raise ProblemError(f"{name} must be positive definite.")
    return matrix, diagonal * np.sum(matrix @ np.ones(size)) / diagonal.sum()


def _quantities(weights: Array, *runs: tuple[str, int, bool]) -> Quantities:
    """Each run has a name and a length, and says whether its entries may be taken one by one."""
    named: dict[str, int] = {}
    for name, length, may_split in runs:
        is_split = may_split and length <= BORDER_LIMIT
        named |= {f"{name}[{index}]": 1 for index in range(length)} if is_split else {name: length} if length else {}
    return Quantities(COMM, tuple(named), tuple(named.values()), weights)


class _UserSolver(NamedTuple):
    point: AlgebraicPoint

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        point = self.point
        try:
            return as_vector(
                "The linear solver's result", point.call("linear_solver", rhs.copy(), rtol, transpose), len(rhs)
            )
        except ConvergenceError as error:
            raise SolveFailure(f"the linear solver failed: {error}") from error


class _MatrixFreeSolver(NamedTuple):
    operator: Operator
    prefix: str

    def solve(self, rhs: Array, rtol: float = 1e-12, transpose: bool = False) -> Array:
        matrix = shell_matrix(COMM, len(rhs), self.operator.transpose_times if transpose else self.operator.__matmul__)
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 300, "ksp_orthogonalization": "mgs", "pc_type": "none"}
        return Krylov(COMM, matrix, self.prefix, options).set_up().solve(rhs, max(rtol, 1e-12))


class AlgebraicModel(Model):
    def __init__(
        self, callbacks: Callbacks, arrays: Any, products: Any, bounds: Any, sparsity: float, prefix: str
    ) -> None:
        super().__init__(prefix, Heartbeat())
        for name, callback in callbacks._asdict().items():
            if not callable(callback) and (callback is not None or name in Callbacks._fields[:4]):
                raise ProblemError(f"{name} must be a function.")
        self.comm, self.callbacks, self.arrays, self.bounds, self.l1_weight = COMM, callbacks, arrays, bounds, sparsity
        self.state_size, controls = map(len, arrays)
        _, self.state_weights = _inner_product("state_inner_product", products[0], self.state_size)
        self.control_mass, self.control_weights = _inner_product("control_inner_product", products[1], controls)
        no_vectors, none = np.zeros((0, self.state_size)), np.zeros(self.state_size, int)
        self.singularity = Singularity.absent(Nullspace(COMM, no_vectors, self.state_weights, np.zeros((0, 1), bool)))
        self.level = Level(COMM, 1, none, none > 0, no_vectors)
        # Without a mesh, only a few controls can be treated as dense columns.
        is_global = np.full(controls, controls <= BORDER_LIMIT)
        self.structure = Structure(
            none - 1, np.full(controls, -1), is_global, self.control_mass.diagonal() / self.control_weights
        )
        self._read_data()
        # Without a mesh, a few entries may each have their own units, unless the user's inner product joins them.
        self.parts = Parts(
            Quantities(COMM, ("state",), (self.state_size,), self.state_weights),
            _quantities(self.control_weights, ("control", controls, products[1] is None)),
            _quantities(
                self.pointwise_weights,
                ("constraints", self.constraint_count, True),
                ("state bounds", len(self.bound_limits), False),
            ),
        )

    def _read_data(self) -> None:
        y, u = (array.copy() for array in self.arrays)
        self.guess = y, u
        if not (np.isfinite(y).all() and np.isfinite(u).all()):
            raise ProblemError("The first guess of the state or the control contains NaN or infinite values.")
        if not 0 <= self.l1_weight < np.inf:
            raise ProblemError(f"sparsity must be a finite number that is not negative, not {self.l1_weight}.")
        self.lower, self.upper = _limits("control_bounds", self.bounds[1], len(u))
        self.sparsity = self.l1_weight * self.control_weights
        lower, upper = _limits("state_bounds", self.bounds[0], len(y))
        limits, identity = np.concatenate([-lower, upper]), sp.identity(len(y))
        self.bound_rows = sp.vstack([-identity, identity], "csr")[np.isfinite(limits)]
        self.bound_limits = limits[np.isfinite(limits)]
        point = self.at(y, self.control_guess())
        self.constraint_count = 0 if self.callbacks.constraints is None else np.size(point.call("constraints"))
        own_weights = np.full(self.constraint_count, self.state_weights.mean())
        self.pointwise_weights = np.append(own_weights, abs(self.bound_rows) @ self.state_weights)
        point.check_finite()
        operators = (*point.jacobian, *point.hessian(None))
        self.traits = self._traits(has_matrices=not any(isinstance(operator, MatrixFree) for operator in operators))

    def control_guess(self) -> Array:
        return np.clip(self.guess[1], self.lower, self.upper)

    def state_guess(self, u: Array | None) -> Array:
        return self.guess[0]

    def control_product(self, name: str) -> Operator:
        raise ProblemError(f"An algebraic problem has no {name} product; pass its matrix as control_inner_product.")

    def at(self, y: Array, u: Array) -> AlgebraicPoint:
        return AlgebraicPoint(self, y, u)

    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        self.solves["state"] += 1
        if self.callbacks.state_solver is None:
            norm = partial(weighted_norm, COMM, weights=self.state_weights)
            return find_root(lambda y: self.at(y, u).residual, lambda y: self.at(y, u).state_solver, norm, guess, rtol)
        try:
            y = as_vector(
                "The state solver's result", self.callbacks.state_solver(u.copy(), guess.copy(), rtol), len(guess)
            )
        except ConvergenceError as error:
            raise SolveFailure(f"the state solver failed: {error}") from error
        if not np.isfinite(y).all():
            raise SolveFailure("the state solver returned NaN")
        return y

    def describe_pointwise(self, values: Array) -> str:
        index = int(np.argmax(values)) - self.constraint_count
        if index < 0:
            return f"constraint number {index + self.constraint_count}"
        return f"the bound on entry {self.bound_rows.indices[index]} of the state"


class AlgebraicPoint(Point):
    model: AlgebraicModel

    def call(self, name: str, *extra: Any) -> Any:
        return getattr(self.model.callbacks, name)(self.y.copy(), self.u.copy(), *extra)

    def _operators(self, callback: str, symbol: str, rows: int) -> Pair:
        parts = zip("yu", _parts(callback, self.call(callback), 2), (self.y, self.u), strict=True)
        return Pair(*(as_operator(f"{symbol}_{letter}", given, (rows, len(x))) for letter, given, x in parts))

    @cached_property
    def objective(self) -> float:
        return float(as_vector("The objective", self.call("objective"), 1)[0])

    @cached_property
    def derivative(self) -> Pair:
        by_state, by_control = _parts("gradient", self.call("gradient"), 2)
        return Pair(as_vector("J_y", by_state, len(self.y)), as_vector("J_u", by_control, len(self.u)))

    @cached_property
    def residual(self) -> Array:
        return as_vector("The equation", self.call("equation"), len(self.y))

    @cached_property
    def jacobian(self) -> Pair:
        return self._operators("jacobian", "c", len(self.y))

    @cached_property
    def state_solver(self) -> LinearSolver:
        operator, prefix = self.jacobian.state, f"{self.model.prefix}state_"
        if self.model.callbacks.linear_solver is not None:
            return _UserSolver(self)
        if isinstance(operator, MatrixFree):
            return with_refinement(_MatrixFreeSolver(operator, prefix), operator, prefix)
        return with_refinement(factorise(operator.assembled(), prefix), operator, prefix)

    @cached_property
    def pointwise(self) -> Array:
        model = self.model
        own = (
            as_vector("The constraints", self.call("constraints"), model.constraint_count)
            if model.constraint_count
            else ()
        )
        return np.append(own, model.bound_rows @ self.y - model.bound_limits)

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        model = self.model
        rows = [[model.bound_rows], [sp.csr_matrix((len(model.bound_limits), len(self.u)))]]
        if model.constraint_count:
            for stack, own in zip(
                rows, self._operators("constraint_jacobian", "g", model.constraint_count), strict=True
            ):
                stack.insert(0, own.assembled().rows())
        return Pair(*(Sparse.from_local(COMM, sp.vstack(stack)) for stack in rows))

    def hessian(self, multipliers: Iterate | None) -> Hessian:
        model, n, m = self.model, len(self.y), len(self.u)
        x = multipliers or model.iterate_at(self.y, self.u)
        if model.callbacks.hessian is None:
            return self._differenced(x)
        extra = [x.pointwise[: model.constraint_count].copy()] if model.callbacks.constraints else []
        blocks = zip(
            ("L_yy", "L_yu", "L_uu"), _parts("hessian", self.call("hessian", x.adjoint.copy(), *extra), 3), strict=True
        )
        shapes = (n, n), (n, m), (m, m)
        state, mixed, control = (as_operator(*block, shape) for block, shape in zip(blocks, shapes, strict=True))
        return Hessian(state, mixed, control)

    def _differenced(self, x: Iterate) -> Hessian:
        def change(column: int, row: int) -> Callable[[Array], Array]:
            def times(direction: Array) -> Array:
                base = [self.y, self.u]
                step = 1e-5 * (abs(base[column]).max() or 1.0) / (abs(direction).max() or 1.0)
                ends = [
                    [v + sign * step * direction if i == column else v for i, v in enumerate(base)] for sign in (1, -1)
                ]
                ahead, behind = (self.model.at(*end).lagrangian_derivative(x)[row] for end in ends)
                return (ahead - behind) / (2 * step)

            return times

        sizes = len(self.y), len(self.u)
        places = (0, 0), (0, 1), (1, 1)
        state, mixed, control = (MatrixFree((sizes[i], sizes[j]), change(j, i), change(i, j)) for i, j in places)
        return Hessian(state, mixed, control)
