"""Galerkin methods in time, as tables of weights for one step of length 1.

The unknowns are the values at the quadrature points, the stages: Radau's for dG(r), and Lobatto's for cG(r). The
methods are then those of Radau IIA and Lobatto IIIA. A test function is the Lagrange polynomial of a stage.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from kktsolve.runtime.parallel import Array


def lagrange(nodes: Array, points: Array) -> Array:
    """Return the value of each node's polynomial at each point, with a row for each point."""
    others = [np.delete(nodes, index) for index in range(len(nodes))]
    columns = [
        np.prod((points[:, None] - rest) / (node - rest), axis=1) for node, rest in zip(nodes, others, strict=True)
    ]
    return np.column_stack(columns)


def _basis(nodes: Array) -> list[Polynomial]:
    others = [np.delete(nodes, index) for index in range(len(nodes))]
    whole = [Polynomial(np.polynomial.polynomial.polyfromroots(rest)) for rest in others]
    return [each / each(node) for each, node in zip(whole, nodes, strict=True)]


def slopes(nodes: Array, points: Array) -> Array:
    """Return the derivatives of the polynomials of ``lagrange``."""
    return np.column_stack([each.deriv()(points) for each in _basis(nodes)])


class Tableau:
    """The method whose state has this ``degree`` on each step.

    ``nodes`` are the stages, the last of which ends the step. ``weights`` is the quadrature rule, and ``mass`` and
    ``equation`` have a row for the equation of each stage. All three begin with an entry for the end of the step
    before. Pressures are discontinuous in any case, and enter with the weights ``multipliers``.
    """

    def __init__(self, degree: int, is_continuous: bool) -> None:
        self.degree, self.is_continuous, self.stages = degree, is_continuous, degree + (not is_continuous)
        legendre = Legendre.basis(self.stages, [0, 1])
        roots = legendre.deriv().roots() if is_continuous else (legendre - Legendre.basis(degree, [0, 1])).roots()[:-1]
        self.nodes = np.append(np.round(roots, 15), 1.0)
        self.points = points = np.append(0.0, self.nodes)
        used, tests = slice(not is_continuous, None), lagrange(self.nodes, points).T
        self.weights, rates = np.zeros(len(points)), np.zeros((len(points),) * 2)
        self.weights[used] = [each.integ()(1.0) for each in _basis(points[used])]
        rates[used, used] = slopes(points[used], points[used])
        self.equation = tests * self.weights
        self.mass, self.multipliers = self.equation @ rates, self.equation @ tests.T
        if not is_continuous:
            self.mass += np.outer(tests[:, 0], np.append(-1.0, tests[:, 0]))

    @property
    def order(self) -> int:
        """The order of accuracy at the ends of the steps, and in integrals over time."""
        return 2 * self.degree + (not self.is_continuous)

    @property
    def shares(self) -> Array:
        """The part of a step that each stage stands for."""
        return np.append(self.weights[1:-1], self.weights[0] + self.weights[-1])

    @property
    def stiff_limit(self) -> Array:
        """What the stages keep of a mode that the equation damps infinitely fast."""
        return -self.equation[:, 0] / self.equation[:, 1:].diagonal()

    def stage_times(self, times: Array) -> Array:
        """Return the first time, and then the stages of all steps."""
        inner = times[:-1, None] + np.outer(np.diff(times), self.nodes[:-1])
        return np.append(times[0], np.column_stack([inner, times[1:]]))


ONE_STAGE = Tableau(0, False)
