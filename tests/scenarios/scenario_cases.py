"""Problems with scenarios whose optima are known."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner, pi, sin
from support import Mode, square

import kktsolve as kkt

KAPPAS = [0.5, 1, 1.5, 2]


def diffusion_arguments(refine=1, alpha=1e-4, kappas=KAPPAS, ensemble=None):
    V = fd.FunctionSpace(square(refine, comm=ensemble.comm if ensemble else fd.COMM_WORLD), "P", 1)
    y, u, v, kappa = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(7.0)
    a, b = fd.SpatialCoordinate(V.mesh())
    return {
        "objective": ((y - 2 * sin(pi * a) * sin(pi * b)) ** 2 + alpha * u**2) / 2 * dx(degree=4),
        "equation": (kappa * inner(grad(y), grad(v)) - u * v) * dx,
        "state": y,
        "control": u,
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
        "scenarios": {kappa: kappas},
        "ensemble": ensemble,
    }


def diffusion(refine=1, alpha=1e-4, kappas=KAPPAS, ensemble=None, **extra):
    return kkt.Problem(**diffusion_arguments(refine, alpha, kappas, ensemble), **extra)


class Modal:
    """Each scenario has the state u / (1 + κ · decay) along one mode, so that its objective is a parabola."""

    def __init__(self, ensemble=None):
        self.mode = mode = Mode(1, ensemble.comm if ensemble else fd.COMM_WORLD)
        self.y, self.u, v = fd.Function(mode.V), fd.Function(mode.V), fd.TestFunction(mode.V)
        self.kappa, self.target = fd.Constant(0.0), fd.Function(mode.V)
        self.kappas, self.heights = np.array([0.05, 0.1, 0.2, 0.3, 0.15]), np.array([1.0, 1.4, 0.7, 1.2, 2.0])
        self.arguments = {
            "objective": ((self.y - self.target) ** 2 + 0.02 * self.u**2) / 2 * dx,
            "equation": (self.kappa * inner(grad(self.y), grad(v)) + (self.y - self.u) * v) * dx,
            "state": self.y,
            "control": self.u,
            "scenarios": {self.kappa: self.kappas, self.target: [height * mode.shape for height in self.heights]},
            "ensemble": ensemble,
        }

    def objectives(self, amplitude):
        misses = amplitude / (1 + self.kappas * self.mode.decay) - self.heights
        return self.mode.square * (misses**2 + 0.02 * amplitude**2) / 2

    def optimum(self, weights, level):
        """Search for the least value of Rockafellar and Uryasev's form, which is convex."""

        def risk(amplitude):
            costs = self.objectives(amplitude)
            return min(t + weights @ (costs - t).clip(0) / sum(weights) / (1 - level) for t in costs)

        low, high = 0.0, 10.0
        for _ in range(100):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (low, right) if risk(left) < risk(right) else (left, high)
        return low, risk(low)
