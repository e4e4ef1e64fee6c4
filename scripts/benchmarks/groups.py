"""The groups of rows: which problems are measured, at which sizes, and against what."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from benchmarks import further_groups
from benchmarks.comparisons import (
    DIRECT,
    FORWARD_KINDS,
    FORWARD_NAMES,
    PATIENCE,
    SECONDS_WHEN_SMALLER,
    Rivals,
    beside_reduced,
    beside_rivals,
    catalogue,
    compare,
    on_two_ranks,
    price,
)
from benchmarks.runner import Bench, Job
from benchmarks.table import (
    BLOCKS_HEADER,
    SCALING_HEADER,
    blocks_line,
    faster,
    fullest_rank_within,
    line,
    memory_line,
    memory_within,
    scaling_line,
    time_within,
)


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
    yield price(bench, title, large, None, ["nested-lu", "nested-mg"])
    yield memory_line(title, bench.once(large), 540)
    yield on_two_ranks(bench, title, large)
    yield compare(bench, f"{title}, four ranks", replace(large, ranks=4), "one rank", large, fullest_rank_within(0.33))
    one, two = (bench.command("run cavity", ranks) for ranks in (1, 2))
    yield line("`kktsolve run cavity`, two ranks", two, "one rank", one, faster(1.3))


def unsteady(bench: Bench) -> Iterator[str]:
    title, job = "unsteady cavity, bounds", catalogue("unsteady_cavity", 2, steps=40, bound=0.5)
    yield price(bench, f"{title}, 32² × 40", job, 15)
    yield from beside_reduced(bench, f"{title}, 16² × 20", catalogue("unsteady_cavity", 1, steps=20, bound=0.5))
    small, job = (catalogue("unsteady_cavity", refine, steps=10 * 2**refine) for refine in (1, 2))
    yield price(bench, title := "unsteady cavity, no constraints, 32² × 40", job, 10)
    yield from beside_reduced(bench, title, job, small)
    yield memory_line(title, bench.once(job), 1060)
    yield on_two_ranks(bench, title, job)
    in_time = replace(job, sizes={**job.sizes, "has_groups": True}, ranks=2)
    yield compare(bench, f"{title}, two time ranks", in_time, "one rank", job, faster(1.6))
    bench.solve_tightly(small)
    rivals: Rivals = {"pyadjoint, L-BFGS-B": ("pyadjoint", {"optimiser": "L-BFGS-B"})}
    yield from beside_rivals(bench, title, job, small, rivals, 5.5, None)


def unsteady_large(bench: Bench) -> Iterator[str]:
    large = catalogue("unsteady_cavity", 3, steps=80)
    yield price(bench, title := "unsteady cavity, no constraints, 64² × 80", large, 10)
    yield memory_line(title, bench.once(large), 10_000)


def unsteady_3d(bench: Bench) -> Iterator[str]:
    job, smaller = (
        catalogue("unsteady_cavity", refine, steps=steps, dimension=3, nu=0.01) for refine, steps in ((1, 56), (0, 10))
    )
    yield price(bench, title := "unsteady cavity, no constraints, 8³ × 56", job, 15)
    yield memory_line(title, bench.once(job), 12_000)
    yield from beside_reduced(bench, "unsteady cavity, no constraints, 4³ × 10", smaller)


def _wake(bench: Bench, control: str, alpha: float, limit: float) -> Iterator[str]:
    title = f"wake, {control}, α = {alpha}, no constraints"
    for refine in (0, 1):
        job = catalogue("wake", refine, steps=50, control=control, alpha=alpha)
        yield price(bench, f"{title}, refine {refine}", job, limit, FORWARD_KINDS if refine else ["lu"])
    short = catalogue("wake", 0, steps=12, horizon=0.24, control=control, alpha=alpha)
    yield from beside_reduced(bench, f"{title}, refine 0, 12 steps", short)


def wake(bench: Bench) -> Iterator[str]:
    yield from _wake(bench, "force", 0.01, 12)
    many, few = (catalogue("wake", 0, steps=steps, control="force", alpha=0.01) for steps in (400, 50))
    title = "wake, force, α = 0.01, no constraints, 400 steps"
    yield compare(bench, title, many, "50 steps", few, time_within(10), memory_within(9))


def wake_bounded(bench: Bench) -> Iterator[str]:
    bounded, free = (catalogue("wake", 0, steps=50, **bound) for bound in ({"bound": 1}, {}))
    yield compare(bench, "wake, force, α = 0.01, bounds", bounded, "no constraints", free, time_within(2))


def wake_wall(bench: Bench) -> Iterator[str]:
    yield from _wake(bench, "wall", 1, 25)
    # The cheap control may not be found in time, so it borrows the forward solve of the dear one.
    cheap, dear = (catalogue("wake", 0, steps=50, control="wall", alpha=alpha) for alpha in (0.01, 1))
    forward, title = dear.by("forward", kind="lu"), "wake, wall, α = 0.01, no constraints, refine 0"
    cheap = cheap.within(3 * (limit := 60) * bench.once(forward)["seconds"])
    yield compare(bench, title, cheap, "forward (direct)", forward, time_within(limit))


def own_mesh(bench: Bench) -> Iterator[str]:
    title = "cavity, no constraints, no hierarchy"
    job, smaller, in_3d, smaller_in_3d = (
        Job("cavity_without_hierarchy", {"refine": 1, "cells": cells, "dimension": dimension})
        for cells, dimension in ((64, 2), (32, 2), (14, 3), (7, 3))
    )
    yield from beside_rivals(bench, f"{title}, 64², 106k", job, smaller, DIRECT, PATIENCE, None)
    yield from beside_reduced(bench, f"{title}, 64², 106k", job, smaller)
    yield from beside_rivals(bench, f"{title}, 14³, 198k", in_3d, smaller_in_3d, DIRECT, 3.3, 3)
    yield from beside_reduced(bench, f"{title}, 7³, 24k", smaller_in_3d)


def step(bench: Bench) -> Iterator[str]:
    """The flow has several optima, and the methods need not find the same one."""
    for reynolds in (200, 400):
        job, smaller = (Job("backward_step", {"refine": refine, "reynolds": reynolds}) for refine in (3, 2))
        title = f"backward step, no constraints, Re {reynolds}"
        yield from beside_rivals(bench, f"{title}, 91k", job, smaller, DIRECT, PATIENCE, 1)
        yield from beside_reduced(bench, f"{title}, 23k", smaller)


def heat(bench: Bench) -> Iterator[str]:
    variants: list[tuple[str, dict[str, float], float]] = [
        ("no constraints", {}, 8), ("state bound", {"limit": 0.7}, 45), ("bounds", {"bound": 15}, 16)
    ]  # fmt: skip
    for words, constraint, limit in variants:
        job, title = catalogue("heat", 4, steps=64, **constraint), f"heat, {words}, 128² × 64"
        yield price(bench, title, job, limit, ["lu"])
    yield on_two_ranks(bench, title, job)
    bench.solve_tightly(smaller := catalogue("heat", 2, steps=16, bound=15))
    rivals: Rivals = {"pyadjoint, L-BFGS-B": ("pyadjoint", {"optimiser": "L-BFGS-B"})}
    yield from beside_rivals(bench, title, job, smaller, rivals, 5.5, None)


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


def permeability(bench: Bench) -> Iterator[str]:
    job, smaller, title = catalogue("permeability", 6), catalogue("permeability", 2), "permeability, 263k states"
    bench.solve_tightly(smaller)
    yield price(bench, title, job, 30)
    yield price(bench, title, job, None, ["nested-mg"])
    yield on_two_ranks(bench, title, job)
    variants = (smaller.by("inverse_by_tao", optimiser=name) for name in ("ntr", "lmvm"))
    tao = bench.fastest(*(variant.within(SECONDS_WHEN_SMALLER) for variant in variants))
    rivals: Rivals = {
        "`newton`": ("kktsolve", {"method": "newton", "inner_product": "H1"}),
        f"pyadjoint, TAO `{tao.options['optimiser']}`": (tao.solver, tao.options),
    }
    yield from beside_rivals(bench, title, job, smaller, rivals, 5.5, 5)


def double_pipe(bench: Bench) -> Iterator[str]:
    """At this q all methods find the same optimum on the smaller mesh, so that their accuracy can be compared."""
    job, smaller = (catalogue("double_pipe", refine, q=0.01, first_q=None) for refine in (3, 1))
    bench.solve_tightly(smaller)
    rivals: Rivals = {"`newton`": ("kktsolve", {"method": "newton"}), "pyadjoint, IPOPT": ("design_by_ipopt", {})}
    yield from beside_rivals(bench, "double pipe, q = 0.01, 32k states", job, smaller, rivals, 1.5, 1)


def scenarios(bench: Bench) -> Iterator[str]:
    few, job = (catalogue("robust_heating", 5, scenarios=number) for number in (16, 64))
    title, forward = "robust heating, no constraints, 64 scenarios × 66k nodes", "forward, for each scenario"
    bench.once(job)
    best = bench.fastest(*(job.by("forward", kind=kind) for kind in FORWARD_KINDS))
    yield compare(bench, title, job, f"{forward} ({FORWARD_NAMES[best.options['kind']]})", best, time_within(6))
    yield compare(bench, title, job, "16 scenarios", few, time_within(4.4), memory_within(4.4))
    in_groups = replace(job, sizes={**job.sizes, "has_groups": True}, ranks=2)
    yield compare(bench, f"{title}, two groups", in_groups, "one group", job, faster(1.6))


def risk(bench: Bench) -> Iterator[str]:
    few, many = (catalogue("robust_heating", 3, scenarios=number, level=0.9) for number in (16, 64))
    title = "robust heating, CVaR, 64 scenarios × 4k nodes"
    yield compare(bench, title, many, "16 scenarios", few, time_within(4.4), memory_within(4.4))


def integrals(bench: Bench) -> Iterator[str]:
    for words, upper in (("idle", 10), ("active", 0.3)):
        few, many = (Job("limited_means", {"refine": 4, "boxes": boxes, "upper": upper}) for boxes in (5, 10))
        yield compare(bench, f"100 {words} integral constraints, 17k nodes", many, "25", few, time_within(4))
    for words, upper in (("idle", 10), ("active", 0.05)):
        few, many = (
            Job("limited_scenarios", {"refine": 1, "scenarios": number, "upper": upper}) for number in (20, 80)
        )
        yield compare(
            bench, f"an {words} constraint in 80 scenarios", many, "20", few, time_within(4), memory_within(4)
        )


def many_steps(bench: Bench) -> Iterator[str]:
    yield price(
        bench, "one number over 2,000 steps of 49 states", Job("one_number", {"refine": 0, "steps": 2000}), 10, ["lu"]
    )


def weak_scaling(bench: Bench) -> Iterator[str]:
    """Each rank has the same number of unknowns. The ranks may outnumber the cores, since no time is taken."""
    yield SCALING_HEADER
    for ranks, base, refine in ((1, 16, 2), (4, 16, 3), (8, 23, 3), (16, 16, 4)):
        job = Job("refined_cavity", {"refine": refine, "base": base}, ranks=ranks)
        yield scaling_line("cavity, bounds", ranks, bench.once(job))
    for ranks, refine, steps in ((1, 3, 32), (4, 4, 32), (8, 4, 64), (16, 5, 32)):
        job = replace(catalogue("heat", refine, steps=steps, bound=15), ranks=ranks)
        yield scaling_line("heat, bounds", ranks, bench.once(job))


def blocks(bench: Bench) -> Iterator[str]:
    """One linear solve at the optimum, to 1e-6."""
    everywhere = {"bound": None, "depth": 1}
    jobs = {
        "cavity, ν = 1/100, α = 1e-2": catalogue("cavity", 2, **everywhere),
        "cavity, ν = 1/500, α = 1e-1": catalogue("cavity", 2, nu=0.002, alpha=0.1, **everywhere),
        "cavity, ν = 1/100, α = 1e-6": catalogue("cavity", 2, alpha=1e-6, **everywhere),
        "cavity, bounds": catalogue("cavity", 2),
        "cavity, bounds, two ranks": replace(catalogue("cavity", 2), ranks=2),
        "cavity, a state constraint": catalogue("cavity", 2, backflow=0.02, **everywhere),
        "unsteady cavity, bounds": catalogue("unsteady_cavity", 1, steps=20, bound=0.5),
        "Poisson": catalogue("poisson", 5),
        "heat": catalogue("heat", 3, steps=32),
    }
    yield BLOCKS_HEADER
    for title, job in jobs.items():
        yield blocks_line(title, bench.once(job.by("linear_solves", limit=100)))


_GROUPS = (
    cavity,
    unsteady,
    unsteady_large,
    unsteady_3d,
    wake,
    wake_bounded,
    wake_wall,
    own_mesh,
    step,
    heat,
    poisson,
    permeability,
    double_pipe,
    scenarios,
    risk,
    integrals,
    many_steps,
    weak_scaling,
    blocks,
    *further_groups.GROUPS,
)
ROWS: dict[str, Callable[[Bench], Iterator[str]]] = {row.__name__.replace("_", "-"): row for row in _GROUPS}
