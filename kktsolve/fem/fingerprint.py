"""Figures that tell one problem from another."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from kktsolve import firedrake_internals as internals
from kktsolve.fem.form_model import FormModel
from kktsolve.linalg.parallel import total
from kktsolve.problem.expressions import ordered_terminals


def fingerprint(model: FormModel) -> dict[str, object]:
    discrete, statement = model.discrete, model.discrete.statement
    comm, skipped = statement.mesh.comm, {*statement.unknowns, *discrete.clock.terminals}
    expressions = [expression for group in statement.expressions.values() for expression in group]
    data = dict.fromkeys(terminal for expression in expressions for terminal in ordered_terminals(expression))
    sums = [
        total(comm, internals.read(t) ** 2) if isinstance(t, fd.Function) else float(np.sum(t.values() ** 2))
        for t in data
        if t not in skipped
    ]
    limits = [np.nan_to_num(side, posinf=0, neginf=0) for side in (model.lower, model.upper, model.sparsity)]
    return {
        "size": model.unknowns,
        "forms": [form.signature() for form in statement.dynamics + statement.costs],
        "mesh": [total(comm, internals.read(statement.mesh.coordinates) ** 2)],
        "times": discrete.scheme.times.tolist(),
        "data": [*sums, *(float(np.sum(entry.values**2)) for entry in statement.observations)],
        "boundary and initial values": [total(comm, v**2) for v in (discrete.initial, *discrete.boundary_values)],
        "bounds": [*(total(model.comm, x) for x in limits), len(statement.inequalities), len(statement.integrals)],
    }
