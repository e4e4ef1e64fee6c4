"""The open KKT system: its matrices, files, single solves and eigenvalues, against the theory."""

import firedrake as fd
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from firedrake import dx
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import poisson, poisson_arguments, square, values

import kktsolve as kkt
from kktsolve.problems import cavity, heat, robust_heating

EXACT = {"schur": {"state_pc_type": "lu", "control_pc_type": "lu"}}
GOLDEN = (1 + 5**0.5) / 2


def whole(vector):
    return np.concatenate(fd.COMM_WORLD.allgather(vector.array))


def enclosed_flow(**changes):
    mesh = square(1, 2)
    V = fd.VectorFunctionSpace(mesh, "P", 2)
    Z = V * fd.FunctionSpace(mesh, "P", 1)
    state, u, (v, q) = fd.Function(Z), fd.Function(V), fd.TestFunctions(Z)
    (y, p), bcs = fd.split(state), [fd.DirichletBC(Z.sub(0), (1, 0), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    flow = 0.1 * fd.inner(fd.grad(y), fd.grad(v)) + fd.inner(fd.grad(y) * y - u, v) - p * fd.div(v) - q * fd.div(y)
    cost = fd.inner(y, y) + 1e-3 * fd.inner(u, u)
    return kkt.Problem(objective=cost * dx, equation=flow * dx, state=state, control=u, bcs=bcs, **changes)


def test_the_blocks_are_firedrakes_matrices_and_make_up_the_whole():
    problem = poisson(square(0), alpha=1e-2)
    matrix, rhs, blocks, rows = kkt.Linearisation(problem).to_scipy()
    state, control, adjoint = rows["state"], rows["control"], rows["adjoint"]
    assert (len(state), len(control), matrix.shape) == (49, 81, (179, 179))
    assert blocks["R"].sum() == pytest.approx(1e-2) and blocks["N"].nnz == 0
    assert blocks["A"].diagonal() == pytest.approx(4) and blocks["B"].sum() == pytest.approx(-49 / 64)
    places = {"H": (state, state), "R": (control, control), "A": (adjoint, state), "B": (adjoint, control)}
    for name, (left, right) in places.items():
        assert abs(matrix[left][:, right] - blocks[name]).max() == 0
    assert abs(matrix - matrix.T).max() < 1e-15
    optimum = values(kkt.solve(problem).control)
    assert spsolve(matrix.tocsc(), rhs)[control] == pytest.approx(optimum, abs=1e-7)


@pytest.mark.costly
def test_at_a_stored_optimum_it_has_the_active_sets_and_that_optimum_as_its_solution(folder):
    arguments = poisson_arguments(square(0))
    y, u, (v,) = arguments["state"], arguments["control"], arguments["equation"].arguments()
    arguments["equation"] += y**3 * v * dx
    budget = kkt.IntegralConstraint(u * dx, upper=4)
    problem = kkt.Problem(**arguments, control_bounds=(0, 12), state_bounds=(None, 0.35), constraints=budget)
    optimum = values(kkt.solve(problem, gamma=10, output=folder).control)
    y.assign(7)
    system, free = kkt.Linearisation(problem, kkt.load(folder)), optimum[(optimum > 0) & (optimum < 12)]
    copy, found = system.to_scipy(), system.solve(rtol=1e-10)
    assert 0 < len(free) < len(optimum) and system.unknowns == 2 * 49 + len(free)
    for solution in (whole(found.solution), spsolve(copy.matrix.tocsc(), copy.rhs)):
        assert solution[copy.index_sets["control"]] == pytest.approx(free, rel=1e-6)
        assert copy.blocks["G"] @ solution + 12 * (optimum == 12).sum() / 64 == pytest.approx([4], rel=0.02)
    assert (values(y) == 7).all()


def test_it_keeps_the_data_that_it_was_made_with():
    arguments, weight = poisson_arguments(square(0)), fd.Constant(1.0)
    arguments["objective"] = weight * arguments["objective"]
    system = kkt.Linearisation(kkt.Problem(**arguments))
    weight.assign(5)
    assert system.to_scipy().blocks["R"].sum() == pytest.approx(1e-3) and float(weight) == 5


def test_a_flow_has_index_sets_by_field_and_knows_its_null_space():
    system = kkt.Linearisation(enclosed_flow())
    sizes = {name: rows.getSize() for name, rows in system.index_sets.items()}
    assert (sizes["state_0"], sizes["state_1"], sizes["adjoint_1"]) == (98, 25, 25)
    nullspace = system.matrix.getNullSpace()
    assert len(nullspace.getVecs()) == 2 and nullspace.test(system.matrix)
    spectrum = system.eigenvalues("direct")
    assert len(spectrum) == system.unknowns - 2 and spectrum == pytest.approx(1, abs=1e-6)


def test_files_hold_the_same_matrices_and_are_not_replaced_unasked(folder):
    system = kkt.Linearisation(heat.build(0, steps=2))
    copy = system.to_scipy()
    assert {path.name for path in system.export(folder)} >= {"matrix.mtx", "rhs.mtx", "A.mtx", "adjoint.mtx"}
    assert abs(sp.csr_matrix(scipy.io.mmread(folder / "matrix.mtx")) - copy.matrix).max() == 0
    assert (scipy.io.mmread(folder / "rhs.mtx").ravel() == copy.rhs).all()
    assert (scipy.io.mmread(folder / "control.mtx").ravel() == copy.index_sets["control"]).all()
    system.export(folder, "petsc")
    for name, kind in (("B", PETSc.Mat), ("rhs", PETSc.Vec)):
        viewer = PETSc.Viewer().createBinary(str(folder / f"{name}.petsc"), comm=PETSc.COMM_SELF)
        assert kind().create(PETSc.COMM_SELF).load(viewer).norm() == pytest.approx(
            sp.linalg.norm(copy.blocks["B"]) if name == "B" else np.linalg.norm(copy.rhs)
        )
    with pytest.raises(kkt.ProblemError, match="overwrite=True"):
        system.export(folder)
    with pytest.raises(kkt.ProblemError, match="Unknown format"):
        system.export(folder, "matlab")


def test_a_single_solve_reports_its_history_and_never_falls_back():
    system = kkt.Linearisation(poisson())
    found = system.solve("schur", "minres", rtol=1e-8)
    assert found.converged and found.preconditioner == "schur" and 10 < found.iterations < 30
    assert len(found.residuals) == found.iterations + 1 and found.residuals[0] == 1
    assert found.residuals[-1] <= 1e-8 < found.residuals[-2] and found.setup_seconds > 0 < found.solve_seconds
    with pytest.warns(kkt.SolverWarning, match="No convergence.*iteration limit"):
        stopped = system.solve(solver_parameters={"ksp_max_it": 1})
    assert (stopped.converged, stopped.preconditioner) == (False, "multigrid")


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from(["schur", "presb", "multigrid", "reduced"]))
def test_a_solve_inverts_the_matrix_for_any_right_hand_side(seed, name):
    system = kkt.Linearisation(poisson(square(0), 1e-2))
    x, rhs = system.matrix.createVecs()
    x.array[:] = np.random.default_rng([seed, fd.COMM_WORLD.rank]).normal(size=x.getLocalSize())
    system.matrix.mult(x, rhs)
    assert whole(system.solve(name, rtol=1e-13, rhs=rhs).solution) == pytest.approx(whole(x), abs=1e-5)


@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-7])
def test_matching_puts_the_eigenvalues_between_a_half_and_one(alpha):
    system = kkt.Linearisation(poisson(square(0), alpha))
    spectrum = system.eigenvalues("schur", solver_parameters=EXACT)
    assert len(spectrum) == system.unknowns and spectrum.min() >= 0.5 - 1e-6 and spectrum.max() <= 1 + 1e-5
    H, R, A, B = (system.to_scipy().blocks[name].toarray() for name in "HRAB")
    factor = A + H / alpha**0.5
    schur, matched = A @ np.linalg.solve(H, A.T) + B @ np.linalg.solve(R, B.T), factor @ np.linalg.solve(H, factor.T)
    assert spectrum[:49] == pytest.approx(scipy.linalg.eigvalsh(schur, matched), abs=1e-6)


