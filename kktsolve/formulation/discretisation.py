"""The unknowns and the terms of the Lagrangian that a problem's forms give rise to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock

from kktsolve.formulation import spaces
from kktsolve.formulation.constraints import NodalConstraint
from kktsolve.formulation.controls import Control, grouped, measures_of
from kktsolve.formulation.derivatives import Assembly
from kktsolve.formulation.dirichlet import Dirichlet
from kktsolve.formulation.observations import Misfit
from kktsolve.formulation.terms import Equation, Integral
from kktsolve.formulation.variables import Field, Link, Variable, terminals
from kktsolve.linalg.parallel import Array
from kktsolve.linalg.spacetime import Layout, Segment

if TYPE_CHECKING:
    from kktsolve.formulation.statement import Statement


def multiplier_fields(state: fd.Function, form: ufl.Form) -> list[int]:
    """Return the fields that are absent from their own equation, as a pressure is."""
    if len(state.subfunctions) == 1:
        return []
    jacobian = ufl.algorithms.expand_derivatives(fd.derivative(form, state))
    blocks = (ExtractSubBlock().split(jacobian, (i, i)) for i in range(len(state.subfunctions)))
    return [i for i, block in enumerate(blocks) if not isinstance(block, ufl.Form) or block.empty()]


class Discretisation:
    """Sets up variables, layouts and terms. It evaluates nothing: that is the job of ``FormModel``."""

    def __init__(self, problem: Statement) -> None:
        self.problem, self.scheme, self.partition = problem, problem.scheme, problem.partition
        self.assembly = Assembly(problem.clock)
        self._make_variables()
        self.multiplier_fields = multiplier_fields(problem.state, problem.equation + (problem.mass or 0))
        self._make_terms()
        self.states = Layout(self.partition, [self.state.segment])
        self.adjoints = Layout(self.partition, [self.adjoint.segment])
        self.control_layout = Layout(self.partition, [control.segment for control in self.controls])
        self.constraint_layout = Layout(self.partition, [constraint.segment for constraint in self.constraints])

    def _make_variables(self) -> None:
        problem, clock = self.problem, self.problem.clock
        self.state = Field(problem.state)
        self.dirichlet = Dirichlet(self.state, problem.bcs, clock)
        self.free = self.dirichlet.owner < 0
        first = 1 if problem.initial_is_data else 0
        self.state.keep(self.free, lambda size: Segment(self.partition, size, first))
        self.state.background = self._state_background
        self.initial = np.zeros(self.state.size)

        self.controls = [
            Control(group, clock, self.scheme.weights if group[0].role == "control" else {0: 1.0})
            for group in grouped(problem.declared)
        ]
        self.unknowns: list[Variable] = [self.state, *(control.variable for control in self.controls)]
        for control in self.controls:
            variable = control.variable
            measures = measures_of(variable.functions[0], problem.forms) + self.dirichlet.measures(variable)
            control.place(self.partition, measures, problem.control_bcs)
            if self.dirichlet.controlled_by(variable):
                lift = self.dirichlet.lift(variable, self.unknowns).submatrix(None, variable.links[0].kept)
                self.state.links.append(Link(control.segment, lift=lift, first=first))

        self.adjoint = Field(fd.Function(self.state.space))
        self.adjoint.keep(self.free, lambda size: Segment(self.partition, size, first))
        self.assembly.variables += [*self.unknowns, self.adjoint]

    def _state_background(self, point: int) -> Array:
        if point < self.state.segment.first:
            return self.initial.copy()
        return self.dirichlet.impose(point, np.zeros(self.state.size))

    def _make_terms(self) -> None:
        problem, scheme, assembly, unknowns = self.problem, self.scheme, self.assembly, self.unknowns
        pieces = list(scheme.equations(problem.equation, problem.mass, problem.state, self.multiplier_fields))
        if problem.initial_condition is not None:
            pieces.append((problem.initial_condition, {0: [(0, 1.0)]}))
        self.equations = [Equation(assembly, form, unknowns, self.adjoint, rows) for form, rows in pieces]

        at_end = {len(scheme.times) - 1: 1.0}
        costs = ((problem.objective, scheme.weights), (problem.terminal_objective, at_end))
        self.misfits = [Misfit(observations, self.state, scheme) for observations in problem.observations]
        self.costs: list[Any] = [
            Integral(assembly, form, unknowns, weights) for form, weights in costs if form is not None
        ]
        self.costs += self.misfits
        self.constraints = [NodalConstraint(assembly, inequality, unknowns) for inequality in problem.inequalities]
        self.integrals = [
            Integral(assembly, integral.form, unknowns, at_end if integral.terminal else scheme.weights)
            for integral in problem.integrals.values()
        ]

    def is_lasting_field(self, control: Control) -> bool:
        """Return whether a control is a field that is constant in time, and enters more than the initial value."""
        variable, problem = control.variable, self.problem
        if not (control.segment.static and isinstance(variable, Field)):
            return False
        return variable.function in terminals(problem.equation + problem.mass) or bool(
            self.dirichlet.controlled_by(variable)
        )

    def refresh(self) -> None:
        """Take in the current values of the problem's Constants and Functions."""
        self.assembly.forget_matrices()
        self.dirichlet.evaluate(range(self.partition.points), self.unknowns[1:])
        if self.problem.initial_is_data:
            self.initial = self.problem.initial_coefficients()
        for control in self.controls:
            control.refresh()
        for misfit in self.misfits:
            misfit.refresh()

    def null_vectors(self) -> Array:
        """Return the null vectors that the user gave, as rows over all coefficients of the state."""
        fields = spaces.field_numbers(self.state.space)
        bases = list(self.problem.nullspace or ())
        vectors = []
        for index, basis in enumerate(bases):
            if isinstance(basis, fd.VectorSpaceBasis):
                inside = fields == index if len(bases) > 1 else fields >= 0
                for values in [*map(spaces.read, basis._vecs), *([np.ones(1)] if basis._constant else [])]:
                    vectors.append(np.zeros(self.state.size))
                    vectors[-1][inside] = values
        return np.reshape(vectors, (len(vectors), self.state.size))
