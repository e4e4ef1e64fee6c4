"""The arguments of a time-dependent problem over another span of time, or from another state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.validation import checked_times


def over(arguments: Arguments, times: Any, initial: Any) -> Arguments:
    """Either may be None, to stay as it is. Measurements at other times are left out."""
    if not isinstance(arguments, TransientArguments):
        raise ProblemError("Only a TransientProblem has times and an initial state.")
    if initial is not None:
        arguments = replace(arguments, initial=initial, periodic=False)
    if times is None:
        return arguments
    old, new = checked_times(arguments.times), checked_times(times)
    # A listed value holds on the interval that ends at its time, and the last one from then on.
    entries = np.searchsorted(old, new - 1e-9 * np.diff(old).min()).clip(0, len(old) - 1)
    data = {
        key: source if callable(source) else [source[entry] for entry in entries]
        for key, source in (arguments.data or {}).items()
    }
    observations = [each.between(new[0], new[-1]) for each in as_list(arguments.observations)]
    return replace(arguments, times=new, data=data, observations=observations)
