"""A shape beside other controls, constraints, sensors, scenarios and time."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import And, Constant, DirichletBC, Function, avg, div, dot, dS, ds, dx, grad, inner, jump
from shape_cases import ellipse, marked, paraboloid, points, radii, torsion
from support import ensemble_if, value_at, values

import kktsolve as kkt


def geometric_problem():
    """It has every kind of term that a moving mesh changes."""
    mesh = fd.UnitSquareMesh(3, 3)
    V, x, n = fd.FunctionSpace(mesh, "P", 2), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    y, v, carried = Function(V), fd.TestFunction(V), Function(V).interpolate(x[0] * x[1])
    y.interpolate(x[0] ** 2)
    h = fd.CellVolume(mesh) ** 0.5
    return kkt.Problem(
        objective=(y - x[0]) ** 2 * dx
        + dot(grad(y), n) ** 2 * ds(2)
        + avg(h) * jump(grad(y), n) ** 2 / fd.FacetArea(mesh) * dS,
        equation=(inner(grad(y), grad(v)) + (y**2 - carried) * v) * dx + y * v / fd.CellDiameter(mesh) * ds(2),
        state=y,
        control=kkt.Shape(mesh, (2, 4), sliding=3),
        bcs=[DirichletBC(V, x[1], 1), DirichletBC(V, x[0] * x[1], 4)],
        observations=kkt.Observations([(0.4, 0.55), (0.8, 0.1)], [0.3, 0.1]),
        constraints=[kkt.IntegralConstraint(kkt.Integral(x[0] * dx) / kkt.Integral(1 * dx(mesh)), upper=1)],
    )


@pytest.mark.costly
def test_all_derivatives_are_exact_and_the_mesh_is_left_alone():
    problem = geometric_problem()
    first = values(problem.mesh.coordinates)
    assert kkt.check(problem).failed == [] and np.array_equal(values(problem.mesh.coordinates), first)


@pytest.mark.costly
def test_fluxes_follow_piolas_map():
    mesh = ellipse()
    Z = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (flux, y), (w, v) = fd.split(z := Function(Z)), fd.TestFunctions(Z)
    mixed = {
        "objective": -y * dx,
        "equation": (dot(flux, w) + y * div(w) + (div(flux) + 1) * v) * dx,
        "state": z,
        "bcs": (),
    }
    assert -kkt.solve(kkt.Problem(**{**torsion(mesh), **mixed})).objective == pytest.approx(np.pi / 8, rel=1e-3)


def test_walls_that_slide_give_a_quarter_of_the_disc():
    mesh = fd.UnitSquareMesh(8, 8, diagonal="crossed")
    result = kkt.solve(kkt.Problem(**torsion(mesh, np.pi / 4, moving=(2, 4), walls=(2, 4), sliding=(1, 3))))
    assert -result.objective == pytest.approx(np.pi / 32, rel=1e-4) and radii(mesh, (2, 4), 0) == pytest.approx(
        1, abs=3e-3
    )
    assert not points(mesh, 1)[:, 0].any() and not points(mesh, 3)[:, 1].any()


def test_a_centroid_is_an_ordinary_constraint():
    mesh = ellipse()
    arguments, x = torsion(mesh), fd.SpatialCoordinate(mesh)
    arguments["constraints"] += [kkt.IntegralConstraint((x[i] - at) * dx, equals=0) for i, at in enumerate((0.5, -0.2))]
    assert kkt.solve(kkt.Problem(**arguments)).iterations <= 8
    assert radii(mesh, centre=(0.5, -0.2)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method, stretch", [("sqp", 1.3), ("sqp", 1.0), ("lbfgs", 1.3)])
def test_a_box_flattens_the_disc_even_if_the_start_is_outside(method, stretch):
    mesh = ellipse(3, stretch)
    arguments = torsion(mesh, box=((None, -0.8), (None, 0.8)))
    rope = {"objective": 1 * ds(mesh)} if method == "sqp" else {}
    result = kkt.solve(kkt.Problem(**{**arguments, **rope}), method, rtol=1e-6)
    assert (
        abs(points(mesh)[:, 1]).max() == pytest.approx(0.8, abs=1e-9)
        and abs(values(result.active_sets["control"])).max() == 1
    )
    if rope:
        # The shortest rope has two straight sides and two half circles.
        assert result.objective == pytest.approx(1.6 * np.pi + 2 * np.pi * (1 - 0.64) / 1.6, rel=2e-3)


def inclusion():
    is_inside = lambda x, by: fd.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25 + by  # noqa: E731
    border = lambda x: And(is_inside(x, 1e-9), fd.Not(is_inside(x, -1e-9)))  # noqa: E731
    return marked(fd.UnitSquareMesh(16, 16), {7: border}, {1: lambda x: is_inside(x, 0)})


def test_an_interface_moves_if_it_is_named_and_else_stays():
    mesh = inclusion()
    arguments = torsion(mesh, degree=1, moving=7)
    arguments |= {"objective": Constant(1.0) * dS(7, domain=mesh)}
    arguments["constraints"] = [kkt.IntegralConstraint(1 * dx(1, domain=mesh), equals=0.2)]
    assert kkt.solve(kkt.Problem(**arguments)).objective == pytest.approx(2 * np.sqrt(0.2 * np.pi), rel=4e-3)
    assert abs(points(mesh, "on_boundary") - 0.5).max(axis=1) == pytest.approx(0.5, abs=1e-14)

    mesh = inclusion()
    first, arguments = points(mesh, 7), torsion(mesh, 1.2)
    arguments["objective"] -= arguments["state"] * dx(1)
    kkt.solve(kkt.Problem(**arguments), rtol=1e-6)
    assert np.array_equal(points(mesh, 7), first)


def test_a_bounded_source_and_a_number_are_found_beside_the_shape():
    mesh = ellipse()
    arguments = torsion(mesh, source=0)
    y, v = arguments["state"], fd.TestFunction(arguments["state"].function_space())
    u, level = Function(fd.FunctionSpace(mesh, "P", 1)), Function(fd.FunctionSpace(mesh, "R", 0))
    arguments |= {
        "objective": (-y + 0.1 * u**2 + level**2) * dx,
        "equation": arguments["equation"] - (u + level) * v * dx,
        "control": [u, arguments["control"], level],
        "control_bounds": [(0, 1), None, None],
    }
    result = kkt.solve(kkt.Problem(**arguments))
    # The adjoint is (1 − r²)/4, so the source is that over 0.2 until it reaches 1.
    assert radii(mesh) == pytest.approx(1, abs=0.02) and float(result.control[2]) == pytest.approx(1 / 16, rel=5e-3)
    assert values(result.control[0]).max() == 1 and result.control[1].ufl_shape == (2,)
    assert result.objective == pytest.approx(-np.pi * (0.62 / 12 + 1 / 256), rel=1e-2)


def test_a_bound_on_the_state_limits_the_size():
    mesh = ellipse()
    arguments = torsion(mesh)
    cap = kkt.IntegralConstraint(1 * ds(mesh), upper=2 * np.pi)
    result = kkt.solve(kkt.Problem(**{**arguments, "constraints": [cap], "state_bounds": (None, 0.22)}), rtol=1e-6)
    assert values(result.state).max() == pytest.approx(0.22, abs=1e-6) and result.path


def test_sensors_stay_in_space_and_find_a_disc():
    mesh, centre, places = fd.UnitDiskMesh(2), np.array([0.2, 0.1]), np.array([(0.3, 0.4), (-0.4, 0.1), (0.1, -0.45)])
    readings = 1.21 - ((places - centre) ** 2).sum(axis=1)
    arguments = {**torsion(mesh, source=4), "objective": 1e-4 * ds(mesh), "constraints": ()}
    result = kkt.solve(kkt.Problem(**arguments, observations=kkt.Observations(places, readings)), rtol=1e-6)
    misfits = [value_at(result.state, place) for place in places] - readings
    assert result.objective == pytest.approx(misfits @ misfits / 2 + 1e-4 * fd.assemble(1 * ds(mesh)), rel=1e-9)
    assert abs(misfits).max() < 1e-3 and radii(mesh, centre=centre) == pytest.approx(1.1, abs=0.1)


@pytest.mark.parametrize("risk, in_groups", [(None, False), (None, True), (kkt.CVaR(0.5), False)])
def test_scenarios_share_the_shape(risk, in_groups):
    ensemble = ensemble_if(in_groups)
    comm = ensemble.comm if ensemble else fd.COMM_WORLD
    expected = kkt.solve(kkt.Problem(**torsion(ellipse(comm=comm)))).objective
    arguments, source = torsion(ellipse(comm=comm), source=0), Constant(1.0)
    arguments["equation"] -= source * fd.TestFunction(arguments["state"].function_space()) * dx
    result = kkt.solve(kkt.Problem(**arguments, scenarios={source: [1, 3]}, risk=risk, ensemble=ensemble), rtol=1e-6)
    assert result.objective == pytest.approx(expected * (1 if risk else 2), rel=1e-5)


@pytest.mark.parametrize("scheme, role", [("dG0", "control"), ("cG1", "parameters"), ("dG1", "control")])
def test_a_disc_keeps_its_heat_longest(scheme, role):
    mesh = ellipse()
    arguments = torsion(mesh, source=0)
    y, shape = arguments["state"], arguments.pop("control")
    arguments["constraints"][0].terminal = True
    arguments["equation"] -= fd.TestFunction(y.function_space()) * dx
    problem = kkt.TransientProblem(**arguments, **{role: shape}, times=np.linspace(0, 0.4, 5), initial=0, scheme=scheme)
    result = kkt.solve(problem, rtol=1e-6)
    assert radii(mesh) == pytest.approx(1, abs=0.02) and getattr(result, role).ufl_shape == (2,)
    idle = Function(fd.FunctionSpace(mesh, "R", 0))
    arguments |= {"constraints": (), "objective": (idle**2 - y) * dx}
    plain = kkt.TransientProblem(**arguments, parameters=idle, times=np.linspace(0, 0.4, 5), initial=0, scheme=scheme)
    assert result.objective == pytest.approx(kkt.solve(plain).objective, rel=1e-8)


@pytest.mark.costly
def test_a_control_in_time_and_an_initial_value_in_space_go_with_a_shape():
    def problem(mesh, *shape):
        V = fd.FunctionSpace(mesh, "P", 1)
        y, v, u = Function(V), fd.TestFunction(V), Function(fd.FunctionSpace(mesh, "R", 0))
        return kkt.TransientProblem(
            objective=(u**2 - y) * dx,
            equation=(inner(grad(y), grad(v)) - u * v) * dx + y * v * ds,
            state=y,
            control=[*shape, u],
            times=[0, 0.1, 0.2],
            initial=paraboloid(mesh, (0.2, 0), 1),
            control_bounds=(0, 0.05),
            constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=np.pi, terminal=True)] * len(shape),
        )

    mesh = ellipse()
    result = kkt.solve(problem(mesh, kkt.Shape(mesh, "on_boundary")), rtol=1e-6)
    assert radii(mesh, centre=(0.2, 0)) == pytest.approx(1, abs=0.02) and float(result.control[1][0]) == 0.05
    assert result.objective == pytest.approx(kkt.solve(problem(mesh)).objective, rel=1e-8)


@pytest.mark.costly
def test_an_enclosed_flow_has_its_constant_pressure():
    mesh = fd.RectangleMesh(8, 4, 2, 1)
    x = fd.SpatialCoordinate(mesh)
    Z = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    (y, p), (v, q) = fd.split(z := Function(Z)), fd.TestFunctions(Z)
    bcs = [DirichletBC(Z.sub(0), 0, (3, 4)), DirichletBC(Z.sub(0), fd.as_vector([x[1] * (1 - x[1]), 0]), (1, 2))]
    mesh.coordinates.dat.data[:, 1] += 0.2 * np.sin(np.pi * mesh.coordinates.dat.data[:, 0] / 2) ** 2
    problem = kkt.Problem(
        objective=inner(grad(y), grad(y)) * dx,
        equation=(inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx,
        state=z,
        control=kkt.Shape(mesh, (3, 4)),
        bcs=bcs,
        constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=2)],
    )
    assert kkt.solve(problem).objective == pytest.approx(2 / 3, rel=1e-7)
    assert points(mesh, 4)[:, 1] == pytest.approx(1, abs=1e-6)
