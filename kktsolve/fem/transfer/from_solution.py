"""Turning a solution, perhaps from another mesh or time grid, into an iterate to start from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.fem.form_model import FormModel
from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.fem.transfer.to_solution import constraint_groups, multiplier_space
from kktsolve.fem.unknowns.controls import Control
from kktsolve.linalg.spacetime.layout import Layout, Segment
from kktsolve.model.records import Iterate
from kktsolve.problem import spaces
from kktsolve.problem.arguments import as_list
from kktsolve.result import Solution
from kktsolve.runtime.parallel import Array, largest


class SolutionReader:
    """What a solution lacks is taken from the problem's own first guess."""

    def __init__(self, model: FormModel) -> None:
        self.model, self.discrete, self.transfer = (
            model,
            model.discrete,
            model.discrete.assembly.shared_cache("transfer", Transfer),
        )
        self._maps: dict[tuple[Trajectory, Any], Callable[[Array], Array]] = {}

    def iterate(self, solution: Solution) -> Iterate:
        model, discrete = self.model, self.discrete
        if isinstance(solution.state, list):
            # Of a result with scenarios, only what they share says anything about this problem.
            shared = {
                role: solution.multipliers[role]
                for role in discrete.statement.is_listed
                if role in solution.multipliers
            }
            solution = Solution(None, solution.control, solution.parameters, None, shared)
        u = self._controls(lambda role: getattr(solution, role), model.control_guess())
        # Interpolation leaves a control that was on a bound only next to it.
        near = 1e-10 * largest(model.comm, abs(u))
        u = np.where(u < model.lower + near, model.lower, np.where(u > model.upper - near, model.upper, u))
        u[(abs(u) < near) & (model.sparsity > 0) & (model.lower <= 0) & (model.upper >= 0)] = 0
        y = model.state_guess(u) if solution.state is None else self._state_like(solution.state, discrete.states)
        x = model.iterate_at(y, u)
        if has_adjoint := solution.adjoint is not None:
            x = replace(x, adjoint=self._state_like(solution.adjoint, discrete.adjoints))
        x = replace(
            x,
            bound=model.control_weights * self._controls(solution.multipliers.get, np.zeros(len(u))),
            pointwise=model.pointwise_weights * self._pointwise(solution.multipliers),
            integral=np.array([float(solution.multipliers.get(name, 0.0)) for name in model.integral_names]),
        )
        return self._with_boundary_multipliers(x) if discrete.dirichlet.nonlinear and has_adjoint else x

    def _with_boundary_multipliers(self, x: Iterate) -> Iterate:
        """An adjoint Function vanishes where nonlinear boundary values have rows. L_y = 0 gives their multipliers."""
        dirichlet, layout, point = self.discrete.dirichlet, self.discrete.adjoints, self.model.at(x.y, x.u)
        rows = np.zeros(layout.size)
        layout.view(rows, layout.segments[0])[dirichlet.owner[dirichlet.is_free] >= 0] = 1
        diagonal, defect = point.jacobian[0].transpose_times(rows), point.lagrangian_derivative(x)[0]
        is_known = (rows * diagonal != 0) & np.isfinite(defect)
        return replace(x, adjoint=x.adjoint - np.divide(defect, diagonal, out=np.zeros(len(rows)), where=is_known))

    def _at(self, series: Any, slot: int, space: Any) -> Array:
        time = self.discrete.scheme.times[slot]
        if isinstance(series, Trajectory) and space.ufl_element().family() != "Real":
            # Making a Function for each step would cost more than the interpolation.
            if (series, space) not in self._maps:
                self._maps[series, space] = self.transfer.map(series[0], space)
            return self._maps[series, space](series._coefficients_at(time))
        function = series(time) if isinstance(series, Trajectory) else series
        if not isinstance(function, fd.Function):
            raise ProblemError(f"A guess must hold Functions or Trajectories, not {type(function).__name__}.")
        return self.transfer(function, space)

    @staticmethod
    def _fill(layout: Layout, x: Array, segment: Segment, values: Callable[[int], Array]) -> None:
        for index, slot in enumerate(segment.slots):
            layout.view(x, segment)[:, index] = values(slot)

    def _state_like(self, series: Any, layout: Layout) -> Array:
        discrete, x = self.discrete, np.zeros(layout.size)
        self._fill(layout, x, layout.segments[0], lambda k: self._at(series, k, discrete.state.space)[discrete.free])
        singularity = self.model.singularity
        return (singularity.state if layout is discrete.states else singularity.equation).normalised(x)

    def _controls(self, given: Callable[[str], Any], x: Array) -> Array:
        for control in self.discrete.controls:
            declared = [entry for entry in self.discrete.statement.declared if entry.role == control.role]
            series = as_list(given(control.role))
            if series and len(series) != len(declared):
                raise ProblemError(f"The guess has {len(series)} {control.role}, but the problem has {len(declared)}.")
            if series:
                self._control(control, dict(zip((entry.function for entry in declared), series, strict=True)), x)
        return x

    def _control(self, control: Control, series: dict[Any, Any], x: Array) -> None:
        def values(slot: int) -> Array:
            parts = [
                self._at(series[function], slot, function.function_space()) for function in control.variable.functions
            ]
            return control.unknowns_of(np.concatenate(parts))

        self._fill(self.discrete.control_layout, x, control.segment, values)

    def _pointwise(self, multipliers: dict[str, Any]) -> Array:
        layout = self.discrete.constraint_layout
        x = np.zeros(layout.size)
        for name, group in constraint_groups(self.discrete).items():
            space = multiplier_space(self.discrete, group)
            components = spaces.component_numbers(space)
            for constraint in group if name in multipliers else ():
                places = np.flatnonzero(components == constraint.inequality.component)[constraint.nodes]
                for index, slot in enumerate(constraint.segment.slots):
                    values = constraint.inequality.sign * self._at(multipliers[name], slot, space)[places]
                    layout.view(x, constraint.segment)[:, index] = values
        return x * (x > 1e-10 * largest(self.model.comm, x))
