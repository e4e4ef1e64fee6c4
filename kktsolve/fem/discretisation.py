"""The unknowns and the terms of the Lagrangian that a statement gives rise to, with its present data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from kktsolve.fem.forms.boundary_rows import boundary_rows, equation_rows
from kktsolve.fem.forms.composite import CompositeTerm
from kktsolve.fem.forms.derivatives import Assembly
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.misfit import Misfit
from kktsolve.fem.forms.nodal_constraints import NodalConstraint
from kktsolve.fem.forms.prior import PriorCost
from kktsolve.fem.forms.quadrature import is_integrated_exactly, with_fixed_quadrature
from kktsolve.fem.forms.terms import Equation, Integral, Sums
from kktsolve.fem.shapes.misfit import ShapeMisfit
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.time.rates import rate_of
from kktsolve.fem.time.schemes import RateRule, Scheme, Stationary
from kktsolve.fem.unknowns.controls import Control, Setting, grouped
from kktsolve.fem.unknowns.dirichlet import Dirichlet
from kktsolve.fem.unknowns.support import measures_of
from kktsolve.fem.unknowns.variables import Field, Link, Variable
from kktsolve.fem.unknowns.weights import weights_of
from kktsolve.linalg.limits import check_ordered
from kktsolve.linalg.spacetime.layout import Layout, Partition, Segment
from kktsolve.model import memory
from kktsolve.problem import bounds, spaces
from kktsolve.problem.elements import bound_space
from kktsolve.problem.expressions import terminals
from kktsolve.problem.functionals import Composite, Functional, Rate, existing_rates, of_kind
from kktsolve.problem.meshes import seen_from
from kktsolve.problem.shapes.displacement import displacement_among
from kktsolve.problem.statement import Inequality, Statement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.heartbeat import Heartbeat
from kktsolve.runtime.parallel import Array
from kktsolve.runtime.shared_cache import SharedCache


def multiplier_fields(state: fd.Function, form: ufl.Form) -> list[int]:
    """Return the fields that are absent from their own equation, as a pressure is."""
    if len(state.subfunctions) == 1:
        return []
    jacobian = ufl.algorithms.expand_derivatives(fd.derivative(form, state))
    return [i for i in range(len(state.subfunctions)) if internals.form_block(jacobian, (i, i)).empty()]


def _partition(statement: Statement, points: int) -> Partition:
    comm, evolution = statement.mesh.comm, statement.evolution
    if evolution is None:
        return Partition(comm)
    ensemble = evolution.ensemble
    time, world = (MPI.COMM_SELF, comm) if ensemble is None else (ensemble.ensemble_comm, ensemble.global_comm)
    return Partition(comm, points, time, world, evolution.is_periodic, evolution.tableau)


class Discretisation:
    """Sets up variables, layouts and terms. It evaluates none of them: that is the job of a ``FormPoint``."""

    def __init__(self, statement: Statement, cache: FormCache, shared_cache: SharedCache) -> None:
        self.statement, self.cache, evolution = statement, cache, statement.evolution
        self.clock = Clock(statement)
        world = evolution.ensemble.global_comm if evolution and evolution.ensemble else statement.mesh.comm
        memory.require_room_for_steps(world, len(self.clock.times))
        if self.clock.moves_mesh:
            self.clock.set(0)
            self.cache = cache = FormCache([statement.mesh])
        lumped = weights_of(cache, statement.state.function_space()).lumped
        self.scheme = Scheme(evolution.times, evolution.tableau, evolution.is_periodic) if evolution else Stationary()
        self.partition = _partition(statement, len(self.scheme.times))
        self.dirichlet = Dirichlet(statement.state, statement.conditions, self.clock, statement.unknowns[1:])
        self.free = self.dirichlet.is_free
        self.state_weights = lumped[self.free]
        self.controls = self._controls()
        self.initial = self._initial()
        self.state, self.adjoint = self._state_and_adjoint()
        self.unknowns: list[Variable] = [self.state, *(control.variable for control in self.controls)]
        self.assembly = Assembly(self.clock, Heartbeat(), self.unknowns, shared_cache)
        whole = statement.equation + (evolution.mass if evolution else 0)
        self.multiplier_fields = cache(("multipliers", whole), lambda: multiplier_fields(statement.state, whole))
        self.states = Layout(self.partition, [self.state.segment])
        self.adjoints = Layout(self.partition, [self.adjoint.segment])
        self.control_layout = Layout(self.partition, [control.segment for control in self.controls])
        memory.require_room_for_steps(world, self.partition.points, self.control_layout.global_size)
        self._make_terms()
        self.constraint_layout = Layout(self.partition, [constraint.segment for constraint in self.constraints])
        self._check_state_bounds()

    def _controls(self) -> list[Control]:
        statement, controls = self.statement, []
        for group in grouped(statement.declared):
            functions = [entry.function for entry in group]
            seen_as = functions[0], *existing_rates(functions[:1])
            measures = [dz for each in seen_as for dz in measures_of(each, statement.dynamics + statement.costs)]
            measures += self.dirichlet.measures(functions)
            if any(prior.control is functions[0] for prior in statement.priors):
                measures = [fd.dx(domain=spaces.mesh_of(functions[0]))]
            in_time = self.scheme.weights if group[0].role == "control" else {0: 1.0}
            controls.append(
                Control(Setting(statement, self.partition, self.clock, self.cache), group, measures, in_time)
            )
        return controls

    def _initial(self) -> Array:
        evolution = self.statement.evolution
        if evolution is None or evolution.initial_condition is not None:
            return np.zeros(len(self.free))
        self.clock.set(0)
        return internals.read(spaces.interpolant(evolution.initial, self.statement.state.function_space()))

    def _state_and_adjoint(self) -> tuple[Field, Field]:
        statement, dirichlet, initial = self.statement, self.dirichlet, self.initial
        state, evolution = statement.state, statement.evolution
        first = int(evolution is not None and evolution.initial_condition is None)
        points = range(first, self.partition.points)
        lifts = [link for each in self.controls for link in dirichlet.links(each.variable, points)]
        self.boundary_values = dirichlet.values(range(self.partition.points), statement.unknowns[1:])
        on_boundary = dirichlet.background(self.boundary_values)
        segments = [Segment(self.partition, int(self.free.sum()), first) for _ in range(2)]
        own, dual = Link.keeping(self.free, segments[0]), equation_rows(dirichlet, segments[1])
        adjoint = self.cache(("adjoint", state), lambda: fd.Function(state.function_space()))
        return (
            Field(state, [own, *lifts], lambda point: initial.copy() if point < first else on_boundary(point)),
            Field(adjoint, [dual]),
        )

    def _make_terms(self) -> None:
        statement, scheme, assembly, cache = self.statement, self.scheme, self.assembly, self.cache
        evolution = statement.evolution
        mass, terminal = (evolution.mass, evolution.terminal_objective) if evolution else (None, None)
        equation, rest = statement.equation, (mass, statement.state, tuple(self.multiplier_fields))

        def taken_apart() -> list[ufl.Form]:
            # Its parts must keep the quadrature rules of the whole.
            return scheme.forms(equation if is_integrated_exactly(equation) else with_fixed_quadrature(equation), *rest)

        forms = cache(("equations", type(scheme), scheme.tableau.is_continuous, equation, *rest), taken_apart)
        pieces = list(zip(forms, scheme.rows(), strict=False))
        if evolution and evolution.initial_condition is not None:
            pieces.append((evolution.initial_condition, {0: [(0, 1.0)]}))
        self.equations = [Equation(assembly, cache, form, self.adjoint, rows) for form, rows in pieces]
        if self.dirichlet.nonlinear:
            step = fd.Constant(scheme.interval_lengths.mean()) * equation + (mass or 0)
            self.equations += boundary_rows(assembly, cache, self.dirichlet, self.adjoint.segment, step)

        costs, layouts = ((statement.objective, False), (terminal, True)), (self.states, self.control_layout)
        misfit = Misfit if displacement_among(statement.unknowns) is None else ShapeMisfit
        self.misfits = [misfit(assembly, cache, observed, scheme, layouts) for observed in statement.observed]
        self.costs: list[Any] = [self.functional(each, is_terminal) for each, is_terminal in costs if each is not None]
        variables = {function: variable for variable in self.unknowns for function in variable.functions}
        self.priors = [PriorCost(prior, variables[prior.control], self.clock, cache) for prior in statement.priors]
        self.costs += [*self.misfits, *self.priors]
        self.constraints = [self._constraint(inequality) for inequality in statement.inequalities]
        self.integrals = [self.functional(each.form, each.is_terminal) for each in statement.integrals.values()]

    def functional(self, functional: Functional, is_terminal: bool) -> Sums | CompositeTerm:
        weights = {len(self.scheme.times) - 1: 1.0} if is_terminal else self.scheme.weights
        if not isinstance(functional, Composite):
            return self._sums(functional, weights)
        integrals = [
            self._sums(form, self.scheme.weights if over_time else dict.fromkeys(weights, 1.0))
            for form, over_time in zip(functional.forms, functional.over_time, strict=True)
        ]
        return CompositeTerm(functional, weights, integrals, (self.states, self.control_layout))

    def _rated(self, expression: Any) -> list[Variable]:
        """Return the controls whose rate an expression contains."""
        rated = {each.of for each in of_kind(Rate, expression)}
        return [variable for variable in self.unknowns[1:] if rated.intersection(variable.functions)]

    def _with_rates(self, controls: Sequence[Variable], rule: RateRule) -> Assembly:
        return self.assembly._replace(unknowns=[*self.unknowns, *(rate_of(each, rule) for each in controls)])

    def _sums(self, form: ufl.Form, weights: Mapping[int, float]) -> Sums:
        """A form with rates has a term for each rule of the scheme, and these share the weight of a time point."""
        controls = self._rated(form)
        if not controls:
            return Sums([Integral(self.assembly, self.cache, form, weights)])
        terms = []
        for rule in self.scheme.rate_rules():
            shares = {k: weights[k] / self.scheme.weights[k] * weight for k, weight in rule.weights.items()}
            terms.append(Integral(self._with_rates(controls, rule), self.cache, form, shares))
        return Sums(terms)

    def _constraint(self, inequality: Inequality) -> NodalConstraint:
        measures = inequality.measure and [seen_from(inequality.space.mesh(), inequality.measure)]
        first, present = min(1, self.partition.points - 1), terminals(inequality.expression)
        rated = self._rated(inequality.expression)
        if not (rated or self.statement.state in present):
            # A continuous control has unknowns at the start too.
            varying = (c for c in self.controls if not c.is_static and present.intersection(c.variable.functions))
            first = min((control.segment.first for control in varying), default=first)
        for control in (
            each for each in self.controls if any(f is inequality.control for f in each.variable.functions)
        ):
            measures = control.measures if isinstance(control.variable, Field) else None
            first = first if control.is_static else control.segment.first
        # A rate is that of the interval which ends at a time point.
        assembly = self._with_rates(rated, self.scheme.rate_rules()[-1]) if rated else self.assembly
        return NodalConstraint(assembly, self.cache, inequality, measures, first)

    def _check_state_bounds(self) -> None:
        statement = self.statement
        is_data = lambda entry: not (terminals(entry).intersection(statement.unknowns) or self._rated(entry))  # noqa: E731
        sides = [[entry if is_data(entry) else None for entry in side] for side in statement.state_sides]
        if any(entry is not None for side in sides for entry in side):
            self.clock.set(self.partition.points - 1)
            space, pairs = bound_space(self.state.space), zip(sides, (-np.inf, np.inf), strict=True)
            lower, upper = (bounds.nodal_values(side, statement.state, missing, space) for side, missing in pairs)
            check_ordered("state_bounds", self.partition.world, lower, upper)

    def is_lasting_field(self, control: Control) -> bool:
        """Return whether a control is a field that is constant in time, and enters more than the initial value."""
        variable, statement = control.variable, self.statement
        if not (statement.evolution and control.segment.static and isinstance(variable, Field)):
            return False
        is_in_forms = variable.function in terminals(statement.equation + statement.evolution.mass)
        return is_in_forms or bool(self.dirichlet.controlled_by(variable.functions))
