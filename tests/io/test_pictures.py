"""What the pictures show."""

import io

import firedrake as fd
import numpy as np
import pytest
from PIL import Image
from support import ensemble_if, poisson, poisson_arguments, square, value_at

import kktsolve as kkt
from kktsolve.io.plotting import pictures, sampling
from kktsolve.problems import boundary_heating, heat, robust_heating, stokes

WORLD = fd.COMM_WORLD


@pytest.fixture
def drawn(folder, monkeypatch):
    """Solves a problem with pictures, and returns the result and, on rank 0, what was drawn."""
    drawn_data, draw_all = [], pictures.draw_all
    monkeypatch.setattr(sampling, "_POINTS", (100, 2500, 400))
    monkeypatch.setattr(
        pictures, "draw_all", lambda path, plot_data: drawn_data.append(plot_data) or draw_all(path, plot_data)
    )

    def solve(problem, **options):
        result = kkt.solve(problem, output=folder, plot=True, **options)
        return result, drawn_data[0] if WORLD.rank == 0 else None

    return solve


def panels_of(plot_data):
    sheet = pictures.Sheet(plot_data, [*plot_data.states, plot_data.controls + plot_data.others])
    sheet.at(0, has_streamlines=True)
    return {panel.track.title: (panel, axes) for panel, axes in sheet.axes}


@pytest.mark.costly
def test_a_flow_is_drawn_by_name_with_streamlines_beside_the_one_without_control(drawn):
    problem, log = stokes.build(0), io.StringIO()
    untouched = kkt.ReducedFunctional(problem)
    without = untouched(0 * untouched.guess())
    result, plot_data = drawn(problem, verbose=log)
    assert fd.errornorm(result.control, problem.control) < 1e-13
    if plot_data:
        assert f"The objective is {without:.6g} without control, and {result.objective:.6g} now." in log.getvalue()
        panels = panels_of(plot_data)
        assert {"pressure, optimal", "vorticity, without control", "force", "adjoint of velocity"} < set(panels)
        (before, _), (after, axes) = panels["velocity, without control"], panels["velocity, optimal"]
        assert before.colours is after.colours and axes.patches and panels["force"][1].collections


def test_a_boundary_control_is_drawn_along_its_boundary_with_three_colours_for_its_bounds(drawn):
    result, plot_data = drawn(boundary_heating.build(1))
    peak = WORLD.allreduce([result.control.dat.data_ro.max()])
    if plot_data:
        (control,), panels = plot_data.controls, panels_of(plot_data)
        points = control.view.points
        assert len(points) == 64 and np.isclose(abs(points - 0.5).max(axis=1), 0.5).all()
        assert [len(run) for run in control.view.chains()] == [65] and control.values.max() == max(peak)
        assert panels["bounds of ambient"][0].colours.cmap.N == 3


@pytest.mark.costly
def test_sensors_slices_and_the_raster(drawn):
    points, mesh = [(0.3, 0.4, 0.5), (0.6, 0.6, 0.6)], fd.UnitCubeMesh(3, 3, 3)
    arguments = poisson_arguments(mesh) | {"observations": kkt.Observations(points, [1.0, 2.0])}
    result, plot_data = drawn(kkt.Problem(**arguments))
    fitted, centre = fd.PointEvaluator(mesh, points).evaluate(result.state), value_at(result.state, (0.5, 0.5, 0.5))
    if plot_data:
        assert np.sort(plot_data.fits, axis=0) == pytest.approx(np.column_stack([[1, 2], np.sort(fitted)]))
        (_, optimal) = plot_data.states[0]
        middles = [optimal.view.plane(optimal.values[0], plane)[9:11, 9:11].mean() for plane in range(3)]
        assert middles == pytest.approx([float(centre)] * 3, rel=0.15) and len(plot_data.sensors) == 2


def test_only_the_first_rank_gets_values_and_their_number_does_not_grow_with_the_mesh():
    for refine in (0, 2):
        mesh = square(refine)
        values = sampling.Raster(mesh, sampling.extent_of(mesh))(fd.SpatialCoordinate(mesh))
        assert len(values) == 224**2 * (WORLD.rank == 0)
        assert WORLD.rank or values[[0, 1, -1]] == pytest.approx(np.array([[0, 0], [1 / 223, 0], [1, 1]]))


@pytest.mark.parametrize("has_groups", [False, True])
def test_a_result_in_time_gets_an_animation_and_curves(drawn, folder, has_groups):
    result, plot_data = drawn(heat.build(0, steps=4, ensemble=ensemble_if(has_groups)))
    sizes = [fd.norm(u) for u in result.control]
    if plot_data:
        with Image.open(folder / "animation.gif") as animation:
            assert animation.n_frames == 5
        assert sum(plot_data.curves["objective at each time"]["optimal"].values()) / 4 == pytest.approx(
            result.objective
        )
        shown = list(plot_data.curves["size of the control"]["‖heating‖"].values())
        assert len(shown) == 4 and shown[: len(sizes)] == pytest.approx(sizes, rel=0.1)
        assert (folder / "curves.png").exists()


@pytest.mark.costly
def test_scenarios_get_their_spread(drawn):
    result, plot_data = drawn(robust_heating.build(0, 4, ensemble=ensemble_if(True)))
    corner = 24 / 49, 24 / 49
    values = np.concatenate(WORLD.allgather([value_at(state, corner) for state in result.state if state is not None]))
    if plot_data:
        _, mean, deviation = plot_data.states[0]
        found = [track.view.plane(track.values[0], 0)[24, 24, 0] for track in (mean, deviation)]
        assert found == pytest.approx([values.mean(), values.std()], rel=1e-4)
        assert plot_data.scenario_objectives["optimal"] == result.scenario_objectives


@pytest.mark.costly
def test_saving_with_pictures_leaves_the_users_functions_alone(folder, monkeypatch):
    monkeypatch.setattr(sampling, "_POINTS", (100, 400, 400))
    problem = poisson(square(0))
    result = kkt.solve(problem)
    problem.control.assign(3)
    kkt.save(problem, result, folder, plot=True)
    assert fd.errornorm(result.state, problem.state) < 1e-13 and fd.norm(problem.control) == pytest.approx(3)


@pytest.mark.costly
def test_the_plan_view_of_a_thin_plate_can_be_read(drawn):
    _, plot_data = drawn(poisson(fd.BoxMesh(6, 4, 2, 0.3, 0.2, 0.01)))
    if plot_data:
        sheet = pictures.Sheet(plot_data, [*plot_data.states, plot_data.controls])
        sheet.at(0, has_streamlines=False)
        (figure,) = {axes.figure for _, axes in sheet.axes}
        figure.draw_without_rendering()
        assert min(min(axes.get_window_extent().size) for _, axes in sheet.axes) > 30
        plans = [axes for _, axes in sheet.axes if (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")]
        assert min(axes.get_window_extent().width for axes in plans) > 150
