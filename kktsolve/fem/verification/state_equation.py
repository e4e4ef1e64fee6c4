"""The state equation, the initial value and the Dirichlet conditions of a result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from kktsolve.fem.verification.candidate import Candidate
from kktsolve.model.claims import AGREEMENT, NUDGE
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class Piece(NamedTuple):
    """A form counts with a factor in each of some ``rows``, and with only the fields ``kept``."""

    form: Any
    rows: dict[int, float]
    kept: Array | None = None


class StateEquation:
    """Σ_j D_ij m(y_j) + Δt (E_ij a(y_j) + G_ij (e − a)(y_j)) = 0 for each stage i, where a is e without pressures."""

    def __init__(self, candidate: Candidate, unavoidable: float) -> None:
        self.candidate, self.unavoidable = candidate, unavoidable
        self.state, self.space = candidate.state, candidate.state.function_space()
        self.evolution, self.blocks = candidate.statement.evolution, candidate.blocks[candidate.state]
        self.first = int(self.evolution is not None and self.evolution.initial_condition is None)
        self._terms, self._rows = np.zeros(len(self.space)), candidate.scheme.rows()
        self._sums: dict[int, Any] = defaultdict(float)
        self._waiting: dict[int, Array] = {}

    def pieces(self, point: int, equation: Any, mass: Any) -> Iterator[Piece]:
        scheme, pressures = self.candidate.scheme, self.candidate.discrete.multiplier_fields
        if self.evolution is None:
            yield Piece(equation, {0: 1})
            return
        of_mass, of_equation, of_pressures = (dict(rows.get(point, ())) for rows in self._rows)
        yield Piece(mass, of_mass)
        if point == 0 and self.evolution.initial_condition is not None:
            yield Piece(self.evolution.initial_condition, {0: 1})
        is_split = bool(pressures) and scheme.tableau.is_continuous
        if whole := (of_pressures if is_split else of_equation):
            yield Piece(equation, whole)
        if is_split:
            rest = {row: of_equation.get(row, 0) - whole.get(row, 0) for row in sorted({*of_equation, *whole})}
            yield Piece(equation, rest, ~np.isin(spaces.field_numbers(self.space), pressures))

    def with_only(self, kept: Array | None) -> AbstractContextManager[None]:
        if kept is None:
            return nullcontext()
        return self.candidate.moved({self.state: -internals.read(self.state) * ~kept})

    def residuals(self) -> dict[int, Array]:
        """Return what the present time point adds to the equation of each slot."""
        given, sums = self.candidate.given, defaultdict[int, Any](float)
        mass = getattr(given, "mass", None) or (self.evolution and self.evolution.mass)
        for piece in self.pieces(self.point, given.equation, mass):
            with self.with_only(piece.kept):
                values = np.where(self.candidate.free, self.candidate.assemble(piece.form), 0)
            values *= 1 if piece.kept is None else piece.kept
            for row, factor in piece.rows.items():
                sums[row] += factor * values
        return sums

    def add(self, point: int) -> None:
        self.point, partition = point, self.candidate.partition
        own, slots = self.residuals(), partition.points_of(partition.place(point)[0])
        for row, values in own.items():
            self._sums[row] += values
        if point < self.first:
            self._initial_value()
        elif point == slots[-1]:
            sums = {slot: self._sums.pop(slot) for slot in slots}
            if point and slots.start == self.candidate.points[0]:
                self._measure_terms(own[point])
                self._waiting = sums
            else:
                for slot, values in sums.items():
                    self._see(slot, abs(values), own[point])
        self._conditions(point)

    def finish(self) -> None:
        """The first step of a time rank, or of a period, needs the point before it."""
        partition, time = self.candidate.partition, self.candidate.partition.time
        is_sent = partition.is_periodic or time.rank + 1 < time.size
        sending = time.isend(dict(self._sums), (time.rank + 1) % time.size) if is_sent else MPI.REQUEST_NULL
        carried = time.recv(source=(time.rank - 1) % time.size) if self._waiting else {}
        for slot, values in self._waiting.items():
            self._see(slot, abs(values + carried.get(slot, 0)), None)
        sending.Wait()

    def _allowed(self) -> Array:
        return self.candidate.claim.allowed_residual(self._terms, self._terms.max(), self.unavoidable)

    def _see(self, point: int, misses: Array, own: Array | None) -> None:
        """The terms are measured only where those seen so far do not explain the residual."""
        if own is not None and self.blocks.exceeds(misses, self._allowed()):
            self._measure_terms(own)
        self.candidate.gauge.see(
            "equation", misses, self.blocks.spread(self._allowed()), self.candidate.place(self.space, point)
        )

    def _measure_terms(self, own: Array) -> None:
        with self.candidate.moved(self.candidate.noise(self.candidate.claim.sizes)):
            change = abs(self.residuals()[self.point] - own) / NUDGE
        # The last stage of a step has the least weight.
        weights = self.candidate.scheme.tableau.equation[:, 1:].diagonal()
        change *= weights.max() / weights[-1]
        self._terms = np.maximum(self._terms, self.blocks.maxima(np.nan_to_num(change, posinf=0)))

    def _initial_value(self) -> None:
        candidate = self.candidate
        assert self.evolution is not None
        wanted = internals.read(spaces.interpolant(self.evolution.initial, self.space))
        allowed = AGREEMENT * self.blocks.spread(self.blocks.maxima(abs(wanted)))
        candidate.gauge.see(
            "initial value", abs(internals.read(self.state) - wanted), allowed, candidate.place(self.space, 0)
        )

    def _conditions(self, point: int) -> None:
        candidate = self.candidate
        # A discontinuous control has no value at the start, and so nor has a condition that contains it.
        has_begun = {f: point >= each.segment.first for f, each in candidate.controls.items()}
        waiting = [f for f, is_there in has_begun.items() if not is_there]
        has_begun[self.state] = point >= self.first and not candidate.discrete.dirichlet.controlled_by(waiting)
        for function, conditions in candidate.conditions.items():
            if conditions and has_begun[function]:
                found, blocks = internals.read(function), candidate.blocks[function]
                wanted = found.copy()
                for applied in conditions:
                    wanted[applied.fixed] = applied.values()
                allowed = AGREEMENT * blocks.spread(blocks.maxima(abs(wanted)))
                if function is self.state and candidate.discrete.dirichlet.nonlinear:
                    allowed += candidate.claim.tolerance * candidate.spans(function, candidate.claim.sizes)
                name = "boundary conditions" if function is self.state else f"conditions on '{function.name()}'"
                candidate.gauge.see(
                    name, abs(found - wanted), allowed, candidate.place(function.function_space(), point)
                )
