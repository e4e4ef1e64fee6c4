"""No method ends at a maximum or a saddle point. Uniform solutions of −y″ + y = f(u) give the minima in closed form."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import square

import kktsolve as kkt
from kktsolve.optimisers.common import saddles

ALPHA = 0.1
# (a² − 1)² + α a² has a maximum at 0, and this minimum.
LEAST = ALPHA - ALPHA**2 / 4
METHODS = ["sqp", "interior-point", "newton", "lbfgs"]


def heated_by_a_square(element=("R", 0), mesh=None, **changes):
    mesh = mesh or fd.UnitIntervalMesh(8)
    V = fd.FunctionSpace(mesh, "P", 1)
    y, a, v = fd.Function(V), fd.Function(fd.FunctionSpace(mesh, *element)), fd.TestFunction(V)
    return {
        "objective": ((y - 1) ** 2 + ALPHA * a**2) * dx,
        "equation": (inner(grad(y), grad(v)) + (y - a**2) * v) * dx,
        "state": y,
        "control": a,
        **changes,
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [None, (0, 5), (-5, 0)])
def test_a_maximum_that_the_equation_makes_is_left(method, bounds):
    result = kkt.solve(kkt.Problem(**heated_by_a_square(control_bounds=bounds)), method)
    assert result.objective == pytest.approx(LEAST, rel=1e-8) and result.verification["curvature"] == 0


@pytest.mark.parametrize("bounds", [None, (0, 5)])
def test_kkt_solves_find_the_direction_in_a_large_problem(bounds, monkeypatch):
    monkeypatch.setattr(saddles.SearchOptions, "small", 0)
    monkeypatch.setattr(saddles.SearchOptions.__init__, "__defaults__", (25, 0, 3, (1e-3, 0.1, 1, 10), 100, 1e-8, 8))
    monkeypatch.setattr(saddles.curvature, "by_state_solves", None)
    result = kkt.solve(kkt.Problem(**heated_by_a_square(mesh=square(1, 4), control_bounds=bounds)))
    assert result.objective == pytest.approx(LEAST, rel=1e-8)


@pytest.mark.parametrize("method", ["sqp", "newton"])
@pytest.mark.parametrize("kind", ["pointwise", "integral", "scenarios", "time"])
def test_a_maximum_is_left_beside_other_features(kind, method):
    arguments, spare = heated_by_a_square(), fd.Constant(0.0)
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    arguments["equation"] += spare * v * dx
    extra, least = {
        "pointwise": ({"state_bounds": (None, 0.5)}, 0.25 + ALPHA / 2),
        "integral": ({"constraints": kkt.IntegralConstraint(y * dx, upper=0.5)}, 0.25 + ALPHA / 2),
        "scenarios": ({"scenarios": {spare: [-0.1, 0.1]}}, LEAST + 0.01),
        "time": ({"times": [0, 0.5, 1], "periodic": True}, LEAST),
    }[kind]
    result = kkt.solve((kkt.TransientProblem if kind == "time" else kkt.Problem)(**arguments, **extra), method)
    assert result.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_maximum_of_a_function_of_integrals_is_left(method):
    arguments = heated_by_a_square(("P", 1), control_bounds=(-1, 1))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    arguments["equation"] = (inner(grad(y), grad(v)) + (y - u) * v) * dx
    arguments["objective"] = ALPHA * kkt.Integral(u**2 * dx) - kkt.Integral(y * dx) ** 2
    assert kkt.solve(kkt.Problem(**arguments), method).objective == pytest.approx(ALPHA - 1, rel=1e-7)


def test_a_concave_direction_that_a_constraint_forbids_is_no_fault():
    arguments = heated_by_a_square(("P", 1))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    arguments["equation"] = (inner(grad(y), grad(v)) + (y - u) * v) * dx
    arguments["objective"] = ALPHA * kkt.Integral(u**2 * dx) - kkt.Integral(y * dx) ** 2
    result = kkt.solve(kkt.Problem(**arguments, constraints=kkt.IntegralConstraint(u * dx, equals=1)))
    assert result.objective == pytest.approx(ALPHA - 1, rel=1e-7) and not result.verification.not_checked


@pytest.mark.parametrize("method", ["sqp", "newton", "lbfgs", "reduced-sqp"])
def test_a_gradient_that_is_nan_at_the_first_guess_is_refused(method):
    arguments = heated_by_a_square(("P", 1))
    y, u = arguments["state"], arguments["control"]
    arguments["objective"] = kkt.Integral((y - 1) ** 2 * dx) + fd.sqrt(kkt.Integral(u**2 * dx))
    with pytest.raises(kkt.ProblemError, match="NaN"):
        kkt.solve(kkt.Problem(**arguments), method)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cost", "is_convex"),
    [
        (lambda y, u, c: (y - c) ** 4 + c * inner(grad(u), grad(u)), True),
        (lambda y, u, c: fd.exp(y + u) + fd.max_value(y - 1, 0) ** 2 + u * u / c, True),
        (lambda y, u, c: inner(grad(y) - grad(u), grad(y) - grad(u)), True),
        (lambda y, u, c: inner(grad(y) - grad(u), grad(y) + grad(u)), False),
        (lambda y, u, c: y**2 - c * u**2, False),
        (lambda y, u, c: y * u + u**2, False),
        (lambda y, u, c: (y**2 - 1) ** 2 + u**2, False),
        (lambda y, u, c: y**3 + u**2, False),
        (lambda y, u, c: (fd.SpatialCoordinate(y.function_space().mesh())[0] - 0.5) * y**2 + u**2, False),
    ],
)
def test_only_a_convex_problem_is_known_to_be_one(cost, is_convex):
    arguments = heated_by_a_square(("P", 1))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    arguments |= {"equation": (y - u) * v * dx, "objective": cost(y, u, fd.Constant(np.pi)) * dx}
    assert kkt.Problem(**arguments)._instance().model.traits.is_convex == is_convex
