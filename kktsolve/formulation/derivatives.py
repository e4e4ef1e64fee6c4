"""One partial derivative of a functional: derived and compiled once, assembled at any time point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from tsfc.ufl_utils import compute_form_data

from kktsolve.formulation import spaces
from kktsolve.formulation.variables import Clock, Field, Link, Scalars, Variable, restrict_matrix, terminals
from kktsolve.linalg.heartbeat import Heartbeat
from kktsolve.linalg.operators import Sparse, joined
from kktsolve.linalg.parallel import Array

# Nested iteration meets the same forms on every mesh, and estimating a degree is slow.
_DEGREES: dict[str, int] = {}


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each integral the rule that ``assemble`` would choose.

    Otherwise each derivative would get a rule of its own, and not be exact for the discrete problem.
    """

    def is_open(integral: Any) -> bool:
        metadata = integral.metadata()
        return "quadrature_degree" not in metadata and isinstance(metadata.get("quadrature_rule", ""), str)

    def key(integral: Any) -> tuple[Any, ...]:
        return integral.integral_type(), integral.subdomain_id()

    degrees = {}
    for group in dict.fromkeys(key(integral) for integral in form.integrals() if is_open(integral)):
        part = ufl.Form([integral for integral in form.integrals() if is_open(integral) and key(integral) == group])
        if part.signature() not in _DEGREES:
            integrals = (integral for data in compute_form_data(part).integral_data for integral in data.integrals)
            estimates = [np.max(integral.metadata()["estimated_polynomial_degree"]) for integral in integrals]
            _DEGREES[part.signature()] = int(max(estimates, default=0))
        degrees[group] = _DEGREES[part.signature()]
    return ufl.Form(
        [
            integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degrees[key(integral)]})
            if is_open(integral)
            else integral
            for integral in form.integrals()
        ]
    )


