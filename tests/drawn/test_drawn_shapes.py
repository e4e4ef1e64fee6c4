"""Shapes among features drawn at random. Plain Firedrake judges each optimum on the mesh that it leaves."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from drawing import picked
from firedrake import Constant, Function, ds, dx, grad, inner
from mpi4py import MPI
from scipy.optimize import brentq

import kktsolve as kkt

FEATURES = {
    "degree": (1, 2),
    "reaction": (False, True),
    "wall": ("Dirichlet", "Robin"),
    "goal": ("most heat", "tracking", "readings"),
    "others": ("fixed", "sliding"),
    "area": ("equals", "upper"),
    "box": (False, False, True),
    "control": ("none", "none", "field", "number"),
    "cap": (False, False, False, True),
    "scenarios": (False, False, False, True),
    "scheme": (None, None, None, "dG0", "cG1"),
    "method": ("sqp", "sqp", "sqp", "semismooth-newton", "newton"),
    "solver": (None, None, "direct", "nested"),
}
MOVING, OTHERS = (2, 4), (1, 3)
TIMES, GAINS, SENSORS, READINGS = (0, 0.2, 0.4), (0.8, 1.2), np.array([(0.3, 0.5), (0.6, 0.2)]), np.array([0.6, 0.5])


class Case:
    """A quarter of a heated section. Lengths, temperatures and the objective each have a unit."""

    def __init__(self, r, length=1.0, heat=1.0, price=1.0):
        self.r, self.length, self.heat, self.price = r, length, heat, price
        for mesh in fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, diagonal="crossed"), 1):
            mesh.coordinates.dat.data[:] *= length
        self.mesh, V, L = mesh, fd.FunctionSpace(mesh, "P", r.degree), Constant(length)
        self.y, self.gain, self.x = Function(V), Constant(1.0), fd.SpatialCoordinate(mesh) / L
        self.u = Function(fd.FunctionSpace(mesh, *(("R", 0) if r.control == "number" else ("P", 1))))
        y, v, u = self.y / Constant(heat), fd.TestFunction(V), self.u if r.control != "none" else 0
        self.mass = y * v / L**2 * dx
        source = self.gain * (2 + self.x[0]) + u - (y**3 if r.reaction else 0)
        self.equation = (inner(grad(y), grad(v)) - source * v / L**2) * dx
        self.equation += 8 * y * v / L * ds(MOVING) if r.wall == "Robin" else 0
        self.bcs = [fd.DirichletBC(V, 0, MOVING)] if r.wall == "Dirichlet" else []
        gain = {"most heat": -y, "tracking": (y - 1 + self.x[1] / 2) ** 2 - 1, "readings": -y / 4}[r.goal]
        self.objective = Constant(price) * ((gain + 0.1 * u**2) / L**2 * dx + 0.05 / L * ds(MOVING, domain=mesh))

    def problem(self):
        r, length, heat = self.r, self.length, self.heat
        box = (None, (1.05 * length, None)) if r.box else None
        shape = kkt.Shape(self.mesh, MOVING, sliding=OTHERS * (r.others == "sliding"), box=box, remesh=False)
        area = kkt.IntegralConstraint(
            1 * dx(self.mesh), **{r.area: 0.9 * length**2}, terminal=bool(r.scheme), name="area"
        )
        arguments = {
            "objective": self.objective,
            "equation": self.equation,
            "state": self.y,
            "bcs": self.bcs,
            "constraints": [area],
            "state_bounds": (None, 0.7 * heat) if r.cap else None,
            "scenarios": {self.gain: GAINS} if r.scenarios else None,
        }
        if r.goal == "readings":
            arguments["observations"] = kkt.Observations(
                length * SENSORS, heat * READINGS, weights=self.price / heat**2
            )
        role = "parameters" if r.scheme else "control"
        arguments |= {role: shape} if r.control == "none" else {role: [shape, self.u], f"{role[:9]}_bounds": (-1, 0.5)}
        if r.scheme:
            return kkt.TransientProblem(**arguments, mass=self.mass, times=TIMES, initial=0, scheme=r.scheme)
        return kkt.Problem(**arguments)

    def solve(self):
        r = self.r
        is_direct = r.solver == "direct" and r.method != "newton"
        options = {"preconditioner": "direct" if is_direct else None, "nested": r.solver == "nested"}
        return kkt.solve(self.problem(), r.method, rtol=1e-6, **options)

    def _states(self):
        """Yield the weight of each time point in the objective, with its state in place."""
        if not self.r.scheme:
            fd.solve(self.equation == 0, self.y, self.bcs, solver_parameters={"snes_rtol": 1e-12})
            yield 1
            return
        old, share = Function(self.y.function_space()), Constant(1 if self.r.scheme == "dG0" else 0.5)
        step = Constant(1 / TIMES[1]) * (self.mass - fd.replace(self.mass, {self.y: old})) + share * self.equation
        step += (1 - share) * fd.replace(self.equation, {self.y: old})
        self.y.assign(0)
        for _ in TIMES[1:]:
            yield TIMES[1] * (1 - float(share))
            old.assign(self.y)
            fd.solve(step == 0, self.y, self.bcs, solver_parameters={"snes_rtol": 1e-12})
            yield TIMES[1] * float(share)

    def simulated(self):
        """Return the objective of the present mesh and control."""
        values = []
        for gain in GAINS if self.r.scenarios else [1]:
            self.gain.assign(gain)
            values.append(sum(weight * fd.assemble(self.objective) for weight in self._states()))
            if self.r.goal == "readings":
                found = fd.PointEvaluator(self.mesh, self.length * SENSORS).evaluate(self.y) / self.heat
                values[-1] += self.price / 2 * ((found - READINGS) ** 2).sum()
        return np.mean(values)


@pytest.mark.costly
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))])
def test_a_drawn_shape_is_a_minimum_for_plain_firedrake_in_any_units(seed):
    r = SimpleNamespace(**picked(FEATURES, [2, seed]))
    r.goal = "tracking" if r.scheme and r.goal == "readings" else r.goal
    print(r)
    case, other = Case(r), Case(r, length=1e-3, heat=300.0, price=1e5)
    result = case.solve()
    assert not result.verification.not_checked and case.simulated() == pytest.approx(result.objective, rel=1e-5)
    assert other.solve().objective / other.price == pytest.approx(result.objective, rel=1e-4)

    # No bulge that keeps the area may gain, unless a box or a cap forbids it.
    points, area, (size, swell) = case.mesh.coordinates, 1 * dx(case.mesh), (Constant(0.0), Constant(0.0))
    best, wanted = points.copy(deepcopy=True), fd.assemble(area)
    a, b = (best[i] / Constant(best.comm.allreduce(best.dat.data_ro[:, i].max(), MPI.MAX)) for i in range(2))

    def excess(value):
        swell.assign(value)
        points.assign(Function(best).interpolate(best * (1 + a * b * (size * b + swell))))
        return fd.assemble(area) - wanted

    for each in () if r.box or r.cap else (-0.1, 0.1):
        size.assign(each)
        excess(brentq(excess, -0.2, 0.2))
        assert case.simulated() > result.objective
