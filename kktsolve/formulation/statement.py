"""What stationary and time-dependent problems in UFL have in common."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.formulation import bounds, spaces, validation
from kktsolve.formulation.absorbing import Absorber
from kktsolve.formulation.base import BaseProblem
from kktsolve.formulation.coarsening import Coarsener
from kktsolve.formulation.constraints import (
    IntegralConstraint,
    PointwiseConstraint,
    inequalities_of,
    state_inequalities,
)
from kktsolve.formulation.controls import Declared
from kktsolve.formulation.dirichlet import belongs_to, value_of
from kktsolve.formulation.discretisation import Discretisation
from kktsolve.formulation.form_model import FormModel
from kktsolve.formulation.hierarchy import coarser_mesh
from kktsolve.formulation.observations import Observations
from kktsolve.formulation.publishing import Publisher
from kktsolve.formulation.schemes import Stationary
from kktsolve.formulation.validation import as_list
from kktsolve.formulation.variables import Clock, terminals
from kktsolve.linalg.parallel import Array, count, total
from kktsolve.linalg.spacetime import Partition
from kktsolve.model import Iterate
from kktsolve.result import Solution


class Statement(BaseProblem):
    """Checks the user's arguments, builds the model, and carries iterates to and from the user's Functions."""

    _model: FormModel
    _has_mesh = True
    _arguments: dict[str, Any]
    scheme: Stationary
    clock: Clock
    partition: Partition
    mass: Any = None
    terminal_objective: Any = None
    initial_condition: Any = None
    initial_is_data = False

    def _declare(self, arguments: Mapping[str, Any], state: Any, controls: Mapping[str, tuple[Any, Any, Any]]) -> None:
        """Take the state, and for each role of control its Functions, bounds and sparsity."""
        self._arguments = {name: value for name, value in arguments.items() if name != "self"}
        validation.check_unknowns(state, {role: as_list(given[0]) for role, given in controls.items()})
        self.state, self.mesh = state, spaces.mesh_of(state)
        self.declared: list[Declared] = []
        # For each role that is present: whether the user gave a list, and so expects one back.
        self.roles = {role: isinstance(f, list | tuple) for role, (f, _, _) in controls.items() if as_list(f)}
        for role, (given, limits, sparsity) in controls.items():
            functions = as_list(given)
            pairs = bounds.pair_for_each(f"{role.removesuffix('s')}_bounds", limits, functions)
            weights = sparsity if isinstance(sparsity, list | tuple) else [sparsity] * len(functions)
            if len(weights) != len(functions):
                raise ProblemError("sparsity must be one number, or a list with one for each control.")
            self.declared += [Declared(role, f, *pair, w) for f, pair, w in zip(functions, pairs, weights, strict=True)]

    def _formulate(
        self,
        objective: Any,
        equation: Any,
        bcs: Any,
        control_bcs: Any,
        nullspace: Any,
        state_bounds: Any,
        constraints: Any,
        observations: Any,
    ) -> None:
        state = self.state
        self.equation = validation.check_form("equation", equation, 1, state)
        self.objective = None if objective is None else validation.check_form("objective", objective, 0, state)
        self.observations = as_list(observations)
        if not all(isinstance(entry, Observations) for entry in self.observations):
            raise ProblemError("observations must be a kktsolve.Observations, or a list of them.")
        if self.objective is None and self.terminal_objective is None and not self.observations:
            raise ProblemError("The problem has no objective.")
        if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
            raise ProblemError("nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
        self.nullspace = nullspace
        self._take_conditions(as_list(bcs), as_list(control_bcs))
        self._take_constraints(state_bounds, as_list(constraints))

        dynamics = [form for form in (self.equation, self.mass, self.initial_condition) if form is not None]
        costs = [form for form in (self.objective, self.terminal_objective) if form is not None]
        self.forms = dynamics + costs
        validation.check_appears("state", state, "the equation", [self.equation, self.mass])
        for entry in self.declared:
            place = "the equation, its boundary values or its initial value"
            validation.check_appears("control", entry.function, place, [*dynamics, *map(value_of, self.bcs)])
        named = {"equation": dynamics, "objective": costs, "constraint": [c.form for c in self.integrals.values()]}
        for name, forms in named.items():
            for form in forms:
                validation.check_markers(name, form, self.mesh)
        self._data = {
            **named,
            "boundary conditions": [value_of(bc) for bc in (*self.bcs, *self.control_bcs)],
            "state bounds or constraints": [inequality.expression for inequality in self.inequalities],
        }
        self._model = FormModel(Discretisation(self))

    def _take_conditions(self, bcs: list[Any], control_bcs: list[Any]) -> None:
        if not all(isinstance(bc, fd.DirichletBC) for bc in (*bcs, *control_bcs)):
            raise ProblemError("bcs and control_bcs must hold DirichletBCs.")
        self.bcs = [bc for bc in bcs if belongs_to(bc, self.state)]
        self.control_bcs = control_bcs + [bc for bc in bcs if not belongs_to(bc, self.state)]
        for bc in self.control_bcs:
            if not any(belongs_to(bc, entry.function) for entry in self.declared):
                raise ProblemError("A DirichletBC is on a space or mesh that is neither the state's nor a control's.")
        for bc in self.bcs:
            validation.check_mesh("boundary conditions", value_of(bc), self.state)

    def _take_constraints(self, state_bounds: Any, constraints: list[Any]) -> None:
        self.inequalities = state_inequalities(self.state, state_bounds)
        self.state_bounds = state_bounds
        self.integrals: dict[str, IntegralConstraint] = {}
        names = {"state", "control", "parameters"}
        for index, constraint in enumerate(constraints):
            if not isinstance(constraint, PointwiseConstraint | IntegralConstraint):
                raise ProblemError("constraints must hold PointwiseConstraints and IntegralConstraints.")
            name = constraint.name or f"constraint_{index}"
            if name in names:
                raise ProblemError(f"The constraint name '{name}' is taken.")
            names.add(name)
            if isinstance(constraint, IntegralConstraint):
                validation.check_form(f"constraint '{name}'", constraint.form, 0, self.state)
                self.integrals[name] = constraint
            else:
                unknowns = [self.state, *(entry.function for entry in self.declared)]
                self.inequalities += inequalities_of(name, constraint, unknowns)
                validation.check_mesh(f"constraint '{name}'", constraint.expression, self.state)

    def check_data(self) -> None:
        world = self.partition.world
        validation.check_finite(world, self._data)
        if self.state_bounds is not None:
            self.clock.set(len(self.scheme.times) - 1)
            sides = (bounds.per_component("state_bounds", side, self.state) for side in self.state_bounds)
            lower, upper = (
                bounds.nodal_values(s, self.state, x) for s, x in zip(sides, (-np.inf, np.inf), strict=True)
            )
            bounds.check_ordered("state_bounds", world, lower, upper)

    def initial_coefficients(self) -> Array:
        raise NotImplementedError

    def _assign(self, x: Iterate) -> None:
        Publisher(self._model).assign(x)
        self._last = x
        self._assigned = [unknown.read() for unknown in self._model.discrete.unknowns]

    def _solution(self, x: Iterate) -> Solution:
        return Publisher(self._model).solution(x)

    def _iterate(self, solution: Solution) -> Iterate:
        return Absorber(self._model).iterate(solution)

    def _is_as_assigned(self) -> bool:
        pairs = zip(self._model.guess, self._assigned, strict=True)
        return not count(self.partition.world, np.array([not np.array_equal(*pair) for pair in pairs]))

    def _fingerprint(self) -> dict[str, object]:
        model, unknowns = self._model, {self.state, *(entry.function for entry in self.declared)}
        expressions = [expression for group in self._data.values() for expression in group]
        data = dict.fromkeys(t for e in expressions for t in sorted(terminals(e), key=validation.creation_order))
        sums = [
            total(self.mesh.comm, spaces.read(t) ** 2) if isinstance(t, fd.Function) else float(np.sum(t.values() ** 2))
            for t in data
            if t not in unknowns and t not in self.clock.terminals
        ]
        limits = [np.nan_to_num(side, posinf=0, neginf=0) for side in (model.lower, model.upper, model.sparsity)]
        return {
            "size": model.unknowns,
            "forms": [form.signature() for form in self.forms],
            "mesh": [total(self.mesh.comm, spaces.read(self.mesh.coordinates) ** 2)],
            "times": self.scheme.times.tolist(),
            "data": [*sums, *(float(np.sum(entry.values**2)) for entry in self.observations)],
            "boundary and initial values": [
                total(self.mesh.comm, values**2)
                for values in (model.discrete.initial, *model.discrete.dirichlet.values.values())
            ],
            "bounds": [total(model.comm, side) for side in limits] + [len(self.inequalities), len(self.integrals)],
        }

    def _coarsened(self) -> BaseProblem | None:
        if coarser_mesh(self.mesh) is None:
            return None
        coarsener = Coarsener(self.mesh)
        # The user has had this problem's warnings already.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            try:
                return type(self)(**{name: coarsener(value) for name, value in self._arguments.items()})
            except (ProblemError, NotImplementedError):
                return None
