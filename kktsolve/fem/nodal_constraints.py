"""Pointwise inequalities, taken at the nodes of a space."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.fem.derivatives import Assembly
from kktsolve.fem.memo import Memo
from kktsolve.fem.terms import Equation
from kktsolve.fem.variables import Field, Link
from kktsolve.fem.weights import weights_of
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, count
from kktsolve.linalg.spacetime import Segment
from kktsolve.problem.statement import Inequality


def _nodal_integration(space: Any) -> tuple[Any, Array]:
    """Return the measure whose quadrature points are the nodes, and the weight that it gives each node."""
    measure = fd.dx(domain=space.mesh(), scheme=internals.nodal_rule(space))
    return measure, internals.read(fd.assemble(fd.TestFunction(space) * measure))


class NodalConstraint:
    """An inequality at its nodes, at every time point after the first.

    Integrating it against a nodal basis, with the nodes as quadrature points, gives its nodal values
    times known weights. That makes it an ``Equation``, with the derivatives that come with one.
    """

    def __init__(self, assembly: Assembly, memo: Memo, inequality: Inequality) -> None:
        self.inequality = inequality
        space, partition = inequality.space, assembly.unknowns[0].segment.partition
        mesh = space.mesh()
        weights = weights_of(memo, space, inequality.measure and [inequality.measure(domain=mesh)])
        self.nodes = np.flatnonzero(weights.support)
        if not count(mesh.comm, weights.support):
            raise ProblemError(f"The constraint '{inequality.name}' holds on a part of the mesh that has no nodes.")
        self.weights = weights.lumped[self.nodes]

        at_nodes, shares = memo(("nodal", space), lambda: _nodal_integration(space))
        size = len(self.nodes)
        lift = sp.csr_matrix((1 / shares[self.nodes], (self.nodes, np.arange(size))), shape=(len(shares), size))
        self.segment = Segment(partition, size, first=min(1, partition.points - 1))
        function = memo(("multiplier", space), lambda: fd.Function(space))
        multiplier = Field(function, [Link(self.segment, lift=Sparse.from_local(mesh.comm, lift))])
        rows = {point: [(point, 1.0)] for point in range(self.segment.first, partition.points)}
        form = inequality.expression * fd.TestFunction(space) * at_nodes
        self.term = Equation(assembly, memo, form, multiplier, rows, prune=True)
