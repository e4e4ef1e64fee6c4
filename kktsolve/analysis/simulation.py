"""Running a given control forward, and writing controls in time."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.analysis.horizon import over
from kktsolve.analysis.solutions import outcome
from kktsolve.errors import ConvergenceError, ProblemError, SolveFailure, SolverWarning
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.problems import FormProblem
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.fem.unknowns.controls import Control
from kktsolve.io.control_table import ControlTable
from kktsolve.io.storage import load, shared_path
from kktsolve.methods import checked_options
from kktsolve.model.instance import BaseProblem, Instance
from kktsolve.model.scaling import Scales
from kktsolve.optimisers.common.outcomes import is_compatible
from kktsolve.problem import spaces
from kktsolve.problem.evolution import listed_value
from kktsolve.problem.expressions import is_symbolic
from kktsolve.result import Outcome, Solution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.options import GivenOptions, flattened, warn_of_unused
from kktsolve.runtime.parallel import Array, count, on_root

# A control may miss a compatibility condition by this share of its terms, as an optimum at a loose tolerance does.
_COMPATIBLE = 1e-4


class _ControlReader:
    """Turns controls in any of their spellings into a member's vector. Those that are left out keep their values."""

    def __init__(self, member: FormInstance) -> None:
        self.discrete, self.statement, self.transfer = member.discrete, member.statement, Transfer()
        self.present = {function: internals.read(function) for function in member.statement.unknowns[1:]}

    def vector(self, by_role: dict[str, Any]) -> Array:
        discrete, values = self.discrete, dict[Any, Any]()
        u = np.zeros(discrete.control_layout.size)
        if isinstance(path := by_role["control"], str | PathLike):
            ControlTable(discrete).read(shared_path(discrete.partition.world, path), u)
        elif "control" not in self.statement.is_listed and by_role["parameters"] is None:
            by_role = {"parameters": by_role["control"]}
        for role, given in by_role.items():
            functions = [each.function for each in self.statement.declared if each.role == role]
            is_listed = self.statement.is_listed.get(role) and isinstance(given, list | tuple | np.ndarray)
            if given is not None and (not functions or (is_listed and len(given) != len(functions))):
                raise ProblemError(
                    f"The problem has {len(functions)} Function(s) as its {role}, which is not as many as given."
                )
            values |= zip(functions, given if is_listed else [given] * len(functions), strict=True)
        for control in (c for c in discrete.controls if c.is_static or not isinstance(path, str | PathLike)):
            for index, slot in enumerate(control.segment.slots):
                parts = [
                    self._at(control, function, values.get(function), slot) for function in control.variable.functions
                ]
                discrete.control_layout.view(u, control.segment)[:, index] = control.unknowns_of(np.concatenate(parts))
        return u

    def _listed(self, values: Any, slot: int, shape: tuple[int, ...]) -> Any:
        """One value for each step holds on that step."""
        partition = self.discrete.partition
        if len(values) == partition.steps:
            return values[max(partition.place(slot)[0] - 1, 0)]
        if len(values) != partition.steps + 1:
            raise ValueError
        return listed_value(values, partition.tableau, slot, shape)

    def _at(self, control: Control, function: fd.Function, value: Any, slot: int) -> Array:
        times, partition = self.discrete.scheme.times, self.discrete.partition
        if value is None or value is function:
            return self.present[function]
        try:
            if callable(value) and not is_symbolic(value):
                value = value(float(times[slot]))
            elif isinstance(value, list | tuple | np.ndarray) and np.shape(value)[:1] != function.ufl_shape[:1]:
                value = self._listed(value, slot, function.ufl_shape)
            if isinstance(value, fd.Function) and spaces.is_real(value) == spaces.is_real(function):
                return self.transfer(value, function.function_space())
            self.discrete.clock.prepare(slot, value)
            if isinstance(value, str) or (spaces.is_real(function) and spaces.varies_in_space(value)):
                raise TypeError
            return spaces.coefficients_for(function, value)
        except (KeyError, TypeError, ValueError, NotImplementedError) as error:
            in_time = (
                f"; in time also a Trajectory, a function of t, or {partition.steps} or {partition.steps + 1} values"
            )
            raise ProblemError(
                f"The value of the control '{function.name()}' must be a Function, an expression or numbers of the "
                f"shape {function.ufl_shape}{in_time * (len(times) > 1 and not control.is_static)}."
            ) from error


