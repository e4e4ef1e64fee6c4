"""Pictures of a posterior: its spread, some samples, and its spectrum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.io.plotting.pictures import save_still
from kktsolve.io.plotting.plot_data import Collector, Track
from kktsolve.io.plotting.plots import Drawing, save_panels
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list
from kktsolve.result import Result
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, on_root

Controls = Mapping[str, Any]
_IN_A_ROW = 3


def _error_bars(times: Array | None, mean: Array, deviation: Array, samples: Sequence[Array]) -> Drawing:
    def draw(axes: Any) -> None:
        places = np.zeros(1) if times is None else times
        for column, (centre, width) in enumerate(zip(mean.T, deviation.T, strict=True)):
            shifted = places + column * (times is None)
            axes.errorbar(shifted, centre, 2 * width, fmt="o", markersize=3, capsize=2)
            axes.plot(shifted, np.transpose([sample[:, column] for sample in samples]), ".", color="grey", markersize=2)
        axes.set(xlabel="t") if times is not None else axes.set_xticks([])

    return draw


def _spectrum(values: Array, tolerance: float) -> Drawing:
    def draw(axes: Any) -> None:
        for label, own in (("positive", values[values > 0]), ("negative", -values[values < 0][::-1])):
            axes.semilogy(1 + np.arange(len(own)), own, ".", label=f"{len(own)} {label}")
        axes.axhline(1, color="grey", label="data and prior know as much")
        axes.axhline(tolerance, color="grey", linestyle=":", label="least that is known")
        axes.set(xlabel="number")
        axes.legend(fontsize="small")

    return draw


def draw_posterior(
    folder: Path,
    instance: FormInstance | ScenarioInstance,
    result: Result,
    spread: Mapping[str, Controls],
    samples: Sequence[Controls],
    eigenvalues: Array,
    tolerance: float,
) -> None:
    """``spread`` has the optimum, its standard deviation and that of the prior."""
    collector, time = Collector(instance, result), instance.discrete.partition.time

    def tracks(title: str, controls: Controls, scale: str) -> list[Track]:
        found = collector.control_tracks(controls)
        return [replace(each, title=f"{each.title}: {title}", scale=f"{each.scale} {scale}") for each in found]

    def numbers(series: Any) -> Array:
        if not isinstance(series, Trajectory):
            return internals.read(series)[None]
        return np.vstack(time.allgather([internals.read(each) for each in series]))

    panels = {"eigenvalues": _spectrum(eigenvalues, tolerance)}
    for role in instance.statement.is_listed:
        functions = [each.function for each in instance.statement.declared if each.role == role]
        for index in (index for index, function in enumerate(functions) if spaces.is_real(function)):
            own = [as_list(each[role])[index] for each in (*spread.values(), *samples)]
            times = np.concatenate(time.allgather(own[0].times)) if isinstance(own[0], Trajectory) else None
            mean, deviation, _, *drawn = map(numbers, own)
            panels[f"{collector.control_names(role, index)[0]} ± 2σ"] = _error_bars(times, mean, deviation, drawn)
    columns = [tracks(title, each, "spread" * bool(index)) for index, (title, each) in enumerate(spread.items())]
    drawn_tracks = [*zip(*(tracks(f"sample {i + 1}", each, "") for i, each in enumerate(samples)), strict=True)]
    rows = {
        "spread.png": [*zip(*columns, strict=True)],
        "samples.png": [row[i : i + _IN_A_ROW] for row in drawn_tracks for i in range(0, len(row), _IN_A_ROW)],
    }

    def draw() -> None:
        save_panels(folder / "spectrum.png", panels)
        for name in (name for name, own in rows.items() if own):
            save_still(folder / name, collector.plot_data, [*rows[name], []])

    on_root(instance.model.comm, draw)
