"""What multigrid needs to know about the unknowns of a state equation, level by level."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.linalg.nullspace import annihilated, pins
from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.runtime.native import call
from kktsolve.runtime.parallel import Array, Comm, anywhere, count, largest, summed

# A diagonal entry of this multiple of the largest holds its unknown at zero.
_HELD = 1e15


@dataclass(eq=False)
class Level:
    """The spatial unknowns on one mesh.

    ``components`` numbers the scalar field of each unknown. ``pressures`` marks the unknowns with a
    zero diagonal block, such as a pressure. The rows of ``null_vectors`` have the support of the null
    space. ``coarsen`` returns the prolongation from the next coarser mesh and that mesh's level; it
    is None if there is none. ``lower_degree`` does the same for linear elements on this mesh, and adds
    the Laplacian of their pressure. Such a level needs the ``stabilisation`` added to its state operator.
    ``refinements`` counts the coarser meshes, and ``fields`` numbers the user's field of each unknown.
    If there are ``patches``, a smoother must solve for the unknowns in each row of theirs together.
    The rows and columns of ``real_fields`` are dense, so only the coarsest level solves for them.
    ``positions`` has the coordinates of each unknown. A ``direct_limit`` replaces the size up to which LU is usual.
    """

    comm: Comm
    dimension: int
    components: Array
    pressures: Array
    null_vectors: Array
    coarsen: Callable[[], tuple[Sparse, Level]] | None = None
    lower_degree: Callable[[], tuple[Sparse, Level, Sparse]] | None = None
    stabilisation: Sparse | None = None
    refinements: int = 0
    fields: Array | None = None
    patches: Callable[[], sp.csr_matrix] | None = None
    real_fields: Array | None = None
    positions: Callable[[], Array] | None = None
    direct_limit: float | None = None

    def __post_init__(self) -> None:
        self.size = len(self.components)
        self.global_size = summed(self.comm, self.size)
        self.is_saddle = count(self.comm, self.pressures) > 0
        self.has_real_fields = self.real_fields is not None and count(self.comm, self.real_fields) > 0
        self.pins = pins(self.comm, self.null_vectors)
        self._repeated: dict[int, Sparse] = {}
        self._coarser: tuple[Sparse, Level] | None = None

    @property
    def coarser(self) -> tuple[Sparse, Level]:
        if self._coarser is None:
            assert self.coarsen is not None
            self._coarser = self.coarsen()
        return self._coarser

    def prolongation(self, copies: int) -> Sparse:
        """Return the prolongation to this level, for ``copies`` interleaved vectors."""
        if copies not in self._repeated:
            self._repeated[copies] = self.coarser[0].repeated(copies)
        return self._repeated[copies]

    def interpolation(self, copies: int) -> PETSc.Mat:
        """Return the same map as a matrix that stores only the entries for one vector."""
        if copies == 1:
            return self.coarser[0].mat
        mat = PETSc.Mat().create(self.comm)
        call("linalg/matrices", "repeat", self.coarser[0].mat, copies, mat)
        return mat

    @cached_property
    def has_positive_prolongation(self) -> bool:
        inside, outside, _ = self.coarser[0].storage
        return not anywhere(self.comm, (inside.data < 0).any() or (outside.data < 0).any())

    def descend(self, copies: int, coarse_size: float) -> Iterator[Level]:
        """Yield this level and coarser ones, two if possible, until one has ``coarse_size`` unknowns or fewer."""
        level = self
        yield level
        while level.coarsen and (level is self or level.global_size * copies > coarse_size):
            level = level.coarser[1]
            if not level.global_size:
                return
            yield level

    @property
    def can_coarsen(self) -> bool:
        return not (self.is_saddle or self.patches) or self.coarsen is not None or self.lower_degree is not None

    @property
    def needs_special_smoother(self) -> bool:
        return self.is_saddle or self.patches is not None

    @property
    def coarsest_size(self) -> int:
        """About how many unknowns the coarsest mesh has."""
        return self.global_size // 2 ** (self.dimension * self.refinements)

    def stabilised(self, operator: Operator) -> Operator:
        return operator if self.stabilisation is None else operator + self.stabilisation

    def nodes(self, size: int) -> Sparse:
        """Return the diagonal matrix that keeps all but the numbers, in a vector of so many entries on this rank."""
        assert self.real_fields is not None
        slots = summed(self.comm, size) // self.global_size
        return Sparse.from_diagonal(self.comm, np.repeat(~self.real_fields, slots)).pruned()

    def for_smoother(self, operator: Operator, is_equation: bool = True) -> Operator:
        """Return a square operator without its numbers, which the state equation's holds at zero."""
        if not self.has_real_fields:
            return operator
        nodes = self.nodes(operator.shape[0])
        stiffness = _HELD * largest(self.comm, abs(operator.diagonal())) if is_equation else 0.0
        held = Sparse.from_diagonal(self.comm, stiffness * (1 - nodes.diagonal()))
        return (operator.assembled().galerkin(nodes) + held).assembled()

    def pinned(self, matrix: Sparse, active: Array) -> Sparse:
        """Return a regular matrix that solves the same compatible systems.

        ``active`` marks, for each null vector, the time slots at which ``matrix`` is singular along it.
        """
        if not len(self.null_vectors):
            return matrix
        marks = (1.0 * self.pins.T @ active).ravel()
        return (matrix + Sparse.from_diagonal(matrix.comm, matrix.row_sums() * marks)).assembled()

    def singular_along(self, matrix: Sparse) -> Array:
        """Return those marks for a matrix of one time slot on the finest level."""
        return annihilated(matrix, self.null_vectors)[:, None]

    def regular(self, matrix: Sparse) -> Sparse:
        return self.pinned(matrix, self.singular_along(matrix))


def restricted(prolongation: Sparse, vectors: Array) -> Array:
    """Return the rows of ``vectors`` on the coarser level."""
    return np.reshape([prolongation.transpose_times(row) for row in vectors], (len(vectors), prolongation.shape[1]))
