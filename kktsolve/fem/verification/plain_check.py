"""Checking a solution against the user's own forms and conditions, with plain Firedrake.

Nothing that was assembled, derived or rewritten for the solve is used. Of the discretisation, this
takes only what defines the discrete problem: the weights in time, and the nodes at which limits hold.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.forms.misfit import time_shares
from kktsolve.fem.forms.nodal_constraints import NodalIntegration
from kktsolve.fem.forms.sensors import Sensors
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.time.schemes import CrankNicolson
from kktsolve.fem.unknowns.dirichlet import Applied
from kktsolve.fem.verification.plain_functionals import PlainFunctionals
from kktsolve.model.claims import AGREEMENT, Claim, Finding
from kktsolve.model.sensitivities import NEGLIGIBLE
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.conditions import belongs_to
from kktsolve.problem.expressions import components_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, first_found, largest, locate_largest

# A change of this relative size in the state and the controls shows how large the terms of a form are.
_NUDGE = 1e-6


class _Worst:
    """The largest entry so far of a quantity on the coefficients of a space."""

    def __init__(self) -> None:
        self.value, self.size, self.index = 0.0, 0.0, 0
        self.time: float | None = None
        self.space: Any = None

    def see(self, values: Array, space: Any, time: float | None, places: Array | None = None) -> None:
        values = np.where(np.isnan(values), np.inf, values)
        self.space = space
        if len(values) and values.max() > self.value:
            index = int(values.argmax())
            self.value, self.time = float(values[index]), time
            self.index = index if places is None else int(places[index])


class PlainCheck:
    def __init__(
        self, arguments: Arguments, discrete: Discretisation, claim: Claim, unavoidable: float, u: Array
    ) -> None:
        self.given, self.discrete, self.claim, self.unavoidable = arguments, discrete, claim, unavoidable
        self.statement, self.scheme, self.partition = discrete.statement, discrete.scheme, discrete.partition
        self.state, self.space = arguments.state, arguments.state.function_space()
        self.clock = Clock(self.statement)
        self.is_transient = isinstance(arguments, TransientArguments)
        self.conditions = {self.state: [bc for bc in as_list(arguments.bcs) if belongs_to(bc, self.state)]}
        on_controls = [condition.bc for condition in self.statement.control_conditions]
        self.conditions |= {u: [bc for bc in on_controls if belongs_to(bc, u)] for u in self.statement.unknowns[1:]}
        self.applied = {f: [Applied(bc, f.function_space()) for bc in bcs] for f, bcs in self.conditions.items()}
        self.free = np.ones(len(internals.read(self.state)), bool)
        for applied in self.applied[self.state]:
            self.free[applied.fixed] = False
        self.worst: dict[str, _Worst] = defaultdict(_Worst)
        self.functionals = PlainFunctionals(arguments, discrete, self.clock, u)
        self.predicted = [np.zeros(each.observations.values.shape) for each in self.statement.observed]
        self._sensors: dict[int, Sensors] = {}
        self._nodal: dict[Any, NodalIntegration] = {}

    def findings(self, points: Iterator[int]) -> dict[str, Finding]:
        """``points`` puts the state and the controls of each time point into the user's Functions, and yields it."""
        time, carried, first_row, probed = self.partition.time, None, None, 0.0
        for point in points:
            self.clock.set(point)
            own, onward = self._equation(point)
            if own is not None and carried is None and point:
                first_row = own, point
            elif own is not None:
                self._see("equation", abs(own + (0 if carried is None else carried)) * self.free, self.space, point)
            carried, values = onward, self.functionals.add(point)
            self._observe(point)
            self._conditions(point)
            self._limits(point)
            size = largest(self.partition.space, abs(internals.read(self.state)))
            if own is not None and (size > 4 * probed or point == self.partition.owned[-1]):
                probed = max(size, probed)
                self._measure_terms(point, own, values)
        is_sent = self.partition.is_periodic or time.rank + 1 < time.size
        sending = time.isend(carried, (time.rank + 1) % time.size) if is_sent else MPI.REQUEST_NULL
        if first_row is not None:
            row = first_row[0] + time.recv(source=(time.rank - 1) % time.size)
            self._see("equation", abs(row) * self.free, self.space, first_row[1])
        sending.Wait()
        return self._summary()

    def _see(self, name: str, values: Array, space: Any, point: int, places: Array | None = None) -> None:
        self.worst[name].see(values, space, self.scheme.times[point] if self.is_transient else None, places)

    def _vector(self, form: Any) -> Array:
        return internals.read(self.functionals.assembled(form))

    def _equation(self, point: int) -> tuple[Array | None, Array | None]:
        """Return what a time point adds to the equation of its own step, and to that of the next."""
        given, times, evolution = self.given, self.scheme.times, self.statement.evolution
        if not isinstance(given, TransientArguments) or evolution is None:
            return self._vector(given.equation), None
        mass = self._vector(evolution.mass if given.mass is None else given.mass)
        before, after = (times[k] - times[k - 1] if k else 0.0 for k in (point, self.scheme.after(point)))
        is_trapezoidal = isinstance(self.scheme, CrankNicolson)
        whole = self._vector(given.equation) if point or is_trapezoidal else np.zeros(len(mass))
        averaged = self._without_pressure(whole) if is_trapezoidal else 0.0
        own = mass + before * (whole - averaged / 2)
        if point == 0 and evolution.initial_condition is None:
            self._initial_value(evolution.initial)
            return None, after * averaged / 2 - mass
        return own if point else self._vector(evolution.initial_condition), after * averaged / 2 - mass

    def _without_pressure(self, whole: Array) -> Array:
        """Return the part of the equation that the trapezoidal rule averages."""
        if not self.discrete.multiplier_fields:
            return whole
        values = internals.read(self.state)
        is_averaged = ~np.isin(spaces.field_numbers(self.space), self.discrete.multiplier_fields)
        internals.write(self.state, values * is_averaged)
        averaged = self._vector(self.given.equation) * is_averaged
        internals.write(self.state, values)
        return averaged

    def _initial_value(self, initial: Any) -> None:
        wanted = internals.read(spaces.interpolant(initial, self.space))
        self._see("initial value", abs(internals.read(self.state) - wanted), self.space, 0)
        self.worst["initial value"].size = largest(self.partition.space, abs(wanted))

    def _observe(self, point: int) -> None:
        for index, given in enumerate(as_list(self.given.observations)):
            observations, quantity = self.statement.observed[index].observations, given.of
            share = time_shares(observations, self.scheme).get(point)
            if share is None:
                continue
            if index not in self._sensors or self.clock.moves_mesh:
                self._sensors[index] = Sensors(self.statement.mesh, observations.points)
            sensors, quantity = self._sensors[index], self.state if quantity is None else quantity
            values = sensors.values(quantity).reshape(len(components_of(quantity)), len(sensors.own)).T
            self.predicted[index][sensors.own] += share[sensors.own, None] * values

    def _conditions(self, point: int) -> None:
        # Under dG0 a control has no value at the start, and so nor has a condition that contains it.
        is_defined = all(link.segment.slot(point) is not None for link in self.discrete.state.links)
        for variable in self.discrete.unknowns[not is_defined :]:
            function = variable.functions[0]
            if self.applied[function] and variable.links[0].slot(point) is not None:
                found = internals.read(function)
                wanted = found.copy()
                for applied in self.applied[function]:
                    wanted[applied.fixed] = applied.values()
                name = "boundary conditions" if function is self.state else f"conditions on '{function.name()}'"
                self._see(name, abs(found - wanted), function.function_space(), point)
                self.worst[name].size = max(self.worst[name].size, abs(wanted).max(initial=0))

    def _limits(self, point: int) -> None:
        for control in self.discrete.controls:
            is_bounded = any(entry is not None for each in control.declared for side in each.sides for entry in side)
            if is_bounded and control.segment.slot(point) is not None:
                (lower, upper), u = control.present_bounds(), control.unknowns_of(control.variable.read())
                name = f"bounds of '{control.declared[0].function.name()}'"
                self._see(name, np.maximum(lower - u, u - upper), control.space, point, np.flatnonzero(control.kept))
                self.worst[name].size = max(self.worst[name].size, abs(u).max(initial=0))
        for constraint in (each for each in self.discrete.constraints if point >= each.segment.first):
            inequality, nodes = constraint.inequality, constraint.nodes
            if inequality.space not in self._nodal or self.clock.moves_mesh:
                self._nodal[inequality.space] = NodalIntegration.of(inequality.space)
            test, measure, lift = self._nodal[inequality.space]
            values = lift.transpose_times(self._vector(inequality.expression * test * measure))[nodes]
            name = "state bounds" if inequality.name == "state" else f"constraint '{inequality.name}'"
            name += f", component {inequality.component}" * bool(inequality.component)
            self._see(name, values, inequality.space, point, nodes)
            self.worst[name].size = max(self.worst[name].size, abs(values).max(initial=0))

    def _measure_terms(self, point: int, own: Array, values: dict[Any, float]) -> None:
        comm, functions = self.partition.space, self.statement.unknowns
        saved, random = [internals.read(function) for function in functions], np.random.default_rng(0)
        for function, old in zip(functions, saved, strict=True):
            fields = spaces.field_numbers(function.function_space()) if len(function.subfunctions) > 1 else 0 * old
            sizes = np.zeros(len(old))
            for field in range(len(function.subfunctions)):
                # A field that vanishes has no size of its own.
                least = NEGLIGIBLE * self.claim.state_scales[field] if function is self.state else 0.0
                sizes[fields == field] = largest(comm, abs(old[fields == field]), least)
            internals.write(function, old + _NUDGE * sizes * random.random(len(old)))
        with np.errstate(all="ignore"):
            nudged = self._equation(point)[0]
            assert nudged is not None
            change = np.nan_to_num(abs(nudged - own) * self.free)
        self.worst["equation"].size = max(self.worst["equation"].size, change.max(initial=0) / _NUDGE)
        self.functionals.compare(point, values, _NUDGE)
        for function, old in zip(functions, saved, strict=True):
            internals.write(function, old)

    def _summary(self) -> dict[str, Finding]:
        world, claim, (sums, sizes) = self.partition.world, self.claim, self.functionals.totals()
        for (observations, _), share in zip(self.statement.observed, self.predicted, strict=True):
            predicted = world.allreduce(share)
            sums["objective"] += observations.weights @ ((predicted - observations.values) ** 2).sum(axis=1) / 2
            sizes["objective"] += observations.weights @ (predicted**2 + observations.values**2).sum(axis=1)
        gap = abs(sums["objective"] - claim.objective)
        findings = {"objective": Finding("the stated objective", gap, AGREEMENT * sizes["objective"])}
        for name, integral in self.statement.integrals.items():
            key = f"constraint '{name}'"
            excess = max(sums[key] - integral.upper, integral.lower - sums[key], 0.0)
            findings[key] = Finding(f"the {key}", excess, 2 * claim.excesses[name] + AGREEMENT * sizes[key])
        for name in sorted(set().union(*world.allgather(set(self.worst)))):
            worst = self.worst[name]
            value, size = (largest(world, np.array([figure])) for figure in (worst.value, worst.size))
            allowed = AGREEMENT * size + 2 * claim.violation * name.startswith(("state bounds", "constraint"))
            if name == "equation":
                allowed = claim.allowed_residual(size, self.unavoidable)
            findings[name] = Finding(f"the {name}", value, allowed, self._where(worst) if value > allowed else "")
        return findings

    def _where(self, worst: _Worst) -> str:
        world, comm = self.partition.world, self.partition.space
        is_mine = locate_largest(world, np.array([worst.value])) is not None
        # All ranks of a mesh interpolate its coordinates together.
        place = (
            spaces.describe_coefficient(worst.space, worst.index if is_mine else None)
            if comm.allreduce(is_mine)
            else ""
        )
        when = "" if worst.time is None else f" at t = {worst.time:.6g}"
        return str(first_found(world, f"{place}{when}" if is_mine else None))
