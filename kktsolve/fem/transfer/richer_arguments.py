"""The arguments of a problem, restated with elements of one degree more on the same mesh."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.fem.transfer.restater import Restater
from kktsolve.problem import bounds, spaces
from kktsolve.problem.arguments import Arguments, as_list
from kktsolve.problem.conditions import ancestry, belongs_to, value_of
from kktsolve.problem.expressions import terminals
from kktsolve.problem.functionals import existing_rates
from kktsolve.problem.statement import Declared, Statement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import anywhere

# In these families each degree contains the one before.
_NESTED = {
    *("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Bernstein", "HDiv Trace", "RTCF", "RTCE", "NCF", "NCE"),
    *("Raviart-Thomas", "Brezzi-Douglas-Marini", "Nedelec 1st kind H(curl)", "Nedelec 2nd kind H(curl)"),
}


def _raised(element: Any, family: str | None = None) -> Any:
    """A continuous element may change to another ``family``. One with bubbles becomes a Lagrange element."""
    if isinstance(element, fd.VectorElement | fd.TensorElement):
        return element.reconstruct(sub_element=_raised(element.sub_elements[0], family))
    if isinstance(element, fd.TensorProductElement):
        return fd.TensorProductElement(*map(_raised, element.factor_elements), cell=element.cell)
    if element.family() == "Real":
        return element
    if family and element.sobolev_space == ufl.H1:
        return fd.FiniteElement(family, element.cell, element.degree() + 1)
    if isinstance(element, fd.FiniteElement) and element.family() in _NESTED:
        return element.reconstruct(degree=element.degree() + 1)
    if element.sobolev_space == ufl.H1 and element.family() in ("EnrichedElement", "Kong-Mulder-Veldhuizen"):
        degree = max(element.embedded_superdegree, element.embedded_subdegree + 1)
        scalar = fd.FiniteElement("Lagrange", element.cell, degree)
        return fd.VectorElement(scalar) if element.reference_value_shape else scalar
    raise NotImplementedError(f"the element {element.shortstr()} has no higher degree that contains it")


def _richer_space(space: Any, family: str | None = None) -> Any:
    fields = [fd.FunctionSpace(field.mesh(), _raised(field.ufl_element(), family)) for field in space]
    return fd.MixedFunctionSpace(fields) if len(space) > 1 else fields[0]


def _as_expression(value: Any) -> Any:
    """Firedrake and ``initial`` take a bare Function only in their own space."""
    return fd.Constant(1.0, name="one") * value if isinstance(value, fd.Function) else value


class Enricher(Restater):
    """Only the unknowns change. ``kept`` has each control that cannot, with the reason."""

    def __init__(self, statement: Statement) -> None:
        super().__init__()
        self.statement, self.kept = statement, dict[fd.Function, str]()
        state = statement.state
        self.functions[state] = fd.Function(_richer_space(state.function_space()), name=state.name())
        self.degree = max(map(spaces.degree, self.functions[state].function_space()))
        for declared in (each for each in statement.declared if not spaces.is_real(each.function)):
            control = declared.function
            try:
                self.functions[control] = richer = fd.Function(self._control_space(declared), name=control.name())
            except NotImplementedError as reason:
                self.kept[control] = str(reason)
                continue
            # Coefficients that are no unknowns keep their values.
            if anywhere(statement.mesh.comm, internals.read(control).any()):
                internals.write(richer, Transfer()(control, richer.function_space()))

    def _control_space(self, declared: Declared) -> Any:
        control, statement, space = declared.function, self.statement, declared.function.function_space()
        seen_as, is_constant = {control, *existing_rates([control])}, max(map(spaces.degree, space)) == 0
        if any(prior.control is control for prior in statement.priors):
            raise NotImplementedError("its prior is defined in its own space")
        if any(seen_as & terminals(each.expression) for each in statement.inequalities):
            raise NotImplementedError("a pointwise constraint holds it at its own nodes")
        if not (is_constant or (isinstance(declared.sparsity, int | float) and declared.sparsity == 0)):
            raise NotImplementedError("its L1 cost is a sum over its own nodes")
        if is_constant or not any(bounds.bounded_fields(declared.sides, space)):
            return _richer_space(space)
        if not (spaces.is_continuous(space) and space[0].mesh().ufl_cell().is_simplex):
            raise NotImplementedError("no element of higher degree keeps its bounds")
        return _richer_space(space, "Bernstein")

    def arguments(self, given: Arguments) -> Arguments:
        """``given`` has no aliases, and its conditions are sorted."""
        controls = [each.function for each in self.statement.declared]
        restated = self(replace(given, control_bcs=(), nullspace=None))
        on_controls = [self._on(f, bc) for bc in as_list(given.control_bcs) for f in controls if belongs_to(bc, f)]
        changes = {"control_bcs": on_controls, "nullspace": self._nullspace(given.nullspace)}
        if hasattr(given, "initial"):
            changes["initial"] = _as_expression(restated.initial)
        return replace(restated, **changes)

    def function(self, function: fd.Function) -> fd.Function:
        return function

    def expression(self, value: Any) -> Any:
        changed = {old: new for old, new in self.functions.items() if old is not new}
        if not isinstance(value, ufl.Form):
            return fd.replace(value, changed)
        test = fd.TestFunction(self.functions[self.statement.state].function_space())
        form = fd.replace(value, changed | dict.fromkeys(value.arguments(), test))
        elements = (spaces.scalar_element(field) for each in form.coefficients() for field in each.function_space())
        if any("Quadrature" in element.family() for element in elements):
            return form
        return ufl.Form([*map(self._with_finer_rule, form.integrals())])

    def _with_finer_rule(self, integral: Any) -> Any:
        """The error of a rule that the user has chosen counts too."""
        settings = {name: value for name, value in integral.metadata().items() if name != "quadrature_rule"}
        degree = settings.get("quadrature_degree", fd.parameters["form_compiler"].get("quadrature_degree"))
        if not isinstance(degree, str | None):
            settings["quadrature_degree"] = max(int(np.max(degree)) + 2, 2 * self.degree)
        return integral.reconstruct(metadata=settings)

    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        return self._on(self.statement.state, bc)

    def _on(self, function: fd.Function, bc: fd.DirichletBC) -> fd.DirichletBC:
        parts, space = ancestry(bc.function_space()), self(function).function_space()
        for part in reversed(parts[: parts.index(function.function_space())]):
            space = space.sub(part.index if part.component is None else part.component)
        return fd.DirichletBC(space, _as_expression(self(value_of(bc))), bc.sub_domain)

    def _nullspace(self, given: Any) -> Any:
        def basis(old: Any, space: Any) -> Any:
            if not isinstance(old, fd.VectorSpaceBasis):
                return space
            vectors, has_constant = internals.basis_vectors(old)
            richer = [fd.Function(space.collapse() if len(whole) > len(space) else space) for _ in vectors]
            for new, vector in zip(richer, vectors, strict=True):
                internals.write(new, Transfer()(vector, new.function_space()))
            return fd.VectorSpaceBasis(richer or None, constant=has_constant, comm=self.statement.mesh.comm)

        whole = self(self.statement.state).function_space()
        if isinstance(given, fd.MixedVectorSpaceBasis):
            return fd.MixedVectorSpaceBasis(whole, [basis(old, whole.sub(i)) for i, old in enumerate(given)])
        return None if given is None else basis(given, whole)
