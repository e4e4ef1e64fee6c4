"""The rate of a control, as a variable that is the difference of two of its time slots."""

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
        replace(link, taps={point: (ends[side], sign / step) for point, (ends, step) in rule.differences.items()})
        for side, sign in ((0, -1.0), (1, 1.0))
    ]

    def background(point: int) -> Array:
        if control.background is None or point not in rule.differences:
            return np.zeros(control.size)
        (earlier, later), step = rule.differences[point]
        return (control.background(later) - control.background(earlier)) / step

    Variable.__init__(variable, [*map(rate, control.functions)], control.size, links, background)
    if isinstance(variable, Field):
        (variable.function,) = variable.functions
    return variable
