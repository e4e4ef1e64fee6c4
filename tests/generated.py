"""Small problems drawn at random from many kinds, and their solution by plain Firedrake."""

import warnings
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import div, dot, ds, dx, grad, inner

import kktsolve as kkt

LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400, "mat_mumps_icntl_24": 1}
NEWTON = {"ksp_type": "preonly", "mat_type": "aij", "snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_stol": 1e-12, **LU}
TIMES = np.array([0, 0.2, 0.3, 0.5])


@dataclass(frozen=True)
class Recipe:
    cells: str
    levels: int
    state: str
    control: str
    element: str
    is_nonlinear: bool
    uses_parts: bool
    limit: str
    is_bounded: bool
    is_observed: bool
    scheme: str | None
    method: str

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)

        def pick(*choices):
            return choices[random.integers(len(choices))]

        state = pick("P1", "P1", "P2", "pair", "vector", "darcy", "stokes")
        is_primal = state not in ("darcy", "stokes")
        control = pick("source", "number", *(("flux", "dirichlet", "coefficient") if is_primal else ("dirichlet",)))
        control = "source" if (state, control) == ("darcy", "dirichlet") else control
        cells = pick("triangles", *(("intervals", "quadrilaterals") if is_primal else ()))
        elements = ("P1", "B2") if control in ("flux", "dirichlet") else ("P1", "DG0", "DG1", "B2")
        return cls(
            cells=cells,
            levels=pick(0, 1),
            state=state,
            control=control,
            element=pick(*(each for each in elements if each != "B2" or cells == "triangles")),
            is_nonlinear=pick(False, True),
            uses_parts=pick(False, True),
            limit=pick("none", "none", "state", "integral", "sparse"),
            is_bounded=pick(False, True),
            is_observed=pick(False, False, True),
            scheme=pick(None, None, "dG0", *(("cG1",) if is_primal else ())),
            method=pick("sqp", "sqp", "sqp", "semismooth-newton", "interior-point", "newton"),
        )


def _mesh(recipe, comm):
    if recipe.cells == "intervals":
        base = fd.UnitIntervalMesh(6, comm=comm)
    else:
        base = fd.UnitSquareMesh(3, 3, quadrilateral=recipe.cells == "quadrilaterals", comm=comm)
    return fd.MeshHierarchy(base, recipe.levels) if recipe.levels else [base]


def _state_space(kind, mesh):
    linear = fd.FunctionSpace(mesh, "CG", 1)
    return {
        "P1": lambda: linear,
        "P2": lambda: fd.FunctionSpace(mesh, "CG", 2),
        "pair": lambda: linear * linear,
        "vector": lambda: fd.VectorFunctionSpace(mesh, "CG", 1, dim=2),
        "darcy": lambda: fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "RT", 1),
        "stokes": lambda: fd.VectorFunctionSpace(mesh, "CG", 2) * linear,
    }[kind]()