def _vector(instance: Instance, control: Any, parameters: Any) -> Array:
    model = instance.model
    if isinstance(control, str | PathLike) and on_root(model.comm, shared_path(model.comm, control).is_dir):
        control = load(control, model.level.comm)
    if isinstance(control, Solution):
        control, parameters = control.control, control.parameters if parameters is None else parameters
    if isinstance(instance, FormInstance | ScenarioInstance):
        instance.restore_guess()
        u = instance.shared(_ControlReader(instance.members[0]).vector({"control": control, "parameters": parameters}))
    else:
        try:
            u = np.broadcast_to(
                np.array(instance.guess[1] if control is None else control, float), len(model.lower)
            ).copy()
        except (TypeError, ValueError):
            raise ProblemError(f"The control must be an array of {len(model.lower)} numbers.") from None
    if count(model.comm, ~np.isfinite(u)):
        raise ProblemError("The control contains NaN or infinite values.")
    return u


def simulate(
    problem: BaseProblem,
    control: Any,
    *,
    parameters: Any = None,
    initial: Any = None,
    times: Any = None,
    rtol: float = 1e-10,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Outcome:
    """Solve the state equation for a control, within its bounds or not. The problem's Functions keep their values.

    The answer has ``state``, ``control``, ``parameters``, ``objective``, ``scenario_objectives``, the values of the
    ``integrals`` that are constrained, and the largest ``violation`` of a pointwise constraint.

    Parameters
    ----------
    problem
        Any problem.
    control
        A Function on any mesh, an expression or numbers. In time also a ``Trajectory``, a function of t, a value for
        each step or time point, or a CSV file. For a list of controls, a list of such. Or a result, or its folder.
    parameters
        The same for the parameters, which by default keep their present values.
    initial, times
        Another first state and other time points, as for a plant in closed loop.
    rtol, solver_parameters
        The relative error to reach, and PETSc options, which start with ``state_``.

    Examples
    --------
    >>> from kktsolve.problems import heat
    >>> problem = heat.build(0, steps=4)
    >>> kkt.simulate(problem, lambda t: 10 * t).objective < kkt.simulate(problem, 0).objective
    True
    """
    if not isinstance(problem, BaseProblem):
        raise ProblemError(f"Expected a problem, not {type(problem).__name__}.")
    problem._require_fixed_domain("A simulation")
    checked_options("sqp", {"rtol": rtol})
    with problem._working(), GivenOptions("", flattened(solver_parameters or {})) as options:
        if initial is None and times is None:
            instance = problem._instance()
        elif isinstance(problem, FormProblem):
            instance = problem._restated(over(problem._arguments, times, initial))._instance()
        else:
            raise ProblemError("Only a TransientProblem has times and an initial state.")
        model = instance.model
        try:
            u = _vector(instance, control, parameters)
            point = model.at(model.simulate(u, model.state_guess(None), rtol, is_far=True), u)
            if len(model.singularity.compatibility) and not is_compatible(point, Scales.at(point), _COMPATIBLE):
                message = "This control makes the equation incompatible. The state is that with a uniform source added."
                warnings.warn(message, SolverWarning, stacklevel=2)
            solution = instance.solution(model.iterate_at(point.y, u))
            found = outcome(Solution(solution.state, solution.control, solution.parameters), point)
        except SolveFailure as failure:
            raise ConvergenceError(f"The state equation was not solved for this control: {failure}.") from None
        finally:
            instance.restore_guess()
        warn_of_unused(options.unused)
    return found


def write_controls(problem: BaseProblem, control: Any, path: str | PathLike[str]) -> None:
    """Write controls in time as CSV: a column ``t``, and one for each number or for each node of a field.

    There is a row for each stage of each step. Under ``dG0`` it holds on the interval that ends at its time.
    ``simulate`` reads such a file.

    Parameters
    ----------
    problem
        A ``TransientProblem``.
    control
        A result, or any control that ``simulate`` takes.
    path
        The file, which is replaced if it exists.

    Examples
    --------
    >>> from kktsolve.problems import heat
    >>> problem = heat.build(0, steps=4)
    >>> kkt.write_controls(problem, kkt.solve(problem), "heating.csv")
    >>> np.loadtxt("heating.csv", delimiter=",", skiprows=1).shape
    (4, 82)
    """
    if not isinstance(problem, FormProblem):
        raise ProblemError(f"Expected a TransientProblem, not {type(problem).__name__}.")
    problem._require_fixed_domain("A table of controls")
    with problem._working():
        instance: Any = problem._instance()
        try:
            u = instance.controls_of(_vector(instance, control, None))
            if instance.model.traits.has_time_ranks or instance.model.time_comm.rank == 0:
                ControlTable(instance.discrete).write(shared_path(instance.discrete.partition.world, path), u)
        finally:
            instance.restore_guess()
