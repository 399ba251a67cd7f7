"""Each row against the single-problem optimizers, and beside rows that go wrong."""

import math

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from tests.core.stopping.random_problems import Case, assert_true_endings, seed_groups, solve_as_row
from tests.helpers import F32, F64, FALSE_SLOPES, leaf, rosenbrock
from torch_guarded_agd import (
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    covariance,
    least_squares_batch,
    minimize,
    minimize_batch,
)
from torch_guarded_agd.batched.marquardt import Fitting, RowMarquardt
from torch_guarded_agd.batched.problem import RowProblem
from torch_guarded_agd.batched.quasi_newton import BFGS
from torch_guarded_agd.batched.report import Reason
from torch_guarded_agd.gauss_newton.robust import Robust

TIMES = torch.linspace(10, 320, 16, dtype=F64)


def decay(x, y):
    return x[..., :1] * (-TIMES.to(x) / x[..., 1:2]).exp() - y


def signals(rows, dtype=F64):
    truth = torch.tensor([500, 30]) * (1 + torch.rand(rows, 2, dtype=F64))
    return decay(truth, 3 * torch.randn(rows, len(TIMES), dtype=F64)).to(dtype)


def by_loss(fun, *args, **options):
    return minimize_batch(lambda *a: fun(*a).abs().square().sum(1), *args, **options)


both = pytest.mark.parametrize("solver", [least_squares_batch, by_loss])


@both
@pytest.mark.parametrize(("dtype", "digits"), [(F64, 1e-6), (F32, 2e-3)])
def test_each_row_is_its_own_fit_within_its_own_bounds(solver, dtype, digits):
    y, start = signals(6, dtype), torch.tensor([300.0, 20.0], dtype=dtype).expand(6, 2)
    upper = torch.tensor([[math.inf, 40], [600, 90], [2e3, 90]] * 2, dtype=dtype)

    def fun(x, y, upper):
        assert ((x >= 1) & (x <= upper)).all()
        return decay(x, y)

    report = solver(fun, start, (y, upper), lower=1, upper=upper)
    assert report.status == [Status.CONVERGED] * 6
    assert report.x.dtype == report.loss.dtype == dtype
    for row in range(6):
        p = leaf(start[row])
        alone = minimize(
            GuardedGaussNewton([p], lower=1, upper=upper[row]),
            lambda p=p, row=row: decay(p, y[row]),
        )
        assert report.x[row].tolist() == pytest.approx(p.tolist(), rel=digits)
        assert report.loss[row].item() == pytest.approx(alone.loss, rel=digits)
        if report.stderr is not None:
            expected = covariance(
                p, lambda p=p, row=row: decay(p, y[row]), upper=upper[row]
            ).stderr[0]
            torch.testing.assert_close(
                report.stderr[row].double(), expected, rtol=10 * digits, atol=0, equal_nan=True
            )


@pytest.mark.parametrize("robust", ["soft_l1", "huber", "cauchy"])
def test_robust_fits_and_their_errors(robust):
    y, options = signals(3) + 200.0 * (torch.arange(16) == 9), {"robust": robust, "robust_scale": 4}
    start = torch.tensor([700.0, 40.0], dtype=F64).expand(3, 2)
    report = least_squares_batch(decay, start, y, absolute_sigma=True, **options)
    p = leaf(start[1])
    minimize(GuardedGaussNewton([p], **options), lambda: decay(p, y[1]))
    expected = covariance(p, lambda: decay(p, y[1]), absolute_sigma=True, **options)
    assert report.converged.all()
    assert report.x[1].tolist() == pytest.approx(p.tolist(), rel=1e-6)
    assert report.stderr[1].tolist() == pytest.approx(expected.stderr[0].tolist(), rel=1e-5)


@pytest.mark.parametrize("d", [1, 2, 10, pytest.param(100, marks=pytest.mark.slow)])
def test_valleys_of_any_size(d):
    def f(x):
        return rosenbrock(x) + (x[0] - 1) ** 2

    start, x = torch.rand(3, d, dtype=F64) / 2, leaf(torch.zeros(d))
    report = minimize_batch(torch.vmap(f), start)
    assert report.converged.all()
    torch.testing.assert_close(report.x, torch.ones_like(start))
    assert (
        report.evaluations.max()
        < 3 * minimize(GuardedQuasiNewton([x]), lambda: f(x)).evaluations + 20
    )


