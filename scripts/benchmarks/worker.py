"""One measurement in a process of its own. It reads its task from the environment and prints one JSON line."""

import json
import os
import signal
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import kktsolve as kkt
from benchmarks import cases, solvers
from benchmarks.forward import controls_of
from benchmarks.runner import ACCURACY
from kktsolve.analysis.studies import reset_peak_memory, resident_megabytes
from kktsolve.kkt.defaults import declarations
from kktsolve.model import memory
from kktsolve.model.claims import CERTIFICATE_EVENT
from kktsolve.runtime.parallel import REDUCTION_EVENT

_WHOLE = "Benchmark"


def _estimate(problem: Any, preconditioner: str | None) -> dict[str, float]:
    with problem._working():
        model = problem._instance().model
        estimate = declarations(preconditioner).needed_bytes if preconditioner else memory.stored_states
        return {"estimate": estimate(model, memory.Sizes.of(model)) / 1e6}


def _seconds_of_certificates() -> float:
    return float(PETSc.Log.Event(CERTIFICATE_EVENT).getPerfInfo()["time"])


def _work() -> dict[str, float]:
    """Return what ``-log_view`` counts for this rank."""
    whole, ours = (PETSc.Log.Event(name).getPerfInfo() for name in (_WHOLE, REDUCTION_EVENT))
    reductions = whole["numReductions"] + ours["count"]
    return {
        "flops": whole["flops"],
        "messages": whole["numMessages"],
        "bytes": whole["messageLength"],
        "reductions": reductions,
    }


def measure(task: dict[str, Any]) -> dict[str, Any]:
    world, solve, build = MPI.COMM_WORLD, getattr(solvers, task["solver"]), getattr(cases, task["case"])
    reference = Path(task["reference"])
    best: Any = np.load(reference) if reference.exists() and world.size == 1 else None

    def error(control: np.ndarray) -> float:
        return float(np.linalg.norm(control - best) / np.linalg.norm(best))

    # A small run first compiles the kernels.
    sizes, options = task["sizes"], task["options"]
    small = {**sizes, "steps": 2} if "steps" in sizes else dict(sizes)
    small |= {"scenarios": 2} if "scenarios" in sizes else {}
    small |= {"boxes": 2} if "boxes" in sizes else {}
    small["refine"] = 0 if "cells" in sizes or sizes["refine"] < 2 else 1
    if sizes.get("name") == "wake":
        small |= {"horizon": 0.04, "spin_up": 0.04}
    evaluations, case = iter([False] * 2), build(**small)
    if task["solver"] == "forward":
        case["controls"] = controls_of(case)
    with (
        warnings.catch_warnings(action="ignore"),
        suppress(kkt.ConvergenceError, kkt.ProblemError, fd.ConvergenceError),
    ):
        limits = {"nested": True, "max_iterations": 3} if task["solver"] == "kktsolve" else {}
        solve(case, lambda control: next(evaluations, True), **{**options, **limits})

    case = build(**sizes)
    if task["solver"] == "forward":
        case["controls"] = controls_of(case, best)
    before = reset_peak_memory()
    PETSc.Log.begin()
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(task["time_limit"])
    world.barrier()
    with warnings.catch_warnings(record=True) as caught, PETSc.Log.Event(_WHOLE):
        started = time.perf_counter()
        control = solve(case, lambda control: error(control) <= ACCURACY, **options)
        seconds = time.perf_counter() - started
    signal.alarm(0)
    peak = resident_megabytes(peak=True)
    if best is None and control is not None and world.size == 1:
        np.save(reference, control)
    return {
        "seconds": seconds,
        "certificate": _seconds_of_certificates() / seconds,
        "megabytes": world.allreduce(peak - before),
        "fullest": world.allreduce(peak - before, MPI.MAX),
        **{name: world.allreduce(value, MPI.MAX) for name, value in _work().items()},
        "error": None if control is None or best is None else error(control),
        "fell_back": any("Moving to" in str(warning.message) for warning in caught),
        **case.get("notes", {}),
        **(_estimate(case["problem"], case["notes"]["preconditioner"]) if "problem" in case else {}),
    }


if __name__ == "__main__":
    figures = measure(json.loads(os.environ["KKTSOLVE_BENCHMARK_TASK"]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
