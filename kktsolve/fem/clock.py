"""The time points, and the data in the forms that changes with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from kktsolve import firedrake_internals as internals
from kktsolve.problem.expressions import terminals
from kktsolve.problem.statement import Evolution


class Clock:
    def __init__(self, evolution: Evolution | None) -> None:
        self.times = evolution.times if evolution else np.zeros(1)
        self.time = evolution.time if evolution else None
        self.data = evolution.data if evolution else {}
        self.terminals = {*self.data, *([] if self.time is None else [self.time])}

    def drives(self, expression: Any) -> bool:
        return bool(self.terminals & terminals(expression))

    def set(self, point: int) -> None:
        now = float(self.times[point])
        if self.time is not None:
            internals.write(self.time, np.array([now]))
        for target, source in self.data.items():
            target.assign(source(now) if callable(source) else source[point])
