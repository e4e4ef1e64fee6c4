"""Measurements by sensors that stay where they are, while the mesh moves beneath them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError, SolveFailure
from kktsolve.fem.forms.derivatives import Assembly
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.misfit import Misfit, time_shares
from kktsolve.fem.forms.sensors import Sensors
from kktsolve.fem.forms.terms import Blocks
from kktsolve.fem.time.schemes import Stationary
from kktsolve.fem.unknowns.variables import Parts, Variable
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.layout import Layout
from kktsolve.model.records import Pair
from kktsolve.problem import spaces
from kktsolve.problem.expressions import components_of, terminals
from kktsolve.problem.statement import Observed
from kktsolve.runtime.parallel import Array, anywhere, summed


class _Probe(NamedTuple):
    """A linear map to some values at each sensor. Every rank has them all, with the sensors on the last axis."""

    sensors: Sensors
    matrix: Sparse
    shape: tuple[int, ...]

    def __call__(self, coefficients: Array) -> Array:
        values = np.zeros((*self.shape, len(self.sensors.is_found)))
        values[..., self.sensors.own] = (self.matrix @ coefficients).reshape(*self.shape, len(self.sensors.own))
        return summed(self.sensors.comm, values)

    def transposed(self, values: Array) -> Array:
        return self.matrix.transpose_times(values[..., self.sensors.own].ravel())


class _Probes(NamedTuple):
    """The observed quantity q with two derivatives, and the displacement with one, on the moved mesh."""

    value: _Probe
    slope: _Probe
    curvature: _Probe
    motion: _Probe
    strain: _Probe


class ShapeMisfit(Misfit):
    """When the mesh moves by V and q changes by δq, a reading changes by δq − ∇q·V."""

    is_quadratic = False

    def __init__(
        self,
        assembly: Assembly,
        cache: FormCache,
        observed: Observed,
        scheme: Stationary,
        layouts: tuple[Layout, Layout],
    ) -> None:
        if any(
            each is not assembly.unknowns[0].functions[0] and not isinstance(each, fd.Constant)
            for each in terminals(observed.quantity)
        ) or assembly.clock.drives(observed.quantity):
            raise ProblemError("With a Shape, sensors can observe values of the state, but no derivatives or data.")
        super().__init__(assembly, cache, observed, scheme, layouts)
        self.clock, self.shape = assembly.clock, assembly.unknowns[-1]
        self.all_shares = time_shares(self.observations, scheme)
        reading = next(iter(self.readings.values()))
        sensors: Any = cache(("sensors", self.observations.points.tobytes()), lambda: None)
        self.offset = np.zeros(self.observations.values.T.shape)
        self.offset[:, sensors.own] = reading.offset.reshape(len(self.offset), len(sensors.own))
        self.offset = summed(sensors.comm, self.offset)
        self._last: tuple[Array, _Probes] | None = None

    def _probes(self, parts: Parts) -> _Probes:
        values, (displacement,) = self.shape.coefficients(0, parts), self.shape.functions
        if self._last is None or anywhere(self.shape.comm, not np.array_equal(self._last[0], values)):
            self.clock.set_scenario()
            with displacement.applied(values):
                sensors = Sensors(spaces.mesh_of(displacement), self.observations.points)
                if not sensors.is_found.all():
                    raise SolveFailure("a sensor lies outside the shape")

                def probe(expression: Any, function: fd.Function) -> _Probe:
                    return _Probe(sensors, sensors.matrix(expression, function), expression.ufl_shape)

                q = fd.as_vector(components_of(self.quantity))
                of_state = (probe(each, self.function) for each in (q, fd.grad(q), fd.grad(fd.grad(q))))
                of_mesh = (probe(each, displacement) for each in (displacement, fd.grad(displacement)))
                self._last = values, _Probes(*of_state, *of_mesh)
        return self._last[1]

    def _in_time(self, probe: _Probe, parts: Parts, is_change: bool = False) -> Array:
        coefficients = self.state.change if is_change else self.state.coefficients
        return sum(share * probe(coefficients(point, parts)) for point, share in self.all_shares.items())  # type: ignore[return-value]

    def _misfits(self, parts: Parts) -> Array:
        return self._in_time(self._probes(parts).value, parts) + self.offset - self.observations.values.T

    def _pulls(self, misfits: Array) -> Array:
        return self.observations.weighted(misfits.T).T

    def fit(self, parts: Parts) -> Array:
        values = self.observations.values
        rows = np.stack([values, values + self._misfits(parts).T], axis=-1)[self.observations.weights > 0]
        return rows.reshape(-1, 2)[: None if self.shape.comm.rank == 0 else 0]

    def value(self, parts: Parts, points: Iterable[int] | None = None) -> float:
        misfits = self._misfits(parts)
        return float(np.vdot(misfits, self._pulls(misfits))) / 2

    @staticmethod
    def _add(variable: Variable, point: int, dual: Array, into: Parts) -> None:
        for link, slot in variable.active(point).items():
            into[link.segment][slot] += link.restrict(dual)

    def _add_to_states(self, probe: _Probe, values: Array, into: Parts) -> None:
        for point, share in self.all_shares.items():
            self._add(self.state, point, probe.transposed(share * values), into)

    def _add_pulls(self, probes: _Probes, slopes: Array, pulls: Array, into: Parts) -> None:
        self._add_to_states(probes.value, pulls, into)
        self._add(self.shape, 0, -probes.motion.transposed(np.einsum("cs,cas->as", pulls, slopes)), into)

    def add_gradient(self, parts: Parts, into: Parts, points: Iterable[int] | None = None) -> None:
        probes = self._probes(parts)
        self._add_pulls(probes, self._in_time(probes.slope, parts), self._pulls(self._misfits(parts)), into)

    def add_hessian(self, parts: Parts, into: Blocks, factor: float = 1.0, points: Iterable[int] | None = None) -> None:
        probes = self._probes(parts)
        slopes, curvatures = (self._in_time(each, parts) for each in (probes.slope, probes.curvature))
        into.dense.append(partial(self._times, probes, slopes, curvatures, self._pulls(self._misfits(parts)), factor))

    def _times(
        self, probes: _Probes, slopes: Array, curvatures: Array, pulls: Array, factor: float, dy: Array, du: Array
    ) -> Pair:
        """The second derivative of a reading is Vᵀ∇²q W + ∇q·(∇V W + ∇W V) − ∇δq·W − ∇δr·V."""
        states, controls = self.layouts
        parts, into = states.unpack(factor * dy) | controls.unpack(factor * du), states.zeros() | controls.zeros()
        V, strain = (each(self.shape.change(0, parts)) for each in (probes.motion, probes.strain))
        changes = self._in_time(probes.value, parts, True) - np.einsum("cas,as->cs", slopes, V)
        self._add_pulls(probes, slopes, self._pulls(changes), into)
        self._add_to_states(probes.slope, -np.einsum("cs,as->cas", pulls, V), into)
        pulled = np.einsum("cs,cas->as", pulls, slopes)
        bends = np.einsum("cabs,bs->cas", curvatures, V) - self._in_time(probes.slope, parts, True)
        by_motion = np.einsum("cs,cas->as", pulls, bends) + np.einsum("as,abs->bs", pulled, strain)
        dual = probes.motion.transposed(by_motion) + probes.strain.transposed(np.einsum("as,bs->abs", pulled, V))
        self._add(self.shape, 0, dual, into)
        return Pair(states.pack(into), controls.pack(into))
