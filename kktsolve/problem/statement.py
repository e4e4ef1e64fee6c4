"""A problem in UFL, checked and frozen. ``reading.py`` makes it, and the discretisation reads nothing else."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import ufl

from kktsolve.linalg.spacetime.tableau import Tableau
from kktsolve.problem import spaces
from kktsolve.problem.functionals import Composite, Functional, forms_of
from kktsolve.problem.inference.observations import Observations
from kktsolve.problem.inference.priors import Matern
from kktsolve.runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class Declared:
    """One Function as the user declared it: a ``"control"`` or one of the ``"parameters"``.

    ``sides`` has the lower and the upper bound of each component.
    """

    role: str
    function: fd.Function
    sides: tuple[list[Any], list[Any]]
    sparsity: Any


@dataclass(frozen=True, eq=False)
class Condition:
    """A ``DirichletBC``, and its value as an expression."""

    bc: fd.DirichletBC
    value: Any


@dataclass(frozen=True, eq=False)
class Inequality:
    """One scalar constraint ``expression ≤ 0``: ``sign`` times component ``component`` of the constraint ``name``.

    One that stands for a bound holds wherever and whenever its ``control`` does. It may be violated
    by the share ``leeway`` of the usual tolerance.
    """

    name: str
    component: int
    sign: int
    expression: Any
    space: Any
    measure: Any = None
    control: fd.Function | None = None
    leeway: float = 1.0


class Observed(NamedTuple):
    observations: Observations
    quantity: Any


@dataclass(frozen=True, eq=False)
class LimitedIntegral:
    form: Functional
    lower: float
    upper: float
    is_terminal: bool


@dataclass(frozen=True, eq=False)
class Evolution:
    """What a time-dependent problem adds. The initial value is data, unless it is set by ``initial_condition``.

    If the state ``is_periodic``, ``initial`` is only a first guess. The ``limit_keys`` stand in limits alone.
    """

    times: Array
    scheme: str
    tableau: Tableau
    time: Any
    data: Mapping[Any, Any]
    mass: ufl.Form
    terminal_objective: Functional | None
    initial: Any
    initial_condition: ufl.Form | None
    ensemble: Any
    is_periodic: bool
    limit_keys: Collection[Any]

    @cached_property
    def stage_times(self) -> Array:
        return self.tableau.stage_times(self.times)


@dataclass(frozen=True, eq=False)
class Statement:
    """``is_listed`` says, for each role of control that is present, whether the user gave a list and so expects one.

    If this is one of several scenarios, ``scenario`` has the coefficients of each key. ``limits`` are those of the
    integral constraints, as they were given.
    """

    state: fd.Function
    declared: tuple[Declared, ...]
    is_listed: Mapping[str, bool]
    equation: ufl.Form
    objective: Functional | None
    observed: tuple[Observed, ...]
    priors: tuple[Matern, ...]
    conditions: tuple[Condition, ...]
    control_conditions: tuple[Condition, ...]
    nullspace: Any
    state_sides: tuple[list[Any], list[Any]]
    inequalities: tuple[Inequality, ...]
    integrals: Mapping[str, LimitedIntegral]
    evolution: Evolution | None
    scenario: Mapping[Any, Array]
    limits: tuple[Any, ...]

    @property
    def mesh(self) -> Any:
        return spaces.mesh_of(self.state)

    @property
    def unknowns(self) -> list[fd.Function]:
        return [self.state, *(entry.function for entry in self.declared)]

    @property
    def dynamics(self) -> list[ufl.Form]:
        """The forms of the state equation."""
        in_time = (self.evolution.mass, self.evolution.initial_condition) if self.evolution else ()
        return [form for form in (self.equation, *in_time) if form is not None]

    @property
    def costs(self) -> list[ufl.Form]:
        return [*forms_of(self.objective), *forms_of(self.evolution.terminal_objective if self.evolution else None)]

    @property
    def functionals(self) -> list[Functional]:
        """The objectives, and what the integral constraints limit."""
        objectives = self.objective, self.evolution and self.evolution.terminal_objective
        return [*(each for each in objectives if each is not None), *(each.form for each in self.integrals.values())]

    @property
    def forms(self) -> dict[str, list[ufl.Form]]:
        """All forms, by the word that a message uses for them."""
        constraints = [form for integral in self.integrals.values() for form in forms_of(integral.form)]
        return {"equation": self.dynamics, "objective": self.costs, "constraint": constraints}

    @property
    def expressions(self) -> dict[str, list[Any]]:
        """The forms, and the other expressions that hold data."""
        return {
            **self.forms,
            "function of integrals": [each.outer for each in self.functionals if isinstance(each, Composite)],
            "prior": [each for prior in self.priors for each in prior.data],
            "boundary conditions": [condition.value for condition in (*self.conditions, *self.control_conditions)],
            "state bounds or constraints": [inequality.expression for inequality in self.inequalities],
        }
