"""Forms on a moved mesh, written on its reference. They have the same values, and derivatives of any order."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces
from kktsolve.problem.expressions import as_shape, components_of
from kktsolve.problem.shapes.displacement import Displacement

_C = ufl.classes
# Other quantities of the geometry are written in terms of these, and of the reference cell.
_KEPT = _C.SpatialCoordinate, _C.FacetNormal, _C.Jacobian, _C.CellVolume, _C.FacetArea
_POINTS, _VECTORS = (_C.CellVertices, _C.CellOrigin, _C.FacetOrigin), (_C.CellEdgeVectors, _C.FacetEdgeVectors)


class PullBack:
    """``F`` is the gradient of the map from the reference, and ``stretch`` the growth of a facet."""

    def __init__(self, displacement: Displacement) -> None:
        self.displacement, self.mesh = displacement, spaces.mesh_of(displacement)
        self.F = ufl.Identity(self.mesh.geometric_dimension) + ufl.grad(displacement)
        self.determinant, self.inverse = ufl.det(self.F), ufl.inv(self.F)
        self.area_vector = ufl.dot(ufl.cofac(self.F), ufl.FacetNormal(self.mesh))
        self.stretch = ufl.sqrt(ufl.dot(self.area_vector, self.area_vector))
        self._known: dict[tuple[Any, bool], Any] = {}

    def form(self, form: ufl.Form) -> ufl.Form:
        """Its rules of quadrature must be fixed."""
        factors = {"cell": self.determinant, "exterior_facet": self.stretch, "interior_facet": self.stretch("+")}
        integrals = []
        for each in form.integrals():
            if (kind := each.integral_type()) not in factors or each.ufl_domain() is not self.mesh:
                raise ProblemError("With a Shape, forms may have the measures dx, ds and dS of its mesh alone.")
            integrand = self.expression(each.integrand(), kind == "interior_facet")
            integrals.append(each.reconstruct(integrand=integrand * factors[kind]))
        return ufl.Form(integrals)

    def expression(self, value: Any, needs_side: bool = False) -> Any:
        """Return the value itself if no motion of the mesh changes it."""
        lowered = expand_derivatives(apply_geometry_lowering(expand_derivatives(value), _KEPT))
        for node in ufl.corealg.traversal.unique_post_traversal(lowered):
            for is_open in (False, True)[: 1 + needs_side]:
                if (node, is_open) not in self._known:
                    self._known[node, is_open] = self._mapped(node, is_open)
        pulled = self._known[lowered, needs_side]
        return value if pulled == lowered else pulled

    def _mapped(self, node: Any, is_open: bool) -> Any:
        """A node ``is_open`` on a facet inside the domain, until it is restricted to one side."""
        operands = [self._known[each, is_open and not isinstance(node, _C.Restricted)] for each in node.ufl_operands]
        if isinstance(node, _C.Grad):
            # Row by row, or UFL would not see which fields of a mixed Function a term lacks.
            rows = [ufl.dot(ufl.grad(each), self.inverse) for each in components_of(operands[0])]
            return as_shape(rows, operands[0].ufl_shape)
        if operands:
            is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
            return node if is_same else node._ufl_expr_reconstruct_(*operands)
        if isinstance(node, _C.FacetArea):
            return node * (self.stretch("+") if is_open else self.stretch)
        if isinstance(node, _C.GeometricQuantity):
            return self._geometry(node)
        return self._field(node) if isinstance(node, fd.Function | ufl.Argument) else node

    def _geometry(self, node: Any) -> Any:
        if isinstance(node, _C.SpatialCoordinate):
            return node + self.displacement
        if isinstance(node, _C.FacetNormal):
            return self.area_vector / self.stretch
        if isinstance(node, _C.CellVolume):
            return node * self.determinant
        if isinstance(node, _C.Jacobian):
            return ufl.dot(self.F, node)
        if isinstance(node, _VECTORS):
            return ufl.dot(node, self.F.T)
        if isinstance(node, _POINTS):
            raise ProblemError(f"{type(node).__name__} cannot be combined with a Shape.")
        return node

    def _field(self, function: Any) -> Any:
        """A Function keeps its coefficients, so some values follow Piola's maps."""
        space = function.function_space()
        maps = [spaces.scalar_element(field).pullback for field in space]
        if all(each.is_identity for each in maps):
            return function
        matrices = {type(ufl.contravariant_piola): self.F / self.determinant, type(ufl.covariant_piola): self.inverse.T}
        entries: list[Any] = []
        for field, own, kind in zip(space, spaces.by_field(components_of(function), space), maps, strict=True):
            if not (kind.is_identity or type(kind) in matrices):
                raise ProblemError(f"The element {field.ufl_element().shortstr()} cannot be combined with a Shape.")
            value = as_shape(own, field.value_shape)
            entries += own if kind.is_identity else components_of(ufl.dot(value, matrices[type(kind)].T))
        return as_shape(entries, function.ufl_shape)
