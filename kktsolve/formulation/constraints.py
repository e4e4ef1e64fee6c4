"""Constraints beyond the state equation and the control bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

from kktsolve.errors import ProblemError
from kktsolve.formulation import bounds, spaces
from kktsolve.formulation.derivatives import Assembly
from kktsolve.formulation.hierarchy import reference_nodes
from kktsolve.formulation.terms import Equation
from kktsolve.formulation.variables import Field, Link, Variable, terminals
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.parallel import count
from kktsolve.linalg.spacetime import Segment


@dataclass
class PointwiseConstraint:
    """``expression ≤ 0``, in every component, at the nodes of ``space`` that the measure ``on`` reaches.

    The expression may contain the state and the controls. By default it holds in the whole domain,
    at the nodes of the highest-order field in it. ``name`` is its key in ``Result.multipliers``.
    """

    expression: Any
    _: KW_ONLY
    on: Any = None
    space: Any = None
    name: str | None = None


@dataclass
class IntegralConstraint:
    """``lower ≤ form ≤ upper``, or ``form = equals``, for a functional of the state and the controls.

    In a time-dependent problem the form is integrated over time, or taken at the end if ``terminal``.
    """

    form: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    equals: Any = None
    terminal: bool = False
    name: str | None = None

    def limits(self) -> tuple[float, float]:
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise ProblemError("An IntegralConstraint takes either equals, or lower and/or upper.")
        lower, upper = (self.lower, self.upper) if self.equals is None else (self.equals, self.equals)
        limits = -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
        if not limits[0] <= limits[1]:
            raise ProblemError(f"The limits of an IntegralConstraint are crossed or NaN: {limits}.")
        return limits


@dataclass
class Inequality:
    """One scalar constraint ``expression ≤ 0``: ``sign`` times component ``component`` of the constraint ``name``."""

    name: str
    component: int
    sign: int
    expression: Any
    space: Any
    measure: Any = None


def state_inequalities(state: fd.Function, state_bounds: Any) -> list[Inequality]:
    ((lower, upper),) = bounds.pair_for_each("state_bounds", state_bounds, [state])
    return [
        Inequality(
            "state", index, sign, sign * (component - entry), spaces.component_spaces(state.function_space())[index]
        )
        for sign, side in ((-1, lower), (1, upper))
        for index, (component, entry) in enumerate(
            zip(spaces.components_of(state), bounds.per_component("state_bounds", side, state), strict=True)
        )
        if not (entry is None or (isinstance(entry, float) and entry == sign * np.inf))
    ]


def inequalities_of(name: str, constraint: PointwiseConstraint, unknowns: Sequence[fd.Function]) -> list[Inequality]:
    expression = constraint.expression
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(expression, ufl.classes.Condition):
        raise ProblemError(f"The constraint '{name}' must be a UFL expression g, which stands for g ≤ 0.")
    present = [function for function in unknowns if function in terminals(expression)]
    fields = [sub for function in present if not spaces.is_real(function) for sub in function.function_space()]
    if not fields:
        raise ProblemError(f"The constraint '{name}' contains neither the state nor a control field.")

    def rank(field: Any) -> tuple[bool, int]:
        is_control = len(unknowns[0].subfunctions) == 1 or field not in list(unknowns[0].function_space())
        return is_control and spaces.scalar_element(field).sobolev_space == ufl.L2, spaces.degree(field)

    space = spaces.scalar_space(max(fields, key=rank) if constraint.space is None else constraint.space)
    if not spaces.is_nodal(space):
        raise ProblemError(f"The constraint '{name}' needs a space whose coefficients are point values; pass space=.")
    return [
        Inequality(name, i, 1, entry, space, constraint.on) for i, entry in enumerate(spaces.components_of(expression))
    ]


class _SignedRule(QuadratureRule):
    """UFL warns about a rule that does not say how to tell it from others."""

    ufl_signature = property(repr)


class NodalConstraint:
    """An inequality at its nodes, at every time point after the first.

    Integrating it against a nodal basis, with the nodes as quadrature points, gives its nodal values
    times known weights. That makes it an ``Equation``, with the derivatives that come with one.
    """

    def __init__(self, assembly: Assembly, inequality: Inequality, unknowns: Sequence[Variable]) -> None:
        self.inequality = inequality
        space, partition = inequality.space, unknowns[0].segment.partition
        mesh = space.mesh()
        everywhere = fd.dx(domain=mesh)
        measure = everywhere if inequality.measure is None else inequality.measure(domain=mesh)
        weights = spaces.lumped_mass(space, [measure])
        self.nodes = np.flatnonzero(weights > 1e-14 * spaces.mass_diagonal(space, [everywhere]))
        if not count(mesh.comm, self.nodes >= 0):
            raise ProblemError(f"The constraint '{inequality.name}' holds on a part of the mesh that has no nodes.")
        self.weights = weights[self.nodes]

        points = reference_nodes(space)
        rule = _SignedRule(PointSet(points), np.full(len(points), 1 / len(points)), ref_el=space.finat_element.cell)
        test, nodal = fd.TestFunction(space), fd.dx(domain=mesh, scheme=rule)
        scale = 1 / spaces.read(fd.assemble(test * nodal))[self.nodes]
        size = len(self.nodes)
        lift = sp.csr_matrix((scale, (self.nodes, np.arange(size))), shape=(len(weights), size))

        self.segment = Segment(partition, size, first=min(1, partition.points - 1))
        multiplier = Field(fd.Function(space))
        multiplier.links = [Link(self.segment, lift=Sparse.from_local(mesh.comm, lift))]
        assembly.variables.append(multiplier)
        rows = {point: [(point, 1.0)] for point in range(self.segment.first, partition.points)}
        self.term = Equation(assembly, inequality.expression * test * nodal, unknowns, multiplier, rows, prune=True)
