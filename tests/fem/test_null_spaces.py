"""A singular state equation holds as it is written."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from support import poisson_arguments, square, values

import kktsolve as kkt


def neumann(wind=0.0, acts_on=2, **extra):
    """Heat a rod by 1, and let a control on its ends take that out again."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(16), "P", 1)
    y, q, v, (x,) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    equation = (inner(grad(y), grad(v)) + (fd.Constant(wind) * y.dx(0) - 1) * v) * dx
    equation -= q * v * ds if acts_on == 2 else q * v.dx(0) * dx
    objective = (y - fd.cos(fd.pi * x)) ** 2 * dx + 1e-2 * q**2 * (ds if acts_on == 2 else dx)
    nullspace = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    return kkt.Problem(objective=objective, equation=equation, state=y, control=q, nullspace=nullspace, **extra)


@pytest.mark.parametrize("wind", [0.0, 2.0])
def test_compatibility_is_a_constraint_for_every_method(wind):
    objectives = []
    for method in ("sqp", "interior-point", "newton", "lbfgs", "reduced-sqp"):
        problem = neumann(wind, control_bounds=(-9, 0.5))
        objectives.append(kkt.solve(problem, method).objective)
        assert abs(values(fd.assemble(problem.equation))).max() < 1e-7
        assert fd.assemble(problem.state * dx) == pytest.approx(0, abs=1e-12)
    assert objectives == pytest.approx([objectives[0]] * 5, rel=1e-6)


def test_data_that_no_control_can_make_compatible_is_refused():
    with pytest.raises(kkt.ProblemError, match=r"no solution.*out of balance"):
        kkt.solve(neumann(acts_on=1))


def test_bounds_that_rule_out_compatibility_are_an_error():
    with pytest.raises(kkt.ConvergenceError, match="compatib"):
        kkt.solve(neumann(control_bounds=(0, 1)))


def box(cells=3):
    Z = fd.VectorFunctionSpace(mesh := fd.UnitSquareMesh(cells, cells), "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    flow = fd.Function(Z)
    (w, p), (z, q) = fd.split(flow), fd.TestFunctions(Z)
    return flow, (inner(grad(w), grad(z)) - p * div(z) - q * div(w)) * dx


@pytest.mark.parametrize("steps", [0, 20])
def test_a_boundary_control_cannot_pump_fluid_into_a_closed_box(steps):
    flow, equation = box()
    Z, w = flow.function_space(), fd.split(flow)[0]
    jet = fd.Function(Z.sub(0).collapse())
    arguments = {
        "objective": (w[0] - fd.SpatialCoordinate(jet.function_space().mesh())[1]) ** 2 * dx
        + 0.1 * dot(jet, jet) * ds(1),
        "equation": equation,
        "state": flow,
        "control": jet,
        "bcs": [fd.DirichletBC(Z.sub(0), jet, 1), fd.DirichletBC(Z.sub(0), 0, (2, 3, 4))],
    }
    in_time = {"mass": dot(w, fd.TestFunctions(Z)[0]) * dx, "times": np.linspace(0, 1, steps + 1), "initial": 0}
    result = kkt.solve(kkt.TransientProblem(**arguments, **in_time) if steps else kkt.Problem(**arguments))
    for state in result.state[1::6] if steps else [result.state]:
        assert abs(fd.assemble(state[0] * ds(1))) < 1e-9 < 1e-3 < fd.assemble(state[0] ** 2 * ds(1))


@pytest.mark.costly
@pytest.mark.parametrize("options", [{}, {"method": "newton"}], ids=str)
def test_a_null_space_may_come_and_go(options):
    flow, equation = box()
    Z, shut = flow.function_space(), fd.Constant(0.0)
    (w, p), (z, q), u = fd.split(flow), fd.TestFunctions(Z), fd.Function(Z.sub(0).collapse())
    n, x = fd.FacetNormal(u.function_space().mesh()), fd.SpatialCoordinate(u.function_space().mesh())
    wall = dot(p * n - dot(grad(w), n), z) + dot(q * n - dot(grad(z), n), w) + 200 * dot(w, z)
    inflow = fd.as_vector([(1 - shut) * 6 * x[1] * (1 - x[1]), 0])
    problem = kkt.TransientProblem(
        objective=((w[0] - 1) ** 2 + 1e-2 * dot(u, u)) * dx,
        equation=equation - dot(u, z) * dx + shut * wall * ds(2),
        mass=dot(w, z) * dx,
        state=flow,
        control=u,
        times=np.linspace(0, 1, 5),
        initial=0,
        bcs=[fd.DirichletBC(Z.sub(0), inflow, 1), fd.DirichletBC(Z.sub(0), 0, (3, 4))],
        data={shut: [0, 0, 1, 0, 1]},
    )
    states = kkt.solve(problem, **options).state[1:]
    assert [fd.assemble(state[0] * ds(2)) for state in states[::2]] == pytest.approx([1, 1], abs=1e-8)
    assert [fd.assemble(state[2] * dx) for state in states[1::2]] == pytest.approx([0, 0], abs=1e-10)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_reduced_method_does_not_converge_where_the_null_space_was_not_given(method):
    arguments = poisson_arguments(square(0)) | {"bcs": ()}
    with pytest.raises(kkt.ConvergenceError, match=r"singular|cannot be solved|no decrease"):
        kkt.solve(kkt.Problem(**arguments), method)
