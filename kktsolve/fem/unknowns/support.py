"""Where the forms see a control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.fem.time.clock import Clock
from kktsolve.fem.unknowns.dirichlet import holding, noise
from kktsolve.problem import spaces
from kktsolve.problem.expressions import differentiates, terminals
from kktsolve.problem.meshes import lineage, measure_of
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, largest

_ROUNDING = 1e-10


def measures_of(function: fd.Function, forms: Sequence[ufl.Form]) -> list[Any]:
    """Return the measures under which a function appears."""
    mesh, measures = spaces.mesh_of(function), []
    for integral in (integral for form in forms for integral in form.integrals()):
        if function not in terminals(integral.integrand()):
            continue
        if mesh in lineage(integral.ufl_domain()):
            measures += [measure_of(integral, marker) for marker in np.atleast_1d(integral.subdomain_id()).tolist()]
        else:
            measures.append(ufl.Measure(integral.extra_domain_integral_type_map()[mesh], domain=mesh))
    # A submesh lies within its parent, so there is no need to name that.
    return [
        dz(
            intersect_measures=[
                other for other in dz.intersect_measures() if other.ufl_domain() not in lineage(mesh)[1:]
            ]
        )
        if dz.intersect_measures()
        else dz
        for dz in measures
    ]


def _reaches_cells(integral: Any, function: fd.Function) -> bool:
    is_inside = "interior" in integral.integral_type() and function in terminals(integral.integrand())
    return is_inside or differentiates(integral.integrand(), function)


def seen_from_facets(
    function: fd.Function, forms: Sequence[ufl.Form], unknowns: Sequence[fd.Function], clock: Clock
) -> Array:
    """Mark the coefficients that matter to an integral over facets inside the domain, or to one with a derivative.

    A normal derivative sees the whole cell, and a tangential one does not, which only the values tell.
    """
    comm, seen = spaces.mesh_of(function).comm, np.zeros(len(internals.read(function)), bool)
    for form in forms:
        on_facets = [i for i in form.integrals() if i.integral_type() != "cell"]
        part = ufl.Form([i for i in on_facets if _reaches_cells(i, function)])
        if part.empty():
            continue
        tests = {test: fd.Function(test.function_space()) for test in part.arguments()}
        slope = fd.derivative(fd.replace(part, tests), function)
        with holding([*unknowns, *tests.values()], noise):
            for point in range(len(clock.times) if clock.drives(part) else 1):
                clock.set(point)
                sizes = abs(internals.read(fd.assemble(slope)))
                seen |= ~(sizes <= _ROUNDING * largest(comm, np.nan_to_num(sizes, posinf=0)))
    return seen
