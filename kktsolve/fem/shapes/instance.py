"""A problem with a ``Shape``, as a solver sees it."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError, SolverWarning, WornMesh
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.scenario_instance import ScenarioInstance, instance_of
from kktsolve.fem.shapes import certificate
from kktsolve.fem.shapes.arguments import Place, Posed
from kktsolve.fem.shapes.model import ShapeModel
from kktsolve.fem.shapes.remeshing import REMESHED, OnMesh, has_mesher, mesh_like, remeshed
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.model.claims import Certificate, Claim
from kktsolve.model.instance import Instance
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list
from kktsolve.problem.reading import resolved
from kktsolve.problem.shapes.displacement import placed
from kktsolve.problem.shapes.whole_mesh import WholeMesh
from kktsolve.result import Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count

_ROLES = "control", "parameters"


class ShapeInstance(Instance):
    """``inner`` is the pulled-back problem. A new mesh replaces it, and the ``model``.

    ``origins`` has the place in the user's mesh that each vertex stems from. A result's displacement starts there.
    """

    model: ShapeModel
    has_mesh = True

    def __init__(self, place: Place, posed: Posed, inner: FormInstance | ScenarioInstance) -> None:
        self.place, self._first, self._posed, self.guess = place, inner, posed, inner.guess
        self._take(inner, posed.forms)
        self.first_outline = (surface := self.model.surface).points(0 * self.reference)[surface.moving]

    def _take(self, inner: FormInstance | ScenarioInstance, forms: Any, origins: Array | None = None) -> None:
        self.inner, self.forms, self.statement, self.discrete = inner, forms, inner.statement, inner.discrete
        self.mesh, self.displacement = self.statement.mesh, self.statement.unknowns[-1]
        self.reference = internals.read(self.mesh.coordinates)
        self.origins = self.reference if origins is None else origins
        self.model = ShapeModel(inner.model, self.mesh, self._posed.freedom, inner.guess[-1], inner.discrete.cache)

    @property
    def numbering(self) -> Hashable:
        """The motion counts from another chart in each instance."""
        return object()

    def inner_iterate(self, x: Iterate) -> Iterate:
        controls = self.model.controls
        displacement, chart = controls.displacement(x.u), controls.chart
        contact = chart.spread(x.bound[controls.others :]) if controls.holds else displacement
        return replace(x, u=controls.padded(displacement, x.u), bound=controls.padded(contact, x.bound))

    def assign(self, x: Iterate) -> list[Array]:
        if self.inner is self._first:
            self.place.shape.mesh = self.mesh
        return self.inner.assign(self.inner_iterate(x))

    def restore_guess(self) -> None:
        self._first.restore_guess()

    @contextmanager
    def shown(self, solution: Solution | None = None) -> Iterator[None]:
        if solution is None:
            with self.displacement.applied():
                yield
            return
        displacement = self._displacement_in(solution)
        with placed(spaces.mesh_of(displacement), _origins(displacement) + internals.read(displacement)):
            yield

    def _displacement_in(self, solution: Solution) -> fd.Function:
        entries = as_list(getattr(solution, self.place.role))
        found = entries[self.place.position] if len(entries) > self.place.position else None
        if not (isinstance(found, fd.Function) and found.ufl_element() == self.displacement.ufl_element()):
            raise ProblemError(f"The result has no displacement in its {self.place.role}, so it is not one of a Shape.")
        return found

    def _as_given(self, by_role: dict[str, Any], last: Any) -> dict[str, Any]:
        """Put the shape's entry, which comes last, where the user has it."""
        if not any(role in by_role for role in _ROLES):
            return by_role
        lists = {role: as_list(by_role.get(role)) for role in self.statement.is_listed}
        lists[[*lists][-1]].pop()
        lists.setdefault(self.place.role, []).insert(self.place.position, last)
        given = {role: lists[role] if is_listed else lists[role][0] for role, is_listed in self.place.is_listed.items()}
        return {**{name: value for name, value in by_role.items() if name not in _ROLES}, **given}

    def as_inner(self, solution: Solution) -> Solution:
        def moved(by_role: dict[str, Any]) -> dict[str, Any]:
            lists = {role: as_list(by_role.get(role)) for role in _ROLES}
            if len(lists[self.place.role]) > self.place.position:
                lists[[*self.statement.is_listed][-1]].append(lists[self.place.role].pop(self.place.position))
            rest = {name: value for name, value in by_role.items() if name not in _ROLES}
            return rest | {role: each for role, each in lists.items() if each}

        roles = dict.fromkeys(_ROLES) | moved({role: getattr(solution, role) for role in _ROLES})
        return replace(
            solution, **roles, multipliers=moved(solution.multipliers), active_sets=moved(solution.active_sets)
        )

    def _field(self, values: Array, name: str) -> fd.Function:
        function = fd.Function(self.displacement.function_space(), name=name)
        internals.write(function, values)
        return function

    def solution(self, x: Iterate) -> Solution:
        """The multiplier of the box is a pressure on it. Its active set is the normal, where the shape touches."""
        model, controls, role = self.model, self.model.controls, self.place.role
        solution, chart = self.inner.solution(self.inner_iterate(x)), controls.chart
        displacement = self._field(self.reference - self.origins + controls.displacement(x.u), "displacement")
        vars(displacement)["_kktsolve_origins"] = self.origins
        roles = {each: getattr(solution, each) for each in _ROLES}
        vars(solution).update(dict.fromkeys(_ROLES) | self._as_given(roles, displacement))
        if model.traits.has_bounds:
            forces, is_held = controls.groups.bcast(
                (x.bound[controls.others :], model.is_at_corner(x.u)[controls.others :])
            )
            values = {"multipliers": forces / chart.areas, "active_sets": np.sign(forces) * is_held}
            for name, own in values.items():
                by_role = getattr(solution, name)
                for each in self.statement.is_listed:
                    by_role.setdefault(each, [self._zero(entry) for entry in roles[each]])
                setattr(solution, name, self._as_given(by_role, self._field(chart.spread(own), f"{role}_{name[:-1]}")))
        return solution

    @staticmethod
    def _zero(series: Any) -> Any:
        if isinstance(series, fd.Function):
            return fd.Function(series.function_space())
        return series._mapped(np.zeros_like)

    def iterate(self, solution: Solution) -> Iterate:
        """Fields come from the places that their vertices stem from. A mesh of the mesher's is taken over."""
        given = self._displacement_in(solution)
        source, origins = spaces.mesh_of(given), _origins(given)
        moved = origins + internals.read(given)
        if source is not self.mesh and source.name == REMESHED:
            with placed(source, moved):
                return self._move_to(mesh_like(WholeMesh.of(source), self.mesh), solution)
        with placed(source, origins) if source is not self.mesh else ExitStack():
            x = self.inner.iterate(self.as_inner(solution))
            values = (
                moved - self.reference if source is self.mesh else Transfer()(given, self.displacement.function_space())
            )
        self.inner.restore_guess()
        centre = self.model.controls.chart.centre
        values = centre + self.model.admissible(values - centre) if source is not self.mesh else values
        if not self.model.is_valid(values):
            raise ProblemError("The shape of the guess would invert cells of this mesh.")
        return self._started(x, values)

    def controls_in(self, solution: Solution) -> Array:
        """Vertices that have slipped along the boundary leave the shape the same."""
        controls = self.model.controls
        with self.model.chart_kept():
            u = self.iterate(solution).u
            gap = self.model.controls.displacement(u) - controls.chart.centre
        return controls.padded(controls.chart.normal_part(gap), u)

    def _started(self, x: Iterate, displacement: Array) -> Iterate:
        model = self.model
        model.start_at(displacement)
        padded, none = model.controls.padded, model.controls.origin
        return replace(x, u=np.clip(padded(none, x.u), model.lower, model.upper), bound=padded(none, x.bound))

    def renewed(self, x: Iterate, verdict: WornMesh) -> Iterate:
        if not (self.place.shape._may_remesh and has_mesher()):
            hint = "Install kktsolve[remesh]" if self.place.shape._may_remesh else "Pass remesh=True"
            raise WornMesh(
                f"{verdict} The mesh holds the best shape so far. {hint}, or export that shape and mesh it again."
            )
        solution, values = self.solution(x), self.model.controls.displacement(x.u)
        with placed(self._first.statement.mesh, self.place.shape._reference):
            first = WholeMesh.of(self._first.statement.mesh)
        self.assign(x)
        with self.displacement.applied(values):
            return self._move_to(remeshed(self.mesh, self.origins, first, self._posed.freedom), solution)

    def _move_to(self, mesh: Any, solution: Solution) -> Iterate:
        """The solution's mesh, and the new one, have its shape."""
        first, space = self._first, mesh.coordinates.function_space()
        origins = internals.read(mesh.coordinates) - Transfer()(self._displacement_in(solution), space)
        restate = OnMesh(first.statement.state, mesh)
        with placed(mesh, origins), placed(first.statement.mesh, self.place.shape._reference):
            try:
                arguments = restate.arguments(resolved(first.arguments, first.statement))
                forms = restate(self._posed.forms)
            except NotImplementedError as reason:
                raise WornMesh(f"The mesh has worn out, and cannot be replaced: {reason}.") from None
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            self._take(instance_of(arguments, None, FormCache([mesh]), self.model.prefix), forms, origins)
        self.place.shape._go_on_with(self.displacement)
        return self._started(self.inner.iterate(self.as_inner(solution)), 0 * origins)

    @property
    def is_remeshed(self) -> bool:
        return self.inner is not self._first

    def fingerprint(self, version: int) -> dict[str, object]:
        freedom = self._posed.freedom
        return {
            **self._first.fingerprint(version),
            "shape": repr((freedom.moving, freedom.sliding, freedom.box.tolist())),
        }

    def first_fingerprint(self, ranks: int) -> dict[str, object]:
        return {"shape": True}

    def verify(self, x: Iterate, solution: Solution, claim: Claim) -> Certificate:
        inner = self.inner_iterate(x)
        claim = replace(claim, shape_misses=certificate.restriction(self.model, x))
        found = self.inner.verify(inner, self.inner.solution(inner), claim)
        self.inner.assign(inner)
        found.add(certificate.findings(self.model, x, self.displacement, self.forms))
        return found

    def coarsened(self, prefix: str) -> ShapeInstance | None:
        if self.is_remeshed or count(self.model.comm, self.guess[-1]):
            return None
        try:
            coarse = self.inner.coarsened(prefix)
            return None if coarse is None else ShapeInstance(self.place, self._posed, coarse)
        except ProblemError:
            return None


def _origins(displacement: fd.Function) -> Array:
    """A mesh that was loaded has the shape of its result. Another may have moved on since."""
    known = vars(displacement).get("_kktsolve_origins")
    return (
        internals.read(spaces.mesh_of(displacement).coordinates) - internals.read(displacement)
        if known is None
        else known
    )
