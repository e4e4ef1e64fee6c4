"""The problem of a recipe as a user would write it, in the recipe's spellings and units."""

from functools import cache

import drawing as d
import firedrake as fd
import numpy as np
from firedrake import Constant, Function, conditional, grad, inner

import kktsolve as kkt


@cache
def _ensemble():
    return fd.Ensemble(fd.COMM_WORLD, 1)


@cache
def mesh_of(dimension, has_hierarchy, ranks):
    """Return a mesh whose cells are marked 7 left of 1/2, 8 between 1/4 and 3/4, and 9 between 1/2 and 3/4."""
    comm = {"all": fd.COMM_WORLD, "own": fd.COMM_SELF}.get(ranks) or _ensemble().comm
    size = 1 if has_hierarchy else 2
    plain = fd.UnitIntervalMesh(4 * size, comm=comm) if dimension == 1 else fd.UnitSquareMesh(4, size, comm=comm)
    x, cells = fd.SpatialCoordinate(plain)[0], fd.FunctionSpace(plain, "DG", 0)
    marks = [
        Function(cells).interpolate(conditional(each, 1, 0))
        for each in (x < 0.5, abs(x - 0.5) < 0.25, abs(x - 0.625) < 0.125)
    ]
    marked = fd.RelabeledMesh(plain, marks, [7, 8, 9])
    return fd.MeshHierarchy(marked, 1)[-1] if has_hierarchy else marked


@cache
def _submesh(mesh):
    return fd.Submesh(mesh, mesh.topological_dimension, 7)


def nodes_and_cells(recipe):
    coordinates = mesh_of(recipe.dimension, recipe.hierarchy, "own").coordinates
    return coordinates.dat.data_ro.reshape(-1, recipe.dimension).round(12), coordinates.cell_node_map().values


def _nodes(space):
    mesh = space.mesh()
    x = Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return x.dat.data_ro.reshape(-1, mesh.geometric_dimension).round(12)


def _at_rest(space, values):
    """Return the Function whose coefficients are a NumPy function of the nodes, which may be infinite."""
    nodes, function = _nodes(space), Function(space)
    function.dat.data_wo[:] = (
        values(nodes[:, 0], nodes.max(axis=1)) if values.__code__.co_argcount == 2 else values(nodes[:, 0])
    )
    return function


class Control:
    """A ``function`` in the user's units, its dimensionless ``value``, and the ``measures`` of its cost."""

    def __init__(self, kind, mesh, unit, is_static):
        self.kind, self.unit, self.is_static, self.is_number = kind, unit, is_static, kind in d.NUMBERS
        own = _submesh(mesh) if kind == "submesh" else mesh
        element = ("R", 0) if self.is_number else ("DG", 0) if kind in ("indicator", "coefficient") else ("P", 1)
        self.scalars = fd.FunctionSpace(own, *element)
        space = fd.VectorFunctionSpace(own, *element, dim=2) if kind in ("vector", "numbers") else self.scalars
        self.function = Function(space, name=kind)
        self.value, dx = self.function / Constant(unit), fd.dx(domain=mesh)
        self.parts = [self.value[0], self.value[1]] if self.value.ufl_shape else [self.value]
        self.measures = {
            "marked": [dx(7), dx(9)],
            "flux": [fd.ds(2, domain=mesh)],
            "dirichlet": [fd.ds(2, domain=mesh)],
        }.get(kind, [dx])
        if kind == "submesh":
            self.measures = [fd.Measure("dx", own, intersect_measures=[dx])]

    def field(self, values):
        return Constant(float(values(np.zeros(1))[0])) if self.is_number else _at_rest(self.scalars, values)


