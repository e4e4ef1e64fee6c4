"""A time-dependent control problem in UFL."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl

from kktsolve.errors import ProblemError, unknown_choice
from kktsolve.formulation import spaces, validation
from kktsolve.formulation.schemes import SCHEMES
from kktsolve.formulation.statement import Statement
from kktsolve.formulation.variables import Clock, terminals
from kktsolve.linalg.parallel import Array
from kktsolve.linalg.spacetime import Partition


class TransientProblem(Statement):
    """Minimise ∫ ``objective`` dt + ``terminal_objective`` subject to d/dt ``mass`` + ``equation`` = 0.

    ``control`` varies in time: per interval for ``scheme="dG0"`` (implicit Euler), per time point for
    ``"cG1"`` (Crank–Nicolson). ``parameters`` do not vary, and ``initial`` may depend on them. ``time``
    is the Constant that stands for t in forms, bounds and boundary values. ``data`` maps other
    Functions or Constants to their values: a function of t, or a sequence with one for each time
    point. With a Firedrake ``ensemble``, its members share the time steps. The other arguments are
    those of ``Problem``.
    """

    def __init__(
        self,
        *,
        objective: Any = None,
        equation: Any,
        state: Any,
        times: Any,
        initial: Any,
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
        data: Mapping[Any, Any] | None = None,
        ensemble: Any = None,
    ) -> None:
        if control is None and parameter_bounds is None:
            control_bounds, parameter_bounds = None, control_bounds
        self._declare(
            locals(),
            state,
            {
                "control": (control, control_bounds, 0 if control is None else sparsity),
                "parameters": (parameters, parameter_bounds, sparsity if control is None else 0),
            },
        )
        self.control, self.parameters, self.times = control, parameters, validation.checked_times(times)
        if scheme not in SCHEMES:
            raise unknown_choice("scheme", scheme, SCHEMES)
        self.scheme = SCHEMES[scheme](self.times)
        self._take_time(time, data or {}, ensemble)
        test, dx = fd.TestFunction(state.function_space()), fd.dx(domain=self.mesh)
        self.mass = validation.check_form("mass", fd.inner(state, test) * dx if mass is None else mass, 1, state)
        if terminal_objective is not None:
            self.terminal_objective = validation.check_form("terminal_objective", terminal_objective, 0, state)
        self._take_initial(initial)
        if not self.initial_is_data:
            self.initial_condition = fd.inner(state - self.initial, test) * dx
        self._formulate(objective, equation, bcs, control_bcs, nullspace, state_bounds, constraints, observations)

    def _take_time(self, time: Any, data: Mapping[Any, Any], ensemble: Any) -> None:
        if not (
            time is None or isinstance(time, fd.Constant) or (isinstance(time, fd.Function) and spaces.is_real(time))
        ):
            raise ProblemError(f"time must be the Constant that the forms use for t, not {type(time).__name__}.")
        for target, source in data.items():
            if not isinstance(target, fd.Function | fd.Constant):
                raise ProblemError("The keys of data must be Functions or Constants.")
            if not callable(source) and not (hasattr(source, "__len__") and len(source) == len(self.times)):
                raise ProblemError(f"Each value of data must be a function of t, or have {len(self.times)} entries.")
        self.time, self.clock = time, Clock(self.times, time, data)
        if ensemble is None:
            self.partition = Partition(self.mesh.comm, len(self.times))
            return
        if self.mesh.comm.size != ensemble.comm.size:
            raise ProblemError("With an ensemble, the mesh must be built with comm=ensemble.comm.")
        if ensemble.ensemble_comm.size >= len(self.times):
            raise ProblemError("There are more time ranks than time steps.")
        self.partition = Partition(self.mesh.comm, len(self.times), ensemble.ensemble_comm, ensemble.global_comm)

    def _take_initial(self, initial: Any) -> None:
        state = self.state
        if isinstance(initial, fd.Function) and not spaces.is_real(initial):
            is_parameter = any(initial is entry.function for entry in self.declared)
            if initial.function_space() != state.function_space() and not is_parameter:
                raise ProblemError(
                    f"The initial value '{initial.name()}' is in the wrong space: it must be in the state's. "
                    "Interpolate or project it first."
                )
        try:
            initial = ufl.as_tensor(initial) if isinstance(initial, list | tuple) else ufl.as_ufl(initial)
        except (ValueError, TypeError):
            raise ProblemError("initial must be a Function, a UFL expression or a number.") from None
        if isinstance(initial, ufl.classes.Zero):
            initial = ufl.zero(state.ufl_shape)
        if initial.ufl_shape != state.ufl_shape:
            raise ProblemError(f"The initial value has shape {initial.ufl_shape}, but the state has {state.ufl_shape}.")
        validation.check_mesh("initial value", initial, state)
        # The state Function changes during a solve.
        self.initial = fd.replace(initial, {state: state.copy(deepcopy=True)})
        roles = {entry.role for entry in self.declared if entry.function in terminals(initial)}
        if "control" in roles:
            raise ProblemError("The initial value contains a control that varies in time. Put it under parameters=.")
        self.initial_is_data = not roles

    def check_data(self) -> None:
        validation.check_finite(self.partition.world, {"initial value": [self.initial]})
        super().check_data()

    def initial_coefficients(self) -> Array:
        self.clock.set(0)
        value = fd.Function(self.state.function_space())
        if isinstance(self.initial, fd.Function) and not spaces.is_real(self.initial):
            value.assign(self.initial)
        elif not isinstance(self.initial, ufl.classes.Zero):
            value.interpolate(self.initial)
        return spaces.read(value)
