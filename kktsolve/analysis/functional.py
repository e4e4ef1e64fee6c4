"""The reduced functional, for users who bring their own optimiser."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError, SolverWarning, unknown_choice
from kktsolve.linalg.bridge import as_vec, shell_matrix
from kktsolve.methods import checked_options
from kktsolve.model.instance import BaseProblem
from kktsolve.optimisers.reduced.descent import evaluator_for
from kktsolve.optimisers.reduced.evaluation import Evaluation
from kktsolve.optimisers.reduced.geometry import InnerProduct
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array, anywhere, count, offsets

P = ParamSpec("P")
T = TypeVar("T")


def _with_its_own_data(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def guarded(self: Any, /, *arguments: P.args, **options: P.kwargs) -> T:
        with self._problem._working(), self._as_made():
            return method(self, *arguments, **options)

    return guarded


class ReducedFunctional:
    """j(u) = J(y(u), u), without the L1 cost, with the problem's data as they are when it is made.

    A control is a NumPy array of the unknowns that this rank owns: see ``guess``, ``vector`` and ``solution``. State,
    adjoint and factorisations at the latest control are reused in any order of calls.

    Parameters
    ----------
    problem
        Any problem without integral constraints or CVaR.
    gamma
        The weight of the penalty on pointwise constraints.
    inner_product, memory_budget, checkpointing
        As for the reduced methods of ``solve``.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> from scipy.optimize import minimize
    >>> j = kkt.ReducedFunctional(poisson.build(0))
    >>> bool(minimize(**j.for_scipy(), method="trust-ncg").fun < j(j.guess()))
    True
    """

    def __init__(
        self,
        problem: BaseProblem,
        *,
        inner_product: str = "L2",
        gamma: float | None = None,
        memory_budget: float | None = None,
        checkpointing: str = "windowing",
    ) -> None:
        options = {"inner_product": inner_product, "gamma": gamma, "memory_budget": memory_budget}
        checked_options("newton", {**options, "checkpointing": checkpointing})
        problem._require_fixed_domain("A ReducedFunctional")
        with problem._working():
            self._problem, self._instance = problem, problem._instance()
            self._model = model = self._instance.model
            if model.traits.has_pointwise and gamma is None:
                raise ProblemError("The problem has pointwise constraints, so its reduced functional needs a gamma.")
            if len(model.integral_lower):
                raise ProblemError("A reduced functional has no place for integral constraints. Use solve.")
            if model.traits.has_kinks:
                raise ProblemError("A reduced functional is smooth, and CVaR is not. Use solve.")
            if len(model.singularity.compatibility):
                message = (
                    "The state equation has a solution only for controls that keep it compatible. "
                    "For others, this functional adds the uniform source that it takes."
                )
                warnings.warn(message, SolverWarning, stacklevel=2)
            self._evaluate = evaluator_for(model, None, memory_budget, checkpointing)
            self._evaluate.penalty = (gamma or 0.0) * model.pointwise_weights
            self._product = InnerProduct(model, inner_product)
            self._guess, self._latest = model.control_guess(), None
            self._as_made = self._instance.frozen(may_store=memory_budget is None)

    def _at(self, u: Array) -> Any:
        u, comm = np.array(u, float), self._model.comm
        if anywhere(comm, u.shape != self._guess.shape):
            raise ProblemError("A control must be an array of the shape of ReducedFunctional.guess().")
        if self._latest is None or count(comm, u != self._latest.u):
            self._latest = self._evaluate(u)
        return self._latest

    def _stored(self, u: Array) -> Evaluation:
        if not isinstance(self._at(u), Evaluation):
            raise ProblemError("Sensitivities need the whole state in memory; leave out memory_budget.")
        return self._at(u)

    def guess(self) -> Array:
        """Return the problem's first guess of the control."""
        return self._guess.copy()

    @_with_its_own_data
    def vector(self, control: Any = None, parameters: Any = None) -> Array:
        """Return the array of given Functions or Trajectories, moved within the bounds."""
        return self._instance.iterate(Solution(control=control, parameters=parameters)).u

    @_with_its_own_data
    def solution(self, u: Array) -> Solution:
        """Return the state, control and adjoint at ``u`` as Functions or Trajectories."""
        return self._instance.solution(self._at(u).iterate)

    @_with_its_own_data
    def __call__(self, u: Array) -> float:
        return self._at(u).value

    @_with_its_own_data
    def derivative(self, u: Array, by: str = "adjoint") -> Array:
        """Return the partial derivatives, ``by`` one ``"adjoint"`` solve or by ``"sensitivities"``."""
        if by not in ("adjoint", "sensitivities"):
            raise unknown_choice("way to differentiate", by, ("adjoint", "sensitivities"))
        return self._at(u).derivative.copy() if by == "adjoint" else self._stored(u).derivative_by_sensitivities()

    @_with_its_own_data
    def gradient(self, u: Array) -> Array:
        """Return the derivative's Riesz representative in the inner product."""
        return self._product.riesz(self._at(u).derivative)

    @_with_its_own_data
    def hessian_product(self, u: Array, direction: Array, gauss_newton: bool = False) -> Array:
        """Return the derivative of ``derivative`` along a direction."""
        return self._at(u).hessian_times(np.asarray(direction, float), gauss_newton)

    @_with_its_own_data
    def hessian(self, u: Array, gauss_newton: bool = False) -> Array:
        """Return the whole dense Hessian, for one tangent solve per control."""
        return self._stored(u).full_hessian(gauss_newton)

    def _refuse_l1(self) -> None:
        if count(self._model.comm, self._model.sparsity):
            raise ProblemError("This optimiser needs a smooth functional, but the problem has an L1 cost.")

    def for_scipy(self) -> dict[str, Any]:
        """Return ``fun``, ``x0``, ``jac``, ``hessp`` and, if any, ``bounds`` for ``scipy.optimize.minimize``.

        SciPy works in the Euclidean inner product. Under MPI every rank runs it on the whole vector.
        """
        self._refuse_l1()
        model, comm = self._model, self._model.comm
        owned = slice(*offsets(comm, len(self._guess))[comm.rank : comm.rank + 2])

        def whole(part: Array) -> Array:
            return np.concatenate(comm.allgather(part))

        arguments = {
            "fun": lambda x: self(x[owned]),
            "x0": whole(self._guess),
            "jac": lambda x: whole(self.derivative(x[owned])),
            "hessp": lambda x, direction: whole(self.hessian_product(x[owned], direction[owned])),
        }
        return (
            {**arguments, "bounds": np.column_stack([whole(model.lower), whole(model.upper)])}
            if model.traits.has_bounds
            else arguments
        )

    def for_tao(self, tao_type: str | None = None) -> PETSc.TAO:
        """Return a TAO that is ready to solve. Its ``getSolution().array`` is a control."""
        self._refuse_l1()
        model, comm = self._model, self._model.comm
        tao = PETSc.TAO().create(comm)
        tao.setType(tao_type or ("bntr" if model.traits.has_bounds else "nls"))
        tao.setSolution(as_vec(comm, self.guess()).copy())
        centre = self.guess()

        def value_and_derivative(_: PETSc.TAO, x: PETSc.Vec, derivative: PETSc.Vec) -> float:
            derivative.array_w[:] = self.derivative(x.array_r)
            return self(x.array_r)

        def move_hessian(_: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
            centre[:] = x.array_r
            matrix.assemble()

        tao.setObjectiveGradient(value_and_derivative)
        tao.setHessian(move_hessian, shell_matrix(comm, len(centre), lambda step: self.hessian_product(centre, step)))
        if tao.getKSP():
            tao.getKSP().pc.setType("none")
        if model.traits.has_bounds:
            tao.setVariableBounds(
                [as_vec(comm, np.clip(side, -1e300, 1e300)).copy() for side in (model.lower, model.upper)]
            )
        return tao
