"""The problem of a recipe in linear elements written out in NumPy, and solved by IPOPT. It uses nothing of kktsolve."""

from itertools import product

import casadi as ca
import drawing as d
import numpy as np

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0, "mu_strategy": "adaptive"}
_NEAR = 0.01


def _rule(dimension):
    """Return the barycentric points and the weights of a Gauss rule on a simplex, exact for degree 6."""
    x, w = (np.polynomial.legendre.leggauss(4) + np.array([[1], [0]])) / 2
    if dimension < 2:
        return (np.column_stack([1 - x, x]), w) if dimension else (np.ones((1, 1)), np.ones(1))
    a, b = np.repeat(x, 4), np.tile(x, 4) * (1 - np.repeat(x, 4))
    return np.column_stack([1 - a - b, a, b]), 2 * np.outer(w * (1 - x), w).ravel()


class Quadrature:
    """Matrices from the coefficients of linear and constant elements to their values at points in some simplices."""

    def __init__(self, nodes, simplices, rule=None):
        self.dimension = simplices.shape[1] - 1
        points, weights = rule or _rule(self.dimension)
        edges = nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]
        sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / max(self.dimension, 1)
        picks = np.eye(len(nodes))[simplices]
        self.weights, self.linear = np.outer(sizes, weights).ravel(), (points @ picks).reshape(-1, len(nodes))
        self.constant, self.x = np.repeat(np.eye(len(simplices)), len(weights), axis=0), self.linear @ nodes[:, 0]
        if self.dimension == nodes.shape[1]:
            slopes = np.linalg.inv(edges) @ (picks[:, 1:] - picks[:, :1])
            self.gradients = [self.constant @ slopes[:, axis] for axis in range(self.dimension)]


def times(matrix, vector):
    return ca.mtimes(ca.sparsify(ca.DM(matrix)), vector)


