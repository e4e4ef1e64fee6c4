"""The controls of a problem: where they live, their inner product, their bounds and their L1 weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.fem.clock import Clock
from kktsolve.fem.dirichlet import Dirichlet
from kktsolve.fem.memo import Memo
from kktsolve.fem.variables import Field, Link, Scalars, Variable
from kktsolve.fem.weights import mass_form, weights_of
from kktsolve.linalg.kronecker import Block
from kktsolve.linalg.limits import check_ordered
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, count
from kktsolve.linalg.spacetime import Partition, Segment
from kktsolve.problem import bounds, spaces
from kktsolve.problem.conditions import belongs_to
from kktsolve.problem.expressions import terminals
from kktsolve.problem.statement import Condition, Declared


def measures_of(function: fd.Function, forms: Sequence[ufl.Form]) -> list[Any]:
    """Return the measures under which a function appears."""
    mesh = spaces.mesh_of(function)
    return [
        ufl.Measure(integral.integral_type(), domain=mesh, subdomain_id=marker)
        for form in forms
        for integral in form.integrals()
        if function in terminals(integral.integrand())
        for marker in np.atleast_1d(integral.subdomain_id()).tolist()
    ]


def _without_overlap(measures: Sequence[Any]) -> list[Any]:
    distinct = {(dz.integral_type(), dz.subdomain_id()): dz for dz in measures}
    if ("cell", "everywhere") in distinct:
        return [distinct["cell", "everywhere"]]
    return [
        dz for (kind, marker), dz in distinct.items() if marker == "everywhere" or (kind, "everywhere") not in distinct
    ]


class Control:
    """One segment of the control vector: a field, or all the numbers of one role."""

    variable: Variable

    def __init__(
        self,
        declared: Sequence[Declared],
        measures: Sequence[Any],
        conditions: Sequence[Condition],
        time_weights: Mapping[int, float],
        partition: Partition,
        clock: Clock,
        memo: Memo,
    ) -> None:
        """The unknowns of a field are the coefficients that ``measures`` see and that ``conditions`` leave free."""
        self.declared, self.clock, self.time_weights, self.role = list(declared), clock, time_weights, declared[0].role
        function, is_static = declared[0].function, self.role == "parameters"

        def segment(size: int) -> Segment:
            return Segment(partition, size, min(time_weights), static=is_static)

        if spaces.is_real(function):
            self.variable = Scalars([entry.function for entry in declared], segment)
            self.weights = self.diagonal_share = np.ones(self.variable.size)
            self.kept = self.weights > 0
            return
        self.measures = _without_overlap(measures)
        diagonal, lumped, support = weights_of(memo, function.function_space(), self.measures)
        dirichlet = Dirichlet(function, [each for each in conditions if belongs_to(each.bc, function)], clock)
        self.kept = kept = support & (dirichlet.owner < 0)
        if not count(partition.space, kept):
            raise ProblemError(f"The control '{function.name()}' has no free coefficient where it acts.")
        values = dirichlet.values(range(1 if is_static else partition.points))
        background = dirichlet.background(values, internals.read(function))
        self.variable = Field(function, [Link.keeping(kept, segment(int(kept.sum())))], background)
        self.weights, self.diagonal_share = lumped[kept], diagonal[kept] / lumped[kept]

    @property
    def segment(self) -> Segment:
        return self.variable.segment

    def in_time(self, spatial: Array) -> Array:
        """Return a spatial weight times the time weight of each owned slot, in the order of a vector."""
        return np.outer(spatial, [self.time_weights[slot] for slot in self.segment.slots]).ravel()

    def bounds(self) -> tuple[Array, Array]:
        varies = any(self.clock.drives(entry) for each in self.declared for side in each.sides for entry in side)
        slots = self.segment.slots
        sides = np.empty((2, self.segment.size, len(slots)))
        for index, slot in enumerate(slots if varies else slots[:1]):
            self.clock.set(slot)
            for side, missing in enumerate((-np.inf, np.inf)):
                values = [bounds.nodal_values(each.sides[side], each.function, missing) for each in self.declared]
                sides[side, :, index:] = self.unknowns_of(np.concatenate(values))[:, None]
        lower, upper = sides.reshape(2, -1)
        check_ordered(bounds.argument_name(self.role), self.segment.partition.world, lower, upper)
        return lower, upper

    def sparsity(self) -> Array:
        factors = []
        for each in self.declared:
            if not 0 <= float(each.sparsity) < np.inf:
                raise ProblemError(
                    f"sparsity must be a finite number that is not negative, not {float(each.sparsity)}."
                )
            if float(each.sparsity) and not spaces.is_nodal(each.function.function_space()):
                raise ProblemError("sparsity needs a control whose coefficients are point values.")
            factors.append(np.full(len(internals.read(each.function)), float(each.sparsity)))
        return self.in_time(self.weights * self.unknowns_of(np.concatenate(factors)))

    def unknowns_of(self, coefficients: Array) -> Array:
        return self.variable.links[0].restrict(coefficients[: self.variable.size])

    def product(self, with_gradient: bool = False) -> Block:
        """Return the block of the L2 or the H1 inner product."""
        variable, link = self.variable, self.variable.links[0]
        if isinstance(variable, Field):
            form = mass_form(variable.space, self.measures)
            if with_gradient:
                form += sum(_stiffness(variable.space, dz) for dz in self.measures)
            matrix = Sparse(variable.comm, fd.assemble(form, mat_type="aij").petscmat).submatrix(link.kept, link.kept)
        else:
            matrix = Sparse.from_diagonal(variable.comm, self.weights)
        entries = [(slot, slot, self.time_weights[slot]) for slot in self.segment.slots]
        return Block(self.segment, self.segment, matrix, entries)


def _stiffness(space: Any, measure: Any) -> ufl.Form:
    trial, test = fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))
    product = fd.inner(trial, test)
    if measure.integral_type() != "cell":
        normal = fd.FacetNormal(space.mesh())
        product -= fd.inner(fd.dot(trial, normal), fd.dot(test, normal))
    return (fd.avg(product) if "interior" in measure.integral_type() else product) * measure


def grouped(declared: Sequence[Declared]) -> list[list[Declared]]:
    """Return each field alone, and the numbers of each role together."""
    groups: dict[Any, list[Declared]] = {}
    for entry in declared:
        groups.setdefault(entry.role if spaces.is_real(entry.function) else entry.function, []).append(entry)
    return list(groups.values())
