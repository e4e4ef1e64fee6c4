"""The state equation, the initial value and the Dirichlet conditions of a result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from kktsolve.fem.time.schemes import CrankNicolson
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.model.claims import AGREEMENT, NUDGE
from kktsolve.problem import spaces
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array


class Piece(NamedTuple):
    """A form counts with these factors in a point's ``own`` step and in the next, and with only the fields ``kept``."""

    form: Any
    own: float
    onward: float
    kept: Array | None = None


class StateEquation:
    """m(y_k) − m(y_{k−1}) + Δt (e_k − a_k / 2 + a_{k−1} / 2) = 0, where cG1 averages the part a of the equation e."""

    def __init__(self, candidate: Candidate, unavoidable: float) -> None:
        self.candidate, self.unavoidable = candidate, unavoidable
        self.state, self.space = candidate.state, candidate.state.function_space()
        self.evolution, self.blocks = candidate.statement.evolution, candidate.blocks[candidate.state]
        self.first = int(self.evolution is not None and self.evolution.initial_condition is None)
        self._terms = np.zeros(len(self.space))
        self._carried: Array | None = None
        self._waiting: tuple[int, Array] | None = None

    def pieces(self, point: int, equation: Any, mass: Any) -> Iterator[Piece]:
        scheme, pressures = self.candidate.scheme, self.candidate.discrete.multiplier_fields
        if self.evolution is None:
            yield Piece(equation, 1, 0)
            return
        before, after = (scheme.times[k] - scheme.times[k - 1] if k else 0.0 for k in (point, scheme.after(point)))
        yield Piece(mass, float(point > 0), -float(after > 0))
        if point == 0 and self.evolution.initial_condition is not None:
            yield Piece(self.evolution.initial_condition, 1, 0)
        if isinstance(scheme, CrankNicolson) and not pressures:
            yield Piece(equation, before / 2, after / 2)
            return
        yield from [Piece(equation, before, 0)] * (point > 0)
        if isinstance(scheme, CrankNicolson):
            yield Piece(equation, -before / 2, after / 2, ~np.isin(spaces.field_numbers(self.space), pressures))

    def with_only(self, kept: Array | None) -> AbstractContextManager[None]:
        if kept is None:
            return nullcontext()
        return self.candidate.moved({self.state: -internals.read(self.state) * ~kept})

    def residuals(self) -> tuple[Array, Array]:
        """Return what the present time point adds to the equation of its own step, and to that of the next."""
        given, (own, onward) = self.candidate.given, np.zeros((2, len(self.candidate.free)))
        mass = getattr(given, "mass", None) or (self.evolution and self.evolution.mass)
        for piece in self.pieces(self.point, given.equation, mass):
            with self.with_only(piece.kept):
                values = np.where(self.candidate.free, self.candidate.assemble(piece.form), 0)
            values *= 1 if piece.kept is None else piece.kept
            own += piece.own * values
            onward += piece.onward * values
        return own, onward

    def add(self, point: int) -> None:
        self.point = point
        own, onward = self.residuals()
        if point < self.first:
            self._initial_value()
        elif self._carried is None and point:
            self._measure_terms(own)
            self._waiting = point, own
        else:
            self._see(point, abs(own if self._carried is None else own + self._carried), own)
        self._carried = onward
        self._conditions(point)

    def finish(self) -> None:
        """The first step of a time rank, or of a period, needs the point before it."""
        partition, time = self.candidate.partition, self.candidate.partition.time
        is_sent = partition.is_periodic or time.rank + 1 < time.size
        sending = time.isend(self._carried, (time.rank + 1) % time.size) if is_sent else MPI.REQUEST_NULL
        if self._waiting is not None:
            point, own = self._waiting
            self._see(point, abs(own + time.recv(source=(time.rank - 1) % time.size)), None)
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
            change = abs(self.residuals()[0] - own) / NUDGE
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
        # Under dG0 a control has no value at the start, and so nor has a condition that contains it.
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
