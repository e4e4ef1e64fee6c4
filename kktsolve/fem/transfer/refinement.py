"""Refining some cells of a mesh of simplices."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.options import default_options
from kktsolve.runtime.parallel import Array, largest

_ROUNDS, _MARKED, _REFINE = "kktsolve_rounds", "kktsolve_marked", 1


def check_refinable(mesh: Any) -> None:
    if not spaces.has_plain_simplices(mesh):
        raise ProblemError(
            "Only a mesh of straight intervals, triangles or tetrahedra can be refined in places. "
            "It must not be periodic, extruded or a Submesh."
        )


def refined(mesh: Any, rounds: Array) -> Any:
    """Return the mesh whose cells have had their edges halved so many times, with its markers and balanced ranks.

    Neighbours are split as Plaza and Carey's skeleton-based refinement needs, which keeps the angles bounded.
    """
    plex, kind = (
        internals.plex_of(mesh, _ROUNDS, rounds),
        "refine_sbr" if mesh.topological_dimension > 1 else "refine_1d",
    )
    # A round costs as much as the mesh is large, so the one that splits most cells comes last.
    for left in range(int(largest(mesh.comm, rounds)), 0, -1):
        label, (first, end) = plex.getLabel(_ROUNDS), plex.getHeightStratum(0)
        strata = [
            label.getStratumIS(n).indices for n in label.getValueIS().indices if n >= left and label.getStratumSize(n)
        ]
        points = np.sort(np.concatenate([np.zeros(0, PETSc.IntType), *strata]))
        cells = PETSc.IS().createGeneral(points[(first <= points) & (points < end)], comm=PETSc.COMM_SELF)
        plex.createLabel(_MARKED)
        plex.getLabel(_MARKED).setStratumIS(_REFINE, cells)
        with default_options(plex.getOptionsPrefix() or "", {"dm_plex_transform_type": kind}):
            plex = plex.adaptLabel(_MARKED)
        plex.removeLabel(_MARKED)
    plex.removeLabel(_ROUNDS)
    parameters = internals.distribution_of(mesh)
    return fd.Mesh(
        plex, dim=mesh.geometric_dimension, name=mesh.name, distribution_parameters=parameters, comm=mesh.comm
    )
