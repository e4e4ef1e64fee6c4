"""The groups of rows that go beyond one optimum: questions after it, its accuracy, and shapes."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.comparisons import (
    FORWARD_NAMES,
    catalogue,
    compare,
    on_two_ranks,
)
from benchmarks.runner import ACCURACY, Bench, Job
from benchmarks.table import (
    faster,
    line,
    time_within,
)


def _beside_its_solve(bench: Bench, title: str, job: Job, against: str, limit: float) -> str:
    run = bench.once(job)
    solve = {"seconds": run["before"], "error": None} if "before" in run else {"failure": "not run"}
    return line(title, run, against, solve, time_within(limit))


def posteriors(bench: Bench) -> Iterator[str]:
    for name in ("aquifer", "permeability"):
        job = catalogue(name, 6).by("posterior")
        yield _beside_its_solve(bench, f"variances of {name}, 263k states", job, "its optimum", 2)
    job = catalogue("permeability", 4).by("posterior")
    rival = job.by("two_pass", rank=bench.once(job)["rank"])
    yield compare(bench, "variances of permeability, 17k states", job, "two-pass on pyadjoint", rival, faster(None))


def weights(bench: Bench) -> Iterator[str]:
    for start in (0.1, 10):
        job = catalogue("aquifer", 5).by("weight", name="deviation", start=start)
        yield _beside_its_solve(bench, f"the aquifer's weight from {start}, 66k states", job, "one solve", 3)


def loops(bench: Bench) -> Iterator[str]:
    jobs = {
        "heated plate, a cap, 20 steps": catalogue("heated_plate", 2, steps=20),
        "heat, bounds, 64² × 32": catalogue("heat", 3, steps=32, bound=15),
        "heat, a state bound, 64² × 32": catalogue("heat", 3, steps=32, limit=0.7),
    }
    for title, job in jobs.items():
        for words, single_step in (("a plan", False), ("a single step", True)):
            planned = job.by("closed_loop", plans=3, single_step=single_step)
            yield _beside_its_solve(bench, f"{title}: {words}", planned, "a cold solve", 0.2)


def schemes(bench: Bench) -> Iterator[str]:
    """Each scheme has as many stages in all as dG0 has steps."""
    for title, name, sizes in (
        ("heat, bounds, 64²", "heat", {"refine": 3, "bound": 15}),
        ("unsteady cavity, 16²", "unsteady_cavity", {"refine": 1}),
    ):
        plain = catalogue(name, steps=48, scheme="dG0", **sizes).by("objective")
        for scheme, stages in (("dG1", 2), ("dG2", 3), ("cG2", 2)):
            runs = bench.side_by_side(
                replace(plain, sizes={**plain.sizes, "scheme": scheme, "steps": 48 // stages}), plain
            )
            counts = " and ".join(f"{run.get('linear_iterations', 0) / run.get('solves', 1):.1f}" for run in runs)
            yield line(
                f"{title} × 48 stages: {scheme}",
                runs[0],
                "dG0",
                runs[1],
                time_within(2),
                remark=f"; {counts} iterations a solve",
            )


def orders(bench: Bench) -> Iterator[str]:
    def job(scheme: str, steps: int) -> Job:
        return catalogue("heat", 1, steps=steps, scheme=scheme).by("objective")

    exact = bench.once(job("dG2", 256))["objective"]

    def enough(scheme: str) -> Job:
        tried = (job(scheme, 2**k) for k in range(5, 16))
        return next(each for each in tried if abs(bench.once(each)["objective"] / exact - 1) < 1e-4)

    plain = enough("dG0")
    for scheme in ("dG1", "dG2", "cG2"):
        own = enough(scheme)
        title, against = f"heat, 16², to 1e-4 in J: {scheme} × {own.sizes['steps']}", f"dG0 × {plain.sizes['steps']}"
        yield compare(bench, title, own, against, plain, faster(5))


def estimates(bench: Bench) -> Iterator[str]:
    jobs = {"Poisson, 66k nodes": catalogue("poisson", 5), "heat, 32² × 32": catalogue("heat", 2, steps=32)}
    for title, job in (jobs | {"cavity, 9k velocity nodes": catalogue("cavity", 2)}).items():
        yield _beside_its_solve(bench, f"the estimate of {title}", job.by("estimated"), "its solve", 1)


def adaptivity(bench: Bench) -> Iterator[str]:
    """The exact value is that of a tighter adaptive run, with its estimate."""
    for kind, refine, first in (("corner", 5, 1e-5), ("point multiplier", 4, 1e-5), ("drag", 2, 1e-2)):
        job = Job("refinement", {"refine": refine, "kind": kind})
        rival, exact = bench.once(job.by("uniform")), bench.once(job.by("adaptive", tolerance=first))["exact"]
        tolerance = abs(exact - rival["value"])
        exact = bench.once(job.by("adaptive", tolerance=tolerance / 3))["exact"]
        ours = bench.once(job.by("adaptive", tolerance=abs(exact - rival["value"])))
        remark = f"; errors {abs(exact - ours['value']):.1e} and {abs(exact - rival['value']):.1e}"
        remark += f", with {ours['unknowns']:,} and {rival['unknowns']:,} unknowns"
        yield line(f"adaptive: {kind}", ours, "uniform", rival, faster(3), remark=remark)


def further_ranks(bench: Bench) -> Iterator[str]:
    jobs = {
        "variances of aquifer, 66k states": catalogue("aquifer", 5).by("posterior"),
        "heat, a state bound, 64² × 32: a plan": catalogue("heat", 3, steps=32, limit=0.7).by(
            "closed_loop", plans=3, single_step=False
        ),
        "heat, bounds, 64² × 24: dG1": catalogue("heat", 3, steps=24, bound=15, scheme="dG1").by("objective"),
        "the estimate of Poisson, 66k nodes": catalogue("poisson", 5).by("estimated"),
        "adaptive: point multiplier": Job("refinement", {"refine": 4, "kind": "point multiplier"}).by(
            "adaptive", tolerance=1e-6
        ),
    }
    for title, job in jobs.items():
        yield on_two_ranks(bench, title, job)


def shapes(bench: Bench) -> Iterator[str]:
    job = catalogue("free_boundary", 4).by("shape")
    title, forward = (
        "free boundary, 195k unknowns",
        bench.fastest(*(job.by("shape_forward", kind=k) for k in ("lu", "mg", "nested-mg"))),
    )
    yield compare(bench, title, job, f"forward ({FORWARD_NAMES[forward.options['kind']]})", forward, time_within(15))
    yield compare(bench, title, job, "direct", job.by("shape", preconditioner="direct"), faster(None))
    rival = job.by("shape_by_pyadjoint", fixed=1)
    yield compare(bench, title, job, "pyadjoint, L-BFGS", rival, faster(5))
    # The error of the objective is the square of that of the shape.
    rough = job.by("shape", rtol=ACCURACY**0.5)
    rival = job.by("shape_by_pyadjoint", fixed=1, objective=bench.once(job)["objective"])
    yield compare(bench, f"{title}, to 1e-6 in J", rough, "pyadjoint, L-BFGS", rival, faster(None))
    yield on_two_ranks(bench, title, job)


def matching_shape(bench: Bench) -> Iterator[str]:
    job, title = Job("travelling_disc", {"refine": 4}).by("shape"), "travelling disc, 131k unknowns"
    yield compare(bench, title, job, "pyadjoint, L-BFGS", job.by("shape_by_pyadjoint"), faster(5))


def shape_steps(bench: Bench) -> Iterator[str]:
    """Without nested iteration, so that each mesh takes all its steps itself."""
    yield "\n| Shape | Newton steps (Krylov iterations), by refinement from 0 |\n|---|---|"
    cases = [("torsion", {"start": "ellipse"}, 5), ("torsion", {"start": "square"}, 5), ("free_boundary", {}, 4)]
    for name, sizes, meshes in (*cases, ("least_drag", {}, 3), ("pipe_bend", {}, 2), ("bracket", {}, 2)):
        runs = (bench.once(catalogue(name, k, **sizes).by("shape", nested=False)) for k in range(meshes))
        counts = (
            run.get("failure") or f"{run['iterations']} ({run['linear_iterations']}){', fell back' * run['fell_back']}"
            for run in runs
        )
        yield f"| {' from the '.join([name, *sizes.values()])} | {', '.join(counts)} |"


GROUPS = (
    posteriors,
    weights,
    loops,
    schemes,
    orders,
    estimates,
    adaptivity,
    further_ranks,
    shapes,
    matching_shape,
    shape_steps,
)
