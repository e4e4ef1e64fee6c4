"""Dirichlet conditions: which coefficients they fix, their values in time, and controls among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from kktsolve import firedrake_internals as internals
from kktsolve.errors import ProblemError
from kktsolve.fem.clock import Clock
from kktsolve.fem.compiled import derivative_by_numbers
from kktsolve.fem.variables import Field, Scalars, Variable
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import Array, count
from kktsolve.problem import spaces
from kktsolve.problem.expressions import terminals
from kktsolve.problem.statement import Condition


def _spread(bc: fd.DirichletBC, whole: fd.Function, values: Any) -> Array:
    """Return the coefficients of ``whole`` that hold ``values`` on the condition's nodes, and else zero."""
    whole.zero()
    fd.DirichletBC(bc.function_space(), values, bc.sub_domain).apply(whole)
    return internals.read(whole)


class Dirichlet:
    """The conditions on one field. Where two of them overlap, the later one holds."""

    def __init__(self, function: fd.Function, conditions: Sequence[Condition], clock: Clock) -> None:
        self.function, self.conditions, self.clock = function, list(conditions), clock
        self.comm, self.work = spaces.mesh_of(function).comm, fd.Function(function.function_space())
        self.owner = np.full(sum(spaces.field_sizes(function.function_space())), -1)
        for index, condition in enumerate(conditions):
            self.owner[self._reached(condition.bc)] = index
        self.fixed = np.flatnonzero(self.owner >= 0)

    def _reached(self, bc: fd.DirichletBC) -> Array:
        ones = fd.Function(bc.function_space())
        internals.write(ones, np.ones(len(internals.read(ones))))
        try:
            reached = _spread(bc, self.work, ones) != 0
        except LookupError:
            reached = np.zeros(len(self.owner), bool)
        if not count(self.comm, reached):
            raise ProblemError(
                f"The DirichletBC on {bc.sub_domain!r} fixes no coefficient of '{self.function.name()}'. "
                "Check the marker, and that the space is continuous."
            )
        return reached

    def values(self, points: range, controls: Sequence[Variable] = ()) -> list[Array]:
        """Return the boundary values at each time point, or once if they are constant, with zero for the controls."""
        varies = any(self.clock.drives(condition.value) for condition in self.conditions)
        saved, values = [control.read() for control in controls], []
        for control in controls:
            control.write(np.zeros(control.size))
        for point in points if varies else points[:1]:
            self.clock.set(point)
            for condition in self.conditions:
                condition.bc.apply(self.work)
            values.append(internals.read(self.work)[self.fixed])
        for control, coefficients in zip(controls, saved, strict=True):
            control.write(coefficients)
        if count(self.comm, ~np.isfinite(np.concatenate(values))):
            raise ProblemError(f"The Dirichlet values of '{self.function.name()}' contain NaN or infinity.")
        return values

    def background(self, values: Sequence[Array], elsewhere: Array | None = None) -> Callable[[int], Array]:
        """Return the function that gives the coefficients at a time point: the ``values``, and else zero."""
        fixed, size = self.fixed, len(self.owner)

        def at(point: int) -> Array:
            coefficients = np.zeros(size) if elsewhere is None else elsewhere.copy()
            coefficients[fixed] = values[min(point, len(values) - 1)]
            return coefficients

        return at

    def controlled_by(self, functions: Sequence[fd.Function]) -> list[int]:
        return [i for i, condition in enumerate(self.conditions) if terminals(condition.value).intersection(functions)]

    def lift(self, control: Variable, unknowns: Sequence[fd.Function]) -> Sparse:
        """Return the matrix that takes the coefficients of a control to boundary values of the field."""
        parts = [self._lift(index, control, unknowns) for index in self.controlled_by(control.functions)]
        return sum(parts[1:], parts[0]).assembled().pruned(1e-10)

    def _lift(self, index: int, control: Variable, unknowns: Sequence[fd.Function]) -> Sparse:
        bc, value, comm = self.conditions[index].bc, self.conditions[index].value, self.comm
        space = bc.function_space().collapse()
        if isinstance(control, Field):
            derivative = ufl.derivative(value, control.function, fd.TrialFunction(control.space))
        else:
            assert isinstance(control, Scalars)
            direction = fd.Constant(np.zeros(control.count))
            derivative = derivative_by_numbers(value, control.functions, direction)
        derivative = ufl.algorithms.expand_derivatives(derivative)
        if self.clock.drives(derivative) or terminals(derivative).intersection(unknowns):
            raise ProblemError(
                "A control must enter a Dirichlet value linearly, with a factor that is constant in time."
            )
        if isinstance(control, Field):
            matrix = Sparse(comm, fd.assemble(fd.interpolate(derivative, space), mat_type="aij").petscmat)
        else:
            columns = []
            for unit in np.eye(control.count):
                direction.assign(unit)
                columns.append(internals.read(fd.Function(space).interpolate(derivative)))
            matrix = Sparse.from_rows(comm, sp.csr_matrix(np.transpose(columns)), control.size)

        numbers = fd.Function(bc.function_space())
        internals.write(numbers, 1.0 + np.arange(matrix.shape[0]))
        sources = _spread(bc, self.work, numbers).astype(int) - 1
        rows, shape = np.flatnonzero(self.owner == index), (len(self.owner), matrix.shape[0])
        return Sparse.from_local(comm, sp.csr_matrix((np.ones(len(rows)), (rows, sources[rows])), shape)).times(matrix)

    def measures(self, functions: Sequence[fd.Function]) -> list[Any]:
        """Return the parts of the boundary on which a control gives values."""
        mesh, bcs = spaces.mesh_of(self.function), [self.conditions[i].bc for i in self.controlled_by(functions)]
        named = {"on_boundary": fd.ds_v if mesh.extruded else fd.ds, "top": fd.ds_t, "bottom": fd.ds_b}
        markers = [marker for bc in bcs for marker in np.atleast_1d(bc.sub_domain).tolist()]
        return [named[m](domain=mesh) if m in named else named["on_boundary"](m, domain=mesh) for m in markers]
