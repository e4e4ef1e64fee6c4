"""The arguments of a problem with a ``Shape``, restated with the displacement as their last control."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.forms.quadrature import with_fixed_quadrature
from kktsolve.fem.transfer.restater import Restater
from kktsolve.problem import bounds, spaces, validation
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list, keys_of, meshes_in
from kktsolve.problem.conditions import value_of
from kktsolve.problem.controls import roles_of
from kktsolve.problem.evolution import is_coordinates
from kktsolve.problem.shapes.pull_back import PullBack
from kktsolve.problem.shapes.shape import Freedom, Shape
from kktsolve.problem.shapes.whole_mesh import EXTERIOR
from kktsolve.runtime import firedrake_internals as internals


class Place(NamedTuple):
    """Where the user has put the shape, and which of their roles are lists."""

    shape: Shape
    role: str
    position: int
    is_listed: dict[str, bool]


class Posed(NamedTuple):
    """The pulled-back ``arguments``, and each of the user's ``forms`` with its counterpart."""

    arguments: Arguments
    forms: list[tuple[ufl.Form, ufl.Form]]
    freedom: Freedom


def place_of_shape(given: Arguments) -> Place | None:
    roles = {role: entry[0] for role, entry in roles_of(given).items() if entry[0] is not None}
    is_listed = {role: isinstance(value, list | tuple) for role, value in roles.items()}
    found = [
        Place(each, role, index, is_listed)
        for role, value in roles.items()
        for index, each in enumerate(as_list(value))
        if isinstance(each, Shape)
    ]
    if len(found) > 1:
        raise ProblemError("A problem takes one Shape. Give it all the markers that move.")
    return next(iter(found), None)


def with_displacement(given: Arguments, place: Place) -> Arguments:
    """One pair of bounds, or one weight, is meant for the controls beside the shape."""
    changes: dict[str, Any] = {"sparsity": 0}
    last = [*roles_of(given)][-1]
    for role, (value, limits, sparsity) in roles_of(given).items():
        name, listed = bounds.argument_name(role), as_list(value)
        functions = [place.shape._displacement if each is place.shape else each for each in listed]
        if limits is not None and listed == [place.shape]:
            raise ProblemError(f"A Shape takes no {name}. Keep it inside a box with Shape(mesh, moving, box=...).")
        weights = sparsity if isinstance(sparsity, list | tuple) else [sparsity] * len(listed)
        if len(weights) != len(listed):
            raise ProblemError("sparsity must be one number, or a list with one for each control.")
        rows = zip(listed, bounds.pair_for_each(name, limits, functions), weights, strict=True)
        kept = [row for row in rows if row[0] is not place.shape]
        has_cost = [not (isinstance(weight, int | float) and weight == 0) for weight in weights]
        if any(
            has and not (isinstance(f, fd.Function) and spaces.is_real(f))
            for f, has in zip(listed, has_cost, strict=True)
        ):
            raise ProblemError("With a Shape, sparsity applies to numbers alone. Give a list, with 0 for the others.")
        kept += [(place.shape._displacement, (None, None), 0)] * (role == last)
        changes |= {role: [row[0] for row in kept] or None, name: [row[1] for row in kept] or None}
        changes |= {"sparsity": [row[2] for row in kept]} if any(has_cost) else {}
    return replace(given, **changes)


class _Restater(Restater):
    def __init__(self, shape: Shape, state: fd.Function, cache: FormCache) -> None:
        super().__init__()
        self.freedom, self.state, self.cache = shape._freedom, state, cache
        self.pull_back = cache("pull-back", lambda: PullBack(shape._displacement))
        self.forms: list[tuple[ufl.Form, ufl.Form]] = []
        self.regions: set[int] = set()
        self.walls: set[int] = set()

    def function(self, function: fd.Function) -> fd.Function:
        return function

    def expression(self, value: Any) -> Any:
        if not isinstance(value, ufl.Form):
            return self.cache(("pulled back", value), lambda: self.pull_back.expression(value))
        validation.check_form("objective or constraint", value, min(len(value.arguments()), 1), self.state)
        for each in value.integrals():
            self.measure(ufl.Measure(each.integral_type(), subdomain_id=each.subdomain_id()))
        pulled = self.cache(("pulled back", value), lambda: self.pull_back.form(with_fixed_quadrature(value)))
        self.forms.append((value, pulled))
        return pulled

    def measure(self, value: Any) -> Any:
        markers = {each for each in np.ravel(value.subdomain_id()).tolist() if not isinstance(each, str)}
        (self.regions if value.integral_type() == "cell" else self.walls).update(markers)
        return value

    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        """A value on a fixed boundary needs no equation of its own."""
        markers, free = {*np.ravel(bc.sub_domain).tolist()}, {*self.freedom.moving, *self.freedom.sliding}
        self.walls |= markers - {EXTERIOR}
        value = value_of(bc)
        if not (markers & free or EXTERIOR in markers | free) or isinstance(value, ufl.classes.Zero):
            return bc
        if not all(spaces.scalar_element(field).pullback.is_identity for field in bc.function_space()):
            if spaces.varies_in_space(value) or internals.read(spaces.interpolant(value, bc.function_space())).any():
                raise ProblemError("On a moving boundary, a flux or a tangential component can only be set to zero.")
            return bc
        pulled = self(value)
        return bc if pulled is value else fd.DirichletBC(bc.function_space(), pulled, bc.sub_domain)

    def __call__(self, value: Any) -> Any:
        is_custom = isinstance(value, fd.DirichletBC) and type(value) is not fd.DirichletBC
        return value if is_custom or isinstance(value, Mapping) else super().__call__(value)


def posed(given: Arguments, place: Place, cache: FormCache) -> Posed:
    shape, state = place.shape, given.state
    arguments = with_displacement(given, place)
    is_transient = isinstance(given, TransientArguments)
    refusals = {
        "a Submesh": len(meshes_in(given)) > 1,
        "a prior": given.prior is not None,
        "data that move the mesh": any(map(is_coordinates, keys_of(given))),
        "ranks in time": is_transient and given.ensemble is not None and given.scenarios is None,
    }
    for what in (what for what, is_given in refusals.items() if is_given):
        raise ProblemError(f"A Shape cannot be combined with {what}.")
    validation.check_form("equation", given.equation, 1, state)
    if isinstance(arguments, TransientArguments) and arguments.mass is None:
        mass = fd.inner(state, fd.TestFunction(state.function_space())) * fd.dx(domain=spaces.mesh_of(state))
        arguments = replace(arguments, mass=cache(("mass", state), lambda: mass))
    restate = _Restater(shape, state, cache)
    arguments = restate(arguments)
    freedom = shape._freedom._replace(regions=tuple(sorted(restate.regions)), walls=tuple(sorted(restate.walls)))
    return Posed(arguments, restate.forms, freedom)
