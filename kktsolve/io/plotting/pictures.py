"""The pictures of a result: its fields, their animation, and its curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from kktsolve.io.plotting import panels
from kktsolve.io.plotting.panels import Panel
from kktsolve.io.plotting.plot_data import PlotData, Track
from kktsolve.io.plotting.plots import Drawing, lines, save_panels
from kktsolve.io.plotting.sampling import Raster

# A still picture shows this share of the way through time. At the end, many controls have nothing left to do.
_MOMENT = 0.75
_MILLISECONDS_PER_FRAME = 120


def save_still(path: Path, plot_data: PlotData, rows: Sequence[Sequence[Track]]) -> None:
    moment = round(_MOMENT * (len(plot_data.times) - 1))
    still = Sheet(plot_data, rows, moment if plot_data.has_frames else None).at(moment, has_streamlines=True)
    still.savefig(path, dpi=110, bbox_inches="tight")


def draw_all(folder: Path, plot_data: PlotData) -> None:
    if any(tracks := [*plot_data.states, plot_data.controls + plot_data.others]):
        save_still(folder / "fields.png", plot_data, tracks)
    if plot_data.has_frames:
        _animate(
            folder / "animation.gif", Sheet(plot_data, [*plot_data.states, [t for t in plot_data.controls if t.varies]])
        )
    if drawings := dict(_curves(plot_data)):
        save_panels(folder / "curves.png", drawings)


class Sheet:
    """A figure with each row of tracks side by side. In 3D each track has a row of its own, with three planes.

    The colours suit all moments, or ``only`` one.
    """

    def __init__(self, plot_data: PlotData, rows: Sequence[Sequence[Track]], only: int | None = None) -> None:
        self.plot_data, scales = plot_data, defaultdict(list)
        for track in (track for row in rows for track in row):
            is_cut = only is not None and track.varies
            scales[track.scale].append(replace(track, values=track.values[only, None]) if is_cut else track)
        colours = {scale: panels.colours_of(tracks) for scale, tracks in scales.items()}
        dimension, ratio = (
            (plot_data.domain.dimension, _height_per_width(plot_data.domain)) if plot_data.domain else (2, 0.8)
        )
        width, widest = (6.4 if ratio < 0.45 else 3.9), max(map(len, rows[:-1]), default=2)
        # Two pairs of a square domain fit side by side.
        is_one_block = dimension < 3 and ratio >= 0.45 and widest == 2 and sum(map(len, rows)) > 4
        columns = 3 if dimension == 3 else max(widest, 2)
        if is_one_block:
            columns = 3 if len(rows) == 2 and len(rows[1]) < 5 else 4
        grid: list[list[Panel]] = []
        for row in [[*chain(*rows)]] if is_one_block else rows:
            made = [[Panel(track, plane, colours[track.scale]) for plane in range(_planes(track))] for track in row]
            flat = [panel for each in made for panel in each]
            grid += made if dimension == 3 else [flat[i : i + columns] for i in range(0, len(flat), columns)]
        height = (width - 1.1) * min(ratio, 1.4) + 0.75 + 0.4 * (dimension != 2)
        self.figure = Figure((width * columns, height * len(grid) + 0.3), layout="compressed")
        cells = self.figure.add_gridspec(len(grid), columns)
        self.axes = [
            (panel, self.figure.add_subplot(cells[i, j], projection="3d" if panel.is_spatial else None))
            for i, row in enumerate(grid)
            for j, panel in enumerate(row)
        ]
        self.is_drawn = False

    def at(self, moment: int, has_streamlines: bool) -> Figure:
        plot_data = self.plot_data
        for panel, axes in self.axes:
            for artist in (*axes.images, *axes.collections, *axes.patches):
                artist.remove()
            if panels.draw(axes, plot_data, panel, moment, has_streamlines) and not self.is_drawn:
                panels.add_colour_bar(self.figure, panel, axes)
            for artist in (*axes.collections, *axes.patches):
                artist.set_in_layout(False)
        if plot_data.has_frames:
            self.figure.suptitle(f"t = {plot_data.times[moment]:.3g}")
        self.is_drawn = True
        return self.figure


def _planes(track: Track) -> int:
    return len(track.view.ticks) if isinstance(track.view, Raster) else 1


def _height_per_width(raster: Raster) -> float:
    if raster.dimension == 1:
        return 0.8
    return max(panels.shown_ratio(np.ptp(y) / np.ptp(x), raster.dimension) for x, y in raster.ticks)


def _animate(path: Path, sheet: Sheet) -> None:
    canvas, frames = FigureCanvasAgg(sheet.figure), []
    sheet.figure.set_dpi(80)
    for moment in range(len(sheet.plot_data.times)):
        sheet.at(moment, has_streamlines=False)
        canvas.draw()
        # The panels must not move from frame to frame.
        sheet.figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=_MILLISECONDS_PER_FRAME, loop=0)


def _curves(plot_data: PlotData) -> Iterator[tuple[str, Drawing]]:
    for title, curves in plot_data.curves.items():
        series = {label: (list(curve), list(curve.values())) for label, curve in curves.items()}
        yield title if len(series) > 1 else next(iter(series)).replace("optimal", title), lines(series, xlabel="t")

    def numbers(axes: Any) -> None:
        axes.bar_label(axes.barh(list(plot_data.numbers), list(plot_data.numbers.values())), fmt="%.4g", padding=2)
        axes.invert_yaxis()
        axes.margins(x=0.25)

    def fits(axes: Any) -> None:
        axes.axline((plot_data.fits[0, 0],) * 2, slope=1, color="grey", linewidth=1)
        axes.scatter(*plot_data.fits.T, 12, zorder=2)
        axes.set(xlabel="measured", ylabel="fitted")

    def scenarios(axes: Any) -> None:
        order = np.argsort(plot_data.scenario_objectives["optimal"])
        for label, values in plot_data.scenario_objectives.items():
            axes.plot(np.array(values)[order], "o", markersize=4, label=label)
        is_positive = all(min(values) > 0 for values in plot_data.scenario_objectives.values())
        axes.set(xlabel="scenarios, from the best to the worst", yscale="log" if is_positive else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend(fontsize="small")

    extras: dict[str, tuple[Any, Drawing]] = {
        "numbers": (plot_data.numbers, numbers),
        "measurements": (plot_data.fits, fits),
    }
    extras["objective of each scenario"] = plot_data.scenario_objectives, scenarios
    yield from ((title, drawing) for title, (data, drawing) in extras.items() if len(data))
