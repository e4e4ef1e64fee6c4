"""The rate of a control, as a variable that is a combination of its time slots."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from kktsolve.fem.time.schemes import RateRule
from kktsolve.fem.unknowns.variables import Field, Variable
from kktsolve.problem.functionals import rate
from kktsolve.runtime.parallel import Array


def rate_of(control: Variable, rule: RateRule) -> Variable:
    (link,), variable = control.links, copy(control)
    links = [
        replace(link, taps={point: taps[index] for point, taps in rule.taps.items() if index < len(taps)})
        for index in range(max(map(len, rule.taps.values()), default=1))
    ]

    def background(point: int) -> Array:
        if control.background is None:
            return np.zeros(control.size)
        return sum((w * control.background(slot) for slot, w in rule.taps.get(point, ())), np.zeros(control.size))

    Variable.__init__(variable, [*map(rate, control.functions)], control.size, links, background)
    if isinstance(variable, Field):
        (variable.function,) = variable.functions
    return variable
