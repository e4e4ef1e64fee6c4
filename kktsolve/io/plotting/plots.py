"""Pictures of convergence histories, tables and arrays. No window is opened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kktsolve.io.series import flatten
from kktsolve.io.table import Table
from kktsolve.result import Solution
from kktsolve.runtime.extras import require

Drawing = Callable[[Any], None]


def save_panels(path: Path, panels: Mapping[str, Drawing], size: tuple[float, float] = (4.2, 3.5)) -> None:
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = require("matplotlib.figure", "plot").Figure((size[0] * columns, size[1] * rows), layout="constrained")
    for index, (title, draw) in enumerate(panels.items()):
        draw(figure.add_subplot(rows, columns, index + 1, title=title))
    figure.savefig(path, dpi=100)


def lines(series: Mapping[str, tuple[Any, Any]], **settings: Any) -> Drawing:
    def draw(axes: Any) -> None:
        for label, (x, y) in series.items():
            axes.plot(x, y, marker="o" if len(x) < 40 else "", markersize=4, label=label)
        axes.set(**settings)
        axes.grid(alpha=0.3)
        if settings.get("xlabel") in ("iteration", "refinement", "KKT solve"):
            axes.xaxis.get_major_locator().set_params(integer=True)
        if len(series) > 1:
            axes.legend(fontsize="small")

    return draw


def draw_history(path: Path, history: Sequence[Mapping[str, Any]]) -> None:
    def column(key: str) -> tuple[list[Any], list[Any]]:
        rows = [row for row in history if row.get(key) is not None]
        return [row["iteration"] for row in rows], [row[key] for row in rows]

    errors = {key: column(key) for key in ("error", "violation") if any(column(key)[1])}
    panels = {
        "objective": lines({"": column("objective")}, xlabel="iteration"),
        "estimated relative error": lines(errors, xlabel="iteration", yscale="log" if errors else "linear"),
    }
    counts = [count for row in history for count in row.get("linear_iterations", ())]
    if counts:
        panels["Krylov iterations"] = lines(
            {"": (range(1, len(counts) + 1), counts)}, xlabel="KKT solve", ylim=(0, max(counts) + 1)
        )
    save_panels(path, panels)


def draw_arrays(path: Path, solution: Solution) -> None:
    """Draw the result of a problem that has no mesh."""
    arrays = {name.replace("_", " "): value for name, (_, value) in flatten(solution).items() if np.ndim(value)}
    save_panels(path, {name: lines({"": (range(len(x)), x)}, xlabel="index") for name, x in arrays.items()})


def draw_comparison(path: Path, table: Table) -> None:
    rows = [row for row in table if "seconds" in row]
    labels = [row["method"] + ("" if row["converged"] else " (failed)") for row in rows]

    def bars(key: str) -> Drawing:
        def draw(axes: Any) -> None:
            axes.bar_label(axes.barh(labels, [row[key] for row in rows]), fmt="%.3g", padding=2)
            axes.invert_yaxis()
            axes.margins(x=0.2)

        return draw

    save_panels(
        path, {key.replace("_", " "): bars(key) for key in ("seconds", "pde_solves", "kkt_solves", "megabytes")}
    )


def draw_study(path: Path, table: Table) -> None:
    names = table.columns[: table.columns.index("refine")]

    def curves(key: str, scale: str = "linear") -> Drawing:
        series: dict[str, tuple[list[Any], list[Any]]] = {}
        for row in (row for row in table if key in row):
            x, y = series.setdefault(
                ", ".join(f"{name}={row[name]}" for name in names).replace("preconditioner=", ""), ([], [])
            )
            x.append(row["refine"])
            y.append(row[key])
        limits = {"ylim": (0, max(table.column(key), default=0) + 1)} if scale == "linear" else {}
        return lines(series, xlabel="refinement", yscale=scale, **limits)

    errors = {key.replace("_", " "): curves(key, "log") for key in table.columns if key.endswith("_error")}
    titles = {"kkt_solves": "KKT solves", "krylov_max": "most Krylov iterations"}
    if "iterations" in table.columns:
        titles = {"iterations": "Krylov iterations", "setup_seconds": "set-up in s", "solve_seconds": "solve in s"}
    save_panels(path, {title: curves(key) for key, title in titles.items()} | errors)


def draw_spectrum(path: Path, values: np.ndarray, preconditioner: str) -> None:
    def draw(axes: Any) -> None:
        if np.iscomplexobj(values):
            axes.plot(values.real, values.imag, ".")
            axes.set(xlabel="real part", ylabel="imaginary part")
        else:
            axes.plot(values, ".")
            axes.set(xlabel="index")
        axes.grid(alpha=0.3)

    path.parent.mkdir(parents=True, exist_ok=True)
    save_panels(path, {f"{len(values)} eigenvalues with {preconditioner}": draw}, (5.5, 4))


def draw_weights(path: Path, trials: Table, target: float | None) -> None:
    """Draw the misfit against the weight, or without a ``target`` the L-curve. The last trial is the chosen one."""
    chosen, keys = trials[-1], ("misfit", "penalty") if target is None else ("weight", "misfit")
    rows = sorted((row for row in trials if row["unknowns"] == chosen["unknowns"]), key=lambda row: row["weight"])

    def draw(axes: Any) -> None:
        axes.loglog(*([row[key] for row in rows] for key in keys), "o-", markersize=4)
        axes.plot(*(chosen[key] for key in keys), "o", color="#b2182b", label=f"weight {chosen['weight']:.3g}")
        if target is not None:
            axes.axhline(target, color="grey", label="target")
        axes.set(xlabel=keys[0], ylabel=keys[1])
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")

    save_panels(path, {"L-curve" if target is None else "discrepancy": draw}, (5.5, 4))


def draw_loop(path: Path, table: Table) -> None:
    """Draw each column of a closed loop against time."""
    names = [name for name in table.columns if name != "t"]
    save_panels(path, {name: lines({"": (table.column("t"), table.column(name))}, xlabel="t") for name in names})
