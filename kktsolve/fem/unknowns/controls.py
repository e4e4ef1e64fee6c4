"""The controls of a problem: their unknowns, inner product, bounds and L1 weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.quadrature import unreduced
from kktsolve.fem.time.clock import Clock
from kktsolve.fem.transfer.prolongation import interpolation
from kktsolve.fem.unknowns.dirichlet import Dirichlet
from kktsolve.fem.unknowns.regions import without_repeats
from kktsolve.fem.unknowns.support import seen_from_facets
from kktsolve.fem.unknowns.variables import Field, Link, Scalars, Variable
from kktsolve.fem.unknowns.weights import mass_form, weights_of
from kktsolve.linalg.blocks import block_diagonal
from kktsolve.linalg.limits import check_ordered
from kktsolve.linalg.operators import Diagonal, Sparse
from kktsolve.linalg.spacetime.kronecker import Block
from kktsolve.linalg.spacetime.layout import Partition, Segment
from kktsolve.problem import bounds, spaces
from kktsolve.problem.conditions import belongs_to
from kktsolve.problem.elements import Bounding, bounding, with_vertex_fields
from kktsolve.problem.expressions import terminals
from kktsolve.problem.statement import Declared, Statement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count, total


class Setting(NamedTuple):
    """What all controls of a problem share."""

    statement: Statement
    partition: Partition
    clock: Clock
    cache: FormCache


class Control:
    """One segment of the control vector: a field, or all the numbers of one role.

    The unknowns of a field are the coefficients ``kept`` of ``space``: those that ``measures`` see and
    that no condition fixes. That is the field's own space, unless bounds call for values at vertices.
    """

    variable: Variable

    def __init__(
        self, setting: Setting, declared: Sequence[Declared], measures: Sequence[Any], time_weights: Mapping[int, float]
    ) -> None:
        self.declared, self.clock, self.role = list(declared), setting.clock, declared[0].role
        self.time_weights, self.is_static = time_weights, self.role == "parameters"
        self.measures = without_repeats(measures, spaces.mesh_of(declared[0].function))
        self.space = _space_of_unknowns(declared[0])
        self._to_unknowns: Sparse | None = None

        def segment(size: int) -> Segment:
            # A discontinuous control in the mass starts with the value of its first stage.
            return Segment(setting.partition, size, min(time_weights), self.is_static, reaches_back=True)

        if spaces.is_real(declared[0].function):
            self.variable = Scalars([entry.function for entry in declared], segment)
            self.weights = self.diagonal_share = np.ones(self.variable.size)
            self.kept = self.is_measured = self.weights > 0
        else:
            self.variable = self._field(setting, segment)

    def _field(self, setting: Setting, segment: Callable[[int], Segment]) -> Field:
        statement, partition, clock, cache = setting
        function, comm = self.declared[0].function, partition.space
        diagonal, lumped, support = weights_of(cache, self.space, self.measures)
        dirichlet = self.dirichlet = self._dirichlet(statement)
        seen = support
        if count(comm, ~support):
            seen = support | seen_from_facets(function, statement.dynamics + statement.costs, statement.unknowns, clock)
        self.kept = kept = seen & (dirichlet.owner < 0)
        if not count(comm, kept):
            raise ProblemError(f"The control '{function.name()}' has no free coefficient where it acts.")
        self.is_measured = support[kept]
        if count(comm, ~self.is_measured):
            # Coefficients next to the facets weigh about as much as those on them.
            volumes = weights_of(cache, self.space).lumped
            filler = volumes * total(comm, lumped) / total(comm, volumes * support)
            diagonal, lumped = (np.where(support, values, filler) for values in (diagonal, lumped))
        self.weights, self.diagonal_share = lumped[kept], diagonal[kept] / lumped[kept]
        link, present = Link.keeping(kept, segment(int(kept.sum()))), internals.read(function)
        if self.space != function.function_space():
            self._to_unknowns, to_field = _changes_of_basis(function.function_space(), self.space)
            link, present = Link(link.segment, lift=link.on_columns(to_field)), self._to_unknowns @ present
            present = to_field @ (present * ~kept)
        points = range(1 if self.is_static else partition.points)
        values = dirichlet.values([max(point, min(self.time_weights)) for point in points])
        return Field(function, [link], dirichlet.background(values, present))

    def _dirichlet(self, statement: Statement) -> Dirichlet:
        function = self.declared[0].function
        conditions = [each for each in statement.control_conditions if belongs_to(each.bc, function)]
        if any((terminals(each.value) - {function}).intersection(statement.unknowns) for each in conditions):
            raise ProblemError(
                f"A condition on the control '{function.name()}' contains the state or another control. "
                "Use a pair of PointwiseConstraints on that boundary."
            )
        dirichlet = Dirichlet(function, conditions, self.clock)
        if dirichlet.varies and self.is_static:
            raise ProblemError(f"A condition on the parameter '{function.name()}' depends on time, but it does not.")
        return dirichlet

    @property
    def segment(self) -> Segment:
        return self.variable.segment

    @property
    def has_own_basis(self) -> bool:
        return self._to_unknowns is None

    def in_time(self, spatial: Array) -> Array:
        """Return a spatial weight times the time weight of each owned slot, in the order of a vector."""
        return np.outer(spatial, [self.time_weights[slot] for slot in self.segment.slots]).ravel()

    def _nodal(self, entries: Callable[[Declared], Sequence[Any]], missing: float) -> Array:
        """Return the values at the unknowns of an expression for each component."""
        parts = [
            bounds.nodal_values(entries(each), each.function, missing, self._space(each)) for each in self.declared
        ]
        return np.concatenate(parts)[: self.variable.size][self.kept]

    def _space(self, declared: Declared) -> Any:
        return self.space if isinstance(self.variable, Field) else declared.function.function_space()

    def present_bounds(self) -> Array:
        """Return the lower and the upper bound of the unknowns, at the time to which the clock is set."""
        return np.array([self._nodal(lambda d: d.sides[0], -np.inf), self._nodal(lambda d: d.sides[1], np.inf)])

    def bounds(self) -> tuple[Array, Array]:
        """A parameter must meet its bounds at all times."""
        varies = any(
            self.clock.changes_at_nodes(entry) for each in self.declared for side in each.sides for entry in side
        )
        slots = self.segment.slots
        sides = np.empty((2, self.segment.size, len(slots)))
        for index, slot in enumerate(slots if varies else slots[:1]):
            self.clock.set(slot)
            sides[:, :, index:] = self.present_bounds()[:, :, None]
            for point in range(1, len(self.clock.times)) if varies and self.is_static else ():
                self.clock.set(point)
                lower, upper = self.present_bounds()[:, :, None]
                sides = np.array([np.maximum(sides[0], lower), np.minimum(sides[1], upper)])
        lower, upper = sides.reshape(2, self.segment.size * len(slots))
        check_ordered(bounds.argument_name(self.role), self.segment.partition.world, lower, upper)
        return lower, upper

    def sparsity(self) -> Array:
        """Return the weight of each unknown in the L1 cost."""
        segment, clock, present = self.segment, self.clock, [each.sparsity for each in self.declared]
        if all(isinstance(weight, int | float) and weight == 0 for weight in present):
            return np.zeros(segment.size * len(segment.slots))
        varies = any(map(clock.changes_at_nodes, present))
        if varies and self.is_static:
            raise ProblemError("sparsity depends on time, but the parameters do not.")
        factors, weights = np.empty((segment.size, len(segment.slots))), self.weights
        for index, slot in enumerate(segment.slots if varies or clock.moves_mesh else segment.slots[:1]):
            clock.set(slot)
            if clock.moves_mesh and isinstance(self.variable, Field):
                weights = weights_of(FormCache([self.space[0].mesh()]), self.space, self.measures).lumped[self.kept]
            factors[:, index:] = (weights * self.is_measured * self._nodal(_sparsity_by_component, 0.0))[:, None]
        world = segment.partition.world
        if count(world, ~((factors >= 0) & np.isfinite(factors))):
            raise ProblemError("sparsity must be a finite number that is not negative.")
        is_nodal = spaces.is_nodal(self.space) or all(bounding(f) is Bounding.COEFFICIENTS for f in self.space)
        if not is_nodal and count(world, factors):
            raise ProblemError("sparsity needs a control whose coefficients are point values.")
        return factors.ravel() * self.in_time(np.ones(segment.size))

    def unknowns_of(self, coefficients: Array) -> Array:
        coefficients = coefficients[: self.variable.size]
        return (coefficients if self._to_unknowns is None else self._to_unknowns @ coefficients)[self.kept]

    def dual_of(self, unknowns: Array) -> Array:
        """Apply the transpose of ``unknowns_of``."""
        whole = np.zeros(len(self.kept))
        whole[self.kept] = unknowns
        return whole if self._to_unknowns is None else self._to_unknowns.transpose_times(whole)

    def product(self, with_gradient: bool = False) -> Block:
        """Return the block of the L2 or the H1 inner product."""
        comm, kept = self.variable.comm, np.flatnonzero(self.kept)
        if isinstance(self.variable, Field):
            form = mass_form(self.space, self.measures)
            if with_gradient:
                form += unreduced(sum(_stiffness(self.space, dz) for dz in self.measures))
            matrix = Sparse(comm, fd.assemble(form, mat_type="aij").petscmat).submatrix(kept, kept)
            if count(comm, ~self.is_measured):
                matrix = (matrix + Diagonal(comm, self.weights * ~self.is_measured)).assembled()
        else:
            matrix = Sparse.from_diagonal(comm, self.weights)
        entries = [(slot, slot, self.time_weights[slot]) for slot in self.segment.slots]
        return Block(self.segment, self.segment, matrix, entries)


def _sparsity_by_component(declared: Declared) -> list[Any]:
    weight = declared.sparsity
    return [weight if spaces.varies_in_space(weight) else float(weight)] * len(declared.sides[0])


def _space_of_unknowns(declared: Declared) -> Any:
    space = declared.function.function_space()
    bounded = bounds.bounded_fields(declared.sides, space)
    marks = [is_bounded and bounding(f) is Bounding.VERTEX_BASIS for f, is_bounded in zip(space, bounded, strict=True)]
    return with_vertex_fields(space, marks)


def _changes_of_basis(own: Any, other: Any) -> tuple[Sparse, Sparse]:
    pairs = [(first.collapse(), second.collapse()) for first, second in zip(own, other, strict=True)]
    there, back = (block_diagonal([interpolation(*pair[::step]) for pair in pairs]) for step in (1, -1))
    return there, back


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
