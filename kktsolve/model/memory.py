"""Estimating the memory of a solve, so that one that cannot fit is refused before it starts.

The figures are bytes for each unknown, fitted to the peaks in the benchmark.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.model.interface import Model
from kktsolve.runtime.capacity import TooLarge, capacity
from kktsolve.runtime.parallel import Comm

# The matrices and the solver of one state equation, for each of its own unknowns.
_STATE_SOLVER = (500, 1300, 2500), (1500, 7000, 15000)
_KRYLOV_VECTORS, _TRAJECTORIES = 300, 150
# Scenarios have their own matrices, which takes this many times the vectors' memory: for their mean, and for a risk.
_FOR_SCENARIOS = 2.2, 3
# Whatever the method: for each time point, each scenario, and each unknown of the controls.
_TIME_POINT, _SCENARIO, _CONTROL = 2000, 50_000, 100
# A row of the largest matrix that is assembled has about so many entries, by dimension.
_ROW_ENTRIES = 6, 20, 60


class Sizes(NamedTuple):
    """The ``unknowns`` in all, and those of the state at one time in one scenario."""

    unknowns: float
    in_space: float

    @classmethod
    def of(cls, model: Model) -> Sizes:
        return cls(model.unknowns, model.level.global_size)


Estimate = Callable[[Model, Sizes], float]


def by_level(model: Model, table: tuple[tuple[int, ...], ...]) -> int:
    """Look up a table by dimension: in its first row without a pressure, and in its second with one."""
    return table[model.level.is_saddle][model.level.dimension - 1]


def with_state_solvers(model: Model, sizes: Sizes, keeps_all: bool = False, vectors: int = _KRYLOV_VECTORS) -> float:
    """Estimate a method that holds vectors and a solver of the state equation, or if it ``keeps_all`` one each step."""
    traits = model.traits
    has_many = keeps_all and not traits.is_linear_quadratic and (model.level.is_saddle or not traits.has_scenarios)
    factor = _FOR_SCENARIOS[traits.has_kinks] if traits.has_scenarios else 1
    solved = sizes.unknowns / 3 if has_many else sizes.in_space
    return sizes.unknowns * vectors * factor + solved * by_level(model, _STATE_SOLVER)


def stored_states(model: Model, sizes: Sizes) -> float:
    """Estimate a reduced method."""
    return with_state_solvers(model, sizes, True, _TRAJECTORIES)


def fits(model: Model, estimate: Estimate) -> bool:
    return estimate(model, Sizes.of(model)) <= capacity(model.comm).size


def require(
    model: Model,
    estimate: Estimate = stored_states,
    way: str = "a reduced method",
    sizes: Sizes | None = None,
    doubt: float = 1.0,
) -> None:
    """Raise ``TooLarge`` if the solve would not fit, even if the estimate were too high by the factor ``doubt``."""
    sizes = sizes or Sizes.of(model)
    needed, available = estimate(model, sizes), capacity(model.comm)
    task = f"Solving for {'about ' * (doubt > 1)}{sizes.unknowns:,.0f} unknowns"
    if needed > doubt * available.size:
        raise TooLarge(
            f"{task} with {way} needs about {_gigabytes(needed)} of memory, but there are {available}. "
            f"{_advice(model, sizes, available.size)}"
        )
    largest = np.iinfo(PETSc.IntType).max * doubt
    entries = sizes.in_space * _ROW_ENTRIES[model.level.dimension - 1] / model.level.comm.size
    if sizes.unknowns > largest or entries > largest:
        raise TooLarge(
            f"{task} takes about {_gigabytes(needed)} of memory, and more indices than this PETSc has with 32 bits. "
            f"Use a coarser mesh{', more ranks' * (sizes.unknowns <= largest)}, or a PETSc built --with-64-bit-indices."
        )


def _advice(model: Model, sizes: Sizes, available: float) -> str:
    smaller = (
        "a coarser mesh"
        + ", fewer time steps" * model.traits.is_transient
        + ", fewer scenarios" * model.traits.has_scenarios
    )
    ways = [f"Use {smaller} or more nodes."]
    if not model.traits.has_scenarios and (low := with_state_solvers(model, sizes)) <= available:
        ways.append(f"The low-memory preconditioner='schur' or 'presb' needs about {_gigabytes(low)}.")
    if model.traits.is_transient and not model.traits.has_scenarios:
        ways.append("With a memory budget, method='lbfgs' or 'newton' stores only some states, but every control.")
    return " ".join(ways)


def require_room_for_steps(comm: Comm, points: int, controls: int = 0) -> None:
    """Raise ``TooLarge`` if no method could hold so many time points and unknowns of the controls."""
    needed = points * _TIME_POINT + controls * _CONTROL
    if points > 1 and needed > (available := capacity(comm)).size:
        raise TooLarge(
            f"A problem with {points - 1:,} time steps{f' and {controls:,} controls' * bool(controls)} needs at least "
            f"{_gigabytes(needed)} of memory with any method, but there are {available}. "
            "Use fewer time steps, a coarser mesh or more nodes."
        )


def require_room_for_scenarios(comm: Comm, scenarios: int, states: int) -> None:
    """Raise ``TooLarge`` if no method could hold so many scenarios, each with so many ``states`` over all its steps."""
    needed = scenarios * (_SCENARIO + 2 * states * _TRAJECTORIES * min(_FOR_SCENARIOS))
    if needed > (available := capacity(comm)).size:
        raise TooLarge(
            f"A problem with {scenarios:,} scenarios of {states:,} states needs at least {_gigabytes(needed)} of "
            f"memory with any method, but there are {available}. Use fewer scenarios, a coarser mesh or more nodes."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e12 else f"{size / 1e9:,.0f} GB"
