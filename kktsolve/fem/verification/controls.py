"""The controls of a result: their bounds, stationarity, their multipliers and the L1 cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.unknowns.regions import size_of_union
from kktsolve.fem.unknowns.weights import diagonal_of, mass_form
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.fem.verification.gauge import Blocks
from kktsolve.model.claims import AGREEMENT, L1_COST, control_misses
from kktsolve.problem import bounds, spaces
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.problem.statement import Declared
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, Comm, summed


class ControlCheck:
    """One control Function, on the coefficients that are its unknowns. All ``scenarios`` bound it."""

    def __init__(self, scenarios: Sequence[Candidate], groups: Comm, number: int) -> None:
        self.scenarios, self.groups, self.number = scenarios, groups, number
        candidate = self.candidate = scenarios[0]
        self.declared: Declared = candidate.statement.declared[number]
        self.function = function = self.declared.function
        self.control, self.is_number = candidate.controls[function], spaces.is_real(function)
        self.space = function.function_space() if self.is_number else self.control.space
        self.blocks = Blocks.of(self.space)
        self.kept = np.ones(self.space.value_size, bool) if self.is_number else self.control.kept
        self.weights = np.ones(len(self.kept)) if self.is_number else self.control.weights
        role, siblings = self.declared.role, [d for d in candidate.statement.declared if d.role == self.declared.role]
        self.name = role + f"[{siblings.index(self.declared)}]" * candidate.statement.is_listed[role]
        self.is_bounded = any(entry is not None for side in self.declared.sides for entry in side)
        self.is_sparse = not (isinstance(self.declared.sparsity, int | float) and self.declared.sparsity == 0)
        multiplier = candidate.by_control(candidate.solution.multipliers).get(function)
        self._densities = None if multiplier is None else candidate.series(multiplier)
        self._known: dict[str, Array] = {}

    @property
    def slots(self) -> range:
        return self.control.segment.slots

    def _unknowns(self, coefficients: Array) -> Array:
        if self.space == self.function.function_space():
            return coefficients[self.kept]
        work = fd.Function(self.function.function_space())
        internals.write(work, coefficients)
        return internals.read(spaces.interpolant(work, self.space))[self.kept]

    def _nodal(self, entries: Sequence[Any], missing: float) -> Array:
        return bounds.nodal_values(entries, self.function, missing, self.space)[self.kept]

    def _bounds(self, slot: int) -> Array:
        """A parameter must meet its bounds at all times."""
        varies = any(self.candidate.clock.drives(entry) for side in self.declared.sides for entry in side)
        if varies or "bounds" not in self._known:
            sides = np.full((2, len(self.weights)), -np.inf)
            for each in self.scenarios if self.is_bounded else ():
                lower, upper = each.statement.declared[self.number].sides
                for point in range(each.partition.points) if varies and self.control.is_static else [slot]:
                    each.clock.set(point)
                    sides = np.maximum(sides, [self._nodal(lower, -np.inf), -self._nodal(upper, np.inf)])
            self._known["bounds"] = np.max(self.groups.allgather(sides), axis=0) * [[1], [-1]]
        return self._known["bounds"]

    def _l1_weights(self, slot: int) -> Array:
        """The weight times the diagonal of the mass matrix, scaled so that a constant has its exact integral."""
        clock, weight = self.candidate.clock, self.declared.sparsity
        if not self.is_sparse:
            return np.zeros(len(self.weights))
        if clock.moves_mesh or clock.drives(weight) or "L1" not in self._known:
            clock.set(slot)
            masses = np.ones(len(self.kept))
            if not self.is_number:
                masses, components = (
                    diagonal_of(mass_form(self.space, self.control.measures)),
                    spaces.component_numbers(self.space),
                )
                traces = summed(self.blocks.comm, np.bincount(components, masses, len(self.declared.sides[0])))
                masses *= size_of_union(self.space[0].mesh(), self.control.measures) / traces[components]
            weights = [weight if spaces.varies_in_space(weight) else float(weight)] * len(self.declared.sides[0])
            self._known["L1"] = masses[self.kept] * self._nodal(weights, 0.0)
        return self._known["L1"] * self.control.time_weights[slot]

    @cached_property
    def _claimed(self) -> tuple[Array, Array]:
        """The size of each block, and the density of a gradient that gains the claimed amount over its scale."""
        candidate, claim = self.candidate, self.candidate.claim
        volumes = self.blocks.sums(self._whole(self.weights)) * sum(self.control.time_weights.values())
        scales = candidate.claimed(self.function, claim.scales)
        return candidate.claimed(self.function, claim.sizes), 1 / (scales * np.where(volumes > 0, volumes, np.inf))

    def _whole(self, unknowns: Array) -> Array:
        values = np.zeros(len(self.kept))
        values[self.kept] = unknowns
        return values

    def feasibility(self) -> float:
        """Check the bounds, and return this time rank's share of the L1 cost."""
        candidate, cost = self.candidate, 0.0
        for slot in self.slots if self.is_bounded or self.is_sparse else ():
            u, (lower, upper) = self._unknowns(candidate.values[self.function](slot)), self._bounds(slot)
            cost += summed(self.blocks.comm, float(self._l1_weights(slot) @ abs(u)))
            if self.is_bounded:
                allowed = AGREEMENT * self.blocks.spread(self.blocks.maxima(self._whole(abs(u))))[self.kept]
                place = candidate.place(self.space, slot, np.flatnonzero(self.kept))
                candidate.gauge.see(
                    f"bounds of '{self.function.name()}'", np.maximum(lower - u, u - upper), allowed, place
                )
        return cost

    def misses(self, slot: int, gradient: Array, terms: Array, gain: float) -> Iterator[tuple[str, Array, Array]]:
        """Yield each condition with its misses, and what is allowed for a gradient with terms of these sizes."""
        candidate, values = self.candidate, self.candidate.values[self.function](slot)
        u, weights, (sizes, densities) = (
            self._unknowns(values),
            self.weights * self.control.time_weights[slot],
            self._claimed,
        )
        radius = self.blocks.spread(candidate.sizes(self.function, sizes, values))[self.kept]
        multiplier = 0 * u if self._densities is None else weights * self._unknowns(self._densities(slot))
        limits, l1_weights = self._bounds(slot), self._l1_weights(slot)
        if self.space != self.function.function_space():
            # A change of basis leaves a control that is on its bound only next to it.
            u = np.where(
                abs(u - limits[0]) <= AGREEMENT * radius,
                limits[0],
                np.where(abs(u - limits[1]) <= AGREEMENT * radius, limits[1], u),
            )
        allowed = self.blocks.spread(self.blocks.maxima(self._whole(terms[self.kept] + l1_weights)))[self.kept]
        allowed = candidate.claim.gradient_tolerance * (
            allowed + gain * weights * self.blocks.spread(densities)[self.kept]
        )
        if isinstance(self.function, Displacement) and candidate.claim.shape_misses is not None:
            yield "stationarity of the shape", candidate.claim.shape_misses(gradient), allowed
            return
        if self._densities is None and not (self.is_bounded or self.is_sparse):
            yield f"stationarity of {self.name}", abs(gradient[self.kept]), allowed
            return
        slopes, gains = control_misses(u, gradient[self.kept], multiplier, limits, l1_weights, radius)
        yield f"stationarity of {self.name}", slopes, allowed
        yield from ((name, each, allowed * radius) for name, each in gains.items() if self.is_sparse or name != L1_COST)
