"""Posteriors agree with dense linear algebra, and priors with their stated spread."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import Constant, Function, dx, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from support import ensemble_if, krylov_count, on_a_line, square, value_at, values

import kktsolve as kkt
from kktsolve.linalg.factors.dissection import Cholesky
from kktsolve.linalg.operators import Sparse
from kktsolve.problems import aquifer, tomography

WORLD = fd.COMM_WORLD
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
CORRELATED = 1e-6 * np.exp(-np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / 0.3)


def dense(form):
    rows = fd.assemble(form).petscmat
    return np.vstack(
        WORLD.allgather(sp.csr_matrix(rows.getValuesCSR()[::-1], (rows.getLocalSize()[0], rows.getSize()[1])).toarray())
    )


def dense_covariance(problem, result):
    """Invert the Hessian of the reduced functional, which shares no eigenvalue or factor with the posterior."""
    functional = kkt.ReducedFunctional(problem)
    return np.linalg.inv(functional.hessian(functional.vector(result.control, result.parameters)))


def source_problem(mesh, cost, covariance=CORRELATED):
    V = fd.FunctionSpace(mesh, "P", 1)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    costs = {"L2": u**2, "H1": 0.1 * inner(grad(u), grad(u)) + u**2, "seminorm": inner(grad(u), grad(u))}
    return kkt.Problem(
        objective=costs[cost] / 2 * dx,
        observations=kkt.Observations(POINTS, POINTS[:, 0] / 10, covariance=covariance),
        equation=(inner(grad(y), grad(v)) + (y - u) * v) * dx,
        state=y,
        control=u,
    )


@pytest.mark.parametrize("cost", ["L2", "H1", "seminorm"])
def test_a_linear_problem_with_correlated_noise_has_the_covariance_of_the_formula(cost, folder):
    problem = source_problem(square(1, 6), cost)
    y, u, V = problem.state, problem.control, problem.state.function_space()
    result, trial, test = kkt.solve(problem, rtol=1e-10, output=folder), fd.TrialFunction(V), fd.TestFunction(V)
    mass, prior = dense(trial * test * dx), dense(fd.derivative(fd.derivative(problem.objective, u), u))
    forward = np.linalg.solve(dense(inner(grad(trial), grad(test)) * dx) + mass, mass)
    evaluator, first = fd.PointEvaluator(V.mesh(), POINTS), V.dof_dset.layout_vec.getOwnershipRange()[0]
    units = np.eye(V.dim())[:, first : first + V.dof_dset.size]
    sensors = np.transpose([evaluator.evaluate(with_values(V, unit)) for unit in units]) @ forward
    covariance = np.linalg.inv(precision := prior + sensors.T @ np.linalg.solve(CORRELATED, sensors))
    mean = np.linalg.solve(precision, sensors.T @ np.linalg.solve(CORRELATED, POINTS[:, 0] / 10))
    assert values(result.control) == pytest.approx(mean, rel=1e-6, abs=1e-6)

    posterior, row = kkt.Posterior(problem, kkt.load(folder)), mass.sum(axis=0) @ forward
    assert values(posterior.variance()) == pytest.approx(covariance.diagonal(), rel=0.02)
    assert posterior.variance_of(y * dx) == pytest.approx(row @ covariance @ row, rel=1e-5)
    if cost != "seminorm":
        expected = np.sort(np.linalg.eigvals(np.linalg.solve(prior, np.linalg.inv(covariance))).real - 1)[::-1]
        assert posterior.eigenvalues == pytest.approx(expected[expected > 0.02], rel=1e-5)
        modes = np.array([*map(values, posterior.modes)])
        assert modes @ prior @ modes.T == pytest.approx(np.eye(len(modes)), abs=1e-8)
        samples = np.array([*map(values, posterior.samples(1500, seed=1))]) - mean
        assert samples.var(axis=0) == pytest.approx(covariance.diagonal(), rel=0.2)
        assert np.var(samples @ row) == pytest.approx(row @ covariance @ row, rel=0.15)


def with_values(space, own):
    function = Function(space)
    function.dat.data_wo[:] = own
    return function


@pytest.mark.costly
@pytest.mark.parametrize(
    "build", [lambda: aquifer.build(1), lambda: tomography.build(0, patterns=2)], ids=["aquifer", "scenarios"]
)
def test_a_coefficient_has_the_inverse_of_the_exact_hessian_to_the_tolerance(build, folder):
    problem = build()
    result = kkt.solve(problem)
    expected, ranks = dense_covariance(problem, result).diagonal(), []
    for tolerance in (0.2, 0.02):
        posterior = kkt.Posterior(problem, result, tolerance=tolerance)
        assert values(posterior.variance()) == pytest.approx(expected, rel=tolerance)
        ranks.append(len(posterior.eigenvalues))
    assert ranks[0] < ranks[1] and (kkt.Posterior(problem, result, hessian="gauss-newton").eigenvalues > 0).all()
    posterior.plot(folder)
    WORLD.barrier()
    assert {path.name for path in folder.iterdir()} == {"spread.png", "samples.png", "spectrum.png"}


@pytest.mark.default_partitioner
def test_samples_are_the_same_on_any_number_of_ranks():
    found = []
    for comm in (WORLD, fd.COMM_SELF):
        problem = source_problem(square(1, 8, comm=comm), "H1")
        posterior = kkt.Posterior(problem, kkt.solve(problem))
        found.append([[value_at(each, (0.3, 0.6)) for each in posterior.samples(3, seed=seed)] for seed in (4, 5)])
    assert np.array(found[0]) == pytest.approx(np.array(found[1]), rel=1e-6) and found[0][0] != found[0][1]


@pytest.mark.parametrize("in_groups", [False, True])
def test_an_initial_value_and_a_source_in_time_under_noise_that_lasts(in_groups, folder):
    def build(ensemble):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(10, comm=ensemble.comm if ensemble else WORLD), "P", 1)
        y, start, v, power = Function(V), Function(V), fd.TestFunction(V), Function(fd.FunctionSpace(V.mesh(), "R", 0))
        times = np.array([0.1, 0.1, 0.2, 0.3, 0.4, 0.4])
        covariance = 1e-3 * (np.eye(6) + np.exp(-abs(times[:, None] - times) / 0.2))
        return kkt.TransientProblem(
            objective=power**2 / 2 * dx,
            prior=kkt.Matern(start, deviation=0.5, length=0.6, mean=1),
            observations=kkt.Observations(np.linspace(0.1, 0.9, 6), 1 + times, times=times, covariance=covariance),
            equation=(0.1 * inner(grad(y), grad(v)) - power * v) * dx,
            state=y,
            control=power,
            parameters=start,
            initial=start,
            times=np.linspace(0, 0.4, 5),
            ensemble=ensemble,
        )

    plain = build(None)
    expected = dense_covariance(plain, kkt.solve(plain)).diagonal()
    problem = build(ensemble_if(in_groups))
    posterior = kkt.Posterior(problem, kkt.solve(problem), tolerance=1e-3)
    powers, start = posterior.variance()
    assert [float(each) for each in powers] == pytest.approx(
        expected[np.round(powers.times * 10).astype(int) - 1], rel=1e-3
    )
    assert np.sort(values(start)) == pytest.approx(np.sort(expected[4:]), rel=1e-3)
    posterior.plot(folder)


def test_numbers_without_a_prior_have_the_inverse_of_the_fisher_information():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "P", 1)
    y, v, x, line = (
        Function(V),
        fd.TestFunction(V),
        fd.SpatialCoordinate(V.mesh())[0],
        Function(fd.VectorFunctionSpace(V.mesh(), "R", 0, dim=2)),
    )
    places = np.linspace(0, 1, 5)
    readings = kkt.Observations(places, places**2, covariance=0.01)
    problem = kkt.Problem(
        equation=(y - line[0] - 1e6 * line[1] * x) * v * dx, observations=readings, state=y, control=line
    )
    design = np.column_stack([np.ones(5), 1e6 * places]) / 0.1
    variance = kkt.Posterior(problem, kkt.solve(problem)).variance().dat.data_ro.ravel()
    assert variance == pytest.approx(np.linalg.inv(design.T @ design).diagonal(), rel=1e-6, abs=0)


def test_an_equation_conditions_the_gaussian_and_an_active_bound_is_named():
    arguments = on_a_line()
    u = arguments["control"]
    problem = kkt.Problem(**arguments, constraints=kkt.IntegralConstraint(u * dx, equals=1))
    posterior = kkt.Posterior(problem, kkt.solve(problem))
    assert posterior.variance_of(u * dx) < 1e-12 * values(posterior.variance()).max()
    assert fd.assemble(posterior.samples(1, seed=0)[0] * dx) == pytest.approx(1)
    bounded = kkt.Problem(**arguments, control_bounds=(None, 2))
    result = kkt.solve(bounded)
    with pytest.warns(kkt.SolverWarning, match="bounds of the controls.* active"):
        variance = values(kkt.Posterior(bounded, result).variance())
    assert np.array_equal(variance == 0, values(result.control) == 2)


def test_an_indefinite_hessian_is_refused():
    arguments, sign = on_a_line(), Constant(1.0)
    arguments["objective"] = (sign * arguments["state"] ** 2 + 1e-2 * arguments["control"] ** 2) * dx
    problem = kkt.Problem(**arguments)
    result = kkt.solve(problem)
    sign.assign(-1)
    with pytest.raises(kkt.ProblemError, match="Hessian is indefinite"):
        kkt.Posterior(problem, result)


@pytest.mark.costly
@pytest.mark.parametrize(
    "mesh, length", [(lambda: fd.IntervalMesh(200, 50), 8), (lambda: fd.SquareMesh(48, 48, 50), (20, 12))]
)
def test_a_matern_prior_has_its_deviation_and_its_length(mesh, length):
    V = fd.FunctionSpace(mesh(), "P", 1)
    y, m, v = Function(V), Function(V), fd.TestFunction(V)
    problem = kkt.Problem(
        prior=kkt.Matern(m, deviation=3, length=length, mean=-2), equation=(y - m) * v * dx, state=y, control=m
    )
    posterior, centre = kkt.Posterior(problem, kkt.solve(problem)), np.full(np.size(length), 25.0)
    assert values(m) == pytest.approx(-2) and not len(posterior.eigenvalues)
    assert value_at(posterior.variance(), centre) == pytest.approx(9, rel=0.05)
    assert values(posterior.variance()) == pytest.approx(9, rel=0.3)
    places = fd.PointEvaluator(
        V.mesh(), [centre - np.eye(len(centre))[0] * side * np.ravel(length)[0] / 2 for side in (1, -1)]
    )
    pairs = np.array([places.evaluate(each) for each in posterior.samples(1200, seed=0)])
    assert np.corrcoef(pairs.T)[0, 1] == pytest.approx(0.14, abs=0.08)


@pytest.mark.costly
def test_a_matern_prior_stays_on_multigrid_whatever_the_mesh():
    counts = [krylov_count(kkt.solve(aquifer.build(refine), rtol=1e-6)) for refine in (3, 4)]
    assert max(counts) <= 15


def test_bad_priors_and_covariances_are_refused():
    arguments = on_a_line()
    y, u = arguments["state"], arguments["control"]
    for prior, words in (
        (kkt.Matern(y, deviation=1, length=1), "control of its own"),
        (kkt.Matern(u, deviation=0, length=1), "positive number as its deviation"),
        (kkt.Matern(u, deviation=1, length=(1, 2)), "one for each axis"),
        (kkt.Matern(u, deviation=1, length=1, mean=y), "must not contain the state"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.Problem(**arguments, prior=prior)
    for covariance, words in (
        ([[1, 2], [2, 1]], "positive definite"),
        (np.eye(3), "shape"),
        ([1, 0], "not positive in observation 1"),
    ):
        with pytest.raises(kkt.ProblemError, match=words):
            kkt.Observations([0.2, 0.4], [1, 2], covariance=covariance)


@pytest.mark.serial
@given(st.integers(1, 400), st.integers(0, 10**6))
def test_the_factor_of_any_sparse_matrix_gives_its_inverse(size, seed):
    random = np.random.default_rng(seed)
    positions = np.column_stack([random.integers(30, size=(size, 2)), random.permutation(size)])
    root = sp.csr_matrix(
        random.normal(size=(size, size)) * (abs(positions[:, None, :2] - positions[:, :2]).max(axis=2) < 2)
    )
    matrix = root @ root.T + sp.identity(size)
    inverse, factor = np.linalg.inv(matrix.toarray()), Cholesky(Sparse.from_local(fd.COMM_SELF, matrix), positions)
    assert factor.inverse_diagonal() == pytest.approx(inverse.diagonal())
    assert np.allclose(factor.solve(factor.solve(np.eye(size)), transpose=True), inverse)
