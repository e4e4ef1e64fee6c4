"""Matrices and solvers that the scenarios of a problem have in common."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from kktsolve.runtime.parallel import Comm

T = TypeVar("T")
# The last few objects outlive their users, so that one scenario can hand them to the next.
_RECENT = 6


class SharedCache:
    """Hands out an object that is still in use under the same key. Without a ``comm`` it shares nothing."""

    def __init__(self, comm: Comm = None) -> None:
        self.comm, self.is_shared = comm, comm is not None
        self._objects: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._recent: deque[Any] = deque(maxlen=_RECENT)

    def find(self, key: Hashable) -> Any:
        found = self._objects.get(key)
        return None if not self.is_shared or self.comm.allreduce(found is None) else found

    def add(self, key: Hashable, value: T) -> T:
        if self.is_shared:
            self._objects[key] = value
            self._recent.append(value)
        return value

    def __call__(self, key: Hashable, compute: Callable[[], T]) -> T:
        found = self.find(key)
        return self.add(key, compute()) if found is None else found
