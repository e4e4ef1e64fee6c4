"""The term of a Matérn prior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import firedrake as fd

from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.terms import Blocks
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.unknowns.variables import Parts, Variable, restrict_matrix
from kktsolve.fem.unknowns.weights import weights_of
from kktsolve.linalg.blocks import BlockGrid
from kktsolve.linalg.operators import Sparse
from kktsolve.problem import spaces
from kktsolve.problem.inference.priors import Matern
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, dot


class PriorCost:
    """½ dᵀ L M⁻¹ L d for the distance d from the mean, with the lumped mass M. It has the methods of ``Sums``.

    It belongs to the first time point.
    """

    is_quadratic, is_piecewise = True, False

    def __init__(self, prior: Matern, control: Variable, clock: Clock, cache: FormCache) -> None:
        self.prior, self.control, space = prior, control, prior.control.function_space()
        clock.set(0)
        form = prior.operator(fd.TrialFunction(space), fd.TestFunction(space))
        self.root = Sparse(control.comm, fd.assemble(form, mat_type="aij").petscmat)
        self.masses = weights_of(cache, space).lumped
        self.mean = internals.read(spaces.interpolant(prior.data[2], space))

    def _counts(self, points: Iterable[int] | None) -> bool:
        return 0 in self.control.segment.partition.owned and (points is None or 0 in points)

    def _noise(self, parts: Parts) -> Array:
        return self.root @ (self.control.coefficients(0, parts) - self.mean)

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        if not self._counts(points):
            return 0.0
        noise = self._noise(parts)
        return dot(self.control.comm, noise, noise / self.masses) / 2

    def partials(self, variable: Variable, parts: Parts) -> Iterator[tuple[int, Array]]:
        if variable is self.control and self._counts(None):
            yield 0, self.root @ (self._noise(parts) / self.masses)

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None) -> None:
        for _, vector in self.partials(self.control, parts) if self._counts(points) else ():
            into[self.control.segment][0] += self.control.links[0].restrict(vector)

    @cached_property
    def precision(self) -> Sparse:
        link = self.control.links[0]
        return restrict_matrix(BlockGrid.of(self.root.times(self.root.scaled(1 / self.masses))), link, link)

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        if self._counts(points):
            into.add(self.control.segment, self.control.segment, self.precision, (0, 0, factor))
