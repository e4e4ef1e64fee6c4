"""The fingerprint of format 1, which many different problems share."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.fem.form_model import FormModel
from kktsolve.problem import spaces
from kktsolve.problem.expressions import ordered_terminals
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import total


def first_fingerprint(model: FormModel, ranks: int) -> dict[str, object]:
    """Return what a run on so many ranks stored."""
    discrete, statement = model.discrete, model.discrete.statement
    comm, skipped = statement.mesh.comm, {*statement.unknowns, *discrete.clock.terminals}
    expressions = [expression for group in statement.expressions.values() for expression in group]
    data = dict.fromkeys(terminal for expression in expressions for terminal in ordered_terminals(expression))

    def square(terminal: Any) -> float:
        if isinstance(terminal, fd.Function) and not spaces.is_real(terminal):
            return total(comm, internals.read(terminal) ** 2)
        # Each rank of the mesh added its copy of a number.
        copies = max(ranks // model.time_comm.size, 1) if isinstance(terminal, fd.Function) else 1
        return copies * float(np.sum(internals.read(terminal) ** 2))

    sums = [square(terminal) for terminal in data if terminal not in skipped]
    limits = [np.nan_to_num(side, posinf=0, neginf=0) for side in (model.lower, model.upper, model.sparsity)]
    return {
        "size": model.unknowns,
        "forms": [form.signature() for form in statement.dynamics + statement.costs],
        "mesh": [total(comm, internals.read(statement.mesh.coordinates) ** 2)],
        "times": discrete.scheme.times.tolist(),
        "data": [*sums, *(float(np.sum(entry.observations.values**2)) for entry in statement.observed)],
        "boundary and initial values": [total(comm, v**2) for v in (discrete.initial, *discrete.boundary_values)],
        "bounds": [*(total(model.comm, x) for x in limits), len(statement.inequalities), len(statement.integrals)],
    }
