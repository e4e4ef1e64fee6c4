"""The one interface between optimisers and applications.

A model is the discrete problem

    minimise J(y, u) + Σ β_i |u_i|   subject to   c(y, u) = 0,  lower ≤ u ≤ upper,
                                                  g(y, u) ≤ 0,  integral_lower ≤ h(y, u) ≤ integral_upper,

with the Lagrangian J + pᵀc + λᵀg + νᵀh. It follows section 4 of Heinkenschloss and Vicente, "An
Interface between Optimization and Application for the Numerical Solution of Optimal Control
Problems". Vectors are the entries that a rank owns, and are never changed in place. Derivatives and
residuals are dual vectors; only the inner products of the model turn them into primal ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.nullspace import Nullspace, Singularity
from kktsolve.linalg.operators import Operator, Zero
from kktsolve.linalg.spacetime.layout import Layout
from kktsolve.model.quantities import Parts
from kktsolve.model.records import AdjointPass, CostRoot, Hessian, Iterate, Pair, Structure
from kktsolve.model.traits import Traits
from kktsolve.multigrid.levels import Level
from kktsolve.runtime.heartbeat import Heartbeat
from kktsolve.runtime.parallel import Array, Comm, count, summed

# Up to this many controls that are numbers are eliminated exactly, at the price of one solve each.
BORDER_LIMIT = 40


class Point(ABC):
    """A model evaluated at (y, u). Each quantity is computed when first asked for, and then kept."""

    def __init__(self, model: Model, y: Array, u: Array) -> None:
        self.model, self.y, self.u = model, y, u

    @cached_property
    @abstractmethod
    def objective(self) -> float:
        """J, without the L1 term."""

    @cached_property
    @abstractmethod
    def derivative(self) -> Pair:
        """The dual vectors J_y and J_u."""

    @cached_property
    @abstractmethod
    def residual(self) -> Array:
        """The dual vector c."""

    @cached_property
    @abstractmethod
    def jacobian(self) -> Pair:
        """The operators c_y and c_u."""

    @cached_property
    @abstractmethod
    def state_solver(self) -> LinearSolver:
        """A solver for c_y and its transpose."""

    @abstractmethod
    def hessian(self, multipliers: Iterate | None) -> Hessian:
        """Return the Hessian of the Lagrangian, or without multipliers that of J (Gauss–Newton)."""

    @cached_property
    def control_cost(self) -> Operator:
        """The operator J_uu."""
        return self.hessian(None).control

    @cached_property
    def pointwise(self) -> Array:
        """The values g."""
        return np.zeros(0)

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        """The operators g_y and g_u."""
        return Pair(Zero(self.model.comm, (0, len(self.y))), Zero(self.model.comm, (0, len(self.u))))

    @cached_property
    def pointwise_jacobian_sizes(self) -> Pair:
        return Pair(*(block if block.is_zero else block.absolute() for block in self.pointwise_jacobian))

    @cached_property
    def integrals(self) -> Array:
        """The values h, the same on every rank."""
        return np.zeros(0)

    @cached_property
    def integral_jacobian(self) -> Pair:
        """SciPy's sparse arrays, whose rows are the dual vectors h_y and h_u."""
        return Pair(sp.csr_array((0, len(self.y))), sp.csr_array((0, len(self.u))))

    @property
    def whole_objective(self) -> float:
        """J with the L1 term."""
        return self.objective + self.model.l1_cost(self.u)

    @property
    def stated_objective(self) -> float:
        """J as the user stated it, where ``objective`` is a smooth stand-in."""
        return self.objective

    @property
    def scenario_objectives(self) -> Array:
        return np.zeros(0)

    @property
    def typical(self) -> Point:
        """The point of one scenario, whose matrices stand for those of all where only their graph matters."""
        return self

    @cached_property
    def has_misfit(self) -> bool:
        """Whether the objective is curved in the state alone, unlike a compliance. Gauss–Newton then models it."""
        plain = self.hessian(None)
        return plain.mixed.is_zero and (bool(plain.dense) or count(self.model.comm, plain.state.diagonal()) > 0)

    def check_finite(self) -> None:
        """Raise ``ProblemError`` if the problem cannot be evaluated here, at the first guess."""
        values = {
            "objective": [np.array([self.objective])],
            "equation": [self.residual],
            "constraint": [self.pointwise, self.integrals],
            "derivative of the objective": self.derivative,
            "derivative of an integral constraint": [rows.data for rows in self.integral_jacobian],
        }
        for name, parts in values.items():
            if count(self.model.comm, np.array([not np.isfinite(part).all() for part in parts])):
                raise ProblemError(
                    f"The {name} evaluates to NaN or infinity at the first guess. Check its data, and any "
                    "division, root or logarithm of a state or control that starts at zero."
                )

    def integral_change(self, dy: Array, du: Array) -> Array:
        by_state, by_control = self.integral_jacobian
        return summed(self.model.comm, by_state @ dy + by_control @ du)

    def integral_excess(self) -> Array:
        """Return by how much each integral lies above its limits, or if negative below them."""
        return self.integrals - np.clip(self.integrals, self.model.integral_lower, self.model.integral_upper)

    def acting(self, candidates: Array) -> Array:
        """Mark those of the ``candidates`` among the controls that enter the linearised state equation."""
        if not count(self.model.comm, candidates):
            return candidates
        probe = 1 + np.random.default_rng(0).random(len(self.y))
        return candidates & (self.jacobian.control.transpose_times(probe) != 0)

    def idle(self, candidates: Array, hessian: Hessian) -> Array:
        """Mark those of the ``candidates`` that change nothing but their L1 cost, as outside an indicator function."""
        idle = candidates & (self.derivative.control == 0)
        if not count(self.model.comm, idle):
            return idle
        idle &= ~self.acting(idle) & (abs(self.integral_jacobian.control).sum(axis=0) == 0)
        random = np.random.default_rng(0).random
        idle &= self.pointwise_jacobian.control.transpose_times(1 + random(len(self.pointwise))) == 0
        for term in hessian.dense:
            idle &= term(0 * self.y, 1 + random(len(self.u))).control == 0
        return idle

    def solve(self, rhs: Array, rtol: float, transpose: bool = False) -> Array:
        """Solve with c_y or its transpose, and count the solve."""
        self.model.solves["adjoint" if transpose else "tangent"] += 1
        return self.state_solver.solve(rhs, rtol, transpose)

    def reduced(self, partials: Pair, rtol: float) -> Array:
        """Return the derivative in the control of what has these ``partials``, when the state follows the control."""
        adjoint = self.solve(partials.state, rtol, transpose=True)
        return partials.control - self.jacobian.control.transpose_times(adjoint)

    def lagrangian_derivative(self, x: Iterate) -> Pair:
        """Return L_y and L_u for the multipliers of ``x``, without the bound multiplier."""
        return Pair(self.state_gradient(x), self.control_gradient(x))

    def state_gradient(self, x: Iterate) -> Array:
        """Return L_y alone."""
        return self.model.nullspace.compatible(self._lagrangian_part(x, 0))

    def control_gradient(self, x: Iterate) -> Array:
        """Return L_u alone."""
        return self._lagrangian_part(x, 1)

    def _lagrangian_part(self, x: Iterate, part: int) -> Array:
        gradient = self.pointwise_jacobian[part].add_transpose_times(x.pointwise, self.derivative[part].copy())
        self.jacobian[part].add_transpose_times(x.adjoint, gradient)
        if len(x.integral):
            gradient += x.integral @ self.integral_jacobian[part]
        return gradient


