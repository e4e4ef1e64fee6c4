"""The arguments of a time-dependent problem over another span of time, or from another state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments, TransientArguments, as_list
from kktsolve.problem.validation import checked_times
from kktsolve.runtime import firedrake_internals as internals


def _as_state(initial: Any, state: fd.Function) -> Any:
    """A plant or an observer may have another mesh than the model."""
    space = state.function_space()
    if not isinstance(initial, fd.Function) or spaces.is_real(initial) or initial.function_space() == space:
        return initial
    internals.write(carried := fd.Function(space), Transfer()(initial, space))
    return carried


def over(arguments: Arguments, times: Any, initial: Any) -> Arguments:
    """Either may be None, to stay as it is. Measurements at other times are left out."""
    if not isinstance(arguments, TransientArguments):
        raise ProblemError("Only a TransientProblem has times and an initial state.")
    if initial is not None:
        arguments = replace(arguments, initial=_as_state(initial, arguments.state), periodic=False)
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
