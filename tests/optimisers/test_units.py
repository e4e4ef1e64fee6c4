"""Neither the answer nor the way to it depends on units, offsets, or an optimum at zero."""

from collections import defaultdict

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, ds, dx, grad, inner
from hypothesis import given, settings
from hypothesis import strategies as st
from support import distance, on_a_line, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.methods import METHODS

QUANTITIES = "objective", "heat", "dye", "energy", "species", "source", "feed", "cap", "floor", "fuel"
# Powers of two change no rounding.
MIXED_UNITS = dict(zip(QUANTITIES, 2.0 ** np.array([-30, 12, -26, 40, -8, 22, -44, 34, -18, 26]), strict=True))


def reactor(units=(), offset=0.0, is_limited=False, refine=1):
    """A heated dye that reacts. Each field, equation, control and constraint is multiplied by its unit."""
    unit, mesh = defaultdict(lambda: 1.0, units), square(refine, 4)
    of = {name: fd.Constant(unit[name]) for name in QUANTITIES}
    V, ambient, x = fd.FunctionSpace(mesh, "P", 1), fd.Constant(offset), fd.SpatialCoordinate(mesh)
    state, source, feed = fd.Function(V * V), fd.Function(V), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    state.sub(0).assign(offset)
    heat, dye, (v, w) = (state[0] - ambient) / of["heat"], state[1] / of["dye"], fd.TestFunctions(V * V)
    u, q = source / of["source"], feed / of["feed"]
    energy = (inner(grad(heat), grad(v)) + (heat**3 - dye - u) * v) * dx
    species = (inner(grad(dye), grad(w)) + (1 + heat) * dye * w) * dx - q * w * ds(2)
    limits = [
        kkt.PointwiseConstraint(of["cap"] * (heat - 0.55), space=V, name="cap"),
        kkt.PointwiseConstraint(of["floor"] * (-5 - dye), space=V, name="floor"),
        kkt.IntegralConstraint(of["fuel"] * u * dx, upper=0.4 * unit["fuel"], name="fuel"),
    ]
    return kkt.Problem(
        objective=of["objective"] * ((heat - x[0] * (1 + x[1])) ** 2 + (dye - 0.5) ** 2 + 0.03 * (u**2 + q**2)) * dx,
        equation=of["energy"] * energy + of["species"] * species,
        state=state,
        control=[source, feed],
        bcs=fd.DirichletBC(state.function_space().sub(0), ambient, 1),
        control_bounds=[(0, 2 * unit["source"]), (None, None)],
        constraints=limits * is_limited,
    )


def assert_same_steps(result, base, units):
    assert (result.iterations, result.preconditioner) == (base.iterations, base.preconditioner)
    assert len(result.linear_iterations) == len(base.linear_iterations)
    for mine, theirs in zip(result.history, base.history, strict=True):
        assert mine["objective"] / units["objective"] == pytest.approx(theirs["objective"], rel=1e-4)
        assert mine["step_length"] == pytest.approx(theirs["step_length"], rel=1e-2)
    assert result.objective / units["objective"] == pytest.approx(base.objective, rel=1e-8)
    assert values(result.control[0]) / units["source"] == pytest.approx(values(base.control[0]), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_same_steps_in_any_units(method):
    base, result = (kkt.solve(reactor(units), method, rtol=1e-6) for units in ((), MIXED_UNITS))
    assert_same_steps(result, base, MIXED_UNITS)


@pytest.mark.costly
@pytest.mark.parametrize("method", ["sqp", "semismooth-newton", "interior-point", "newton"])
def test_constraints_keep_their_own_units(method):
    units = MIXED_UNITS
    base, result = (kkt.solve(reactor(each, is_limited=True), method, rtol=1e-6) for each in ((), units))
    assert_same_steps(result, base, units)
    assert values(base.state.sub(0)).max() == pytest.approx(0.55, abs=1e-5) and base.multipliers["fuel"] > 0
    assert result.multipliers["fuel"] * units["fuel"] / units["objective"] == pytest.approx(base.multipliers["fuel"])
    assert result.path[-1]["gamma"] * units["cap"] ** 2 / units["objective"] == pytest.approx(base.path[-1]["gamma"])


@pytest.mark.costly
@settings(max_examples=4)
@given(st.lists(st.integers(-40, 40), min_size=len(QUANTITIES), max_size=len(QUANTITIES), unique=True))
def test_the_scales_that_the_user_sees_change_with_the_units(powers):
    units = dict(zip(QUANTITIES, 2.0 ** np.array(powers), strict=True))
    base, result = (kkt.solve(reactor(each, is_limited=True, refine=0), rtol=1e-4) for each in ((), units))
    order = "objective", "source", "feed", "heat", "dye", "energy", "species", "cap", "floor", "fuel"
    expected = {name: scale * units[of] for (name, scale), of in zip(base.scales.items(), order, strict=True)}
    assert result.scales == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "newton"])
