"""What the check of a result adds for a shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.shapes.model import ShapeModel
from kktsolve.model.claims import AGREEMENT, NUDGE, Finding, control_misses
from kktsolve.model.records import Iterate
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count, largest, random_signs


def restriction(model: ShapeModel, x: Iterate) -> Callable[[Array], Array]:
    """Return the map from the gradient by all vertices to the force along the normals that the box does not bear."""
    controls, chart, point = model.controls, model.controls.chart, model.at(x.y, x.u)
    own = controls.groups.bcast([each[controls.others :] for each in (x.u, x.bound, model.lower, model.upper)])

    def misses(gradient: Array) -> Array:
        force = chart.restricted(gradient + point.barrier_force)
        slopes, _ = control_misses(
            own[0], force, own[1], np.array(own[2:]), 0 * force, np.full(len(force), chart.length)
        )
        return abs(chart.spread(slopes))

    return misses


def _values(form: ufl.Form) -> Array:
    found = fd.assemble(form)
    return internals.read(found) if form.arguments() else np.array([found])


def findings(
    model: ShapeModel, x: Iterate, displacement: Displacement, forms: Sequence[tuple[ufl.Form, ufl.Form]]
) -> dict[str, Finding]:
    """The other conditions are checked on the pulled-back forms. On the moved mesh, the user's own must agree."""
    comm, values, cells = model.comm, internals.read(displacement), model.cells
    gaps, nudge = [0.0], NUDGE * model.controls.chart.length * random_signs(displacement.comm, len(values))
    for given, pulled in forms:
        with displacement.applied():
            found = _values(given)
        # A residual or a centroid may vanish, but not its change with the shape.
        with displacement.applied(values + nudge):
            size = largest(comm, abs(_values(given) - found) / NUDGE + abs(found))
        gaps.append(largest(comm, abs(found - _values(pulled))) / (size or 1.0))
    return {
        "forms on the moved mesh": Finding("the values of the forms on the moved mesh", max(gaps), AGREEMENT),
        "inverted cells": Finding("a valid mesh", count(comm, np.linalg.det(cells.maps(values)) <= 0), 0),
        "folds": Finding("a boundary without folds", float(model.surface.is_folded(values)), 0),
        "box": Finding("the box", float(model.outside(values).max()), 0),
        "cells by which the mesh holds the shape back": Finding(
            "the shape that it strives for", model.held_back(model.at(x.y, x.u)), 1, " cells"
        ),
    }
