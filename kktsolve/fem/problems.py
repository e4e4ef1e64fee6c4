"""The problems that users state in UFL."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import SolverWarning
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.scenario_instance import ScenarioInstance, instance_of
from kktsolve.fem.shapes.arguments import place_of_shape, posed, with_displacement
from kktsolve.fem.shapes.instance import ShapeInstance
from kktsolve.model.instance import BaseProblem
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list, keys_of, meshes_in
from kktsolve.problem.evolution import is_coordinates
from kktsolve.problem.reading import checked_unknowns
from kktsolve.problem.risk import CVaR
from kktsolve.problem.scenarios import scenario_keys
from kktsolve.problem.validation import warn_of_vanishing_costs
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, anywhere
from kktsolve.runtime.taping import untaped

_IN_TIME = "initial", "mass", "terminal_objective"


class FormProblem(BaseProblem):
    """Keeps the arguments, and reads them anew for each solve, so that no change to them can be missed."""

    def __init__(self, arguments: Arguments) -> None:
        internals.check_installation()
        self._arguments, state = arguments, arguments.state
        self._place = place_of_shape(arguments)
        self._has_shape = self._place is not None
        self._given_state: fd.Function | None = None
        self._left_as: tuple[int, Array] | None = None
        self._cache: FormCache | None = None
        with self._working():
            # Discretising now shows the remaining mistakes at the line that makes them.
            instance = self._read("")
        statement = instance.statement
        warn_of_vanishing_costs(statement.costs, statement.unknowns)
        self._comms = instance.model.comm, statement.mesh.comm
        self.state, self.control, self.mesh = state, arguments.control, statement.mesh
        self.objective, self.equation = arguments.objective, arguments.equation
        self.bcs = [condition.bc for condition in statement.conditions]
        self.nullspace, self.state_bounds = arguments.nullspace, arguments.state_bounds
        self.observations, self.prior = as_list(arguments.observations), arguments.prior
        if evolution := statement.evolution:
            self.times, self.time, self.initial = evolution.times, evolution.time, evolution.initial
            self.mass, self.terminal_objective = evolution.mass, evolution.terminal_objective
        if self._place is not None:
            # The statement has the forms and conditions of the reference mesh.
            self.bcs = as_list(arguments.bcs)
            vars(self).update({name: getattr(arguments, name) for name in _IN_TIME if hasattr(arguments, name)})

    @contextmanager
    def _working(self) -> Iterator[None]:
        arguments = self._arguments
        given = [arguments.state, *as_list(arguments.control), *as_list(getattr(arguments, "parameters", None))]
        keys = scenario_keys(arguments)
        values = [internals.read(key) for key in keys]
        with untaped([function for function in given if isinstance(function, fd.Function)]), ExitStack() as blocks:
            if self._place is not None:
                blocks.enter_context(self._place.shape._at_reference())
            for key, found in zip(keys, values, strict=True):
                blocks.callback(internals.write, key, found)
            if isinstance(arguments, TransientArguments) and isinstance(arguments.state, fd.Function):
                blocks.enter_context(self._stepping(arguments.state))
            yield

    @contextmanager
    def _stepping(self, state: fd.Function) -> Iterator[None]:
        self._note_given_state(state)
        found = [(key, internals.read(key)) for key in keys_of(self._arguments) if is_coordinates(key)]
        try:
            yield
        finally:
            self._left_as = internals.write_count(state), internals.read(state)
            for coordinates, values in found:
                internals.write(coordinates, values)

    def _note_given_state(self, state: fd.Function) -> None:
        """In the initial value, the state stands for what the user last put into it, and not for our last result."""
        left = self._left_as
        is_as_left = left and left[0] == internals.write_count(state) and np.array_equal(left[1], internals.read(state))
        if self._given_state is None:
            self._given_state = state.copy(deepcopy=True)
        elif anywhere(spaces.mesh_of(state).comm, not is_as_left):
            self._given_state.assign(state)

    def _read(self, prefix: str) -> FormInstance | ScenarioInstance | ShapeInstance:
        arguments, place = self._arguments, self._place
        checked_unknowns(arguments if place is None else with_displacement(arguments, place))
        self._cache = FormCache(meshes_in(arguments), self._cache)
        if place is None:
            return instance_of(arguments, self._given_state, self._cache, prefix)
        pulled_back = posed(arguments, place, self._cache)
        return ShapeInstance(
            place, pulled_back, instance_of(pulled_back.arguments, self._given_state, self._cache, prefix)
        )

    def _restated(self, arguments: Arguments) -> FormProblem:
        """Return the problem of other arguments, which starts with the forms that this one has compiled."""
        problem = copy(self)
        problem._arguments = arguments
        if arguments.state is not self._arguments.state:
            problem._given_state = problem._left_as = problem._cache = None
        return problem

    def _instance(self, prefix: str = "") -> FormInstance | ScenarioInstance | ShapeInstance:
        # The user has had this problem's warnings already.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            return self._read(prefix)


class Problem(FormProblem):
    """Minimise ``objective`` over ``state`` and ``control``, subject to ``equation`` = 0.

    The Functions hold the first guess before a solve, and the result after it.

    Parameters
    ----------
    objective
        A functional, or an expression in ``Integral``s. It may be left out if there are observations.
    equation
        A residual form, with one test function from the state's space.
    state
        A Function, mixed or not.
    control
        A Function or a list of them. One that appears only on a subdomain, under ``ds`` or as the value of a
        ``DirichletBC`` has unknowns only there. The domain is a control as a ``Shape``.
    bcs, control_bcs
        DirichletBCs on the state, and on a control.
    nullspace
        The null space of the linearised equation, as in Firedrake. A constant pressure is found without it.
    control_bounds, state_bounds
        Pairs (lower, upper), each None, a number, a tuple per component or a UFL expression.
    sparsity
        The weight of the control's L1 norm.
    constraints
        A list of ``PointwiseConstraint``s and ``IntegralConstraint``s.
    observations
        ``Observations``, or a list of them.
    prior
        A ``Matern`` prior of a control, or a list of them. It adds to the objective.
    scenarios
        Maps Constants or Functions to one value for each scenario. Each has its own state, and all share the
        controls.
    scenario_weights, risk
        The objective is the scenarios' mean with these weights, or else a risk such as ``CVaR(0.9)``.
    ensemble
        A Firedrake ``Ensemble``, whose members share the scenarios.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    >>> y, u, v = Function(V), Function(V), TestFunction(V)
    >>> problem = kkt.Problem(
    ...     objective=((y - 1) ** 2 + u**2) / 2 * dx,
    ...     equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
    ...     state=y, control=u, control_bounds=(0, 2),
    ... )
    >>> round(kkt.solve(problem).objective, 6)
    0.25
    """

    def __init__(
        self,
        *,
        objective: Any = None,
        equation: Any,
        state: Any,
        control: Any,
        bcs: Any = (),
        nullspace: Any = None,
        control_bounds: Any = None,
        state_bounds: Any = None,
        sparsity: Any = 0,
        control_bcs: Any = (),
        constraints: Any = (),
        observations: Any = None,
        prior: Any = None,
        scenarios: Mapping[Any, Any] | None = None,
        scenario_weights: Any = None,
        risk: CVaR | None = None,
        ensemble: Any = None,
    ) -> None:
        arguments = Arguments(
            objective=objective,
            equation=equation,
            state=state,
            control=control,
            bcs=bcs,
            nullspace=nullspace,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            sparsity=sparsity,
            control_bcs=control_bcs,
            constraints=constraints,
            observations=observations,
            prior=prior,
            scenarios=scenarios,
            scenario_weights=scenario_weights,
            risk=risk,
            ensemble=ensemble,
        )
        super().__init__(arguments)


class TransientProblem(FormProblem):
    """Minimise ∫ ``objective`` dt + ``terminal_objective`` subject to d/dt ``mass`` + ``equation`` = 0.

    Parameters
    ----------
    objective, terminal_objective
        The functional that is integrated over time, and the one at the last time.
    equation, mass
        The residual form, and the form under the time derivative: ``inner(y, v) * dx`` by default.
    times, time
        The increasing time points, the start included, and the Constant that stands for t in any argument.
    initial, periodic
        The first state, which may depend on ``parameters``. A periodic state has none, and ends where it starts.
    control, parameters
        Controls that vary in time, and controls that do not.
    parameter_bounds
        The bounds of ``parameters``, in the form of ``control_bounds``.
    scheme
        ``"dG0"`` (implicit Euler), ``"dG1"`` or ``"dG2"``, of order 1, 3 and 5, or ``"cG1"`` (Crank–Nicolson) or
        ``"cG2"``, of order 2 and 4. The state and the control are polynomials of that degree on each step.
    data
        Maps Functions or Constants to their values: a function of t, or a sequence with one for each time point.
    ensemble
        A Firedrake ``Ensemble``, whose members share the scenarios, or without any the time steps.
    state, bcs, nullspace, control_bounds, state_bounds, sparsity, control_bcs
        As for ``Problem``.
    constraints, observations, prior, scenarios, scenario_weights, risk
        As for ``Problem``.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    >>> y, u, v = Function(V), Function(V), TestFunction(V)
    >>> problem = kkt.TransientProblem(
    ...     objective=u**2 / 2 * dx, terminal_objective=(y - 1) ** 2 / 2 * dx,
    ...     equation=(inner(grad(y), grad(v)) - u * v) * dx,
    ...     state=y, control=u, times=[0, 0.5, 1], initial=0,
    ... )
    >>> round(kkt.solve(problem).objective, 6)
    0.25
    """

    def __init__(
        self,
        *,
        objective: Any = None,
        equation: Any,
        state: Any,
        times: Any,
        initial: Any = None,
        control: Any = None,
        parameters: Any = None,
        time: Any = None,
        mass: Any = None,
        terminal_objective: Any = None,
        scheme: str = "dG0",
        bcs: Any = (),
        nullspace: Any = None,
        control_bounds: Any = None,
        parameter_bounds: Any = None,
        state_bounds: Any = None,
        sparsity: Any = 0,
        control_bcs: Any = (),
        constraints: Any = (),
        observations: Any = None,
        prior: Any = None,
        data: Mapping[Any, Any] | None = None,
        periodic: bool = False,
        scenarios: Mapping[Any, Any] | None = None,
        scenario_weights: Any = None,
        risk: CVaR | None = None,
        ensemble: Any = None,
    ) -> None:
        arguments = TransientArguments(
            objective=objective,
            equation=equation,
            state=state,
            control=control,
            bcs=bcs,
            nullspace=nullspace,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            sparsity=sparsity,
            control_bcs=control_bcs,
            constraints=constraints,
            observations=observations,
            prior=prior,
            scenarios=scenarios,
            scenario_weights=scenario_weights,
            risk=risk,
            ensemble=ensemble,
            times=times,
            initial=initial,
            parameters=parameters,
            time=time,
            mass=mass,
            terminal_objective=terminal_objective,
            scheme=scheme,
            parameter_bounds=parameter_bounds,
            data=data,
            periodic=periodic,
        )
        super().__init__(arguments)
        self.parameters = parameters
