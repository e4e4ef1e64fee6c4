"""Controls in time as a CSV file, with a row for each time and a column for each unknown."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from kktsolve.errors import OutputError, ProblemError
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.fem.unknowns.controls import Control
from kktsolve.fem.unknowns.positions import places_of, spatial_positions
from kktsolve.fem.unknowns.variables import Field
from kktsolve.io.plotting.plot_data import name_of
from kktsolve.linalg.factors.dissection import canonical_order
from kktsolve.problem import spaces
from kktsolve.runtime.parallel import Array, offsets, on_root


class ControlTable:
    """The columns of a field are named by their nodes, and have the same order on any number of ranks."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, self.partition = discrete, discrete.partition
        self.controls = [each for each in discrete.controls if not each.is_static]
        if not (discrete.statement.evolution and self.controls):
            raise ProblemError("A table of controls needs a TransientProblem with a control that varies in time.")
        self.times, space = discrete.scheme.times[self.controls[0].segment.first :], self.partition.space
        self.header, self.orders = ["t"], []
        for control in self.controls:
            positions = np.vstack(
                space.allgather(spatial_positions(control, discrete.statement.mesh.geometric_dimension))
            )
            names = [name for part in space.allgather(self._names(control)) for name in part]
            self.orders.append(canonical_order(positions))
            self.header += [names[index] for index in self.orders[-1]]

    def _names(self, control: Control) -> list[str]:
        siblings = [each for each in self.discrete.statement.declared if each.role == "control"]
        names = []
        for declared in control.declared:
            name = name_of(declared.function, "control" + f" {siblings.index(declared)}" * (len(siblings) > 1))
            size = int(np.prod(declared.function.ufl_shape))
            names += [name + f"[{index}]" * (size > 1) for index in range(size)]
        if not isinstance(control.variable, Field):
            return names[: control.segment.size]
        places, components = (
            places_of(control.space)[control.kept],
            spaces.component_numbers(control.space)[control.kept],
        )
        extent = self.partition.space.allreduce(abs(places).max(initial=0), max)
        places = np.where(abs(places) > 1e-12 * extent, places, 0)
        return [
            f"{names[i]} at {' '.join(f'{x:.7g}' for x in place)}" for i, place in zip(components, places, strict=True)
        ]

    def write(self, path: Path, u: Array) -> None:
        partition, columns = self.partition, [self.times[None]]
        for control, order in zip(self.controls, self.orders, strict=True):
            own = np.hstack(partition.time.allgather(self.discrete.control_layout.view(u, control.segment)))
            columns += [np.vstack(parts)[order]] if (parts := partition.space.gather(own)) else []

        def write() -> None:
            try:
                with path.open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file, lineterminator="\n").writerows([self.header, *np.vstack(columns).T.tolist()])
            except OSError as error:
                raise OutputError(f"Cannot write {path}: {error.strerror}.") from None

        on_root(partition.world, write)

    def _rows(self, path: Path) -> Array:
        try:
            header, *rows = (row for row in csv.reader(path.read_text(encoding="utf-8-sig").splitlines()) if row)
            values = np.array(rows, float).reshape(len(rows), len(header))
        except OSError as error:
            raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
        except ValueError:
            raise ProblemError(f"{path} must have a header, and below it a number in each column.") from None
        if len(header) != len(self.header) or not len(values) or (np.diff(values[:, 0]) <= 0).any():
            shown = ", ".join(self.header[:5]) + ", ..." * (len(self.header) > 5)
            raise ProblemError(f"{path} needs rows of increasing times, and {len(self.header)} columns: {shown}.")
        names = [name.strip() for name in header]
        is_shuffled = names != self.header and sorted(names) == sorted({*self.header})
        return values[:, [*map(names.index, self.header)]] if is_shuffled else values

    def read(self, path: Path, u: Array) -> None:
        """Put the values of a file into ``u``, linear between its rows unless the scheme's controls are constant."""
        rows, space, start = on_root(self.partition.world, lambda: self._rows(path)), self.partition.space, 1
        for control, order in zip(self.controls, self.orders, strict=True):
            values, ends = rows[:, start : (start := start + len(order))], offsets(space, control.segment.size)
            own = values[:, np.argsort(order)[ends[space.rank] : ends[space.rank + 1]]]
            course = Trajectory(rows[:, 0], list(own), np.asarray, self.partition.tableau.degree == 0)
            for index, slot in enumerate(control.segment.slots):
                self.discrete.control_layout.view(u, control.segment)[:, index] = course(
                    self.discrete.scheme.times[slot]
                )
