"""Turning an iterate back into the user's Functions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.form_model import FormModel
from kktsolve.fem.forms.nodal_constraints import NodalConstraint
from kktsolve.fem.time.trajectory import Stages, Trajectory
from kktsolve.fem.unknowns.variables import Field, Parts, Variable
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.model.records import FinalIterate, Iterate
from kktsolve.problem import spaces
from kktsolve.problem.elements import bound_space
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array


def constraint_groups(discrete: Discretisation) -> dict[str, list[NodalConstraint]]:
    """Return the scalar constraints that make up each of the user's pointwise constraints."""
    groups = defaultdict(list)
    for constraint in discrete.constraints:
        groups[constraint.inequality.name].append(constraint)
    return groups


def multiplier_space(discrete: Discretisation, group: Sequence[NodalConstraint]) -> Any:
    first = group[0].inequality
    if first.name == "state":
        return bound_space(discrete.state.space)
    return (
        first.space
        if len(group) == 1
        else fd.VectorFunctionSpace(first.space.mesh(), first.space.ufl_element(), dim=len(group))
    )


class SolutionWriter:
    def __init__(self, model: FormModel) -> None:
        self.model, self.discrete = model, model.discrete

    def _parts(self, x: Iterate) -> Parts:
        discrete = self.discrete
        if isinstance(x, FinalIterate):
            return {discrete.state.segment: {discrete.partition.points - 1: x.y}, **discrete.control_layout.unpack(x.u)}
        return self.model.at(x.y, x.u).parts

    def assign(self, x: Iterate) -> None:
        """Put the iterate, at the last time point that this rank holds, into the user's Functions."""
        discrete = self.discrete
        parts, last = self._parts(x), discrete.partition.owned[-1]
        discrete.clock.set(last)
        for variable in discrete.unknowns:
            variable.write(variable.coefficients(last, parts))

    def solution(self, x: Iterate) -> Solution:
        model, discrete = self.model, self.discrete
        parts, state, is_whole = self._parts(x), discrete.state, not isinstance(x, FinalIterate)
        points = discrete.partition.owned[0 if is_whole else -1 :]
        solution = Solution(state=self._series(state, 0, points, lambda k: state.coefficients(k, parts), "state"))
        if is_whole:
            adjoints = discrete.adjoints.unpack(x.adjoint)
            solution.adjoint = self._unknowns(discrete.adjoint, 0, adjoints, "adjoint", stepwise=True)
        active = np.sign(x.bound) * ((x.u >= model.upper) | (x.u <= model.lower))
        densities, signs = (discrete.control_layout.unpack(v) for v in (x.bound / model.control_weights, active))
        vars(solution).update(self.controls(x.u))
        if model.traits.has_bounds:
            solution.multipliers = self._by_role(
                lambda v, i, name: self._unknowns(v, i, densities, f"{name}_multiplier")
            )
            solution.active_sets = self._by_role(lambda v, i, name: self._unknowns(v, i, signs, f"{name}_active_set"))
        self._add_constraints(solution, x)
        return solution

    def controls(self, u: Array, is_change: bool = False, suffix: str = "") -> dict[str, Any]:
        """Return the controls by role. A change of them is zero where they have no unknowns."""
        parts = self.discrete.control_layout.unpack(u)

        def series(variable: Variable, index: int, name: str) -> Any:
            coefficients = partial(variable.change if is_change else variable.coefficients, parts=parts)
            return self._series(variable, index, variable.segment, coefficients, name + suffix)

        return self._by_role(series)

    def _by_role(self, make: Callable[[Variable, int, str], Any]) -> dict[str, Any]:
        """Return what is made for each control, from its variable, its index there and its name."""
        statement, found = self.discrete.statement, {}
        for role, is_listed in statement.is_listed.items():
            values: list[Any] = []
            for function in (entry.function for entry in statement.declared if entry.role == role):
                variable = next(v for v in self.discrete.unknowns if function in v.functions)
                values.append(
                    make(variable, variable.functions.index(function), f"{role}_{len(values)}" if is_listed else role)
                )
            found[role] = values if is_listed else values[0]
        return found

    def _add_constraints(self, solution: Solution, x: Iterate) -> None:
        discrete = self.discrete
        densities = x.pointwise / self.model.pointwise_weights
        groups = constraint_groups(discrete)
        for into, values, suffix in ((solution.multipliers, densities, "multiplier"),
                                     (solution.active_sets, 1.0 * (densities > 0), "active_set")):  # fmt: skip
            parts = discrete.constraint_layout.unpack(values)
            into.update({name: self._nodal(group, parts, f"{name}_{suffix}") for name, group in groups.items()})
        for name, multiplier in zip(discrete.statement.integrals, x.integral, strict=True):
            solution.multipliers[name], solution.active_sets[name] = float(multiplier), int(np.sign(multiplier))

    def _nodal(self, group: Sequence[NodalConstraint], parts: Parts, name: str) -> Any:
        space = multiplier_space(self.discrete, group)
        components = spaces.component_numbers(space)

        def coefficients(point: int) -> Array:
            values = np.zeros(len(components))
            for constraint in group:
                places = np.flatnonzero(components == constraint.inequality.component)[constraint.nodes]
                values[places] += constraint.inequality.sign * parts[constraint.segment][point]
            return space.comm.bcast(values) if spaces.is_real(space) else values

        return self._series(Field(fd.Function(space)), 0, group[0].segment, coefficients, name)

    def _unknowns(self, variable: Variable, index: int, parts: Parts, name: str, stepwise: bool = False) -> Any:
        def coefficients(point: int) -> Array:
            values = np.zeros(variable.size)
            variable.links[0].insert(parts[variable.segment][point], values)
            return values

        return self._series(variable, index, variable.segment, coefficients, name, stepwise)

    def _series(
        self,
        variable: Variable,
        index: int,
        points: range | Segment,
        coefficients: Callable[[int], Array],
        name: str,
        stepwise: bool = False,
    ) -> Any:
        """Return a Function or a Trajectory like function number ``index`` of the variable."""

        def make(values: Array) -> fd.Function:
            functions = [fd.Function(function.function_space(), name=name) for function in variable.functions]
            variable.write(values, functions)
            return functions[index]

        scheme = self.discrete.scheme
        if len(scheme.times) == 1 or (isinstance(points, Segment) and points.static):
            return make(coefficients(0))
        slots = points.slots if isinstance(points, Segment) else points
        first, stages = slots.start, Stages()
        stepwise = stepwise or not scheme.tableau.is_continuous
        if self.model.traits.is_periodic and first == 1 and not stepwise:
            first = 0
        if isinstance(points, Segment) or slots == self.discrete.partition.owned:
            # A later time rank begins within the function.
            before = None if stepwise or first <= 1 else coefficients(first - 1)
            stages = Stages(scheme.tableau.stages, float(scheme.times[max(first - 1, 0)]), before)
        values = [coefficients(scheme.home(k)) for k in range(first, slots.stop)]
        return Trajectory(scheme.times[first : slots.stop], values, make, stepwise, stages)
