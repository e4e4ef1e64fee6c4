"""Walking through the arguments of a problem, to state it again in other spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl

from kktsolve.problem.arguments import Arguments
from kktsolve.problem.constraints import IntegralConstraint, PointwiseConstraint
from kktsolve.problem.expressions import is_symbolic, ordered_terminals
from kktsolve.problem.functionals import Integral, Rate, of_kind, rate, with_forms
from kktsolve.problem.observations import Observations
from kktsolve.problem.priors import Matern
from kktsolve.runtime import firedrake_internals as internals


class Restater(ABC):
    """Called with any argument, or with all, it returns their counterpart. ``functions`` has that of each Function."""

    def __init__(self) -> None:
        self.functions: dict[Any, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, fd.Function):
            if value not in self.functions:
                self.functions[value] = rate(self(value.of)) if isinstance(value, Rate) else self.function(value)
            return self.functions[value]
        if of_kind(Integral, value):
            return fd.replace(with_forms(value, self), {each: self(each) for each in of_kind(fd.Function, value)})
        if is_symbolic(value) and not isinstance(value, fd.Constant):
            for terminal in ordered_terminals(value):
                self(terminal)
            return self.expression(value)
        if isinstance(value, fd.DirichletBC):
            if type(value) is not fd.DirichletBC:
                raise NotImplementedError("a subclass of DirichletBC may choose nodes that another space lacks")
            return self.condition(value)
        if isinstance(value, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis) or internals.is_space(value):
            return self.space(value)
        if isinstance(value, ufl.Measure):
            return self.measure(value)
        if isinstance(value, Arguments | PointwiseConstraint | IntegralConstraint | Matern):
            return replace(value, **{entry.name: self(getattr(value, entry.name)) for entry in fields(value)})
        if isinstance(value, Observations):
            return value.of_quantity(self(value.of))
        if isinstance(value, Mapping):
            return self.sources(value)
        return type(value)(map(self, value)) if isinstance(value, list | tuple) else value

    @abstractmethod
    def function(self, function: fd.Function) -> fd.Function: ...

    @abstractmethod
    def expression(self, value: Any) -> Any:
        """Restate a form or an expression, whose Functions have been met."""

    @abstractmethod
    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC: ...

    def space(self, value: Any) -> Any:
        """Restate a space or a null space."""
        return value

    def measure(self, value: Any) -> Any:
        return value

    def sources(self, value: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Restate the values of some keys in time, or in the scenarios."""
        return value
