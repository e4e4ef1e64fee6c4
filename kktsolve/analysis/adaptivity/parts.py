"""The error of a functional that one cause makes, with the terms that show where it arises."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from kktsolve.analysis.adaptivity.improvement import Improvement, constraint_terms, pairing
from kktsolve.analysis.adaptivity.indicators import Shares
from kktsolve.analysis.optimum import Optimum
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.forms.terms import Sums
from kktsolve.fem.goal import Goal
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.kkt.system import Triple
from kktsolve.model.records import Iterate
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count, dot, total

# The share of a displacement at which its effect is measured. It points away from the curve, beyond which data may end.
_PROBE = -1e-4


class Dual(NamedTuple):
    """A goal, as the user's ``form`` and in the optimum's instance, and the solution ``z`` of K z = −goal′."""

    form: Any
    goal: Goal
    z: Iterate


class Part(NamedTuple):
    """``by_step`` has the terms that belong to no unknown."""

    value: float
    shares: list[Shares]
    by_step: dict[int, float]


def _rises(better: Improvement, multipliers: Array) -> Array:
    """A multiplier belongs where its constraint is highest, which may be between the points where it was imposed."""
    if not count(better.comm, multipliers):
        return 0 * multipliers
    return multipliers * better.richer.rises(better.optimum.x, better.pointwise)


def _quadrature_errors(better: Improvement, goals: tuple[Goal | None, Goal | None]) -> dict[int, float]:
    """Return by step what a finer rule in time adds to a functional of the same functions."""
    richer, errors = better.richer, defaultdict[int, float](float)
    sides = zip((-1, 1), (richer.coarse, richer.fine), (better.optimum.x, better.start), goals, strict=True)
    for sign, instance, x, goal in sides if richer.in_time else ():
        values = np.zeros(instance.discrete.partition.steps + 1)
        for index, (member, own) in enumerate(zip(instance.members, instance.split(x), strict=True)):
            term, parts = goal.terms[index] if goal else member.discrete.costs[0], member.model.at(own.y, own.u).parts
            for point, value in term.by_point(parts).items() if isinstance(term, Sums) else ():
                values[member.discrete.partition.place(point)[0]] += richer.fine.shares()[index] * value
        for step, value in enumerate(instance.total([values])):
            errors[step] += sign * value
    return errors


def of_objective(better: Improvement) -> Part:
    richer, x, residual = better.richer, better.optimum.x, better.residual
    weights, rises = richer.surplus(better.change), _rises(better, x.pointwise)
    # Data and quadrature rules leave a residual even in the coarse equation.
    defects = x.adjoint * (richer.restricted(residual).p - better.optimum.point.residual)
    weighted = (residual.y * weights.y + residual.p * weights.adjoint) / 2
    fine = Shares(richer.fine, weighted, better.gains, 0 * weights.pointwise)
    value = better.difference() + total(better.comm, rises)
    return Part(value, [fine, Shares(richer.coarse, defects, 0 * x.u, rises)], _quadrature_errors(better, (None, None)))


def of_goal(better: Improvement, dual: Dual) -> Part:
    """The goal plus the optimality conditions, tested with z, is stationary as the Lagrangian is."""
    richer, optimum, comm, change = better.richer, better.optimum, better.comm, better.change
    goal, z = richer.goal(dual.form, dual.goal.is_terminal), richer.raised(dual.z)
    value = goal.value(better.start.plus(change)) + pairing(comm, better.unmet(), z)
    value += dot(comm, z.pointwise, better.pointwise) + z.integral @ better.integrals
    value -= dual.goal.value(optimum.x) + constraint_terms(optimum.point, dual.z)

    weights, rises, low = richer.surplus(change), _rises(better, dual.z.pointwise), richer.restricted(better.residual)
    by_state, by_control, by_adjoint = map(np.add, better.times(z), (*goal.derivative(better.start), 0))
    weighted = by_state * weights.y + by_adjoint * weights.adjoint
    shares = [
        Shares(richer.fine, weighted, by_control * better.beyond, 0 * z.pointwise),
        Shares(richer.coarse, dual.z.y * low.y + dual.z.adjoint * low.p, 0 * dual.z.u, rises),
    ]
    return Part(value + total(comm, rises), shares, _quadrature_errors(better, (dual.goal, goal)))


def of_displacement(optimum: Optimum, dual: Dual | None, displacement: Array) -> float:
    """Return the change of the functional if the vertices move, to first order."""

    def stationary_value(instance: FormInstance | ScenarioInstance) -> float:
        x, model = optimum.x, instance.model
        point = optimum.point if instance is optimum.instance else model.at(x.y, x.u)
        if dual is None:
            return point.stated_objective + model.l1_cost(x.u) + constraint_terms(point, x)
        by_state, by_control = point.lagrangian_derivative(x)
        conditions = Triple(by_state, by_control + model.sparsity * np.sign(x.u), 0 * x.y)
        value = Goal(instance, dual.form, dual.goal.is_terminal).value(x)
        return value + pairing(model.comm, conditions, dual.z) + constraint_terms(point, dual.z)

    before, coordinates = stationary_value(optimum.forms), optimum.forms.statement.mesh.coordinates
    found = internals.read(coordinates)
    optimum.instance.restore_guess()
    internals.make_writable(coordinates)
    try:
        internals.write(coordinates, found + _PROBE * displacement)
        return (stationary_value(optimum.problem._restated(optimum.forms.arguments)._instance()) - before) / _PROBE  # type: ignore[attr-defined]
    finally:
        internals.write(coordinates, found)
