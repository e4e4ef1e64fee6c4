"""The objective and the integral constraints of a solution, summed over time with plain Firedrake."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.time.clock import Clock
from kktsolve.problem.arguments import Arguments
from kktsolve.problem.functionals import Composite, Rate, of_kind, rate
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


def plain_assembly() -> Callable[[ufl.Form], Any]:
    """Return Firedrake's ``assemble``, which here analyses a form only once for all time points."""
    # Firedrake's cache of kernels sees the global settings only if they are passed.
    assembler = cache(partial(internals.Assembler, parameters=dict(fd.parameters["form_compiler"])))
    return lambda form: assembler(form).assemble()


class PlainFunctionals:
    """Keeps the sum of each functional, or of each integral in a terminal one, and the size of its terms."""

    def __init__(self, arguments: Arguments, discrete: Discretisation, clock: Clock, u: Array) -> None:
        self.discrete, self.scheme, self.clock = discrete, discrete.scheme, clock
        self.assembled = plain_assembly()
        statement, self.controls = discrete.statement, discrete.control_layout.unpack(u)
        objectives = (
            (arguments.objective, statement.objective, False),
            (
                getattr(arguments, "terminal_objective", None),
                statement.evolution and statement.evolution.terminal_objective,
                True,
            ),
        )
        self.terms = [
            ("objective", given if isinstance(given, ufl.Form) else read, is_terminal)
            for given, read, is_terminal in objectives
            if given is not None
        ]
        self.terms += [
            (f"constraint '{name}'", each.form, each.is_terminal) for name, each in statement.integrals.items()
        ]
        self.sums: dict[Hashable, float] = defaultdict(float)
        self.sizes: dict[Hashable, float] = defaultdict(float)

    def add(self, point: int) -> dict[Hashable, float]:
        values = self._at(point)
        for name, value in values.items():
            self.sums[name] += value
            self.sizes[name] += abs(value)
        return values

    def compare(self, point: int, values: dict[Hashable, float], nudge: float) -> None:
        """Learn the sizes from how the ``values`` have changed under a relative ``nudge`` of the unknowns."""
        for name, value in self._at(point).items():
            self.sizes[name] += np.nan_to_num(abs(value - values[name])) / nudge

    def _at(self, point: int) -> dict[Hashable, float]:
        values: dict[Hashable, float] = defaultdict(float, {"objective": 0.0})
        weight = self.scheme.weights.get(point, 0.0)
        for name, functional, is_terminal in self.terms:
            if not isinstance(functional, Composite):
                values[name] += self._share(functional, point, is_terminal)
            elif is_terminal:
                values[name] += 0.0
                for index, (form, over_time) in enumerate(zip(functional.forms, functional.over_time, strict=True)):
                    values[name, index] = self._share(form, point, not over_time)
            else:
                integrals = np.array([self._share(form, point, False) for form in functional.forms])
                values[name] += weight and weight * functional.value(integrals / weight)
        return values

    def _share(self, form: ufl.Form, point: int, is_terminal: bool) -> float:
        if not of_kind(Rate, form):
            weight = float(point == len(self.scheme.times) - 1) if is_terminal else self.scheme.weights.get(point, 0.0)
            return weight and weight * self.assembled(form)
        share = 0.0
        for weights, differences in (rule for rule in self.scheme.rate_rules() if point in rule.weights):
            (earlier, later), step = differences.get(point, ((point, point), 1.0))
            for variable in (control.variable for control in self.discrete.controls if not control.is_static):
                change = variable.coefficients(later, self.controls) - variable.coefficients(earlier, self.controls)
                variable.write(change / step, [*map(rate, variable.functions)])
            share += weights[point] * self.assembled(form)
        return share

    def totals(self) -> tuple[dict[Hashable, float], dict[Hashable, float]]:
        """Return the value of each functional, and its size."""
        time = self.discrete.partition.time
        sums, sizes = ({name: time.allreduce(each[name]) for name in self.sums} for each in (self.sums, self.sizes))
        for name, functional, is_terminal in self.terms:
            if is_terminal and isinstance(functional, Composite):
                self.clock.prepare(len(self.scheme.times) - 1, functional.outer)
                integrals, terms = (
                    np.array([each[name, i] for i in range(len(functional.forms))]) for each in (sums, sizes)
                )
                sums[name] += (value := functional.value(integrals))
                sizes[name] += abs(value) + abs(functional.gradient(integrals)) @ terms
        return sums, sizes
