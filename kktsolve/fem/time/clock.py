"""The time points, and the data in the forms that changes with them or with the scenario."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.fem.time.data import Data
from kktsolve.problem.evolution import moves_mesh
from kktsolve.problem.expressions import is_symbolic, terminals
from kktsolve.problem.statement import Statement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.checksums import digest
from kktsolve.runtime.parallel import Array, anywhere


class Clock:
    def __init__(self, statement: Statement) -> None:
        evolution, self.scenario, self.comm = statement.evolution, statement.scenario, statement.mesh.comm
        self.times = evolution.stage_times if evolution else np.zeros(1)
        self.time = evolution.time if evolution else None
        self.data = evolution.data if evolution else {}
        self.terminals = {*self.data, *([] if self.time is None else [self.time])}
        self.moves_mesh = moves_mesh(self.data)
        self._sources = Data(evolution, statement.unknowns) if evolution and self.data else None
        self._recorded: list[list[Array]] = []
        self._digests: list[bytes] = []

    @property
    def keys(self) -> list[Any]:
        """The keys of the data, each after those that it uses."""
        return self._sources.order if self._sources else []

    def source(self, key: Any, point: int) -> Any:
        assert self._sources is not None
        return self._sources.value(key, point)

    def drives(self, expression: Any) -> bool:
        is_geometric = self.moves_mesh and is_symbolic(expression) and bool(ufl.domain.extract_domains(expression))
        return is_geometric or bool(self.terminals & terminals(expression))

    def changes_at_nodes(self, expression: Any) -> bool:
        """Functions move with the mesh, so only coordinates and derivatives feel that."""
        kinds = ufl.classes.GeometricQuantity, ufl.classes.Derivative
        is_geometric = is_symbolic(expression) and any(ufl.algorithms.extract_type(expression, each) for each in kinds)
        return (self.moves_mesh and is_geometric) or bool(self.terminals & terminals(expression))

    def prepare(self, point: int, expression: Any) -> None:
        """Set what an expression needs."""
        self.set(point) if self.drives(expression) else self.set_scenario()

    def set_scenario(self) -> None:
        for key, values in self.scenario.items():
            internals.write(key, values)

    def set(self, point: int) -> None:
        self.set_scenario()
        now = float(self.times[point])
        if self.time is not None:
            internals.write(self.time, np.array([now]))
        if self._recorded:
            for target, values in zip(self.data, self._recorded[point], strict=True):
                internals.write(target, values)
        elif self._sources is not None:
            self._sources.set(point)
        if self._digests and anywhere(self.comm, self._digest() != self._digests[point]):
            raise ProblemError("A source in data has changed since this functional was made. Make a new one.")

    def freeze(self, may_store: bool) -> None:
        """Keep to the present data: by storing it, or else by refusing any other."""
        recorded, digests = [], []
        for point in range(len(self.times) if self.data else 0):
            self.set(point)
            recorded.append([internals.read(target) for target in self.data if may_store])
            digests.append(self._digest())
        self._recorded, self._digests = (recorded, []) if may_store else ([], digests)

    def _digest(self) -> bytes:
        return digest(map(internals.read, self.data))
