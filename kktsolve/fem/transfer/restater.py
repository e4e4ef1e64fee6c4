"""Walking through the arguments of a problem, to state it again in other spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl

from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.problem.arguments import Arguments, as_list
from kktsolve.problem.conditions import ancestry, belongs_to, value_of
from kktsolve.problem.constraints import IntegralConstraint, PointwiseConstraint
from kktsolve.problem.expressions import is_symbolic, ordered_terminals
from kktsolve.problem.functionals import Integral, Rate, of_kind, rate, with_forms
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.inference.priors import Matern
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

    def restated_sources(self, value: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Do so for another mesh."""

        def entry(value: Any) -> Any:
            return self.function(value) if isinstance(value, fd.Function) else self(value)

        def series(source: Any) -> Any:
            if is_symbolic(source):
                return self(source)
            return (lambda time: entry(source(time))) if callable(source) else [entry(each) for each in source]

        return {self(target): series(source) for target, source in value.items()}


def as_expression(value: Any) -> Any:
    """Firedrake and ``initial`` take a bare Function only in their own space."""
    return fd.Constant(1.0, name="one") * value if isinstance(value, fd.Function) else value


class SpaceChanger(Restater):
    """Conditions and null spaces follow the ``state``, or a control, into its new space."""

    def __init__(self, state: fd.Function) -> None:
        super().__init__()
        self.state = state

    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        return self.on(self.state, bc)

    def on(self, function: fd.Function, bc: fd.DirichletBC) -> fd.DirichletBC:
        parts, space = ancestry(bc.function_space()), self(function).function_space()
        for part in reversed(parts[: parts.index(function.function_space())]):
            space = space.sub(part.index if part.component is None else part.component)
        return fd.DirichletBC(space, as_expression(self(value_of(bc))), bc.sub_domain)

    def arguments(self, given: Arguments) -> Arguments:
        """``given`` has no aliases, and its conditions are sorted."""
        controls = [*as_list(given.control), *as_list(getattr(given, "parameters", None))]
        restated = self(replace(given, control_bcs=(), nullspace=None))
        on_controls = [self.on(f, bc) for bc in as_list(given.control_bcs) for f in controls if belongs_to(bc, f)]
        changes = {"control_bcs": on_controls, "nullspace": self._nullspace(given.nullspace)}
        if hasattr(given, "initial"):
            changes["initial"] = as_expression(restated.initial)
        return replace(restated, **changes)

    def _nullspace(self, given: Any) -> Any:
        def basis(old: Any, space: Any) -> Any:
            if not isinstance(old, fd.VectorSpaceBasis):
                return space
            vectors, has_constant = internals.basis_vectors(old)
            moved = [fd.Function(space.collapse() if len(whole) > len(space) else space) for _ in vectors]
            for new, vector in zip(moved, vectors, strict=True):
                internals.write(new, Transfer()(vector, new.function_space()))
            return fd.VectorSpaceBasis(moved or None, constant=has_constant, comm=whole.comm)

        whole = self(self.state).function_space()
        if isinstance(given, fd.MixedVectorSpaceBasis):
            return fd.MixedVectorSpaceBasis(whole, [basis(old, whole.sub(i)) for i, old in enumerate(given)])
        return None if given is None else basis(given, whole)