class Model(ABC):
    """A discrete optimal control problem.

    The ``weights`` are diagonal inner products that approximate the function-space ones whatever the
    mesh; ``control_mass`` is the exact one of the control. ``sparsity`` holds the β_i. On this rank, the
    state holds ``slots`` time slots or scenarios for each unknown of ``level``, time running fastest; the ranks of
    ``time_comm`` hold other slots. A time step has ``slots_per_step``.
    ``layouts`` are those of state, control and adjoint, in one scenario.
    """

    comm: Comm
    state_size: int
    state_weights: Array
    control_weights: Array
    control_mass: Operator
    lower: Array
    upper: Array
    sparsity: Array
    singularity: Singularity
    structure: Structure
    level: Level
    layouts: tuple[Layout, Layout, Layout]
    slots = slots_per_step = 1
    time_comm: Comm = MPI.COMM_SELF
    traits: Traits
    parts: Parts
    # The method of multipliers for an objective that has kinks: a continuation, as the optimisers define it.
    risk_stages: Any = None

    def __init__(self, prefix: str, heartbeat: Heartbeat) -> None:
        self.solves: Counter[str] = Counter()
        self.prefix, self.heartbeat = prefix, heartbeat
        self.pointwise_weights = np.zeros(0)
        # The share of the usual tolerance by which each pointwise constraint may be violated.
        self.pointwise_leeway = np.ones(1)
        self.integral_lower = self.integral_upper = np.zeros(0)
        self.integral_names: list[str] = []

    @abstractmethod
    def control_guess(self) -> Array:
        """Return the user's first guess of the control, within its bounds."""

    @abstractmethod
    def state_guess(self, u: Array | None) -> Array:
        """Return a state to start from, which may be improved for the control ``u`` if that is given."""

    @abstractmethod
    def at(self, y: Array, u: Array) -> Point:
        """Return the model evaluated at (y, u)."""

    def cheaply_at(self, y: Array, u: Array) -> Point:
        """Return the same point, which may lean on what was evaluated elsewhere."""
        return self.at(y, u)

    @abstractmethod
    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        """Return the state that solves c(y, u) = 0, or raise ``SolveFailure``.

        A guess that ``is_far`` has no better one behind it, so a failure is worth more effort to avoid.
        The error is measured with the ``scales`` of the fields, if they are known.
        """

    def solver_for(self, operator: Operator) -> LinearSolver:
        """Return a solver for a linearised state equation."""
        raise NotImplementedError

    def control_levels(self) -> list[Level | None]:
        """Return the spatial level of each control that is a field."""
        raise NotImplementedError

    @cached_property
    def cost_roots(self) -> dict[int, CostRoot]:
        """The known roots of the costs of controls, by the number of their segment."""
        return {}

    def describe_pointwise(self, values: Array) -> str:
        """Say which pointwise constraint has the largest of ``values``, and where."""
        return "a pointwise constraint"

    def control_product(self, name: str) -> Operator:
        """Return the matrix of an inner product of the control other than the model's own."""
        raise NotImplementedError

    def adjoint_pass(
        self, u: Array, rtol: float, direction: Array | None = None, gauss_newton: bool = False
    ) -> AdjointPass:
        """Return the time steps one by one, for a method that cannot store them all."""
        raise ProblemError("memory_budget applies only to a TransientProblem.")

    def roughly(self, rtol: float) -> AbstractContextManager[None]:
        """Within the block, a product with a derivative may have this error, if it takes a solve."""
        return nullcontext()

    def recentred(self, point: Point) -> Point:
        """Take in that an optimiser has come to a point. Return the one to go on from, if the model has changed."""
        return point

    def admits(self, u: Array, other: Array, is_foreseen: bool = False) -> bool:
        """Return whether a mesh that moves bears a step. One that ``is_foreseen`` by a model may be long."""
        return True

    def require_sound(self, y: Array, u: Array, is_stuck: bool = False) -> None:  # noqa: B027
        """Raise ``WornMesh`` if the cells of a mesh, and not the problem, hold the controls where they are."""

    def gentle(self, du: Array) -> Array:
        """Return a change of the controls, shortened where the model could not bear it."""
        return du

    def iterate_at(self, y: Array, u: Array) -> Iterate:
        """Return the iterate whose multipliers are all zero."""
        zeros = (np.zeros(len(like)) for like in (y, self.pointwise_weights, self.integral_lower, u))
        return Iterate(y, u, *zeros)

    def is_at_corner(self, u: Array) -> Array:
        """Mark the controls that are on a bound, or zero under an L1 cost."""
        return (u <= self.lower) | (u >= self.upper) | ((u == 0) & (self.sparsity > 0))

    def l1_cost(self, u: Array) -> float:
        return summed(self.comm, float(self.sparsity @ abs(u)))

    @property
    def nullspace(self) -> Nullspace:
        return self.singularity.state

    def _traits(self, **known: bool) -> Traits:
        """Return the traits, given those that the arrays do not show."""
        is_bounded, is_field = np.isfinite(self.lower) | np.isfinite(self.upper), ~self.structure.global_controls
        return Traits(
            has_bounds=count(self.comm, is_bounded | (self.sparsity > 0)) > 0,
            has_pointwise=summed(self.comm, len(self.pointwise_weights)) > 0,
            has_integrals=len(self.integral_lower) > 0,
            has_fields=count(self.comm, is_field) > 0,
            has_bounded_field=count(self.comm, is_field & is_bounded) > 0,
            **known,
        )

    @property
    def unknowns(self) -> int:
        """The size of the optimality system: state, control and adjoint."""
        return summed(self.comm, 2 * self.state_size + len(self.control_weights))
