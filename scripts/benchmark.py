"""Measure kktsolve beside its rivals, and print a Markdown table. Usage: python scripts/benchmark.py [ROW...]

Every measurement runs in a fresh process with a warm kernel cache. It includes assembly and set-up,
but not building the mesh. Memory is the growth of the peak resident size over that span.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Figures = dict[str, Any]


class Bench:
    def __init__(self, folder: Path, time_limit: int) -> None:
        self.folder, self.time_limit = folder, time_limit
        self.done: dict[str, Figures] = {}

    def run(
        self, case: dict[str, Any], solver: str = "kktsolve", ranks: int = 1, is_reference: bool = False, **options: Any
    ) -> Figures:
        sizes = {key: value for key, value in case.items() if key != "case"}
        reference = self.folder / f"{'-'.join(map(str, case.values()))}.npy"
        task = {"case": case["case"], "sizes": sizes, "solver": solver, "options": options, "reference": str(reference)}
        text = json.dumps(
            {**task, "is_reference": is_reference, "time_limit": self.time_limit * (5 if solver == "kktsolve" else 1)}
        )
        if (key := f"{ranks}{text}") not in self.done:
            launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
            environment = {**os.environ, "KKTSOLVE_BENCHMARK_TASK": text}
            words = [*launcher, sys.executable, "-m", "benchmarks.worker"]
            finished = subprocess.run(words, cwd=Path(__file__).parent, env=environment, capture_output=True, text=True)
            if finished.returncode == -signal.SIGALRM:
                self.done[key] = {"seconds": self.time_limit, "failure": "out of time"}
            elif finished.returncode == -signal.SIGKILL:
                self.done[key] = {"failure": "out of memory"}
            elif solver != "kktsolve" and "ConvergenceError" in finished.stderr:
                self.done[key] = {"failure": "did not converge"}
            elif finished.returncode:
                raise SystemExit(f"{solver} failed on {case}:\n{finished.stderr}")
            else:
                self.done[key] = json.loads(finished.stdout.splitlines()[-1])
            print(f"{case} {solver} {options} on {ranks}: {self.done[key]}", file=sys.stderr, flush=True)
        return self.done[key]

    def ours(self, case: dict[str, Any], **options: Any) -> Figures:
        tighter = {key: value / 100 for key, value in options.items()}
        self.run(case, is_reference=True, rtol=1e-9, **tighter)
        return self.run(case, **options)

    def best(self, case: dict[str, Any], solver: str, option: str, choices: tuple[str, ...]) -> Figures:
        """Return the fastest of a rival's variants among those that reached the accuracy, if any did."""
        runs = [{**self.run(case, solver, 1, False, **{option: choice}), "variant": choice} for choice in choices]
        return min(runs, key=lambda run: ((run.get("error") or 0) > 1e-6, run.get("seconds", float("inf"))))

    def forward(self, case: dict[str, Any]) -> Figures:
        return self.best(case, "forward", "kind", ("lu", "mg"))


def cell(run: Figures) -> str:
    variant = f" ({run['variant']})" if "variant" in run else ""
    if "failure" in run:
        return run["failure"] + (f" at {run['seconds']} s" if "seconds" in run else "")
    error = "" if run["error"] is None else f", error {run['error']:.0e}"
    return f"{run['seconds']:.1f} s, {run['megabytes']:.0f} MB{error}{variant}"


def line(title: str, ours: Figures, against: str, other: Figures, *targets: tuple[str, str, float]) -> str:
    """Each target is (figure, "at most" for ours over theirs or "at least" for theirs over ours, limit)."""
    ratios, goals = [], []
    for figure, sense, limit in targets:
        goals.append(f"{'≤' if sense == 'at most' else '≥'} {limit:g}")
        if figure not in other or figure not in ours:
            ratios.append("not measured")
            continue
        ratio = ours[figure] / other[figure] if sense == "at most" else other[figure] / ours[figure]
        words = {"seconds": ("the time", "faster"), "megabytes": ("the memory", "less memory")}[figure][
            sense != "at most"
        ]
        is_met = ratio <= limit if sense == "at most" else ratio >= limit
        verdict = "" if is_met else " (undecided)" if "failure" in other else " **missed**"
        ratios.append(f"{'over ' * ('failure' in other)}{ratio:.1f}× {words}{verdict}")
    return f"| {title} | {cell(ours)} | {against} | {cell(other)} | {'; '.join(ratios)} | {'; '.join(goals)} |"


def problem(case: str, refine: int, **sizes: Any) -> dict[str, Any]:
    return {"case": case, "refine": refine, **sizes}


def poisson(bench: Bench) -> Iterator[str]:
    for alpha in (1e-2, 1e-6):
        large = problem("poisson", 7, alpha=alpha)
        forward = bench.forward(problem("poisson", 7, alpha=1e-2))
        yield line(
            f"Poisson, 1M nodes, α = {alpha:g}", bench.ours(large), "forward", forward, ("seconds", "at most", 4)
        )
    case = problem("poisson", 6, alpha=1e-6)
    targets = ("seconds", "at least", 8), ("megabytes", "at least", 3)
    yield line(
        "Poisson, 263k nodes, α = 1e-06", bench.ours(case), "MUMPS", bench.run(case, "mumps", alpha=1e-6), *targets
    )


