"""Where two features meet, the problem has the optimum of a plainer spelling, or is refused by name."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import on_a_line, values

import kktsolve as kkt

TIMES = np.linspace(0, 1, 4)


class Rod:
    """−y″ + y = u, with parts for a test to add to."""

    def __init__(self, mesh=None, **changes):
        self.arguments = on_a_line(cells=8, mesh=mesh, **changes)
        self.y, self.u, (self.v,) = (
            *map(self.arguments.get, ("state", "control")),
            self.arguments["equation"].arguments(),
        )
        self.V = self.y.function_space()
        self.x, self.t = fd.SpatialCoordinate(self.V.mesh())[0], fd.Constant(0.0)

    def number(self, value=0.0):
        return fd.Function(fd.FunctionSpace(self.V.mesh(), "R", 0), val=value)

    def solve(self, source=0, method="sqp", **changes):
        arguments = self.arguments | changes
        arguments["equation"] = arguments["equation"] - source * self.v * dx(self.V.mesh())
        return kkt.solve((kkt.TransientProblem if "times" in arguments else kkt.Problem)(**arguments), method)

    def evolve(self, source=0, **changes):
        return self.solve(source, **{"times": TIMES, "initial": 0, "time": self.t} | changes)


def agree(left, right, rel=1e-8):
    return left.objective == pytest.approx(right.objective, rel=rel)


def marked_interval():
    """Cells are marked 7 left of 1/2, and 8 left of 1/4."""
    plain = fd.UnitIntervalMesh(8)
    x, cells = fd.SpatialCoordinate(plain)[0], fd.FunctionSpace(plain, "DG", 0)
    return fd.RelabeledMesh(
        plain, [fd.Function(cells).interpolate(fd.conditional(x < c, 1, 0)) for c in (0.5, 0.25)], [7, 8]
    )


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
@pytest.mark.parametrize("order", [1, -1])
def test_data_may_use_other_data_in_any_order(scheme, order):
    rod, power = Rod(), fd.Constant(7.0)
    f, g = fd.Function(rod.V), fd.Function(rod.V)
    entries = [(power, [3 * t for t in TIMES]), (f, power * rod.x), (g, lambda t: float(power) + f)]
    found = rod.evolve(g, data=dict(entries[::order]), scheme=scheme)
    assert agree(found, rod.evolve(3 * rod.t * (1 + rod.x), scheme=scheme))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda a, f: a * 2, "contains the state or a control"),
        (lambda a, f: lambda t: a * t, "contains the state or a control"),
        (lambda a, f: lambda t: float(a) * t, "contains the state or a control"),
        (lambda a, f: lambda t: a if 0.2 < t < 0.4 else 0, "contains the state or a control"),
        (lambda a, f: [a * t for t in TIMES], "contains the state or a control"),
        (lambda a, f: f + 1, "depend on themselves"),
    ],
)
def test_data_that_use_a_control_or_themselves_are_refused(source, message):
    rod = Rod()
    a, f = rod.number(), fd.Function(rod.V)
    with pytest.raises(kkt.ProblemError, match=message):
        rod.evolve(f + a, parameters=a, data={f: source(a, f)})


def test_a_control_in_the_mass_starts_with_its_first_value_whatever_the_guess():
    rod = Rod()
    mass = (rod.y - 0.1 * rod.u) * rod.v * dx
    first = rod.evolve(mass=mass)
    rod.u.assign(50)
    assert agree(rod.evolve(mass=mass), first)
    # In a single step the control then drops out of the difference of the masses.
    assert agree(rod.evolve(mass=mass, times=[0, 1]), rod.evolve(times=[0, 1]))


@pytest.mark.parametrize("method", ["sqp", "interior-point", "lbfgs"])
def test_an_l1_cost_sends_a_control_without_effect_to_zero(method):
    rod = Rod()
    u, inside = fd.Function(fd.FunctionSpace(rod.V.mesh(), "DG", 0)).assign(0.5), fd.conditional(rod.x < 0.5, 1, 0)
    changes = {"objective": ((rod.y - 1) ** 2 + 1e-2 * inside * u**2) * dx, "control": u, "control_bounds": (0, 9)}
    rod.solve((inside * u - rod.u), method, sparsity=1e-2, **changes)
    assert fd.assemble((1 - inside) * u * dx) < 1e-7 < fd.assemble(u * dx)


def test_an_l1_cost_counts_once_where_regions_overlap():
    rod = Rod(mesh := marked_interval())
    u, half = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), dx(7, domain=mesh)
    smooth = (rod.y - 1) ** 2 * dx + 1e-2 * u**2 * half + 1e-3 * fd.jump(u) ** 2 * fd.dS
    equation = (inner(grad(rod.y), grad(rod.v)) + rod.y * rod.v) * dx - u * rod.v * dx(8)
    result = rod.solve(objective=smooth, equation=equation, control=u, sparsity=0.02)
    assert result.objective == pytest.approx(fd.assemble(smooth + 0.02 * abs(u) * half), rel=1e-10) and values(u).any()


@pytest.mark.parametrize("place", ["objective", "equation"])
def test_overlapping_markers_mean_what_they_mean_to_firedrake(place):
    rod = Rod(marked_interval())
    form, term = rod.arguments[place], rod.u**2 if place == "objective" else rod.u * rod.v / 4
    with pytest.warns(kkt.SolverWarning, match="markers 7, 8 overlap"):
        found = rod.solve(**{place: form + term * dx(7) + term * dx(8)})
    half, quarter = (fd.conditional(rod.x < end, 1, 0) for end in (0.5, 0.25))
    assert agree(
        found, rod.solve(**{place: form + (half * term + quarter * (term + form.integrals()[0].integrand())) * dx})
    )


def test_overlapping_markers_in_a_mixed_equation_are_refused():
    arguments = mixed_arguments(("P", 1), marked_interval())
    arguments["equation"] += arguments["equation"].arguments()[0][0] * dx((7, 8))
    with pytest.raises(kkt.ProblemError, match="markers 7, 8 overlap"):
        kkt.Problem(**arguments)


def test_infinite_entries_of_a_bound_are_no_bound():
    rod = Rod()
    far = fd.Function(rod.V).interpolate(fd.conditional(rod.x < 0.4, 0.2, 1e3))
    infinite = fd.Function(rod.V, val=np.where(far.dat.data_ro_with_halos > 1, np.inf, 0.2))
    for name, lower in (("state_bounds", None), ("control_bounds", -infinite)):
        assert agree(rod.solve(**{name: (lower, infinite)}), rod.solve(**{name: (-far, far)}), 1e-5)


def test_an_infinite_limit_beside_a_control_is_no_limit():
    rod = Rod()
    s = rod.number()
    changes = {"objective": rod.arguments["objective"] + s**2 * dx, "control": [rod.u, s]}
    found, right = (
        rod.solve(constraints=kkt.IntegralConstraint(rod.y * dx, lower=lower, upper=s), **changes)
        for lower in (-np.inf, None)
    )
    assert agree(found, right) and float(s) > 0.1


def test_a_limit_does_not_grow_with_a_moving_mesh():
    rod = Rod()
    coordinates = rod.V.mesh().coordinates
    data = {coordinates: coordinates.copy(deepcopy=True) * (1 + rod.t)}
    rod.evolve(data=data, constraints=kkt.IntegralConstraint(rod.y * dx, upper=0.2 * rod.t, terminal=True))
    assert 2 * fd.assemble(rod.y * dx) == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parametrize("method", ["sqp", "newton"])
def test_a_dirichlet_value_may_be_nonlinear_in_the_control(method):
    """Without a source y is the value on the wall, and (a³ − 2)² + 3 (a − 0)² is least at a = 1."""
    rod = Rod()
    a = rod.number(0.8)
    result = rod.solve(
        method=method,
        objective=((rod.y - 2) ** 2 + 3 * a**2) * dx,
        equation=inner(grad(rod.y), grad(rod.v)) * dx,
        control=a,
        bcs=fd.DirichletBC(rod.V, a**3, 1),
    )
    assert float(a) == pytest.approx(1, rel=1e-6) and result.objective == pytest.approx(4, rel=1e-10)


@pytest.mark.parametrize("scheme", ["dG0", "cG1"])
def test_a_total_power_and_a_rate_are_limited_at_each_time(scheme):
    rod = Rod()
    a, b = rod.number(), rod.number()
    changes = {"objective": ((rod.y - 9 * rod.t) ** 2 + 1e-2 * (a**2 + b**2)) * dx, "control": [a, b], "scheme": scheme}

    def powers(limit):
        result = rod.evolve(a + b * rod.x - rod.u, constraints=kkt.PointwiseConstraint(limit), **changes)
        return np.array([[float(each) for each in curve] for curve in result.control])

    assert powers(a + b - 0.5).sum(axis=0) == pytest.approx(0.5, abs=1e-4)
    assert np.diff(powers(kkt.rate(a) - 3)[0]).max() == pytest.approx(3 * TIMES[1], rel=1e-4)


def mixed_arguments(second, mesh=None):
    mesh = mesh or fd.UnitIntervalMesh(8)
    V = fd.FunctionSpace(mesh, "P", 1)
    z, u = fd.Function(V * fd.FunctionSpace(mesh, *second)), fd.Function(V)
    (y, m), (v, n) = fd.split(z), fd.TestFunctions(z.function_space())
    equation = (inner(grad(y), grad(v)) + (y - u) * v + (m - y) * n) * dx
    return {"objective": ((m - 2) ** 2 + 1e-2 * u**2) * dx, "equation": equation, "state": z, "control": u}


def test_one_number_is_the_initial_value_of_all_fields():
    arguments = mixed_arguments(("P", 1))
    ones = fd.Function(arguments["state"].function_space()).assign(1)
    found = [kkt.solve(kkt.TransientProblem(**arguments, times=TIMES, initial=each)) for each in (ones, 1.0, (1, 1))]
    assert agree(found[1], found[0]) and agree(found[2], found[0])


def test_a_real_field_may_stand_beside_an_integral_and_in_a_limit():
    arguments = mixed_arguments(("R", 0))
    z, u = arguments["state"], arguments["control"]

    def solve(**changes):
        return kkt.solve(kkt.Problem(**arguments | changes))

    assert agree(solve(objective=(z.sub(1) - 2) ** 2 + 1e-2 * kkt.Integral(u**2 * dx)), solve())
    found = solve(constraints=kkt.IntegralConstraint(u * dx, upper=0.5 * z.sub(1) + 0.1))
    assert agree(found, solve(constraints=kkt.IntegralConstraint((u - 0.5 * z[1]) * dx, upper=0.1)))


def test_an_initial_value_on_a_submesh_is_refused():
    rod = Rod(mesh := marked_interval())
    spill = fd.Function(fd.FunctionSpace(fd.Submesh(mesh, 1, 7), "P", 1))
    with pytest.raises(kkt.ProblemError, match="initial value contains a Function on a Submesh"):
        rod.evolve(parameters=spill, initial=spill)


@pytest.mark.parametrize(
    ("upper", "expected"), [((0.1, 0.2), [0.1, 0.2, 0.1, 0.2]), ([0.1, 0.2], [0.1, 0.1, 0.2, 0.2])]
)
def test_a_tuple_bounds_components_and_a_list_bounds_functions(upper, expected):
    rod = Rod()
    a, b = (fd.Function(fd.VectorFunctionSpace(rod.V.mesh(), "P", 1, dim=2)) for _ in range(2))
    objective = ((rod.y - 9) ** 2 + 1e-4 * (a**2 + b**2)) * dx
    rod.solve(sum(a + b) - rod.u, objective=objective, control=[a, b], control_bounds=(0, upper))
    assert [fd.assemble(each * dx) for each in (*a, *b)] == pytest.approx(expected)


@pytest.mark.parametrize("term", [lambda u: fd.div(grad(u)) ** 2 * dx, lambda u: fd.jump(u) ** 2 * fd.dS])
def test_a_cost_that_vanishes_gets_a_warning(term):
    rod = Rod()
    with pytest.warns(kkt.SolverWarning, match="A term of the objective vanishes"):
        kkt.Problem(**rod.arguments | {"objective": rod.arguments["objective"] + term(rod.u)})


def test_values_of_scenarios_are_interpolated():
    rod = Rod()
    mesh = rod.V.mesh()
    moments = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="integral"))
    pair = fd.Function(fd.VectorFunctionSpace(mesh, "P", 1, dim=2))
    found, right = (
        rod.solve(f + g[1] * rod.x, scenarios={f: [1, 3], g: [(1, 0), (0, 3)]})
        for f, g in ((moments, pair), (fd.Constant(0), fd.Constant((0, 0))))
    )
    assert agree(found, right)


@pytest.mark.parametrize("method", ["sqp", "lbfgs"])
def test_equal_scenarios_of_a_switch_are_one(method):
    rod, gain = Rod(), fd.Constant(10.0)
    loss = -gain * fd.max_value(rod.y - 0.1, 0)
    assert agree(rod.solve(loss, method, scenarios={gain: [10, 10]}), rod.solve(loss))


def test_scenarios_that_differ_on_one_rank_alone_have_the_serial_optimum():
    def solve(comm):
        rod = Rod(comm=comm)
        k = fd.Function(fd.FunctionSpace(rod.V.mesh(), "DG", 0))
        return rod.solve(-k * rod.y, scenarios={k: [1, fd.conditional(rod.x < 0.2, 50, 1), 1]})

    assert agree(solve(fd.COMM_WORLD), solve(fd.COMM_SELF))


@pytest.mark.parametrize("bounds", [[30, 2], [2, 30]])
def test_the_tightest_bound_of_all_scenarios_is_the_active_one(bounds):
    rod, most = Rod(), fd.Constant(1.0)
    result = rod.solve(control_bounds=(None, most), scenarios={most: bounds})
    assert values(result.active_sets["control"]).sum() == (values(rod.u) >= 2).sum() > 0


def test_a_result_with_scenarios_is_a_guess_for_any_problem():
    rod, f = Rod(), fd.Constant(0.0)
    guess, right = rod.solve(f, scenarios={f: [0, 1, 2]}), rod.solve()
    assert agree(kkt.solve(kkt.Problem(**rod.arguments), guess=guess), right)


def test_a_fixed_loss_changes_no_optimum_of_cvar():
    rod, f, loss = Rod(), fd.Constant(0.0), fd.Constant(0.0)
    changes = {"objective": rod.arguments["objective"] + loss * dx(rod.V.mesh()), "risk": kkt.CVaR(0.5)}
    controls = []
    for value in (0, 1e6):
        loss.assign(value)
        rod.u.zero()
        controls.append(values(rod.solve(f, scenarios={f: [-1, 0, 0.5, 2]}, **changes).control))
    assert controls[1] == pytest.approx(controls[0], abs=1e-5)


def test_an_open_flow_does_not_notice_its_viscosity():
    mesh = fd.UnitSquareMesh(3, 3)
    Z, nu = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1), fd.Constant(1.0)
    z, u = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "P", 1))
    (w, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    found = []
    for value in (1, 1e13):
        nu.assign(value)
        problem = kkt.Problem(
            objective=((w - fd.Constant((1, 0.5))) ** 2 + 1e-3 * (u / nu) ** 2) * dx,
            equation=(nu * inner(grad(w), grad(v)) - p * fd.div(v) - q * fd.div(w) - inner(u, v)) * dx,
            state=z.zero(),
            control=u.zero(),
            bcs=fd.DirichletBC(Z.sub(0), 0, (3, 4)),
        )
        found.append(kkt.solve(problem))
    assert agree(*found)


def test_check_passes_exact_derivatives_in_si_units():
    mesh = fd.SquareMesh(6, 6, 1000.0)
    V, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh) / 1000
    head, m, v = fd.Function(V), fd.Function(V).assign(np.log(1e-4)), fd.TestFunction(V)
    problem = kkt.Problem(
        objective=inner(grad(m), grad(m)) * dx,
        observations=kkt.Observations([(300, 400), (700, 200)], [104, 107], weights=2500),
        equation=(fd.exp(m) * inner(grad(head), grad(v)) - 1e-9 * v) * dx,
        state=head,
        control=m,
        bcs=fd.DirichletBC(V, 100 + 10 * x[1], (3, 4)),
    )
    assert kkt.check(problem)


def test_a_guess_may_have_multipliers_where_there_is_no_limit_any_more():
    rod, most = Rod(), fd.Constant(0.1)
    cap = fd.Function(rod.V).assign(0.15)
    limits = {"state_bounds": (None, cap), "constraints": kkt.IntegralConstraint(rod.y * dx, upper=most)}
    guess = rod.solve(**limits)
    cap.dat.data[:] = np.inf
    most.assign(np.inf)
    assert agree(kkt.solve(kkt.Problem(**rod.arguments, **limits), guess=guess), rod.solve())