class Generated:
    """The first component of the state is controlled and observed. ``change`` alters all kinds of data."""

    def __init__(self, recipe, comm=fd.COMM_WORLD):
        self.recipe, self.meshes = recipe, _mesh(recipe, comm)
        self.mesh = mesh = self.meshes[-1]
        self.x, self.t, self.load = fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.Constant(1.0)
        self.kappa, self.gain, self.upper, self.ceiling, self.fuel = map(fd.Constant, (1.0, 1.0, 1.5, 0.5, 0.05))
        self.target = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(0.3 + self.x[0] ** 2)
        families = {"P1": ("CG", 1), "DG0": ("DG", 0), "DG1": ("DG", 1), "B2": ("Bernstein", 2)}
        self.y = y = fd.Function(_state_space(recipe.state, mesh))
        self.u = u = fd.Function(
            fd.FunctionSpace(mesh, *(("R", 0) if recipe.control == "number" else families[recipe.element]))
        )
        self.first, self.start = y[0] if y.ufl_shape else y, fd.Function(y.function_space())
        # The objective may name the same component through a Function that shares its memory.
        seen = self.first
        if recipe.uses_parts:
            seen = y.sub(0).sub(0) if recipe.state == "stokes" else y.sub(0) if y.ufl_shape else y.subfunctions[0]
        self.where = ds(2) if recipe.control in ("flux", "dirichlet") else dx
        self.objective = (seen - self.target) ** 2 / 2 * dx + 0.05 * u**2 * self.where
        self.equation, self.mass = self._forms()
        self.bcs = self._conditions()
        self.sensors = np.array([[0.31, 0.42], [0.73, 0.6]])[:, : mesh.geometric_dimension]
        self.quantity = (1 + self.t) * seen - 2
        self.observations = kkt.Observations(self.sensors, [-1.5, -1.8], weights=0.1, of=self.quantity)

    def _forms(self):
        recipe, y, u, test = self.recipe, self.y, self.u, fd.TestFunction(self.y.function_space())
        v, acting = test[0] if y.ufl_shape else test, self.gain * (1 + self.t) * u
        diffusion = self.kappa * (fd.exp(acting / 4) if recipe.control == "coefficient" else 1)
        if recipe.state == "stokes":
            (w, p), (z, q) = fd.split(y), fd.split(test)
            form, mass = diffusion * inner(grad(w), grad(z)) - p * div(z) - q * div(w), dot(w, z)
        elif recipe.state == "darcy":
            (p, w), (q, z) = fd.split(y), fd.split(test)
            form, mass = dot(w, z) / diffusion - p * div(z) + q * div(w), p * q
        else:
            form, mass = diffusion * inner(grad(y), grad(test)) + inner(y, test), inner(y, test)
            form += (0.5 * y[1] * v - y[0] * test[1]) if y.ufl_shape else 0
        form += (fd.sinh(self.first) if recipe.is_nonlinear else 0) * v - self.load * (0.5 + self.x[0]) * v
        sources = {"source": acting * v * dx, "number": acting * self.x[0] * v * dx, "flux": acting * v * ds(2)}
        return form * dx - sources[recipe.control] if recipe.control in sources else form * dx, mass * dx

    def _conditions(self):
        space, kind, value = self.y.function_space(), self.recipe.state, self.gain * (1 + self.t) * self.u
        is_controlled = self.recipe.control == "dirichlet"
        if kind == "darcy":
            return []
        if kind == "stokes":
            side = fd.as_vector([value if is_controlled else 0, self.t + self.x[1] * (1 - self.x[1])])
            return [fd.DirichletBC(space.sub(0), side, 2), fd.DirichletBC(space.sub(0), 0, (1, 3, 4))]
        first = space.sub(0) if space.value_shape else space
        return [fd.DirichletBC(first, 0.1 * self.t, 1), *([fd.DirichletBC(first, value, 2)] if is_controlled else [])]

    def problem(self):
        recipe, limits = self.recipe, {}
        if recipe.limit == "state":
            limits["constraints"] = kkt.PointwiseConstraint(
                self.first - self.ceiling, space=self.target.function_space()
            )
        if recipe.limit == "integral":
            limits["constraints"] = kkt.IntegralConstraint(self.u * self.where, upper=self.fuel)
        arguments = {
            **{name: getattr(self, name) for name in ("objective", "equation", "bcs")},
            **{"state": self.y, "control": self.u, **limits},
            "sparsity": 0.01 * self.gain if recipe.limit == "sparse" and recipe.element in ("P1", "DG0") else 0,
            "control_bounds": (-1, self.upper) if recipe.is_bounded else None,
            "observations": self.observations if recipe.is_observed else None,
        }
        if recipe.scheme is None:
            return kkt.Problem(**arguments)
        data = {self.load: lambda t: 1 - t}
        return kkt.TransientProblem(
            **arguments, mass=self.mass, times=TIMES, time=self.t, initial=self.start, scheme=recipe.scheme, data=data
        )

    def change(self):
        for constant in (self.kappa, self.gain, self.ceiling, self.fuel):
            constant.assign(1.3 * float(constant))
        self.upper.assign(0.7)
        self.target.assign(0.8 * self.target)
        self.observations.points[0] += 0.1
        if self.recipe.state not in ("stokes", "darcy"):
            self.start.assign(0.05)
            self.bcs[0].set_value(0.2 * self.t + 0.05)
        for mesh in self.meshes:
            mesh.coordinates.assign(1.2 * mesh.coordinates)
        return self

    def simulate(self, controls):
        """Return the objective and the largest excess of a constraint for some controls, and leave the last state."""
        if self.recipe.scheme is None:
            self.u.assign(controls[0])
            self._solve(self.equation)
            return self._figures([self._terms()], [1.0])
        steps, is_trapezoidal = np.diff(TIMES), self.recipe.scheme == "cG1"
        controls = controls if is_trapezoidal else [controls[0], *controls]
        self.y.assign(self.start)
        self._at(0, controls[0])
        terms, step = [self._terms()], fd.Constant(0.0)
        for point, length in enumerate(steps, start=1):
            step.assign(length / (1 + is_trapezoidal))
            known = fd.assemble(self.mass)
            if is_trapezoidal:
                known.assign(known - float(step) * fd.assemble(self.equation))
            self._at(point, controls[point])
            # Distinct metadata keeps each form's own quadrature rule.
            mass = fd.Form([i.reconstruct(metadata={"quadrature_degree": 6}) for i in self.mass.integrals()])
            self._solve(mass + step * self.equation - known)
            terms.append(self._terms())
        weights = np.append(0, steps)
        return self._figures(terms, (weights + np.append(steps, 0)) / 2 if is_trapezoidal else weights)

    def _at(self, point, control):
        self.t.assign(TIMES[point]), self.load.assign(1 - TIMES[point]), self.u.assign(control)

    def _solve(self, residual):
        fd.solve(residual == 0, self.y, self.bcs, solver_parameters=NEWTON)

    def _terms(self):
        nodal = fd.Function(self.target.function_space()).interpolate(self.first - self.ceiling).dat.data_ro
        weights = fd.assemble(fd.TestFunction(self.u.function_space()) * self.where).dat.data_ro
        share = 1 / self.mesh.comm.size if self.recipe.control == "number" else 1
        l1 = self.mesh.comm.allreduce(share * float(np.ravel(weights) @ abs(np.ravel(self.u.dat.data_ro))))
        l1 /= fd.assemble(1 * dx(self.mesh)) if self.recipe.control == "number" else 1
        is_sparse = self.recipe.limit == "sparse" and self.recipe.element in ("P1", "DG0")
        objective = fd.assemble(self.objective) + 0.01 * float(self.gain) * l1 * is_sparse
        return objective, fd.assemble(self.u * self.where), max(self.mesh.comm.allgather(nodal.max(initial=-1)))

    def _figures(self, terms, weights):
        objectives, amounts, peaks = np.transpose(terms)
        objective = objectives @ weights
        if self.recipe.is_observed:
            exact = fd.Function(fd.FunctionSpace(self.mesh, "DG", 2)).interpolate(self.quantity)
            readings = fd.PointEvaluator(self.mesh, self.observations.points).evaluate(exact)
            objective += 0.1 / 2 * np.sum((np.ravel(readings) - self.observations.values.ravel()) ** 2)
        excesses = {"state": peaks[len(peaks) > 1 :].max(), "integral": amounts @ weights - float(self.fuel)}
        return objective, excesses.get(self.recipe.limit, 0.0)


def solved(solver):
    with warnings.catch_warnings():
        # These problems are too small to say anything about preconditioners.
        warnings.filterwarnings("ignore", ".*Moving to", kkt.SolverWarning)
        return solver.solve()
