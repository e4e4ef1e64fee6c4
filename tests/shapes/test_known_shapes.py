"""Shapes with known answers, and the work that they take."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx
from shape_cases import ellipse, paraboloid, points, radii, torsion
from support import orders, values

import kktsolve as kkt
from kktsolve.linalg import krylov
from kktsolve.multigrid import state_solvers
from kktsolve.optimisers.shapes import trust_region
from kktsolve.problems import bracket, free_boundary, least_drag, pipe_bend
from kktsolve.problems import torsion as saint_venant

RIGIDITY = np.pi / 8


def first_objective(problem):
    with pytest.raises(kkt.ConvergenceError, match="in 0 iterations") as caught:
        kkt.solve(problem, max_iterations=0, nested=False)
    return caught.value.result.objective


@pytest.mark.costly
@pytest.mark.parametrize("start, steps", [("ellipse", 6), ("square", 12)])
def test_the_disc_resists_torsion_most_and_takes_few_steps_on_every_mesh(start, steps):
    errors = []
    for refine in range(3):
        problem = saint_venant.build(refine, start)
        result = kkt.solve(problem, rtol=1e-6, nested=False)
        assert result.iterations <= steps and max(result.linear_iterations) <= 20
        assert result.objective == pytest.approx(-fd.assemble(problem.state * dx), rel=1e-10)
        errors.append(RIGIDITY + result.objective)
    assert 0 < errors[-1] < 1e-4 * RIGIDITY and min(orders(errors)) > 2
    assert radii(problem.mesh) == pytest.approx(1, abs=3e-3) and fd.assemble(1 * dx(problem.mesh)) == pytest.approx(
        np.pi
    )
    assert result.multipliers["area"] == pytest.approx(1 / 4, rel=1e-3)


def test_the_mesh_is_the_first_one_plus_the_displacement():
    mesh = ellipse()
    first, problem = values(mesh.coordinates), kkt.Problem(**torsion(mesh))
    result = kkt.solve(problem)
    assert values(mesh.coordinates) == pytest.approx(first + values(result.control), abs=1e-14)
    assert result.state.function_space().mesh() is mesh and not result.verification.not_checked
    again = kkt.solve(problem)
    assert again.iterations <= 2 and values(again.control) == pytest.approx(values(result.control), abs=1e-3)


@pytest.mark.parametrize("size, source", [(1e-3, 1e9), (1e3, 1e-6)])
def test_units_do_not_matter(size, source):
    plain, scaled = (
        kkt.solve(kkt.Problem(**torsion(ellipse(size=s), np.pi * s**2, source=f))) for s, f in ((1, 1), (size, source))
    )
    assert scaled.objective == pytest.approx(plain.objective * source * size**4, rel=1e-8)
    assert scaled.iterations == plain.iterations


@pytest.mark.parametrize("rtol, offset", [(1e-14, 0), (1e-8, 1e6)])
def test_a_run_ends_once_rounding_drives_its_steps(rtol, offset):
    plain, arguments = kkt.solve(kkt.Problem(**torsion(ellipse()))), torsion(ellipse())
    y, level = arguments["state"].assign(offset), fd.Constant(offset)
    arguments |= {"bcs": fd.DirichletBC(y.function_space(), level, "on_boundary"), "objective": (level - y) * dx}
    result = kkt.solve(kkt.Problem(**arguments), rtol=rtol)
    assert result.objective == pytest.approx(plain.objective, rel=1e-8) and result.iterations <= plain.iterations + 6


def test_an_objective_without_a_state_finds_its_level_set():
    mesh = fd.UnitSquareMesh(12, 12)
    y, x = fd.Function(V := fd.FunctionSpace(mesh, "P", 1)), fd.SpatialCoordinate(mesh)
    problem = kkt.Problem(
        objective=((x[0] - 0.5) ** 2 / 0.6 + (x[1] - 0.5) ** 2 / 0.3 - 1) * dx,
        equation=(y - 1) * fd.TestFunction(V) * dx,
        state=y,
        control=kkt.Shape(mesh, "on_boundary"),
    )
    assert kkt.solve(problem).objective == pytest.approx(-np.pi * 0.18**0.5 / 2, rel=1e-4)


def test_didos_disc_has_the_most_area_for_its_perimeter():
    mesh = fd.UnitSquareMesh(16, 16)
    rope = kkt.IntegralConstraint(1 * ds(mesh), upper=4)
    result = kkt.solve(kkt.Problem(**{**torsion(mesh, degree=1), "objective": -1 * dx(mesh), "constraints": [rope]}))
    assert -result.objective == pytest.approx(4 / np.pi, rel=1.5e-3) and result.iterations <= 12


@pytest.mark.parametrize("are_solves_rough", [False, True])
def test_a_target_stays_in_space_while_the_disc_travels_to_it(are_solves_rough, monkeypatch):
    """A fine mesh magnifies the errors of the inner solves as a loose tolerance does on this one."""
    if are_solves_rough:
        monkeypatch.setattr(trust_region, "inner_rtol", lambda rtol: 1e-2)
        monkeypatch.setattr(state_solvers, "COARSE_SIZE", 100)
    mesh = fd.UnitDiskMesh(3)
    arguments = torsion(mesh, source=4)
    misfit = (arguments["state"] - paraboloid(mesh, (0.5, 0.5), 1.1)) ** 2 * dx
    result = kkt.solve(kkt.Problem(**{**arguments, "objective": misfit, "constraints": ()}), rtol=1e-6)
    assert result.objective < 1e-6 and result.iterations <= 15
    assert radii(mesh, centre=(0.5, 0.5)) == pytest.approx(1.1, abs=3e-3)


@pytest.mark.costly
def test_bernoullis_free_boundary_is_a_circle():
    problem = free_boundary.build(2)
    result = kkt.solve(problem, rtol=1e-6)
    assert result.objective == pytest.approx(2 * np.pi + np.pi * (1 - np.exp(-2)), rel=1e-3) and result.iterations <= 8
    assert radii(problem.mesh, free_boundary.OUTSIDE, 0) == pytest.approx(np.e, rel=2e-3)
    assert radii(problem.mesh, free_boundary.PIPE, 0) == pytest.approx(1, abs=1e-14)


@pytest.mark.costly
def test_pironneaus_body_has_pointed_ends_and_less_drag_than_a_sphere():
    problem = least_drag.build(1)
    first = first_objective(problem)
    result = kkt.solve(problem, rtol=1e-6)
    assert result.objective / first == pytest.approx(0.954, abs=2e-3) and result.iterations <= 10
    body = points(problem.mesh, least_drag.BODY)
    tip, following = body[np.argsort(body[:, 0])[:2]]
    assert tip[1] == 0 and 40 < np.degrees(np.arctan2(*(following - tip)[::-1])) < 62


@pytest.mark.costly
def test_the_bend_is_a_minimum_of_the_flow_on_its_own_mesh():
    problem = pipe_bend.build(0)
    result = kkt.solve(problem, rtol=1e-6)
    fd.solve(problem.equation == 0, problem.state, problem.bcs)
    assert fd.assemble(problem.objective) == pytest.approx(result.objective, rel=1e-8) and result.iterations <= 8
    # A straight pipe of this length and area has Poiseuille's dissipation.
    assert 16 / 3 * 15 / 400 < result.objective < first_objective(pipe_bend.build(0))


@pytest.mark.slow
def test_the_bracket_stiffens_and_keeps_its_width():
    problem = bracket.build(0)
    result = kkt.solve(problem, rtol=1e-6)
    assert result.objective < 0.9 * first_objective(bracket.build(0)) and result.iterations <= 25
    assert np.ptp(points(problem.mesh)[:, 1]) == pytest.approx(bracket.WIDTH, abs=1e-12)


@pytest.mark.costly
def test_a_ball_resists_most_in_three_dimensions():
    mesh = fd.UnitBallMesh(2)
    mesh.coordinates.dat.data[:] *= [1.3, 1, 1 / 1.3]
    result = kkt.solve(kkt.Problem(**torsion(mesh, 4 * np.pi / 3)), rtol=1e-6)
    polyhedron = kkt.Problem(**torsion(ball := fd.UnitBallMesh(2)))
    radius = (4 * np.pi / 3 / fd.assemble(1 * dx(ball))) ** (1 / 3)
    rigidity = -first_objective(polyhedron) * radius**5
    # The vertices lie less evenly than those of the regular polyhedron, whose error is the measure.
    assert 0 < 4 * np.pi / 45 + result.objective < 1.25 * (4 * np.pi / 45 - rigidity) and result.iterations <= 15
    assert radii(mesh) == pytest.approx(radius, abs=0.03)


@pytest.mark.parametrize("method", ["lbfgs", "newton", "ncg", "reduced-sqp", "semismooth-newton"])
def test_other_methods_find_the_same_shape(method):
    expected = kkt.solve(kkt.Problem(**torsion(ellipse()))).objective
    result = kkt.solve(kkt.Problem(**torsion(ellipse())), method, rtol=1e-5)
    # The way that a method takes decides where along the boundary the vertices end.
    assert result.objective == pytest.approx(expected, abs=(RIGIDITY + expected) / 4)


@pytest.mark.costly
def test_the_elastic_metric_keeps_lbfgs_independent_of_the_mesh():
    counts = [kkt.solve(free_boundary.build(refine), "lbfgs", rtol=1e-4).iterations for refine in (0, 2)]
    assert max(counts) <= 25


def test_a_coarser_mesh_gives_the_start():
    result = kkt.solve(saint_venant.build(2), rtol=1e-6, nested=True)
    assert len(result.coarse_solves) == 2 and result.iterations <= 3
    assert -result.objective == pytest.approx(RIGIDITY, rel=1e-4)


@pytest.mark.slow
def test_the_rough_error_of_an_interpolated_state_does_not_spoil_the_step_on_a_fine_mesh():
    result = kkt.solve(free_boundary.build(4), rtol=1e-6)
    assert result.iterations <= 2 and result.objective == pytest.approx(3 * np.pi - np.pi * np.exp(-2), rel=2e-5)


@pytest.mark.parametrize("has_hierarchy", [True, pytest.param(False, marks=pytest.mark.costly)])
def test_multigrid_factorises_only_its_coarsest_levels_and_finds_what_lu_does(has_hierarchy, monkeypatch):
    def problem():
        return saint_venant.build(3) if has_hierarchy else kkt.Problem(**torsion(ellipse(5), degree=1))

    direct = kkt.solve(problem(), rtol=1e-6, preconditioner="direct")
    sizes, plain = [], krylov.Krylov.set_up

    def watched(self, *fields):
        sizes.extend([self.ksp.getOperators()[0].getSize()[0]] * (self.defaults.get("pc_type") == "lu"))
        return plain(self, *fields)

    monkeypatch.setattr(krylov.Krylov, "set_up", watched)
    result = kkt.solve(problem(), rtol=1e-6)
    assert (result.preconditioner, direct.preconditioner) == ("multigrid", "direct") and 0 < max(sizes) <= 3000
    assert result.objective == pytest.approx(direct.objective, rel=1e-6) and result.iterations <= direct.iterations + 1


@pytest.mark.slow
def test_a_study_and_a_comparison_take_shapes():
    table = kkt.study(saint_venant.build, [0, 1, 2], exact="finest", rtol=1e-6)
    assert table[0]["objective_error"] > 8 * table[1]["objective_error"]
    assert max(kkt.compare(lambda: free_boundary.build(0), ["sqp", "lbfgs"], rtol=1e-5).column("distance")) < 1e-2