def bounds(bench: Bench) -> Iterator[str]:
    case, forward = problem("poisson", 6, alpha=1e-6, bound=100), bench.forward(problem("poisson", 6, alpha=1e-6))
    yield line("bounds, 263k nodes, α = 1e-06", bench.ours(case), "forward", forward, ("seconds", "at most", 10))
    for alpha, bound, factor in ((1e-2, 1, 10), (1e-6, 100, 100)):
        case = problem("poisson", 5, alpha=alpha, bound=bound)
        ours, rival = bench.ours(case), bench.best(case, "pyadjoint", "optimiser", ("L-BFGS-B", "TAO"))
        yield line(f"bounds, 66k nodes, α = {alpha:g}", ours, "pyadjoint", rival, ("seconds", "at least", factor))


def state_bound(bench: Bench) -> Iterator[str]:
    case = problem("poisson", 5, alpha=1e-4, limit=0.5)
    ours = bench.ours(case, violation_tolerance=1e-10)
    yield line("state bound, 66k nodes", ours, "IPOPT", bench.run(case, "ipopt"), ("seconds", "at least", 10))


def cavity(bench: Bench) -> Iterator[str]:
    case, title = problem("cavity", 3, alpha=1e-2), "cavity, 297k state and adjoint unknowns"
    yield line(title, bench.ours(case), "forward", bench.forward(case), ("seconds", "at most", 6))
    yield line(title, bench.ours(case), "MUMPS", bench.run(case, "mumps", alpha=1e-2), ("seconds", "at least", 1.5))


def cavity_3d(bench: Bench) -> Iterator[str]:
    case, targets = (
        problem("cavity", 3, alpha=1e-2, dimension=3),
        (("seconds", "at least", 5), ("megabytes", "at least", 3)),
    )
    yield line(
        "3D cavity, 225k state and adjoint unknowns",
        bench.run(case),
        "MUMPS",
        bench.run(case, "mumps", alpha=1e-2),
        *targets,
    )


def heat(bench: Bench) -> Iterator[str]:
    case, title = problem("heat", 4, alpha=1e-6, steps=64), "heat, 128² × 64, α = 1e-06"
    yield line(title, bench.ours(case), "forward", bench.forward(case), ("seconds", "at most", 10))
    yield line(
        title,
        bench.ours(case),
        "pyadjoint",
        bench.best(case, "pyadjoint", "optimiser", ("L-BFGS-B",)),
        ("seconds", "at least", 30),
    )


def burgers(bench: Bench) -> Iterator[str]:
    case = problem("burgers", 1)
    yield line(
        "Burgers, 80 × 80",
        bench.ours(case),
        "pyadjoint",
        bench.run(case, "pyadjoint", optimiser="TAO"),
        ("seconds", "at least", 20),
    )


def ranks(bench: Bench) -> Iterator[str]:
    for title, case in (
        ("Poisson, 1M nodes", problem("poisson", 7, alpha=1e-6)),
        ("heat, 128² × 64", problem("heat", 4, alpha=1e-6, steps=64)),
    ):
        yield line(
            f"{title}, two ranks", bench.run(case, ranks=2), "one rank", bench.run(case), ("seconds", "at least", 1.6)
        )


def growth(bench: Bench) -> Iterator[str]:
    pairs = {
        "Poisson, 1M nodes": (problem("poisson", 7, alpha=1e-6), problem("poisson", 5, alpha=1e-6, cells=10), 10.2),
        "cavity, 297k": (problem("cavity", 3, alpha=1e-2), problem("cavity", 1, alpha=1e-2), 15.6),
        "heat, 10M unknowns": (
            problem("heat", 5, alpha=1e-6, steps=52),
            problem("heat", 4, alpha=1e-6, steps=21),
            10.0,
        ),
    }
    for title, (large, small, factor) in pairs.items():
        targets = ("seconds", "at most", round(1.3 * factor, 1)), ("megabytes", "at most", round(1.1 * factor, 1))
        yield line(title, bench.run(large), f"{factor:g} times fewer unknowns", bench.run(small), *targets)


ROWS: dict[str, Callable[[Bench], Iterator[str]]] = {
    row.__name__.replace("_", "-"): row
    for row in (poisson, bounds, state_bound, cavity, cavity_3d, heat, burgers, ranks, growth)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--time-limit", type=int, default=600, metavar="SECONDS", help="for each rival (default: 600)")
    arguments = parser.parse_args()
    if set(arguments.rows) - set(ROWS):
        parser.error(f"the rows are: {', '.join(ROWS)}")
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        parser.error("run this without mpiexec; it starts the jobs that need several ranks itself")
    print("| Problem | kktsolve | Against | Theirs | Ratio | Target |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.time_limit)
        for name in arguments.rows or ROWS:
            for text in ROWS[name](bench):
                print(text, flush=True)


if __name__ == "__main__":
    main()
