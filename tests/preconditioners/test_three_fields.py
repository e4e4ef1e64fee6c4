"""Multigrid for controls with an H1 cost, and for states that are not one Lagrange field."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import curl, div, dot, dS, ds, dx, exp, grad, inner, jump, pi, sin
from support import distance, square

import kktsolve as kkt

TIGHT = {"ksp_rtol": 1e-8}


def smooth_control(refine, acts="source", seen="field", weight=1e-7, degree=1, mass=5, hierarchy=True):
    mesh = square(refine, hierarchy=hierarchy)
    V = fd.FunctionSpace(mesh, "P", 1)
    y, v, m = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(mesh, "P", degree))
    a, b = fd.SpatialCoordinate(mesh)
    flux = inner(grad(y), grad(v))
    equation = (flux - m * v if acts == "source" else exp(m) * flux) * dx(degree=2)
    cost = fd.Constant(weight) / 2 * (inner(grad(m), grad(m)) + fd.Constant(mass) * m**2) * dx
    data = fd.Function(V).interpolate(b + 0.02 * sin(pi * b) * sin(3 * a + 2 * b))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (300, 2))
    readings = kkt.Observations(points, fd.PointEvaluator(mesh, points).evaluate(data), weights=1 / 300)
    return kkt.Problem(
        objective=cost if seen == "points" else cost + (y - data) ** 2 / 2 * dx,
        observations=readings if seen == "points" else None,
        equation=equation,
        state=y,
        control=m,
        bcs=fd.DirichletBC(V, b, (3, 4)),
    )


def counts_on(build, refinements):
    results = [kkt.solve(build(refine), solver_parameters=TIGHT) for refine in refinements]
    assert {result.preconditioner for result in results} == {"multigrid"}
    return [max(result.linear_iterations) for result in results]


@pytest.mark.default_partitioner
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"acts": "coefficient", "seen": "points"},
        pytest.param({"seen": "points", "mass": 0}, marks=pytest.mark.costly),
        pytest.param({"degree": 2}, marks=pytest.mark.slow),
        pytest.param({"acts": "coefficient"}, marks=pytest.mark.slow),
        pytest.param({"acts": "coefficient", "weight": 1e-3}, marks=pytest.mark.slow),
        pytest.param({"hierarchy": False}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_counts_with_an_h1_cost(kind):
    assert max(counts_on(lambda refine: smooth_control(refine, **kind), [3])) <= 20


@pytest.mark.slow
@pytest.mark.default_partitioner
@pytest.mark.parametrize("acts", ["source", "coefficient"])
def test_counts_with_an_h1_cost_do_not_grow(acts):
    coarse, fine = counts_on(lambda refine: smooth_control(refine, acts, "points"), [3, 5])
    assert fine <= min(coarse + 3, 20)


def test_three_fields_give_the_direct_optimum():
    iterative, direct = (kkt.solve(smooth_control(3), preconditioner=name) for name in ("multigrid", "direct"))
    assert distance(iterative.control, direct.control) < 1e-7


@pytest.mark.costly
def test_an_initial_value_with_an_h1_cost_needs_no_fallback():
    def problem():
        y, m, v, x = fields_of(fd.FunctionSpace(square(1), "P", 1))
        return kkt.TransientProblem(
            terminal_objective=((y - sin(5 * x[0]) * x[1]) ** 2 + 1e-5 * inner(grad(m), grad(m))) * dx,
            equation=(0.05 * inner(grad(y), grad(v)) + y.dx(0) * v) * dx,
            state=y,
            parameters=m,
            initial=m,
            times=np.linspace(0, 0.2, 13),
        )

    default, direct = kkt.solve(problem()), kkt.solve(problem(), preconditioner="direct")
    assert default.preconditioner == "sweeps" and distance(default.parameters, direct.parameters) < 1e-7


def tracking(state, control, equation, miss, bcs=(), cost=dx):
    objective = inner(miss, miss) / 2 * dx(degree=4) + 1e-4 / 2 * inner(control, control) * cost
    return kkt.Problem(objective=objective, equation=equation, state=state, control=control, bcs=bcs)


def fields_of(space):
    return fd.Function(space), fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())


def two_species(refine):
    V = fd.FunctionSpace(square(refine), "P", 1)
    z, u, v, x = fields_of(V * V)
    equation = (inner(grad(z), grad(v)) + (z[1] - u[0]) * v[0] - (z[0] + u[1]) * v[1]) * dx
    miss = z - fd.as_vector([sin(pi * x[0]), x[1]])
    return tracking(z, u, equation, miss, [fd.DirichletBC(part, 0, "on_boundary") for part in z.function_space()])


def nitsche(refine):
    y, u, v, x = fields_of(fd.FunctionSpace(mesh := square(refine), "P", 1))
    n, penalty = fd.FacetNormal(mesh), 1e3 / fd.CellDiameter(mesh)
    weakly = (y - u) * (penalty * v - dot(grad(v), n)) - dot(grad(y), n) * v
    return tracking(y, u, inner(grad(y), grad(v)) * dx + weakly * ds, y - sin(4 * x[0]) * x[1], cost=ds)


def upwind(refine):
    y, u, v, x = fields_of(fd.FunctionSpace(mesh := square(refine - 1), "DG", 1))
    wind = fd.as_vector([1, sin(3 * x[0])])
    outward = fd.max_value(dot(wind, fd.FacetNormal(mesh)), 0)
    equation = ((y - u) * v - y * dot(wind, grad(v))) * dx + jump(outward * y) * jump(v) * dS + outward * y * v * ds
    return tracking(y, u, equation, y - x[0] * x[1])


def nedelec(refine):
    y, u, v, x = fields_of(V := fd.FunctionSpace(square(refine), "N1curl", 1))
    miss = y - fd.as_vector([sin(pi * x[1]), x[0] * x[1]])
    return tracking(y, u, (inner(curl(y), curl(v)) + inner(y - u, v)) * dx, miss, fd.DirichletBC(V, 0, "on_boundary"))


def raviart_thomas(refine):
    D = fd.FunctionSpace(square(refine), "DG", 0)
    z, _, _, x = fields_of(Z := fd.FunctionSpace(D.mesh(), "RT", 1) * D)
    (q, p), (r, w), u = fd.split(z), fd.TestFunctions(Z), fd.Function(D)
    return tracking(z, u, (inner(q, r) - p * div(r) + (div(q) - u) * w) * dx, p - x[0] * x[1])


@pytest.mark.default_partitioner
@pytest.mark.parametrize("build", [two_species, nitsche, upwind, nedelec, raviart_thomas])
@pytest.mark.parametrize("refine", [3, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.costly
def test_counts_for_other_states(build, refine):
    assert max(counts_on(build, [refine])) <= 30


def test_a_stalled_cycle_is_given_up_early():
    useless = {"multigrid_mg_levels_ksp_richardson_scale": 1e-9}
    with pytest.warns(kkt.SolverWarning, match="stalled: 15 iterations"):
        result = kkt.solve(smooth_control(3), solver_parameters=useless)
    assert result.preconditioner == "direct" and sum(result.linear_iterations) < 25
