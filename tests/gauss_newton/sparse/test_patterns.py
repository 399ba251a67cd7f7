"""The pattern is found from the closure alone, and the Jacobian is the true one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import random_array

from tests.gauss_newton.sparse.structures import STRUCTURES, Maker
from tests.helpers import F32, F64
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton.residuals import Residuals
from torch_guarded_agd.gauss_newton.robust import Robust
from torch_guarded_agd.gauss_newton.sparse.colouring import colours
from torch_guarded_agd.gauss_newton.sparse.layout import Layout
from torch_guarded_agd.gauss_newton.sparse.pattern import Pattern
from torch_guarded_agd.gauss_newton.sparse.slopes import Slopes
from torch_guarded_agd.gauss_newton.workspace import Workspace

HOST = Workspace(torch.device("cpu"), 2**30, Ranks(False))


def linearise(params, closure):
    return Slopes(FlatView(params), HOST, None, 8), Residuals.of(closure(), Robust())


def some_rows(params, closure):
    """Some at random, and those at the two ends."""
    vector = torch.cat([part.flatten() for part in Residuals.of(closure(), Robust()).parts])
    chosen = [0, 1, -2, -1, *torch.randint(len(vector), (40,)).tolist()]
    rows = (torch.autograd.grad(vector[i], params, None, True, allow_unused=True) for i in chosen)
    return chosen, torch.stack([*map(FlatView(params).gather, rows)]).double()


def dense(jacobian):
    return torch.from_numpy(jacobian.layout.on_host(jacobian.values).toarray())


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("name", STRUCTURES)
def test_a_pattern_gives_the_jacobian_at_another_point(name, dtype):
    build, kinds = STRUCTURES[name]
    problem = build(dtype)
    pattern = Pattern.find(*linearise(*problem))
    assert {type(piece).__name__ for piece in pattern.pieces} == kinds
    for param in problem.params:
        param.data += 0.1 * torch.randn_like(param)
    chosen, truth = some_rows(*problem)
    got = dense(pattern.jacobian(*linearise(*problem)))[chosen]
    lengths = truth.norm(dim=1)
    if name.endswith("cancels"):  # Such a row is all rounding.
        lengths = lengths.clamp(min=lengths.median())
    assert ((got - truth).norm(dim=1) <= 300 * torch.finfo(dtype).eps * lengths).all()
    assert pattern.passes <= (40 if name.startswith("dense") else 25)


@pytest.mark.parametrize("name", sorted(STRUCTURES.keys() - {"no_second_derivative"}))
def test_probing_finds_whatever_can_be_read(name):
    problem = STRUCTURES[name][0]()
    slopes, residuals = linearise(*problem)
    got = Pattern.find(slopes, residuals, may_read=False).jacobian(slopes, residuals)
    read = Pattern.find(slopes, residuals).jacobian(slopes, residuals)
    torch.testing.assert_close(dense(got), dense(read))


@pytest.mark.parametrize("may_read", [True, False])
@pytest.mark.parametrize("weight", [1.0, 1e-12])
def test_one_wrong_entry_fails_the_check_however_faint_its_row(may_read, weight):
    m = Maker()
    x, (i, j), weights = m.leaf(200), m.index(200, 2, 900), torch.ones(900, dtype=F64)
    weights[7] = weight

    def closure():
        return weights * (x[i] - x[j].exp())

    pattern = Pattern.find(*linearise([x], closure), may_read)
    assert pattern.jacobian(*linearise([x], closure))
    j[7] = (j[7] + 1) % 200
    assert pattern.jacobian(*linearise([x], closure)) is None


def test_terms_that_cancel_pass_the_check_in_any_units():
    m = Maker()
    x, (i, j), units = m.leaf(300), m.index(300, 2, 900), 10 ** (6 * m.data(300)).clamp(-9, 9)
    j[:20] = i[:20]
    slopes, residuals = linearise([x], lambda: (x * units)[i] - (x * units)[j])
    assert Pattern.find(slopes, residuals).jacobian(slopes, residuals)


def test_a_dense_jacobian_is_told_in_a_few_passes():
    m, passes = Maker(), []
    x, A = m.leaf(2000), m.data(500, 2000)
    slopes, residuals = linearise([x], lambda: (A @ x).sin())
    grad = slopes._grad
    slopes._grad = lambda *args, **options: passes.append(1) or grad(*args, **options)
    assert Pattern.find(slopes, residuals) is None
    assert len(passes) <= 25


@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 60), st.floats(0, 0.3))
def test_no_row_has_two_columns_of_one_colour(seed, height, width, density):
    A = random_array((height, width), density=density, random_state=seed)
    own = colours(A.row, A.col, A.shape)
    assert len({*zip(A.row, own[A.col], strict=True)}) == A.nnz
    assert ((own >= 0) == (A.toarray() != 0).any(0)).all()


@given(st.integers(0, 10**6), st.integers(0, 200))
def test_a_layout_adds_up_entries_that_share_a_place(seed, count):
    random = np.random.default_rng(seed)
    rows, columns = (random.integers(low, 9, count, dtype=np.int32) for low in (-1, 0))
    raw, expected = torch.from_numpy(random.random(count)), np.zeros((10, 9))
    np.add.at(expected, (rows, columns), raw.numpy())
    layout, places = Layout.of(rows, columns, (9, 9), torch.device("cpu"))
    assert len(layout) == np.count_nonzero(expected[:9])
    assert np.allclose(layout.on_host(layout.assemble(raw, places)).toarray(), expected[:9])