class Assembly:
    """What the derivatives of one model share: its variables, its clock, and work matrices."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.heartbeat = clock, Heartbeat()
        self.variables: list[Variable] = []
        self.derivatives: list[Derivative] = []
        self._tensors: dict[Any, Any] = {}

    def tensor(self, form: ufl.Form, assembler: Any) -> Any:
        """Return a tensor to assemble into. Building a sparsity pattern costs more than filling it."""
        function_spaces = tuple(argument.function_space() for argument in form.arguments())
        kinds = frozenset(integral.integral_type() for integral in form.integrals())
        # The pattern of a mixed matrix depends on which blocks its form has, and a constant one is released.
        if len(function_spaces) == 2 and any(space.value_shape for space in function_spaces):
            return assembler.allocate()
        key = function_spaces, kinds
        if key not in self._tensors:
            self._tensors[key] = assembler.allocate()
        return self._tensors[key]

    def forget_matrices(self) -> None:
        for derivative in self.derivatives:
            derivative.kept.clear()


class Derivative:
    """The derivative of a functional with respect to none, one or two variables."""

    def __init__(self, assembly: Assembly, parent: Derivative | ufl.Form, variable: Variable | None = None) -> None:
        self.assembly = assembly
        self.form: ufl.Form = parent.form if isinstance(parent, Derivative) else parent
        self.along: tuple[Variable, ...] = parent.along if isinstance(parent, Derivative) else ()
        self.directions: tuple[fd.Constant, ...] = parent.directions if isinstance(parent, Derivative) else ()
        if variable is not None:
            self._differentiate(variable)
        present = terminals(self.form)
        self.is_zero = self.form.empty()
        self.variables = [v for v in assembly.variables if present.intersection(v.functions)]
        self.uses_clock = bool(present & assembly.clock.terminals)
        self.is_constant = not (self.variables or self.uses_clock)
        self.kept: dict[tuple[Link, Link], Sparse] = {}
        self._children: dict[Variable, Derivative] = {}
        assembly.derivatives.append(self)

    def _differentiate(self, variable: Variable) -> None:
        if isinstance(variable, Scalars):
            self.directions += (fd.Constant(np.zeros(variable.count)),)
            derived = variable.derivative(self.form, self.directions[-1])
        else:
            assert isinstance(variable, Field)
            argument = fd.Argument(variable.space, sum(isinstance(earlier, Field) for earlier in self.along))
            derived = ufl.derivative(self.form, variable.function, argument)
        derived = ufl.algorithms.expand_derivatives(derived)
        self.form = derived if isinstance(derived, ufl.Form) else ufl.Form([])
        self.along += (variable,)

    def by(self, variable: Variable) -> Derivative:
        if variable not in self._children:
            self._children[variable] = Derivative(self.assembly, self, variable)
        return self._children[variable]

    def by_each(self, variables: Sequence[Variable]) -> Iterator[tuple[Variable, Derivative]]:
        """Yield the derivatives that do not vanish."""
        for variable in variables:
            if variable in self.variables and not self.by(variable).is_zero:
                yield variable, self.by(variable)

    @cached_property
    def _assembler(self) -> tuple[Any, Any]:
        arguments = self.form.arguments()
        is_mixed = len(arguments) == 2 and any(len(argument.function_space()) > 1 for argument in arguments)
        # The pattern of a nest is found four times faster, which pays for joining its blocks a few times.
        is_nest = is_mixed and (self.is_constant or len(self.assembly.clock.times) == 1)
        assembler = get_assembler(self.form, mat_type="nest" if is_nest else "aij", sub_mat_type="aij")
        return assembler, self.assembly.tensor(self.form, assembler) if self.form.arguments() else None

    def _assemble(self) -> Any:
        assembler, tensor = self._assembler
        result = assembler.assemble(tensor=tensor)
        return spaces.read(result) if isinstance(result, fd.Cofunction) else result

    def _in_all_directions(self, directions: Sequence[fd.Constant]) -> Any:
        if not directions:
            return self._assemble()
        values = []
        for unit in np.eye(directions[0].ufl_shape[0]):
            directions[0].dat.data[...] = unit
            values.append(self._in_all_directions(directions[1:]))
        return np.array(values)

    def value(self) -> float:
        return float(self._assemble())

    def vector(self) -> Array:
        (variable,) = self.along
        values = self._in_all_directions(self.directions)
        return variable.owned(values) if isinstance(variable, Scalars) else values

    def matrices(
        self, pairs: Sequence[tuple[Link, Link]], prune: bool = False, is_smoothed: bool = False
    ) -> list[Sparse]:
        """Return the matrix between each pair of links, the first of which belongs to ``along[0]``.

        A constant one loses the zeros between components, unless it ``is_smoothed``: ILU fills them in.
        """
        if all(pair in self.kept for pair in pairs):
            return [self.kept[pair] for pair in pairs]
        whole = self._matrix()
        has_components = any(argument.ufl_shape for argument in self.form.arguments())
        if prune or (self.is_constant and has_components and not is_smoothed):
            whole = whole.pruned(1e-10 * prune)
        parts = [restrict_matrix(whole, *pair) for pair in pairs]
        if self.is_constant:
            parts = [self.kept.setdefault(pair, part) for pair, part in zip(pairs, parts, strict=True)]
            if has_components and not self.directions:
                self._release()
        return parts

    def _release(self) -> None:
        """Free the work matrix, which would lie idle until the data changes. Firedrake's caches would keep it."""
        _, tensor = vars(self).pop("_assembler")
        for mat in (tensor.petscmat, *(block.handle for block in tensor.M)):
            mat.destroy()

    def _matrix(self) -> Sparse:
        row, column = self.along
        if not self.directions:
            mat = self._assemble().petscmat
            return joined(row.comm, mat) if mat.getType() == "nest" else Sparse(row.comm, mat)
        values = self._in_all_directions(self.directions)
        if isinstance(row, Scalars) and isinstance(column, Scalars):
            return Sparse.from_rows(row.comm, sp.csr_matrix(values[: row.size]), column.size)
        scalars = row if isinstance(row, Scalars) else column
        columns = Sparse.from_rows(row.comm, sp.csr_matrix(values.T), scalars.size)
        return columns if scalars is column else columns.transposed()
