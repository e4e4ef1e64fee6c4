"""The time points, and the data in the forms that changes with them."""

from __future__ import annotations

import hashlib
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.linalg.parallel import Array
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of, is_symbolic, terminals
from kktsolve.problem.statement import Evolution


def _put(target: Any, value: Any) -> None:
    """Assign a number or a like Function, and interpolate any other expression."""
    if not is_symbolic(value) or isinstance(value, fd.Constant | ufl.classes.Zero):
        target.assign(value)
    elif isinstance(target, fd.Constant) or spaces.is_real(target):
        internals.write(target, np.array([float(entry) for entry in components_of(value)]))
    elif isinstance(value, fd.Function) and value.function_space() == target.function_space():
        target.assign(value)
    else:
        # Interpolating into the coordinates themselves would move the mesh on the way.
        target.assign(fd.Function(target.function_space()).interpolate(value))


class Clock:
    def __init__(self, evolution: Evolution | None, mesh: Any) -> None:
        self.times = evolution.times if evolution else np.zeros(1)
        self.time = evolution.time if evolution else None
        self.data = evolution.data if evolution else {}
        self.terminals = {*self.data, *([] if self.time is None else [self.time])}
        self.comm, coordinates = mesh.comm, set(internals.storage(mesh.coordinates))
        functions = [target for target in self.data if isinstance(target, fd.Function)]
        self.moves_mesh = any(coordinates.intersection(internals.storage(function)) for function in functions)
        self._recorded: list[list[Array]] = []
        self._digests: list[bytes] = []

    def drives(self, expression: Any) -> bool:
        is_geometric = self.moves_mesh and is_symbolic(expression) and bool(ufl.domain.extract_domains(expression))
        return is_geometric or bool(self.terminals & terminals(expression))

    def set(self, point: int) -> None:
        now = float(self.times[point])
        if self.time is not None:
            internals.write(self.time, np.array([now]))
        for index, (target, source) in enumerate(self.data.items()):
            if self._recorded:
                internals.write(target, self._recorded[point][index])
            else:
                _put(target, source if is_symbolic(source) else source(now) if callable(source) else source[point])
        if self._digests and self.comm.allreduce(self._digest() != self._digests[point]):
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
        return hashlib.sha1(b"".join(internals.read(target).tobytes() for target in self.data)).digest()
