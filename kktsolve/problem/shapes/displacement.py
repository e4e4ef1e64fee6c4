"""The unknown behind a shape: how far each vertex lies from its place in a reference mesh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd

from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class Displacement(fd.Function):
    """While a solver works, the mesh is the reference, and the forms are pulled back through this."""

    @classmethod
    def on(cls, mesh: Any) -> Displacement:
        return cls(fd.VectorFunctionSpace(mesh, "P", 1), name="displacement")

    @contextmanager
    def applied(self, values: Array | None = None) -> Iterator[None]:
        """Move the mesh for the length of the block: by this Function, or by other coefficients."""
        mesh = spaces.mesh_of(self)
        with placed(mesh, internals.read(mesh.coordinates) + (internals.read(self) if values is None else values)):
            yield


@contextmanager
def placed(mesh: Any, coordinates: Array) -> Iterator[None]:
    found = internals.read(mesh.coordinates)
    internals.move(mesh, coordinates)
    try:
        yield
    finally:
        internals.move(mesh, found)


def displacement_among(functions: Sequence[Any]) -> Displacement | None:
    return next((each for each in functions if isinstance(each, Displacement)), None)
