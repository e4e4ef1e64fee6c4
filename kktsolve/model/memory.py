"""Estimating the memory of a solve, so that one that cannot fit is refused before it starts.

The figures are bytes for each unknown, fitted to the peaks in the benchmark.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from kktsolve.model.interface import Model
from kktsolve.runtime.capacity import TooLarge, capacity
from kktsolve.runtime.parallel import Comm

# The name under which reduced methods are estimated.
STORED_STATES = "stored states"
# By dimension: without a pressure, and with one.
_MULTIGRID = (600, 1000, 2000), (2000, 3500, 6500)
_SWEEPS = (300, 500, 800), (600, 1000, 1500)
# The matrices and the solver of one state equation, for each of its own unknowns.
_STATE_SOLVER = (500, 1300, 2500), (1500, 7000, 15000)
_LINE_MULTIGRID, _KRYLOV_VECTORS, _TRAJECTORIES = 400, 300, 150
# Scenarios have their own matrices, which takes this many times the vectors' memory: for their mean, and for a risk.
_FOR_SCENARIOS = 2.2, 3
# Whatever the method: for each time point, and for each unknown of the controls.
_TIME_POINT, _CONTROL = 2000, 100
# A row of the largest matrix that is assembled has about so many entries, by dimension.
_ROW_ENTRIES = 6, 20, 60


class Sizes(NamedTuple):
    """The ``unknowns`` in all, and those of the state at one time in one scenario."""

    unknowns: float
    in_space: float

    @classmethod
    def of(cls, model: Model) -> Sizes:
        return cls(model.unknowns, model.level.global_size)


def needed_bytes(model: Model, solver: str, sizes: Sizes | None = None) -> float:
    """Estimate the peak for a preconditioner, or for ``STORED_STATES``. ``sizes`` may replace the model's."""
    level, (unknowns, in_space) = model.level, sizes or Sizes.of(model)

    def figure(table: tuple[tuple[int, ...], ...]) -> int:
        return table[level.is_saddle][level.dimension - 1]

    if "multigrid" in solver:
        has_lines = model.traits.is_transient and solver == "multigrid" and not level.is_saddle
        has_three_fields = model.traits.has_coefficient or model.traits.has_scenarios
        return (
            unknowns
            * (_LINE_MULTIGRID * level.dimension / 2 if has_lines else figure(_MULTIGRID))
            * (1 + has_three_fields)
        )
    if "sweeps" in solver:
        # Sharing decides how many steps have factors of their own. This assumes that few do.
        return unknowns * figure(_SWEEPS) * (1 + (solver != "sweeps"))
    if solver == "direct":
        # Nested dissection fills in n log n entries in two dimensions, and n^(2 - 2/d) in more.
        dimension, nodes = level.dimension + model.traits.is_transient, max(unknowns / 3, 2)
        return unknowns * (2500 if dimension < 3 else 300 * nodes ** (1 - 2 / dimension)) * (1 + 2 * level.is_saddle)
    keeps_every_solver = solver in (STORED_STATES, "reduced", "scenarios") and not model.traits.is_linear_quadratic
    solved = (
        unknowns / 3 if keeps_every_solver and not (model.traits.has_scenarios and not level.is_saddle) else in_space
    )
    vectors = _TRAJECTORIES if solver == STORED_STATES else _KRYLOV_VECTORS
    factor = _FOR_SCENARIOS[model.traits.has_kinks] if model.traits.has_scenarios else 1
    return unknowns * vectors * factor + solved * figure(_STATE_SOLVER)


def fits(model: Model, solver: str) -> bool:
    return needed_bytes(model, solver) <= capacity(model.comm).size


def require(model: Model, solver: str, sizes: Sizes | None = None, doubt: float = 1.0) -> None:
    """Raise ``TooLarge`` if the solve would not fit, even if the estimate were too high by the factor ``doubt``."""
    sizes = sizes or Sizes.of(model)
    needed, available = needed_bytes(model, solver, sizes), capacity(model.comm)
    task = f"Solving for {'about ' * (doubt > 1)}{sizes.unknowns:,.0f} unknowns"
    if needed > doubt * available.size:
        way = "a reduced method" if solver == STORED_STATES else f"the preconditioner '{solver}'"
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
    if not model.traits.has_scenarios and (low := needed_bytes(model, "schur", sizes)) <= available:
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


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e12 else f"{size / 1e9:,.0f} GB"
