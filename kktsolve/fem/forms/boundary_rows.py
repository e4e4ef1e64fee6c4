"""The equations y = g(u) at the nodes of Dirichlet conditions that are not linear in the controls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from kktsolve.errors import ProblemError
from kktsolve.fem.forms.derivatives import Assembly
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.nodal_constraints import NodalIntegration, as_at_start
from kktsolve.fem.forms.terms import Equation
from kktsolve.fem.unknowns.dirichlet import Dirichlet
from kktsolve.fem.unknowns.variables import Field, Link
from kktsolve.linalg.operators import Sparse
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.problem import spaces
from kktsolve.problem.expressions import as_expression, components_of, differentiates, terminals
from kktsolve.problem.meshes import meshes_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count, largest, random_signs, total


def equation_rows(dirichlet: Dirichlet, segment: Segment) -> Link:
    """Return the link between the adjoint and the rows in which the state equation itself holds."""
    if not dirichlet.nonlinear:
        return Link.keeping(dirichlet.is_free, segment)
    choice = sp.diags(1.0 * (dirichlet.owner < 0), format="csr")[:, dirichlet.is_free]
    return Link(segment, lift=Sparse.from_local(dirichlet.comm, choice))


def boundary_rows(
    assembly: Assembly, cache: FormCache, dirichlet: Dirichlet, segment: Segment, step: ufl.Form
) -> Iterator[Equation]:
    """Yield the other rows, by component. They are as large as the diagonal of a ``step``, which suits the solvers."""
    state, comm = dirichlet.function, dirichlet.comm
    diagonal, components = _rough_diagonal(step, state), spaces.component_numbers(state.function_space())
    fields = zip(state.function_space(), spaces.by_field(components_of(state), state.function_space()), strict=True)
    entries = [entry for field, own in fields for entry in own[: internals.block_size(field)]]
    partition, shares = segment.partition, segment.partition.tableau.equation[:, 1:].diagonal()
    rows = {
        k: [(k, float(shares[partition.place(k)[1]] / shares.mean()))] for k in range(segment.first, partition.points)
    }
    for index in dirichlet.nonlinear:
        applied, value = dirichlet.applied[index], dirichlet.conditions[index].value
        space = applied.bc.function_space().collapse()
        _check(space, value, assembly, segment)
        scalar, size = spaces.scalar_space(space), internals.block_size(space)
        one = as_at_start(1, space.mesh(), assembly.clock)
        test, measure, lift = cache(("nodal", scalar), lambda scalar=scalar: NodalIntegration.of(scalar))  # type: ignore[misc]
        function = cache(("multiplier", scalar), lambda scalar=scalar: fd.Function(scalar))  # type: ignore[misc]
        owned = applied.nodes[dirichlet.owner[applied.fixed] == index]
        for own, wanted in enumerate(components_of(as_expression(value, space.value_shape))):
            component, nodes = int(largest(comm, components[applied.places[own::size]])), owned[owned % size == own]
            is_alike = components == component
            scale = np.nan_to_num(total(comm, diagonal[is_alike]) / count(comm, is_alike)) or 1.0
            columns = (np.cumsum(dirichlet.is_free) - 1)[applied.places[nodes]]
            choice = sp.csr_matrix(
                (np.full(len(nodes), scale), (nodes // size, columns)), (lift.shape[1], segment.size)
            )
            multiplier = Field(function, [Link(segment, lift=lift.times(Sparse.from_local(comm, choice)))])
            yield Equation(
                assembly, cache, (entries[component] - wanted) * one * test * measure, multiplier, rows, prune=True
            )


def _rough_diagonal(form: ufl.Form, state: fd.Function) -> Array:
    """Return entries whose mean is that of the Jacobian's diagonal (Hutchinson's estimate)."""
    direction = fd.Function(state.function_space())
    internals.write(direction, signs := random_signs(spaces.comm_of(state), len(internals.read(state))))
    return signs * internals.read(fd.assemble(fd.derivative(form, state, direction)))


def _check(space: fd.FunctionSpace, value: ufl.core.expr.Expr, assembly: Assembly, segment: Segment) -> None:
    present: Sequence[tuple[Segment, fd.Function]] = [
        (each.segment, function)
        for each in assembly.unknowns[1:]
        for function in each.functions
        if function in terminals(value)
    ]
    is_continuous = all(
        spaces.is_real(f) or (spaces.is_continuous(f.function_space()) and not differentiates(value, f))
        for _, f in present
    )
    needs = {
        "a state whose coefficients are point values": len(space) == 1 and spaces.is_nodal(space),
        "a continuous control, without derivatives": is_continuous,
        "all its Functions on the state's mesh": all(mesh is space[0].mesh() for mesh in meshes_of(value)),
        "a continuous scheme, as cG1 is, if the initial value has parameters": all(
            own.first <= segment.first for own, _ in present
        ),
    }
    for need in (need for need, is_met in needs.items() if not is_met):
        raise ProblemError(
            f"A Dirichlet value that is not linear in the control '{present[0][1].name()}' needs {need}. "
            "Otherwise impose the value weakly."
        )
