"""Problems given by callbacks, multistep processes and ODEs."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import orders, run

import kktsolve as kkt
from kktsolve.methods import METHODS
from kktsolve.problems import duct, oscillator

SIZE, H = 50, 1 / 51
LAPLACE, EYE = sp.diags([-1.0, 2, -1], [-1, 0, 1], (SIZE, SIZE)) / H, H * sp.identity(SIZE)
TARGET = np.sin(np.linspace(0, 4, SIZE))


def callbacks(wrap=lambda matrix: matrix):
    return {
        "objective": lambda y, u: H / 2 * np.sum((y - TARGET) ** 2 + 1e-3 * u**2),
        "gradient": lambda y, u: (H * (y - TARGET), 1e-3 * H * u),
        "equation": lambda y, u: LAPLACE @ y + H * (y**3 - u),
        "jacobian": lambda y, u: (wrap(LAPLACE + sp.diags(3 * H * y**2)), wrap(-EYE)),
        "hessian": lambda y, u, p: (wrap(EYE + sp.diags(6 * H * y * p)), None, wrap(1e-3 * EYE)),
        "state": np.zeros(SIZE),
        "control": np.zeros(SIZE),
        "control_bounds": (-5, 10),
        "state_inner_product": H,
        "control_inner_product": EYE,
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["matrices", "matrix-free", "own solver", "no hessian"])
@pytest.mark.serial
def test_callbacks_work_with_every_method(method, kind, capfd):
    arguments, calls = callbacks(aslinearoperator) if kind in ("matrix-free", "own solver") else callbacks(), []
    if kind == "own solver":
        arguments["linear_solver"] = lambda y, u, load, rtol, transpose: (
            calls.append(rtol) or spsolve((LAPLACE + sp.diags(3 * H * y**2)).tocsc(), load)
        )
    if kind == "no hessian":
        del arguments["hessian"]
    result = kkt.solve(kkt.AlgebraicProblem(**arguments), method, rtol=1e-6)
    assert arguments["control"] == pytest.approx(kkt.solve(kkt.AlgebraicProblem(**callbacks())).control, abs=1e-4)
    assert np.array_equal(result.control, arguments["control"]) and result.control.max() == 10
    assert bool(calls) == (kind == "own solver")
    assert "DEPRECATION" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("first", ["from kktsolve import AlgebraicProblem", "import kktsolve.preconditioners"])
@pytest.mark.serial
def test_a_script_that_does_not_import_firedrake_gets_its_petsc_options(first):
    script = f"{first}; from petsc4py import PETSc; print(PETSc.Options().getInt('ksp_max_it'))"
    finished = run("-c", script, "-ksp_max_it", 7, python=True)
    assert finished.stdout.split() == ["7"] and "Warning" not in finished.stderr


@pytest.mark.parametrize(
    ("name", "wrong", "culprit"),
    [
        ("gradient", lambda y, u: (H * (y - TARGET), 2e-3 * H * u), "objective gradient J_u"),
        ("jacobian", lambda y, u: (LAPLACE + sp.diags(H * y**2), -EYE), "equation Jacobian c_y"),
        ("hessian", lambda y, u, p: (EYE, None, 1e-3 * EYE), "Hessian L_yy"),
        ("linear_solver", lambda y, u, load, rtol, transpose: spsolve(LAPLACE.tocsc(), load), "solve with c_y"),
        ("state_solver", lambda u, guess, rtol: spsolve(LAPLACE.tocsc(), H * u) / 2, "state solver"),
    ],
)
@pytest.mark.serial
def test_check_names_a_wrong_callback(name, wrong, culprit):
    assert kkt.check(kkt.AlgebraicProblem(**callbacks()))
    report = kkt.check(kkt.AlgebraicProblem(**{**callbacks(), name: wrong}))
    assert not report and report.failed[0] == culprit and culprit in str(report).splitlines()[-1]


def test_a_callback_of_the_wrong_shape_is_named():
    with pytest.raises(kkt.ProblemError, match=r"c_u has shape \(3, 3\), but should have \(50, 50\)"):
        kkt.AlgebraicProblem(**{**callbacks(), "jacobian": lambda y, u: (LAPLACE, np.eye(3))})


def test_under_mpi_it_says_that_it_is_serial(recwarn):
    kkt.AlgebraicProblem(**callbacks())
    assert len(recwarn) == (MPI.COMM_WORLD.size > 1)


def test_multipliers_of_an_elementary_function():
    """Section 3 of Evtushenko: f = exp(u₁ + u₂) + sin((u₁ + u₂)²), one operation a step."""
    operations = [
        lambda z, u: u[0] + u[1],
        lambda z, u: casadi.exp(z[0]),
        lambda z, u: z[0] ** 2,
        lambda z, u: casadi.sin(z[2]),
        lambda z, u: z[1] + z[3],
    ]
    problem = kkt.ProcessProblem(
        step=lambda i, z, u: operations[i](z, u),
        objective=lambda z, u: z[4],
        state=np.zeros((5, 1)),
        control=np.array([0.3, 0.4]),
    )
    slope = np.exp(0.7) + 1.4 * np.cos(0.49)
    multipliers = np.array([slope, 1, np.cos(0.49), 1, 1])
    assert problem.multipliers().ravel() == pytest.approx(multipliers)
    steps = np.array([0.7, np.exp(0.7), 0.49, np.sin(0.49), np.exp(0.7) + np.sin(0.49)])
    assert problem.rounding_error(1e-7) == pytest.approx(1e-7 * (multipliers @ steps + 0.7 * slope))


def heat_step(j, z, u):
    """Scheme (40) of Evtushenko: explicit inside, with boundary values that refer to their own step."""
    if j == 0:
        return np.linspace(1, 0, 6)
    inside = z[j - 1][1:5] + 0.4 * (z[j - 1][:4] - 2 * z[j - 1][1:5] + z[j - 1][2:]) + 0.01 * u[5 * j - 5 : 5 * j - 1]
    return z[j][1], inside, (z[j][4] + 0.2 * u[5 * j - 1]) / 1.2


def wave_step(j, z, u):
    """The scheme of section 7 of Evtushenko, which looks two steps back."""
    if j < 2:
        return np.linspace(1, 0, 6)
    inside = z[j - 1][1:5] - z[j - 2][1:5] + 0.5 * (z[j - 1][:4] + z[j - 1][2:]) + 0.01 * u[5 * j - 5 : 5 * j - 1]
    return z[j][1], inside, z[j][4] + 0.2 * u[5 * j - 1]


@pytest.mark.parametrize(("step", "first", "boundary_factor"), [(heat_step, 1, 0.2 / 1.2), (wave_step, 2, 0.2)])
@pytest.mark.serial
def test_finite_difference_schemes_have_the_gradients_of_the_paper(step, first, boundary_factor):
    u = np.random.default_rng(1).random(40)
    problem = kkt.ProcessProblem(
        step=step, objective=lambda z, u: casadi.sumsqr(z[-1] - 0.3), state=np.zeros((9, 6)), control=u.copy()
    )
    p, functional = problem.multipliers(), kkt.ReducedFunctional(problem)
    quotients = np.array([(functional(u + 1e-3 * unit) - functional(u - 1e-3 * unit)) / 2e-3 for unit in np.eye(40)])
    from_multipliers = np.column_stack([0.01 * p[first:, 1:5], boundary_factor * p[first:, 5]]).ravel()
    assert from_multipliers == pytest.approx(quotients[5 * first - 5 :], abs=1e-10)
    assert functional.derivative(u) == pytest.approx(quotients, abs=1e-10)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("implicit-euler", 1), ("rk4", 4)])
@pytest.mark.serial
def test_ode_schemes_recover_a_design_parameter_at_their_order(scheme, order):
    errors = []
    for steps in (20, 40):
        problem = kkt.OdeProblem(
            rhs=lambda z, u, q, t: -q[0] * t * z,
            initial=lambda q: 1 + q[0],
            times=np.linspace(0, 1, steps + 1),
            parameters=[3],
            terminal_objective=lambda z, q: (z[0] - 6 * np.exp(-2.5)) ** 2,
            scheme=scheme,
        )
        kkt.solve(problem, rtol=1e-11)
        errors.append(abs(problem.unpack()[2][0] - 5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("steps", [10, 17, 20, 25, 33])
@pytest.mark.serial
def test_a_perfect_fit_without_a_cost_solves_the_state_equation(steps):
    problem = kkt.OdeProblem(
        rhs=lambda z, u, q, t: -q[0] * t * z,
        initial=lambda q: 1 + q[0],
        times=np.linspace(0, 1, steps + 1),
        parameters=[3],
        terminal_objective=lambda z, q: (z[0] - 0.5) ** 2,
        scheme="euler",
    )
    kkt.solve(problem, rtol=1e-11)
    z, _, (q,) = problem.unpack()
    marched = (1 + q) * np.cumprod([1, *(1 - q * np.arange(steps) / steps**2)])
    assert z[:, 0] == pytest.approx(marched, rel=1e-11) and marched[-1] == pytest.approx(0.5, rel=1e-10)


@pytest.mark.parametrize("target", [0.2, 0.3, 0.5])
@pytest.mark.parametrize("size", [10, 17, 33])
@pytest.mark.serial
def test_a_perfect_fit_solves_the_state_equation_without_matrices_too(size, target):
    """The state of −y″ + (1 + q²) y = 1 + q is constant."""
    gradient, eye = sp.diags([-1.0, 1], [0, 1], (size - 1, size)) * size, sp.identity(size)
    laplace, y, q = gradient.T @ gradient, np.zeros(size), np.array([3.0])

    def operators(*blocks):
        return [aslinearoperator(block / size) for block in blocks]

    problem = kkt.AlgebraicProblem(
        objective=lambda y, q: np.mean((y - target) ** 2),
        gradient=lambda y, q: (2 * (y - target) / size, np.zeros(1)),
        equation=lambda y, q: (laplace @ y + (1 + q**2) * y - 1 - q) / size,
        jacobian=lambda y, q: operators(laplace + (1 + q[0] ** 2) * eye, (2 * q * y - 1)[:, None]),
        hessian=lambda y, q, p: operators(2 * eye, (2 * q * p)[:, None], np.array([[2 * y @ p]])),
        state=y,
        control=q,
        state_inner_product=1 / size,
    )
    kkt.solve(problem, rtol=1e-11)
    assert [*y, *(1 + q) / (1 + q**2)] == pytest.approx([target] * (size + 1), rel=1e-11)


def test_ode_control_with_a_path_constraint():
    problem = oscillator.build(slowest=-0.25)
    result = kkt.solve(problem)
    z, u, _ = problem.unpack()
    assert z[:, 1].min() == pytest.approx(-0.25, abs=1e-6) and u.shape == (50, 1)
    assert result.objective == pytest.approx(
        kkt.solve(oscillator.build(slowest=-0.25), "interior-point").objective, rel=1e-5
    )


@pytest.mark.serial
def test_duct_recovers_the_shock_and_the_shape():
    assert duct.target()[2] == pytest.approx(0.4223954, abs=1e-7)
    results = [kkt.solve(duct.build(refine, alpha=1e-8)) for refine in (0, 1, 2)]
    assert orders([abs(result.state[-1] - 0.4223954) for result in results]) == pytest.approx([1, 1], abs=0.2)
    assert results[-1].control.max() == pytest.approx(0.737, abs=0.005)