class Dense:
    def __init__(self, recipe, nodes, cells):
        r = self.r = recipe
        self.nodes, self.cells, self.x = nodes, cells, nodes[:, 0]
        self.centres, size = nodes[cells].mean(axis=1), cells.shape[1]
        self.inside = Quadrature(nodes, cells)
        self.midpoints = Quadrature(nodes, cells, (np.full((1, size), 1 / size), np.ones(1)))
        walls = [cell[self.x[cell] == 1] for cell in cells if (self.x[cell] == 1).sum() == size - 1]
        self.wall = Quadrature(nodes, np.array(walls))
        self.times = d.TIMES if r.scheme else np.zeros(1)
        self.last, self.is_periodic = len(self.times) - 1, bool(r.scheme) and r.initial == "periodic"
        self.weights = dict(enumerate(np.diff(self.times), 1)) if r.scheme else {0: 1.0}
        if r.scheme == "cG1":
            steps, self.weights = self.weights, {}
            for k, end in product(steps, (0, 1)):
                self.weights[self.home(k - end)] = self.weights.get(self.home(k - end), 0) + steps[k] / 2
        self.variables, self.equations, self.levels = [], [], {}
        self.shift = ca.MX.sym("shift")
        self.controls = [self._control(*pair) for pair in zip(r.kinds, r.static, strict=True)]
        self.scenarios = range(1 if r.scenarios == "none" else 3)
        self.states = [self._states(s) for s in self.scenarios]
        self.constraints = {name: self._constraint(name) for name in r.limits}
        self.inequalities = []
        self.objective = self._risk([self._objective(s) for s in self.scenarios]) + self._l1_cost()

    def home(self, k):
        return self.last if self.is_periodic and k == 0 else k

    def stretch(self, k):
        return 1 + 0.4 * self.times[k] * self.r.moving

    def variable(self, size, lower=-np.inf, upper=np.inf):
        self.variables.append((ca.MX.sym("x", size), *np.broadcast_arrays(lower, upper, np.zeros(size))[:2]))
        return self.variables[-1][0]

    def w(self, rule, k):
        return rule.weights * self.stretch(k) ** rule.dimension

    def region(self, kind):
        """Return the quadrature of a control's cost, the weight of each point in it, and the matrix of its values."""
        rule = self.wall if kind in ("flux", "dirichlet") else self.inside
        x = rule.constant @ self.centres[:, 0] if rule is self.inside else rule.x
        shares = {"indicator": x < 0.5, "submesh": x < 0.5, "marked": x < 0.75}
        values = rule.constant if kind in ("indicator", "coefficient") else rule.linear
        return rule, shares.get(kind, 1.0 + 0 * x), np.ones((len(x), 1)) if kind in d.NUMBERS else values

    def masses(self, kind, k):
        rule, shares, values = self.region(kind)
        return np.ones(1) if kind in d.NUMBERS else (self.w(rule, k) * ((shares > 0) | (kind == "indicator"))) @ values

    def places(self, kind):
        return (
            self.centres[:, 0] if kind in ("indicator", "coefficient") else np.zeros(1) if kind in d.NUMBERS else self.x
        )

    def _bounds(self, kind, component, moments):
        r, x = self.r, self.places(kind)
        upper = {
            "none": np.inf,
            "Function": d.UPPER - x,
            "in time": d.UPPER - max(moments),
            "infinite entries": np.where(x < 0.6, d.UPPER, np.inf),
            "by component": d.UPPER - 0.7 * component,
        }.get(r.bounds, min(d.UPPERS) if r.scenarios == "bound" else d.UPPER)
        return np.full(len(x), -np.inf if r.bounds == "none" else d.LOWER), upper + 0 * x

    def _control(self, kind, is_static):
        """Return for each time point the coefficients of each component."""
        slots = {}
        for k in [0] if is_static else self.weights:
            slots[k] = []
            for component in range(2 if kind in ("vector", "numbers") else 1):
                lower, upper = self._bounds(kind, component, self.times if is_static else self.times[k : k + 1])
                is_known = self.masses(kind, 0) < 1e-14
                is_known |= self.r.control_bcs and kind in ("source", "initial") and self.x == 0
                slots[k].append(self.variable(len(lower), np.where(is_known, 0, lower), np.where(is_known, 0, upper)))
        return {k: slots[0 if is_static else max(self.home(k), min(slots))] for k in range(self.last + 1)}

    def named(self, kind, k):
        return [each[k] for each, own in zip(self.controls, self.r.kinds, strict=True) if own == kind]

    def _dirichlet(self, k, has_begun=True):
        """Return the values that conditions give the nodes on both walls."""
        values = dict.fromkeys(np.flatnonzero(self.x == 0), 0.1 + self.times[k]) if self.r.boundary == "fixed" else {}
        wall = np.flatnonzero(self.x == 1).tolist()
        for (u,) in self.named("dirichlet", k):
            values |= {node: u[node] * has_begun for node in wall}
        for (a,) in self.named("cubic", k):
            values |= dict.fromkeys(wall, a + a**3 / 3)
        return values

    def _data(self, k, s):
        r, load = self.r, 1 - self.times[k]
        source = (d.least_source(r) + self.x) * (load if r.scheme and ("chained" in r.data or "read" in r.data) else 1)
        defect = d.DEFECTS[s] * (r.scenarios == "local defect") * (self.centres.max(axis=1) < 0.3)
        return 1 + defect, (d.GAINS[s] if r.scenarios in ("Constant", "readings") else 1) * load * source

    def _residuals(self, y, other, k, s):
        """Return the mass and the equation, tested with each basis function."""
        r, rule, w = self.r, self.inside, self.w(self.inside, k)
        (kappa, source), at = self._data(k, s), lambda u: times(rule.linear, u)

        def tested(values, rule=rule):
            return times(rule.linear.T * self.w(rule, k), values)

        def diffusion(field, factor):
            return sum(times(g.T * w, factor * times(g, field)) for g in rule.gradients) / self.stretch(k) ** 2

        kappa, x = ca.DM(rule.constant @ kappa), rule.constant @ self.centres[:, 0]
        regions = {"indicator": x < 0.5, "submesh": x < 0.5, "marked": abs(x - 0.5) < 0.25}
        inner, mass, equation = at(y) * (r.boundary != "nullspace") - rule.linear @ source, at(y), 0
        for kind, u in zip(r.kinds, (each[k] for each in self.controls), strict=True):
            own = times(self.region(kind)[2], u[0])
            if kind == "coefficient":
                kappa = kappa * ca.exp(own / 2)
            elif kind == "flux":
                equation -= tested(own, self.wall)
            elif kind not in ("dirichlet", "cubic", "initial"):
                inner -= own * (1.0 * regions.get(kind, 1))
                inner -= times(self.region(kind)[2], u[1]) * rule.x if len(u) > 1 else 0
            mass -= 0.1 * own if kind == "capacity" else 0
        inner += at(y) ** 3 * (r.reaction == "cubic")
        if r.reaction == "switch":
            equation += tested(ca.fmax(times(self.midpoints.linear, y) - 0.2, 0) ** 2, self.midpoints)
        if r.state == "scalar":
            return tested(mass), equation + diffusion(y, kappa) + tested(inner)
        seen = at(other) if r.state == "pair" else other * ca.DM.ones(len(w))
        own = (
            (tested(seen), diffusion(other, 1) + tested(seen - at(y)))
            if r.state == "pair"
            else (ca.dot(w, seen), ca.dot(w, seen - at(y)))
        )
        return ca.vertcat(tested(mass), own[0]), ca.vertcat(
            equation + diffusion(y, kappa) + tested(inner + seen / 2), own[1]
        )

    def _states(self, s):
        r, n = self.r, len(self.x)
        size = n + {"scalar": 0, "pair": n, "with number": 1}[r.state]
        has_parameter = r.second == "initial"
        start = np.full(size, 0.2)
        start[:n] += 0.3 * self.x * (r.initial in ("Function", "expression", "state"))
        unknown = [k for k in range(self.last + 1) if k or not r.scheme or has_parameter]
        z = {0: ca.MX(ca.DM(start))} | {k: self.variable(size) for k in unknown}
        z[0] = z[self.home(0)]
        terms = {k: self._residuals(z[k][:n], z[k][n:] if size > n else None, self.home(k), s) for k in z}
        for k in unknown:
            if not r.scheme:
                rows = terms[0][1]
            elif k:
                share, step = 0.5 if r.scheme == "cG1" else 1.0, self.times[k] - self.times[k - 1]
                rows = terms[k][0] - terms[k - 1][0] + step * (share * terms[k][1] + (1 - share) * terms[k - 1][1])
            else:
                gap = z[0] - start
                field = gap[:n] - self.named("initial", 0)[0][0]
                rows = ca.vertcat(
                    times(self.inside.linear.T * self.inside.weights @ self.inside.linear, field), gap[n:]
                )
            rows = ca.vertsplit(rows)
            for node, value in self._dirichlet(k, bool(k or r.scheme != "dG0" or r.static[0])).items():
                rows[node] = z[k][int(node)] - value
            # All scenarios have the same compatibility condition, which IPOPT must get only once.
            self.equations += rows[r.boundary == "nullspace" and s > 0 :]
        self.equations += [self.integral(z[0][:n], 0)] * (r.boundary == "nullspace")
        return {k: each[:n] for k, each in z.items()}

    def integral(self, y, k):
        return times(self.w(self.inside, k)[None] @ self.inside.linear, y)

    def _rates(self, k):
        """Return the step that ends at a time point, and the rate of each component of the first control on it."""
        step, u = self.times[k] - self.times[k - 1], self.controls[0]
        return step, [(now - then) / step for now, then in zip(u[k], u[k - 1], strict=True)]

    def _square(self, kind, u, k):
        rule, shares, values = self.region(kind)
        return sum(ca.dot(self.w(rule, k) * shares, times(values, each) ** 2) for each in u)

    def _cost(self, k):
        r = self.r
        cost = sum(self._square(kind, each[k], k) for kind, each in zip(r.kinds, self.controls, strict=True))
        for u in self.controls[0][k] if r.cost == "H1" and r.first in ("source", "vector", "capacity") else ():
            cost += (
                0.1
                * sum(ca.dot(self.w(self.inside, k), times(g, u) ** 2) for g in self.inside.gradients)
                / self.stretch(k) ** 2
            )
        return d.ALPHA / 2 * cost

    def _reading(self, y, point, k):
        corners = np.concatenate([np.ones((*self.cells.shape, 1)), self.stretch(k) * self.nodes[self.cells]], axis=2)
        shares = np.append(1, point[: self.nodes.shape[1]]) @ np.linalg.inv(corners)
        cell = shares.min(axis=1).argmax()
        return ca.dot(shares[cell], y[self.cells[cell].tolist()])

    def _objective(self, s):
        r, y = self.r, self.states[s]
        total = sum(weight * self._cost(k) for k, weight in self.weights.items())
        for k in range(1, self.last + 1) if r.cost == "rate" else ():
            step, rates = self._rates(k)
            ends = [k] if r.scheme == "dG0" else [self.home(k - 1), k]
            total += d.ALPHA / 20 * step * sum(self._square(r.first, rates, end) for end in ends) / len(ends)

        def misfit(k):
            gap = times(self.inside.linear, y[k] - (0.8 + self.x**2) + self.shift)
            return ca.dot(self.w(self.inside, k), gap**2) / 2

        if r.tracking == "terminal":
            return total + misfit(self.last)
        if r.tracking == "over time":
            return total + (sum(w * self.integral(y[k], k) for k, w in self.weights.items()) - 0.9 + self.shift) ** 2
        if r.tracking == "mean":
            return total + sum(w * (self.integral(y[k], k) - 1.2 + self.shift) ** 2 for k, w in self.weights.items())
        if r.tracking != "readings":
            return total + sum(weight * misfit(k) for k, weight in self.weights.items())
        for i in [s] if r.scenarios == "readings" else range(len(d.POINTS)):
            k, share = int(np.searchsorted(self.times, d.READING_TIMES[i] - 1e-9)) if r.scheme else 0, 0.0
            if r.scheme == "cG1":
                share = (self.times[k] - d.READING_TIMES[i]) / (self.times[k] - self.times[k - 1])
            seen = (1 - share) * self._reading(y[k], d.POINTS[i], k)
            seen += share * self._reading(y[k - 1], d.POINTS[i], k - 1) if share else 0
            total += d.READING_WEIGHTS[i] / 2 * (seen - d.READINGS[i] + self.shift) ** 2
        return total

    def _risk(self, objectives):
        weights = np.array(d.WEIGHTS[self.r.weights] or np.ones(len(objectives)), float)
        weights /= weights.sum()
        if self.r.risk is None:
            return sum(weight * each for weight, each in zip(weights, objectives, strict=True))
        level, counted = self.variable(1), np.flatnonzero(weights)
        excesses = self.variable(len(counted), 0)
        self.inequalities += [objectives[s] - level - excesses[i] for i, s in enumerate(counted)]
        return level + ca.dot(weights[counted], excesses) / (1 - self.r.risk)

    def _l1_cost(self):
        r, total = self.r, 0
        for kind, control, is_static in zip(r.kinds, self.controls, r.static, strict=True):
            if r.sparsity == "none" or (is_static and not all(r.static)):
                continue
            beta = d.BETA * (1 + self.places(kind) * (r.sparsity == "Function"))
            for k, weight in ({0: 1.0} if is_static else self.weights).items():
                for u in control[k]:
                    size = self.variable(u.numel(), upper=1e3)
                    self.inequalities += [u - size, -u - size]
                    total += weight * ca.dot(beta * self.masses(kind, k), size)
        return total

    def _constraint(self, name):
        """Return the values that one level is to limit from above."""
        r, steps, first = self.r, range(1, self.last + 1) if self.r.scheme else [0], self.controls[0]
        if name == "total":
            numbers = [
                (each, is_static)
                for each, kind, is_static in zip(self.controls, r.kinds, r.static, strict=True)
                if kind in d.NUMBERS
            ]
            return ca.vertcat(*(sum(sum(each[k]) for each, _ in numbers) for k in self.weights))
        if name == "rate":
            return ca.vertcat(*(-self._rates(k)[1][0] for k in steps))
        if name == "equals":
            rule, shares, values = self.region(r.first)
            shares = shares if r.first != "marked" else rule.constant @ self.centres[:, 0] < 0.5
            return sum(
                w * times((self.w(rule, k) * shares @ values)[None], first[k][0]) for k, w in self.weights.items()
            )
        values = []
        for y in self.states:
            whole = sum(weight * self.integral(y[k], k) for k, weight in self.weights.items())
            limited = np.flatnonzero(self.x < 0.6 if r.level == "infinite entries" else self.x < 2).tolist()
            values += {
                "state": lambda y=y, limited=limited: [
                    y[k][limited] for k in steps if r.level != "infinite at first" or self.times[k] > 0.25
                ],
                "mixed": lambda y=y: [y[k] + 0.1 * first[k][0] for k in steps],
                "wall": lambda y=y: [y[k][np.flatnonzero(self.x == 1).tolist()] for k in steps],
                "terminal": lambda y=y: [self.integral(y[self.last], self.last) - 0.1 * self.times[-1]],
                "by number": lambda whole=whole: [whole + 0.1 * self.controls[1][0][0]],
            }.get(name, lambda whole=whole: [whole])()
        return ca.vertcat(*values)

    def optimum(self):
        """Set each level between its value at the free optimum and at another point, and return the objective."""
        x, lower, upper = (
            f([each[i] for each in self.variables]) for i, f in enumerate((ca.vcat, np.concatenate, np.concatenate))
        )
        groups = [ca.vcat(self.equations), ca.vcat(self.inequalities), *self.constraints.values()]
        problem = {"x": x, "p": self.shift, "f": self.objective, "g": ca.vcat(groups)}
        solver = ca.nlpsol("dense", "ipopt", problem, {"ipopt": _OPTIONS, "print_time": False})
        sizes = [group.numel() for group in groups]

        def solved(shift, levels, near=None):
            ends = [(0, 0), (-np.inf, 0)] + [
                (levels[n] if n == "equals" else -np.inf, levels[n]) if levels else (-np.inf, np.inf)
                for n in self.constraints
            ]
            least, most = (np.repeat(side, sizes) for side in zip(*ends, strict=True))
            box = (lower, upper) if near is None else (np.fmax(lower, near - _NEAR), np.fmin(upper, near + _NEAR))
            found = solver(x0=0, p=shift, lbx=np.minimum(*box), ubx=box[1], lbg=least, ubg=most)
            assert solver.stats()["success"], solver.stats()["return_status"]
            values = np.split(found["g"].full().ravel(), np.cumsum(sizes))[2:-1]
            return float(found["f"]), dict(zip(self.constraints, map(max, values), strict=True))

        self._solved = solved
        objective, free = solved(0, {})
        if not self.constraints:
            return objective
        for name, value in solved(1, {})[1].items():
            self.levels[name] = (
                value if name == "equals" else np.ceil(20 * (value + max(free[name] - value, 0.02) / 2)) / 20
            )
        return solved(0, self.levels)[0]

    def optimum_near(self, values):
        """Return the least objective next to some controls, given by number, time point, component and position."""
        near = {}
        for i, (kind, control, is_static) in enumerate(zip(self.r.kinds, self.controls, self.r.static, strict=True)):
            points = self.centres if kind in ("indicator", "coefficient") else self.nodes
            places = [()] if kind in d.NUMBERS else [tuple(point) for point in points.round(9)]
            for k in [0] if is_static else self.weights:
                for component, variable in enumerate(control[k]):
                    near[id(variable)] = [values.get((i, k, component, place), np.nan) for place in places]
        parts = [near.get(id(variable), np.nan * lower) for variable, lower, _ in self.variables]
        return self._solved(0, self.levels, np.concatenate(parts))[0]
