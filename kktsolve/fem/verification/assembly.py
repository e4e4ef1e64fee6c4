"""Values and gradients of forms."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.forms.compiled import derivative_by_numbers
from kktsolve.fem.forms.nodal_constraints import NodalIntegration
from kktsolve.fem.forms.quadrature import with_fixed_quadrature
from kktsolve.problem import spaces
from kktsolve.problem.expressions import terminals
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class PlainAssembly:
    """Firedrake's ``assemble``, which here analyses a form only once for all time points and scenarios."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self._work: dict[Any, Any] = {}

    def once(self, key: Hashable, make: Any) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def __call__(self, form: ufl.Form) -> Any:
        """Return a number, or the entries of a vector that this rank owns."""
        # Firedrake's cache of kernels sees the global settings only if they are passed.
        return self.once(form, lambda: internals.Assembler(form, self._work, dict(fd.parameters["form_compiler"])))()

    def nodal(self, space: Any) -> NodalIntegration:
        return self.once(("nodal", space), partial(NodalIntegration.of, space))

    def functional(self, form: ufl.Form, multiplier: Array | None = None) -> ufl.Form:
        """Return a functional with the rules that its derivatives must keep. A residual is tested with a multiplier."""
        tests = {test: self.once(test, partial(fd.Function, test.function_space())) for test in form.arguments()}
        for function in tests.values():
            internals.write(function, np.asarray(multiplier))
        return self.once(("functional", form), lambda: ufl.replace(with_fixed_quadrature(form), tests))

    def gradient(self, functional: ufl.Form, function: fd.Function, space: Any) -> Array | None:
        """Return the derivative by a Function along the basis of a space, or None if it does not appear."""

        def derived() -> tuple[Any, Any]:
            if function not in terminals(functional):
                return None, None
            if spaces.is_real(function):
                direction = fd.Constant(np.zeros(int(np.prod(function.ufl_shape))))
                form = derivative_by_numbers(functional, [function], direction)
            else:
                direction, form = None, ufl.derivative(functional, function, fd.TestFunction(space))
            form = ufl.algorithms.expand_derivatives(form)
            if not isinstance(form, ufl.Form) or form.empty():
                return None, direction
            return internals.unfactorised(form) if isinstance(function, Displacement) else form, direction

        form, direction = self.once((functional, function), derived)
        if form is None or direction is None:
            return None if form is None else self(form)
        slopes = []
        for unit in np.eye(direction.ufl_shape[0]):
            internals.write(direction, unit)
            slopes.append(self(form))
        return np.array(slopes)
