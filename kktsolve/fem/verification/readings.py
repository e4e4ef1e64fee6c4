"""The misfit of a result to measurements at points."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.forms.misfit import time_shares
from kktsolve.fem.forms.sensors import Sensors
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.problem.expressions import components_of
from kktsolve.problem.shapes.displacement import displacement_among
from kktsolve.problem.statement import Observed
from kktsolve.runtime.parallel import Array, summed


class Readings:
    """One ``Observations``. Its values come from the quantity as it was ``given``."""

    def __init__(self, candidate: Candidate, observed: Observed, given: Any) -> None:
        self.candidate, (self.observations, self.quantity) = candidate, observed
        self.given = candidate.state if given is None else given
        self.shares = time_shares(self.observations, candidate.scheme, slice(0))
        self.displacement = displacement_among(candidate.statement.unknowns)
        self._sensors_of_shares: Sensors | None = None
        self.predicted = np.zeros(self.observations.values.shape)

    def _key(self, point: int, expression: Any) -> tuple[Any, ...]:
        """Return what is equal wherever the sensors see the same."""
        clock = self.candidate.clock
        is_shared = not (clock.scenario and expression is not None and expression is not self.candidate.state)
        return (
            self.observations.points.tobytes(),
            expression,
            point * (clock.moves_mesh or clock.drives(expression)),
            is_shared or self,
        )

    def _sensors(self, point: int) -> Sensors:
        candidate = self.candidate
        return candidate.assemble.once(
            self._key(point, None), lambda: Sensors(candidate.statement.mesh, self.observations.points)
        )

    def _own_shares(self, point: int) -> Array:
        if (sensors := self._sensors(point)) is not self._sensors_of_shares:
            self._sensors_of_shares = sensors
            self.shares = time_shares(self.observations, self.candidate.scheme, sensors.own)
        return self.shares[point]

    def add(self, point: int) -> None:
        if point in self.shares:
            with self._in_space():
                sensors = self._sensors(point)
                values = sensors.values(self.given).reshape(len(components_of(self.given)), len(sensors.own)).T
                self.predicted[sensors.own] += self._own_shares(point)[:, None] * values

    def _in_space(self) -> AbstractContextManager[None]:
        """Sensors stay where they are, so they need the mesh in its shape."""
        return nullcontext() if self.displacement is None else self.displacement.applied()

    def finish(self) -> tuple[float, float]:
        """Return the term of the objective, and its size."""
        self.predicted = predicted = summed(self.candidate.partition.world, self.predicted)
        observations, misfits = self.observations, predicted - self.observations.values
        self._slopes = observations.weighted(misfits)
        size = sum(
            np.vdot(each, observations.weighted(each, True)) for each in map(abs, (predicted, observations.values))
        )
        return float(np.vdot(misfits, self._slopes)) / 2, size

    def gradient(self, point: int, spans: Array) -> tuple[Array, Array]:
        """Return the derivative by the state, and how much changes of the state by its ``spans`` can alter it."""
        key, assemble = self._key(point, self.quantity), self.candidate.assemble
        with self._in_space():
            sensors = self._sensors(point)
            matrix = assemble.once(key, lambda: sensors.matrix(self.quantity, self.candidate.state))
        sizes = assemble.once((*key, "sizes"), matrix.absolute)
        shares, reach = self._own_shares(point)[:, None], np.zeros(self.predicted.shape)
        reach[sensors.own] = (sizes @ spans).reshape(reach.shape[1], len(sensors.own)).T
        reach = reach if self.observations.covariance is None else summed(sensors.comm, reach)
        slopes, doubts = (
            (shares * each[sensors.own]).T.ravel() for each in (self._slopes, self.observations.weighted(reach, True))
        )
        return matrix.transpose_times(slopes), sizes.transpose_times(doubts)

    def shape_gradient(self, point: int) -> Array:
        """Return the derivative by the vertices, which carry the state past the sensors."""
        assert self.displacement is not None
        with self._in_space():
            sensors = self._sensors(point)
            pulls = self._own_shares(point)[:, None] * self._slopes[sensors.own]
            slopes = sensors.values(fd.grad(self.given)).reshape(
                pulls.shape[1], *self.displacement.ufl_shape, len(pulls)
            )
            motion = sensors.matrix(self.displacement, self.displacement)
        return -motion.transpose_times(np.einsum("sc,cas->as", pulls, slopes).ravel())
