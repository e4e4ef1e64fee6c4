"""Measure kktsolve beside its rivals, and print a Markdown table.

Every measurement runs in a fresh process with a warm kernel cache. It includes assembly and set-up,
but not building the mesh. Memory is the growth of the peak resident size over that span.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.runner import Bench, Job
from benchmarks.table import HEADER, Target, faster, line, memory_line, memory_within, time_within

_FORWARD_KINDS = {"lu": "direct", "mg": "multigrid"}
# A reduced method gets this many times as long as the full-space one: at the smaller size, and at the larger.
_PATIENCE, _PATIENCE_WHEN_LARGE = 8, 1


def catalogue(name: str, refine: int, **sizes: Any) -> Job:
    return Job("catalogue", {"name": name, "refine": refine, **sizes})


def compare(bench: Bench, title: str, ours: Job, against: str, theirs: Job, *targets: Target) -> str:
    our_run, their_run = bench.side_by_side(ours, theirs)
    return line(title, our_run, against, their_run, *targets)


def price(bench: Bench, title: str, job: Job, limit: float | None, kinds: Iterable[str] = _FORWARD_KINDS) -> str:
    """Return the line that gives the time of an optimum in forward solves at its control."""
    bench.once(job)
    best = bench.fastest(*(job.by("forward", kind=kind) for kind in kinds))
    return compare(bench, title, job, f"forward ({_FORWARD_KINDS[best.options['kind']]})", best, time_within(limit))


def _reduced(bench: Bench, job: Job, patience: float, methods: Iterable[str] = ("newton", "lbfgs")) -> Job:
    limit = patience * bench.once(job).get("seconds", 1)
    return bench.fastest(*(job.by("kktsolve", method=method).within(limit) for method in methods))


def beside_reduced(
    bench: Bench, title: str, job: Job, smaller: Job | None = None, factor: float | None = None
) -> Iterator[str]:
    """Yield the line of the best reduced method. A timeout counts only if it converges on the ``smaller`` problem."""
    if not bench.has_reduced:
        return
    small_rival = None if smaller is None else _reduced(bench, smaller, _PATIENCE)
    if small_rival is None:
        rival = _reduced(bench, job, _PATIENCE)
    else:
        rival = _reduced(bench, job, _PATIENCE_WHEN_LARGE, [small_rival.options["method"]])
    ours, theirs = bench.side_by_side(job, rival)
    against = f"`{rival.options['method']}`"
    if "failure" not in theirs:
        yield line(title, ours, against, theirs, faster(factor))
    elif smaller is None or small_rival is None or "failure" in bench.once(small_rival):
        yield line(title, ours, against, theirs, remark="not counted: never seen to converge")
    else:
        remark = f"; {faster(None).ratio(*bench.side_by_side(smaller, small_rival))} when smaller"
        yield line(title, ours, against, theirs, faster(factor), remark=remark)


def on_two_ranks(bench: Bench, title: str, job: Job) -> str:
    return compare(bench, f"{title}, two ranks", replace(job, ranks=2), "one rank", job, faster(1.5))


def cavity(bench: Bench) -> Iterator[str]:
    small, large, title = catalogue("cavity", 2), catalogue("cavity", 3), "cavity, bounds, 90k"
    bench.solve_tightly(small)
    yield compare(
        bench, title, small, "`direct`", small.by("kktsolve", preconditioner="direct", nested=False), faster(4)
    )
    yield compare(bench, title, small, "`direct`, nested", small.by("kktsolve", preconditioner="direct"), faster(4))
    yield from beside_reduced(bench, title, small, factor=4)
    yield on_two_ranks(bench, title, small)
    yield price(bench, title := "cavity, bounds, 360k", large, 3)
    yield from beside_reduced(bench, title, large, small)
    yield on_two_ranks(bench, title, large)


UNSTEADY = catalogue("unsteady_cavity", 2, steps=40)


def unsteady(bench: Bench) -> Iterator[str]:
    bounded = catalogue("unsteady_cavity", 2, steps=40, bound=0.5)
    yield price(bench, title := "unsteady cavity, bounds, 32² × 40", bounded, 15)
    yield from beside_reduced(bench, title, bounded)
    yield price(bench, title := "unsteady cavity, no constraints, 32² × 40", UNSTEADY, 10)
    yield memory_line(title, bench.once(UNSTEADY), 1060)
    yield from beside_reduced(bench, title, UNSTEADY)
    yield on_two_ranks(bench, title, UNSTEADY)


def unsteady_large(bench: Bench) -> Iterator[str]:
    job, smaller = catalogue("unsteady_cavity", 3, steps=80), catalogue("unsteady_cavity", 1, steps=20)
    yield price(bench, title := "unsteady cavity, no constraints, 64² × 80", job, 10)
    yield memory_line(title, bench.once(job), 10_000)
    yield from beside_reduced(bench, title, job, smaller)


def unsteady_3d(bench: Bench) -> Iterator[str]:
    job, smaller = (
        catalogue("unsteady_cavity", *sizes[:1], steps=sizes[1], dimension=3, nu=0.01) for sizes in ((1, 56), (0, 10))
    )
    yield price(bench, title := "unsteady cavity, no constraints, 8³ × 56", job, 15)
    yield memory_line(title, bench.once(job), 12_000)
    yield from beside_reduced(bench, title, job, smaller)


def _wake(bench: Bench, refine: int, control: str, limit: float) -> Iterator[str]:
    job, title = (
        catalogue("wake", refine, steps=50, control=control),
        f"wake, {control}, no constraints, refine {refine}",
    )
    yield price(bench, title, job, limit, _FORWARD_KINDS if refine else ["lu"])
    yield from beside_reduced(bench, title, job, catalogue("wake", 0, steps=12, horizon=0.24, control=control))


def wake(bench: Bench) -> Iterator[str]:
    yield from _wake(bench, 0, "force", 12)


def wake_wall(bench: Bench) -> Iterator[str]:
    yield from _wake(bench, 0, "wall", 25)


def wake_refined(bench: Bench) -> Iterator[str]:
    yield from _wake(bench, 1, "force", 12)
    yield from _wake(bench, 1, "wall", 25)


def wake_steps(bench: Bench) -> Iterator[str]:
    many, few = (catalogue("wake", 0, steps=steps, control="force") for steps in (400, 50))
    yield compare(
        bench, "wake, force, no constraints, 400 steps", many, "50 steps", few, time_within(10), memory_within(9)
    )


def own_mesh(bench: Bench) -> Iterator[str]:
    for title, cells, dimension, factor in (
        ("64², 90k", 64, 2, None),
        ("8³, 36k", 8, 3, None),
        ("14³, 198k", 14, 3, 3),
    ):
        job, smaller = (
            Job("cavity_without_hierarchy", {"refine": 1, "cells": n, "dimension": dimension})
            for n in (cells, cells // 2)
        )
        title = f"cavity, no constraints, no hierarchy, {title}"
        bench.once(job)
        yield compare(bench, title, job, "`direct`", job.by("kktsolve", preconditioner="direct"), faster(factor))
        yield from beside_reduced(bench, title, job, smaller)


def step(bench: Bench) -> Iterator[str]:
    for reynolds in (200, 400):
        job, title = (
            Job("backward_step", {"refine": 3, "reynolds": reynolds}),
            f"backward step, no constraints, Re {reynolds}",
        )
        bench.once(job)
        yield compare(bench, title, job, "`direct`", job.by("kktsolve", preconditioner="direct"), faster(1))
        yield from beside_reduced(bench, title, job)


def heat(bench: Bench) -> Iterator[str]:
    variants: list[tuple[str, dict[str, float], float]] = [
        ("bounds", {"bound": 15}, 20), ("state bound", {"limit": 0.7}, 50), ("no constraints", {}, 8)
    ]  # fmt: skip
    for words, constraint, limit in variants:
        job, title = catalogue("heat", 4, steps=64, **constraint), f"heat, {words}, 128² × 64"
        yield price(bench, title, job, limit, ["lu"])
    yield on_two_ranks(bench, title, job)


def poisson(bench: Bench) -> Iterator[str]:
    def problem(refine: int, **sizes: Any) -> Job:
        return Job("poisson", {"refine": refine, **sizes})

    yield price(bench, "Poisson, bounds, 263k nodes", problem(6, alpha=1e-6, bound=100), 10)
    bench.solve_tightly(job := problem(5, alpha=1e-6, bound=100))
    rival = bench.fastest(*(job.by("pyadjoint", optimiser=name) for name in ("L-BFGS-B", "TAO")))
    yield compare(
        bench, "Poisson, bounds, 66k nodes", job, f"pyadjoint, {rival.options['optimiser']}", rival, faster(None)
    )
    bench.solve_tightly(job := problem(5, alpha=1e-4, limit=0.5).by("kktsolve", violation_tolerance=1e-10))
    yield compare(bench, "Poisson, state bound, 66k nodes", job, "IPOPT", job.by("ipopt"), faster(10))
    yield price(bench, "Poisson, no constraints, 1M nodes", problem(7, alpha=1e-6), 4, ["mg", "lu"])


def _beside_rivals(
    bench: Bench, title: str, jobs: tuple[Job, Job], rivals: dict[str, Any], factor: float
) -> Iterator[str]:
    """Yield a line for each rival, which gets a little longer than it would take to miss the target."""
    job, smaller = jobs
    for against, (solver, options) in rivals.items():
        ours, theirs = bench.side_by_side(smaller, smaller.by(solver, **options).within(120))
        remark = f"; {faster(None).ratio(ours, theirs)} when smaller"
        rival = job.by(solver, **options).within(1.1 * factor * bench.once(job).get("seconds", 1))
        yield line(title, bench.once(job), against, bench.once(rival), faster(factor), remark=remark)


def permeability(bench: Bench) -> Iterator[str]:
    job, smaller, title = catalogue("permeability", 6), catalogue("permeability", 2), "permeability, 263k states"
    bench.solve_tightly(smaller)
    yield price(bench, title, job, 30)
    rivals = {
        "`newton`": ("kktsolve", {"method": "newton", "inner_product": "H1"}),
        "pyadjoint, TAO Newton": ("inverse_by_tao", {"optimiser": "ntr"}),
        "pyadjoint, TAO L-BFGS": ("inverse_by_tao", {"optimiser": "lmvm"}),
    }
    yield from _beside_rivals(bench, title, (job, smaller), rivals, 5)


def double_pipe(bench: Bench) -> Iterator[str]:
    """At this q all methods find the same optimum on the smaller mesh, so that their accuracy can be compared."""
    job, smaller = (catalogue("double_pipe", refine, q=0.01, first_q=None) for refine in (4, 1))
    bench.solve_tightly(smaller)
    rivals = {"`newton`": ("kktsolve", {"method": "newton"}), "pyadjoint, IPOPT": ("design_by_ipopt", {})}
    yield from _beside_rivals(bench, "double pipe, q = 0.01, 126k states", (job, smaller), rivals, 1)


def scenarios(bench: Bench) -> Iterator[str]:
    few, job = (catalogue("robust_heating", 5, scenarios=number) for number in (16, 64))
    title, forward = "robust heating, no constraints, 64 scenarios × 66k nodes", "forward, for each scenario"
    bench.once(job)
    best = bench.fastest(*(job.by("forward", kind=kind) for kind in _FORWARD_KINDS))
    yield compare(bench, title, job, f"{forward} ({_FORWARD_KINDS[best.options['kind']]})", best, time_within(6))
    yield compare(bench, title, job, "16 scenarios", few, time_within(4.4), memory_within(4.4))
    yield compare(bench, f"{title}, two groups", replace(job, ranks=2), "one group", job, faster(1.6))


def risk(bench: Bench) -> Iterator[str]:
    few, many = (catalogue("robust_heating", 3, scenarios=number, level=0.9) for number in (16, 256))
    title = "robust heating, CVaR, 256 scenarios × 4k nodes"
    yield compare(bench, title, many, "16 scenarios", few, time_within(17.6), memory_within(17.6))


_GROUPS = (
    cavity,
    unsteady,
    unsteady_large,
    unsteady_3d,
    wake,
    wake_wall,
    wake_refined,
    wake_steps,
    own_mesh,
    step,
    heat,
    poisson,
    permeability,
    double_pipe,
    scenarios,
    risk,
)
ROWS: dict[str, Callable[[Bench], Iterator[str]]] = {row.__name__.replace("_", "-"): row for row in _GROUPS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--time-limit", type=int, default=1500, metavar="SECONDS", help="for any run (default: 1500)")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each short job (default: 3)")
    parser.add_argument("--no-reduced", action="store_true", help="skip the reduced methods, which take longest")
    arguments = parser.parse_args()
    if set(arguments.rows) - set(ROWS):
        parser.error(f"the rows are: {', '.join(ROWS)}")
    if min(arguments.time_limit, arguments.repeats) < 1:
        parser.error("--time-limit and --repeats must be at least 1")
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        parser.error("run this without mpiexec; it starts the jobs that need several ranks itself")
    print(HEADER)
    for name in arguments.rows or ROWS:
        with tempfile.TemporaryDirectory() as folder:
            # A machine's speed drifts, so no group of rows reuses the runs of an earlier one.
            bench = Bench(Path(folder), arguments.time_limit, arguments.repeats, not arguments.no_reduced)
            for text in ROWS[name](bench):
                print(text, flush=True)


if __name__ == "__main__":
    main()