@pytest.mark.parametrize("build", [lambda: poisson(square(0), 1e-4), lambda: heat.build(0, steps=2)])
def test_the_exact_block_diagonal_has_three_eigenvalues(build):
    system, options = kkt.Linearisation(build()), {**EXACT, "schur_complement": "exact"}
    for count in (None, 2):
        spectrum = system.eigenvalues("schur", "minres", count=count, solver_parameters=options)
        assert np.unique(spectrum.round(6)) == pytest.approx([1 - GOLDEN, 1, GOLDEN], abs=1e-6)
    assert system.solve("schur", "minres", rtol=1e-10, solver_parameters=options).iterations == 3


@pytest.mark.parametrize(("name", "krylov"), [("schur", "minres"), ("presb", "gmres")])
def test_the_extreme_eigenvalues_are_those_of_the_whole_spectrum(name, krylov, folder):
    system = kkt.Linearisation(poisson(square(0, 14), 1e-4))
    every, ends = system.eigenvalues(name, krylov), system.eigenvalues(name, krylov, count=1, plot=folder / "ends.png")
    sides = [side for side in (every[every.real < 0], every[every.real > 0]) if len(side)]
    assert ends == pytest.approx([side[end] for side in sides for end in (0, -1)], rel=5e-3)
    assert (folder / "ends.png").stat().st_size > 5000


