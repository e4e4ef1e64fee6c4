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
from firedrake import dx, inner
from petsc4py import PETSc

import kktsolve as kkt
from benchmarks.cases import Case, problem_of

Test = Callable[[np.ndarray], bool]
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,
}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
CYCLE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "mg", "mg_coarse": MUMPS}
VANKA = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-4,
    "pc_type": "mg",
    "mg_coarse": MUMPS,
    "mg_levels": {
        "ksp_type": "gmres",
        "ksp_max_it": 3,
        "ksp_convergence_test": "skip",
        "pc_type": "python",
        "pc_python_type": "firedrake.ASMVankaPC",
        "pc_vanka_construct_dim": 0,
        "pc_vanka_exclude_subspaces": "1",
        "pc_vanka_backend": "tinyasm",
    },
}


def coefficients(control: Any) -> np.ndarray:
    functions = control if isinstance(control, kkt.Trajectory | list) else [control]
    return np.concatenate([function.dat.data_ro.ravel() for function in functions])


def kktsolve(case: Case, is_accurate: Test, **options: Any) -> np.ndarray:
    return coefficients(kkt.solve(problem_of(case), **{"rtol": 1e-6, **options}).control)


def _pressure_nullspace(space: Any) -> Any:
    parts = [
        space.sub(i) if space.sub(i).value_shape else fd.VectorSpaceBasis(constant=True, comm=space.comm)
        for i in range(len(space))
    ]
    return fd.MixedVectorSpaceBasis(space, parts)


def _simulate(case: Case, controls: list[fd.Function], parameters: dict[str, Any], with_objective: bool) -> Any:
    """Solve the state equation in plain Firedrake, and return the objective."""
    y, u, equation, bcs = (case[key] for key in ("state", "control", "equation", "bcs"))
    space, (v,) = y.function_space(), equation.arguments()
    old, old_u, is_trapezoidal = fd.Function(space), fd.Function(u.function_space()), case.get("scheme") == "cG1"
    step = float(case["times"][1]) if "times" in case else 1.0
    if "times" in case:
        earlier = fd.replace(equation, {y: old, u: old_u})
        equation = inner(y - old, v) * fd.Constant(1 / step) * dx + (
            0.5 * equation + 0.5 * earlier if is_trapezoidal else equation
        )
        y.assign(case["initial"])
    if len(space) > 1 or is_trapezoidal:
        nullspace = _pressure_nullspace(space) if len(space) > 1 else None
        problem = fd.NonlinearVariationalProblem(equation, y, bcs)
        solver = fd.NonlinearVariationalSolver(
            problem, nullspace=nullspace, solver_parameters={"snes_rtol": 1e-10, **parameters}
        )
    else:
        linear = fd.replace(equation, {y: fd.TrialFunction(space)})
        problem = fd.LinearVariationalProblem(fd.lhs(linear), fd.rhs(linear), y, bcs, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)

    value = 0.0
    for index, control in enumerate(controls):
        old.assign(y), old_u.assign(u), u.assign(control)
        if index or not is_trapezoidal:
            solver.solve()
        if with_objective:
            is_end = is_trapezoidal and index in (0, len(controls) - 1)
            value = value + (step / 2 if is_end else step) * fd.assemble(case["objective"])
    return value


def _controls(case: Case) -> list[fd.Function]:
    count = len(case["times"]) - (case.get("scheme") != "cG1") if "times" in case else 1
    return [fd.Function(case["control"].function_space()) for _ in range(count)]


def forward(case: Case, is_accurate: Test, kind: str) -> None:
    is_flow = len(case["state"].function_space()) > 1
    parameters = {"lu": MUMPS if is_flow else CHOLESKY, "mg": VANKA if is_flow else CYCLE}[kind]
    _simulate(
        case, [control.assign(0 if is_flow else 1) for control in _controls(case)], parameters, with_objective=False
    )


def mumps(case: Case, is_accurate: Test, alpha: float | None = None) -> np.ndarray:
    """Newton's method with MUMPS's LDLᵀ on the KKT system. Given α, the control is eliminated by hand as u = p / α."""
    y, u, space = case["state"], case["control"], case["state"].function_space()
    Z = fd.MixedFunctionSpace([*space, *space, *([] if alpha else [u.function_space()])])
    w, size, root = fd.Function(Z), space.value_size, (alpha or 1.0) ** 0.5

    def field(first: int, count: int) -> Any:
        return fd.as_vector([w[first + i] for i in range(count)]) if count > 1 else w[first]

    # The adjoint is divided by √α, which balances the system.
    control = field(size if alpha else 2 * size, u.function_space().value_size) / fd.Constant(root)
    parts = {y: field(0, size), u: control, case["equation"].arguments()[0]: field(size, size)}
    lagrangian = fd.Constant(1 / root) * fd.replace(case["objective"], parts) + fd.replace(case["equation"], parts)
    bcs = [
        fd.DirichletBC(Z.sub(i), value, bc.sub_domain)
        for bc in case["bcs"]
        for i, value in ((0, bc._original_arg), (len(space), 0))
    ]
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(fd.derivative(lagrangian, w), w, bcs),
        nullspace=_pressure_nullspace(Z) if size > 1 else None,
        solver_parameters={**MUMPS, "pc_type": "cholesky", "snes_type": "newtonls" if size > 1 else "ksponly"},
    )

    def found() -> np.ndarray:
        return coefficients(w.subfunctions[len(space) if alpha else -1]) / root

    def verdict(snes: Any, iteration: int, norms: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        return reasons.CONVERGED_ITS if iteration and is_accurate(found()) else reasons.ITERATING

    if size > 1:
        solver.snes.setConvergenceTest(verdict)
    solver.solve()
    return found()


class _Accurate(Exception):
    pass


def pyadjoint(case: Case, is_accurate: Test, optimiser: str) -> np.ndarray:
    """pyadjoint with reused factorisations, in variables scaled by the lumped mass (a diagonal Riesz map)."""
    adjoint = import_module("firedrake.adjoint")

    controls, space = _controls(case), case["control"].function_space()
    scale = np.tile(fd.assemble(fd.TestFunction(space) * dx).dat.data_ro / len(controls), len(controls)) ** -0.5
    parameters = {"ksp_type": "preonly", "pc_type": "lu"} if case.get("scheme") else CHOLESKY
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        functional = adjoint.ReducedFunctional(
            _simulate(case, controls, parameters, True), [adjoint.Control(c) for c in controls]
        )
        adjoint.pause_annotation()
    latest = np.zeros(len(scale))

    def functions(x: np.ndarray) -> list[fd.Function]:
        return [fd.Function(space, val=part) for part in np.split(scale * x, len(controls))]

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
