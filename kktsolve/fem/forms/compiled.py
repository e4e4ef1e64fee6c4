"""A functional and its partial derivatives as forms: each derived and compiled once, whatever the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.problem import spaces
from kktsolve.problem.expressions import terminals
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.runtime import firedrake_internals as internals


def derivative_by_numbers(form: Any, functions: Sequence[fd.Function], direction: fd.Constant) -> Any:
    """Return the derivative of a form or expression by Functions in Real spaces, along all their entries in turn."""
    terms, start = [], 0
    for function in functions:
        size = int(np.prod(function.ufl_shape))
        entries = np.array([direction[start + i] for i in range(size)], object).reshape(function.ufl_shape)
        terms.append(ufl.derivative(form, function, ufl.as_tensor(entries.tolist())))
        start += size
    return sum(terms[1:], terms[0])


class CompiledForm:
    """A form with an argument for each of the ``fields`` by which it was differentiated.

    Firedrake cannot put Real spaces in a sparse matrix, so numbers get constant ``directions`` instead,
    and the form is assembled once for each entry. All forms of a problem share their work ``tensors``.
    """

    def __init__(
        self, form: ufl.Form, tensors: dict[Any, Any], fields: int = 0, directions: tuple[fd.Constant, ...] = ()
    ) -> None:
        self.form, self.tensors, self.fields, self.directions = form, tensors, fields, directions
        self.terminals, self.is_zero = terminals(form), form.empty()
        self._derivatives: dict[tuple[fd.Function, ...], CompiledForm] = {}
        self._assembler: internals.Assembler | None = None

    def by(self, functions: Sequence[fd.Function]) -> CompiledForm:
        """Return the derivative by one field, or by some numbers."""
        key = tuple(functions)
        if key not in self._derivatives:
            fields, directions = self.fields, self.directions
            if spaces.is_real(key[0]):
                # UFL sorts Constants by their names, which by default count on differently on each rank.
                size = sum(int(np.prod(function.ufl_shape)) for function in key)
                directions += (fd.Constant(np.zeros(size), name=f"direction_{len(directions)}"),)
                derived = derivative_by_numbers(self.form, key, directions[-1])
            else:
                derived = ufl.derivative(self.form, key[0], fd.Argument(key[0].function_space(), fields))
                fields += 1
            derived = ufl.algorithms.expand_derivatives(derived)
            form = derived if isinstance(derived, ufl.Form) else ufl.Form([])
            form = internals.unfactorised(form) if isinstance(key[0], Displacement) else form
            self._derivatives[key] = CompiledForm(form, self.tensors, fields, directions)
        return self._derivatives[key]

    @property
    def has_components(self) -> bool:
        return any(argument.ufl_shape for argument in self.form.arguments())

    def assemble(self) -> Any:
        """Return a number, an array or the blocks of a work matrix. An array has a leading axis for each direction."""
        self._assembler = self._assembler or internals.Assembler(self.form, self.tensors)
        return self._in_all_directions(self._assembler, self.directions)

    def _in_all_directions(self, assembler: internals.Assembler, directions: Sequence[fd.Constant]) -> Any:
        if not directions:
            return assembler()
        values = []
        for unit in np.eye(directions[0].ufl_shape[0]):
            internals.write(directions[0], unit)
            values.append(self._in_all_directions(assembler, directions[1:]))
        return np.array(values)