@pytest.mark.costly
def test_an_offset_changes_nothing(method):
    base, result = (kkt.solve(reactor(offset=offset, is_limited=True), method, rtol=1e-6) for offset in (0, 4096))
    assert abs(result.iterations - base.iterations) <= 1
    assert distance(result.control[0], base.control[0]) < 1e-5
    assert result.violation == pytest.approx(base.violation, rel=0.05)


def test_a_given_gamma_is_in_the_users_units():
    def solved(objective, constraint):
        arguments = on_a_line()
        arguments["objective"] = fd.Constant(objective) * arguments["objective"]
        limit = kkt.PointwiseConstraint(fd.Constant(constraint) * (arguments["state"] - 0.5))
        return kkt.solve(kkt.Problem(**arguments, constraints=limit), gamma=7 * objective / constraint**2)

    assert distance(solved(1e9, 1e-4).control, solved(1, 1).control) < 1e-8


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_multigrid_does_not_notice_the_unit_of_the_control(unit):
    def solved(unit):
        arguments = poisson_arguments(square(2), 1e-5)
        scaled = {arguments["control"]: arguments["control"] / fd.Constant(unit)}
        arguments |= {name: fd.replace(arguments[name], scaled) for name in ("objective", "equation")}
        return kkt.solve(kkt.Problem(**arguments, control_bounds=(-unit, 25 * unit)))

    base, result = solved(1), solved(unit)
    assert result.preconditioner == "multigrid"
    assert result.linear_iterations == pytest.approx(base.linear_iterations, abs=1)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "lbfgs", "newton"])
def test_a_best_control_of_zero_is_found_although_the_objective_is_not_zero(method):
    """No flow in a closed box can follow a gradient field, so only the adjoint pressure is more than noise."""
    mesh = square(0, 3)
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, "P", 1)
    state, force, x = fd.Function(Z), fd.Function(V), fd.SpatialCoordinate(mesh)
    (w, p), (v, q), wanted = fd.split(state), fd.TestFunctions(Z), grad(3 * x[0] - 4 * x[1])
    problem = kkt.Problem(
        objective=(inner(w - wanted, w - wanted) + 1e-3 * inner(force, force)) * dx,
        equation=(inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(force, v)) * dx,
        state=state,
        control=force,
        bcs=fd.DirichletBC(Z.sub(0), 0, "on_boundary"),
    )
    assert kkt.solve(problem, method).objective == pytest.approx(25, rel=1e-12) and fd.norm(force) < 1e-8


@pytest.mark.parametrize("stiffness", [1, 7e10])
def test_a_real_field_beside_a_stiff_one_is_no_null_vector(stiffness):
    mesh = fd.IntervalMesh(8, 1e-2)
    V = fd.FunctionSpace(mesh, "P", 1)
    Z, E = V * fd.FunctionSpace(mesh, "R", 0), fd.Constant(stiffness)
    state, u = fd.Function(Z), fd.Function(V)
    (y, shift), (v, mean) = fd.split(state), fd.TestFunctions(Z)
    equation = (E * (inner(grad(y), grad(v)) - 1e4 * u * v) + shift * v + (y - 2) * mean) * dx
    result = kkt.solve(kkt.Problem(objective=100 * (y**2 + u**2) * dx, equation=equation, state=state, control=u))
    assert result.objective == pytest.approx(4, rel=1e-9)


@pytest.mark.costly
def test_cvar_sees_neither_an_offset_nor_a_scenario_without_weight():
    def objective(offset, loads, weights):
        arguments, load, ambient = on_a_line(offset + 1), fd.Constant(0.0), fd.Constant(offset)
        y, (v,) = arguments["state"].assign(offset), arguments["equation"].arguments()
        arguments["equation"] -= (ambient + load) * v * dx
        arguments["bcs"] = fd.DirichletBC(y.function_space(), ambient, 1)
        problem = kkt.Problem(**arguments, scenarios={load: loads}, scenario_weights=weights, risk=kkt.CVaR(0.6))
        return kkt.solve(problem, rtol=1e-4).objective

    loads = [-1, 0, 0.5, 3]
    right = objective(0, loads, None)
    assert objective(500, loads, None) == pytest.approx(right, rel=1e-4)
    assert objective(0, [*loads, -1e6], [1, 1, 1, 1, 0]) == pytest.approx(right, rel=1e-4)