class Posed:
    def __init__(self, recipe, levels):
        r = self.r = recipe
        self.levels, self.ensemble = levels, _ensemble() if r.ensemble and fd.COMM_WORLD.size > 1 else None
        mesh = self.mesh = mesh_of(r.dimension, r.hierarchy, "group" if self.ensemble else "all")
        V, self.dx = fd.FunctionSpace(mesh, "P", 1), fd.dx(domain=mesh)
        self.V, cells, R = V, fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "R", 0)
        self.unit, self.offset, self.price = (
            (40.0, 293.0 * (r.boundary != "nullspace"), 1e-7) if r.units else (1.0, 0.0, 1.0)
        )
        self.z = Function({"scalar": V, "pair": V * V, "with number": V * R}[r.state], name="state")
        self.fields = [self.dimensionless(each) for each in fd.split(self.z)]
        self.y = self.dimensionless(self.z.subfunctions[0]) if r.alias else self.fields[0]
        units = (1e5, 1e-3) if r.units else (1.0, 1.0)
        self.controls = [Control(kind, mesh, *rest) for kind, *rest in zip(r.kinds, units, r.static, strict=False)]
        self.t, self.load, self.gain, self.most = Constant(0.0), Constant(1.0), Constant(1.0), Constant(d.UPPER)
        self.x, self.source = _at_rest(V, lambda x: x), _at_rest(V, lambda x: d.least_source(r) + x)
        self.kappa, self.left = Function(cells).assign(1), _at_rest(cells, lambda x: x < 0.5)
        self.arguments = {"state": self.z, "ensemble": self.ensemble, "constraints": []}
        for part in (self._equation, self._objective, self._controls, self._limits, self._scenarios):
            part()
        if r.scheme:
            self._time()
        if r.guess:
            for control in self.controls:
                control.function.assign(0.4 * control.unit)
        if not (r.scheme and r.initial == "state"):
            self.z.assign(self.offset + 0.3 * self.unit * r.guess)

    def dimensionless(self, field):
        return (field - Constant(self.offset)) / Constant(self.unit)

    def in_units(self, value):
        return Constant(self.offset) + Constant(self.unit) * value

    def listed(self, entries):
        return entries[:: -1 if self.r.reversed else 1]

    def _equation(self):
        r, dx, (y, *other), Z = self.r, self.dx, self.fields, self.z.function_space()
        (v, *n), first = fd.TestFunctions(Z), Z if r.state == "scalar" else Z.sub(0)
        kappa, mass, forms = self.kappa, y * v, []
        inside = (0 if r.boundary == "nullspace" else y) - self.gain * self.load * self.source
        bcs = [fd.DirichletBC(first, self.in_units(0.1 + self.t), 1)] * (r.boundary == "fixed")
        for control in self.controls:
            u, kind = control.parts[0], control.kind
            if kind == "coefficient":
                kappa = kappa * fd.exp(u / 2)
            elif kind in ("flux", "marked", "submesh"):
                forms.append(-u * v * (dx(8) if kind == "marked" else control.measures[0]))
            elif kind in ("dirichlet", "cubic"):
                bcs.append(fd.DirichletBC(first, self.in_units(u + u**3 / 3 if kind == "cubic" else u), 2))
            elif kind != "initial":
                inside -= (self.left * u if kind == "indicator" else u) + sum(
                    self.x * part for part in control.parts[1:]
                )
            mass -= 0.1 * u * v if kind == "capacity" else 0
        inside += y**3 if r.reaction == "cubic" else 0
        forms += [fd.max_value(y - 0.2, 0) ** 2 * v * dx(degree=1)] * (r.reaction == "switch")
        for w, test in zip(other, n, strict=True):
            inside, mass = inside + w / 2, mass + w * test
            forms.append(((inner(grad(w), grad(test)) if r.state == "pair" else 0) + (w - y) * test) * dx)
        size = Constant(self.unit if r.mass == "default" else 1e9 if r.units else 1.0)
        self.mass = size * mass * dx
        self.arguments["equation"] = size * sum(forms, (kappa * inner(grad(y), grad(v)) + inside * v) * dx)
        self.arguments["bcs"] = bcs[0] if len(bcs) == 1 and r.alias else self.listed(bcs)
        if r.boundary == "nullspace":
            self.arguments["nullspace"] = fd.VectorSpaceBasis(constant=True, comm=self.mesh.comm)

    def _square(self, control, value):
        inside = self.left * value**2 if control.kind == "indicator" else value**2
        return sum(inside * dz for dz in control.measures)

    def _objective(self):
        r, dx, price, first = self.r, self.dx, Constant(self.price), self.controls[0]
        cost = sum(self._square(control, control.value) for control in self.controls)
        if r.cost == "H1" and r.first in ("source", "vector", "capacity"):
            cost += 0.1 * inner(grad(first.value), grad(first.value)) * dx
        if r.cost == "rate":
            cost += 0.1 * self._square(first, kkt.rate(first.function) / Constant(first.unit))
        cost = price * d.ALPHA / 2 * cost
        misfit = price * (self.y - _at_rest(self.V, lambda x: 0.8 + x**2)) ** 2 / 2 * dx
        self.arguments["objective"] = {
            "form": lambda: cost + misfit,
            "Integral": lambda: kkt.Integral(cost) + kkt.Integral(misfit),
            "mean": lambda: kkt.Integral(cost) + price * (kkt.Integral(self.y * dx) - 1.2) ** 2,
        }.get(r.tracking, lambda: cost)()
        if r.tracking in ("terminal", "over time"):
            whole = price * (kkt.Integral(self.y * dx, over_time=True) - 0.9) ** 2
            self.arguments["terminal_objective"] = misfit if r.tracking == "terminal" else whole
        if r.tracking == "readings":
            is_plain = r.state == "scalar" and not r.alias
            columns = {"points": d.POINTS[:, : r.dimension], "times": np.array(d.READING_TIMES) if r.scheme else None}
            columns |= {"values": self.offset + self.unit * d.READINGS if is_plain else d.READINGS}
            columns |= {"weights": self.price * d.READING_WEIGHTS / (self.unit**2 if is_plain else 1)}
            columns |= {"scenario": np.arange(3) if r.scenarios == "readings" else None}
            parts = [
                kkt.Observations(
                    **{k: v[rows] for k, v in columns.items() if v is not None}, of=None if is_plain else self.y
                )
                for rows in ([slice(1), slice(1, 3)] if r.reversed else [slice(3)])
            ]
            self.arguments["observations"] = parts if r.reversed else parts[0]

    def _bounds(self, control):
        unit, by_component = control.unit, tuple(control.unit * (d.UPPER - 0.7 * i) for i in range(len(control.parts)))
        return d.LOWER * unit, {
            "number": lambda: d.UPPER * unit,
            "Constant": lambda: Constant(unit) * self.most,
            "Function": lambda: control.field(lambda x: unit * (d.UPPER - x)),
            "in time": lambda: Constant(unit) * (d.UPPER - self.t),
            "infinite entries": lambda: control.field(lambda x: np.where(x < 0.6, unit * d.UPPER, np.inf)),
            "by component": lambda: by_component if len(by_component) > 1 else by_component[0],
        }[self.r.bounds]()

    def _sparsity(self, control):
        beta = d.BETA * self.price / control.unit
        return {"number": beta, "Constant": Constant(beta)}.get(self.r.sparsity) or control.field(
            lambda x: beta * (1 + x)
        )

    def _controls(self):
        r = self.r
        for role, name, is_static in (("control", "control_bounds", False), ("parameters", "parameter_bounds", True)):
            if not (group := self.listed([each for each in self.controls if each.is_static == is_static])):
                continue
            is_alone = len(group) == 1 and r.pairs == "one pair"
            self.arguments[role] = group[0].function if is_alone else [each.function for each in group]
            if r.bounds != "none":
                pairs = [*map(self._bounds, group)]
                is_shared = not r.units and (
                    r.bounds in ("number", "Constant", "in time")
                    or (r.bounds == "by component" and len({len(each.parts) for each in group}) == 1)
                )
                by_side = tuple(map(list, zip(*pairs, strict=True))) if len(group) > 1 else pairs[0]
                spelling = {"one pair": pairs[0] if is_alone or is_shared else pairs, "by side": by_side}
                self.arguments["control_bounds" if all(r.static) and r.alias else name] = spelling.get(r.pairs, pairs)
            if r.sparsity != "none" and (not is_static or all(r.static)):
                weights = [*map(self._sparsity, group)]
                self.arguments["sparsity"] = weights[0] if is_alone else weights
        if r.control_bcs:
            self.arguments["control_bcs"] = fd.DirichletBC(self.controls[0].function.function_space(), 0, 1)

    def _state_bound(self, level):
        level = self.offset + self.unit * level
        return {
            "number": lambda: level,
            "Constant": lambda: Constant(level),
            "Function": lambda: Function(self.V).assign(level),
            "infinite entries": lambda: _at_rest(self.V, lambda x: np.where(x < 0.6, level, np.inf)),
            "infinite at first": lambda: conditional(self.t > 0.25, Constant(level), np.inf),
        }[self.r.level]()

    def _limits(self):
        r, dx, y, first, size = self.r, self.dx, self.y, self.controls[0], Constant(1e6 if self.r.units else 1.0)
        numbers = [part for control in self.controls if control.is_number for part in control.parts]
        heat, pointwise, integral = size * y * dx, kkt.PointwiseConstraint, kkt.IntegralConstraint

        def rate():
            value = kkt.rate(first.function) / Constant(first.unit)
            return value[0] if value.ufl_shape else value

        own = first.parts[0] * (self.left if first.kind == "indicator" else 1)
        makers = {
            "mixed": lambda c: pointwise(size * (y + 0.1 * first.value - c), name="mixed+"),
            "wall": lambda c: pointwise(size * (y - c), on=fd.ds(2), space=self.V),
            "total": lambda c: pointwise(size * (sum(numbers) - c), name="mixed-"),
            "rate": lambda c: pointwise(size * (-rate() - c)),
            "integral": lambda c: integral(kkt.Integral(heat) if r.alias else heat, upper=float(size * c)),
            "both sides": lambda c: integral(-heat, lower=-size * c, upper=100 * size, name="state_0"),
            "equals": lambda c: integral(size * own * first.measures[0], equals=size * c),
            "terminal": lambda c: integral(heat, lower=-np.inf, upper=size * (c + 0.1 * self.t), terminal=True),
            "by number": lambda c: integral(heat, upper=size * (c - 0.1 * self.controls[1].value)),
        }
        constraints = [makers[name](Constant(level)) for name, level in self.levels.items() if name != "state"]
        if r.idle:
            constraints.append(pointwise(y - 1e3, space=self.V) if r.reversed else integral(heat, upper=1e3 * size))
        self.arguments["constraints"] = (
            constraints[0] if len(constraints) == 1 and r.alias else self.listed(constraints)
        )
        if "state" in self.levels:
            upper = self._state_bound(self.levels["state"])
            self.arguments["state_bounds"] = None, upper if r.state == "scalar" else (upper, None)

    def _scenarios(self):
        r, cells = self.r, self.kappa.function_space()
        if r.scenarios == "none":
            return
        defects = [1 + size * _at_rest(cells, lambda _, farthest: farthest < 0.3) if size else 1 for size in d.DEFECTS]
        keys = {"local defect": {self.kappa: defects}, "bound": {self.most: d.UPPERS}}
        self.arguments["scenarios"] = keys.get(r.scenarios, {self.gain: np.array(d.GAINS)})
        self.arguments |= {"scenario_weights": d.WEIGHTS[r.weights], "risk": r.risk and kkt.CVaR(r.risk)}

    def _data(self):
        r, load, shape = self.r, self.load, _at_rest(self.V, lambda x: 0.5 + x)
        course = kkt.Trajectory(
            d.TIMES, [np.array([1 - t]) for t in d.TIMES], lambda values: Constant(values[0]), False
        )
        sources = {"expression": 1 - self.t, "function": lambda t: 1 - t, "Trajectory": course}
        entries = [(load, sources.get(r.data, [1 - t for t in d.TIMES]))]
        if "chained" in r.data or "read" in r.data:
            read = lambda t: Function(self.V).assign(float(load) * shape)  # noqa: E731
            entries.append((self.source, read if "read" in r.data else load * shape))
        if r.moving:
            entries.append((self.mesh.coordinates, self.mesh.coordinates.copy(deepcopy=True) * (1 + 0.4 * self.t)))
        return dict(entries[:: -1 if "reverse" in r.data else 1])

    def _time(self):
        r, level = self.r, self.offset + 0.2 * self.unit
        field = self.in_units(0.2 + 0.3 * self.x + (self.controls[1].value if r.second == "initial" else 0))
        initial = field if r.state == "scalar" else fd.as_vector([field, Constant(level)])
        if r.initial in ("Function", "state"):
            function = (self.z if r.initial == "state" else Function(self.z.function_space())).assign(level)
            function.subfunctions[0].interpolate(field)
            initial = function
        start = (
            {"periodic": True}
            if r.initial == "periodic"
            else {"initial": {"number": level, "Constant": Constant(level)}.get(r.initial, initial)}
        )
        self.arguments |= {
            "times": d.TIMES.tolist() if r.alias else d.TIMES,
            "time": self.t,
            "scheme": r.scheme,
            "data": self._data(),
            **start,
        }
        self.arguments |= {"mass": self.mass} if r.mass == "given" else {}

    def problem(self):
        return (kkt.TransientProblem if self.r.scheme else kkt.Problem)(**self.arguments)

    def values_in(self, result):
        """Return the dimensionless controls of all ranks, by number, time point, component and position."""
        values = {}
        for i, control in enumerate(self.controls):
            role = "parameters" if control.is_static else "control"
            given, found = self.arguments[role], getattr(result, role)
            found = found[given.index(control.function)] if isinstance(given, list) else found
            places = [()] if control.is_number else [tuple(node) for node in _nodes(control.scalars).round(9)]
            series = zip(found.times, found, strict=True) if isinstance(found, kkt.Trajectory) else [(0, found)]
            for time, function in series:
                k, rows = int(np.searchsorted(d.TIMES, time)), function.dat.data_ro.reshape(-1, len(control.parts))
                for place, row in zip(places, rows, strict=True):
                    values |= {(i, k, component, place): each / control.unit for component, each in enumerate(row)}
        return {key: value for part in fd.COMM_WORLD.allgather(values) for key, value in part.items()}
