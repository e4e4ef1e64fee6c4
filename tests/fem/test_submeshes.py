"""Controls and targets on a Submesh. The same problem can be written with markers, which gives the same answer."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Measure, ds, dx, grad, inner
from support import orders

import kktsolve as kkt

LEFT, RIGHT, WALL = 11, 12, 3


def marked_square(refine):
    base = fd.UnitSquareMesh(8, 8)
    x, cells = fd.SpatialCoordinate(base)[0], fd.FunctionSpace(base, "DG", 0)
    marks = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.25)]
    return fd.MeshHierarchy(fd.RelabeledMesh(base, marks, [LEFT, RIGHT]), refine)[-1]


def part(mesh, marker, is_own):
    """Return the mesh for the functions on a part, and the measure there."""
    kind = ds if marker == WALL else dx
    if not is_own:
        return mesh, kind(marker, domain=mesh)
    submesh = fd.Submesh(mesh, 1 if marker == WALL else 2, marker)
    return submesh, Measure("dx", submesh, intersect_measures=[kind(domain=mesh)])


def problem(is_own, where, in_time=False, refine=2, **extra):
    mesh = marked_square(refine)
    (heater, on_heater), (window, on_window) = part(mesh, where, is_own), part(mesh, RIGHT, is_own)
    V = fd.FunctionSpace(mesh, "P", 1)
    y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(heater, "P", 1))
    a, b = fd.SpatialCoordinate(window)
    target = fd.Function(fd.FunctionSpace(window, "P", 1)).interpolate(fd.sin(3 * a) * (1 - b))
    arguments = {
        "objective": fd.cosh(y - target) * on_window + 1e-4 * u**2 * on_heater,
        "equation": inner(grad(y), grad(v)) * dx(domain=mesh) - u * v * on_heater,
        "state": y,
        "control": u,
        "bcs": fd.DirichletBC(V, 0, 4),
        **extra,
    }
    return (
        kkt.TransientProblem(**arguments, times=np.linspace(0, 1, 5), initial=0)
        if in_time
        else kkt.Problem(**arguments)
    )


@pytest.mark.parametrize(("where", "in_time"), [(LEFT, False), (WALL, False), (LEFT, True), (WALL, True)])
def test_submeshes_give_what_markers_give(where, in_time):
    options = {"control_bounds": (-6, 6), "sparsity": 1e-4, "refine": 2 - in_time}
    own, marked = (kkt.solve(problem(is_own, where, in_time, **options)) for is_own in (True, False))
    assert own.objective == pytest.approx(marked.objective, rel=1e-9)
    assert own.preconditioner == "multigrid" and max(own.linear_iterations) <= 20


@pytest.mark.costly
def test_a_control_on_a_wall_converges_to_the_exact_one():
    """With y = 0 on the opposite wall, the flux u gives y = u (1 − x₂), so that ‖y − 1‖² + u² is least at u = 3/8."""

    def error(refine):
        mesh = marked_square(refine)
        wall, on_wall = part(mesh, WALL, True)
        V = fd.FunctionSpace(mesh, "P", 1)
        y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(wall, "P", 1))
        result = kkt.solve(
            kkt.Problem(
                objective=(y - 1) ** 2 * dx(domain=mesh) + u**2 * dx(domain=wall),
                equation=inner(grad(y), grad(v)) * dx(domain=mesh) - u * v * on_wall,
                state=y,
                control=u,
                bcs=fd.DirichletBC(V, 0, 4),
            )
        )
        assert result.objective == pytest.approx(13 / 16, rel=1e-5)
        return fd.assemble((result.control - 3 / 8) ** 2 * dx) ** 0.5

    assert orders([error(0), error(1)]) > 1.8


@pytest.mark.costly
def test_a_constraint_holds_on_its_submesh_alone():
    def solve(is_own):
        mesh = marked_square(1)
        V = fd.FunctionSpace(mesh, "P", 1)
        y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(V)
        on = dx(domain=fd.Submesh(mesh, 2, LEFT)) if is_own else dx(LEFT)
        arguments = {"equation": (inner(grad(y), grad(v)) + (y - u) * v) * dx, "state": y, "control": u}
        constraints = [kkt.PointwiseConstraint(y - 0.5, on=on)]
        return kkt.solve(kkt.Problem(objective=((y - 1) ** 2 + 1e-3 * u**2) * dx, constraints=constraints, **arguments))

    assert solve(True).objective == pytest.approx(solve(False).objective, rel=1e-7)


@pytest.mark.parametrize("where", [LEFT, WALL])
@pytest.mark.costly
def test_a_result_on_submeshes_is_stored_and_resumed(where, folder):
    first = problem(True, where, refine=1)
    assert kkt.check(first)
    result = kkt.solve(first, output=folder, plot=True)
    assert fd.norm(kkt.load(folder).control) == pytest.approx(fd.norm(result.control), rel=1e-12)
    assert fd.errornorm(kkt.read_function(folder, "control", result.control.function_space()), result.control) < 1e-10
    assert kkt.solve(problem(True, where, refine=1), output=folder, resume=True).iterations == result.iterations
    assert kkt.solve(problem(True, where, refine=1), "newton").objective == pytest.approx(result.objective, rel=1e-10)


def test_the_message_for_a_plain_measure_has_the_line_to_write():
    mesh = marked_square(0)
    submesh, V = fd.Submesh(mesh, 2, LEFT), fd.FunctionSpace(mesh, "P", 1)
    y, v, u = fd.Function(V), fd.TestFunction(V), fd.Function(fd.FunctionSpace(submesh, "P", 1))
    with pytest.raises(kkt.ProblemError, match="intersect_measures"):
        kkt.Problem(objective=y**2 * dx, equation=y * v * dx(mesh) - u * v * dx(submesh), state=y, control=u)
