"""The kinds of problem that can be stated: each has exact derivatives, and the optimum of a direct solve."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from support import distance, poisson, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.fem.transfer.coarse_arguments import Coarsener
from kktsolve.fem.transfer.prolongation import prolongation
from kktsolve.problems import cavity, dirichlet_control, heat, stokes
from kktsolve.runtime import firedrake_internals as internals

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(40),
    "quadrilaterals": lambda: square(quadrilateral=True),
    "tetrahedra": lambda: fd.MeshHierarchy(fd.UnitCubeMesh(3, 3, 3), 1)[-1],
    "hexahedra": lambda: fd.MeshHierarchy(fd.UnitCubeMesh(3, 3, 3, hexahedral=True), 1)[-1],
}


def firedrake_optimum(arguments):
    """Solve the optimality system as a Firedrake user would, in one mixed space."""
    y, u = arguments["state"], arguments["control"]
    Z = y.function_space() * u.function_space() * y.function_space()
    w = fd.Function(Z)
    parts = dict(zip((y, u, arguments["equation"].arguments()[0]), fd.split(w), strict=True))
    lagrangian = fd.replace(arguments["objective"], parts) + fd.replace(arguments["equation"], parts)
    fd.solve(fd.derivative(lagrangian, w) == 0, w, [fd.DirichletBC(Z.sub(i), 0, "on_boundary") for i in (0, 2)])
    return w.subfunctions


@pytest.mark.parametrize(("cells", "control"), [*((name, None) for name in MESHES), ("tetrahedra", ("DG", 0))])
def test_cell_types_match_a_hand_built_kkt_system(cells, control):
    arguments = poisson_arguments(MESHES[cells](), control=control)
    expected = firedrake_optimum(arguments)
    result = kkt.solve(kkt.Problem(**arguments))
    for found, wanted in zip((arguments["state"], arguments["control"], result.adjoint), expected, strict=True):
        assert distance(found, wanted) < 1e-7


def coefficient_control():
    arguments = poisson_arguments()
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    return {**arguments, "equation": (fd.exp(u) * inner(grad(y), grad(v)) - 10 * v) * dx, "control_bounds": (-1, 1)}


def numbers_and_field():
    arguments = poisson_arguments()
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    mesh = y.function_space().mesh()
    gain, wind = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Function(fd.VectorFunctionSpace(mesh, "R", 0))
    return {
        **arguments,
        "objective": arguments["objective"] + 1e-4 * (gain**2 + dot(wind, wind)) * dx,
        "equation": arguments["equation"] + (dot(wind, grad(y)) - gain * fd.SpatialCoordinate(mesh)[0]) * v * dx,
        "control": [u, gain, wind],
        "control_bounds": [None, (0, 5), ((-1, None), 1)],
    }


def elasticity():
    V = fd.VectorFunctionSpace(square(hierarchy=False), "P", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    x = fd.SpatialCoordinate(V.mesh())
    gap = y - fd.as_vector([x[0] * x[1], -(x[0] ** 2)])
    return {
        "objective": inner(gap, gap) * dx + 1e-3 * inner(u, u) * ds(2),
        "equation": (inner(fd.sym(grad(y)), grad(v)) + div(y) * div(v)) * dx - inner(u, v) * ds(2),
        "state": y,
        "control": u,
        "bcs": [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V.sub(0), 0, 3)],
        "control_bounds": ((-1, -x[1]), (1, None)),
    }


def pure_neumann():
    arguments = poisson_arguments()
    return {**arguments, "bcs": (), "nullspace": fd.VectorSpaceBasis(constant=True, comm=fd.COMM_WORLD)}


def observed_at_points():
    arguments = poisson_arguments()
    observations = kkt.Observations([(0.3, 0.4), (0.7, 0.6), (0.3, 0.4)], [1, -1, 2], weights=[1, 2, 3])
    return {**arguments, "objective": 1e-3 * arguments["control"] ** 2 * dx, "observations": observations}


@pytest.mark.parametrize("make", [coefficient_control, numbers_and_field, elasticity, pure_neumann, observed_at_points])
def test_derivatives_are_exact_and_solvers_agree(make):
    assert kkt.check(kkt.Problem(**make())).failed == []
    default, direct, reduced = (
        kkt.solve(kkt.Problem(**make()), **options)
        for options in ({}, {"preconditioner": "direct"}, {"method": "newton"})
    )
    assert default.preconditioner == "multigrid"
    assert distance(default.state, direct.state) < 1e-7
    assert distance(reduced.state, direct.state) < 1e-6


@pytest.mark.default_partitioner
def test_point_observations_enter_the_objective():
    arguments = observed_at_points()
    result = kkt.solve(kkt.Problem(**arguments))
    mesh = result.state.function_space().mesh()
    first, second = fd.PointEvaluator(mesh, [(0.3, 0.4), (0.7, 0.6)]).evaluate(result.state)
    misfit = ((first - 1) ** 2 + 2 * (second + 1) ** 2 + 3 * (first - 2) ** 2) / 2
    assert result.objective == pytest.approx(misfit + fd.assemble(arguments["objective"]))


@pytest.mark.costly
def test_controls_have_unknowns_only_where_they_act():
    problem = kkt.Problem(**elasticity())
    assert len(np.concatenate(fd.COMM_WORLD.allgather(kkt.ReducedFunctional(problem).guess()))) == 2 * 17
    flow = cavity.build(0)
    kkt.solve(flow)
    lower_half = fd.conditional(fd.SpatialCoordinate(flow.mesh)[1] < 0.4, 1, 0)
    assert fd.assemble(lower_half * inner(flow.control, flow.control) * dx) == 0


def test_a_control_outside_an_indicator_function_is_left_alone():
    arguments = poisson_arguments()
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    mesh = y.function_space().mesh()
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    arguments |= {
        "objective": ((y - 1) ** 2 + 1e-3 * inside * u**2) * dx,
        "equation": (inner(grad(y), grad(v)) - inside * u * v) * dx,
    }
    result = kkt.solve(kkt.Problem(**arguments))
    assert result.iterations == 1
    assert fd.assemble(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.6, u**2, 0) * dx) == 0 < fd.norm(u)


@pytest.mark.parametrize("cost", ["L2", "H1"])
def test_dirichlet_control_sets_the_boundary_values(cost):
    problem = dirichlet_control.build(2, cost=cost)
    assert kkt.check(problem).failed == []
    result = kkt.solve(problem)
    assert fd.assemble((problem.state - problem.control) ** 2 * ds) < 1e-28 < fd.assemble(problem.control**2 * ds)
    assert fd.assemble(problem.control**2 * ds((1, 3))) == 0
    assert distance(result.control, kkt.solve(dirichlet_control.build(2, cost=cost), "newton").control) < 1e-6


def test_the_amplitude_of_a_boundary_profile_is_recovered():
    V = fd.FunctionSpace(square(), "P", 2)
    y, amplitude = fd.Function(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0))
    a, b = fd.SpatialCoordinate(V.mesh())
    problem = kkt.Problem(
        objective=(y - 3 * a * b - 1) ** 2 * dx,
        equation=inner(grad(y), grad(fd.TestFunction(V))) * dx,
        state=y,
        control=amplitude,
        bcs=fd.DirichletBC(V, amplitude * a * b + 1, "on_boundary"),
    )
    kkt.solve(problem)
    assert float(amplitude) == pytest.approx(3, rel=1e-8)


@pytest.mark.parametrize("target", [0.2, 0.3])
def test_a_coefficient_without_a_cost_that_fits_perfectly_is_found_to_rtol(target):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(10), "P", 1)
    y, v, q = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=3)
    equation = (inner(grad(y), grad(v)) + ((1 + q**2) * y - 1 - q) * v) * dx
    problem = kkt.Problem(objective=(y - fd.Constant(target)) ** 2 * dx, equation=equation, state=y, control=q)
    kkt.solve(problem, rtol=1e-11)
    assert float(q) == pytest.approx(np.roots([target, -1, target - 1]).max(), rel=1e-11)


@pytest.mark.parametrize(
    ("cells", "element"),
    [("quadrilaterals", ("CG", 3)), ("tetrahedra", ("CG", 2)), ("tetrahedra", ("DG", 1)), ("hexahedra", ("CG", 1))],
)
def test_prolongation_is_firedrakes(cells, element):
    mesh = MESHES[cells]()
    coarse, fine = (fd.Function(fd.FunctionSpace(m, *element)) for m in fd.mg.utils.get_level(mesh)[0])
    internals.write(coarse, np.random.default_rng(0).random(len(internals.read(coarse))))
    fd.prolong(coarse, fine)
    matrix = prolongation(coarse.function_space(), fine.function_space())
    assert matrix @ internals.read(coarse) == pytest.approx(internals.read(fine), abs=1e-9)


@pytest.mark.parametrize(("cells", "element"), [("quadrilaterals", ("CG", 2)), ("tetrahedra", ("DG", 0))])
def test_coarse_copies_of_data_are_firedrakes_injections(cells, element):
    mesh = MESHES[cells]()
    coarse, fine = (fd.Function(fd.FunctionSpace(m, *element)) for m in fd.mg.utils.get_level(mesh)[0])
    internals.write(fine, np.random.default_rng(0).random(len(internals.read(fine))))
    fd.inject(fine, coarse)
    assert distance(Coarsener(mesh)(fine), coarse) < 1e-9


@pytest.mark.parametrize(
    "make",
    [
        lambda: kkt.Problem(**observed_at_points(), state_bounds=(-1, 1)),
        lambda: stokes.build(0),
        lambda: dirichlet_control.build(0),
        lambda: heat.build(0, steps=5, limit=0.5, scheme="cG1"),
    ],
    ids=["observations", "stokes", "dirichlet", "heat"],
)
def test_a_linear_quadratic_problem_has_the_same_values_through_its_matrices(make):
    model, random = make()._instance().model, np.random.default_rng(fd.COMM_WORLD.rank)
    y, u = model.nullspace.normalised(random.random(model.state_size)), random.random(len(model.control_weights))
    expanded, assembled = model.cheaply_at(y, u), model.at(y, u)
    assert type(expanded) is not type(assembled)
    for found, wanted in zip(*((*p.derivative, p.residual, p.pointwise) for p in (expanded, assembled)), strict=True):
        assert found == pytest.approx(wanted, abs=1e-11)


@pytest.mark.parametrize("source", [lambda y: abs(y - 0.1), lambda y: fd.max_value(y, 0.1)], ids=["abs", "max"])
def test_a_piecewise_linear_equation_is_not_taken_for_a_linear_one(source):
    arguments = poisson_arguments()
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    arguments["equation"] += 5 * source(y) * v * dx
    kkt.solve(kkt.Problem(**arguments))
    assert abs(values(fd.assemble(arguments["equation"], bcs=arguments["bcs"]))).max() < 1e-9


@pytest.fixture(scope="module")
def bounded():
    lower, upper = fd.Constant(0.0), fd.Constant(1.0)
    return poisson(control_bounds=(lower, upper)), lower, upper


@pytest.mark.costly
@given(low=st.floats(-20, 20, allow_subnormal=False), width=st.floats(0, 30, allow_subnormal=False))
def test_any_bounds_give_a_point_that_satisfies_the_projection_formula(bounded, low, width):
    problem, lower, upper = bounded
    lower.assign(low)
    upper.assign(low + width)
    result = kkt.solve(problem)
    v = fd.TestFunction(problem.control.function_space())
    slope = values(fd.assemble((1e-3 * result.control - result.adjoint) * v * dx)) / values(fd.assemble(1e-3 * v * dx))
    u = values(result.control)
    assert u == pytest.approx(np.clip(u - slope, low, low + width), abs=1e-5)


@pytest.mark.parametrize("width", [1e-6, 1e-12, 1e-38])
def test_narrow_bounds_do_not_make_a_cost_negligible(bounded, width):
    problem, lower, upper = bounded
    for low, high in ((0, 0), (width, 2 * width)):
        lower.assign(low)
        upper.assign(high)
        result = kkt.solve(problem)
    assert result.preconditioner == "multigrid" and max(result.linear_iterations) <= 8
