"""Steps for random sums of the residuals."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn

from tests.gauss_newton.problems import flat, pinn, sum_of_squares
from tests.gauss_newton.test_jacobian import CASES, unformed
from tests.helpers import F64, iterate, leaf, through_file
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton.reading import Reading
from torch_guarded_agd.gauss_newton.sketching.sizing import Sizing
from torch_guarded_agd.gauss_newton.sketching.sketch import Sketch
from torch_guarded_agd.gauss_newton.sketching.sums import Sums
from torch_guarded_agd.gauss_newton.workspace import Workspace

HOST = Workspace.near(torch.device("cpu"), None, Ranks(False))
SMALL = 8 * 200 * 500
"""For `wide_pinn`: room for about a hundred sums, and for no whole matrix."""


def wide_pinn():
    return pinn(300, 20)


@pytest.fixture
def sketches(monkeypatch):
    """The number of sums in each that has been formed."""
    sizes, form = [], Sketch.form
    monkeypatch.setattr(Sketch, "form", lambda self: (sizes.append(self.rows), form(self)))
    return sizes


@pytest.mark.parametrize("sizes", [[1], [7], [21], [3, 50, 1, 9]])
def test_each_residual_is_in_one_sum_and_the_sums_are_equally_long(sizes):
    sums = Sums.random(7, sizes, 0, HOST)
    S = sums.times(torch.eye(sum(sizes), dtype=F64))
    assert (S.abs().sum(0) == 1).all()
    assert S.abs().sum(1).max() - S.abs().sum(1).min() <= 1
    assert torch.equal(sums.spread(slice(2, 6), torch.eye(4)), S[2:6])


def test_on_average_a_sketch_keeps_the_length_of_a_smooth_vector():
    ones = torch.ones(400, 1, dtype=F64)
    sums = [Sums.random(20, [400], seed, HOST) for seed in range(100)]
    squares = torch.stack([own.times(ones).square().sum() for own in sums])
    assert squares.mean().item() == pytest.approx(400, rel=0.15)
    assert squares.std() > 0


@pytest.mark.parametrize(("count", "robust", "budget"), [(2, None, 2**30), (11, "cauchy", 5000)])
@pytest.mark.parametrize("name", CASES)
def test_a_sketch_is_the_sums_of_the_true_rows(name, count, robust, budget):
    read = partial(Reading.of, sums=100)
    jacobian, J, residuals = unformed(CASES[name][0], F64, budget, robust, read)
    sizes = [len(group.entries) for group in jacobian.reading.groups]
    sums = Sums.random(count, sizes if jacobian.reading.blocks else [len(J)], 5, HOST)
    with torch.no_grad():
        sketch = Sketch(jacobian, count, 5)
        sketch.form()
    torch.testing.assert_close(torch.cat([tile for _, tile in sketch.tiles()]), sums.times(J))
    torch.testing.assert_close(sketch.residuals, sums.times(jacobian.residuals[:, None])[:, 0])
    torch.testing.assert_close(sketch.arrange(residuals), sketch.residuals)


@pytest.mark.parametrize("columns", [200, 10**4, 10**5])
@pytest.mark.parametrize("rows", [10**4, 10**9])
def test_the_largest_sketch_fits_into_the_budget(rows, columns):
    size = Sizing(wanted=10**9).sums(rows, columns, 1e9, HOST, whole_fits=False)
    assert size >= 600
    assert 8 * (size * columns + 2 * min(size, columns) ** 2) <= 0.75 * HOST.budget


@pytest.mark.slow
def test_a_network_whose_matrix_does_not_fit_gets_far_beyond_quasi_newton(sketches):
    params, closure = wide_pinn()
    before = torch.get_rng_state()
    report = minimize(GuardedGaussNewton(params, max_memory=SMALL), closure, max_evals=250)
    assert torch.equal(torch.get_rng_state(), before)
    assert report.jacobians == len(sketches) > 3
    assert report.loss == pytest.approx(sum_of_squares(closure()).item())
    params, closure = wide_pinn()
    other = minimize(GuardedQuasiNewton(params), lambda: sum_of_squares(closure()), max_evals=250)
    assert report.loss < other.loss / 100


@pytest.mark.slow
def test_a_sketch_is_chosen_where_the_whole_matrix_would_fit(sketches):
    params, closure = pinn(1500, 32)
    minimize(GuardedGaussNewton(params), closure, callback=lambda report: report.jacobians == 1)
    assert 0 < sketches[0] < 750


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2, 5])
def test_a_run_that_is_saved_at_every_few_calls_is_the_same_run(budget, sketches):
    def begin():
        params, closure = wide_pinn()
        optimizer = GuardedGaussNewton(params, max_memory=SMALL)
        iterate(optimizer, closure, 99)
        return optimizer, params, closure

    optimizer, twins, closure = begin()
    last = iterate(optimizer, closure, 4).iterations
    assert len(sketches) > 1
    optimizer, params, closure = begin()
    for _ in range(200):
        state, optimizer = through_file(optimizer.state_dict()), GuardedGaussNewton(params)
        optimizer.load_state_dict(state)
        report = minimize(
            optimizer, closure, max_evals=budget, callback=lambda r: r.iterations == last
        )
        if report.status is not Status.BUDGET:
            break
    assert torch.equal(flat(params), flat(twins))


@pytest.mark.parametrize(
    "options", [{}, {"lower": 0}, {"robust": "soft_l1"}, {"weight_decay": 3.0, "max_step": 0.2}]
)
def test_where_the_residuals_stay_large_the_answer_is_that_of_the_whole_matrix(options, sketches):
    x, y = torch.randn(600, 150, dtype=F64) / 9, torch.randn(600, dtype=F64)

    def answer(max_memory):
        w = leaf(torch.full((150,), 0.01))
        optimizer = GuardedGaussNewton([w], max_memory=max_memory, **options)
        report = minimize(optimizer, lambda: (u := x @ w) + u.tanh() / 4 - y)
        assert report.status is Status.CONVERGED
        return w

    torch.testing.assert_close(answer(500_000), answer(None), rtol=0, atol=1e-5)
    assert sketches


@pytest.mark.slow
def test_a_fit_whose_matrix_fits_gets_no_sketch(sketches):
    x, y, w = (
        torch.randn(3000, 200, dtype=F64),
        torch.randn(3000, dtype=F64),
        leaf(torch.zeros(200)),
    )
    report = minimize(GuardedGaussNewton([w]), lambda: x @ w - y)
    assert (report.status, sketches) == (Status.CONVERGED, [])
    assert report.jacobians > 0


@pytest.mark.slow
def test_a_run_with_no_room_for_a_sketch_takes_the_steps_of_quasi_newton():
    (params, closure), (twins, twin) = pinn(), pinn()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        iterate(GuardedGaussNewton(params, max_memory=1000), closure, 250)
    iterate(GuardedQuasiNewton(twins), lambda: sum((r * r).sum() for r in twin().values()), 250)
    assert len(caught) == 1
    assert torch.equal(flat(params), flat(twins))


def test_slices_of_one_vector_are_a_network():
    vector = nn.utils.parameters_to_vector(params := pinn()[0]).detach().requires_grad_()
    t = torch.linspace(0, 2, 40, dtype=F64)[:, None]

    def closure():
        pieces = vector.split([param.numel() for param in params])
        W, b, V, c, w, _ = (piece.view_as(p) for piece, p in zip(pieces, params, strict=True))
        return (((t @ W.T + b).tanh() @ V.T + c).tanh() @ w.T) - (3 * t).sin()

    optimizer = GuardedGaussNewton([vector])
    assert "A network begins" in minimize(optimizer, closure, max_evals=5).jacobian_note
    report = minimize(optimizer, closure, max_evals=300)
    assert (report.jacobian_way, report.loss < 1e-10) == ("graph", True)
