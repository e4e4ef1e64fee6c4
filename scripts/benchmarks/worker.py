"""One measurement in a process of its own. It reads its task from the environment and prints one JSON line."""

import json
import os
import signal
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks import cases, solvers
from benchmarks.overhead import EVENT, sampled
from benchmarks.runner import ACCURACY
from kktsolve.studies import reset_peak_memory, resident_megabytes


def measure(task: dict[str, Any]) -> dict[str, Any]:
    world, solve, build = MPI.COMM_WORLD, getattr(solvers, task["solver"]), getattr(cases, task["case"])
    reference = Path(task["reference"])
    best: Any = np.load(reference) if reference.exists() and world.size == 1 else None

    def error(control: np.ndarray) -> float:
        return float(np.linalg.norm(control - best) / np.linalg.norm(best))

    # A small run first compiles the kernels.
    small = {
        **task["sizes"],
        "refine": min(task["sizes"]["refine"] - 1, 1),
        **({"steps": 2} if "steps" in task["sizes"] else {}),
    }
    evaluations = iter([False] * 2)
    solve(build(**small), lambda control: next(evaluations, True), **task["options"])

    case = build(**task["sizes"])
    before = reset_peak_memory()
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(task["time_limit"])
    world.barrier()
    sampler: AbstractContextManager[dict[str, float]] = sampled() if task["is_profiled"] else nullcontext({})
    with PETSc.Log.Event(EVENT), sampler as shares:
        started, system_before = time.perf_counter(), os.times().system
        control = solve(case, lambda control: error(control) <= ACCURACY, **task["options"])
        seconds, system_seconds = time.perf_counter() - started, os.times().system - system_before
    signal.alarm(0)
    peak = resident_megabytes(peak=True)
    if task["is_reference"]:
        np.save(reference, control)
    return {
        "seconds": seconds,
        "system_seconds": system_seconds,
        "megabytes": world.allreduce(peak - before),
        "unknowns": cases.unknowns(case),
        "error": None if control is None or best is None else error(control),
        **shares,
    }


if __name__ == "__main__":
    figures = measure(json.loads(os.environ["KKTSOLVE_BENCHMARK_TASK"]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
