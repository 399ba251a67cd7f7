"""Each way of solving against a dense one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array, random_array

from tests.gauss_newton.sparse.structures import STRUCTURES
from tests.gauss_newton.sparse.test_patterns import HOST, dense, linearise
from tests.helpers import F64
from torch_guarded_agd.gauss_newton.prices import CPU
from torch_guarded_agd.gauss_newton.sparse import factoring
from torch_guarded_agd.gauss_newton.sparse.elimination import Elimination
from torch_guarded_agd.gauss_newton.sparse.factoring import Factoring
from torch_guarded_agd.gauss_newton.sparse.fill import column_counts
from torch_guarded_agd.gauss_newton.sparse.gram import Gram
from torch_guarded_agd.gauss_newton.sparse.layout import Layout
from torch_guarded_agd.gauss_newton.sparse.pattern import Pattern
from torch_guarded_agd.gauss_newton.sparse.plan import SparsePlan
from torch_guarded_agd.gauss_newton.sparse.system import SparseSystem


def matrix_of(array):
    own = csr_array(array)
    return Layout(own.indptr, own.indices, own.shape, HOST.device), torch.from_numpy(own.data)


def check(inverter, array):
    J, right = torch.from_numpy(array), torch.randn(array.shape[1], 3, dtype=F64)
    expected = torch.linalg.solve(J.T @ J + 0.1 * torch.eye(J.shape[1], dtype=F64), right)
    torch.testing.assert_close(inverter.factor(matrix_of(array)[1], 0.1)(right), expected)


@given(st.integers(0, 10**6), st.integers(1, 50), st.floats(0, 0.2))
def test_the_entries_of_a_factor_are_counted_exactly(seed, size, density):
    A = random_array((size, size), density=density, random_state=seed).toarray()
    filled = A = (A + A.T + np.eye(size)) > 0
    weights, graph, expected = np.random.default_rng(seed).integers(1, 5, size), csr_array(A), []
    for column in range(size):
        below = filled[column] & (np.arange(size) >= column)
        filled = filled | np.outer(below, below)
        expected.append(weights @ below)
    assert column_counts(graph, weights).tolist() == expected


@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from([1, 3]), st.floats(0, 0.5))
def test_tiles_give_the_gram_matrix(seed, height, depth, density):
    layout, _ = matrix_of(random_array((height, 40), density=density, random_state=seed))
    values, square = torch.randn(len(layout), depth, dtype=F64), torch.zeros(40, 40, dtype=F64)
    Gram(layout, depth, CPU).add(square, values, -1)
    A = np.concatenate([layout.on_host(own.contiguous()).toarray() for own in values.T])
    assert np.allclose(square.tril(), np.tril(-A.T @ A))


@given(st.integers(0, 10**6), st.integers(1, 80), st.floats(0.01, 0.5))
def test_a_sparse_factor_solves(seed, height, density):
    array = random_array((height, 40), density=density, random_state=seed).toarray()
    check(Factoring.of(matrix_of(array)[0], np.array([1] * 10 + [3] * 10), 1e9, 1e9), array)


def test_a_random_graph_is_refused_by_its_parts_and_a_chain_is_not(monkeypatch):
    count, sizes, ordered = 20_000, [], factoring._ordered
    monkeypatch.setattr(factoring, "_ordered", lambda g, w: sizes.append(len(w)) or ordered(g, w))

    def plan(i, j):
        rows = np.tile(np.arange(len(i), dtype=np.int32), 2)
        layout, _ = Layout.of(rows, np.r_[i, j].astype(np.int32), (len(i), count), HOST.device)
        return Factoring.of(layout, np.ones(count, dtype=int), 1e9, 1e9)

    assert plan(*np.random.default_rng(0).integers(count, size=(2, 4 * count))) is None
    assert max(sizes) <= count / 2
    assert plan(np.arange(count - 1), np.arange(1, count))


@given(st.integers(0, 10**6), st.integers(0, 6))
def test_ragged_blocks_are_eliminated_with_or_without_a_rest(seed, rest):
    random = np.random.default_rng(seed)
    blocks, rows = random.permutation(60) % 17, random.integers(-1, 17, 90)
    B = (rows[:, None] == blocks) * random.normal(size=(90, 60))
    A = (random.random((90, rest)) < 0.5) * random.normal(size=(90, rest))
    array = np.concatenate([A, B], 1)
    check(Elimination.of(matrix_of(array)[0], [rest, 25, 35], HOST), array)


@pytest.mark.parametrize("worth", [0, 1e9], ids=["conjugate gradients", "a factor"])
@pytest.mark.parametrize("name", ["two_tables", "stencil", "dense_rows_beside_a_prior"])
def test_a_damped_step_is_the_dense_one(name, worth):
    slopes, residuals = linearise(*STRUCTURES[name][0]())
    jacobian = Pattern.find(slopes, residuals).jacobian(slopes, residuals)
    plan = SparsePlan(jacobian.layout, slopes.flat.shapes, HOST, worth)
    system, J = SparseSystem(jacobian, plan), dense(jacobian)
    scale, at, push = torch.rand(3, J.shape[1], dtype=F64)
    system.rescale(scale := scale * (scale > 0.1))
    assert system.damp(0.5) and plan.solver.is_exact == bool(worth)
    square = (J * scale).T @ (J * scale) + 0.5 * torch.eye(len(scale))
    right = scale * (J.T @ (J @ at - jacobian.residuals) - push)
    expected = scale * torch.linalg.solve(square, right)
    error = system.solve(jacobian.residuals, at, push) - expected
    assert (J @ error).norm() < (1e-8 if worth else 0.1) * (J @ expected).norm()