@both
def test_a_row_does_not_depend_on_its_company(solver):
    y, start = signals(40), 10 ** (1 + torch.rand(40, 2, dtype=F64))
    whole, order = solver(decay, start, y), torch.randperm(40)[:9]
    some = solver(decay, start[order], y[order], chunk_size=4)
    torch.testing.assert_close(some.x, whole.x[order], rtol=1e-6, atol=0)
    assert some.status == [whole.status[i] for i in order]


@both
@pytest.mark.parametrize("lower", [0.1, 1e-6])
def test_no_row_is_stranded_on_a_plateau(solver, lower):
    sizes, times = torch.logspace(2, 4, 8, dtype=F64), torch.logspace(1, 3, 8, dtype=F64)
    signal = 1000 * (-TIMES / 30).exp()
    report = solver(lambda x: decay(x, signal), torch.cartesian_prod(sizes, times), lower=lower)
    assert report.converged.all()
    torch.testing.assert_close(report.x, torch.tensor([1000, 30], dtype=F64).expand(64, 2))


@both
@pytest.mark.parametrize("dtype", [F32, F64])
def test_bad_data_ends_only_its_own_row(solver, dtype):
    y, start = signals(5, dtype), torch.tensor([300.0, 20.0], dtype=dtype).repeat(5, 1)
    y[0, 3], y[2], start[4, 1] = math.nan, math.inf, math.nan
    report = solver(decay, start, y)
    assert report.converged.tolist() == [False, True, False, True, False]
    assert report.evaluations[::2].tolist() == [1, 1, 1]
    assert (report.status[0], report.x[0].tolist()) == (Status.STALLED, [300, 20])
    assert "3 STALLED: The loss or its gradient is not finite at the start. Rows: 0, 2, 4" in str(
        report
    )


@pytest.mark.parametrize("dtype", [F32, F64])
def test_each_kind_of_row_gets_its_own_status(dtype):
    def bowl(u, v):
        return (u - 1) ** 2 + (u - v) ** 2

    losses = [
        bowl,
        lambda u, v: u + v * v,
        lambda u, v: -u * u - v * v,
        lambda u, v: (u * u - 3 * v).abs() + (u - 0.7) ** 2 + (v - 0.7) ** 2,
        lambda u, v: bowl(u, v) + (math.nan if u > 0.5 else 0),
        lambda u, v: (u * v - 2) ** 2 + 1,
        lambda u, v: u**4 + v**4,
    ]

    def fun(x, kinds):
        return torch.stack([losses[kind](*row) for row, kind in zip(x, kinds, strict=True)])

    start, kinds = torch.tensor([-1.3, 0.4], dtype=dtype).expand(7, 2), torch.arange(7)
    report = minimize_batch(fun, start, kinds)
    names = "CONVERGED UNBOUNDED UNBOUNDED STALLED STALLED CONVERGED CONVERGED"
    assert [status.name for status in report.status] == names.split()
    assert report.x.isfinite().all()
    assert (report.loss < fun(start, kinds)).all()
    assert torch.equal(report.loss, fun(report.x, kinds))


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_singular_fit_has_infinite_errors_and_spoils_no_others(dtype):
    t, on = torch.linspace(0, 1, 9, dtype=dtype), torch.tensor([[0.0], [1.0]], dtype=dtype)
    report = least_squares_batch(
        lambda x, on: x[:, :1] * t + x[:, 1:2] * (t + on * t * t) + x[:, 2:] - t.exp(),
        torch.zeros(2, 3, dtype=dtype),
        on,
    )
    assert report.converged.all()
    assert report.stderr.isinf().tolist() == [[True, True, False], [False] * 3]
    assert "In 1 of them the data do not determine" in str(report)


def test_a_pixel_with_no_signal_ends_on_its_bound():
    start = torch.tensor([[300.0, 20.0]], dtype=F64)
    report = least_squares_batch(decay, start, -torch.ones(1, 16, dtype=F64), lower=0)
    assert (report.converged.item(), report.loss.item()) == (True, 16)
    assert report.evaluations < 20


def test_a_column_whose_square_underflows_is_no_evidence():
    report = least_squares_batch(lambda x: x * 1e-170 - 3, torch.tensor([[1e170]], dtype=F64))
    assert not report.converged or report.x.item() == pytest.approx(3e170)


def test_residuals_that_stay_large_where_the_jacobian_is_singular():
    report = least_squares_batch(lambda x: x.square() + 1, torch.tensor([[2.0], [-0.3]], dtype=F64))
    assert report.converged.all()
    assert report.loss.tolist() == pytest.approx([1, 1], rel=1e-14)


