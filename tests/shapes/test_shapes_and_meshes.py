"""What becomes of the mesh: when it wears out, in files, and after bad input."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, ds, dx
from hypothesis import given
from hypothesis import strategies as st
from shape_cases import ellipse, marked, points, radii, torsion
from support import values

import kktsolve as kkt
from kktsolve.fem.shapes.model import ShapeModel
from kktsolve.fem.shapes.point import ShapePoint
from kktsolve.fem.shapes.surface import Surface
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.problem.shapes.pull_back import PullBack


def signed_volumes(mesh):
    sizes = Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.JacobianDeterminant(mesh))
    return values(sizes)


def stretching(**shape):
    """The optimum is an ellipse whose axes are 12 and 1/12, which the cells of a disc cannot follow."""
    mesh = fd.UnitDiskMesh(2)
    x, arguments = fd.SpatialCoordinate(mesh), torsion(mesh, degree=1, **shape)
    return kkt.Problem(**{**arguments, "objective": ((x[0] / 12) ** 2 + (12 * x[1]) ** 2 - 1) * dx, "constraints": ()})


def test_without_a_mesher_a_worn_mesh_keeps_the_best_shape_and_no_step_inverts_a_cell():
    problem, objectives = stretching(remesh=False), []
    signs = np.sign(signed_volumes(problem.mesh))

    def watch(entry):
        assert (signs * signed_volumes(problem.mesh) > 0).all()
        objectives.append(fd.assemble(problem.objective))
        assert objectives[-1] == pytest.approx(entry["objective"])

    with pytest.raises(kkt.ConvergenceError, match=r"worn out.*best shape so far") as caught:
        kkt.solve(problem, callback=watch)
    assert fd.assemble(problem.objective) == pytest.approx(caught.value.result.objective)
    assert caught.value.result.objective < 0.9 * min(objectives) < 0


def test_with_a_mesher_the_shape_goes_on_and_is_stored_and_resumed(folder):
    problem = stretching()
    with pytest.warns(kkt.SolverWarning, match="goes on with a new one"):
        result = kkt.solve(problem, rtol=1e-6, output=folder)
    mesh = problem.control.mesh
    assert result.objective == pytest.approx(-np.pi / 2, rel=1e-2) and mesh is result.state.function_space().mesh()
    assert abs(points(mesh)).max(axis=0) == pytest.approx([12, 1 / 12], rel=0.1)
    resumed = kkt.solve(stretching(), rtol=1e-6, output=folder, resume=True)
    assert (
        resumed.objective == pytest.approx(result.objective, rel=1e-5) and resumed.iterations <= result.iterations + 3
    )


@pytest.mark.slow
def test_new_meshes_keep_about_the_size_of_the_users_cells_in_three_dimensions():
    """The optimum is an ellipsoid as large as the ball, and 23 times as long as it is wide."""
    mesh = fd.UnitBallMesh(1)
    x, arguments = fd.SpatialCoordinate(mesh), torsion(mesh, degree=1)
    arguments |= {"objective": ((x[0] / 8) ** 2 + 8 * (x[1] ** 2 + x[2] ** 2) - 1) * dx, "constraints": ()}
    with pytest.warns(kkt.SolverWarning, match="goes on with a new one"):
        result = kkt.solve(kkt.Problem(**arguments), rtol=1e-6)
    new = arguments["control"].mesh
    assert result.objective == pytest.approx(-8 * np.pi / 15, rel=0.08) and len(signed_volumes(new)) < 20 * 64
    assert abs(points(new)[:, 0]).max() == pytest.approx(8, rel=0.1)


def test_a_boundary_that_passes_through_itself_is_seen():
    for mesh in (fd.RectangleMesh(40, 1, 1, 0.01), fd.BoxMesh(40, 1, 1, 1, 0.01, 0.02)):
        x, shape = fd.SpatialCoordinate(mesh), kkt.Shape(mesh, "on_boundary")
        surface, displacement = Surface(mesh, shape._freedom), Displacement.on(mesh)
        for turns, is_folded in ((0.95, False), (1.05, True)):
            angle, radius = 2 * np.pi * turns * x[0], 0.2 - x[1] + 0.003 * x[0]
            rest = [x[2] + 0.005 * x[0]] if len(x) == 3 else []
            displacement.interpolate(fd.as_vector([radius * fd.cos(angle), radius * fd.sin(angle), *rest]) - x)
            assert surface.is_folded(displacement.dat.data_ro.ravel()) == is_folded


@pytest.fixture(scope="module")
def pairs():
    mesh = fd.UnitSquareMesh(3, 2)
    x, n, displacement = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh), Displacement.on(mesh)
    y, w = (Function(fd.FunctionSpace(mesh, *each)) for each in (("P", 2), ("N1curl", 1)))
    y.interpolate(fd.sin(x[0] + 2 * x[1]))
    w.interpolate(fd.as_vector([x[1], x[0] ** 2]))
    form = (fd.div(fd.grad(y)) * fd.Circumradius(mesh) + fd.curl(w) * x[0] + w[1]) * dx(degree=3)
    form += fd.dot(w, n) * fd.MinCellEdgeLength(mesh) * ds(degree=2)
    form += fd.jump(fd.grad(y), n) * fd.FacetArea(mesh) * x[1] * fd.dS(degree=2)
    return displacement, form, PullBack(displacement).form(form)


@given(st.integers(0, 1000))
def test_a_pulled_back_form_has_its_value_on_any_moved_mesh(pairs, seed):
    displacement, form, pulled = pairs
    displacement.dat.data[:] = 0.07 * np.random.default_rng(seed).uniform(-1, 1, displacement.dat.data.shape)
    expected = fd.assemble(pulled)
    with displacement.applied():
        assert fd.assemble(form) == pytest.approx(expected, rel=1e-10, abs=1e-12)


def test_files_carry_the_moved_mesh_and_an_interrupted_run_goes_on(folder):
    whole = kkt.solve(kkt.Problem(**torsion(ellipse())))
    kkt.solve(kkt.Problem(**torsion(ellipse())), output=folder, callback=lambda entry: entry["iteration"] == 2)
    problem = kkt.Problem(**torsion(ellipse()))
    result = kkt.solve(problem, output=folder, resume=True, plot=True)
    assert result.objective == pytest.approx(whole.objective, rel=1e-6) and result.iterations <= whole.iterations + 1
    loaded = kkt.load(folder)
    for mesh in (loaded.state.function_space().mesh(), fd.Mesh(str(folder / "shape.msh"))):
        assert np.sort(radii(mesh)) == pytest.approx(np.sort(radii(problem.mesh)), abs=1e-12)
    assert -fd.assemble(loaded.state * dx) == pytest.approx(result.objective) and (folder / "fields.png").exists()
    finer = kkt.solve(kkt.Problem(**torsion(ellipse(3))), guess=loaded, rtol=1e-6)
    assert finer.iterations <= 4 and -finer.objective == pytest.approx(np.pi / 8, rel=3e-4)
    with pytest.raises(kkt.ProblemError, match="differs in its shape"):
        kkt.solve(kkt.Problem(**torsion(ellipse(), box=(-2, 2))), output=folder, resume=True)


@pytest.mark.serial
def test_paraview_sees_the_moved_mesh(folder):
    import vtk

    problem = kkt.Problem(**torsion(ellipse()))
    kkt.solve(problem, output=folder)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next((folder / "paraview").glob("state/*.vtu"))))
    reader.Update()
    assert reader.GetOutput().GetBounds()[1] == pytest.approx(points(problem.mesh)[:, 0].max())


def test_exports_keep_all_markers_and_enclose_the_volume(folder):
    mesh = marked(fd.BoxMesh(2, 2, 2, 1, 2, 3), {9: lambda x: x[0] < 1e-9}, {4: lambda x: x[2] < 1.5})
    shape = kkt.Shape(mesh, 9)
    for name in ("box.msh", "box.stl"):
        shape.export(folder / name)
    read = fd.Mesh(str(folder / "box.msh"))
    sizes = [fd.assemble(1 * measure(marker, domain=read)) for measure, marker in ((ds, 1), (ds, 9), (ds, 6), (dx, 4))]
    assert sizes == pytest.approx([6, 6, 2, 3])
    rows = [line.split()[1:] for line in (folder / "box.stl").read_text().splitlines() if line.startswith("vertex")]
    assert np.linalg.det(np.array(rows, float).reshape(-1, 3, 3)).sum() / 6 == pytest.approx(6)
    with pytest.raises(kkt.ProblemError, match="Unknown file type"):
        shape.export(folder / "box.step")
    with pytest.raises(OSError, match="Cannot write"):
        shape.export(folder / "missing" / "box.stl")


def test_the_certificate_sees_a_shape_that_is_not_stationary(monkeypatch):
    plain = ShapePoint.control_gradient

    def biased(self, x):
        return plain(self, x) + 0.02 * self.model.control_weights * self.controls.chart.normals[:, 0] ** 2

    problem = kkt.Problem(**torsion(ellipse(stretch=1.0), area=3.1))
    monkeypatch.setattr(ShapePoint, "control_gradient", biased)
    monkeypatch.setattr(ShapeModel, "recentred", lambda self, point: point)
    monkeypatch.setattr("kktsolve.optimisers.shapes.trust_region.TrustRegion._ratio", lambda *_: 1.0)
    with pytest.raises(kkt.ConvergenceError, match="stationarity of the shape"):
        kkt.solve(problem, rtol=1e-6)


def test_bad_shapes_are_refused():
    square = fd.UnitSquareMesh(2, 2)
    for make, words in (
        (lambda: kkt.Shape(fd.UnitSquareMesh(2, 2, quadrilateral=True), 1), "straight triangles"),
        (lambda: kkt.Shape(fd.UnitIntervalMesh(4), 1), "straight triangles"),
        (lambda: kkt.Shape("mesh.msh", 1), "takes a Firedrake mesh"),
        (lambda: kkt.Shape(square, 7), "Unknown facet marker 7"),
        (lambda: kkt.Shape(square, "top"), "must be a facet marker"),
        (lambda: kkt.Shape(square, ()), "names no part"),
        (lambda: kkt.Shape(square, 1, sliding=1), "both move and slide"),
        (lambda: kkt.Shape(square, 1, box=(0, 1, 2)), "lower and its upper corner"),
        (lambda: kkt.Shape(square, 1, box=(1, 0)), "crossed"),
        (lambda: kkt.Problem(**torsion(fd.UnitSquareMesh(2, 1), moving=1)), "No vertex of the Shape can move"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            make()


def test_a_refused_problem_leaves_the_mesh_as_it_was():
    mesh = ellipse()
    arguments = torsion(mesh)
    problem, y, shape = kkt.Problem(**arguments), arguments["state"], arguments["control"]
    result = kkt.solve(problem)
    first = values(mesh.coordinates)
    for attempt, words in (
        (lambda: kkt.Problem(**{**arguments, "control": [shape, shape]}), "one Shape"),
        (lambda: kkt.Problem(**arguments, control_bounds=(0, 1)), "inside a box"),
        (lambda: kkt.Problem(**arguments, sparsity=1), "sparsity"),
        (lambda: kkt.Problem(**{**arguments, "equation": y * dx}), "wrong arity"),
        (
            lambda: kkt.Problem(**arguments, observations=kkt.Observations([(0, 0)], [[0, 0]], of=fd.grad(y))),
            "no derivatives",
        ),
        (lambda: kkt.solve(kkt.Problem(**{**arguments, "objective": fd.ln(Constant(-1) - y**2) * dx})), "NaN"),
        (lambda: kkt.solve(problem, "interior-point"), "Barriers"),
        (lambda: kkt.solve(problem, preconditioner="schur"), "cannot be .schur.*multigrid"),
        (lambda: kkt.solve(problem, "lbfgs", memory_budget=1e6), "memory_budget"),
        (lambda: kkt.estimate(problem, result), "with a Shape"),
        (lambda: kkt.Sensitivity(problem, result), "with a Shape"),
        (lambda: kkt.Posterior(problem, result), "with a Shape"),
        (lambda: kkt.Linearisation(problem), "with a Shape"),
        (lambda: kkt.ReducedFunctional(problem), "with a Shape"),
        (lambda: kkt.simulate(problem, result), "with a Shape"),
        (lambda: kkt.choose_weight(problem, Constant(1.0), "l-curve"), "with a Shape"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            attempt()
        assert np.array_equal(values(mesh.coordinates), first)
