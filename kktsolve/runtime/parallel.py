"""Reductions, and errors that reach every rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

Array = np.ndarray
Comm = Any
T = TypeVar("T")


def total(comm: Comm, values: Array) -> float:
    """Return the sum of the entries on all ranks."""
    return comm.allreduce(float(np.sum(values)))


def count(comm: Comm, mask: Array) -> int:
    """Return the number of true entries on all ranks."""
    return comm.allreduce(int(np.count_nonzero(mask)))


def dot(comm: Comm, left: Array, right: Array) -> float:
    """Return the pairing of a dual and a primal vector."""
    return comm.allreduce(float(left @ right))


def weighted_norm(comm: Comm, values: Array, weights: Array) -> float:
    """Return the norm in a diagonal inner product."""
    return comm.allreduce(float(np.einsum("i,i,i", weights, values, values))) ** 0.5


def largest(comm: Comm, values: Array, initial: float = 0.0) -> float:
    """Return the largest entry on any rank, or ``initial`` if that is larger."""
    return comm.allreduce(float(np.max(values, initial=initial)), op=MPI.MAX)


def random_signs(comm: Comm, size: int) -> Array:
    """Return the same rough vector at every call."""
    return 1.0 - 2.0 * np.random.default_rng(comm.rank).integers(2, size=size, dtype=np.int8)


def locate_largest(comm: Comm, values: Array) -> int | None:
    """Return the local index of the largest entry on the one rank that has it, and None on the others."""
    _, owner = comm.allreduce((float(np.max(values, initial=-np.inf)), comm.rank), op=MPI.MAXLOC)
    return int(np.argmax(values)) if comm.rank == owner and values.size else None


def first_found(comm: Comm, value: T | None) -> T | None:
    """Return the value of the lowest rank that has one."""
    return next((found for found in comm.allgather(value) if found is not None), None)


def offsets(comm: Comm, size: int) -> Array:
    """Return the first global index of every rank, followed by the global size."""
    return np.concatenate([[0], np.cumsum(comm.allgather(size))]).astype(np.int64)


@contextmanager
def errors_shared(comm: Comm) -> Iterator[None]:
    """Raise an exception from the block on every rank. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    shared = first_found(comm, failure) if comm.size > 1 else None
    if failure is not None:
        raise failure
    if shared is not None:
        raise shared


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0 alone, and give its value or its exception to every rank."""
    with errors_shared(comm):
        value = action() if comm.rank == 0 else None
    return comm.bcast(value)