@both
def test_complex_residuals_and_unknowns_of_any_shape(solver):
    def fun(x, z):
        return torch.complex(x[:, 0, :1], x[:, 1, :1]) / (1 + 1j * TIMES / 50) - z

    z = torch.tensor([[2 - 3j], [1j]]) / (1 + 1j * TIMES / 50)
    report = solver(fun, torch.ones(2, 2, 1, dtype=F64), z)
    torch.testing.assert_close(report.x, torch.tensor([[[2], [-3]], [[0], [1]]], dtype=F64))


@pytest.mark.parametrize("as_fit", [False, True])
@pytest.mark.parametrize("seeds", seed_groups(52, quick=4), ids=str)
def test_an_independent_solver_confirms_disguised_rows_endings(seeds, as_fit):
    cases = [Case.draw(seed).as_residuals() if as_fit else Case.draw(seed) for seed in seeds]
    assert_true_endings(map(solve_as_row, cases))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [152, 233, 717583865])
def test_a_probe_finds_the_unit_of_an_entry_that_has_hardly_moved(seed):
    assert_true_endings([solve_as_row(Case.draw(seed), 2000)])


def test_the_errors_of_a_far_higher_loss_are_forgotten():
    assert_true_endings([solve_as_row(Case.draw(803028715), 2000)])


@pytest.mark.parametrize("seed", [717581595, 717581605, 717583555])
def test_a_warm_row_whose_loss_is_zero_by_cancellation(seed):
    assert_true_endings([solve_as_row(Case.draw(seed), 2000)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [717582915, 717584015])
def test_a_valley_that_is_flatter_than_the_hessians_errors_is_followed(seed):
    assert_true_endings([solve_as_row(Case.draw(seed), 2000)])


def test_a_short_step_still_takes_an_entry_with_no_curvature_to_its_bound():
    """If it went only that share of the way, it would never get there."""
    start, index = torch.tensor([[0.9, 0.5]], dtype=F64), torch.tensor([0])
    problem = RowProblem(lambda x: (x[:, 1] - 0.4) ** 2 - x[:, 0], start, (), 0.0, 1.0)
    solver = BFGS(problem, None, lambda losses: losses[:, 0])
    H = torch.tensor([[[100.0, 0], [0, 0.5]]], dtype=F64)
    rows = solver.begin(index, start, index + 1).but(H=H, t=start.new_tensor([0.1]))
    assert solver.step(solver._aim(rows, problem.box(index))).x.tolist() == [
        [1, pytest.approx(0.49)]
    ]


@pytest.mark.parametrize("as_fit", [False, True])
def test_a_step_is_pure_keeps_its_shapes_and_leaves_stopped_rows_alone(as_fit):
    """Tracing refuses a read from the device, and replays only the first call's branches."""
    start, y, index = 10 ** (1 + torch.rand(4, 2, dtype=F64)), signals(4), torch.arange(4)
    problem = RowProblem(decay, start, y, 1.0, None)
    solver = BFGS(problem, None, lambda r: r.square().sum(1))
    solver = RowMarquardt(problem, None, Fitting(start, Robust(), False)) if as_fit else solver
    rows = solver.begin(index, start, index * 0 + 1)
    distinct = {name: value.clone() for name, value in vars(rows).items()}
    traced = make_fx(lambda fields: vars(solver.step(rows.but(**fields))))(distinct)
    rows = solver.step(rows).ended(index == 2, Reason.TIME)
    before = {name: value.clone() for name, value in vars(rows).items()}
    after = vars(solver.step(rows))
    torch.testing.assert_close(vars(rows), before, rtol=0, atol=0)
    torch.testing.assert_close(traced(before), after, rtol=0, atol=0)
    assert [name for name in before if not torch.equal(after[name][2], before[name][2])] == []
    assert (after["calls"] - before["calls"]).tolist() == [1, 1, 0, 1]


@both
def test_a_row_leaves_a_bound_at_which_its_gradient_is_0(solver):
    start = torch.tensor([[0.0, 5.0], [1.0, 5.0]], dtype=F64)
    report = solver(lambda x: x.square() - x.new_tensor([4, 9]), start, lower=0)
    assert report.converged.all()
    torch.testing.assert_close(report.x, start.new_tensor([2, 3]).expand(2, 2))


@pytest.mark.parametrize("curve", FALSE_SLOPES)
def test_a_false_slope_on_a_bound_does_not_end_a_row(curve):
    loss, answer = FALSE_SLOPES[curve]
    start = torch.tensor([[0.0], [0.7]], dtype=F64).expand(2, len(answer))
    report = minimize_batch(loss, start, lower=0, upper=1)
    assert report.converged.all()
    assert torch.allclose(report.x, answer, atol=1e-6)
