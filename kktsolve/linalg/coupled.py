"""A 2×2 block operator on two fields that have the same unknowns, as one PETSc matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.linalg.native import addresses, call
from kktsolve.linalg.operators import Operator, Sparse, summands


class Part(NamedTuple):
    """``factor`` times an operator or its transpose, which takes the field ``column`` to the field ``row``."""

    row: int
    column: int
    factor: float
    operator: Operator
    is_transposed: bool = False


def interleaved(parts: Sequence[Part]) -> PETSc.Mat:
    """Return the sum of the parts as a BAIJ matrix, with the two fields of each unknown side by side."""
    matrices, places, factors = [], [], []
    for part in parts:
        for factor, term in summands(part.operator):
            matrices.append((term.assembled().transposed() if part.is_transposed else term.assembled()).mat)
            places.append(part.row + 2 * part.column)
            factors.append(factor * part.factor)
    operator = parts[0].operator
    joint = PETSc.Mat().create(operator.comm)
    joint.setSizes(((2 * operator.shape[0], None),) * 2, bsize=2)
    joint.setType("baij")
    call(
        "linalg/matrices",
        "interleave",
        len(places),
        addresses(matrices),
        np.array(places),
        np.array(factors, float),
        joint,
    )
    return joint


def interleaved_scalars(parts: Sequence[Part]) -> Sparse:
    """Return the same matrix in AIJ form, without its zeros."""
    comm = parts[0].operator.comm
    rows = Sparse(comm, interleaved(parts)).rows()
    rows.eliminate_zeros()
    return Sparse.from_rows(comm, rows, rows.shape[0])
