"""The compiled kernels and compact operators, against the assembled matrices that they stand for."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc

from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.bridge import Bridge, lazily_duplicated
from kktsolve.linalg.factors.supernodal_lu import supernodal_lu
from kktsolve.linalg.halo import Halo
from kktsolve.linalg.krylov import Krylov, factorise
from kktsolve.linalg.operators import Diagonal, Sparse, Sum
from kktsolve.linalg.spacetime.bidiagonal import BlockBidiagonal, Fields, Piece, StepMatrix
from kktsolve.linalg.spacetime.kronecker import Block, Kronecker
from kktsolve.linalg.spacetime.layout import Layout, Partition, Segment
from kktsolve.linalg.spacetime.sweeps import SolverPool, Substitution
from kktsolve.multigrid.coupled import CoupledOperator, Part, interleaved, interleaved_blocks
from kktsolve.multigrid.ilu import ILU, Subdomain
from kktsolve.multigrid.levels import Level
from kktsolve.multigrid.lines import LineMatrix, LineSmoother
from kktsolve.multigrid.patches import Patches
from kktsolve.multigrid.vanka import Places, VankaSmoother

COMM = fd.COMM_WORLD
NODES = 7
SEEDS = st.integers(0, 2**16)


def generator(seed):
    return np.random.default_rng([seed, COMM.rank])


def spatial(random, density=0.3):
    """Return a random matrix, which couples the ranks and has no symmetry, not even in its pattern."""
    return Sparse.from_rows(COMM, sp.random(NODES, NODES * COMM.size, density, random_state=random), NODES)


def in_time(seed, slots, shifts):
    """Return weights that every rank agrees on."""
    random = np.random.default_rng(seed)
    return sp.diags([random.uniform(0.5, 1.5, slots - abs(shift)) for shift in shifts], shifts)


def kronecker(slots, *pairs):
    segment = Segment(Partition(COMM, slots + 1), NODES, first=1)
    layout = Layout(segment.partition, [segment])
    return Kronecker(layout, layout, [Block.of(segment, segment, *pair) for pair in pairs])


def applied(function, x):
    return Bridge(COMM, len(x), len(x))(function, x)


def whole(matrix):
    return sp.vstack(COMM.allgather(matrix.rows())).toarray()


def as_pc(context, mat):
    pc = PETSc.PC().createPython(context, COMM)
    pc.setOperators(mat)
    return pc


def coupled_parts(A, C, H):
    return [Part(0, 0, 1.0, A), Part(0, 1, -0.5, C), Part(1, 0, 2.0, H), Part(1, 1, 1.0, A, is_transposed=True)]


@given(seed=SEEDS, slots=st.integers(3, 21))
def test_kronecker_products_match_their_assembled_form(seed, slots):
    random = generator(seed)
    only_last = sp.csr_matrix(([2.0], ([slots - 1], [0])), (slots, slots))
    operator = kronecker(slots, (spatial(random), in_time(seed, slots, [-2, 0, 1])), (spatial(random), only_last))
    matrix, x = operator.assembled(), random.random(NODES * slots)
    assert operator @ x == pytest.approx(matrix @ x)
    assert operator.add_transpose_times(x, x.copy()) == pytest.approx(x + matrix.transpose_times(x))
    assert operator.diagonal() == pytest.approx(matrix.diagonal())


@given(seed=SEEDS, slots=st.integers(2, 21))
def test_coupled_matrices_act_as_their_parts(seed, slots):
    random = generator(seed)
    A = kronecker(slots, (spatial(random), in_time(seed, slots, [-1, 0])), (spatial(random), sp.identity(slots)))
    varying = kronecker(slots, (spatial(random), in_time(seed + 1, slots, [-1, 0, 1]))).assembled()
    A, C = Sum([(1.0, A), (0.3, varying)]), varying.scaled(random.random(NODES * slots))
    at_end = sp.csr_matrix(([1.0], ([slots - 1], [slots - 1])))
    H = kronecker(slots, (spatial(random), at_end)) + Diagonal(COMM, random.random(NODES * slots))
    parts, (y, p) = coupled_parts(A, C, H), random.random((2, NODES * slots))
    expected = np.column_stack([A @ y - 0.5 * (C @ p), 2 * (H @ y) + A.transpose_times(p)]).ravel()
    compact = CoupledOperator(lambda: parts).as_mat(), LineMatrix(COMM, NODES, slots, parts).as_mat()
    for mat in interleaved_blocks(parts), interleaved(parts).mat, *compact:
        assert applied(mat.mult, np.column_stack([y, p]).ravel()) == pytest.approx(expected)


@given(seed=SEEDS, slots=st.integers(2, 21))
def test_the_line_smoother_is_exact_where_nodes_do_not_couple(seed, slots):
    random = generator(seed)
    mass = Sparse.from_diagonal(COMM, random.uniform(1, 2, NODES))
    A = kronecker(slots, (mass, sp.diags([-1.0, 1.2], [-1, 0], (slots, slots))))
    C, H = (kronecker(slots, (mass, in_time(seed + k, slots, [0]))) for k in range(2))
    lines = LineMatrix(COMM, NODES, slots, coupled_parts(A, C, H + Diagonal(COMM, random.random(NODES * slots))))
    mat = lines.as_mat()
    pc = as_pc(LineSmoother(lines), mat)
    x = random.random(2 * NODES * slots)
    assert applied(pc.apply, applied(mat.mult, x)) == pytest.approx(x, abs=1e-5)


@given(seed=SEEDS, fill=st.integers(0, 1))
def test_the_subdomain_smoother_is_petscs_additive_schwarz(seed, fill):
    random = generator(seed)
    A, C, H = (spatial(random, 0.1) + Diagonal(COMM, np.full(NODES, 5.0)) for _ in range(3))
    parts, x = coupled_parts(A, C, H), random.random(2 * NODES)
    mat, options = interleaved_blocks(parts), {"ksp_type": "preonly", "pc_type": "asm", "sub_pc_factor_levels": fill}
    halo = Halo(COMM, NODES, [(interleaved(parts, drops_zeros=False).ghost_columns(), 2)])
    ours = as_pc(ILU(parts, Subdomain(halo, 1, None), fill), mat)
    assert applied(ours.apply, x) == pytest.approx(Krylov(COMM, mat, "test_", options).set_up().solve(x), abs=1e-7)


@given(seed=SEEDS, slots=st.integers(1, 4))
def test_a_patch_of_all_nodes_is_solved_exactly_layer_by_layer(seed, slots):
    random, size = generator(seed), NODES * COMM.size
    band = sp.diags(random.normal(size=(5, size)), range(-2, 3), (size, size), "csr") + 6 * sp.identity(size)
    matrix = Sparse.from_rows(COMM, band[NODES * COMM.rank : NODES * (COMM.rank + 1)], NODES)
    matrix = kronecker(slots, (matrix, sp.identity(slots) + 0.3 * sp.eye(slots, k=1) - sp.eye(slots, k=-1))).assembled()
    level = Level(COMM, 1, np.zeros(NODES, int), np.zeros(NODES, bool), np.zeros((0, NODES)))
    line = Patches(np.array([0, size]), np.arange(size), np.ones(size, bool))
    pc, x = (
        as_pc(VankaSmoother(level, line, Places.interleaved(level, slots, 1)), matrix.mat),
        random.random(NODES * slots),
    )
    assert applied(pc.apply, matrix @ x) == pytest.approx(x, abs=1e-5)


@given(seed=SEEDS, copies=st.integers(1, 3))
def test_sums_and_parts_of_matrices_have_the_entries_that_scipy_gives(seed, copies):
    random = generator(seed)
    first, second = spatial(random), spatial(random)
    rows, columns = (random.permutation(NODES)[: random.integers(NODES + 1)] for _ in range(2))
    everywhere = np.ix_(*(np.concatenate(COMM.allgather(NODES * COMM.rank + kept)) for kept in (rows, columns)))
    assert whole((2 * first + -3 * second).assembled()) == pytest.approx(2 * whole(first) - 3 * whole(second))
    assert np.array_equal(whole(first.submatrix(rows, columns)), whole(first)[everywhere])
    assert np.array_equal(whole(first.repeated(copies)), np.kron(whole(first), np.eye(copies)))
    halo = Halo(COMM, NODES, [(first.ghost_columns(), 1)])
    order = random.permutation(copies * len(halo.nodes))[1:]
    unknowns = np.add.outer(copies * halo.nodes, np.arange(copies)).ravel()[order]
    local = halo.subdomain(first.repeated(copies), copies, order).rows().toarray()
    assert np.array_equal(local, whole(first.repeated(copies))[np.ix_(unknowns, unknowns)])


@given(seed=SEEDS)
def test_symmetry_is_told_from_near_symmetry(seed):
    matrix = spatial(generator(seed))
    assert (matrix + matrix.transposed()).assembled().is_symmetric
    assert not (matrix + (1 + 1e-9) * matrix.transposed()).assembled().is_symmetric


@given(seed=SEEDS)
def test_a_block_matrix_acts_as_its_blocks(seed):
    random = generator(seed)
    square, corner = spatial(random), spatial(random).submatrix(np.arange(2 + COMM.rank), np.arange(3 * COMM.rank))
    wide = spatial(random).submatrix(np.arange(2 + COMM.rank), None)
    x, z = random.random(NODES), random.random(3 * COMM.rank)
    joint = block_matrix(COMM, [[square, None], [wide, corner]])
    assert joint @ np.append(x, z) == pytest.approx(np.append(square @ x, wide @ x + corner @ z))


@given(seed=SEEDS, steps=st.integers(1, 6), is_transposed=st.booleans(), is_exact=st.booleans())
def test_sweeps_solve_with_the_steps_and_their_couplings(seed, steps, is_transposed, is_exact):
    random, fields = generator(seed), Fields(COMM, [NODES])
    own = [(spatial(random) + Diagonal(COMM, np.full(NODES, 9.0))).assembled() for _ in range(steps)]
    subdiagonal = [spatial(random) for _ in range(steps)]
    matrices, couplings = ([StepMatrix(fields, [Piece(0, 0, 1.0, m)]) for m in side] for side in (own, subdiagonal))
    pool = SolverPool(lambda matrix: factorise(matrix.assembled(), "test_"), contraction=1e-3)
    solvers, bidiagonal = (
        pool.solvers(matrices, np.ones(NODES), [None] * steps),
        BlockBidiagonal(MPI.COMM_SELF, fields, couplings),
    )
    solvers, x = [solver._replace(is_exact=is_exact) for solver in solvers], random.random((steps, NODES))
    if is_transposed:
        load = [
            own[k].transpose_times(x[k]) + (k + 1 < steps) * subdiagonal[k].transpose_times(x[(k + 1) % steps])
            for k in range(steps)
        ]
        assert Substitution(bidiagonal, solvers).solve(np.array(load), transpose=True) == pytest.approx(x)
    else:
        load = [own[k] @ x[k] + (k > 0) * (subdiagonal[k - 1] @ x[k - 1]) for k in range(steps)]
        assert Substitution(bidiagonal, solvers).solve(np.array(load)) == pytest.approx(x)


@given(seed=SEEDS, steps=st.integers(1, 5), memory=st.sampled_from([0.02, 0.6, 1.0]), is_transposed=st.booleans())
def test_time_ranks_that_sweep_at_once_miss_only_what_has_been_forgotten(seed, steps, memory, is_transposed):
    """The equation is x[k] = memory · x[k − 1] + load[k]."""
    fields, one = Fields(MPI.COMM_SELF, [NODES]), Sparse.from_diagonal(MPI.COMM_SELF, np.ones(NODES))
    own, coupling = (StepMatrix(fields, [Piece(0, 0, weight, one)]) for weight in (1.0, -memory))
    pool = SolverPool(lambda matrix: factorise(matrix.assembled(), "test_"), contraction=1e-3)
    solvers = pool.solvers([own] * steps, np.ones(NODES), [None] * steps)
    bidiagonal, every = BlockBidiagonal(COMM, fields, [coupling] * steps), steps * COMM.size
    load, mine = np.random.default_rng(seed).random((every, NODES)), slice(steps * COMM.rank, steps * (COMM.rank + 1))
    exact = np.linalg.solve(np.eye(every) - memory * np.eye(every, k=1 if is_transposed else -1), load)
    in_turn, at_once = (
        Substitution(bidiagonal, solvers, weights).solve(load[mine].copy(), transpose=is_transposed)
        for weights in (None, np.ones(NODES))
    )
    assert in_turn == pytest.approx(exact[mine])
    assert np.linalg.norm(at_once - exact[mine], axis=1).max() <= 0.1 * np.linalg.norm(exact, axis=1).max()


@given(seed=SEEDS, size=st.integers(3, 60), density=st.sampled_from([0.02, 0.2, 0.9]), is_transposed=st.booleans())
def test_packed_factors_solve_a_badly_scaled_saddle_point_problem(seed, size, density, is_transposed):
    random, pressures = generator(seed), size // 3
    couplings = sp.random(size, size * COMM.size, density, random_state=random)
    velocity = Sparse.from_rows(COMM, couplings, size) + Diagonal(COMM, np.full(size, 1.0 + size * COMM.size * density))
    divergence = Sparse.from_local(
        COMM, size * sp.eye(pressures, size) + sp.random(pressures, size, density, random_state=random)
    )
    plain = block_matrix(COMM, [[velocity.assembled(), divergence.transposed()], [divergence, None]])
    scales = np.repeat([1e-20, 1e25], [size, pressures])
    matrix, x = plain.scaled(scales, scales), random.uniform(1, 2, size + pressures)
    load = matrix.transpose_times(x / scales) if is_transposed else matrix @ (x / scales)
    assert supernodal_lu(matrix, "test_").solve(load, transpose=is_transposed) * scales == pytest.approx(x, rel=1e-4)


@pytest.mark.parametrize("corner", [1 / 3, 1 / 3 + 1e-15, np.nan])
def test_packed_factors_decline_what_they_cannot_solve(corner):
    assert supernodal_lu(Sparse.from_local(COMM, sp.csr_matrix([[3.0, 1], [1, corner]])), "test_") is None


def test_similar_steps_share_a_solver_and_others_do_not():
    fields, base = Fields(COMM, [NODES]), Sparse.from_diagonal(COMM, np.ones(NODES))
    matrices = [StepMatrix(fields, [Piece(0, 0, weight, base)]) for weight in (1.0, 1.05, 1.1, 3.0, 3.1, 3.1)]
    pool = SolverPool(lambda matrix: factorise(matrix.assembled(), "test_"), contraction=0.2)
    first = [choice.solver for choice in pool.solvers(matrices, np.ones(NODES), [0, 0, 0, 0, 0, 0])]
    assert [first.index(solver) for solver in first] == [0, 0, 0, 3, 3, 3]
    assert [choice.solver for choice in pool.solvers(matrices, np.ones(NODES), [0, 0, 0, 0, 0, 0])] == first


def test_a_symmetric_factorisation_keeps_the_rows_that_have_no_diagonal_entry():
    matrix = Sparse.from_local(COMM, sp.csr_matrix([[2.0, 1, 0], [1, 0, 3], [0, 3, 1]]))
    assert factorise(matrix, "test_", symmetric=True).solve(matrix @ np.arange(3.0)) == pytest.approx(
        [0, 1, 2], abs=1e-12
    )


def test_lazy_work_vectors_round_alike_wherever_they_lie_in_memory():
    rows = np.random.default_rng(0).normal(size=(31, 1000))
    model = lazily_duplicated(COMM, rows[0].copy())
    products = set()
    for order in (1, -1):
        first, *others = [model.duplicate() for _ in rows][::order]
        for vec, row in zip((first, *others), rows, strict=True):
            vec.array_w[:] = row
        products |= {tuple(vec.mDot(others)) for vec in (model, first)}
    assert len(products) == 1
    assert products.pop() == pytest.approx(COMM.size * rows[1:] @ rows[0], rel=1e-10)
