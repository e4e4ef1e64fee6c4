"""Pictures of fields, convergence histories and tables. No window is opened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve import firedrake_internals as internals
from kktsolve.extras import require
from kktsolve.io.series import flatten
from kktsolve.io.table import Table
from kktsolve.linalg.parallel import Array
from kktsolve.problem import spaces
from kktsolve.result import Solution
from kktsolve.trajectory import Trajectory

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


def draw_fields(path: Path, solution: Solution) -> None:
    """Draw every field: vectors by their length, 3D on the middle plane, time series half-way through."""
    panels: dict[str, Drawing] = {}
    rank = 0
    for name, (_, value) in flatten(solution).items():
        if isinstance(value, np.ndarray):
            panels[name] = lines({"": (np.arange(len(value)), value)}, xlabel="index")
        elif isinstance(value, fd.Function | Trajectory):
            sample = value[len(value) // 2] if isinstance(value, Trajectory) else value
            rank = spaces.mesh_of(sample).comm.rank
            for index, field in enumerate(sample.subfunctions):
                if index == 0 or name in ("state", "adjoint"):
                    label = name if len(sample.subfunctions) == 1 else f"{name} {index}"
                    panels.update([_panel(label, value, index, field)])
    if rank == 0:
        save_panels(path, panels)


def _panel(title: str, series: Any, index: int, field: fd.Function) -> tuple[str, Drawing]:
    is_series, mesh = isinstance(series, Trajectory), spaces.mesh_of(field)
    if spaces.is_real(field):
        values = np.array([internals.read(f) for f in series]) if is_series else internals.read(field)[:, None]
        x = series.times if is_series else np.arange(len(values))
        return title, lines(
            {str(i): (x, column) for i, column in enumerate(values.T)}, xlabel="t" if is_series else "index"
        )
    title = f"|{title}|" if field.ufl_shape and "active" not in title else title
    if mesh.geometric_dimension == 1:
        x = _at_corners(fd.SpatialCoordinate(mesh)[0], mesh).ravel()
        order = np.argsort(x)
        if not is_series:
            return title, lines({"": (x[order], _at_corners(field, mesh).ravel()[order])}, xlabel="x")
        values = np.array([_at_corners(f.subfunctions[index], mesh).ravel()[order] for f in series])
        return title, _coloured("pcolormesh", (x[order], series.times), values, xlabel="x", ylabel="t")
    title += f", t = {series.times[len(series) // 2]:.3g}" if is_series else ""
    if mesh.geometric_dimension == 3:
        return f"{title}, middle plane", _middle_plane(field, mesh)
    x, y, values = (_at_corners(entry, mesh) for entry in (*fd.SpatialCoordinate(mesh), field))
    corners = np.arange(x.size).reshape(x.shape)
    triangles = corners if x.shape[1] == 3 else np.vstack([corners[:, :3], corners[:, 1:]])
    return title, _coloured("tripcolor", (x.ravel(), y.ravel(), triangles), values.ravel(), aspect="equal")


def _scalar(expression: Any) -> Any:
    return fd.sqrt(fd.inner(expression, expression)) if expression.ufl_shape else expression


def _at_corners(expression: Any, mesh: Any) -> Array:
    """Return the values at the corners of all cells, from all ranks."""
    space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 1, variant="equispaced")
    values = internals.read(fd.Function(space).interpolate(_scalar(expression)))
    return np.concatenate(mesh.comm.allgather(values)).reshape(-1, internals.nodes_per_cell(space))


def _middle_plane(field: fd.Function, mesh: Any) -> Drawing:
    x, y, z = (_at_corners(entry, mesh) for entry in fd.SpatialCoordinate(mesh))
    across, up = np.meshgrid(np.linspace(x.min(), x.max(), 80), np.linspace(z.min(), z.max(), 80))
    points = np.column_stack([across.ravel(), np.full(across.size, (y.min() + y.max()) / 2), up.ravel()])
    values = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore").evaluate(field).reshape(across.size, -1)
    shown = np.linalg.norm(values, axis=1) if field.ufl_shape else values
    return _coloured("pcolormesh", (across, up), shown.reshape(across.shape), aspect="equal", xlabel="x", ylabel="z")


def _coloured(method: str, geometry: tuple[Array, ...], values: Array, **settings: Any) -> Drawing:
    def draw(axes: Any) -> None:
        peak = np.nanmax(abs(values))
        is_signed = np.nanmin(values) < -0.05 * peak and np.nanmax(values) > 0.05 * peak
        colours = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak} if is_signed else {}
        axes.figure.colorbar(getattr(axes, method)(*geometry, values, shading="gouraud", **colours), shrink=0.85)
        axes.set(**settings)

    return draw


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
    save_panels(path, {"KKT solves": curves("kkt_solves"), "most Krylov iterations": curves("krylov_max"), **errors})
