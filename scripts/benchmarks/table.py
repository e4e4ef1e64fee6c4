"""The lines of the Markdown table, with a verdict on each target."""

from typing import NamedTuple

from benchmarks.runner import ACCURACY, Figures

HEADER = "| Problem | kktsolve | Against | Theirs | Ratio | Target |\n|---|---|---|---|---|---|"
_CERTIFICATE_SHARE = 0.15


class Target(NamedTuple):
    """A ``limit`` on ours over theirs if ``is_ceiling``, and else a floor on theirs over ours."""

    figure: str
    is_ceiling: bool
    words: str
    limit: float | None

    def ratio(self, ours: Figures, theirs: Figures) -> str:
        if self.figure in ours and self.is_ceiling and "failure" in ours and "failure" not in theirs:
            return f"over {ours[self.figure] / theirs[self.figure]:.0f}× {self.words} **missed**"
        if "failure" in ours or self.figure not in theirs:
            return "not measured"
        ratio = (ours[self.figure] / theirs[self.figure]) ** (1 if self.is_ceiling else -1)
        is_met = self.limit is None or (ratio <= self.limit if self.is_ceiling else ratio >= self.limit)
        if ours["fell_back"]:
            verdict = " **after a fallback**"
        elif (ours["error"] or 0) > ACCURACY:
            verdict = " **inaccurate**"
        else:
            verdict = "" if is_met else " (undecided)" if "failure" in theirs else " **missed**"
        bound = ("under " if self.is_ceiling else "over ") * ("failure" in theirs)
        return f"{bound}{ratio:.{2 if ratio < 2 else 1}f}× {self.words}{verdict}"

    def __str__(self) -> str:
        return "none" if self.limit is None else f"{'≤' if self.is_ceiling else '≥'} {self.limit:.3g}"


def time_within(limit: float | None) -> Target:
    return Target("seconds", True, "the time", limit)


def memory_within(limit: float) -> Target:
    return Target("megabytes", True, "the memory", limit)


def fullest_rank_within(limit: float) -> Target:
    return Target("fullest", True, "the memory on the fullest rank", limit)


def faster(limit: float | None) -> Target:
    return Target("seconds", False, "faster", limit)


def cell(run: Figures) -> str:
    if "failure" in run:
        return run["failure"] + (f" at {run['seconds']:.0f} s" if "seconds" in run else "")
    error = "" if not run["error"] else f", error {run['error']:.0e}"
    estimate = f" ({run['estimate']:.0f} foreseen)" if "estimate" in run else ""
    solver = f", `{run['preconditioner']}`" if run.get("preconditioner") else ""
    if share := run.get("certificate"):
        solver += f", {share:.0%} for the certificate" + " **missed**" * (share > _CERTIFICATE_SHARE)
    memory = f", {run['megabytes']:.0f} MB" if "megabytes" in run else ""
    solves = f", {run['solves']} KKT solves" if run.get("solves") else ""
    return f"{run['seconds']:.{2 if run['seconds'] < 2 else 1}f} s{memory}{estimate}{error}{solver}{solves}"


def line(title: str, ours: Figures, against: str, theirs: Figures, *targets: Target, remark: str = "") -> str:
    ratios = "; ".join(target.ratio(ours, theirs) for target in targets) + remark
    return f"| {title} | {cell(ours)} | {against} | {cell(theirs)} | {ratios} | {'; '.join(map(str, targets))} |"


def memory_line(title: str, ours: Figures, megabytes: float) -> str:
    """Return the line that holds the memory of a run against a limit."""
    if "failure" in ours:
        return f"| {title} | {cell(ours)} | | | not measured | ≤ {megabytes:.0f} MB |"
    share = f"{1e3 * ours['megabytes'] / ours['unknowns']:.2f} kB for each unknown"
    verdict = " **missed**" * (ours["megabytes"] > megabytes)
    return f"| {title} | {cell(ours)} | | | {share}{verdict} | ≤ {megabytes:.0f} MB |"


SCALING_HEADER = (
    "\n| Problem | Ranks | Unknowns | KKT solves | Iterations | MB | Gflop | Messages | MB sent | Reductions |\n"
    + "|---" * 10
    + "|"
)


def scaling_line(title: str, ranks: int, run: Figures) -> str:
    """Return the line of what does not depend on the cores. All but the solver's counts are the largest of any rank."""
    if "failure" in run:
        return f"| {title} | {ranks} | {cell(run)} |"
    counts = f"{run['unknowns']:,} | {run['solves']} | {run['linear_iterations']} | {run['fullest']:.0f}"
    work = f"{run['flops'] / 1e9:.1f} | {run['messages']:,.0f} | {run['bytes'] / 1e6:.0f} | {run['reductions']:,.0f}"
    return f"| {title} | {ranks} | {counts} | {work} |"


BLOCKS_HEADER = (
    "\n| Problem | Unknowns | Default | `augmented-lagrangian` | `presb` | `schur` | `schur`, MINRES |\n"
    + "|---" * 7
    + "|"
)


def blocks_line(title: str, run: Figures) -> str:
    """Return the iterations of each linear solve, any inner ones in brackets, and its seconds with set-up."""

    def entry(found: Figures) -> str:
        inner = f" ({found['inner_iterations']})" * bool(found["inner_iterations"])
        seconds = found["setup_seconds"] + found["solve_seconds"]
        return f"{'over ' * (not found['converged'])}{found['iterations']}{inner}, {seconds:.1f} s"

    if "failure" in run:
        return f"| {title} | {cell(run)} |"
    default, *others = (entry(found) if found else "refused" for found in run["linear_solves"])
    default = f"`{run['linear_solves'][0]['preconditioner']}`: {default}"
    return f"| {title} | {run['unknowns']:,} | {' | '.join([default, *others])} |"
