"""Numbers among the fields of a state."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, div, ds, dx, grad, inner, pi
from support import Mode, ensemble_if, least_squares, orders, square, stepping

import kktsolve as kkt

ALPHA, EIGENVALUE = 1e-4, 2 * np.pi**2


def mean_value(mesh, cost=lambda u: (u - 1) ** 2, **extra):
    V = fd.FunctionSpace(mesh, "P", 1)
    z, u = fd.Function(V * fd.FunctionSpace(mesh, "R", 0)), fd.Function(V)
    (y, multiplier), (v, w), (a, b) = fd.split(z), fd.TestFunctions(z.function_space()), fd.SpatialCoordinate(mesh)
    return kkt.Problem(
        objective=((y - cos(pi * a) * cos(pi * b) - 1) ** 2 + ALPHA * cost(u)) / 2 * dx(degree=4),
        equation=(inner(grad(y), grad(v)) + (multiplier - u) * v + y * w) * dx,
        state=z,
        control=u,
        **extra,
    )


def optimum(price):
    return 0.5 + price * EIGENVALUE**2 / (1 + price * EIGENVALUE**2) / 8


@pytest.mark.parametrize("hierarchy", [True, False])
def test_a_mean_value_multiplier(hierarchy):
    results = [kkt.solve(mean_value(square(refine, hierarchy=hierarchy))) for refine in (2, 3)]
    assert orders([abs(result.objective - optimum(ALPHA)) for result in results]) == pytest.approx(2, abs=0.1)
    for result in results:
        assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 15
        assert float(result.state.sub(1)) == pytest.approx(1, abs=1e-7)


@pytest.mark.costly
def test_a_mean_value_multiplier_with_a_smooth_control():
    result = kkt.solve(mean_value(square(3), lambda u: (u - 1) ** 2 + inner(grad(u), grad(u))))
    assert result.objective == pytest.approx(optimum(ALPHA * (1 + EIGENVALUE)), rel=1e-3)
    assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 20


@pytest.mark.costly
def test_a_number_of_the_state_is_bounded_observed_and_stored(folder):
    def build():
        observed = kkt.Observations([(0.3, 0.4), (0.7, 0.2)], [(0.1, 2.0), (0.0, 3.0)])
        return mean_value(square(1), state_bounds=(None, (None, 1.5)), control_bounds=(-9, 9), observations=observed)

    assert kkt.check(build())
    result = kkt.solve(build(), output=folder, nested=True)
    assert float(result.state.sub(1)) == pytest.approx(1.5, rel=1e-5)
    assert float(kkt.load(folder).state.sub(1)) == float(result.state.sub(1))
    assert kkt.solve(build(), output=folder, resume=True).objective == pytest.approx(result.objective, rel=1e-5)


def channel(mesh):
    """Flow at the rate 1, which the pressure at the inlet has to keep up. The force is to halve that pressure."""
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, "P", 1) * fd.FunctionSpace(mesh, "R", 0)
    z, u = fd.Function(Z), fd.Function(V)
    (y, p, inlet), (v, q, w) = fd.split(z), fd.TestFunctions(Z)
    stokes = (inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx
    return {
        "objective": ((inlet - 6) ** 2 + 0.1 * inner(u, u)) / 2 * dx,
        "equation": stokes - (inlet * v[0] + (y[0] - 1) * w) * ds(1),
        "state": z,
        "control": u,
        "bcs": fd.DirichletBC(Z.sub(0), 0, (3, 4)),
    }


@pytest.mark.parametrize("method", ["sqp", "newton"])
@pytest.mark.costly
def test_a_prescribed_flow_rate(method):
    result = kkt.solve(kkt.Problem(**channel(square(2, 4))), method)
    assert result.objective == pytest.approx(18 * 0.1 / 1.3, rel=1e-8)
    assert max(result.linear_iterations) <= 20 and result.preconditioner in ("multigrid", None)


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
@pytest.mark.costly
def test_a_prescribed_flow_rate_in_time(scheme):
    """The flow stays that of Poiseuille, since the force that is best at each moment has its shape."""
    arguments = channel(square(1, 4))
    z, b = arguments["state"], fd.SpatialCoordinate(arguments["control"].function_space().mesh())[1]
    mass = inner(fd.split(z)[0], fd.TestFunctions(z.function_space())[0]) * dx
    problem = kkt.TransientProblem(
        **arguments,
        mass=mass,
        initial=fd.as_vector([6 * b * (1 - b), 0, 0, 6]),
        times=np.linspace(0, 1, 6),
        scheme=scheme,
    )
    result = kkt.solve(problem)
    assert "sweeps" in result.preconditioner
    for state in result.state:
        assert fd.assemble(state.sub(0)[0] * ds(1)) == pytest.approx(1, rel=1e-8)
    assert result.objective == pytest.approx(kkt.solve(problem, preconditioner="direct").objective, rel=1e-8)


@pytest.mark.parametrize(("scheme", "has_groups"), [("dG0", False), ("cG1", True)])
def test_a_lumped_body_that_exchanges_heat_with_the_field(scheme, has_groups):
    ensemble = ensemble_if(has_groups)
    mode, times = Mode(comm=ensemble.comm if ensemble else fd.COMM_WORLD), np.linspace(0, 1, 9)
    z, u = fd.Function(mode.V * fd.FunctionSpace(mode.mesh, "R", 0)), fd.Function(mode.V)
    (y, body), (v, w) = fd.split(z), fd.TestFunctions(z.function_space())
    problem = kkt.TransientProblem(
        objective=((y - mode.shape) ** 2 + 4 * (body - 1) ** 2 + 1e-3 * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + 3 * (y - body) * (v - w) - u * v) * dx,
        state=z,
        control=u,
        initial=0,
        times=times,
        scheme=scheme,
        ensemble=ensemble,
    )
    means, weights = stepping(times, scheme, [[3, -3], [-3, 3]], [1, 0])
    waves, cost = stepping(times, scheme, mode.decay + 3, 1)[0][:, 0], (1e-3 * weights, np.eye(len(times)), 0)
    exact = least_squares((weights, means[:, 0], 0), (4 * weights, means[:, 1], 1), cost)
    result = kkt.solve(problem)
    assert result.objective == pytest.approx(exact + mode.square * least_squares((weights, waves, 1), cost), rel=1e-8)
    assert result.preconditioner == "sweeps" and max(result.linear_iterations) <= 30
