"""A functional that a user asks about, beside the objective."""

from __future__ import annotations

from typing import Any

from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.model.records import Iterate, Pair
from kktsolve.problem import validation
from kktsolve.problem.functionals import forms_of
from kktsolve.problem.reading import aliases_of


class Goal:
    """Like an objective, it is integrated over time unless it ``is_terminal``, and averaged over the scenarios.

    ``terms`` has it for each member of the instance.
    """

    def __init__(self, instance: FormInstance | ScenarioInstance, form: Any, is_terminal: bool) -> None:
        self.instance, statement, clock = instance, instance.statement, instance.discrete.clock
        form = aliases_of(instance.arguments, statement.unknowns, statement.scenario)(form)
        self.is_terminal = is_terminal = bool(is_terminal and statement.evolution)
        self.functional = validation.check_functional(
            "functional", form, statement.state, is_terminal, clock.moves_mesh
        )
        for each in forms_of(self.functional):
            validation.check_markers("functional", each)
        self.terms = [member.discrete.functional(self.functional, is_terminal) for member in instance.members]

    def _points(self, x: Iterate) -> list[tuple[float, Any, Any]]:
        instance = self.instance
        points = [member.model.at(z.y, z.u) for member, z in zip(instance.members, instance.iterates(x), strict=True)]
        return [*zip(instance.shares(), points, self.terms, strict=True)]

    def value(self, x: Iterate) -> float:
        return float(self.instance.total([share * point.value_of([term]) for share, point, term in self._points(x)]))

    def derivative(self, x: Iterate) -> Pair:
        own = [Pair(*(share * each for each in point.gradient_of([term]))) for share, point, term in self._points(x)]
        state, control = self.instance.joined(own)
        return Pair(self.instance.model.nullspace.compatible(state), control)
