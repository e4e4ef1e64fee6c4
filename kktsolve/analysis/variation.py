"""How the optimality conditions at a fixed iterate vary with a datum.

The problem is read anew for nearby values, so the datum may stand anywhere, even in Python code that makes a source.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from kktsolve.analysis.optimum import Optimum
from kktsolve.analysis.solutions import as_vector
from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.fem.problems import FormProblem
from kktsolve.kkt.system import Triple
from kktsolve.linalg.differences import DOUBTFUL, differentiate
from kktsolve.model.instance import Instance
from kktsolve.model.interface import Model, Point
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list, keys_of, symbols
from kktsolve.problem.expressions import is_symbolic, uses
from kktsolve.problem.reading import resolved
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, anywhere, dot, largest

# The first step of a difference, as a share of the datum: about the fifth root of the rounding error, for order four.
_FIRST_STEP = 3e-4


class Conditions(NamedTuple):
    """The values that decide an optimum, with held controls on their present bounds. Idle constraints give zeros."""

    by_state: Array
    by_control: Array
    equation: Array
    pointwise: Array
    integrals: Array
    lagrangian: Array
    controls: Array
    solution: Array


class Variation(NamedTuple):
    """The ``slopes`` of the conditions along a ``direction``, and the difference formula that gave them."""

    datum: Any
    direction: Array
    slopes: Conditions
    steps: Array
    weights: Array


class Variations:
    """All methods belong in the optimum's ``working`` block."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.problem, model, x = optimum, optimum.problem, optimum.model, optimum.x
        if isinstance(self.problem, FormProblem):
            self.problem = self.problem._restated(resolved(optimum.forms.arguments, optimum.forms.statement))
        self.is_low, self.is_high = x.u <= model.lower, x.u >= model.upper
        self.is_low &= ~self.is_high | (x.bound <= 0)
        self.is_penalised, self.is_held = (each > 0 for each in optimum.linear.stiffness[2:4])
        self.base = self._conditions(optimum.instance, optimum.point)

    def is_seen(self, datum: Any, *others: Any) -> bool:
        """Return whether an expression contains the datum. Raise ``ProblemError`` if that cannot be one."""
        if not isinstance(datum, fd.Constant | fd.Function):
            raise ProblemError(f"A sensitivity is taken by a Constant or a Function, not by {type(datum).__name__}.")
        if not isinstance(self.problem, FormProblem):
            return False
        arguments, name = self.problem._arguments, spaces.describe(datum)
        if uses(datum, self.optimum.forms.statement.unknowns):
            raise ProblemError(f"A sensitivity is taken by data, but {name} is the state or a control.")
        if uses(datum, [*keys_of(arguments), *as_list(getattr(arguments, "time", None))]):
            raise ProblemError(
                f"The problem gives {name} a value for each time or scenario. Ask about something in those values."
            )
        return any(uses(each, [datum]) for each in symbols([arguments, *others]))

    @property
    def has_code(self) -> bool:
        """Whether the problem calls functions of the user's, which may read anything."""
        if not isinstance(self.problem, FormProblem):
            return True
        sources = (getattr(self.problem._arguments, "data", None) or {}).values()
        return any(callable(source) and not is_symbolic(source) for source in sources)

    @contextmanager
    def with_values(self, values: Mapping[Any, Array]) -> Iterator[Instance]:
        """Yield the problem with other coefficients in some Constants and Functions."""
        with ExitStack() as blocks:
            blocks.enter_context(self.optimum.instance.unknowns_kept())
            for datum, own in values.items():
                blocks.callback(internals.write, datum, internals.read(datum))
                internals.write(datum, own)
            self.optimum.instance.restore_guess()
            instance = self.problem._instance()
            if anywhere(instance.model.comm, instance.numbering != self.optimum.instance.numbering):
                raise ProblemError("The new data change which unknowns the problem has.")
            yield instance

    def held_in(self, model: Model) -> Iterate:
        """Return the optimum, with the controls that its bounds hold on those of a model."""
        x = self.optimum.x
        return replace(x, u=np.where(self.is_low, model.lower, np.where(self.is_high, model.upper, x.u)))

    def _conditions(self, instance: Instance, point: Point) -> Conditions:
        model, x = instance.model, self.held_in(instance.model)
        by_state, by_control = point.lagrangian_derivative(x)
        limits = np.where(x.integral > 0, model.integral_upper, model.integral_lower)
        pointwise, integrals = (
            np.where(self.is_penalised, point.pointwise, 0),
            np.where(self.is_held, point.integrals - limits, 0),
        )
        lagrangian = point.whole_objective + x.integral @ integrals
        lagrangian += dot(model.comm, x.adjoint, point.residual) + dot(model.comm, x.pointwise, pointwise)
        by_control = self.optimum.linear.system.free * (by_control + model.sparsity * np.sign(x.u))
        solution = as_vector(instance.solution(x))
        return Conditions(
            by_state, by_control, point.residual, pointwise, integrals, np.array([lagrangian]), x.u, solution
        )

    def point_in(self, instance: Instance, x: Iterate) -> Point:
        if instance.model.risk_stages is not None:
            instance.model.risk_stages.weighting = self.optimum.model.risk_stages.weighting
        return instance.model.at(x.y, x.u)

    def _split(self, vector: Array) -> Conditions:
        return Conditions(*np.split(vector, np.cumsum([*map(len, self.base)])[:-1]))

    def along(self, datum: Any, direction: Array) -> Variation:
        optimum, scales, comm = self.optimum, self.optimum.scales, self.optimum.model.comm
        values, base, constraints = internals.read(datum), np.concatenate(self.base), optimum.model.parts.constraints
        sizes = scales.pointwise(optimum.point) if optimum.model.traits.has_pointwise else None
        integral_sizes = scales.integrals(optimum.point)

        def change(step: float) -> Array | None:
            try:
                with self.with_values({datum: values + step * direction}) as instance, np.errstate(all="ignore"):
                    found = self._conditions(instance, self.point_in(instance, self.held_in(instance.model)))
            except (ProblemError, ArithmeticError, ValueError):
                return None
            vector = np.concatenate(found) - base
            return None if anywhere(comm, not np.isfinite(vector).all()) else vector

        def norm(vector: Array) -> float:
            part = self._split(vector)
            size = optimum.linear.system.norm(Triple(*part[:3])) / scales.objective**0.5
            size += abs(part.lagrangian[0]) / scales.objective + abs(part.integrals / integral_sizes).sum()
            size += 0 if sizes is None else (constraints.maxima(abs(part.pointwise)) / sizes).max()
            return float(size + scales.metric.control_norm(part.controls))

        own, longest = (largest(spaces.comm_of(datum), abs(each[np.isfinite(each)])) for each in (values, direction))
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            found = differentiate(change, norm, _FIRST_STEP * (own or 1) / (longest or 1))
        if found is None:
            raise ProblemError(f"The problem is not defined next to the present value of {spaces.describe(datum)}.")
        if found.error > DOUBTFUL:
            message = f"The problem does not depend smoothly on {spaces.describe(datum)}, so the sensitivity is unsure."
            warnings.warn(message, SolverWarning, stacklevel=4)
        return Variation(datum, direction, self._split(found.slope), found.steps, found.weights)
