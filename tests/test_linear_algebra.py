"""The compiled kernels and compact operators, against the assembled matrices that they stand for."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

from kktsolve.linalg.coupled import Part, interleaved, interleaved_scalars
from kktsolve.linalg.kronecker import Block, Kronecker
from kktsolve.linalg.lines import LineMatrix, LineSmoother
from kktsolve.linalg.operators import Bridge, Diagonal, Sparse, Sum
from kktsolve.linalg.spacetime import Layout, Partition, Segment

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
    for mat in interleaved(parts), interleaved_scalars(parts).mat, LineMatrix(COMM, NODES, slots, parts).as_mat():
        assert applied(mat.mult, np.column_stack([y, p]).ravel()) == pytest.approx(expected)


@given(seed=SEEDS, slots=st.integers(2, 21))
def test_the_line_smoother_is_exact_where_nodes_do_not_couple(seed, slots):
    random = generator(seed)
    mass = Sparse.from_diagonal(COMM, random.uniform(1, 2, NODES))
    A = kronecker(slots, (mass, sp.diags([-1.0, 1.2], [-1, 0], (slots, slots))))
    C, H = (kronecker(slots, (mass, in_time(seed + k, slots, [0]))) for k in range(2))
    mat = LineMatrix(COMM, NODES, slots, coupled_parts(A, C, H)).as_mat()
    pc = PETSc.PC().createPython(LineSmoother(), COMM)
    pc.setOperators(mat)
    x = random.random(2 * NODES * slots)
    assert applied(pc.apply, applied(mat.mult, x)) == pytest.approx(x, abs=1e-5)
