"""A cost on the rate of a control, and a state that is periodic in time."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner, pi, sin
from support import Mode, ensemble_if, least_squares, orders, square, stepping

import kktsolve as kkt

ALPHA, BETA = 1e-4, 1e-4


def heat(times, beta=BETA, has_groups=False, is_number=False, reaction=lambda y: y, **extra):
    ensemble = ensemble_if(has_groups)
    mode, t = Mode(comm=ensemble.comm if ensemble else fd.COMM_WORLD), fd.Constant(0.0)
    y, v = fd.Function(mode.V), fd.TestFunction(mode.V)
    u = fd.Function(fd.FunctionSpace(mode.mesh, "R", 0) if is_number else mode.V)
    shape = mode.shape if is_number else 1
    cost = (ALPHA * u**2 + beta * kkt.rate(u) ** 2) * shape**2
    return mode, kkt.TransientProblem(
        objective=((y - sin(2 * pi * t) * mode.shape) ** 2 + cost) / 2 * dx,
        equation=(inner(grad(y), grad(v)) + (reaction(y) - u * shape) * v) * dx,
        state=y,
        control=u,
        times=times,
        time=t,
        ensemble=ensemble,
        **extra,
    )


@pytest.mark.parametrize(
    ("scheme", "options"), [("dG0", {}), ("cG1", {}), ("cG1", {"is_number": True}), ("dG0", {"has_groups": True})]
)
def test_a_cost_on_the_rate(scheme, options):
    times = np.linspace(0, 1, 13) ** 1.3
    mode, problem = heat(times, initial=0, scheme=scheme, **options)
    (states, weights), steps, units = stepping(times, scheme, mode.decay + 1, 1), np.diff(times), np.eye(len(times))
    first = int(scheme == "dG0")
    exact = mode.square * least_squares(
        (weights, states[:, 0], np.sin(2 * np.pi * times)),
        (ALPHA * weights, units, 0),
        (BETA * steps[first:], (np.diff(units, axis=0) / steps[:, None])[first:], 0),
    )
    assert kkt.check(problem)
    result = kkt.solve(problem)
    assert result.objective == pytest.approx(exact, rel=1e-8)
    assert result.preconditioner != "direct" and max(result.linear_iterations) <= 30


def periodic_optimum(mode, steps, scheme, beta):
    shift = np.exp(-2j * np.pi / steps)
    slope = (1 - shift) * steps
    price = (ALPHA + beta * abs(slope) ** 2) * abs(
        mode.decay + 1 + slope / (1 if scheme == "dG0" else (1 + shift) / 2)
    ) ** 2
    return mode.square / 4 * price / (1 + price)


@pytest.mark.parametrize(
    ("scheme", "beta", "has_groups", "method"),
    [
        ("dG0", 0, False, "sqp"),
        ("cG1", 0, False, "sqp"),
        ("cG1", BETA, False, "sqp"),
        ("dG0", 0, True, "sqp"),
        ("cG1", BETA, True, "sqp"),
        ("dG0", BETA, False, "newton"),
    ],
)
def test_a_periodic_state(scheme, beta, has_groups, method):
    mode, problem = heat(np.linspace(0, 1, 13), beta, has_groups, periodic=True, scheme=scheme)
    result = kkt.solve(problem, method)
    assert result.objective == pytest.approx(periodic_optimum(mode, 12, scheme, beta), rel=1e-8)
    assert result.preconditioner != "direct" and max(result.linear_iterations) <= 30
    if not has_groups:
        assert fd.errornorm(result.state[0], result.state[-1]) == 0 < fd.norm(result.state[0])


@pytest.mark.slow
def test_a_periodic_state_with_a_reaction_bounds_and_sensors(folder):
    def build(bounds=(-8, 8)):
        observed = kkt.Observations([(0.1, 0.2)] * 3, [0.5, 0.1, 0.3], times=[0, 0.05, 0.95])
        extra = {"control_bounds": bounds, "observations": observed, "periodic": True, "scheme": "cG1"}
        return heat(np.linspace(0, 1, 9), 0, reaction=lambda y: y + y**3, **extra)[1]

    assert kkt.check(build())
    result = kkt.solve(build(), output=folder, nested=True)
    reduced, full = kkt.solve(build(None), "newton", rtol=1e-5), kkt.solve(build(None))
    assert reduced.objective == pytest.approx(full.objective, rel=1e-8) and full.objective < result.objective
    assert kkt.solve(build(), output=folder, resume=True).iterations == result.iterations


@pytest.mark.costly
def test_a_period_that_leaves_the_mean_open_is_solved_in_full_space_and_refused_by_reduced_methods():
    mode, problem = heat(np.linspace(0, 1, 5), 0, reaction=lambda y: 0, periodic=True)
    mode.decay -= 1
    assert kkt.solve(problem).objective == pytest.approx(periodic_optimum(mode, 4, "dG0", 0), rel=1e-8)
    offset = {"observations": kkt.Observations([(0.5, 0.5)], [1.0]), "periodic": True}
    with pytest.raises(kkt.ConvergenceError, match=r"singular|cannot be solved"):
        kkt.solve(heat(np.linspace(0, 1, 5), 0, reaction=lambda y: 0, **offset)[1], "newton")


@pytest.mark.slow
def test_pulsating_flow_converges_to_womersleys():
    """An oscillating pressure drives the flow, and the target is the flow that it gives without any force."""

    def error(steps):
        mesh, t, root = square(1, 4), fd.Constant(0.0), np.sqrt(1j * 2 * np.pi)
        V, b = fd.VectorFunctionSpace(mesh, "P", 2), fd.SpatialCoordinate(mesh)[1]
        Z = V * fd.FunctionSpace(mesh, "P", 1)
        z, u, target = fd.Function(Z), fd.Function(V), fd.Function(V)
        (y, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
        heights = fd.Function(V).interpolate(fd.as_vector([b, b])).dat.data_ro[:, 0]
        profile = (1 - np.cosh(root * (heights - 0.5)) / np.cosh(root / 2)) / root**2

        def womersley(time):
            flow = fd.Function(V)
            flow.dat.data_wo[:, 0] = (profile * np.exp(root**2 * time)).real
            return flow

        momentum = inner(grad(y), grad(v)) + inner(fd.dot(grad(y), y) - u, v) - p * div(v) - q * div(y)
        problem = kkt.TransientProblem(
            objective=(inner(y - target, y - target) + 1e-2 * inner(u, u)) * dx,
            equation=momentum * dx - fd.cos(2 * pi * t) * v[0] * fd.ds(1),
            mass=inner(y, v) * dx,
            state=z,
            control=u,
            bcs=fd.DirichletBC(Z.sub(0), 0, (3, 4)),
            times=np.linspace(0, 1, steps + 1),
            time=t,
            data={target: womersley},
            periodic=True,
        )
        result = kkt.solve(problem, rtol=1e-6)
        assert result.preconditioner != "direct" and max(result.linear_iterations) <= 20
        return result.objective**0.5

    assert orders([error(8), error(16)]) == pytest.approx(1, abs=0.15)


def test_bad_rates_and_periods_are_refused():
    mode, times = Mode(0), [0, 1, 2]
    y, u, v = fd.Function(mode.V), fd.Function(mode.V), fd.TestFunction(mode.V)
    good = {
        "objective": y**2 * dx,
        "equation": (y - u) * v * dx,
        "state": y,
        "control": u,
        "times": times,
        "initial": 0,
    }
    for change, message in [
        ({"objective": kkt.rate(y) ** 2 * dx}, "needs a control"),
        ({"equation": (y - u - kkt.rate(u)) * v * dx}, "integrated over time"),
        ({"terminal_objective": kkt.rate(u) ** 2 * dx}, "integrated over time"),
        ({"periodic": True}, "either initial"),
        ({"initial": None}, "either initial"),
        ({"initial": None, "periodic": True, "times": [0, 1]}, "two time steps"),
    ]:
        with pytest.raises(kkt.ProblemError, match=message):
            kkt.TransientProblem(**good | change)
    with pytest.raises(kkt.ProblemError, match=r"rate\(u\)\[0\]"):
        kkt.rate(2 * u)
