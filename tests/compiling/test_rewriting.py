"""What is done to a trace on its way to the compiler does not change its results."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from tests.helpers import F64
from torch_guarded_agd.compiling.lowering import LOWERED, aten
from torch_guarded_agd.compiling.masks import with_float_masks
from torch_guarded_agd.compiling.rows_last import with_rows_last


def normal(*shape):
    return torch.randn(shape, dtype=F64)


@pytest.mark.parametrize(
    "sides", [(9, 2, 7), (9, 7, 1), (1, 9, 7), (7, 9, 6), (3, 0, 2), (9, 9, 9)]
)
@pytest.mark.parametrize("batch", [(), (5,)])
def test_products(sides, batch):
    m, k, n = sides
    a, b, c = normal(*batch, m, k), normal(*batch, k, n), normal(n)
    product, added = (aten.bmm, aten.baddbmm) if batch else (aten.mm, aten.addmm)
    torch.testing.assert_close(LOWERED[product.default](a, b), a @ b)
    for own, beta in ((c, 0.5), (c * torch.nan, 0)):
        found = LOWERED[added.default](own, a, b, beta=beta, alpha=-2)
        torch.testing.assert_close(found, added(own, a, b, beta=beta, alpha=-2))


def test_the_product_of_a_matrix_and_its_transpose():
    both = normal(10, 6, 6)
    for a, b in ((both, both.mT), (both, both), (both[:5], both[5:].mT), (both.mT, both)):
        torch.testing.assert_close(LOWERED[aten.bmm.default](a, b), a @ b)


@pytest.mark.parametrize("values", [(), (0.0,), (2.0, 2.0, 2.0), (0.0, 1.0, -1.0), (None,) * 3])
def test_numbers_in_place_of_nan(values):
    x = torch.tensor([torch.nan, torch.inf, -torch.inf, torch.finfo(F64).max, -3.0], dtype=F64)
    expected = x.nan_to_num(*values)
    assert torch.equal(LOWERED[aten.nan_to_num.default](x, *values), expected)
    LOWERED[aten.nan_to_num_.default](x, *values)
    assert torch.equal(x, expected)


@pytest.mark.parametrize("side", [1, 4, 9])
def test_factors_and_solves(side):
    root = normal(6, side, side + 1)
    matrices = root @ root.mT
    matrices[2, -1, -1] = -1
    (L, info), expected = (
        f(matrices) for f in (LOWERED[aten.linalg_cholesky_ex.default], torch.linalg.cholesky_ex)
    )
    assert torch.equal(info, expected.info)
    torch.testing.assert_close(L[info == 0], expected.L[info == 0])
    for upper in (False, True):
        given = matrices, normal(6, side, 2)
        found = LOWERED[aten.linalg_solve_triangular.default](*given, upper=upper)
        torch.testing.assert_close(found, torch.linalg.solve_triangular(*given, upper=upper))


@pytest.mark.parametrize("rows", [5, 3, 2, None])
def test_any_axis_may_be_taken_for_the_rows(rows):
    def function(a, b, w):
        c = torch.cat([a * b[:, None], (a + 1).tanh().float().double()], 2).reshape(5, 2, 3, 2)
        d = torch.addmm(w[0], c.sum(1).amax(-1), w).where(b[:, :1] > 0, 0.5)
        sums = c.sum((1, 2), keepdim=True), c.transpose(0, 1).sum(0), (c * b[0]).sum(0).view(2, 6)
        return d.T @ d, (d > 0).any(1), *sums

    given = normal(5, 3, 2), normal(5, 2), normal(3, 3)
    module = make_fx(function, tracing_mode="fake")(*given)
    turned = torch.fx.GraphModule(module, with_rows_last(module.graph, rows))
    assert rows is None or len(turned.graph.nodes) > len(module.graph.nodes)
    torch.testing.assert_close(turned(*given), function(*given))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_masks_as_floats(dtype):
    def function(a, given):
        some, other = a > 0, given[:, None].expand(5, 3)
        mixed = (some & ~other) | (some * (a < 1)) | other.logical_not().logical_and(a.isnan())
        rows = torch.cat([mixed, some], 1)[:, 1:].any(1)
        return (
            rows,
            a * mixed,
            a.where(mixed, 2.0),
            rows + torch.arange(5),
            mixed.any(0, True) ^ some,
            mixed.sum(1),
            a.where((1 / a.round()).isinf(), 2.0),
            (1 / a.round()).isinf() | given.long().isnan()[:, None],
        )

    given = normal(5, 3).index_fill(0, torch.tensor([2]), torch.nan), torch.arange(5) % 3 == 1
    module = make_fx(function, tracing_mode="fake")(*given)
    graph = with_float_masks(module.graph, dtype)
    assert not any("bitwise_or" in str(node.target) for node in graph.nodes)
    found = torch.fx.GraphModule(module, with_rows_last(graph, 5))(*given)
    torch.testing.assert_close(found, function(*given), equal_nan=True)
