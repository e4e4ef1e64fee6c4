"""The one table that says which preconditioner suits which problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from kktsolve.kkt.multigrid.three_fields import has_smooth_cost
from kktsolve.kkt.system import KKTSystem
from kktsolve.linalg.mass_solver import sees_derivatives
from kktsolve.linalg.spacetime.kronecker import couples_steps
from kktsolve.methods import PRECONDITIONERS, Kind, name_of
from kktsolve.model import memory
from kktsolve.model.interface import BORDER_LIMIT, Model
from kktsolve.multigrid.state_solvers import is_factorised
from kktsolve.runtime.parallel import count, summed

PYTHON_TYPES = {
    name: f"kktsolve.preconditioners.{name.title().replace('-', '')}PC"
    for name in (*PRECONDITIONERS, "strong-multigrid")
}
# The most unknowns, over all time steps, that a default factorises.
_TINY = 6_000
# Controls are few if there is at most one for this many unknowns of the state, as on a boundary in 2D.
_FEW = 10
# Up to so many unknowns in 2D, factors cost a degenerate problem less than multigrid does.
_FACTORISED = 360_000


def declarations(name: Kind) -> Any:
    """Return the class of one of our preconditioners, or of a user's. The base class speaks for any other."""
    if isinstance(name, type):
        return name
    base = import_module("kktsolve.preconditioners").KKTPreconditioner
    module, _, attribute = PYTHON_TYPES.get(name, name).rpartition(".")
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError):
        return base
    return found if isinstance(found, type) and issubclass(found, base) else base


def fits(model: Model, name: str) -> bool:
    return memory.fits(model, declarations(name).needed_bytes)


def require_memory(model: Model, kind: Kind, sizes: memory.Sizes | None = None, doubt: float = 1.0) -> None:
    memory.require(model, declarations(kind).needed_bytes, f"the preconditioner '{name_of(kind)}'", sizes, doubt)


class Facts:
    """What the table asks about a problem. Until there is a ``system``, its matrices are taken to be ordinary."""

    def __init__(self, model: Model, system: KKTSystem | None = None) -> None:
        self.model, self.system, self.traits, self.level = model, system, model.traits, model.level
        self.is_tiny, self.is_flow = model.unknowns <= _TINY, model.level.is_saddle
        self.is_unrefined_flow = self.is_flow and self.level.coarsen is None
        self.controls = summed(model.comm, len(model.control_weights))
        self.has_few_numbers = not self.traits.has_fields and self.controls <= BORDER_LIMIT
        self.has_static_controls = self.traits.is_transient and all(s.static for s in model.layouts[1].segments)

    @cached_property
    def has_few_controls(self) -> bool:
        """Whether the controls are few, and not distributed like the state: numbers, or boundary values."""
        model = self.model
        are_few = _FEW * self.controls <= summed(model.comm, model.state_size)
        return are_few and not count(model.comm, model.structure.control_basis_ids >= 0)

    @property
    def is_on_boundary(self) -> bool:
        return self.traits.has_fields and self.level.dimension < 3 and self.has_few_controls

    @property
    def tries_plain_sweeps(self) -> bool:
        """Whether coupled steps would need new factors so often that many plain iterations cost less."""
        is_nonlinear_flow = self.is_flow and not self.traits.is_linear_quadratic
        return is_nonlinear_flow and not self.has_static_controls and self.is_on_boundary

    @property
    def suits_matching(self) -> bool:
        """Whether an unbounded force meets a penalty on a steady flow whose factors are cheap."""
        traits, level = self.traits, self.level
        is_plain = not (traits.has_bounds or traits.has_coefficient or traits.is_transient or traits.has_scenarios)
        is_cheap = self.is_flow and level.dimension == 2 and is_factorised(level)
        return is_plain and is_cheap and traits.has_pointwise and traits.has_fields and not self.has_few_controls

    @property
    def has_rate(self) -> bool:
        return self.system is not None and couples_steps(self.system.smooth.control)

    @property
    def sweeps(self) -> str:
        """The kind of sweeps. No feedback from node to node can match an objective that sees derivatives."""
        if self.traits.has_pointwise or (self.is_on_boundary and not self.tries_plain_sweeps):
            return "coupled-sweeps"
        if self.system is None or self.level.dimension == 3 or not fits(self.model, "coupled-sweeps"):
            return "sweeps"
        observation, everywhere = self.system.point.hessian(None).state, np.ones(self.model.state_size, bool)
        return "coupled-sweeps" if sees_derivatives(observation, everywhere) else "sweeps"

    @property
    def is_circulant(self) -> bool:
        has_dense_terms = self.system is not None and bool(self.system.smooth.dense)
        is_plain = not (self.traits.has_pointwise or self.is_flow or self.level.has_real_fields)
        return self.traits.is_linear_quadratic and is_plain and not (has_dense_terms or self.has_rate)

    @property
    def varies_by_scenario(self) -> bool:
        """The mean says little about a stiff penalty in some scenarios, or a coefficient's effect in each."""
        is_varied = self.traits.has_pointwise or self.traits.has_coefficient
        return is_varied and not self.traits.is_transient and self.model.time_comm.size == 1

    @property
    def can_coarsen(self) -> bool:
        return self.level.can_coarsen and self.level.dimension > 1

    @property
    def is_factorised_in_time(self) -> bool:
        """With one dimension in space, the factors are those of a 2D problem. Waves leave no other choice."""
        return self.level.dimension == 1 or (not self.level.can_coarsen and self.is_tiny)

    @property
    def has_long_history(self) -> bool:
        """A control that acts on a whole history amplifies errors in any smoother that goes node by node."""
        is_smooth = self.has_static_controls and self.system is not None and has_smooth_cost(self.system)
        return is_smooth or self.traits.has_lasting_field

    @property
    def is_degenerate(self) -> bool:
        """Whether constraints, and not a cost, hold a bounded field: in a layout, or against a limit on the state."""
        if self.system is None or not (self.traits.has_pointwise and self.traits.has_bounded_field):
            return self.traits.is_layout
        is_costless = (self.system.point.control_cost.diagonal() == 0) & ~self.model.structure.global_controls
        return self.traits.is_layout or count(self.model.comm, is_costless) > 0

    @property
    def is_cheap_to_factorise(self) -> bool:
        return self.level.dimension == 2 and self.model.unknowns <= _FACTORISED and fits(self.model, "direct")

    @property
    def is_large_in_time(self) -> bool:
        return self.level.coarsen is None or 2 * self.model.slots * self.level.coarsest_size > _TINY


