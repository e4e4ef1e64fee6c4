"""Functions that share their memory with another, as ``z.sub(i)`` does with ``z``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem.constraints import IntegralConstraint, PointwiseConstraint
from kktsolve.problem.expressions import as_shape, components_of, is_symbolic, ordered_terminals
from kktsolve.problem.functionals import with_forms
from kktsolve.runtime import firedrake_internals as internals


class Aliases:
    """Rewrites expressions in terms of the ``wholes``. To UFL, a part of a Function is an unrelated Function."""

    def __init__(self, wholes: Sequence[fd.Function]) -> None:
        self.wholes = set(wholes)
        self.owners: dict[tuple[int, int], Any] = {}
        for whole in wholes:
            for place, component in zip(internals.storage(whole), components_of(whole), strict=True):
                if place in self.owners:
                    raise ProblemError(
                        f"'{whole.name()}' is given twice among the state, the controls and the keys of data, "
                        "or shares its coefficients with another of them."
                    )
                self.owners[place] = component

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self, value))
        if isinstance(value, PointwiseConstraint | IntegralConstraint):
            return replace(value, **{entry.name: self(getattr(value, entry.name)) for entry in fields(value)})
        if not is_symbolic(value):
            return value
        if not isinstance(value, ufl.Form):
            value = with_forms(value, self)
        others = [t for t in ordered_terminals(value) if isinstance(t, fd.Function) and t not in self.wholes]
        parts = {t: self._rewritten(t) for t in others if not self.owners.keys().isdisjoint(internals.storage(t))}
        return fd.replace(value, parts) if parts else value

    def _rewritten(self, function: fd.Function) -> Any:
        pairs = zip(internals.storage(function), components_of(function), strict=True)
        return as_shape([self.owners.get(place, own) for place, own in pairs], function.ufl_shape)
