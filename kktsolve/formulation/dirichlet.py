"""Dirichlet conditions: which coefficients they fix, their values in time, and controls among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from kktsolve.errors import ProblemError
from kktsolve.formulation import spaces
from kktsolve.formulation.variables import Clock, Field, Scalars, Variable, terminals
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, count


def value_of(bc: fd.DirichletBC) -> Any:
    """Return the expression that the user gave, and not its interpolant."""
    value = bc._original_arg
    return ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)


def belongs_to(bc: fd.DirichletBC, function: fd.Function) -> bool:
    space = bc.function_space()
    while space.parent is not None and space != function.function_space():
        space = space.parent
    return space == function.function_space()


def _spread(bc: fd.DirichletBC, whole: fd.Function, values: Any) -> Array:
    """Return the coefficients of ``whole`` that hold ``values`` on the condition's nodes, and else zero."""
    whole.zero()
    fd.DirichletBC(bc.function_space(), values, bc.sub_domain).apply(whole)
    return spaces.read(whole)


class Dirichlet:
    """The conditions on one field. Where two of them overlap, the later one holds."""

    def __init__(self, field: Field, bcs: Sequence[fd.DirichletBC], clock: Clock) -> None:
        self.field, self.bcs, self.clock = field, list(bcs), clock
        self.work = fd.Function(field.space)
        self.owner = np.full(field.size, -1)
        for index, bc in enumerate(self.bcs):
            ones = fd.Function(bc.function_space())
            ones.dat.data_wo[...] = 1
            try:
                reached = _spread(bc, self.work, ones) != 0
            except LookupError:
                reached = np.zeros(field.size, bool)
            if not count(field.comm, reached):
                raise ProblemError(
                    f"The DirichletBC on {bc.sub_domain!r} fixes no coefficient of '{field.function.name()}'. "
                    "Check the marker, and that the space is continuous."
                )
            self.owner[reached] = index
        self.fixed = np.flatnonzero(self.owner >= 0)
        self.varies = any(clock.drives(value_of(bc)) for bc in self.bcs)
        self.values: dict[int, Array] = {}

    def evaluate(self, points: Sequence[int], controls: Sequence[Variable] = ()) -> None:
        """Store the boundary values at each time point, with zero for the controls in them."""
        saved = [control.read() for control in controls]
        for control in controls:
            control.write(np.zeros(control.size))
        for point in points if self.varies else points[:1]:
            self.clock.set(point)
            for bc in self.bcs:
                bc.apply(self.work)
            self.values[point if self.varies else 0] = spaces.read(self.work)[self.fixed]
        for control, values in zip(controls, saved, strict=True):
            control.write(values)
        if count(self.field.comm, ~np.isfinite(np.concatenate(list(self.values.values())))):
            raise ProblemError(f"The Dirichlet values of '{self.field.function.name()}' contain NaN or infinity.")

    def impose(self, point: int, coefficients: Array) -> Array:
        coefficients[self.fixed] = self.values[point if self.varies else 0]
        return coefficients

    def controlled_by(self, control: Variable) -> list[int]:
        return [i for i, bc in enumerate(self.bcs) if terminals(value_of(bc)).intersection(control.functions)]

    def lift(self, control: Variable, unknowns: Sequence[Variable]) -> Sparse:
        """Return the matrix that takes the coefficients of a control to boundary values of the field."""
        parts = [self._lift(index, control, unknowns) for index in self.controlled_by(control)]
        return sum(parts[1:], parts[0]).assembled().pruned(1e-10)

    def _lift(self, index: int, control: Variable, unknowns: Sequence[Variable]) -> Sparse:
        bc, comm = self.bcs[index], self.field.comm
        space = bc.function_space().collapse()
        if isinstance(control, Field):
            derivative = ufl.derivative(value_of(bc), control.function, fd.TrialFunction(control.space))
        else:
            assert isinstance(control, Scalars)
            direction = fd.Constant(np.zeros(control.count))
            derivative = control.derivative(value_of(bc), direction)
        derivative = ufl.algorithms.expand_derivatives(derivative)
        present = terminals(derivative)
        if self.clock.drives(derivative) or any(present.intersection(unknown.functions) for unknown in unknowns):
            raise ProblemError(
                "A control must enter a Dirichlet value linearly, with a factor that is constant in time."
            )
        if isinstance(control, Field):
            matrix = Sparse(comm, fd.assemble(fd.interpolate(derivative, space), mat_type="aij").petscmat)
        else:
            columns = []
            for unit in np.eye(control.count):
                direction.assign(unit)
                columns.append(spaces.read(fd.Function(space).interpolate(derivative)))
            matrix = Sparse.from_rows(comm, sp.csr_matrix(np.transpose(columns)), control.size)

        numbers = fd.Function(bc.function_space())
        spaces.write(numbers, 1.0 + np.arange(matrix.shape[0]))
        sources = _spread(bc, self.work, numbers).astype(int) - 1
        rows = np.flatnonzero(self.owner == index)
        embedding = sp.csr_matrix((np.ones(len(rows)), (rows, sources[rows])), shape=(self.field.size, matrix.shape[0]))
        return Sparse.from_local(comm, embedding).times(matrix)

    def measures(self, control: Variable) -> list[Any]:
        """Return the parts of the boundary on which a control gives values."""
        mesh = spaces.mesh_of(self.field.function)
        named = {"on_boundary": fd.ds_v if mesh.extruded else fd.ds, "top": fd.ds_t, "bottom": fd.ds_b}
        markers = [m for i in self.controlled_by(control) for m in np.atleast_1d(self.bcs[i].sub_domain).tolist()]
        return [named[m](domain=mesh) if m in named else named["on_boundary"](m, domain=mesh) for m in markers]
