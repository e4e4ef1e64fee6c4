"""Gathering the shares of an error, which lie on unknowns, into cells or time steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.unknowns.variables import Field
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, Comm, summed, total


class Shares(NamedTuple):
    """Terms of an error at an instance's unknowns: those of the state or the adjoint, the controls, and constraints."""

    instance: FormInstance | ScenarioInstance
    states: Array
    controls: Array
    constraints: Array

    def segments(self) -> Iterator[tuple[Segment, Array, Any, Array]]:
        """Yield each segment with its terms by unknown and slot, and any space with the coefficients that it has."""
        instance, discrete = self.instance, self.instance.discrete
        parts = instance.split(
            replace(instance.model.iterate_at(self.states, self.controls), pointwise=self.constraints)
        )
        y, g = (instance.total([getattr(each, name) for each in parts]) for name in ("y", "pointwise"))
        yield (
            discrete.state.segment,
            discrete.states.view(y, discrete.state.segment),
            discrete.state.space,
            discrete.free,
        )
        for control in discrete.controls:
            space = control.space if isinstance(control.variable, Field) else None
            yield control.segment, discrete.control_layout.view(parts[0].u, control.segment), space, control.kept
        for each in discrete.constraints:
            yield each.segment, discrete.constraint_layout.view(g, each.segment), each.inequality.space, each.nodes


def by_cell(discrete: Discretisation, shares: list[Shares]) -> Array:
    """Return the terms in this rank's cells. Those of a node go in equal parts to the cells that have it."""
    mesh = discrete.statement.mesh
    constants = fd.FunctionSpace(mesh, "DG", 0)
    cells = np.zeros(internals.node_count(constants))
    for _, terms, space, places in (segment for each in shares for segment in each.segments()):
        if space is None or spaces.is_real(space) or space[0].mesh() is not mesh:
            continue
        whole, sizes = np.zeros(sum(spaces.field_sizes(space))), spaces.field_sizes(space)
        whole[places] = summed(discrete.partition.time, terms.sum(axis=1))
        for field, values in zip(space, np.split(whole, np.cumsum(sizes)[:-1]), strict=True):
            if not spaces.is_real(field):
                at_nodes = values.reshape(-1, internals.block_size(field)).sum(axis=1)
                cells += internals.spread_to_cells(spaces.scalar_space(field), at_nodes, constants)
    return cells


def by_step(discrete: Discretisation, shares: list[Shares], others: dict[int, float]) -> Array:
    """Return the terms in each step. ``others`` has further ones for those of this time rank."""
    partition, steps = discrete.partition, np.zeros(discrete.partition.steps + 1)
    for segment, terms, _, _ in (segment for each in shares for segment in each.segments()):
        places = [segment.partition.place(slot)[0] for slot in segment.slots]
        np.add.at(steps, np.array(places, int), summed(partition.space, terms.sum(axis=0)))
    for step, value in others.items():
        steps[step] += value
    steps = summed(partition.time, steps)
    steps[1] += steps[0]
    return steps[1:]


def completed(comm: Comm, terms: Array, whole: float) -> Array:
    """Return terms that sum to ``whole``. What they lack is of higher order, and goes where they are large."""
    sizes = abs(terms) if total(comm, abs(terms)) else np.ones(len(terms))
    return terms + (whole - total(comm, terms)) * sizes / total(comm, sizes)


def as_function(mesh: Any, values: Array) -> fd.Function:
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="error")
    internals.write(function, values)
    return function
