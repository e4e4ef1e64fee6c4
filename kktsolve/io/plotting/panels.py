"""Drawing one field on one pair of axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

from kktsolve.io.plotting.plot_data import PlotData, Track
from kktsolve.io.plotting.sampling import PLANES, Nodes, Raster
from kktsolve.runtime.parallel import Array

_SIDES = {"lower": "#2166ac", "free": "#dcdcdc", "upper": "#b2182b"}
# So many percent of the values may lie beyond either end of a scale, so that a singular corner does not set it.
_OUTLIERS = 0.5
_ARROWS = 450
# The least and the largest height per width of a panel: in 2D, and in 3D, where three planes share a row.
_SHAPES = (0.08, 3.0), (0.4, 1.4)


class Panel(NamedTuple):
    """A track, or in 3D one ``plane`` of it, with the ``colours`` of its scale."""

    track: Track
    plane: int
    colours: ScalarMappable

    @property
    def is_spatial(self) -> bool:
        return isinstance(self.track.view, Nodes) and self.track.view.dimension == 3


def shown(track: Track) -> Array:
    """Return one number for each point: the value, a vector's length, or the side that is active."""
    values = track.values
    if track.kind == "active":
        sides = values[..., 0]
        return np.sign(sides) * (abs(sides) >= track.threshold)
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def colours_of(tracks: Sequence[Track]) -> ScalarMappable:
    if tracks[0].kind == "active":
        return ScalarMappable(BoundaryNorm([-1.5, -0.5, 0.5, 1.5], 3), ListedColormap(list(_SIDES.values())))
    values = np.concatenate([shown(track).ravel() for track in tracks])
    values = np.append(values[np.isfinite(values)], [0.0] * (not np.isfinite(values).any()))
    low, high = values.min(), values.max()
    inner_low, inner_high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS])
    if 0 < 3 * (inner_high - inner_low) < high - low and np.count_nonzero(values) > len(values) / 2:
        low, high = inner_low, inner_high
    peak = max(-low, high)
    if low < -0.1 * peak and high > 0.1 * peak:
        return ScalarMappable(Normalize(-peak, peak), "RdBu_r")
    return ScalarMappable(Normalize(low, high if high > low else low + 1), "viridis")


def add_colour_bar(figure: Any, panel: Panel, axes: Any) -> None:
    bar = figure.colorbar(
        panel.colours, cax=axes.inset_axes([1.15 if panel.is_spatial else 1.02, 0, _bar_width(axes), 1])
    )
    bar.ax.tick_params(labelsize="small")
    if panel.track.kind == "active":
        bar.set_ticks([-1, 0, 1], labels=list(_SIDES))
    else:
        bar.formatter.set_powerlimits((-2, 4))
        bar.ax.yaxis.get_offset_text().set(size="small", ha="left")


def _bar_width(axes: Any) -> float:
    aspect = axes.get_aspect()
    is_wide = not isinstance(aspect, str) and np.ptp(axes.get_xlim()) > 2.5 * aspect * np.ptp(axes.get_ylim())
    return 0.018 if is_wide else 0.04


def draw(axes: Any, plot_data: PlotData, panel: Panel, moment: int, has_streamlines: bool) -> bool:
    """Draw a panel at one of the moments, and return whether it uses its colours."""
    track, view = panel.track, panel.track.view
    frame = moment if track.varies else 0
    axes.set_title(track.title, fontsize="medium")
    axes.tick_params(labelsize="small")
    axes.locator_params(nbins=6)
    if isinstance(view, Nodes):
        _along_boundary(axes, plot_data, panel, view, frame)
    elif view.dimension == 1:
        return _on_a_line(axes, plot_data, panel, view)
    else:
        _on_a_plane(axes, plot_data, panel, view, frame, has_streamlines)
    return True


def _on_a_line(axes: Any, plot_data: PlotData, panel: Panel, view: Raster) -> bool:
    track, ((x,),) = panel.track, view.ticks
    if track.varies and len(plot_data.times) > 1:
        axes.pcolormesh(x, plot_data.times, shown(track), norm=panel.colours.norm, cmap=panel.colours.cmap)
        axes.set(xlabel="x", ylabel="t")
        return True
    axes.plot(x, shown(track)[0] if track.kind == "active" else track.values[0])
    axes.set(xlabel="x")
    axes.grid(alpha=0.3)
    if track.kind == "active":
        axes.set_yticks([-1, 0, 1], labels=list(_SIDES))
    elif track.kind == "state" and track.values.shape[-1] == 1:
        low, high = panel.colours.norm.vmin, panel.colours.norm.vmax
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        axes.plot(plot_data.sensors.ravel(), np.full(plot_data.sensors.size, low), "k|")
    return False


def shown_ratio(height_per_width: float, dimension: int) -> float:
    """Return the shape of a panel. One that is too thin to read is stretched, as its axes then show."""
    flattest, steepest = _SHAPES[dimension == 3]
    return float(np.clip(height_per_width, flattest, steepest))


def _image(axes: Any, view: Raster, plane: int, values: Array, **style: Any) -> None:
    x, y = view.ticks[plane]
    axes.imshow(view.plane(values, plane)[..., 0], origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **style)
    ratio = np.ptp(y) / np.ptp(x)
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect=shown_ratio(ratio, view.dimension) / ratio)


