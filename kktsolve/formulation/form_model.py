"""The ``Model`` of a problem that is written in UFL, stationary or time-dependent."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import ref

import firedrake as fd
import numpy as np

from kktsolve.errors import ProblemError, SolveFailure
from kktsolve.formulation import spaces
from kktsolve.formulation.discretisation import Discretisation
from kktsolve.formulation.expansion import ExpandedPoint
from kktsolve.formulation.form_point import FormPoint
from kktsolve.formulation.hierarchy import level_of
from kktsolve.formulation.stepping import Stepper, step_matrices
from kktsolve.formulation.sweeps import FormSweep
from kktsolve.formulation.terms import Term
from kktsolve.formulation.variables import Field
from kktsolve.linalg.kronecker import Block, from_blocks
from kktsolve.linalg.levels import Level
from kktsolve.linalg.nullspace import Nullspace
from kktsolve.linalg.operators import Operator, Sum
from kktsolve.linalg.parallel import Array, first_found, largest, locate_largest
from kktsolve.linalg.spacetime import Layout
from kktsolve.linalg.state_solvers import SpatialSolver
from kktsolve.model import Model, Structure, Sweep


class FormModel(Model):
    def __init__(self, discrete: Discretisation) -> None:
        super().__init__()
        self.discrete, self.comm = discrete, discrete.partition.world
        self.mesh = spaces.mesh_of(discrete.state.function)
        self.heartbeat, self.state_size = discrete.assembly.heartbeat, discrete.states.size
        self.slots, self.time_comm = len(discrete.state.segment.slots), discrete.partition.time
        self.layouts = discrete.states, discrete.control_layout, discrete.adjoints
        self.is_transient = discrete.partition.points > 1
        self.has_lasting_field = any(map(discrete.is_lasting_field, discrete.controls))
        self.control_weights = np.concatenate([control.in_time(control.weights) for control in discrete.controls])
        self.pointwise_weights = np.concatenate(
            [np.zeros(0), *(np.outer(c.weights, self._in_time(c.segment.slots)).ravel() for c in discrete.constraints)]
        )
        self.integral_names = list(discrete.problem.integrals)
        self._operators: dict[str, tuple[Any, ref[Operator]]] = {}
        self.refresh()

    def _in_time(self, slots: range) -> Array:
        return self.discrete.scheme.interval_lengths[slots.start : slots.stop]

    def refresh(self) -> None:
        discrete, problem = self.discrete, self.discrete.problem
        problem.check_data()
        self.guess = [unknown.read() for unknown in discrete.unknowns]
        discrete.refresh()
        self.lower, self.upper = (
            np.concatenate(side) for side in zip(*(c.bounds() for c in discrete.controls), strict=True)
        )
        self.sparsity = np.concatenate([control.sparsity() for control in discrete.controls])
        self.integral_lower, self.integral_upper = np.reshape(
            [c.limits() for c in problem.integrals.values()], (-1, 2)
        ).T
        self._operators.clear()
        self.__dict__.pop("stepper", None)
        self.__dict__.pop("_origin", None)

    @property
    def unknowns(self) -> int:
        return 2 * self.discrete.states.global_size + self.discrete.control_layout.global_size

    def restore_guess(self) -> None:
        for unknown, values in zip(self.discrete.unknowns, self.guess, strict=True):
            unknown.write(values)

    def control_guess(self) -> Array:
        discrete = self.discrete
        pairs = zip(discrete.controls, self.guess[1:], strict=True)
        u = discrete.control_layout.spread({control.segment: control.unknowns_of(values) for control, values in pairs})
        return np.clip(u, self.lower, self.upper)

    def state_guess(self, u: Array | None) -> Array:
        discrete, is_stationary = self.discrete, self.discrete.partition.points == 1
        values = self.guess[0] if is_stationary else discrete.initial
        y = self.nullspace.normalised(discrete.states.spread({discrete.state.segment: values[discrete.free]}))
        if u is not None and not (is_stationary or self.linear_quadratic):
            # A trajectory that is constant in time is a poor place to linearise.
            with suppress(SolveFailure):
                return self.simulate(u, y, 1e-4)
        return y

    @cached_property
    def spatial_weights(self) -> Array:
        return spaces.lumped_mass(self.discrete.state.space, [fd.dx(domain=self.mesh)])[self.discrete.free]

    @cached_property
    def state_weights(self) -> Array:  # type: ignore[override]
        return np.outer(self.spatial_weights, self._in_time(self.discrete.state.segment.slots)).ravel()

    @cached_property
    def control_mass(self) -> Operator:  # type: ignore[override]
        return self.control_product("L2")

    def control_product(self, name: str) -> Operator:
        layout = self.discrete.control_layout
        blocks = [control.product(with_gradient=name == "H1") for control in self.discrete.controls]
        return from_blocks(layout, layout, [block for block in blocks if block.entries])

    @cached_property
    def linear_quadratic(self) -> bool:  # type: ignore[override]
        discrete = self.discrete
        constraints = [
            *discrete.equations,
            *(constraint.term for constraint in discrete.constraints),
            *discrete.integrals,
        ]
        return all(cost.is_quadratic for cost in discrete.costs) and not any(
            any(c.second_derivatives()) for c in constraints
        )

    @cached_property
    def nullspace(self) -> Nullspace:  # type: ignore[override]
        """The null space that the user gave, or else that of a constant pressure in an enclosed flow."""
        discrete, comm = self.discrete, self.mesh.comm
        given = discrete.null_vectors()[:, discrete.free]
        fields = spaces.field_numbers(discrete.state.space)[discrete.free]
        candidates = given if len(given) else [(fields == field) * 1.0 for field in discrete.multiplier_fields]
        basis = []
        if len(candidates):
            parts = discrete.states.zeros() | discrete.control_layout.unpack(self.control_guess())
            matrix = Sum(step_matrices(discrete, discrete.state.segment.slots[-1], parts)).assembled()
            sizes = [largest(comm, matrix.absolute() @ abs(z)) for z in candidates]
            basis = [
                z for z, size in zip(candidates, sizes, strict=True) if largest(comm, abs(matrix @ z)) < 1e-7 * size
            ]
        if len(basis) < len(given):
            self.restore_guess()
            raise ProblemError(
                "The given nullspace is not a null space of the linearised state equation with its boundary "
                "conditions. A flow with an open boundary has none."
            )
        return Nullspace(comm, np.reshape(basis, (len(basis), len(fields))), self.spatial_weights)

    @cached_property
    def level(self) -> Level:  # type: ignore[override]
        discrete = self.discrete
        return level_of(discrete.state.space, discrete.free, discrete.multiplier_fields, self.nullspace.basis)

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        discrete = self.discrete
        first_sites: dict[Any, int] = {}
        state_sites = spaces.site_numbers(discrete.state.space, first_sites)[discrete.free]
        control_sites, is_global = {}, {}
        for control in discrete.controls:
            variable, segment = control.variable, control.segment
            control_sites[segment] = np.full(segment.size, -1)
            is_global[segment] = np.full(segment.size, not isinstance(variable, Field))
            if isinstance(variable, Field) and not discrete.dirichlet.controlled_by(variable):
                sites = variable.links[0].restrict(spaces.site_numbers(variable.space, dict(first_sites)))
                control_sites[segment] = np.where(sites >> 32 < len(first_sites), sites, -1)
        return Structure(
            discrete.states.spread({discrete.state.segment: state_sites}),
            discrete.control_layout.spread(control_sites),
            discrete.control_layout.spread(is_global),
            discrete.control_layout.spread({control.segment: control.diagonal_share for control in discrete.controls}),
        )

    @cached_property
    def stepper(self) -> Stepper:
        level, prefix = self.level, f"{self.prefix}state_"
        return Stepper(self.discrete, self.spatial_weights, self.nullspace, lambda A: SpatialSolver(A, level, prefix))

    def at(self, y: Array, u: Array) -> FormPoint:
        return FormPoint(self, y, u)

    def cheaply_at(self, y: Array, u: Array) -> FormPoint:
        return ExpandedPoint(self._origin, y, u) if self._is_polynomial else self.at(y, u)

    @cached_property
    def _origin(self) -> FormPoint:
        return self.at(np.zeros(self.state_size), np.zeros(len(self.control_weights)))

    @cached_property
    def _is_polynomial(self) -> bool:
        discrete = self.discrete
        terms = [*discrete.equations, *discrete.costs, *(constraint.term for constraint in discrete.constraints)]
        return self.linear_quadratic and not any(isinstance(term, Term) and term.is_piecewise for term in terms)

    def simulate(self, u: Array, guess: Array, rtol: float) -> Array:
        discrete, segment = self.discrete, self.discrete.state.segment
        self.solves["state"] += 1
        parts = discrete.states.unpack(guess) | discrete.control_layout.unpack(u)
        states, time = parts[segment], self.time_comm
        correction = time.recv(source=time.rank - 1) if time.rank else np.zeros(segment.size)
        failure = correction if isinstance(correction, SolveFailure) else None
        if failure is None:
            if time.rank:
                states[segment.slots[0] - 1] += correction
            try:
                for slot in segment.slots:
                    # The guess is wrong here by about as much as it was one step earlier.
                    guessed = states[slot].copy()
                    self.heartbeat("time step", slot, segment.slots[-1])
                    self.stepper.advance(slot, parts, guessed + correction, rtol)
                    correction = states[slot] - guessed
            except SolveFailure as error:
                failure = error
            self.stepper.last_solver = None
        if time.rank + 1 < time.size:
            time.send(failure or correction, time.rank + 1)
        if failure := first_found(time, failure):
            raise failure
        return discrete.states.pack(parts, summed=False)

    def sweep(self, u: Array, rtol: float, direction: Array | None = None, gauss_newton: bool = False) -> Sweep:
        if self.discrete.partition.points == 1:
            return super().sweep(u, rtol)
        if self.discrete.constraints or self.discrete.misfits:
            raise ProblemError("memory_budget cannot be combined with pointwise constraints or observations.")
        return FormSweep(self.stepper, u, rtol, direction, gauss_newton)

    def operator(self, name: str, rows: Layout, columns: Layout, blocks: Iterable[Block]) -> Operator:
        """Return the operator of some blocks: the one from last time, if that is in use and they are the same."""
        kept = [block for block in blocks if block.row in rows.places and block.column in columns.places]
        # Weak references let the matrices of one Newton step go before those of the next are assembled.
        key = [(ref(block.matrix), block.entries) for block in kept]
        last_key, last = self._operators.get(name, (None, None))
        operator = last() if last is not None and last_key == key else None
        if operator is None:
            operator = from_blocks(rows, columns, kept)
            self._operators[name] = key, ref(operator)
        return operator

    def describe_pointwise(self, values: Array) -> str:
        discrete = self.discrete
        positions = {c.segment: (c, spaces.node_coordinates(c.inequality.space)) for c in discrete.constraints}
        index, text = locate_largest(self.comm, values), None
        if index is not None:
            segment, node, slot = discrete.constraint_layout.locate(index)
            constraint, coordinates = positions[segment]
            inequality = constraint.inequality
            what = f"the constraint '{inequality.name}'"
            if inequality.name == "state":
                what = f"the {'upper' if inequality.sign > 0 else 'lower'} state bound"
            place = ", ".join(f"{x:.4g}" for x in coordinates[constraint.nodes[node]])
            text = f"{what} (component {inequality.component}) at x = ({place})"
            if discrete.partition.points > 1:
                text += f", t = {discrete.scheme.times[slot]:.6g}"
        return str(first_found(self.comm, text))
