"""The adjoint equation of a result."""

from __future__ import annotations

import numpy as np

from kktsolve.fem.verification.lagrangian import Gradient, Lagrangian
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.model.claims import NUDGE
from kktsolve.model.sensitivities import quotient
from kktsolve.runtime.parallel import Array, dot


def rough_terms(lagrangian: Lagrangian, point: int, gradient: Gradient) -> Gradient:
    """Return as ``terms`` how much a rough change of all unknowns by their sizes alters a gradient."""
    candidate, changed = lagrangian.candidate, Gradient()
    sizes = candidate.sizes(candidate.state, candidate.claim.sizes.adjoints, lagrangian.adjoints(point))
    spans = candidate.blocks[candidate.state].spread(sizes)
    noise = NUDGE * spans * np.random.default_rng([1, 2, candidate.partition.space.rank]).random(len(spans))
    with candidate.moved(candidate.noise(candidate.claim.sizes)):
        for key, vector in lagrangian.at(point, noise).sums.items():
            changed.terms[key] = np.nan_to_num(abs(vector - gradient.sums[key]), posinf=0) / NUDGE
    return changed


class AdjointEquation:
    """L_y = 0. A residual passes at once if it is small beside the summands that make it up.

    Otherwise it may be that of a rough error, which derivatives amplify. Then each entry must be small beside what such
    an error can cause, and the residual's weak form must be small whatever the mesh.
    """

    def __init__(self, lagrangian: Lagrangian, nullspace: Nullspace) -> None:
        self.lagrangian, self.candidate, self.nullspace = lagrangian, lagrangian.candidate, nullspace
        self.state, self.blocks = lagrangian.state, lagrangian.blocks[lagrangian.state]
        self._rough, self._test, self._weak = (
            np.zeros(len(self.blocks.lengths)),
            np.zeros(len(self.candidate.free)),
            0.0,
        )

    def add(self, point: int, gradient: Gradient) -> None:
        candidate, tolerance, free = self.candidate, self.candidate.claim.tolerance, self.candidate.free
        if point < self.lagrangian.equation.first:
            return
        residual = np.where(free, gradient.sums[self.state, point], 0)
        if len(self.nullspace):
            unknowns, slot = candidate.discrete.free, point - candidate.discrete.state.segment.slots.start
            residual[unknowns] = self.nullspace.at(slot).compatible(residual[unknowns])
        terms = self.blocks.maxima(np.where(free, gradient.terms[self.state, point], 0))
        place, comm = candidate.place(self.state.function_space(), point), self.blocks.comm
        if self.blocks.exceeds(abs(residual), tolerance * terms):
            is_explained = not self.blocks.exceeds(abs(residual), tolerance * (terms + self._rough))
            if not (is_explained and abs(dot(comm, self._test, residual)) <= tolerance * self._weak):
                self._measure(point, gradient)
            weak = abs(dot(comm, self._test, residual))
            if not weak <= tolerance * self._weak:
                # The entries are too large by the factor by which their weak form is.
                allowed = self.blocks.maxima(abs(residual)) * tolerance * self._weak / weak
                shown = np.argmax(self.blocks.sums(abs(self._test * residual))) == np.arange(len(allowed))
                candidate.gauge.see(
                    "adjoint equation", abs(residual), self.blocks.spread(np.where(shown, allowed, np.inf)), place
                )
        candidate.gauge.see(
            "adjoint equation", abs(residual), tolerance * self.blocks.spread(terms + self._rough), place
        )

    def _measure(self, point: int, gradient: Gradient) -> None:
        """The KKT matrix K is symmetric, so errors e give the weak residual φᵀK e, which the entries of K φ bound.

        The adjoint is smooth and vanishes on the Dirichlet boundary, so it serves as φ.
        """
        candidate, lagrangian, claimed = self.candidate, self.lagrangian, self.candidate.claim.sizes
        rough = rough_terms(lagrangian, point, gradient).terms[self.state, point]
        self._rough = np.maximum(self._rough, self.blocks.maxima(rough * candidate.free))
        adjoint, sizes = (
            lagrangian.adjoints(point),
            {f: candidate.sizes(f, candidate.claimed(f, claimed)) for f in candidate.values},
        )
        adjoint_sizes = candidate.sizes(self.state, claimed.adjoints, adjoint)
        self._test = (
            adjoint * candidate.free * self.blocks.spread(quotient(sizes[self.state], self.blocks.maxima(abs(adjoint))))
        )
        lagrangian.equation.point = point
        before = lagrangian.equation.residuals()
        with candidate.moved({self.state: NUDGE * self._test}):
            after, changed = lagrangian.equation.residuals(), lagrangian.at(point).sums
        changes: list[tuple[Array, Array]] = [
            (adjoint_sizes, self.blocks.sums(abs(after[row] - old))) for row, old in before.items()
        ]
        changes += [
            (sizes[key[0]], lagrangian.blocks[key[0]].sums(abs(new - gradient.sums[key])))
            for key, new in changed.items()
        ]
        self._weak = float(np.nan_to_num(sum(size @ change for size, change in changes), nan=np.inf)) / NUDGE
        self._weak += dot(self.blocks.comm, abs(self._test), gradient.terms[self.state, point] * candidate.free)
