"""The sources of the data that vary in time, and the order in which they must be evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import bounds, spaces
from kktsolve.problem.arguments import symbols
from kktsolve.problem.evolution import is_coordinates, listed_value
from kktsolve.problem.expressions import is_symbolic, uses
from kktsolve.problem.functionals import existing_rates
from kktsolve.problem.statement import Evolution
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, count

# A short series costs less to keep than to interpolate again for each form.
_KEPT_NUMBERS = 20_000


class Data:
    """Gives the keys of ``data`` their values, each after the keys that it uses."""

    def __init__(self, evolution: Evolution, unknowns: Sequence[fd.Function]) -> None:
        self.evolution, self.unknowns = evolution, [*unknowns, *existing_rates(unknowns)]
        self.order: list[Any] = []
        self._kept: dict[Any, dict[int, Array]] = {
            key: {}
            for key in evolution.data
            if isinstance(key, fd.Function)
            and not self._is_called(key)
            and key.function_space().dim() * len(evolution.stage_times) <= _KEPT_NUMBERS
        }
        for key in filter(is_coordinates, evolution.data):
            internals.make_writable(key)
        for key in evolution.data:
            if self._needs(key, self.unknowns):
                raise self._with_unknown(key)
        waiting = sorted(evolution.data, key=lambda key: not is_coordinates(key))
        while waiting:
            ready = next((key for key in waiting if not self._needs(key, waiting)), None)
            if ready is None:
                raise ProblemError(
                    f"The values of {' and '.join(map(spaces.describe, waiting))} in data depend on themselves. "
                    "For what a Function or the mesh's coordinates hold now, use a copy: f.copy(deepcopy=True)."
                )
            self.order.append(ready)
            waiting = [key for key in waiting if key is not ready]

    def set(self, point: int) -> None:
        for key in self.order:
            if point in self._kept.get(key, ()):
                internals.write(key, self._kept[key][point])
                continue
            value = self.value(key, point)
            # A function of t may return another expression at every time.
            if self._is_called(key) and any(uses(each, self.unknowns) for each in symbols(value)):
                raise self._with_unknown(key)
            if key in self.evolution.limit_keys:
                internals.write(key, bounds.limit_coefficients(key, value))
            else:
                spaces.put(key, value)
            if key in self._kept:
                self._kept[key][point] = internals.read(key)

    @staticmethod
    def _with_unknown(key: Any) -> ProblemError:
        return ProblemError(
            f"A value of data contains the state or a control: that of {spaces.describe(key)}. "
            "Write it into the forms instead."
        )

    def _is_called(self, key: Any) -> bool:
        return callable(source := self.evolution.data[key]) and not is_symbolic(source)

    def value(self, key: Any, point: int) -> Any:
        source = self.evolution.data[key]
        if self._is_called(key):
            return source(float(self.evolution.stage_times[point]))
        return source if is_symbolic(source) else listed_value(source, self.evolution.tableau, point, key.ufl_shape)

    def _needs(self, key: Any, others: Sequence[Any]) -> bool:
        """Return whether a source uses one of some Functions and Constants."""
        last = len(self.evolution.stage_times) - 1
        samples = sorted({0, last // 2, last}) if self._is_called(key) else []
        # A function of t may fill the key, and return that.
        returned = [value for point in samples if (value := self.value(key, point)) is not key]
        for value in symbols(returned if samples else self.evolution.data[key]):
            geometry = ufl.algorithms.extract_type(value, ufl.classes.GeometricQuantity)
            places = [ufl.domain.extract_unique_domain(each).coordinates for each in geometry]
            if any(uses(each, others) for each in (value, *places)):
                return True
        hidden = [other for other in others if other is not key and not is_coordinates(other)]
        return bool(hidden) and any(self._reads(key, point, hidden) for point in samples[-2:])

    def _reads(self, key: Any, point: int, others: Sequence[Any]) -> bool:
        """A function of t may read a value, as by ``float``. That shows when the value is NaN."""

        def is_spoilt() -> bool:
            values = spaces.coefficients_for(key, bounds.capped(self.value(key, point)))
            return count(spaces.comm_of(key), np.isnan(values)) > 0

        saved = [(each, internals.read(each)) for each in (key, *others)]
        try:
            for other, values in saved[1:]:
                internals.write(other, np.full(len(values), np.nan))
            with np.errstate(all="ignore"):
                is_suspect = is_spoilt()
        except Exception:
            is_suspect = True
        finally:
            for each, values in saved:
                internals.write(each, values)
        return is_suspect and not is_spoilt()
