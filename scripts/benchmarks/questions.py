"""What comes after an optimum. Each of these times only its own part, and notes the solve that came before it."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg

import kktsolve as kkt
from benchmarks.cases import Case, problem_of
from benchmarks.coefficients import taped_functional
from kktsolve.cli.questions import constant_named
from kktsolve.problem.arguments import as_list

_OVERSAMPLING = 20


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def posterior(case: Case, is_accurate: Any) -> None:
    problem = problem_of(case)
    result = kkt.solve(problem, rtol=1e-6)

    def work() -> int:
        found = kkt.Posterior(problem, result)
        found.variance()
        return len(found.eigenvalues)

    rank, seconds = _timed(work)
    case["notes"] = {"seconds": seconds, "before": result.seconds, "rank": rank, "certificate": 0}


def two_pass(case: Case, is_accurate: Any, rank: int) -> None:
    """The eigenpairs alone, by the randomised method of Saibaba, Lee and Kitanidis on pyadjoint's Hessian."""
    kkt.solve(problem_of(case), rtol=1e-6)
    space, control = case["control"].function_space(), case["control"]

    def work() -> None:
        functional = taped_functional(case)
        functional.derivative()
        cost = fd.assemble(fd.derivative(fd.derivative(case["objective"], control), control))
        solver = fd.LinearSolver(
            cost, solver_parameters={"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
        )

        def by_cost(row: np.ndarray) -> np.ndarray:
            return fd.assemble(fd.action(cost, fd.Function(space, val=row.copy()))).dat.data_ro

        def by_misfit(row: np.ndarray) -> np.ndarray:
            return functional.hessian(fd.Function(space, val=row.copy())).dat.data_ro - by_cost(row)

        def solved(row: np.ndarray) -> np.ndarray:
            solver.solve(found := fd.Function(space), fd.Cofunction(space.dual(), val=row))
            return found.dat.data_ro

        probes = np.random.default_rng(0).normal(size=(min(rank + _OVERSAMPLING, space.dim()), space.dim()))
        basis = np.linalg.qr(np.transpose([solved(by_misfit(row)) for row in probes]))[0].T
        scipy.linalg.eigh(*(basis @ np.transpose([*map(times, basis)]) for times in (by_misfit, by_cost)))

    case["notes"] = {"seconds": _timed(work)[1], "certificate": 0}


def weight(case: Case, is_accurate: Any, name: str, start: float) -> None:
    """The solve for comparison is a cold one at the weight that was found."""
    problem = problem_of(case)
    unknowns = [(function, function.copy(deepcopy=True)) for function in (case["state"], case["control"])]
    constant = constant_named(problem, name).assign(start)
    seconds = _timed(lambda: kkt.choose_weight(problem, constant, "discrepancy", rtol=1e-6))[1]
    for function, first in unknowns:
        function.assign(first)
    case["notes"] = {"seconds": seconds, "before": kkt.solve(problem, rtol=1e-6).seconds, "certificate": 0}


def closed_loop(case: Case, is_accurate: Any, plans: int, single_step: bool) -> None:
    """The mean over some plans after the first, with a disturbance of 1% of each step's change, beside cold solves."""
    problem, seconds, cold = problem_of(case), [], []
    unknowns = [(each, each.copy(deepcopy=True)) for each in [case["state"], *as_list(case["control"])]]
    controller, state = kkt.Controller(problem, single_step=single_step), case["initial"]
    for _ in range(plans + 1):
        plan, spent = _timed(lambda: controller.step(state))  # noqa: B023
        for function, first in unknowns:
            function.assign(first)
        again = problem_of({**case, "times": plan.state.times, "initial": state})
        cold.append(kkt.solve(again, rtol=1e-6, verify=False).seconds)
        seconds.append(spent)
        before, after = kkt.simulate(problem, plan, initial=state, times=plan.state.times[:2]).state
        state = after.assign(after - 0.01 * (after - before))
    case["notes"] = {"seconds": float(np.mean(seconds[1:])), "before": float(np.mean(cold[1:])), "certificate": 0}
