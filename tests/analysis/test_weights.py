"""The rules for a weight agree with a scan over many weights."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, dx, grad, inner
from support import distance, values

import kktsolve as kkt

PLACES, NOISE = np.linspace(0.02, 0.98, 40), 1e-3
READINGS = (
    np.sin(np.pi * PLACES) / 10 + np.sin(3 * np.pi * PLACES) / 100 + NOISE * np.random.default_rng(0).normal(size=40)
)


def deconvolution(start, cells=32, levels=0, **extra):
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitIntervalMesh(cells), levels)[-1], "P", 1)
    y, u, v, weight = Function(V), Function(V), fd.TestFunction(V), Constant(start)
    arguments = {
        "objective": weight * u**2 / 2 * dx,
        "observations": kkt.Observations(PLACES, READINGS, covariance=NOISE**2),
        "equation": (inner(grad(y), grad(v)) - u * v) * dx,
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
        "state": y,
    }
    if extra:
        return kkt.TransientProblem(**arguments, parameters=u, initial=0, **extra), weight
    return kkt.Problem(**arguments, control=u), weight


def misfit(state):
    return (
        np.sum((fd.PointEvaluator(state.function_space().mesh(), PLACES[:, None]).evaluate(state) - READINGS) ** 2)
        / NOISE**2
    )


@pytest.mark.parametrize(
    "start, target, extra", [(1e-6, None, {}), (1e9, 300, {}), (1.0, None, {"times": [0, 0.3, 0.6]})]
)
def test_the_discrepancy_is_met_from_far_away(start, target, extra, folder):
    problem, weight = deconvolution(start, **extra)
    result = kkt.choose_weight(problem, weight, "discrepancy", target=target, output=folder, plot=not extra)
    assert misfit(problem.state) == pytest.approx(target or 40, rel=1e-3) and len(result.stages) <= 11
    assert (
        result.objective == pytest.approx(kkt.solve(problem).objective, rel=1e-9)
        and not result.verification.not_checked
    )
    assert kkt.load(folder).stages.column("weight")[-1] == float(weight) and (folder / "weights.png").exists() != bool(
        extra
    )


def test_coarser_meshes_do_most_of_the_search():
    problem, weight = deconvolution(1e-3, levels=2)
    result = kkt.choose_weight(problem, weight, "discrepancy", nested=True)
    assert (
        misfit(problem.state) == pytest.approx(40, rel=1e-3)
        and result.stages.column("unknowns").count(result.unknowns) <= 3
    )


@pytest.mark.parametrize("target, words", [(1e9, "smaller than stated"), (1e-3, "larger than stated")])
def test_a_target_out_of_reach_is_an_error_that_changes_nothing(target, words):
    problem, weight = deconvolution(1.0, cells=8)
    with pytest.raises(kkt.ProblemError, match=f"cannot be reached.*{words}"):
        kkt.choose_weight(problem, weight, "discrepancy", target=target)
    assert float(weight) == 1 and not values(problem.control).any()


@pytest.mark.parametrize("start", [1e-3, 1e7])
def test_the_corner_is_that_of_the_dense_curve(start, folder):
    problem, weight = deconvolution(start)
    result = kkt.choose_weight(problem, weight, "l-curve", plot=folder / "curve.png")
    chosen = float(weight)
    assert distance(result.control, kkt.solve(problem).control) < 1e-6 and (folder / "curve.png").exists()

    nodes, h = np.linspace(0, 1, 33), 1 / 32
    mass = h / 6 * (4 * np.eye(33) + np.eye(33, k=1) + np.eye(33, k=-1))
    mass[[0, -1], [0, -1]] /= 2
    stiffness = (2 * np.eye(31) - np.eye(31, k=1) - np.eye(31, k=-1)) / h
    sensors = (1 - abs(PLACES[:, None] - nodes[1:-1]) / h).clip(0) @ np.linalg.solve(stiffness, mass[1:-1]) / NOISE
    weights = np.logspace(-2, 4, 400)
    controls = [np.linalg.solve(sensors.T @ sensors + each * mass, sensors.T @ READINGS / NOISE) for each in weights]
    x, y = np.log([[np.sum((sensors @ u - READINGS / NOISE) ** 2), u @ mass @ u] for u in controls]).T
    (x1, y1), (x2, y2) = np.gradient([x, y], axis=1), np.gradient(np.gradient([x, y], axis=1), axis=1)
    assert chosen == pytest.approx(weights[np.argmax((x1 * y2 - y1 * x2) / np.hypot(x1, y1) ** 3)], rel=0.15)


def test_a_misfit_in_the_objective_needs_a_target():
    problem, weight = deconvolution(1e-2)
    y, u = problem.state, problem.control
    gap = (y - 0.1) ** 2 * dx
    tracking = kkt.Problem(
        objective=0.5 * (gap + weight * u**2 * dx), equation=problem.equation, state=y, control=u, bcs=problem.bcs
    )
    for arguments, words in (
        ((weight, "discrepancy"), "needs a target"),
        ((Constant(1), "l-curve"), "does not hold"),
        ((weight, "gcv"), "Unknown rule"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.choose_weight(tracking, *arguments)
    kkt.choose_weight(tracking, weight, "discrepancy", target=1e-3)
    assert fd.assemble(gap) == pytest.approx(1e-3, rel=1e-3)
