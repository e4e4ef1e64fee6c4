"""The cost of a result under a Matérn prior."""

from __future__ import annotations

import firedrake as fd

from kktsolve.fem.unknowns.weights import diagonal_of, mass_form
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.problem import spaces
from kktsolve.problem.inference.priors import Matern
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, dot, summed, total


class PriorTerm:
    """It counts at one time ``point``, with the data of the start."""

    def __init__(self, candidate: Candidate, prior: Matern) -> None:
        self.candidate, self.control, self.point, self.value = candidate, prior.control, candidate.scheme.home(0), 0.0
        space, self.comm = prior.control.function_space(), spaces.comm_of(prior.control)
        candidate.clock.set(0)
        self.mean, self.operand = internals.read(spaces.interpolant(prior.data[2], space)), fd.Function(space)
        self.form, everywhere = prior.operator(self.operand, fd.TestFunction(space)), fd.dx(domain=space.mesh())
        diagonal = diagonal_of(mass_form(space, [everywhere]))
        self.masses = diagonal * spaces.size_of(everywhere) / total(self.comm, diagonal)

    def _times(self, values: Array) -> Array:
        internals.write(self.operand, values)
        return self.candidate.assemble(self.form)

    def add(self, point: int) -> None:
        if point == self.point:
            noise = self._times(internals.read(self.control) - self.mean)
            self.value = dot(self.comm, noise, noise / self.masses) / 2

    def finish(self) -> tuple[float, float]:
        """Return the term of the objective, and its size."""
        return (value := summed(self.candidate.partition.time, self.value)), value

    def gradient(self) -> Array:
        return self._times(self._times(internals.read(self.control) - self.mean) / self.masses)
