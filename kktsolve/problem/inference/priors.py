"""Gaussian priors of control fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from kktsolve.errors import ProblemError
from kktsolve.problem import spaces, validation
from kktsolve.problem.expressions import as_expression, components_of

# The Robin condition that keeps the variance about even up to the boundary, with the constant that hIPPYlib takes from
# Daon and Stadler, "Mitigating the influence of the boundary on PDE-based covariance operators". On a line it
# follows from the Green's function.
_ROBIN = {1: 1 + 2**0.5, 2: 1.42}


@dataclass(eq=False)
class Matern:
    """Adds the negative log density of a Matérn field to the objective: ½ ‖L (control − mean)‖², for an elliptic L.

    Parameters
    ----------
    control
        A scalar Function in a continuous Lagrange space. In time it is one of the ``parameters``.
    deviation
        The standard deviation at each point: a number or a Constant.
    length
        The distance at which the correlation has fallen to about 0.14. It may also be one for each axis, or a
        symmetric matrix that has the lengths as its eigenvalues.
    mean
        A number, a Function or an expression.

    Examples
    --------
    >>> m = Function(FunctionSpace(SquareMesh(8, 8, 1000), "P", 1))
    >>> prior = kkt.Matern(m, deviation=1, length=400, mean=np.log(1e-4))
    """

    control: Any
    _: KW_ONLY
    deviation: Any
    length: Any
    mean: Any = 0

    @property
    def data(self) -> list[Any]:
        return [as_expression(each) for each in (self.deviation, self.length, self.mean)]

    def _numbers(self) -> tuple[float, np.ndarray]:
        """Return the present deviation, and the lengths as a matrix."""
        deviation, length, _ = self.data
        values = np.reshape([float(each) for each in components_of(length)], length.ufl_shape)
        dimension = spaces.mesh_of(self.control).geometric_dimension
        return float(deviation), values if values.ndim == 2 else values * np.eye(dimension)

    def operator(self, trial: Any, test: Any) -> ufl.Form:
        """Return L, after Lindgren, Rue and Lindström, "An explicit link between Gaussian fields and Gaussian Markov
        random fields". Its order is 2, which gives the smoothness 2 − d/2 in d dimensions."""
        mesh, (deviation, lengths) = spaces.mesh_of(self.control), self._numbers()
        dimension = mesh.topological_dimension
        smoothness = 2 - dimension / 2
        diffusion = lengths @ lengths / (8 * smoothness)
        volume = np.linalg.det(4 * np.pi * diffusion) ** (dimension / len(diffusion) / 2)
        size = fd.Constant((math.gamma(smoothness) / volume) ** 0.5 / deviation, name="prior_size")
        tensor, normal = fd.Constant(diffusion, name="prior_diffusion"), fd.FacetNormal(mesh)
        degree = 2 * spaces.degree(self.control.function_space())
        form = (
            size * (trial * test + fd.dot(tensor * fd.grad(trial), fd.grad(test))) * fd.dx(domain=mesh, degree=degree)
        )
        robin = _ROBIN[min(dimension, 2)]
        for measure in (dz for dz in spaces.facet_measures(mesh) if "exterior" in dz.integral_type()):
            form += size * fd.sqrt(fd.dot(tensor * normal, normal)) / robin * trial * test * measure(degree=degree)
        return form

    def check(self) -> None:
        space, mesh = self.control.function_space(), spaces.mesh_of(self.control)
        if space.value_shape or spaces.is_real(space) or not (spaces.is_nodal(space) and spaces.is_continuous(space)):
            raise ProblemError(f"A Matern prior needs '{self.control.name()}' in a scalar, continuous Lagrange space.")
        try:
            if any(map(spaces.varies_in_space, self.data[:2])) or self.data[2].ufl_shape:
                raise ValueError
            deviation, lengths = self._numbers()
            is_valid = 0 < deviation < np.inf and np.linalg.eigvalsh(lengths).min() > 0
            is_valid &= lengths.shape == (mesh.geometric_dimension,) * 2 and np.allclose(lengths, lengths.T, atol=0)
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ProblemError(
                "A Matern prior needs a scalar mean, a positive number as its deviation, and as its length a positive "
                "number, one for each axis, or a positive definite matrix."
            )
        if self.data[1].ufl_shape and mesh.topological_dimension < mesh.geometric_dimension:
            raise ProblemError("On a surface or a curve, a Matern prior has one length.")
        validation.check_mesh("prior", self.data[2], self.control)


def checked_priors(priors: Sequence[Any], lasting_controls: Sequence[fd.Function]) -> tuple[Matern, ...]:
    waiting = {*map(id, lasting_controls)}
    for prior in priors:
        if not isinstance(prior, Matern):
            raise ProblemError("prior must be a kktsolve.Matern, or a list of them.")
        if id(prior.control) not in waiting:
            raise ProblemError("Each prior needs a control of its own, which in time is one of the parameters.")
        waiting.remove(id(prior.control))
        prior.check()
    return tuple(priors)
