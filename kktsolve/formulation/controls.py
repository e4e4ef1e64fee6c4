"""The controls of a problem: where they live, their inner product, their bounds and their L1 weights."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.formulation import bounds, spaces
from kktsolve.formulation.dirichlet import Dirichlet, belongs_to
from kktsolve.formulation.variables import Clock, Field, Link, Scalars, Variable, terminals
from kktsolve.linalg.kronecker import Block
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, count
from kktsolve.linalg.spacetime import Partition, Segment


@dataclass
class Declared:
    """One Function as the user declared it: a ``"control"`` or one of the ``"parameters"``."""

    role: str
    function: fd.Function
    lower: Any
    upper: Any
    sparsity: Any

    def __post_init__(self) -> None:
        self.name = "control_bounds" if self.role == "control" else "parameter_bounds"
        self.sides = [bounds.per_component(self.name, side, self.function) for side in (self.lower, self.upper)]
        space = self.function.function_space()
        if any(side is not None for side in (self.lower, self.upper)) and max(map(spaces.degree, space)) > 1:
            message = (
                f"'{self.function.name()}' has degree 2 or more: its bounds hold at the nodes, "
                "and the function can exceed them in between."
            )
            warnings.warn(message, SolverWarning, stacklevel=2)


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

    def __init__(self, declared: Sequence[Declared], clock: Clock, time_weights: Mapping[int, float]) -> None:
        self.declared, self.clock, self.time_weights = list(declared), clock, time_weights
        self.role = declared[0].role
        functions = [entry.function for entry in declared]
        self.variable = Scalars(functions) if spaces.is_real(functions[0]) else Field(functions[0])
        self.dirichlet: Dirichlet | None = None

    def place(self, partition: Partition, measures: Sequence[Any], bcs: Sequence[fd.DirichletBC]) -> None:
        """Choose the unknowns: the coefficients that ``measures`` see and that ``bcs`` leave free."""
        variable = self.variable

        def segment(size: int) -> Segment:
            return Segment(partition, size, min(self.time_weights), static=self.role == "parameters")

        if not isinstance(variable, Field):
            variable.links = [Link(segment(variable.size))]
            self.weights = self.diagonal_share = np.ones(variable.size)
            return
        self.measures = _without_overlap(measures)
        diagonal = spaces.mass_diagonal(variable.space, self.measures)
        weights = spaces.lumped_mass(variable.space, self.measures, diagonal)
        kept = weights > 0
        if any(dz.integral_type() != "cell" for dz in self.measures):
            # A basis function that vanishes on a facet gets a rounding error there, not a zero.
            volume = spaces.mass_diagonal(variable.space, [fd.dx(domain=spaces.mesh_of(variable.function))])
            kept = weights > 1e-14 * volume
        self.dirichlet = Dirichlet(variable, [bc for bc in bcs if belongs_to(bc, variable.function)], self.clock)
        kept[self.dirichlet.fixed] = False
        if not count(variable.comm, kept):
            raise ProblemError(f"The control '{variable.function.name()}' has no free coefficient where it acts.")
        variable.keep(kept, segment)
        self.weights, self.diagonal_share = weights[kept], diagonal[kept] / weights[kept]

    @property
    def segment(self) -> Segment:
        return self.variable.segment

    def refresh(self) -> None:
        """Take in the values of the coefficients that are not unknowns."""
        dirichlet, current = self.dirichlet, self.variable.read()
        if dirichlet is not None:
            dirichlet.evaluate(range(self.segment.stored))
            static = self.segment.static
            self.variable.background = lambda point: dirichlet.impose(0 if static else point, current.copy())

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
        bounds.check_ordered(self.declared[0].name, self.segment.partition.world, lower, upper)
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
            factors.append(np.full(len(spaces.read(each.function)), float(each.sparsity)))
        return self.in_time(self.weights * self.unknowns_of(np.concatenate(factors)))

    def unknowns_of(self, coefficients: Array) -> Array:
        return self.variable.links[0].restrict(coefficients[: self.variable.size])

    def product(self, with_gradient: bool = False) -> Block:
        """Return the block of the L2 or the H1 inner product."""
        variable, link = self.variable, self.variable.links[0]
        if isinstance(variable, Field):
            form = spaces.mass_form(variable.space, self.measures)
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
