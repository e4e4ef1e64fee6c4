"""Collecting what the pictures of a result show. The first rank ends up with all of it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem import comparison
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.shapes.instance import ShapeInstance
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.io.plotting.sampling import Nodes, Raster, extent_of
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list
from kktsolve.problem.statement import Declared
from kktsolve.result import Result
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, summed

# The most moments that are shown: in an animation, and in 1D, where time is an axis.
_FRAMES, _ROWS = 40, 200
Curve = dict[float, float]


@dataclass
class Track:
    """One field, with its ``values`` at each moment. Tracks of the same ``scale`` share their colours.

    An active set is interpolated, and averaged over scenarios. It counts as active from the ``threshold`` on.
    """

    title: str
    view: Raster | Nodes
    values: Array
    scale: str
    kind: str = "field"
    varies: bool = False
    threshold: float = 0.5


@dataclass
class PlotData:
    """``states`` has rows of tracks that belong side by side. ``curves`` are by panel, and then by label."""

    times: Array
    domain: Raster | None
    states: list[list[Track]] = field(default_factory=list)
    controls: list[Track] = field(default_factory=list)
    others: list[Track] = field(default_factory=list)
    curves: dict[str, dict[str, Curve]] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    scenario_objectives: dict[str, Sequence[float]] = field(default_factory=dict)
    sensors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    fits: Array = field(default_factory=lambda: np.zeros((0, 2)))
    baseline: tuple[str, float] | None = None
    outline: Array | None = None

    @property
    def has_frames(self) -> bool:
        """Whether time passes from picture to picture. In 1D it is an axis."""
        return len(self.times) > 1 and (self.domain is None or self.domain.dimension > 1)


def name_of(function: fd.Function, otherwise: str) -> str:
    """Return the name that the user gave, unless it is Firedrake's own."""
    return otherwise if re.fullmatch(r"function_\d+|.*\[\d+\]", function.name()) else function.name().replace("_", " ")


def field_names(function: fd.Function, role: str) -> list[str]:
    """A field is named by its subfunction, or else by its space."""
    whole, parts = name_of(function, role), function.subfunctions
    if len(parts) == 1:
        return [whole]
    return [name_of(part, part.function_space().name or f"{whole}, field {i}") for i, part in enumerate(parts)]


