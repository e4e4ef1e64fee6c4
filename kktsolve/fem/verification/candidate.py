"""A result that is to be checked, put into the user's Functions one time point at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.time.schemes import RateRule
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.fem.unknowns.controls import Control
from kktsolve.fem.unknowns.dirichlet import Applied
from kktsolve.fem.verification.assembly import PlainAssembly
from kktsolve.fem.verification.gauge import Blocks, Gauge, Place
from kktsolve.model.claims import NUDGE, OFFSET_SHARE, Claim, Sizes
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, as_list
from kktsolve.problem.conditions import belongs_to
from kktsolve.problem.functionals import existing_rates
from kktsolve.result import Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array

Series = Callable[[int], Array]


class Candidate:
    """``values`` gives the coefficients of each unknown Function at a time point, from any ``states`` or the result."""

    def __init__(
        self,
        arguments: Arguments,
        discrete: Discretisation,
        solution: Solution,
        claim: Claim,
        assemble: PlainAssembly,
        states: Series | None = None,
    ) -> None:
        self.given, self.discrete, self.solution, self.claim, self.assemble = (
            arguments,
            discrete,
            solution,
            claim,
            assemble,
        )
        self.statement, self.scheme, self.partition = discrete.statement, discrete.scheme, discrete.partition
        self.state, self.clock, self.gauge = arguments.state, Clock(self.statement), Gauge(self.partition)
        self.points = [point for point in self.partition.owned if self.scheme.home(point) == point]
        self.clock.set(0)
        self.controls: dict[fd.Function, Control] = {f: c for c in discrete.controls for f in c.variable.functions}
        self.values = {self.state: states or self.series(solution.state)}
        self.values |= {f: self.series(each) for f, each in self.by_control(vars(solution)).items()}
        self.blocks = {f: Blocks.of(f.function_space()) for f in self.values}
        on_controls = [condition.bc for condition in self.statement.control_conditions]
        self.conditions = {
            f: [
                Applied(bc, f.function_space())
                for bc in (as_list(arguments.bcs) if f is self.state else on_controls)
                if belongs_to(bc, f)
            ]
            for f in self.values
        }
        self.free = np.ones(sum(self.blocks[self.state].lengths), bool)
        for applied in self.conditions[self.state]:
            self.free[applied.fixed] = False
        self._rate_nudges: dict[fd.Function, Array] = {}

    def by_control(self, by_role: Mapping[str, Any]) -> dict[fd.Function, Any]:
        """Sort the entries of a solution into the controls."""
        found: dict[fd.Function, Any] = {}
        for role in (role for role in self.statement.is_listed if role in by_role):
            functions = (each.function for each in self.statement.declared if each.role == role)
            found |= zip(functions, as_list(by_role[role]), strict=True)
        return found

    def series(self, value: Any) -> Series:
        """Before its first time a series has its first value. The ends of the next time ranks are known too."""
        if not isinstance(value, Trajectory):
            constant = internals.read(value)
            return lambda point: constant
        value, stages = value.stages, self.partition.stages
        points = np.searchsorted(self.scheme.times, value.times).tolist()
        own = lru_cache(2 * stages + 1)(lambda point: internals.read(value[points.index(point)]))
        time, ends = self.partition.time, dict[int, Array]()
        shared = {k: own(k) for k in (*points[: stages + 1], points[-1])} if time.size > 1 else {}
        for way in (1, -1) if time.size > 1 else ():
            ends |= time.sendrecv(shared, (time.rank + way) % time.size, source=(time.rank - way) % time.size)
        first = min((*ends, points[0]))
        return lambda point: ends[k] if (k := max(point, first)) in ends else own(k)

    def load(self, point: int) -> None:
        coefficients = [values(point) for values in self.values.values()]
        self.clock.set(point)
        for function, values in zip(self.values, coefficients, strict=True):
            internals.write(function, values)

    def place(self, space: Any, point: int, coefficients: Array | None = None) -> Place:
        return Place(space, self.scheme.times[point] if self.statement.evolution else None, coefficients)

    def set_rates(self, rule: RateRule, point: int) -> dict[int, float]:
        """Put the rates at a point into their Functions, and return the factor of each time point in them."""
        taps = dict(rule.taps.get(point, ()))
        for rate in existing_rates([*self.controls]):
            nudge = max(taps.values(), default=0) * self._rate_nudges.get(rate.of, 0)
            terms = (factor * self.values[rate.of](slot) for slot, factor in taps.items())
            internals.write(rate, sum(terms, 0 * self.values[rate.of](point) + nudge))
        return taps

    def claimed(self, function: fd.Function, sizes: Sizes) -> Array:
        if function is self.state:
            return sizes.states
        counts = [len(self.blocks[each].lengths) for each in self.controls]
        return dict(zip(self.controls, np.split(sizes.controls, np.cumsum(counts)[:-1]), strict=True))[function]

    def sizes(self, function: fd.Function, claimed: Array, values: Array | None = None) -> Array:
        """Return what the error of each block is relative to: as claimed, or how much its present values vary."""
        blocks, values = self.blocks[function], internals.read(function) if values is None else values
        high, low = blocks.maxima(values, -np.inf), -blocks.maxima(-values, -np.inf)
        return np.maximum(claimed, high - low) + OFFSET_SHARE * np.maximum(high, -low).clip(0)

    def spans(self, function: fd.Function, sizes: Sizes) -> Array:
        """Return the size of each coefficient."""
        return self.blocks[function].spread(self.sizes(function, self.claimed(function, sizes)))

    @contextmanager
    def moved(self, changes: Mapping[fd.Function, Array]) -> Iterator[None]:
        saved = {function: internals.read(function) for function in changes}
        for function, change in changes.items():
            internals.write(function, saved[function] + change)
        self._rate_nudges = dict(changes)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self._rate_nudges = {}
            for function, values in saved.items():
                internals.write(function, values)

    def noise(self, sizes: Sizes, functions: Iterable[fd.Function] = ()) -> dict[fd.Function, Array]:
        """Return a small, rough change of some unknowns, or of all. It is positive, which keeps roots real."""
        changes: dict[fd.Function, Array] = {}
        for function in functions or self.values:
            spans = self.spans(function, sizes)
            # Every rank holds all numbers.
            random = np.random.default_rng([len(changes), self.blocks[function].comm.rank])
            changes[function] = NUDGE * spans * (1 + (not spaces.is_real(function)) * (random.random(len(spans)) - 1))
        return changes
