"""What tells one problem from another, whatever the number of ranks.

Each part of a problem gives a digest of its structure, and groups of numbers. Those are compared with
a tolerance, since data that was computed in parallel differs in its last digits.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.unknowns.dirichlet import Applied
from kktsolve.fem.unknowns.weights import mass_form
from kktsolve.problem import spaces
from kktsolve.problem.bounds import FAR, uncapped
from kktsolve.problem.conditions import ancestry
from kktsolve.problem.expressions import components_of, is_symbolic
from kktsolve.problem.functionals import Composite, existing_rates
from kktsolve.problem.inference.observations import Observations
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.checksums import checksum
from kktsolve.runtime.parallel import Array, count, largest, summed

# Waves across the mesh, against which a Function is summed: long ones see where it is large, and short ones any detail.
_WAVES = 1.3, 4.1, 37.7, 101.9, 331.3, 1009.7
# From this format on, a fingerprint does not depend on the order in which UFL has sorted operands.
CANONICAL_FROM = 5
_PRIORS_FROM = 6
_COMMUTATIVE = ufl.classes.Sum, ufl.classes.Product, ufl.classes.Inner
# Data are told apart by so many digits when operands are sorted.
_DIGITS = 5


def _hashed(words: Sequence[str]) -> str:
    return hashlib.sha256("|".join(words).encode()).hexdigest()[:16]


def _rounded(groups: Sequence[Sequence[float]]) -> str:
    sizes = [max(map(abs, group), default=0) or 1.0 for group in groups]
    shares = [
        (np.round(np.divide(group, size), _DIGITS) + 0.0).tolist() for group, size in zip(groups, sizes, strict=True)
    ]
    return f"{[f'{size:.{_DIGITS}e}' for size in sizes]}{shares}"


def _moderated(function: fd.Function) -> fd.Function:
    """Return a Function with an odd number in place of infinite entries, which would drown the others."""
    comm, values = spaces.comm_of(function), uncapped(internals.read(function))
    if not count(comm, is_infinite := np.isinf(values)):
        return function
    size, copy = np.pi * largest(comm, abs(values[~is_infinite])) or 1.0, function.copy(deepcopy=True)
    internals.write(copy, values.clip(-size, size))
    return copy


def _holds_numbers(terminal: Any) -> bool:
    return isinstance(terminal, fd.Constant) or spaces.is_real(terminal)


def _post_order(root: Any, operands: Mapping[Any, Sequence[Any]]) -> Iterator[Any]:
    """Yield each node once, after its ``operands``."""
    stack, seen = [(root, iter(operands[root]))], {root}
    while stack:
        child = next((each for each in stack[-1][1] if each not in seen), None)
        if child is None:
            yield stack.pop()[0]
        else:
            seen.add(child)
            stack.append((child, iter(operands[child])))


class _Describer:
    def __init__(self, discrete: Discretisation, version: int) -> None:
        statement, self.is_canonical = discrete.statement, version >= CANONICAL_FROM
        self.mesh, self.comm = statement.mesh, statement.mesh.comm
        clock = discrete.clock
        variables = [*statement.unknowns, *([] if clock.time is None else [clock.time]), *clock.data]
        variables += [*clock.scenario, *existing_rates(statement.unknowns)]
        self.names = {terminal: f"variable {index}" for index, terminal in enumerate(variables)}
        if self.is_canonical:
            self.names |= {each: f"rate of {self.names[each.of]}" for each in existing_rates(statement.unknowns)}
        self._integrals: dict[Any, Any] = {}
        points = internals.read(self.mesh.coordinates).reshape(-1, self.mesh.geometric_dimension).T
        self.corner = np.array([-largest(self.comm, -axis, -np.inf) for axis in points])
        self.extent = max(largest(self.comm, axis - low) for axis, low in zip(points, self.corner, strict=True))
        self._positions: dict[Any, Array] = {}
        self._checksums: dict[Any, list[float]] = {}

    def __call__(self, value: Any) -> list[Any]:
        self.words: list[str] = []
        self.numbers: list[list[float]] = []
        self._counts: dict[Any, int] = {}
        self._add(value)
        return [_hashed(self.words), *self.numbers]

    def _add(self, value: Any) -> None:
        self.words.append(type(value).__name__ if is_symbolic(value) else "")
        if isinstance(value, ufl.Form):
            self._add([(i.integral_type(), self._measure(i), i.integrand()) for i in value.integrals()])
        elif is_symbolic(value):
            self._expression(value)
        elif isinstance(value, ufl.Measure):
            self._add((value.integral_type(), self._measure(value)))
        elif isinstance(value, fd.DirichletBC):
            space = ancestry(value.function_space())[-1]
            marks = np.zeros(sum(spaces.field_sizes(space)))
            marks[Applied(value, space).fixed] = 1
            self.numbers.append(self._support(space, marks))
        elif isinstance(value, fd.VectorSpaceBasis):
            self._add(internals.basis_vectors(value))
        elif isinstance(value, Observations):
            self._add([value.points, value.values, value.weights, value.times])
            self.numbers += [] if value.covariance is None else [checksum(value.covariance)]
        elif isinstance(value, Composite) and self.is_canonical:
            self._integrals |= zip(value.numbers, zip(value.forms, value.over_time, strict=True), strict=True)
            self._add(value.outer)
        elif is_dataclass(value):
            self._add([getattr(value, entry.name) for entry in fields(value)])
        elif isinstance(value, np.ndarray):
            self.numbers.append(checksum(value))
        elif internals.is_space(value):
            self.words.append(str(value.ufl_element()))
        elif isinstance(value, Mapping | list | tuple | fd.MixedVectorSpaceBasis):
            for entry in value.items() if isinstance(value, Mapping) else value:
                self._add(entry)
            self.words.append("end")
        elif isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
            self.numbers.append([float(value)])
        else:
            self.words.append(str(value))

    def _expression(self, expression: Any) -> None:
        known: dict[Any, int] = {}
        operands = self._sorted_operands(expression) if self.is_canonical else None
        for node in _post_order(expression, operands) if operands else unique_post_traversal(expression):
            known[node] = len(known)
            own = operands[node] if operands else node.ufl_operands
            self.words.append(f"{type(node).__name__}{[known[operand] for operand in own]}")
            if isinstance(node, ufl.classes.MultiIndex):
                self.words += [str(i if isinstance(i, ufl.classes.FixedIndex) else self._count(i)) for i in node]
            elif isinstance(node, ufl.classes.ScalarValue):
                self.numbers.append([float(node)])
            elif node in self._integrals:
                self._add(self._integrals[node])
            elif isinstance(node, fd.Function | fd.Constant):
                self.words.append(str(node.ufl_element() if isinstance(node, fd.Function) else node.ufl_shape))
                self.words.append(self.names.get(node, ""))
                self.numbers += [] if node in self.names else self.groups(node)

    def groups(self, terminal: Any) -> list[list[float]]:
        """Return the numbers of a Function or Constant, in groups that are each compared at one scale."""
        values = self._checksums[terminal] = self._checksums.get(terminal) or self.values(terminal)
        return [[value] for value in values] if self.is_canonical and _holds_numbers(terminal) else [values]

    def _sorted_operands(self, expression: Any) -> dict[Any, list[Any]]:
        """UFL sorts a sum or a product by when its Functions were made, and by what its Constants held then."""
        keys: dict[Any, str] = {}
        operands = {}
        for node in unique_post_traversal(expression):
            own = operands[node] = list(node.ufl_operands)
            if isinstance(node, _COMMUTATIVE):
                own.sort(key=keys.__getitem__)
            keys[node] = _hashed([type(node).__name__, *map(keys.__getitem__, own), self._key(node)])
        return operands

    def _key(self, node: Any) -> str:
        if node in self._integrals:
            words, numbers, counts = self.words, self.numbers, self._counts
            structure, *groups = self(self._integrals[node])
            self.words, self.numbers, self._counts = words, numbers, counts
            return structure + _rounded(groups)
        if isinstance(node, fd.Function | fd.Constant):
            return self.names.get(node) or _rounded(self.groups(node))
        if isinstance(node, ufl.classes.MultiIndex):
            return str([int(i) if isinstance(i, ufl.classes.FixedIndex) else None for i in node])
        return str(float(node)) if isinstance(node, ufl.classes.ScalarValue) else ""

    def _count(self, index: Any) -> int:
        return self._counts.setdefault(index, len(self._counts))

    def _measure(self, integral: Any) -> list[Any]:
        """Return the settings of an integral or measure, and the moments of the marked part that it covers."""
        settings = {key: v if isinstance(v, str | int | tuple) else repr(v) for key, v in integral.metadata().items()}
        mesh = integral.ufl_domain() or self.mesh
        if isinstance(integral.subdomain_id(), str) and mesh is self.mesh:
            return sorted(settings.items())
        measure = ufl.Measure(integral.integral_type(), domain=mesh, subdomain_id=integral.subdomain_id())
        return [sorted(settings.items()), self._moments(1, [measure])]

    def _moments(self, density: Any, measures: Sequence[Any]) -> Array:
        x = (fd.SpatialCoordinate(measures[0].ufl_domain()) - fd.Constant(self.corner)) / fd.Constant(self.extent)
        slopes = [fd.Constant(row) for row in np.random.default_rng(0).normal(size=(3, len(self.corner)))]
        weighted = (density * (1 + fd.dot(slope, x)) ** 3 for slope in slopes)
        return np.array(
            [
                sum(
                    fd.assemble((fd.avg(f) if "interior" in dz.integral_type() else f) * dz(degree=6))
                    for dz in measures
                )
                for f in weighted
            ]
        )

    def _support(self, space: Any, marks: Array) -> list[float]:
        function = fd.Function(space)
        internals.write(function, marks)
        if spaces.is_nodal(space):
            return self.values(function)
        # The signs of such basis functions depend on the partition.
        x = fd.SpatialCoordinate(mesh := space[0].mesh()) - fd.Constant(self.corner)
        weight = fd.Constant(self.extent) + fd.dot(fd.Constant(np.sqrt(2 + np.arange(len(self.corner)))), x)
        squares = internals.read(fd.assemble(mass_form(space, [fd.dx(domain=mesh)], weight), diagonal=True))
        return [summed(self.comm, float(marks @ squares))]

    def values(self, terminal: Any) -> list[float]:
        """Return a norm, and then sums that are at most about as large."""
        if _holds_numbers(terminal):
            values = internals.read(terminal)
            return (values.clip(-FAR, FAR) if self.is_canonical else values).tolist()
        sums = np.zeros(1 + len(_WAVES))
        for number, field in enumerate(_moderated(terminal).subfunctions):
            space = field.function_space()
            for index, entry in enumerate(components_of(field)):
                if spaces.is_trace(space):
                    sums[:3] += abs(self._moments(entry, spaces.facet_measures(space.mesh())))
                elif "Quadrature" in spaces.scalar_element(space).family():
                    sums[0] += fd.assemble(entry**2 * fd.dx)
                else:
                    sums += self._sums(entry, space.mesh(), spaces.degree(space), 10 * number + index)
        return sums.tolist()

    def _sums(self, entry: Any, mesh: Any, degree: int, phase: int) -> Array:
        """Sum over the lattice of every cell, which no numbering of the mesh can change."""
        lattice = spaces.broken_lattice(mesh, degree)
        if lattice not in self._positions:
            nodes = (spaces.node_coordinates(lattice) - self.corner) / self.extent
            cells = nodes.reshape(-1, internals.nodes_per_cell(lattice), nodes.shape[1])
            self._positions[lattice] = (0.7 * cells + 0.3 * cells.mean(axis=1, keepdims=True)).reshape(nodes.shape)
        values, positions = internals.read(fd.Function(lattice).interpolate(entry)), self._positions[lattice]
        directions = np.random.default_rng(0).uniform(1, 2, (len(_WAVES), positions.shape[1]))
        own = [values @ np.cos(phase + wave * (positions @ d)) for wave, d in zip(_WAVES, directions, strict=True)]
        size, square, *sums = summed(self.comm, np.array([len(values), values @ values, *own]))
        return np.array([square**0.5, sums[0] / size**0.5, sums[1] / size**0.5, *sums[2:]])


def scenario_fingerprints(scenarios: Sequence[Discretisation], version: int) -> list[Any]:
    """Return what sets each of some scenarios apart."""
    describe, parts = _Describer(scenarios[0], version), []
    for discrete in scenarios:
        discrete.clock.set(0)
        parts.append([[*map(describe.values, discrete.clock.scenario)], describe(discrete.statement.observed)])
    return parts


def fingerprint(discrete: Discretisation, meshes: Sequence[Any], unknowns: int, version: int) -> dict[str, object]:
    statement, clock, evolution = discrete.statement, discrete.clock, discrete.statement.evolution
    clock.set(0)
    describe = _Describer(discrete, version)
    terminal, is_periodic = evolution and evolution.terminal_objective, discrete.partition.is_periodic
    initial = evolution.initial if evolution and not is_periodic else None
    structure, *numbers = describe([statement.equation, evolution and evolution.mass, statement.objective, terminal])
    parts = {
        "size": unknowns,
        "mesh": [describe.values(mesh.coordinates) for mesh in meshes[: None if describe.is_canonical else 1]],
        "times": [evolution and evolution.scheme, discrete.scheme.times.tolist(), *["periodic"] * is_periodic],
        "forms": structure,
        "data": numbers,
        "boundary and initial values": describe(
            [statement.conditions, statement.control_conditions, initial, statement.nullspace]
        ),
        "bounds": describe(statement.declared),
        "constraints": describe([statement.inequalities, statement.integrals]),
        "observations": describe(statement.observed),
        "quadrature": describe({key: v for key, v in fd.parameters["form_compiler"].items() if "quadrature" in key}),
    }
    parts |= {"prior": describe(statement.priors)} if version >= _PRIORS_FROM else {}
    in_time = []
    for point in range(len(clock.times) if clock.data else 0):
        clock.set(point)
        in_time.append([describe.values(target) for target in clock.data])
    # A source that passes through zero is compared at the size that it has at other times.
    return {**parts, "data in time": [np.ravel([row[i] for row in in_time]).tolist() for i in range(len(clock.data))]}
