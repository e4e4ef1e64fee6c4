"""Matrices and solvers that the scenarios of a problem have in common."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from mpi4py import MPI

from kktsolve.runtime.parallel import Comm

T = TypeVar("T")
# The last few objects outlive their users, so that one scenario can hand them to the next.
_RECENT = 6


class SharedCache:
    """Hands out an object that is still in use under the same key. Without a ``comm`` it shares nothing."""

    def __init__(self, comm: Comm = None) -> None:
        self.comm, self.is_shared = comm, comm is not None
        self._objects: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._serials: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._counter = count()
        self._recent: deque[Any] = deque(maxlen=_RECENT)

    def find(self, key: Hashable) -> Any:
        """A key may hold values of this rank alone, so the ranks compare which objects they have found."""
        if not self.is_shared:
            return None
        found = self._objects.get(key)
        serial = -1 if found is None else self._serials[found]
        ends = np.array([serial, -serial])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return found if ends[0] == -ends[1] else None

    def add(self, key: Hashable, value: T) -> T:
        """All ranks add their parts of an object together."""
        if self.is_shared:
            self._objects[key], self._serials[value] = value, next(self._counter)
            self._recent.append(value)
        return value

    def __call__(self, key: Hashable, compute: Callable[[], T]) -> T:
        found = self.find(key)
        return self.add(key, compute()) if found is None else found
