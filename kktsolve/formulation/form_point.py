"""The forms of a ``FormModel``, assembled at one state and control."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kktsolve.formulation.terms import Blocks, Equation
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.parallel import Array
from kktsolve.linalg.spacetime import Layout, Unpacked
from kktsolve.linalg.state_solvers import GaugedSolver, SweepSolver, is_stepped
from kktsolve.model import Hessian, Iterate, Pair, Point

if TYPE_CHECKING:
    from kktsolve.formulation.form_model import FormModel


class FormPoint(Point):
    model: FormModel

    @cached_property
    def parts(self) -> Unpacked:
        discrete = self.model.discrete
        return discrete.states.unpack(self.y) | discrete.control_layout.unpack(self.u)

    def _value(self, terms: Iterable[Any]) -> float:
        return self.model.discrete.partition.time.allreduce(sum(term.value(self.parts) for term in terms))

    def _gradient(self, terms: Iterable[Any]) -> Pair:
        discrete = self.model.discrete
        into = discrete.states.zeros() | discrete.control_layout.zeros()
        for term in terms:
            term.add_gradient(self.parts, into)
        return Pair(discrete.states.pack(into), discrete.control_layout.pack(into))

    def _residual(self, terms: Iterable[Equation], layout: Layout) -> Array:
        into = layout.zeros()
        for term in terms:
            term.add_residual(self.parts, into[term.multiplier.segment])
        return layout.pack(into)

    def _jacobian(self, name: str, terms: Iterable[Equation], rows: Layout) -> Pair:
        model, blocks = self.model, Blocks()
        for term in terms:
            term.add_jacobian(self.parts, blocks)
        return Pair(
            model.operator(f"{name}_y", rows, model.discrete.states, blocks),
            model.operator(f"{name}_u", rows, model.discrete.control_layout, blocks),
        )

    @cached_property
    def objective(self) -> float:
        return self._value(self.model.discrete.costs)

    @cached_property
    def derivative(self) -> Pair:
        state, control = self._gradient(self.model.discrete.costs)
        return Pair(self.model.nullspace.compatible(state), control)

    @cached_property
    def residual(self) -> Array:
        discrete = self.model.discrete
        return self.model.nullspace.compatible(self._residual(discrete.equations, discrete.adjoints))

    @cached_property
    def jacobian(self) -> Pair:
        return self._jacobian("c", self.model.discrete.equations, self.model.discrete.adjoints)

    @cached_property
    def state_solver(self) -> LinearSolver:
        operator, cache = self.jacobian.state, self.model.stepper.cache()
        solver = SweepSolver(operator, cache) if is_stepped(operator) else cache([(1.0, operator.assembled())])
        return GaugedSolver(solver, self.model.nullspace)

    @cached_property
    def pointwise(self) -> Array:
        discrete = self.model.discrete
        return self._residual([constraint.term for constraint in discrete.constraints], discrete.constraint_layout)

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        discrete = self.model.discrete
        return self._jacobian("g", [constraint.term for constraint in discrete.constraints], discrete.constraint_layout)

    @cached_property
    def integrals(self) -> Array:
        return np.array([self._value([term]) for term in self.model.discrete.integrals])

    @cached_property
    def integral_jacobian(self) -> Pair:
        rows = [self._gradient([term]) for term in self.model.discrete.integrals]
        return Pair(
            np.reshape([self.model.nullspace.compatible(row.state) for row in rows], (len(rows), len(self.y))),
            np.reshape([row.control for row in rows], (len(rows), len(self.u))),
        )

    @cached_property
    def cost_hessian(self) -> Hessian:
        return self.hessian(None)

    def hessian(self, multipliers: Iterate | None) -> Hessian:
        model, discrete, blocks = self.model, self.model.discrete, Blocks()
        for cost in discrete.costs:
            cost.add_hessian(self.parts, blocks)
        if multipliers is not None and not model.linear_quadratic:
            parts = self.parts | discrete.adjoints.unpack(multipliers.adjoint)
            parts |= discrete.constraint_layout.unpack(multipliers.pointwise)
            for term in (*discrete.equations, *(constraint.term for constraint in discrete.constraints)):
                term.add_hessian(parts, blocks)
            for integral, multiplier in zip(discrete.integrals, multipliers.integral, strict=True):
                integral.add_hessian(parts, blocks, float(multiplier))
        states, controls = discrete.states, discrete.control_layout
        return Hessian(
            model.operator("L_yy", states, states, blocks),
            model.operator("L_yu", states, controls, blocks),
            model.operator("L_uu", controls, controls, blocks),
        )