Row = tuple[Callable[[Facts], Any], str]
_WITH_SCENARIOS: list[Row] = [
    (lambda p: p.has_few_numbers, "reduced"),
    (lambda p: p.varies_by_scenario and p.can_coarsen, "multigrid"),
    (lambda p: p.varies_by_scenario, "direct"),
    (lambda p: True, "scenarios"),
]
_IN_TIME: list[Row] = [
    (lambda p: p.traits.has_time_ranks and p.is_circulant, "paradiag"),
    (lambda p: p.traits.has_time_ranks, "sweeps"),
    (lambda p: not p.traits.has_fields and p.is_flow and not p.has_static_controls, "sweeps"),
    (lambda p: not p.traits.has_fields, "reduced"),
    (lambda p: p.is_factorised_in_time and fits(p.model, "direct"), "direct"),
    (lambda p: p.is_factorised_in_time, "schur"),
    (lambda p: p.level.has_real_fields or p.has_long_history, "sweeps"),
    (lambda p: p.is_flow and (p.is_large_in_time or p.has_rate), "sweeps"),
    (lambda p: True, "multigrid"),
]
_STATIONARY: list[Row] = [
    (lambda p: not p.can_coarsen, "direct"),
    # Linear elements are too poor a coarse level for a stiff penalty on a flow.
    (lambda p: p.is_unrefined_flow and (p.is_tiny or (p.traits.has_pointwise and fits(p.model, "direct"))), "direct"),
    (lambda p: p.has_few_numbers and is_factorised(p.level), "reduced"),
    # Barriers vary by many orders from node to node, which no coarse level follows. Factors also show the inertia.
    (lambda p: p.is_degenerate and p.is_cheap_to_factorise, "direct"),
    # The coarse meshes of a fast flow say little about it, and few controls leave few large eigenvalues.
    (
        lambda p: (
            p.is_flow
            and not (p.level.patches or p.traits.has_pointwise)
            and is_factorised(p.level)
            and p.has_few_controls
        ),
        "reduced",
    ),
    (lambda p: True, "multigrid"),
]


def suitable(model: Model, system: KKTSystem | None = None) -> str:
    """Return the preconditioner of the first row that applies."""
    if not model.traits.has_matrices:
        return "reduced"
    facts = Facts(model, system)
    rows = _WITH_SCENARIOS if facts.traits.has_scenarios else _IN_TIME if facts.traits.is_transient else _STATIONARY
    name = next(name for applies, name in rows if applies(facts))
    return facts.sweeps if name == "sweeps" else name


def for_shape(model: Model) -> str:
    """Factors pay for a flow, whose cycles are dear, and where they serve many time steps or scenarios."""
    level, traits = model.level, model.traits
    may_pay = level.is_saddle or traits.is_transient or traits.has_scenarios
    is_direct = not level.can_coarsen or (may_pay and is_factorised(level, is_one_of_many=traits.has_scenarios))
    return "direct" if is_direct else "multigrid"
