"""Making sure of the room for a file. HDF5 cannot recover from a write that fails, and takes the process with it."""

from __future__ import annotations

import errno
import os
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.io.series import flatten
from kktsolve.problem import spaces
from kktsolve.result import Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import summed

# Measured upper bounds in bytes: for the file, for each series and each entry of one, and for each cell by dimension.
_FILE, _SERIES, _ENTRY, _CELL = 100_000, 30_000, 1_000, (150, 300, 700)
# The layout of a space takes this share of what its mesh does.
_LAYOUT_SHARE = 1.0


def needed_bytes(solution: Solution) -> int:
    """Return an upper bound on what the part of a solution that this group of ranks holds takes in a file."""
    total, layouts = float(_FILE), dict[Any, float]()
    for _, value in flatten(solution).values():
        first = value[0] if isinstance(value, Trajectory) else value
        entries = len(value.stages) if isinstance(value, Trajectory) else 1
        if not isinstance(first, fd.Function):
            total += np.asarray(first).nbytes + _ENTRY
            continue
        space, mesh = first.function_space(), spaces.mesh_of(first)
        total += len(space) * (_SERIES + entries * _ENTRY) + 8 * entries * _stored_size(space)
        if mesh not in layouts:
            layouts[mesh] = summed(mesh.comm, internals.cell_count(mesh)) * _CELL[mesh.topological_dimension - 1]
        layouts |= {(mesh, field.ufl_element()): _LAYOUT_SHARE * layouts[mesh] for field in space}
    return int(total + sum(layouts.values()))


def _stored_size(space: Any) -> int:
    """A checkpoint embeds an element without point values in a discontinuous space."""
    cells = summed(space[0].mesh().comm, internals.cell_count(space[0].mesh()))
    return sum(
        field.dim() if spaces.is_nodal(field) else 4 * cells * internals.nodes_per_cell(field) * field.value_size
        for field in space
    )


def require_room(folder: Path, size: int) -> None:
    """Raise ``OSError`` unless a file of so many bytes can be written, whatever the quotas and limits."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            # Some file systems cannot reserve room.
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
