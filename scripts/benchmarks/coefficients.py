"""pyadjoint on problems whose control is a coefficient, with the settings that suit them best."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from petsc4py import PETSc

from benchmarks.cases import Case
from benchmarks.forward import controls_of, simulate

_LARGEST_EXPONENT = 10


def taped_functional(case: Case) -> Any:
    adjoint, (control,) = import_module("firedrake.adjoint"), controls_of(case)
    control.assign(case["control"])
    if readings := case.get("observations"):
        cloud = fd.VertexOnlyMesh(control.function_space().mesh(), readings.points)
        given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0), val=readings.values.ravel().copy())
        data = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(given)
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        value = simulate(case, [control], "lu", with_objective=True)
        if readings:
            seen = fd.assemble(fd.interpolate(case["state"], data.function_space()))
            value = value + fd.assemble(float(readings.weights[0]) / 2 * (seen - data) ** 2 * dx)
        functional = adjoint.ReducedFunctional(value, adjoint.Control(control))
        adjoint.pause_annotation()
    return functional


class _Shell:
    """A PETSc matrix that applies a function."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.function(x.array_r)


def inverse_by_tao(case: Case, is_accurate: Callable[[np.ndarray], bool], optimiser: str) -> np.ndarray:
    """Newton–CG in a trust region (``"ntr"``) or L-BFGS (``"lmvm"``), in the H1 inner product."""
    functional, space = taped_functional(case), case["control"].function_space()
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    gram = fd.assemble((inner(grad(trial), grad(test)) + trial * test) * dx).petscmat
    latest, unit = np.zeros(space.dim()), float(functional.functional)

    def function(x: np.ndarray) -> fd.Function:
        return fd.Function(space, val=x.copy())

    def evaluate(tao: Any, x: Any, gradient: Any) -> float:
        latest[:] = x.array_r
        if is_accurate(latest):
            # A zero gradient at a low value ends the iteration.
            gradient.zeroEntries()
            return -1e30
        # The first trial steps are so long that the state equation would be singular.
        if abs(latest).max() > _LARGEST_EXPONENT:
            gradient.zeroEntries()
            return 10.0
        value = float(functional(function(latest)))
        gradient.array[:] = functional.derivative().dat.data_ro / unit
        return value / unit

    tao = PETSc.TAO().create()
    tao.setType(optimiser)
    tao.setObjectiveGradient(evaluate)
    tao.setSolution(gram.createVecRight())
    options = PETSc.Options()
    options["options_left"] = 0
    if optimiser == "ntr":
        hessian = _Shell(lambda d: functional.hessian(function(d)).dat.data_ro / unit)

        tao.setHessian(lambda *_: None, PETSc.Mat().createPython(gram.getSize(), hessian).setUp(), gram)
        options["tao_trust0"] = 1
        options["tao_ntr_init_type"], options["tao_ntr_pc_type"] = "constant", "cholesky"
        options["tao_ntr_pc_factor_mat_solver_type"], options["tao_ntr_ksp_rtol"] = "cholmod", 1e-2
    else:
        tao.setLMVMH0(gram)
        options["tao_lmvm_mat_lmvm_hist_size"] = 100
        riesz = tao.getLMVMH0KSP()
        riesz.setType("preonly")
        riesz.pc.setType("cholesky")
        riesz.pc.setFactorSolverType("cholmod")
    tao.setFromOptions()
    tao.setTolerances(gatol=1e-300, grtol=0)
    tao.setMaximumIterations(5000)
    tao.setMaximumFunctionEvaluations(20000)
    tao.solve()
    return latest


def design_by_ipopt(case: Case, is_accurate: Callable[[np.ndarray], bool]) -> np.ndarray:
    """IPOPT with a limited-memory Hessian, as pyadjoint drives it, in variables scaled by the lumped mass."""
    import casadi

    functional, space = taped_functional(case), case["control"].function_space()
    weights = fd.assemble(fd.TestFunction(space) * dx).dat.data_ro.copy()
    scale, latest, size = weights**-0.5, np.zeros(space.dim()), space.dim()

    def value(x: Any) -> float:
        control = scale * x.full().ravel()
        if not np.array_equal(control, latest):
            latest[:] = control
            case["value"] = float(functional(fd.Function(space, val=control)))
        return float(case["value"])

    def wrapped(name: str, shapes: tuple[list[Any], list[Any]], call: Callable[..., Any], **more: Any) -> Any:
        methods = {
            "get_n_in": lambda self: len(shapes[0]),
            "get_n_out": lambda self: len(shapes[1]),
            "get_sparsity_in": lambda self, index: casadi.Sparsity.dense(*shapes[0][index]),
            "get_sparsity_out": lambda self, index: casadi.Sparsity.dense(*shapes[1][index]),
            "eval": lambda self, arguments: call(*arguments),
        }
        callback = type(name, (casadi.Callback,), methods | more)()
        callback.construct(name, {})
        return callback

    def value_and_slope(x: Any, _: Any) -> list[Any]:
        return [value(x), scale * functional.derivative().dat.data_ro]

    objective = wrapped("objective", ([(size, 1)], [(1, 1)]), lambda x: [value(x)])
    slope = wrapped("slope", ([(size, 1), (0, 1)], [(1, 1), (size, 1)]), value_and_slope)
    outputs = [(size, 1), (1, 1), (1, 1), (size, 1), (1, 1), (0, 0)]
    stop = wrapped("stop", (outputs, [(1, 1)]), lambda x, *_: [int(is_accurate(scale * x.full().ravel()))])
    x = casadi.MX.sym("x", size)
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "hessian_approximation": "limited-memory"}
    options = {"ipopt": settings, "grad_f": slope, "iteration_callback": stop, "print_time": False, "no_nlp_grad": True}
    programme = {"x": x, "f": objective(x), "g": casadi.dot(casadi.DM(weights * scale), x)}
    lower, upper = (side / scale for side in case["control_bounds"])
    solution = casadi.nlpsol("design", "ipopt", programme, options | {"calc_lam_p": False})(
        x0=case["control"].dat.data_ro / scale, lbx=lower, ubx=upper, ubg=case["constraints"][0].upper
    )
    return scale * solution["x"].full().ravel()
