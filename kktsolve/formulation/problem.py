"""A stationary control problem in UFL."""

from __future__ import annotations

from typing import Any

from kktsolve.formulation.schemes import Stationary
from kktsolve.formulation.statement import Statement
from kktsolve.formulation.variables import Clock
from kktsolve.linalg.spacetime import Partition


class Problem(Statement):
    """Minimise ``objective`` over ``state`` and ``control``, subject to ``equation`` = 0.

    ``control`` is a Function or a list of them. One that appears only on a subdomain, under ``ds``
    or as the value of a ``DirichletBC`` has unknowns only there. Bounds are pairs (lower, upper), each
    None, a number, a tuple per component or a UFL expression. ``sparsity`` weights the L1 norm of the
    control. ``control_bcs`` fix parts of a control. The Functions hold the first guess before a
    solve, and the result after it.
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
    ) -> None:
        self._declare(locals(), state, {"control": (control, control_bounds, sparsity)})
        self.control = control
        self.scheme = Stationary()
        self.clock, self.partition = Clock(self.scheme.times), Partition(self.mesh.comm)
        self._formulate(objective, equation, bcs, control_bcs, nullspace, state_bounds, constraints, observations)
