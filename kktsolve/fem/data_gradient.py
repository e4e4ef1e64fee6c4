"""The derivative of the Lagrangian by every coefficient of a Function that holds data.

The Function stands in forms, or in expressions that are interpolated: boundary and initial values, sources in time,
bounds and weights. The derivative by each interpolant is pulled back through its expression.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.unknowns.controls import Control
from kktsolve.fem.unknowns.dirichlet import Dirichlet
from kktsolve.fem.unknowns.variables import Field, Parts, Variable
from kktsolve.linalg.operators import Sparse
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.problem.expressions import as_expression, as_shape, components_of, terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, summed


def _pulled_back(expression: Any, space: Any, dual: Array, function: fd.Function) -> Array:
    """Return the derivative by a Function of the pairing of ``dual`` with the interpolant of an expression."""
    whole, parts = function.function_space(), np.split(dual, np.cumsum(spaces.field_sizes(space))[:-1])
    gradients = [np.zeros(size) for size in spaces.field_sizes(whole)]
    for index, own in ((index, own) for index, own in enumerate(whole) if not spaces.is_real(own)):
        trial = components_of(fd.TrialFunction(own.collapse()))
        pieces = [trial if i == index else [0] * each.value_size for i, each in enumerate(whole)]
        direction = as_shape([entry for piece in pieces for entry in piece], function.ufl_shape)
        for field, entries, part in zip(space, spaces.by_field(components_of(expression), space), parts, strict=True):
            value = as_shape(entries, field.value_shape)
            if function not in terminals(value) or spaces.is_real(field):
                continue
            slope = ufl.algorithms.expand_derivatives(ufl.derivative(value, function, direction))
            if ufl.algorithms.extract_arguments(slope):
                matrix = fd.assemble(fd.interpolate(slope, field.collapse()), mat_type="aij").petscmat
                gradients[index] += Sparse(spaces.comm_of(function), matrix).transpose_times(part)
    return np.concatenate(gradients)


class DataGradient:
    """Works on one scenario, whose keys have the given ``values``.

    ``inputs`` are the Functions that change with the ``datum``: that itself, and the keys whose values contain it.
    """

    def __init__(self, member: FormInstance, datum: fd.Function, values: Mapping[Any, Any]) -> None:
        self.member, self.discrete, self.datum = member, member.discrete, datum
        self.statement, self.clock, self.values = member.statement, member.discrete.clock, values
        self.inputs = [datum]
        for key in (key for key in (*values, *self.clock.keys) if isinstance(key, fd.Function)):
            points = range(len(self.clock.times) if key in self.clock.data else 1)
            self.inputs += [key] * any(self._is_moved(self._source(key, point)) for point in points)

    def _is_moved(self, *expressions: Any) -> bool:
        return any(not terminals(each).isdisjoint(self.inputs) for each in expressions)

    def _source(self, key: Any, point: int) -> Any:
        return self.values[key] if key in self.values else self.clock.source(key, point)

    def __call__(
        self, x: Iterate, functionals: Sequence[tuple[float, Any]], by_control: Array, by_weight: Array
    ) -> Array:
        """Differentiate some ``functionals`` with their factors, plus the constraints with the multipliers of ``x``.

        ``by_control`` is the derivative by the controls that bounds hold, and ``by_weight`` that by their L1 weights.
        """
        discrete, self.duals = self.discrete, defaultdict[tuple[Any, int], Any](float)
        self.parts: Parts = self.member.model.at(x.y, x.u).parts | discrete.adjoints.unpack(x.adjoint)
        self.parts = {**self.parts, **discrete.constraint_layout.unpack(x.pointwise)}
        self.terms = [*functionals, *zip(x.integral, discrete.integrals, strict=True)]
        self.terms += [(1.0, term) for term in (*discrete.equations, *(each.term for each in discrete.constraints))]
        for function in self.inputs:
            for point, vector in self._partials(Field(function)):
                self.duals[function, point] += vector
        self._add_state()
        for control in (each for each in discrete.controls if isinstance(each.variable, Field)):
            self._add_control(control, x.u, by_control, by_weight)
        for key in reversed(self.inputs[1:]):
            for point in sorted(point for function, point in self.duals if function is key):
                self._pull(self._source(key, point), key.function_space(), self.duals[key, point], point)
        own = (vector for (function, _), vector in self.duals.items() if function is self.datum)
        return summed(discrete.partition.time, sum(own, 0 * np.nan_to_num(internals.read(self.datum))))

    def _partials(self, variable: Variable) -> Iterator[tuple[int, Array]]:
        sums: dict[int, Any] = defaultdict(float)
        for factor, term in self.terms:
            for point, vector in term.partials(variable, self.parts) if factor else ():
                sums[point] += factor * vector
        return iter(sums.items())

    def _pull(self, expression: Any, space: Any, dual: Array, point: int) -> None:
        for function in (each for each in self.inputs if each in terminals(expression)):
            self.clock.set(point)
            for variable in self.discrete.unknowns:
                variable.write(variable.coefficients(point, self.parts))
            self.duals[function, point] += _pulled_back(
                as_expression(expression, space.value_shape), space, dual, function
            )

    def _add_conditions(self, dirichlet: Dirichlet, dual: Array, point: int) -> None:
        for index, (applied, condition) in enumerate(zip(dirichlet.applied, dirichlet.conditions, strict=True)):
            own = np.zeros(len(applied.places))
            own[applied.nodes] = (dual * (dirichlet.owner == index) * ~dirichlet.is_free)[applied.fixed]
            self._pull(condition.value, applied.bc.function_space().collapse(), own, point)

    def _add_state(self) -> None:
        discrete, evolution = self.discrete, self.statement.evolution
        if self._is_moved(evolution and evolution.initial, *(each.value for each in self.statement.conditions)):
            for point, vector in self._partials(discrete.state):
                if evolution and point < discrete.state.segment.first:
                    self._pull(evolution.initial, discrete.state.space, vector, point)
                else:
                    self._add_conditions(discrete.dirichlet, vector, point)

    def _add_control(self, control: Control, *vectors: Array) -> None:
        discrete, variable, (declared,) = self.discrete, control.variable, control.declared
        if self._is_moved(*(each.value for each in control.dirichlet.conditions)):
            for point, vector in self._partials(variable):
                self._add_conditions(control.dirichlet, vector, max(point, control.segment.first))
        for factor, term in ((f, t) for f, t in self.terms if t in discrete.priors and t.control is variable):
            for point, vector in term.partials(variable, self.parts):
                self._pull(term.prior.mean, control.space, -factor * vector, point)
        u, by_control, by_weight, lower = (
            discrete.control_layout.view(each, control.segment) for each in (*vectors, self.member.model.lower)
        )
        for index, slot in enumerate(control.segment.slots):
            is_low, volumes = u[:, index] <= lower[:, index], control.weights * control.is_measured
            weights = (
                [declared.sparsity] * len(declared.sides[0]),
                by_weight[:, index] * volumes * control.time_weights[slot],
            )
            bounds = zip(declared.sides, (by_control[:, index] * side for side in (is_low, ~is_low)), strict=True)
            for entries, unknowns in (each for each in (*bounds, weights) if self._is_moved(*each[0])):
                dual = np.zeros(len(control.kept))
                dual[control.kept] = unknowns
                moved = [entry if self._is_moved(entry) else 0 for entry in entries]
                self._pull(as_shape(moved, declared.function.ufl_shape), control.space, dual, slot)