def _on_a_plane(axes: Any, plot_data: PlotData, panel: Panel, view: Raster, frame: int, has_streamlines: bool) -> None:
    track, plane, (x, y) = panel.track, panel.plane, view.ticks[panel.plane]
    smoothing = "nearest" if track.kind == "active" else "bilinear"
    values = shown(replace(track, values=track.values[frame : frame + 1]))[0]
    _image(axes, view, plane, values, norm=panel.colours.norm, cmap=panel.colours.cmap, interpolation=smoothing)
    across, up = PLANES[plane]
    if view.dimension == 3:
        axes.set(xlabel="xyz"[across], ylabel="xyz"[up])
        axes.set_title(f"{track.title}\nmiddle plane across {'xyz'[3 - across - up]}", fontsize="medium")
    if track.kind != "active" and track.values.shape[-1] == view.dimension:
        vectors = view.plane(track.values[frame], plane)[..., [across, up]].astype(float)
        if has_streamlines and track.kind == "state":
            _streamlines(axes, x, y, vectors)
        else:
            stride = max(round((len(x) * len(y) / _ARROWS) ** 0.5), 1)
            part = (slice(stride // 2, None, stride),) * 2
            _arrows(
                axes,
                np.stack(np.meshgrid(x[part[1]], y[part[0]]), -1),
                vectors[part],
                panel,
                1.3 * stride * (x[1] - x[0]),
                "white",
            )
    if track.kind == "control" and plot_data.outline is not None and view.dimension == 2:
        axes.add_collection(LineCollection(plot_data.outline, colors="black", linewidths=1, clip_on=False, zorder=4))
    if track.kind in ("state", "control") and plot_data.sensors.shape[1:] == (view.dimension,):
        size = 14 if len(plot_data.sensors) < 100 else 6
        axes.scatter(
            *plot_data.sensors[:, [across, up]].T,
            size,
            "white",
            edgecolors="black",
            linewidths=0.5,
            clip_on=False,
            zorder=5,
        )


def _streamlines(axes: Any, x: Array, y: Array, vectors: Array) -> None:
    if np.nanmax(abs(vectors), initial=0) > 0:
        ratio = (np.ptp(x) / np.ptp(y)) ** 0.5
        style = {
            "color": (1, 1, 1, 0.75),
            "linewidth": 0.6,
            "arrowsize": 0.6,
            "density": (0.9 * ratio, 0.9 / ratio**0.5),
        }
        axes.streamplot(x, y, *np.ma.masked_invalid(vectors).transpose(2, 0, 1), **style)


def _arrows(axes: Any, places: Array, vectors: Array, panel: Panel, longest: float, colour: str) -> None:
    peak = panel.colours.norm.vmax or 1.0
    lengths = np.linalg.norm(np.nan_to_num(vectors), axis=-1)
    seen = lengths > 0.02 * peak
    if seen.any():
        clipped = vectors[seen] * np.minimum(1, peak / lengths[seen])[:, None]
        style = {"angles": "xy", "scale_units": "xy", "scale": peak / longest, "units": "inches", "width": 0.011}
        axes.quiver(*places[seen].T, *clipped.T, color=colour, clip_on=False, zorder=4, **style)


def _along_boundary(axes: Any, plot_data: PlotData, panel: Panel, view: Nodes, frame: int) -> None:
    track, points, style = panel.track, view.points, {"norm": panel.colours.norm, "cmap": panel.colours.cmap}
    values = shown(track)[frame]
    if panel.is_spatial:
        axes.scatter(*points.T, c=values, s=max(4, 12_000 / len(points) ** 1.1), depthshade=False, **style)
        axes.set(xlabel="x", ylabel="y", zlabel="z")
        return
    if plot_data.domain is not None:
        inside = np.where(plot_data.domain.sensors.is_found, 0.06, np.nan)
        _image(axes, plot_data.domain, 0, inside, cmap="Greys", vmin=0, vmax=1)
    for run in view.chains():
        segments, means = (
            np.stack([points[run[:-1]], points[run[1:]]], axis=1),
            (values[run[:-1]] + values[run[1:]]) / 2,
        )
        axes.add_collection(
            LineCollection(segments, array=means, linewidths=7, capstyle="round", clip_on=False, zorder=3, **style)
        )
    size, (width, height) = (
        np.ptp(points, axis=0).max() or 1.0,
        (np.ptp(each) for each in (axes.get_xlim(), axes.get_ylim())),
    )
    if size < min(width, height) / 2:
        # A small body gets a close-up.
        (x, y), margin = (points.max(axis=0) + points.min(axis=0)) / 2, 0.95 * size
        axes.set(xlim=(x - margin * width / height, x + margin * width / height), ylim=(y - margin, y + margin))
    else:
        margin = 0.07 * min(width, height) * np.array([-1, 1])
        axes.set(xlim=axes.get_xlim() + margin, ylim=axes.get_ylim() + margin)
    if track.kind != "active" and track.values.shape[-1] == 2:
        some = np.concatenate([run[:: 1 + len(points) // 48] for run in view.chains()])
        _arrows(
            axes,
            points[some],
            track.values[frame][some].astype(float),
            panel,
            size / 2.5 if size < min(width, height) / 2 else size / 8,
            "black",
        )
    ratio = np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim())
    axes.set_aspect(shown_ratio(ratio, 2) / ratio)
