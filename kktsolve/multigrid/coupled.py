"""A 2×2 block operator on two fields that have the same unknowns, as one PETSc matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.linalg.bridge import Bridge, python_matrix
from kktsolve.linalg.halo import Halo
from kktsolve.linalg.operators import Operator, Sparse, summands
from kktsolve.runtime.native import addresses, call
from kktsolve.runtime.parallel import Array, Comm


class Part(NamedTuple):
    """``factor`` times an operator or its transpose, which takes the field ``column`` to the field ``row``."""

    row: int
    column: int
    factor: float
    operator: Operator
    is_transposed: bool = False


class _Terms:
    """The assembled summands of some parts, each with its place in a 2×2 block and its factor."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.comm, self.size = parts[0].operator.comm, parts[0].operator.shape[0]
        self.mats, places, factors = [], [], []
        for part in parts:
            for factor, term in summands(part.operator):
                matrix = term.assembled()
                if part.is_transposed and not matrix.is_symmetric:
                    matrix = matrix.transposed()
                self.mats.append(matrix.mat)
                places.append(part.row + 2 * part.column)
                factors.append(factor * part.factor)
        self.weights = np.array(places), np.array(factors, float)

    def halo(self) -> Halo:
        return Halo(self.comm, self.size, ((Sparse(self.comm, mat).ghost_columns(), 1) for mat in self.mats))

    def distributed(self) -> PETSc.Mat:
        return self._joint(self.comm, self.size, 0, 0, 0, 0)

    def on(self, halo: Halo) -> PETSc.Mat:
        """Return the rows and columns of their sum that belong to the nodes of ``halo``."""
        nodes, borders = halo.nodes.astype(PETSc.IntType), []
        if self.comm.size > 1:
            ghosts = PETSc.IS().createGeneral(np.delete(nodes, halo.owned), comm=PETSc.COMM_SELF)
            columns = PETSc.IS().createStride(self.mats[0].getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
            borders = [mat.createSubMatrices(ghosts, columns)[0] for mat in self.mats]
        return self._joint(PETSc.COMM_SELF, len(nodes), len(nodes), nodes, halo.owned.start, addresses(borders))

    def _joint(self, comm: Comm, size: int, *subdomain: int | Array) -> PETSc.Mat:
        joint = PETSc.Mat().create(comm)
        joint.setSizes(((2 * size, None),) * 2, bsize=2)
        joint.setType("baij")
        call("linalg/matrices", "interleave", len(self.mats), addresses(self.mats), *self.weights, joint, *subdomain)
        return joint


def interleaved(parts: Sequence[Part]) -> PETSc.Mat:
    """Return the sum of the parts as a BAIJ matrix, with the two fields of each unknown side by side."""
    return _Terms(parts).distributed()


def interleaved_scalars(parts: Sequence[Part]) -> Sparse:
    """Return the same matrix in AIJ form, without its zeros."""
    comm = parts[0].operator.comm
    rows = Sparse(comm, interleaved(parts)).rows()
    rows.eliminate_zeros()
    return Sparse.from_rows(comm, rows, rows.shape[0])


class SubdomainMatrix:
    """The context of a PETSc matrix that acts as the ``interleaved`` one, and is stored with a layer of overlap.

    PETSc's additive Schwarz method would copy each rank's subdomain out of a distributed matrix. Here
    products and the smoother, ILU with ``fill`` levels, share one copy.
    """

    def __init__(self, parts: Sequence[Part], fill: int = 0) -> None:
        terms = _Terms(parts)
        self.halo, self.fill = terms.halo(), fill
        self.local = terms.on(self.halo)
        self.bridge = Bridge(PETSc.COMM_SELF, *self.local.getSize())

    def as_mat(self) -> PETSc.Mat:
        return python_matrix(self.halo.comm, 2 * self.halo.size, self)

    def smoother(self) -> SubdomainSmoother:
        return SubdomainSmoother()

    def apply_locally(self, function: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply a function on the subdomain, and keep the result at this rank's own nodes."""
        source = self.halo.extended(x.array_r, 2)
        if self.halo.comm.size == 1:
            self.bridge(function, source, y.array_w)
        else:
            y.array_w[:] = self.bridge(function, source, np.empty(len(source))).reshape(-1, 2)[self.halo.owned].ravel()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply_locally(self.local.mult, x, y)


class SubdomainSmoother:
    """The context of a PETSc PC for a ``SubdomainMatrix``."""

    def setUp(self, pc: PETSc.PC) -> None:
        self.matrix = pc.getOperators()[1].getPythonContext()
        self.ilu = PETSc.PC().create(PETSc.COMM_SELF)
        self.ilu.setType("ilu")
        self.ilu.setFactorLevels(self.matrix.fill)
        self.ilu.setFactorPivot(zeropivot=0)
        self.ilu.setOperators(self.matrix.local)
        self.ilu.setUp()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        self.matrix.apply_locally(self.ilu.apply, residual, change)
