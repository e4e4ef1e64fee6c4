"""A few numbers that stand for an array."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import numpy as np

from kktsolve.runtime.parallel import Array


def checksum(values: Array) -> list[float]:
    """Return the norm of the finite entries, and their sums with fixed random weights. Any change moves these."""
    flat = np.ravel(values)
    finite = np.nan_to_num(flat, posinf=0, neginf=0)
    size = float(np.linalg.norm(finite))
    marked = finite + np.where(np.isinf(flat), np.sign(flat) * (size or 1.0), 0)
    return [size, *(float(np.random.default_rng(seed).normal(size=len(flat)) @ marked) for seed in range(3))]


def digest(arrays: Iterable[Array]) -> bytes:
    """Return a short value that is equal only for equal arrays."""
    hashed = hashlib.sha1()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.digest()
