"""The ``Model`` of a problem that is written in UFL, stationary or time-dependent."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from weakref import proxy

import numpy as np

from kktsolve.errors import ProblemError, SolveFailure
from kktsolve.fem.collocation import structure_of
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.form_point import FormPoint, Forms, OperatorCache
from kktsolve.fem.forms.convexity import Convexity, Known
from kktsolve.fem.matrix_point import MatrixPoint
from kktsolve.fem.parts import parts_of
from kktsolve.fem.singularity import singularity
from kktsolve.fem.time.adjoint_pass import FormAdjointPass
from kktsolve.fem.time.stepping import Stepper
from kktsolve.fem.transfer.hierarchy import control_level, level_of
from kktsolve.fem.unknowns.variables import Field
from kktsolve.linalg.bridge import collect_garbage
from kktsolve.linalg.krylov import LinearSolver
from kktsolve.linalg.newton import find_root
from kktsolve.linalg.nullspace import GaugedSolver, Singularity, SkewSolver
from kktsolve.linalg.operators import Operator, Sparse
from kktsolve.linalg.refinement import with_refinement
from kktsolve.linalg.spacetime.kronecker import from_blocks
from kktsolve.linalg.spacetime.periodic import PeriodicSolver
from kktsolve.linalg.spacetime.time_steps import stepwise_solver
from kktsolve.model.interface import Model
from kktsolve.model.quantities import Parts
from kktsolve.model.records import AdjointPass, CostRoot, Structure
from kktsolve.model.traits import Traits
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.state_solvers import SpatialSolver, stage_solver
from kktsolve.problem import spaces
from kktsolve.problem.expressions import differentiates
from kktsolve.problem.functionals import Composite, Rate, existing_rates, of_kind
from kktsolve.runtime.heap import compacted
from kktsolve.runtime.parallel import Array, first_found, locate_largest, weighted_norm

_FIRST_PERIOD_RTOL = 1e-4


class FormModel(Model):
    def __init__(self, discrete: Discretisation, prefix: str) -> None:
        super().__init__(prefix, discrete.assembly.heartbeat)
        self.discrete, self.comm = discrete, discrete.partition.world
        self.mesh = spaces.mesh_of(discrete.state.function)
        self.state_size = discrete.states.size
        self.slots, self.time_comm = len(discrete.state.segment.slots), discrete.partition.time
        self.slots_per_step = discrete.partition.stages
        self.layouts = discrete.states, discrete.control_layout, discrete.adjoints
        self.control_weights = np.concatenate([control.in_time(control.weights) for control in discrete.controls])
        self.pointwise_weights = np.concatenate(
            [np.zeros(0), *(np.outer(c.weights, self._in_time(c.segment.slots)).ravel() for c in discrete.constraints)]
        )
        self.pointwise_leeway = np.array([each.inequality.leeway for each in discrete.constraints])
        integrals = discrete.statement.integrals
        self.integral_names = list(integrals)
        self.integral_lower = np.array([integral.lower for integral in integrals.values()])
        self.integral_upper = np.array([integral.upper for integral in integrals.values()])
        self.guess = [unknown.read() for unknown in discrete.unknowns]
        sides = zip(*(control.bounds() for control in discrete.controls), strict=True)
        self.lower, self.upper = (compacted(np.concatenate(side)) for side in sides)
        self.sparsity = compacted(np.concatenate([control.sparsity() for control in discrete.controls]))
        self._forms = Forms(discrete, OperatorCache(discrete.assembly.shared_cache))

    def _in_time(self, slots: range) -> Array:
        return self.discrete.scheme.interval_lengths[slots.start : slots.stop]

    @property
    def unknowns(self) -> int:
        return 2 * self.discrete.states.global_size + self.discrete.control_layout.global_size

    def control_guess(self) -> Array:
        discrete = self.discrete
        pairs = zip(discrete.controls, self.guess[1:], strict=True)
        u = discrete.control_layout.spread({control.segment: control.unknowns_of(values) for control, values in pairs})
        return np.clip(u, self.lower, self.upper)

    def state_guess(self, u: Array | None) -> Array:
        discrete, is_stationary = self.discrete, self.discrete.partition.points == 1
        y = self.nullspace.normalised(
            discrete.states.spread({discrete.state.segment: self._first_state[discrete.free]})
        )
        if u is not None and not (is_stationary or self.traits.is_linear_quadratic):
            # A trajectory that is constant in time is a poor place to linearise.
            with suppress(SolveFailure):
                return self.simulate(u, y, 1e-4)
        return y

    @cached_property
    def spatial_weights(self) -> Array:
        return self.discrete.state_weights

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
    def traits(self) -> Traits:  # type: ignore[override]
        discrete = self.discrete
        return self._traits(
            is_linear_quadratic=self._is_linear_quadratic(),
            **self._convexity(),
            is_transient=discrete.partition.points > 1,
            is_periodic=discrete.partition.is_periodic,
            has_time_ranks=self.time_comm.size > 1,
            has_lasting_field=any(map(discrete.is_lasting_field, discrete.controls)),
            has_coefficient=self._has_coefficient(),
            acts_on_derivatives=self._acts_on_derivatives(),
        )

    @cached_property
    def parts(self) -> Parts:  # type: ignore[override]
        return parts_of(self.discrete, self.state_weights, self.control_weights, self.pointwise_weights)

    def _is_linear_quadratic(self) -> bool:
        discrete = self.discrete
        constraints = [
            *discrete.equations,
            *(constraint.term for constraint in discrete.constraints),
            *discrete.integrals,
        ]
        is_polynomial = not any(each.is_piecewise for each in (*discrete.costs, *constraints))
        return is_polynomial and all(c.is_quadratic for c in discrete.costs) and all(c.is_linear for c in constraints)

    def _convexity(self) -> dict[str, bool]:
        discrete, statement = self.discrete, self.discrete.statement
        discrete.clock.set_scenario()
        rules = Convexity([*statement.unknowns, *existing_rates(statement.unknowns)], discrete.clock.terminals)
        objectives = statement.functionals[: len(statement.functionals) - len(statement.integrals)]
        has_convex_objective = all(Known.CONVEX in rules.of_functional(each) for each in objectives)
        is_convex = has_convex_objective and all(
            each.is_linear and not each.is_piecewise for each in discrete.equations
        )
        is_convex = is_convex and all(Known.CONVEX in rules.of(each.expression) for each in statement.inequalities)
        for each in statement.integrals.values() if is_convex else ():
            known = rules.of_functional(each.form)
            is_convex &= (each.upper == np.inf or Known.CONVEX in known) and (
                each.lower == -np.inf or Known.CONCAVE in known
            )
        return {"has_convex_objective": has_convex_objective, "is_convex": is_convex}

    def _has_coefficient(self) -> bool:
        state, *controls = self.discrete.unknowns
        return any(
            set(jacobian.variables) & set(controls)
            for term in self.discrete.equations
            for _, jacobian in term.residual.by_each([state])
        )

    def _acts_on_derivatives(self) -> bool:
        discrete = self.discrete
        fields = [variable for variable in discrete.unknowns[1:] if isinstance(variable, Field)]
        slopes = [slope.compiled.form for term in discrete.equations for _, slope in term.root.by_each(fields)]
        return any(differentiates(slope, discrete.adjoint.function) for slope in slopes)

    @cached_property
    def cost_roots(self) -> dict[int, CostRoot]:
        discrete, roots = self.discrete, {}
        for prior in discrete.priors if self.time_comm.size == 1 else ():
            index = discrete.unknowns.index(prior.control) - 1
            kept = np.flatnonzero(discrete.controls[index].kept)
            roots[index] = CostRoot(prior.root.submatrix(kept, kept), prior.masses[kept])
        return roots

    def control_levels(self) -> list[Level | None]:
        return [
            control_level(c.space, c.kept) if isinstance(c.variable, Field) else None for c in self.discrete.controls
        ]

    @cached_property
    def singularity(self) -> Singularity:  # type: ignore[override]
        limits = self.lower, self.upper
        return singularity(self.discrete, self._first_state[self.discrete.free], self.control_guess(), limits)

    @property
    def _first_state(self) -> Array:
        return self.discrete.initial if self.traits.is_transient else self.guess[0]

    @cached_property
    def level(self) -> Level:  # type: ignore[override]
        discrete = self.discrete
        basis = self.nullspace.basis
        make = partial(level_of, discrete.state.space, discrete.free, discrete.multiplier_fields, basis)
        return discrete.assembly.shared_cache(("level", len(basis)), make)

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        return structure_of(self.discrete)

    @cached_property
    def stepper(self) -> Stepper:
        level, prefix, (nullspace, _, _, is_skew) = self.level, f"{self.prefix}state_", self.singularity

        state = self.discrete.state
        jacobians = [each for term in self.discrete.equations for _, each in term.residual.by_each([state])]
        differs = any(each.uses_scenario or state in each.variables for each in jacobians)
        is_one_of_many = differs and bool(self.discrete.clock.scenario) and not self.traits.is_transient
        is_frequent = self.traits.is_transient or bool(self.discrete.clock.scenario)

        def solver(matrix: Sparse) -> LinearSolver:
            # In parallel, the factors and matrices of earlier Newton steps stay until all ranks free them together.
            collect_garbage(matrix.comm)
            plain = with_refinement(
                SpatialSolver(matrix, level, prefix, None, is_one_of_many, is_frequent), matrix, prefix
            )
            return SkewSolver(plain, matrix, nullspace) if is_skew else plain

        join = partial(stage_solver, level, prefix, None)
        return Stepper(self.discrete, self.spatial_weights, level.components, nullspace, solver, join)

    def solver_for(self, operator: Operator) -> LinearSolver:
        cache = self.stepper.cache()
        sweeps = GaugedSolver(stepwise_solver(operator, cache), self.nullspace)
        if not self.traits.is_periodic:
            return sweeps
        gauge = partial(GaugedSolver, nullspace=self.nullspace.at(0))
        return PeriodicSolver(operator, sweeps, cache, gauge, f"{self.prefix}periodic_")

    def at(self, y: Array, u: Array) -> FormPoint:
        return FormPoint(self, self._forms, y, u)

    def cheaply_at(self, y: Array, u: Array) -> FormPoint:
        return MatrixPoint(self, self._origin, y, u) if self.traits.is_linear_quadratic else self.at(y, u)

    @cached_property
    def _origin(self) -> FormPoint:
        # A strong reference would form a cycle, and keep all matrices until the next garbage collection.
        return FormPoint(proxy(self), self._forms, np.zeros(self.state_size), np.zeros(len(self.control_weights)))

    def simulate(self, u: Array, guess: Array, rtol: float, is_far: bool = False, scales: Array | None = None) -> Array:
        self.solves["state"] += 1
        weights = self.spatial_weights if scales is None else self.spatial_weights / scales[self.level.fields] ** 2
        collect_garbage(self.level.comm)
        if not self.traits.is_periodic:
            return self._step_through(u, guess, rtol, weights, is_far and self.discrete.partition.points == 1)
        is_linear = self.stepper.is_linear
        # One period takes a guess that may be constant in time to where Newton's method can start.
        start = guess if is_linear else self._step_through(u, guess, max(rtol, _FIRST_PERIOD_RTOL), weights)

        def residual(y: Array) -> Array:
            return self.nullspace.compatible(self.at(y, u).residual)

        in_time = np.outer(weights, self._in_time(self.discrete.state.segment.slots)).ravel()
        norm = partial(weighted_norm, self.comm, weights=in_time)
        return find_root(residual, lambda y: self.at(y, u).state_solver, norm, start, rtol, is_linear)

    def _step_through(self, u: Array, guess: Array, rtol: float, weights: Array, is_far: bool = False) -> Array:
        discrete, segment = self.discrete, self.discrete.state.segment
        parts = discrete.states.unpack(guess) | discrete.control_layout.unpack(u)
        states, time = parts[segment], self.time_comm
        correction = time.recv(source=time.rank - 1) if time.rank else np.zeros(segment.size)
        failure = correction if isinstance(correction, SolveFailure) else None
        if failure is None:
            if time.rank:
                states[segment.slots[0] - 1] += correction
            try:
                for step in (steps := discrete.partition.steps_of(segment.slots)):
                    # The guess is wrong here by about as much as it was one step earlier.
                    guessed = states[slots := discrete.partition.points_of(step)]
                    self.heartbeat("time step", step, steps[-1])
                    self.stepper.advance(step, parts, (guessed + correction).ravel(), rtol, is_far, weights)
                    correction = states[slots[-1]] - guessed[-1]
            except SolveFailure as error:
                failure = error
            self.stepper.last_solver = None
        if time.rank + 1 < time.size:
            time.send(failure or correction, time.rank + 1)
        if failure := first_found(time, failure):
            raise failure
        return discrete.states.pack(parts, summed=False)

    def adjoint_pass(
        self, u: Array, rtol: float, direction: Array | None = None, gauss_newton: bool = False
    ) -> AdjointPass:
        if self.discrete.partition.points == 1:
            return super().adjoint_pass(u, rtol)
        if self.discrete.constraints or self.discrete.misfits or self.discrete.integrals:
            raise ProblemError("memory_budget cannot be combined with constraints other than bounds, or observations.")
        statement = self.discrete.statement
        if (
            self.traits.is_periodic
            or of_kind(Rate, *statement.costs)
            or any(isinstance(f, Composite) for f in statement.functionals)
        ):
            raise ProblemError("memory_budget cannot be combined with a periodic state, a rate or an Integral.")
        if len(self.singularity.compatibility):
            raise ProblemError("memory_budget cannot be used where a control can make the equation incompatible.")
        return FormAdjointPass(self.stepper, u, rtol, direction, gauss_newton)

    def describe_pointwise(self, values: Array) -> str:
        discrete = self.discrete
        index, text = locate_largest(self.comm, values), None
        segment, node, slot = (None, 0, 0) if index is None else discrete.constraint_layout.locate(index)
        for constraint in discrete.constraints:
            inequality, is_mine = constraint.inequality, constraint.segment is segment
            place = spaces.describe_coefficient(inequality.space, constraint.nodes[node] if is_mine else None)
            what = f"the constraint '{inequality.name}'"
            if inequality.name == "state":
                what = f"the {'upper' if inequality.sign > 0 else 'lower'} state bound"
            when = f", t = {discrete.scheme.times[slot]:.6g}" * self.traits.is_transient
            text = f"{what} (component {inequality.component}){place}{when}" if is_mine else text
        return str(first_found(self.comm, text))
