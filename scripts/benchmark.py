"""Measure kktsolve beside its rivals, and print a Markdown table.

Every measurement runs in a fresh process with a warm kernel cache. It includes assembly and set-up,
but not building the mesh. Memory is the growth of the peak resident size over that span.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.runner import Bench, Job
from benchmarks.table import HEADER, Target, cell, faster, leaner, line, memory_within, time_within


def problem(case: str, refine: int, **sizes: Any) -> Job:
    return Job(case, {"refine": refine, **sizes})


POISSON = problem("poisson", 7, alpha=1e-6)
CAVITY = problem("cavity", 3, alpha=1e-2)
HEAT = problem("heat", 4, alpha=1e-6, steps=64)
LARGE_HEAT = problem("heat", 5, alpha=1e-6, steps=52)
_FORWARD_KINDS = {"lu": "direct", "mg": "multigrid"}


def compare(bench: Bench, title: str, ours: Job, against: str, theirs: Job, *targets: Target) -> str:
    our_run, their_run = bench.side_by_side(ours, theirs)
    return line(title, our_run, against, their_run, *targets)


def forward_of(bench: Bench, job: Job) -> tuple[str, Job]:
    best = bench.fastest(*(job.by("forward", kind=kind) for kind in _FORWARD_KINDS))
    return f"forward ({_FORWARD_KINDS[best.options['kind']]})", best


def poisson(bench: Bench) -> Iterator[str]:
    for alpha in (1e-2, 1e-6):
        bench.solve_tightly(job := problem("poisson", 7, alpha=alpha))
        yield compare(bench, f"Poisson, 1M nodes, α = {alpha:.0e}", job, *forward_of(bench, POISSON), time_within(4))
    bench.solve_tightly(job := problem("poisson", 6, alpha=1e-6))
    title, whole, condensed = "Poisson, 263k nodes, α = 1e-06", job.by("mumps"), job.by("mumps", alpha=1e-6)
    yield compare(bench, title, job, "MUMPS", whole, faster(8), leaner(3))
    yield compare(bench, title, job, "MUMPS, control eliminated", condensed, faster(None), leaner(None))


def bounds(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(job := problem("poisson", 6, alpha=1e-6, bound=100))
    yield compare(bench, "bounds, 263k nodes, α = 1e-06", job, *forward_of(bench, job), time_within(10))
    for alpha, bound, factor in ((1e-2, 1, 10), (1e-6, 100, 100)):
        bench.solve_tightly(job := problem("poisson", 5, alpha=alpha, bound=bound))
        rival = bench.fastest(*(job.by("pyadjoint", optimiser=name) for name in ("L-BFGS-B", "TAO")))
        against = f"pyadjoint, {rival.options['optimiser']}"
        yield compare(bench, f"bounds, 66k nodes, α = {alpha:.0e}", job, against, rival, faster(factor))


def state_bound(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(job := problem("poisson", 5, alpha=1e-4, limit=0.5).by("kktsolve", violation_tolerance=1e-10))
    yield compare(bench, "state bound, 66k nodes", job, "IPOPT", job.by("ipopt"), faster(10))


def cavity(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(CAVITY)
    title = "cavity, 297k unknowns"
    yield compare(bench, title, CAVITY, *forward_of(bench, CAVITY), time_within(6))
    yield compare(bench, title, CAVITY, "MUMPS, control eliminated", CAVITY.by("mumps", alpha=1e-2), faster(1.5))


def cavity_3d(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(job := problem("cavity", 3, alpha=1e-2, dimension=3))
    rival = job.by("mumps", alpha=1e-2)
    yield compare(bench, "3D cavity, 225k unknowns", job, "MUMPS, control eliminated", rival, faster(5), leaner(3))


def heat(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(HEAT)
    title = "heat, 128² × 64, α = 1e-06"
    yield compare(bench, title, HEAT, *forward_of(bench, HEAT), time_within(10))
    yield compare(bench, title, HEAT, "pyadjoint, L-BFGS-B", HEAT.by("pyadjoint", optimiser="L-BFGS-B"), faster(30))


def burgers(bench: Bench) -> Iterator[str]:
    bench.solve_tightly(job := problem("burgers", 1))
    rival = job.by("pyadjoint", optimiser="TAO")
    yield compare(bench, "Burgers, 80 × 80", job, "pyadjoint, Newton–CG", rival, faster(20))


def ranks(bench: Bench) -> Iterator[str]:
    jobs = {"Poisson, 1M nodes": POISSON, "heat, 128² × 64": HEAT, "heat, 256² × 52": LARGE_HEAT}
    for title, job in jobs.items():
        yield compare(bench, f"{title}, two ranks", replace(job, ranks=2), "one rank", job, faster(1.6))
    job = POISSON.by("forward", kind="mg")
    yield compare(
        bench, "plain Firedrake's forward Poisson, two ranks", replace(job, ranks=2), "one rank", job, faster(None)
    )


def growth(bench: Bench) -> Iterator[str]:
    """The meshes do not give exactly ten times the unknowns, so the limits are scaled."""
    pairs = {
        "Poisson, 1M nodes": (POISSON, problem("poisson", 5, alpha=1e-6, cells=10)),
        "bounds, 1M nodes": (
            problem("poisson", 7, alpha=1e-6, bound=100),
            problem("poisson", 5, alpha=1e-6, bound=100, cells=10),
        ),
        "cavity, 297k unknowns": (CAVITY, problem("cavity", 1, alpha=1e-2)),
        "heat, 256² × 52": (LARGE_HEAT, problem("heat", 4, alpha=1e-6, steps=21)),
    }
    for title, jobs in pairs.items():
        large, small = bench.side_by_side(*jobs)
        factor = large.get("unknowns", 0) / small["unknowns"]
        targets = time_within(1.3 * factor), memory_within(1.1 * factor)
        yield line(title, large, f"{factor:.1f} times fewer unknowns", small, *targets)


def overhead(bench: Bench) -> Iterator[str]:
    for title, job in {
        "Poisson, 1M nodes": POISSON,
        "cavity, 297k unknowns": CAVITY,
        "heat, 256² × 52": LARGE_HEAT,
    }.items():
        run = bench.once(replace(job, is_profiled=True))
        shares = "; ".join(
            f"{words} {run[key]:.0%}{' **missed**' * (run[key] >= 0.15)}"
            for key, words in (("interpreter", "interpreter"), ("unlogged", "outside compiled events"))
        )
        shares += f"; operating system {run['system_seconds'] / run['seconds']:.0%}"
        yield f"| {title}, profiled | {cell(run)} | | | {shares} | < 15% |"


ROWS: dict[str, Callable[[Bench], Iterator[str]]] = {
    row.__name__.replace("_", "-"): row
    for row in (poisson, bounds, state_bound, cavity, cavity_3d, heat, burgers, ranks, growth, overhead)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--time-limit", type=int, default=400, metavar="SECONDS", help="for each rival (default: 400)")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each short job (default: 3)")
    arguments = parser.parse_args()
    if set(arguments.rows) - set(ROWS):
        parser.error(f"the rows are: {', '.join(ROWS)}")
    if min(arguments.time_limit, arguments.repeats) < 1:
        parser.error("--time-limit and --repeats must be at least 1")
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        parser.error("run this without mpiexec; it starts the jobs that need several ranks itself")
    print(HEADER)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.rows or ROWS:
            # A machine's speed drifts, so no group of rows reuses the runs of an earlier one.
            bench = Bench(Path(folder), arguments.time_limit, arguments.repeats)
            for text in ROWS[name](bench):
                print(text, flush=True)


if __name__ == "__main__":
    main()
