"""The arguments of a problem, restated with elements of one degree more on the same mesh."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.fem.transfer.recovery import can_recover, recovered
from kktsolve.fem.transfer.restater import SpaceChanger
from kktsolve.problem import bounds, spaces
from kktsolve.problem.expressions import terminals, uses
from kktsolve.problem.functionals import existing_rates, of_kind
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


def sampled_data(statement: Statement) -> list[fd.Function]:
    """Return the data of the forms that count as the values of a smooth field at the vertices."""
    forms, evolution = [form for group in statement.forms.values() for form in group], statement.evolution
    varying = [
        *statement.unknowns,
        *existing_rates(statement.unknowns),
        *statement.scenario,
        statement.mesh.coordinates,
    ]
    varying += [*evolution.data] if evolution else []
    given = of_kind(fd.Function, *forms, evolution and evolution.initial)
    return [each for each in given if not uses(each, varying) and can_recover(each)]


class Enricher(SpaceChanger):
    """The unknowns change, and the ``sampled`` data. ``kept`` has each control that cannot, with the reason."""

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement.state)
        self.statement, self.kept = statement, dict[fd.Function, str]()
        state, self.sampled = statement.state, sampled_data(statement)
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

    def function(self, function: fd.Function) -> fd.Function:
        if function not in self.sampled:
            return function
        return recovered(function, _richer_space(function.function_space()))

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
