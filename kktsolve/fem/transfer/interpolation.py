"""Carrying Functions and whole solutions over to another mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError
from kktsolve.fem.transfer.prolongation import coarser_mesh, interpolation, prolongation
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class Transfer:
    """Interpolates Functions into a space, keeping the matrix for each pair of spaces."""

    def __init__(self) -> None:
        self._maps: dict[tuple[Any, Any], Callable[[Array], Array]] = {}

    def __call__(self, source: fd.Function, target: Any) -> Array:
        """Return the coefficients of ``source`` in the space ``target``."""
        return self.map(source, target)(internals.read(source))

    def map(self, source: fd.Function, target: Any) -> Callable[[Array], Array]:
        """Return the function that does so for the coefficients of any Function like ``source``."""
        shapes = [[sub.value_shape for sub in space] for space in (source.function_space(), target)]
        if shapes[0] != shapes[1]:
            raise ProblemError(f"'{source.name()}' has fields of shape {shapes[0]}, but {shapes[1]} is needed here.")
        keys = [(own.collapse(), field.collapse()) for own, field in zip(source.function_space(), target, strict=True)]
        self._maps |= {key: _map_between(*key) for key in keys if key not in self._maps}
        ends = np.cumsum(spaces.field_sizes(source.function_space()))[:-1]
        return lambda values: np.concatenate(
            [self._maps[key](part) for key, part in zip(keys, np.split(values, ends), strict=True)]
        )


def _map_between(source: Any, target: Any) -> Callable[[Array], Array]:
    families = source.ufl_element().family(), target.ufl_element().family()
    if source == target or families == ("Real", "Real"):
        return lambda values: values
    if (
        coarser_mesh(target.mesh()) is source.mesh()
        and source.ufl_element() == target.ufl_element()
        and spaces.is_nodal(target)
    ):
        return prolongation(source, target).__matmul__
    if spaces.is_nodal(target) and "Real" not in families:
        return interpolation(source, target).__matmul__

    def one_by_one(values: Array) -> Array:
        function = fd.Function(source)
        internals.write(function, values)
        return internals.read(fd.Function(target).interpolate(function, allow_missing_dofs=True))

    return one_by_one
