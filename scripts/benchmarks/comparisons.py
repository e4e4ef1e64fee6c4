"""The kinds of comparison, each of which gives a line of the table."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from benchmarks.runner import Bench, Job
from benchmarks.table import (
    Target,
    faster,
    line,
    time_within,
)

FORWARD_NAMES = {"lu": "direct", "mg": "multigrid", "nested-lu": "nested, direct", "nested-mg": "nested, multigrid"}
FORWARD_KINDS = "lu", "mg"
# A reduced method gets this many times our time. On the smaller of two problems, another rival gets so many seconds.
PATIENCE, SECONDS_WHEN_SMALLER = 12, 120
DIRECT = {"`direct`": ("kktsolve", {"preconditioner": "direct"})}

Rivals = dict[str, tuple[str, dict[str, Any]]]


def catalogue(name: str, refine: int, **sizes: Any) -> Job:
    return Job("catalogue", {"name": name, "refine": refine, **sizes})


def compare(bench: Bench, title: str, ours: Job, against: str, theirs: Job, *targets: Target) -> str:
    our_run, their_run = bench.side_by_side(ours, theirs)
    return line(title, our_run, against, their_run, *targets)


def price(bench: Bench, title: str, job: Job, limit: float | None, kinds: Iterable[str] = FORWARD_KINDS) -> str:
    """Return the line that gives the time of an optimum in forward solves at its control."""
    bench.once(job)
    best = bench.fastest(*(job.by("forward", kind=kind) for kind in kinds))
    return compare(bench, title, job, f"forward ({FORWARD_NAMES[best.options['kind']]})", best, time_within(limit))


def _beside(bench: Bench, title: str, against: str, pairs: list[tuple[Job, Job]], factor: float | None) -> str:
    """``pairs`` has ours and a rival, then both when smaller. A timeout counts only if the rival converges there."""
    ours, theirs = bench.side_by_side(*pairs[0])
    if "failure" not in theirs:
        return line(title, ours, against, theirs, faster(factor))
    small, small_rival = bench.side_by_side(*pairs[1])
    if "failure" in small_rival:
        return line(title, ours, against, theirs, remark="not counted: never seen to converge")
    remark = f"; {faster(None).ratio(small, small_rival)} when smaller"
    return line(title, ours, against, theirs, faster(factor), remark=remark)


def _patiently(bench: Bench, job: Job, rival: Job, patience: float) -> Job:
    """Return the rival with a time limit that is a multiple of our time."""
    return rival.within(patience * bench.once(job).get("seconds", 1))


def beside_reduced(
    bench: Bench, title: str, job: Job, smaller: Job | None = None, factor: float | None = None
) -> Iterator[str]:
    """Yield the line of the better reduced method. That is chosen on the ``smaller`` problem, if there is one."""
    if bench.has_reduced:
        trial = smaller or job
        methods = (trial.by("kktsolve", method=method) for method in ("newton", "lbfgs"))
        best = bench.fastest(*(_patiently(bench, trial, method, PATIENCE) for method in methods))
        rival = _patiently(bench, job, job.by("kktsolve", **best.options), PATIENCE)
        yield _beside(bench, title, f"`{best.options['method']}`", [(job, rival), (trial, best)], factor)


def beside_rivals(
    bench: Bench, title: str, job: Job, smaller: Job, rivals: Rivals, patience: float, factor: float | None
) -> Iterator[str]:
    for against, (solver, options) in rivals.items():
        pairs = [
            (job, _patiently(bench, job, job.by(solver, **options), patience)),
            (smaller, smaller.by(solver, **options).within(SECONDS_WHEN_SMALLER)),
        ]
        yield _beside(bench, title, against, pairs, factor)


def on_two_ranks(bench: Bench, title: str, job: Job) -> str:
    return compare(bench, f"{title}, two ranks", replace(job, ranks=2), "one rank", job, faster(1.5))
