"""kktsolve and what a Firedrake user would pick instead. Each returns the control's coefficients, if it finds one.

Iterative rivals get the best stopping test there is: they end as soon as ``is_accurate`` says that
their control is as close to the reference as asked.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from firedrake import dx
from petsc4py import PETSc

import kktsolve as kkt
from benchmarks.accuracy import adaptive, estimated, objective, uniform  # noqa: F401
from benchmarks.cases import Case, problem_of
from benchmarks.coefficients import design_by_ipopt, inverse_by_tao  # noqa: F401
from benchmarks.forward import controls_of, simulate
from benchmarks.questions import closed_loop, posterior, two_pass, weight  # noqa: F401
from benchmarks.shapes import shape, shape_by_pyadjoint, shape_forward  # noqa: F401

Test = Callable[[np.ndarray], bool]


def coefficients(control: Any) -> np.ndarray:
    functions = control if isinstance(control, kkt.Trajectory | list) else [control]
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


def kktsolve(case: Case, is_accurate: Test, **options: Any) -> np.ndarray:
    case["problem"] = problem_of(case)
    result = kkt.solve(case["problem"], **{"rtol": 1e-6, **options})
    # The counts tell a change of the solver from a change of the machine's speed.
    counts = {"iterations": int(result.iterations), "linear_iterations": int(sum(result.linear_iterations))}
    counts["solves"] = len(result.linear_iterations)
    case["notes"] = {"preconditioner": result.preconditioner, "unknowns": result.unknowns, **counts}
    return coefficients(result.control if "control" in case else result.parameters)


BLOCK_SOLVERS = (
    (None, "fgmres"), ("augmented-lagrangian", "fgmres"), ("presb", "fgmres"), ("schur", "fgmres"), ("schur", "minres")
)  # fmt: skip


def linear_solves(case: Case, is_accurate: Test, limit: int) -> None:
    """Solve the KKT system at the optimum with the default and each block preconditioner, in ``limit`` iterations."""
    problem, rows = problem_of(case), []
    system = kkt.Linearisation(problem, kkt.solve(problem, rtol=1e-3, violation_tolerance=1e-3, verify=False))
    for name, krylov in BLOCK_SOLVERS:
        try:
            found = system.solve(name, krylov, solver_parameters={"ksp_max_it": limit})
            rows.append({key: value for key, value in vars(found).items() if key not in ("residuals", "solution")})
        except kkt.ProblemError:
            rows.append({})
    case["notes"] = {"unknowns": system.unknowns, "linear_solves": rows}


def forward(case: Case, is_accurate: Test, kind: str) -> None:
    simulate(case, case["controls"], kind)


class _Accurate(Exception):
    pass


def pyadjoint(case: Case, is_accurate: Test, optimiser: str) -> np.ndarray:
    """pyadjoint with reused factorisations, in variables scaled by the lumped mass (a diagonal Riesz map)."""
    adjoint = import_module("firedrake.adjoint")

    controls, space = controls_of(case), case["control"].function_space()
    # The row sums of quadratic elements vanish at the vertices, so the diagonal is lumped.
    diagonal = fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx, diagonal=True).dat.data_ro
    lumped = diagonal * fd.assemble(1 * dx(space.mesh())) / diagonal.sum(axis=0)
    scale = np.tile(lumped.ravel() / len(controls), len(controls)) ** -0.5
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        functional = adjoint.ReducedFunctional(
            simulate(case, controls, "lu", with_objective=True), [adjoint.Control(c) for c in controls]
        )
        adjoint.pause_annotation()
    latest = np.zeros(len(scale))

    def functions(x: np.ndarray) -> list[fd.Function]:
        return [fd.Function(space, val=part.reshape(lumped.shape)) for part in np.split(scale * x, len(controls))]

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        latest[:] = scale * x
        if is_accurate(latest):
            raise _Accurate
        return float(functional(functions(x))), scale * coefficients(functional.derivative())

    limits = [side / scale for side in case.get("control_bounds") or ()]
    with suppress(_Accurate):
        if optimiser == "L-BFGS-B":
            options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxiter": 10**5, "maxfun": 10**5}
            scipy.optimize.minimize(
                value_and_gradient,
                latest.copy(),
                jac=True,
                method=optimiser,
                bounds=np.transpose(limits) if limits else None,
                options=options,
            )
        else:
            _tao(
                value_and_gradient, lambda d: scale * coefficients(functional.hessian(functions(d))), len(scale), limits
            )
    return latest


def _tao(
    value_and_gradient: Callable[..., Any], hessian_times: Callable[..., Any], size: int, limits: list[np.ndarray]
) -> None:
    class Hessian:
        def mult(self, mat: Any, x: Any, y: Any) -> None:
            y.array[:] = hessian_times(x.array_r)

    def evaluate(tao: Any, x: Any, gradient: Any) -> float:
        try:
            value, gradient.array[:] = value_and_gradient(x.array_r)
        except _Accurate:
            # A zero gradient at a low value ends the iteration.
            value, gradient.array[:] = -1e30, 0
        except fd.ConvergenceError:
            value, gradient.array[:] = 1e30, 0
        return value

    tao = PETSc.TAO().create()
    tao.setType("bnls" if limits else "nls")
    tao.setObjectiveGradient(evaluate)
    tao.setHessian(lambda *_: None, PETSc.Mat().createPython((size, size), Hessian()).setUp())
    tao.setSolution(PETSc.Vec().createWithArray(np.zeros(size)))
    if limits:
        tao.setVariableBounds([PETSc.Vec().createWithArray(side) for side in limits])
    # The default start tries steps so long that a nonlinear state equation has no solution.
    for option in ("tao_nls_init_type", "tao_bnk_init_type"):
        PETSc.Options()[option] = "constant"
    PETSc.Options()["options_left"] = 0
    tao.setFromOptions()
    tao.getKSP().pc.setType("none")
    tao.getKSP().setTolerances(rtol=1e-2)
    tao.setTolerances(gatol=1e-300, grtol=0)
    tao.setMaximumIterations(500)
    tao.solve()


def ipopt(case: Case, is_accurate: Test) -> np.ndarray:
    """IPOPT, told that the problem is a quadratic programme."""
    import casadi

    y, u = case["state"], case["control"]
    free = np.setdiff1d(np.arange(y.function_space().dim()), case["bcs"][0].nodes)

    def matrix(form: Any) -> sp.csr_matrix:
        return sp.csr_matrix(fd.assemble(form).petscmat.getValuesCSR()[::-1])

    J_y, J_u = (fd.derivative(case["objective"], x) for x in (y, u))
    scale = float(len(free))
    hessian = scale * sp.block_diag(
        [matrix(fd.derivative(J_y, y))[free][:, free], matrix(fd.derivative(J_u, u))], "csc"
    )
    jacobian = sp.hstack(
        [matrix(fd.derivative(case["equation"], y))[free][:, free], matrix(fd.derivative(case["equation"], u))[free]],
        "csc",
    )
    slope = scale * np.append(fd.assemble(J_y).dat.data_ro[free], np.zeros(u.function_space().dim()))
    H, A, x = casadi.DM(hessian), casadi.DM(jacobian), casadi.MX.sym("x", len(slope))
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "hessian_constant": "yes",
        "jac_c_constant": "yes",
        "mu_strategy": "adaptive",
        "bound_relax_factor": 0,
    }
    programme = {"x": x, "f": casadi.dot(x, H @ x) / 2 + casadi.dot(slope, x), "g": A @ x}
    upper = np.append(np.full(len(free), case["state_bounds"][1]), np.full(len(slope) - len(free), np.inf))
    solution = casadi.nlpsol("qp", "ipopt", programme, {"ipopt": settings, "print_time": False})(
        lbg=0, ubg=0, ubx=upper
    )
    return solution["x"].full().ravel()[len(free) :]
