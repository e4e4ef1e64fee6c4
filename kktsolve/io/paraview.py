"""Files for ParaView: one ``.pvd`` for each field, which is a time series if the field has one."""

from __future__ import annotations

from pathlib import Path

import firedrake as fd

from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.io.series import fetched, flatten
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of
from kktsolve.result import Solution
from kktsolve.runtime import firedrake_internals as internals


def write(folder: Path, solution: Solution) -> None:
    for name, (_, entry) in flatten(solution).items():
        value = fetched(entry)
        first = value[0] if isinstance(value, Trajectory) else value
        # Numbers are in the JSON summary.
        if not isinstance(first, fd.Function) or spaces.is_real(first):
            continue
        file = fd.VTKFile(str(folder / f"{name}.pvd"), comm=spaces.mesh_of(first).comm)
        for time, function in zip(value.times, value, strict=True) if isinstance(value, Trajectory) else [(0.0, value)]:
            parts = list(_drawable(function))
            for index, part in enumerate(parts):
                part.rename(name if len(parts) == 1 else f"{name}_{index}")
            file.write(*parts, time=float(time))


def _drawable(function: fd.Function) -> list[fd.Function]:
    """Return copies of the fields, taking apart vectors that are too long for VTK."""
    parts = []
    for field in (field for field in function.subfunctions if not spaces.is_real(field)):
        space = field.function_space()
        if len(field.ufl_shape) == 1 and field.ufl_shape[0] > 3:
            parts += [fd.Function(spaces.scalar_space(space)).interpolate(entry) for entry in components_of(field)]
        else:
            parts.append(fd.Function(space.collapse(), val=internals.read_with_ghosts(field)))
    return parts
