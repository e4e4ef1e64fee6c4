"""Input that could be simplified by mistake means what it says."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from support import distance, on_a_line, values

import kktsolve as kkt

IN_TIME = {"times": np.linspace(0, 1, 5), "initial": 0}


def assembled(form, **options):
    return fd.assemble(form, form_compiler_parameters=dict(fd.parameters["form_compiler"]), **options)


def plain_residual(arguments):
    return abs(values(assembled(arguments["equation"], bcs=arguments.get("bcs")))).max()


def test_parts_of_the_state_the_control_and_the_data_mean_those_parts():
    def optimum(part):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "P", 1)
        z, u, f = (fd.Function(V * V) for _ in range(3))
        a, (s, t) = z[0], fd.TestFunctions(V * V)
        equation = inner(grad(z), grad(fd.TestFunction(V * V))) - (part(u, 0) + part(f, 1)) * s - (9 * a + u[1]) * t
        problem = kkt.TransientProblem(
            objective=((part(z, 1) - 1) ** 2 + 1e-2 * inner(u, u)) * dx,
            equation=equation * dx,
            state=z,
            control=u,
            bcs=[fd.DirichletBC(z.function_space().sub(i), part(f, i), 1) for i in (0, 1)],
            constraints=kkt.IntegralConstraint(part(z, 0) * dx, upper=0.1),
            data={f: lambda now: now / 4},
            **IN_TIME,
        )
        return kkt.solve(problem).objective

    assert optimum(lambda z, i: z.sub(i)) == pytest.approx(optimum(lambda z, i: z[i]), rel=1e-9)


def test_a_control_may_be_part_of_a_larger_function():
    arguments = on_a_line()
    V, expected = arguments["state"].function_space(), kkt.solve(kkt.Problem(**arguments)).objective
    both, u = fd.Function(V * V), arguments["control"]
    forms = {name: fd.replace(arguments[name], {u: both[1]}) for name in ("objective", "equation")}
    assert kkt.solve(kkt.Problem(**arguments | forms | {"control": both.sub(1)})).objective == pytest.approx(expected)


def test_an_observation_keeps_its_offset_and_its_time():
    def optimum(of, readings, **extra):
        arguments, t = on_a_line(), fd.Constant(0.0)
        observations = kkt.Observations([0.3, 0.6], readings, times=[0.5, 1], of=of(arguments["state"], t), **extra)
        return kkt.solve(kkt.TransientProblem(**arguments, **IN_TIME, time=t, observations=observations)).objective

    plain = optimum(lambda y, t: y, [3, 4], weights=[0.25, 1])
    assert optimum(lambda y, t: t * y - 273 * t, [-135, -269]) == pytest.approx(plain, rel=1e-9)


def test_a_bound_may_contain_the_state():
    arguments = on_a_line(target=3, bcs=())
    solver = kkt.Solver(kkt.Problem(**arguments, control_bounds=(None, 2 - arguments["state"])))
    for _ in range(2):
        assert values(solver.solve().control) == pytest.approx(1, abs=1e-5)
    with pytest.raises(kkt.ProblemError, match="contains that control itself"):
        kkt.Problem(**arguments, control_bounds=(None, arguments["control"] + 1))


def test_a_limit_may_contain_a_control():
    arguments = on_a_line(bcs=())
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    s = fd.Function(fd.FunctionSpace(y.function_space().mesh(), "R", 0))
    arguments |= {"control": [u, s], "objective": arguments["objective"] + s**2 / 2 * dx}
    arguments["equation"] += fd.Constant(0) * s * v * dx
    kkt.solve(kkt.Problem(**arguments, constraints=kkt.IntegralConstraint(y * dx, upper=s)))
    assert float(s) == pytest.approx(1 / 2.01, rel=1e-7)


def test_a_condition_with_its_own_nodes_fixes_those():
    arguments = on_a_line()
    V = arguments["state"].function_space()

    class Middle(fd.DirichletBC):
        @property
        def nodes(self):
            return np.flatnonzero(abs(V.mesh().coordinates.dat.data_ro_with_halos - 0.5) < 1e-9).astype(np.int32)

    arguments["bcs"] = Middle(V, 7.0, "on_boundary")
    assert np.count_nonzero(values(kkt.solve(kkt.Problem(**arguments)).state) == 7) == 1
    assert plain_residual(arguments) < 1e-9


def test_a_condition_that_could_be_meant_for_the_state_gets_a_warning():
    V = on_a_line()["state"].function_space()
    z, u = fd.Function(V * V), fd.Function(V)
    equation = (inner(z, fd.TestFunction(V * V)) - u * fd.TestFunction(V * V)[0]) * dx
    with pytest.warns(kkt.SolverWarning, match="it fixes the control"):
        kkt.Problem(objective=inner(z, z) * dx, equation=equation, state=z, control=u, bcs=fd.DirichletBC(V, 1, 1))


def test_a_discontinuous_dirichlet_control_is_refused():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "P", 1)
    y, u = fd.Function(V), fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    equation, bc = inner(grad(y), grad(fd.TestFunction(V))) * dx, fd.DirichletBC(V, 2 * u, "on_boundary")
    with pytest.raises(kkt.ProblemError, match="no single value"):
        kkt.Problem(objective=y**2 * dx, equation=equation, state=y, control=u, bcs=bc)


@pytest.mark.parametrize("setting", ["quadrature_degree", "max_quadrature_degree", "metadata"])
def test_the_users_quadrature_is_used(setting, monkeypatch):
    arguments = on_a_line()
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    measure = dx(metadata={"max_quadrature_degree": 1}) if setting == "metadata" else dx
    if setting != "metadata":
        monkeypatch.setitem(fd.parameters["form_compiler"], setting, 1)
    arguments["objective"] = fd.exp(-y) * measure + u**2 * dx(degree=2)
    arguments["equation"] += y**3 * v * measure
    assert kkt.solve(kkt.Problem(**arguments)).objective == pytest.approx(assembled(arguments["objective"]), rel=1e-13)
    assert plain_residual(arguments) < 1e-11


def test_each_field_and_each_marked_part_keeps_the_rule_that_firedrake_gives_it():
    base = fd.UnitIntervalMesh(4)
    is_left = fd.conditional(fd.SpatialCoordinate(base)[0] < 0.5, 1, 0)
    mesh = fd.RelabeledMesh(base, [fd.Function(fd.FunctionSpace(base, "DG", 0)).interpolate(is_left)], [7])
    V, (x,) = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    z, u, test = fd.Function(V * V), fd.Function(V), fd.TestFunction(V * V)
    equation = (inner(z, test) + (fd.sin(40 * x) - u) * test[0] + z[0] ** 7 * test[1]) * dx + z[0] ** 5 * test[0] * dx(
        7
    )
    kkt.solve(kkt.Problem(objective=((z[0] - 0.5) ** 2 + u**2) * dx, equation=equation, state=z, control=u))
    assert plain_residual({"equation": equation}) < 1e-12


@pytest.mark.parametrize("method", ["sqp", "lbfgs", "newton"])
def test_a_switch_is_not_taken_for_a_linear_term(method):
    arguments = on_a_line(bcs=())
    y, (v,) = arguments["state"], arguments["equation"].arguments()
    arguments["equation"] += fd.conditional(y > 0.2, 0.5, 0) * v * dx
    assert kkt.solve(kkt.Problem(**arguments), method).objective == pytest.approx(0.01125 / 1.01)


def test_a_gradient_on_the_boundary_sees_the_cells_behind_it():
    def optimum(guess):
        arguments = on_a_line(bcs=())
        y, u, (v,) = arguments["state"], arguments["control"].assign(guess), arguments["equation"].arguments()
        arguments["objective"] = (y - 1) ** 2 * dx + 1e-2 * (u**2 + inner(grad(u), grad(u))) * ds(1)
        arguments["equation"] = (inner(grad(y), grad(v)) + y * v) * dx - u * v * ds(1)
        result = kkt.solve(kkt.Problem(**arguments))
        assert fd.assemble(inner(grad(u), grad(u)) * ds(1)) < 1e-16
        return result.objective

    assert optimum(3) == pytest.approx(optimum(0), rel=1e-9)


@pytest.mark.parametrize(
    "element",
    [
        ("DG", 1, None),
        ("Bernstein", 2, None),
        ("KMV", 1, None),
        pytest.param(("CR", 1, None), marks=[pytest.mark.costly, pytest.mark.filterwarnings("ignore:.*Moving to")]),
        pytest.param(("DG", 1, "integral"), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_bounds_hold_everywhere(element):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "P", 1)
    y, u, v = (
        fd.Function(V),
        fd.Function(fd.FunctionSpace(V.mesh(), *element[:2], variant=element[2])),
        fd.TestFunction(V),
    )
    problem = kkt.Problem(
        objective=((y - 1) ** 2 + 1e-4 * u**2) / 2 * dx,
        equation=(inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        control_bounds=(1, 20),
    )
    result = kkt.solve(problem)
    samples = values(fd.Function(fd.FunctionSpace(V.mesh(), "DG", 4, variant="equispaced")).interpolate(u))
    assert samples.min() > 1 - 1e-8 and samples.max() == pytest.approx(20, abs=1e-8)
    assert result.objective == pytest.approx(kkt.solve(problem, preconditioner="direct").objective, rel=1e-8)


@pytest.mark.parametrize("element", [("DG", 1), ("Bernstein", 3)], ids=str)
def test_state_bounds_hold_everywhere(element):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), *element)
    y, u, (x,) = fd.Function(V), fd.Function(V), fd.SpatialCoordinate(V.mesh())
    objective, equation = ((y - 4 * x * (1 - x)) ** 2 + 1e-3 * u**2) * dx, (y - u) * fd.TestFunction(V) * dx
    kkt.solve(kkt.Problem(objective=objective, equation=equation, state=y, control=u, state_bounds=(None, 0.6)))
    samples = values(fd.Function(fd.FunctionSpace(V.mesh(), "DG", 8, variant="equispaced")).interpolate(y))
    assert samples.max() == pytest.approx(0.6, abs=1e-6)


def test_whatever_depends_on_time_is_read_at_each_time():
    """With no diffusion and no mass to speak of, each step is a stationary problem of its own."""

    def problem(t, **extra):
        arguments = on_a_line()
        u, V = arguments["control"], arguments["state"].function_space()
        arguments["bcs"] = [fd.DirichletBC(V, (1 + t) * u, 1), fd.DirichletBC(V, t, 2)]
        mass = {"mass": fd.Constant(1e-14) * arguments["state"] * fd.TestFunction(V) * dx} if extra else {}
        kind = kkt.TransientProblem if extra else kkt.Problem
        return kind(**arguments, sparsity=0.02 * t, control_bounds=(None, 3 * t), **mass, **extra)

    t = fd.Constant(0.0)
    in_time = kkt.solve(problem(t, time=t, **IN_TIME))
    for now, control in zip(in_time.control.times, in_time.control, strict=True):
        assert distance(control, kkt.solve(problem(fd.Constant(now))).control) < 1e-7


def test_a_mesh_may_move_with_the_data_and_is_put_back():
    def optimum(is_moving):
        arguments, t = on_a_line(), fd.Constant(0.0)
        y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
        mesh = y.function_space().mesh()
        start, stretch = mesh.coordinates.copy(deepcopy=True), 1 if is_moving else 1 + t
        arguments["objective"] = stretch * arguments["objective"]
        arguments["equation"] = (inner(grad(y), grad(v)) / stretch + stretch * (y - u) * v) * dx
        places = np.array([0.4, 0.7]) * (np.array([1.5, 2]) if is_moving else 1)
        problem = kkt.TransientProblem(
            **arguments,
            **IN_TIME,
            time=t,
            mass=stretch * y * v * dx,
            sparsity=0.02 * stretch,
            state_bounds=(None, 0.7),
            observations=kkt.Observations(places, [0.2, 0.3], times=[0.5, 1]),
            data={mesh.coordinates: lambda now: (1 + now) * start} if is_moving else {},
        )
        result = kkt.solve(problem)
        assert distance(mesh.coordinates, start) == 0 and mesh.tolerance == 0.5
        return result.objective

    assert optimum(True) == pytest.approx(optimum(False), rel=1e-5)


def test_a_relabelled_mesh_may_move():
    def optimum(mesh):
        V, t = fd.FunctionSpace(mesh, "P", 1), fd.Constant(0.0)
        y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        problem = kkt.TransientProblem(
            objective=((y - 1) ** 2 + u**2) * dx,
            equation=(inner(grad(y), grad(v)) - u * v) * dx,
            state=y,
            control=u,
            **IN_TIME,
            time=t,
            data={mesh.coordinates: (1 + t) * mesh.coordinates.copy(deepcopy=True)},
        )
        return kkt.solve(problem).objective

    plain = fd.UnitSquareMesh(4, 2)
    relabelled = fd.RelabeledMesh(plain, [fd.Function(fd.FunctionSpace(plain, "DG", 0)).assign(1)], [7])
    assert optimum(relabelled) == pytest.approx(optimum(fd.UnitSquareMesh(4, 2)), rel=1e-8)
