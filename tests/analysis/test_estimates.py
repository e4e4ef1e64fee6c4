"""Estimates of the error against known answers or finer runs, and refinement until they are small."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, div, dot, ds, dx, grad, inner, pi, sin
from support import on_a_line, poisson, square, values

import kktsolve as kkt
from kktsolve.problems import boundary_heating, cavity, dirichlet_control, heat, robust_heating, sparse, state_bound

SMOOTH, ROUGH = (0.8, 1.25), (0.5, 2)


def effectivity(problem, exact, goal=None, **options):
    error = kkt.estimate(problem, kkt.solve(problem, **options), goal and goal(problem))
    assert values(error.cells).sum() == pytest.approx(error.space) and error.steps.sum() == pytest.approx(error.time)
    return error.total / (exact - error.value)


def extrapolated(problem, goal=None):
    """On a mesh that is four times finer, an estimate that is wrong by half leaves a few per cent."""
    error = kkt.estimate(problem, kkt.solve(problem), goal and goal(problem))
    return error.value + error.total


def dopelib(mesh, degree=1, control=None):
    V, (a, b), alpha = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh), 1e-3
    y, u, v = Function(V), Function(fd.FunctionSpace(mesh, *control) if control else V), fd.TestFunction(V)
    source = (20 * pi**2 * sin(4 * pi * a) - sin(pi * a) / alpha) * sin(2 * pi * b)
    target = (5 * pi**2 * sin(pi * a) + sin(4 * pi * a)) * sin(2 * pi * b)
    return kkt.Problem(
        objective=((y - target) ** 2 + alpha * u**2) / 2 * dx(degree=6),
        equation=(inner(grad(y), grad(v)) - (u + source) * v) * dx(degree=6),
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


@pytest.mark.parametrize(
    "quadrilateral, degree, control", [(False, 1, None), (False, 1, ("DG", 0)), (True, 2, ("Q", 1))]
)
def test_a_smooth_problem_has_its_known_error(quadrilateral, degree, control):
    problem = dopelib(square(1, quadrilateral=quadrilateral), degree, control)
    assert SMOOTH[0] < effectivity(problem, (25 * np.pi**4 + 1e3) / 8, rtol=1e-10) < SMOOTH[1]


def test_a_goal_has_its_own_error_also_in_a_loaded_result(folder):
    problem = dopelib(square(1))
    kkt.solve(problem, output=folder)
    error = kkt.estimate(problem, kkt.load(folder), problem.state**2 * dx)
    assert SMOOTH[0] < error.total / (1 / 4 - error.value) < SMOOTH[1]
    error.plot(folder / "error.png")
    assert (folder / "error.png").stat().st_size > 5000


@pytest.mark.costly
def test_a_point_multiplier_on_a_curved_domain_and_a_given_penalty():
    exact = 29 / 96 / np.pi
    assert ROUGH[0] < effectivity(state_bound.build(2), exact) < ROUGH[1]
    problem = state_bound.build(2)
    stiff, soft = kkt.solve(problem), kkt.solve(problem, gamma=1e5)
    assert ROUGH[0] < kkt.estimate(problem, soft).penalty / (stiff.objective - soft.objective) < ROUGH[1]


def mixed_poisson(refine):
    mesh = square(refine, 4)
    Z = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (flux, y), (w, v), u = fd.split(z := Function(Z)), fd.TestFunctions(Z), Function(fd.FunctionSpace(mesh, "DG", 0))
    return kkt.Problem(
        objective=((y - fd.SpatialCoordinate(mesh)[0]) ** 2 + 1e-2 * u**2) / 2 * dx,
        equation=(dot(flux, w) + y * div(w) + (div(flux) + u - y**3) * v) * dx,
        state=z,
        control=u,
    )


def limited_mean(refine):
    arguments = on_a_line(cells=4 * 2**refine)
    return kkt.Problem(**arguments, constraints=[kkt.IntegralConstraint(arguments["state"] * dx, upper=0.4)])


KINDS = {
    "mixed and nonlinear": (mixed_poisson, SMOOTH),
    "control bounds": (lambda refine: poisson(square(refine), control_bounds=(0, 8)), ROUGH),
    "state bound": (lambda refine: poisson(square(refine, 4), state_bounds=(None, 0.3)), ROUGH),
    "integral": (limited_mean, ROUGH),
    "flux": (boundary_heating.build, ROUGH),
    "boundary values": (dirichlet_control.build, ROUGH),
    "sparse": (sparse.build, ROUGH),
    "scenarios": (lambda refine: robust_heating.build(refine - 1, scenarios=3), ROUGH),
    "flow": (lambda refine: cavity.build(refine - 1, bound=None), ROUGH),
    "bounded flow": (lambda refine: cavity.build(refine - 1), ROUGH),
}
_DEAR = "flow", "bounded flow", "scenarios", "sparse"


@pytest.mark.parametrize("kind", [pytest.param(each, marks=[pytest.mark.slow] * (each in _DEAR)) for each in KINDS])
def test_each_kind_of_problem_has_an_effective_estimate(kind):
    build, (low, high) = KINDS[kind]
    assert low < effectivity(build(1), extrapolated(build(3))) < high


@pytest.mark.parametrize(
    "scheme, extra, limits",
    [("dG0", {}, SMOOTH), ("cG1", {}, SMOOTH), ("dG1", {}, SMOOTH), ("dG0", {"bound": 15}, ROUGH)],
)
def test_the_error_in_time_is_told_from_that_in_space(scheme, extra, limits):
    problem = heat.build(0, alpha=1e-2, steps=16, scheme=scheme, **extra)
    error = kkt.estimate(problem, kkt.solve(problem, rtol=1e-10))
    exact = kkt.solve(heat.build(0, alpha=1e-2, steps=64, scheme="dG2", **extra), rtol=1e-10).objective
    assert limits[0] < error.time / (exact - error.value) < limits[1] and len(error.steps) == 16


def test_what_is_left_out_is_named_and_bad_input_is_refused():
    problem = poisson(control_bounds=(0, 8), sparsity=1e-3)
    error = kkt.estimate(problem, result := kkt.solve(problem))
    assert "L1 cost" in str(error) and "jumps or noise in 'target'" in error.not_estimated
    for arguments, words in (((problem, None), "needs a Result"), ((poisson(alpha=1.0), result), "other data")):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.estimate(*arguments)


def corner_problem(mesh):
    """The boundary condition changes in the middle of a side, where the state behaves like √r."""
    V = fd.FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    return kkt.Problem(
        objective=((y - 1) ** 2 + 1e-1 * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, 9),
    )


def half_marked(mesh):
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    marks = fd.conditional(fd.And(x[0] < 0.5, x[dimension - 1] < 1e-9), 1, 0)
    return fd.RelabeledMesh(mesh, [Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(marks)], [9])


@pytest.mark.default_partitioner
def test_adapt_beats_uniform_refinement_and_keeps_markers_multigrid_and_balance(folder):
    result = kkt.adapt(corner_problem, half_marked(fd.UnitSquareMesh(4, 4)), 2e-4, output=folder)
    last, mesh = result.stages[-1], result.state.function_space().mesh()
    exact = extrapolated(corner_problem(mesh))
    uniform = kkt.solve(corner_problem(half_marked(fd.UnitSquareMesh(128, 128))))
    assert abs(last["estimate"]) < 2e-4 < abs(uniform.objective - exact) and result.unknowns < uniform.unknowns / 5
    assert result.converged and result.preconditioner == "multigrid" and max(result.stages.column("krylov_max")) <= 15
    assert [fd.assemble(1 * ds(marker, domain=mesh)) for marker in (9, 3)] == pytest.approx([0.5, 1])
    assert mesh.cell_set.size < 1.2 * last["cells"] / mesh.comm.size and kkt.load(folder).stages == result.stages


@pytest.mark.costly
def test_tetrahedra_are_refined_until_the_unknowns_run_out():
    with pytest.warns(kkt.SolverWarning, match="more than max_unknowns"):
        result = kkt.adapt(corner_problem, half_marked(fd.UnitCubeMesh(2, 2, 2)), 1e-7, max_unknowns=2000)
    estimates, mesh = np.abs(result.stages.column("estimate")), result.state.function_space().mesh()
    assert not result.converged and 700 < result.unknowns <= 2000 and estimates[-1] < estimates[0] / 3
    assert fd.assemble(1 * ds(9, domain=mesh)) == pytest.approx(0.5)


@pytest.mark.costly
def test_space_time_and_the_penalty_are_balanced():
    def build(mesh, times):
        arguments, t = on_a_line(mesh=mesh), Constant(0.0)
        y, u = arguments["state"], arguments["control"]
        arguments["objective"] = ((y - 2 * fd.exp(-20 * (t - 0.5) ** 2)) ** 2 + 1e-2 * u**2) / 2 * dx
        return kkt.TransientProblem(**arguments, times=times, time=t, initial=0, scheme="dG1", state_bounds=(None, 1.2))

    result = kkt.adapt(build, fd.UnitIntervalMesh(4), 1e-4, times=np.linspace(0, 1, 4))
    exact = kkt.solve(build(fd.UnitIntervalMesh(100), np.linspace(0, 1, 33)), guess=result).objective
    first, last = result.stages[0], result.stages[-1]
    assert abs(result.objective - exact) < 2e-4 and last["steps"] > first["steps"] and last["cells"] > first["cells"]


def test_a_goal_is_refined_for_and_bad_arguments_are_refused():
    result = kkt.adapt(dopelib, fd.UnitSquareMesh(8, 8), 3e-3, lambda problem: problem.state**2 * dx)
    assert result.stages[-1]["value"] == pytest.approx(1 / 4, abs=4e-3)
    mesh = fd.UnitSquareMesh(2, 2)
    for arguments, words in (
        ((dopelib, mesh, 0), "positive number"),
        ((dopelib, fd.UnitSquareMesh(2, 2, quadrilateral=True), 1), "triangles or tetrahedra"),
        ((lambda _: poisson(), mesh, 1), "on the mesh"),
        ((dopelib, mesh, 1, 1 * dx(mesh)), "function from the problem"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.adapt(*arguments)
