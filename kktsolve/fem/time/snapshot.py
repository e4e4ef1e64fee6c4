"""The values of a problem's data at one moment, which can be brought back for a while."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.problem.arguments import Arguments, symbols
from kktsolve.problem.expressions import ordered_terminals, uses
from kktsolve.problem.meshes import meshes_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import summed


class Snapshot:
    def __init__(self, discrete: Discretisation, arguments: Arguments) -> None:
        statement = discrete.statement
        expressions = [expression for group in statement.expressions.values() for expression in group]
        expressions += symbols(arguments)
        varying = {*statement.unknowns, *discrete.clock.terminals, *statement.scenario}
        data = [each for each in ordered_terminals(*expressions) if not uses(each, varying)]
        self.comm = statement.mesh.comm
        meshes = dict.fromkeys(mesh for each in (statement.state, *expressions) for mesh in meshes_of(each))
        data += [
            mesh.coordinates for mesh in sorted(meshes, key=lambda mesh: mesh.ufl_id()) if hasattr(mesh, "topology_dm")
        ]
        self.values = [(terminal, internals.read(terminal)) for terminal in data]

    @contextmanager
    def restored(self) -> Iterator[None]:
        present = [internals.read(terminal) for terminal, _ in self.values]
        is_changed = summed(
            self.comm,
            np.array([not np.array_equal(old, new) for (_, old), new in zip(self.values, present, strict=True)], int),
        )
        changed = [(*self.values[index], present[index]) for index in np.flatnonzero(is_changed)]
        try:
            for terminal, old, _ in changed:
                internals.write(terminal, old)
            yield
        finally:
            for terminal, _, new in changed:
                internals.write(terminal, new)
