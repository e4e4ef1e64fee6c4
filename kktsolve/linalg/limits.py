"""Checking a pair of bounds."""

from __future__ import annotations

import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.runtime.parallel import Array, Comm, count, largest


def check_ordered(name: str, comm: Comm, lower: Array, upper: Array) -> None:
    if count(comm, np.isnan(lower) | np.isnan(upper)):
        raise ProblemError(f"{name} evaluates to NaN.")
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if count(comm, crossed):
        excess = largest(comm, np.nan_to_num(lower[crossed]) - np.nan_to_num(upper[crossed]))
        raise ProblemError(f"{name} are crossed: the lower bound exceeds the upper one, by up to {excess:g}.")
