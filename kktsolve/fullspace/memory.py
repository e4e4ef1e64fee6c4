"""Estimating the memory of an all-at-once solve, so that one that cannot fit is refused before it starts."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.model import Model

RESTART = {"multigrid": 50, "strong-multigrid": 50}
_LOW_MEMORY_BYTES = 300


def available_bytes(model: Model) -> float:
    """Return the memory of all the nodes in use. ``KKTSOLVE_MEMORY_GB`` overrides the amount for each."""
    limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.exists() and path.read_text().strip().isdigit():
            limit = min(limit, float(path.read_text()))
    if "KKTSOLVE_MEMORY_GB" in os.environ:
        limit = 1e9 * float(os.environ["KKTSOLVE_MEMORY_GB"])
    return sum(dict(model.comm.allgather((MPI.Get_processor_name(), limit))).values())


def needed_bytes(model: Model, preconditioner: str) -> float:
    """Estimate the peak memory from the number of unknowns. Only 2D multigrid and the sweeps for flow are measured."""
    level, slots = model.level, model.slots
    if preconditioner in ("multigrid", "strong-multigrid"):
        per_unknown = {False: (600, 1000, 2000), True: (2000, 5000, 15000)}[level.is_saddle][level.dimension - 1]
    elif preconditioner in ("sweeps", "coupled-sweeps"):
        # Sharing decides how many steps have factors of their own. This assumes that few do.
        per_unknown = (300, 500, 800)[level.dimension - 1] * (1 + level.is_saddle) * (1 + (preconditioner != "sweeps"))
    elif preconditioner == "direct":
        # Nested dissection fills in n log n entries in two dimensions, and n^(2 - 2/d) in more.
        dimension = level.dimension + (slots > 1)
        nodes = max(level.global_size * slots, 2)
        per_unknown = 2000 if dimension < 3 else int(250 * nodes ** (1 - 2 / dimension))
    else:
        per_unknown = _LOW_MEMORY_BYTES
    return float(per_unknown) * model.unknowns


def fits(model: Model, preconditioner: str) -> bool:
    return needed_bytes(model, preconditioner) <= available_bytes(model)


def require(model: Model, preconditioner: str) -> None:
    """Raise ``ProblemError`` if the solve would not fit."""
    if fits(model, preconditioner):
        return
    alternative = "method='lbfgs' or 'newton' with a memory budget, which stores only some time steps"
    if needed_bytes(model, preconditioner) > needed_bytes(model, "schur"):
        low = needed_bytes(model, "schur") / 1e9
        alternative = f"preconditioner='schur' or 'presb' (about {low:.3g} GB), or {alternative}"
    raise ProblemError(
        f"Solving for {model.unknowns:,} unknowns with the preconditioner '{preconditioner}' needs about "
        f"{needed_bytes(model, preconditioner) / 1e9:.3g} GB of memory, but there are "
        f"{available_bytes(model) / 1e9:.3g} GB. Use more nodes, or the low-memory {alternative}."
    )