def test_the_augmented_lagrangian_clusters_the_eigenvalues_as_gamma_grows():
    system, inner = kkt.Linearisation(enclosed_flow()), {"pc_python_type": "kktsolve.preconditioners.DirectPC"}
    spreads = [
        abs(system.eigenvalues("augmented-lagrangian", count=1, solver_parameters={"augmented_lagrangian": each}) - 1)
        for each in ({**inner, "gamma": 10}, {**inner, "gamma": 100})
    ]
    assert spreads[0].max() < 0.1 and spreads[0].max() / spreads[1].max() == pytest.approx(10, rel=0.2)


def test_scenarios_and_time_ranks_give_the_serial_spectrum_or_say_why_there_is_no_matrix():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    shared, plain = (kkt.Linearisation(heat.build(0, steps=2, ensemble=each)) for each in (ensemble, None))
    assert shared.eigenvalues("paradiag") == pytest.approx(plain.eigenvalues("presb"), abs=1e-2)
    if fd.COMM_WORLD.size > 1:
        with pytest.raises(kkt.ProblemError, match="time steps are shared"):
            shared.to_scipy()
    system = kkt.Linearisation(robust_heating.build(0, scenarios=2, ensemble=ensemble))
    copy = system.to_scipy()
    solution = whole(system.solve(rtol=1e-10).solution)
    assert solution == pytest.approx(spsolve(copy.matrix.tocsc(), copy.rhs), abs=1e-6 * abs(solution).max())


def test_bad_input_is_refused():
    arguments = poisson_arguments(square(0))
    system = kkt.Linearisation(kkt.Problem(**arguments))
    arguments["objective"] = kkt.Integral(arguments["objective"]) + kkt.Integral(arguments["state"] * dx) ** 2
    dense = kkt.Linearisation(kkt.Problem(**arguments))
    calls = {
        "Expected a problem": lambda: kkt.Linearisation(cavity.build),
        "must be a Result": lambda: kkt.Linearisation(poisson(), "folder"),
        "Unknown preconditioner": lambda: system.solve("shur"),
        "PETSc rejected": lambda: system.solve("schur", "minimal"),
        "rtol must be": lambda: system.solve(rtol=-1),
        "fits the matrix": lambda: system.solve(rhs=np.ones(1000)),
        "count must be": lambda: system.eigenvalues(count=0),
        "Hessian dense": dense.to_scipy,
    }
    for words, call in calls.items():
        with pytest.raises(kkt.ProblemError, match=words):
            call()
    assert dense.solve().converged
