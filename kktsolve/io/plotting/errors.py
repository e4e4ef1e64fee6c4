"""A picture of where an error lies: in the cells of a mesh, and in the time steps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.colors import LogNorm

from kktsolve.io.plotting.plots import Drawing, save_panels
from kktsolve.io.plotting.sampling import PLANES, Raster, extent_of
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, on_root, summed

# The most triangles that are drawn with their edges, and the orders of magnitude that the colours span.
_DRAWN_CELLS, _SPAN = 60_000, 1e-4


def _colours(values: Array) -> dict[str, Any]:
    highest = np.nanmax(values, initial=0) or 1.0
    return {"norm": LogNorm(_SPAN * highest, highest, clip=True), "cmap": "YlOrRd"}


def _triangles(cells: fd.Function) -> dict[str, Drawing]:
    mesh = spaces.mesh_of(cells)
    corners = fd.Function(spaces.broken_lattice(mesh, 1, (2,))).interpolate(fd.SpatialCoordinate(mesh))
    own = internals.read(corners).reshape(-1, 2), abs(internals.read(cells))
    points, values = (np.concatenate(mesh.comm.gather(each) or [each]) for each in own)

    def draw(axes: Any) -> None:
        triangles, width = np.arange(len(points)).reshape(-1, 3), min(0.4, 15 / len(values) ** 0.5)
        shown = axes.tripcolor(
            *points.T, triangles, values + 1e-300, edgecolors="k", linewidth=width, **_colours(values)
        )
        axes.set(aspect="equal", xmargin=0, ymargin=0)
        axes.figure.colorbar(shown, ax=axes, shrink=0.8)

    return {f"error in each of {len(values):,} cells": draw}


def _sampled(cells: fd.Function) -> dict[str, Drawing]:
    raster = Raster(mesh := spaces.mesh_of(cells), extent_of(mesh))
    values = abs(raster(cells)) + 1e-300

    def plane(index: int) -> Drawing:
        def draw(axes: Any) -> None:
            ticks, shown = raster.ticks[index], raster.plane(values, index)[..., 0]
            if raster.dimension == 1:
                axes.semilogy(ticks[0], shown)
                return
            axes.figure.colorbar(axes.pcolormesh(*ticks, shown, **_colours(values)), ax=axes, shrink=0.8)
            axes.set(aspect="equal", xlabel="xyz"[PLANES[index][0]], ylabel="xyz"[PLANES[index][1]])

        return draw

    names = [f", {'xyz'[i]}{'xyz'[j]} plane" for i, j in PLANES] if raster.dimension == 3 else [""]
    return {f"error in each cell{name}": plane(index) for index, name in enumerate(names)}


def draw_errors(path: Path, cells: fd.Function, times: Array, steps: Array) -> None:
    mesh = spaces.mesh_of(cells)
    is_drawn = mesh.ufl_cell().cellname == "triangle" and mesh.geometric_dimension == 2
    panels = (_triangles if is_drawn and summed(mesh.comm, internals.cell_count(mesh)) <= _DRAWN_CELLS else _sampled)(
        cells
    )

    def in_time(axes: Any) -> None:
        axes.stairs(steps, times, fill=True)
        axes.set(xlabel="t")

    panels |= {"error in each step": in_time} if len(steps) else {}
    on_root(mesh.comm, lambda: save_panels(path, panels, (6, 4.5)))