class Collector:
    def __init__(self, instance: FormInstance | ScenarioInstance, result: Result) -> None:
        self.instance, self.result, self.model = instance, result, instance.model
        self.statement, self.discrete, self.groups = instance.statement, instance.discrete, instance.model.time_comm
        mesh, times = self.statement.mesh, self.discrete.scheme.times
        self.extent, self._rasters = extent_of(mesh), dict[Any, Raster]()
        # Within a memory budget only the last state was kept.
        self.is_whole, shown = result.adjoint is not None, _ROWS if len(self.extent) == 1 else _FRAMES
        points = np.unique(np.linspace(0, len(times) - 1, min(shown, len(times))).round().astype(int))
        self.points = points if self.is_whole else points[-1:]
        is_flat = mesh.topological_dimension == mesh.geometric_dimension
        self.plot_data = PlotData(times[self.points], self._raster(mesh) if is_flat else None)
        if sensors := [each.points for each in as_list(instance.arguments.observations)]:
            self.plot_data.sensors = np.unique(np.vstack(sensors), axis=0)
        self.weights = instance.scenarios.weights if isinstance(instance, ScenarioInstance) else np.ones(1)

    def collect(self) -> PlotData:
        base = comparison.baseline(self.model) if self.is_whole else None
        self.add_fields(base)
        self.add_figures(base, self.instance.iterate(self.result) if self.is_whole else None)
        return self.plot_data

    def add_fields(self, base: comparison.Baseline | None) -> None:
        plot_data, result = self.plot_data, self.result
        states = {"optimal": result.state}
        if base is not None:
            plot_data.baseline = base.words, base.objective
            states = {base.words: self.instance.solution(base.iterate).state, **states}
        self._add_states(states)
        self._add_controls()
        self._add_others()

    def add_figures(self, base: comparison.Baseline | None, x: Iterate | None) -> None:
        plot_data, result = self.plot_data, self.result
        if x is not None:
            self._add_curves({**({base.words: base.iterate} if base else {}), "optimal": x})
        if self.model.traits.has_scenarios:
            before = {base.words: base.scenario_objectives.tolist()} if base else {}
            plot_data.scenario_objectives = {**before, "optimal": result.scenario_objectives}

    def _raster(self, mesh: Any) -> Raster:
        if mesh not in self._rasters:
            self._rasters[mesh] = Raster(mesh, self.extent)
        return self._rasters[mesh]

    def _view(self, space: Any, marks: Array | None = None) -> Raster | Nodes | None:
        """Return how to look at a field, which lives on the boundary if it has ``marks``, or None if nothing can."""
        mesh = space.mesh()
        is_flat = mesh.topological_dimension == mesh.geometric_dimension
        if spaces.is_real(space) or spaces.is_trace(space) or "Quadrature" in spaces.scalar_element(space).family():
            return None
        if (marks is None and is_flat) or not spaces.is_nodal(space):
            return self._raster(mesh) if is_flat else None
        nodes = internals.node_count(space)
        return Nodes(
            space,
            np.ones(nodes, bool) if marks is None else marks.reshape(nodes, internals.block_size(space)).max(axis=1),
        )

    def _frames(self, series: Any, sample: Callable[[fd.Function], Array]) -> Array:
        """Return the samples at each moment. Time ranks each take their own."""
        if not isinstance(series, Trajectory):
            return sample(series)[None]
        own, times = self.discrete.partition.owned, self.discrete.scheme.times
        frames = [sample(series(times[point])) for point in self.points if point in own]
        return np.array([frame for part in self.discrete.partition.time.allgather(frames) for frame in part])

    def _moments(self, series: Any, sample: Callable[[fd.Function], Array]) -> tuple[Array, Array]:
        """Return the mean over the scenarios, and the standard deviation."""
        if not isinstance(series, list):
            return (frames := self._frames(series, sample)), 0 * frames
        sums: Any = 0.0
        for weight, each in zip(self.weights, series, strict=True):
            if each is not None:
                frames = self._frames(each, sample).astype(float)
                sums = sums + weight * np.array([frames, frames**2])
        mean, square = summed(self.groups, sums)
        return mean, np.sqrt((square - mean**2).sum(axis=-1, keepdims=True).clip(0))

    def _quantities(self) -> Iterator[tuple[str, Any, Callable[[fd.Function], Any]]]:
        """Yield the name and the space of each field of the state, and how to get it. A flow also has its vorticity."""
        state, is_flow = self.statement.state, self.model.level.is_saddle
        for index, (name, space) in enumerate(zip(field_names(state, "state"), state.function_space(), strict=True)):
            yield name, space, lambda whole, index=index: whole.subfunctions[index]  # type: ignore[misc]
            if is_flow and space.value_shape == (2,) == (len(self.extent),) and spaces.is_nodal(space):
                yield "vorticity", space, lambda whole, index=index: fd.curl(whole.subfunctions[index])  # type: ignore[misc]

    def _add_states(self, states: dict[str, Any]) -> None:
        for name, space, pick in self._quantities():
            if spaces.is_real(space):
                self._add_number(name, as_list(self.result.state), pick)
            if (view := self._view(space)) is None:
                continue
            row, title = [], f"mean {name}" if self.model.traits.has_scenarios else name
            for words, series in states.items():
                mean, deviation = self._moments(series, lambda whole, view=view, pick=pick: view(pick(whole)))  # type: ignore[misc]
                row.append(Track(f"{title}, {words}", view, mean, name, "state", self.model.traits.is_transient))
            if self.model.traits.has_scenarios:
                row.append(
                    Track(f"standard deviation of {name}", view, deviation, f"{name} spread", varies=row[0].varies)
                )
            self.plot_data.states.append(row)

    def _add_number(self, name: str, series: list[Any], pick: Callable[[fd.Function], Any]) -> None:
        for scenario, each in ((index, each) for index, each in enumerate(series) if each is not None):
            label = name + f", scenario {scenario}" * (len(series) > 1)
            if isinstance(each, Trajectory):
                own = {time: float(pick(whole)) for time, whole in zip(each.times, each, strict=True)}
                parts = self.discrete.partition.time.allgather(own)
                self.plot_data.curves.setdefault(name, {})[label] = {t: v for part in parts for t, v in part.items()}
            else:
                self.plot_data.numbers[label] = float(pick(each))

    def _tracks(self, names: Sequence[str], series: Any, marks: Array | None, kind: str) -> Iterator[Track]:
        first = next(each for each in as_list(series) if each is not None)
        varies = isinstance(first, Trajectory)
        threshold = 0.5 * (self.weights[self.weights > 0].min() if isinstance(series, list) else 1)
        space = (first[0] if varies else first).function_space()
        for index, (name, part) in enumerate(zip(names, space, strict=False)):
            if (view := self._view(part, marks if len(space) == 1 else None)) is not None:
                values, _ = self._moments(series, lambda whole, i=index, view=view: view(whole.subfunctions[i]))  # type: ignore[misc]
                width = values.shape[-1]
                if kind != "active" or width == 1:
                    yield Track(name, view, values, f"{kind} {name}", kind, varies, threshold)
                    continue
                for i in range(width):
                    component = "xyz"[i] if width == len(self.extent) else i
                    yield Track(
                        f"{name}, component {component}", view, values[..., i : i + 1], kind, kind, varies, threshold
                    )

    def _declared(self, by_role: Mapping[str, Any]) -> Iterator[tuple[Declared, list[str], Any, Array | None]]:
        """Yield each control with its names, its entry, and the marks of its unknowns if it lives on the boundary."""
        for role in (role for role in self.statement.is_listed if role in by_role):
            declared = [entry for entry in self.statement.declared if entry.role == role]
            for number, (entry, series) in enumerate(zip(declared, as_list(by_role[role]), strict=True)):
                control = next(each for each in self.discrete.controls if entry in each.declared)
                is_on_facets = control.has_own_basis and all(dz.integral_type() != "cell" for dz in control.measures)
                marks = control.kept if is_on_facets and len(self.extent) > 1 else None
                yield entry, self.control_names(role, number), series, marks

    def control_names(self, role: str, number: int) -> list[str]:
        declared = [entry for entry in self.statement.declared if entry.role == role]
        return field_names(declared[number].function, role + f" {number}" * (len(declared) > 1))

    def control_tracks(self, by_role: Mapping[str, Any]) -> list[Track]:
        return [track for _, *each in self._declared(by_role) for track in self._tracks(*each, "control")]  # type: ignore[call-arg]

    def _add_controls(self) -> None:
        self.plot_data.controls = self.control_tracks(vars(self.result))
        for entry, names, series, _ in self._declared(vars(self.result)):
            if spaces.is_real(entry.function) and not isinstance(series, Trajectory):
                values = internals.read(series)
                self.plot_data.numbers |= {names[0] + f"[{i}]" * (len(values) > 1): v for i, v in enumerate(values)}
        for entry, names, sets, marks in self._declared(self.result.active_sets):
            if any(side is not None for sides in entry.sides for side in sides):
                self.plot_data.others += self._tracks([f"bounds of {name}" for name in names], sets, marks, "active")

    def _add_others(self) -> None:
        result, names = self.result, field_names(self.statement.state, "state")
        for name in dict.fromkeys(inequality.name for inequality in self.statement.inequalities):
            titles = [f"bounds of {each}" for each in names] if name == "state" else [f"constraint {name}"]
            if self.model.traits.has_scenarios:
                titles = [f"{title}, in any scenario" for title in titles]
            tracks = list(self._tracks(titles, result.active_sets[name], None, "active"))
            self.plot_data.others += [track for track in tracks if np.nan_to_num(track.values).any()] or tracks[:1]
        if self.is_whole:
            title = "mean " * self.model.traits.has_scenarios + f"adjoint of {names[0]}"
            self.plot_data.others += self._tracks([title], result.adjoint, None, "adjoint")

    def _members(self, x: Iterate) -> list[tuple[float, FormInstance, Iterate]]:
        instance = self.instance
        return list(zip(instance.shares(), instance.members, instance.iterates(x), strict=True))

    def _over_scenarios(self, own: list[Any]) -> list[Any]:
        return (
            [each for part in self.groups.allgather(own) for each in part] if self.model.traits.has_scenarios else own
        )

    def _add_curves(self, iterates: dict[str, Iterate]) -> None:
        plot_data, members = self.plot_data, self._members(iterates["optimal"])
        plot_data.fits = np.vstack(self._over_scenarios([comparison.fits(member, x) for _, member, x in members]))
        if not self.model.traits.is_transient:
            return
        for words, x in iterates.items():
            own = [(weight, comparison.running_objective(member, z)) for weight, member, z in self._members(x)]
            curves = self._over_scenarios(own)
            if mean := {time: sum(weight * curve[time] for weight, curve in curves) for time in curves[0][1]}:
                panel = plot_data.curves.setdefault("objective at each time", {})
                panel[words] = mean
                if words == "optimal" and len(curves) > 1:
                    for label, pick in (("best scenario", min), ("worst scenario", max)):
                        panel[label] = {time: pick(curve[time] for _, curve in curves) for time in mean}
        for name, curve in comparison.control_sizes(members[0][1], members[0][2].u).items():
            label = re.sub(r"function_\d+", "control", name).replace("_", " ")
            panel = plot_data.curves.setdefault(
                "size of the control" if "‖" in name else "controls that are numbers", {}
            )
            panel[label + f" {len(panel)}" * (label in panel)] = curve


def collected(instance: FormInstance | ScenarioInstance | ShapeInstance, result: Result) -> PlotData:
    """A shape is drawn as it has become, with the outline that it had at first."""
    if not isinstance(instance, ShapeInstance):
        return Collector(instance, result).collect()
    with instance.model.chart_kept():
        shown = instance.solution(x := instance.iterate(result))
        x = instance.inner_iterate(x)
    with instance.shown(shown):
        collector = Collector(instance.inner, replace(result, **vars(instance.as_inner(shown))))
        collector.add_fields(None)
    collector.add_figures(None, x)
    collector.plot_data.outline = instance.first_outline
    return collector.plot_data
