"""The forms of a ``FormModel``, assembled at one state and control."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import ref

import numpy as np
import scipy.sparse as sp

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.forms.terms import Blocks, Equation
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.operators import Operator
from kktsolve.linalg.spacetime.kronecker import Block, from_blocks
from kktsolve.linalg.spacetime.layout import Layout, Unpacked
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Hessian, Iterate, Pair
from kktsolve.runtime.parallel import Array, anywhere, summed
from kktsolve.runtime.shared_cache import SharedCache


class OperatorCache:
    """Hands out the same operator for the same blocks, which is how preconditioners see that nothing has changed."""

    def __init__(self, shared_cache: SharedCache) -> None:
        self.shared_cache = shared_cache
        self._last: dict[str, tuple[Any, ref[Operator]]] = {}

    def __call__(self, name: str, rows: Layout, columns: Layout, blocks: Iterable[Block]) -> Operator:
        kept = [block for block in blocks if block.row in rows.places and block.column in columns.places]
        # Weak references let the matrices of one Newton step go before those of the next are assembled.
        key = [(ref(block.matrix), block.entries) for block in kept]
        last_key, last = self._last.get(name, (None, None))
        operator = last() if last is not None and last_key == key else None
        # One time rank may see a change that the others do not, and all of them build an operator together.
        if anywhere(rows.comm, operator is None) or operator is None:
            build = partial(from_blocks, rows, columns, kept)
            # Only a plain matrix is free of the layouts of its scenario.
            is_plain = kept and rows.partition.points == len(rows.segments) == len(columns.segments) == 1
            operator = self.shared_cache(tuple((matrix, *at) for matrix, at in key), build) if is_plain else build()
            self._last[name] = key, ref(operator)
        return operator


class Forms(NamedTuple):
    """What the points of one model share."""

    discrete: Discretisation
    operators: OperatorCache


class FormPoint(Point):
    def __init__(self, model: Model, forms: Forms, y: Array, u: Array) -> None:
        super().__init__(model, y, u)
        self.forms, self.discrete = forms, forms.discrete

    @cached_property
    def parts(self) -> Unpacked:
        return self.discrete.states.unpack(self.y) | self.discrete.control_layout.unpack(self.u)

    def value_of(self, terms: Iterable[Any]) -> float:
        return summed(self.discrete.partition.time, sum(term.value(self.parts) for term in terms))

    def gradient_of(self, terms: Iterable[Any]) -> Pair:
        discrete = self.discrete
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
        blocks = Blocks()
        for term in terms:
            term.add_jacobian(self.parts, blocks)
        return Pair(
            self.forms.operators(f"{name}_y", rows, self.discrete.states, blocks),
            self.forms.operators(f"{name}_u", rows, self.discrete.control_layout, blocks),
        )

    @cached_property
    def objective(self) -> float:
        return self.value_of(self.discrete.costs)

    @cached_property
    def derivative(self) -> Pair:
        state, control = self.gradient_of(self.discrete.costs)
        return Pair(self.model.nullspace.compatible(state), control)

    @property
    def whole_residual(self) -> Array:
        """The residual with its part along the null space."""
        return self._residual(self.discrete.equations, self.discrete.adjoints)

    @cached_property
    def residual(self) -> Array:
        return self.model.singularity.equation.compatible(self.whole_residual)

    @cached_property
    def jacobian(self) -> Pair:
        return self._jacobian("c", self.discrete.equations, self.discrete.adjoints)

    @cached_property
    def state_solver(self) -> LinearSolver:
        return self.model.solver_for(self.jacobian.state)

    @cached_property
    def pointwise(self) -> Array:
        discrete = self.discrete
        return self._residual([constraint.term for constraint in discrete.constraints], discrete.constraint_layout)

    @cached_property
    def pointwise_jacobian(self) -> Pair:
        discrete = self.discrete
        return self._jacobian("g", [constraint.term for constraint in discrete.constraints], discrete.constraint_layout)

    @cached_property
    def integrals(self) -> Array:
        return np.array([self.value_of([term]) for term in self.discrete.integrals])

    @cached_property
    def integral_jacobian(self) -> Pair:
        rows = [[sp.csr_array((0, len(like)))] for like in (self.y, self.u)]
        for term in self.discrete.integrals:
            by_state, by_control = self.gradient_of([term])
            for side, row in zip(rows, (self.model.nullspace.compatible(by_state), by_control), strict=True):
                side.append(sp.csr_array(row[None]))
        return Pair(*(sp.vstack(side, "csr") for side in rows))

    @cached_property
    def cost_hessian(self) -> Hessian:
        return self.hessian(None)

    def hessian(self, multipliers: Iterate | None) -> Hessian:
        model, discrete, blocks = self.model, self.discrete, Blocks()
        for cost in discrete.costs:
            cost.add_hessian(self.parts, blocks)
        if multipliers is not None and not model.traits.is_linear_quadratic:
            parts = self.parts | discrete.adjoints.unpack(multipliers.adjoint)
            parts |= discrete.constraint_layout.unpack(multipliers.pointwise)
            for term in (*discrete.equations, *(constraint.term for constraint in discrete.constraints)):
                term.add_hessian(parts, blocks)
            for integral, multiplier in zip(discrete.integrals, multipliers.integral, strict=True):
                if multiplier:
                    integral.add_hessian(parts, blocks, float(multiplier))
        states, controls = discrete.states, discrete.control_layout
        return Hessian(
            self.forms.operators("L_yy", states, states, blocks),
            self.forms.operators("L_yu", states, controls, blocks),
            self.forms.operators("L_uu", controls, controls, blocks),
            tuple(blocks.dense),
        )
