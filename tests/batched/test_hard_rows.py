"""Rows that the first and fastest solver cannot finish, and rows that must not affect others."""

import math
import time

import pytest
import torch

from tests.batched.test_rows import both, by_loss
from tests.error_bars.test_covariance import Once
from tests.helpers import F32, F64, leaf
from torch_guarded_agd import (
    GuardedGaussNewton,
    Status,
    least_squares_batch,
    minimize,
    minimize_batch,
)

TIMES = torch.linspace(0, 3, 30, dtype=F64)


def decay(x, y):
    return x[:, :1] * (-TIMES.to(x) / x[:, 1:2]).exp() + x[:, 2:] - y


def signals(rows, dtype=F64):
    truth = torch.tensor([5, 1, 0.3]) * (1 + torch.rand(rows, 3, dtype=F64))
    return torch.ones(rows, 3, dtype=dtype), decay(truth, torch.randn(rows, 30) / 20).to(dtype)


def test_a_column_of_rounding_noise_leads_no_step():
    X, Y = torch.cartesian_prod(torch.arange(-5.6, 6), torch.arange(-5.3, 6)).double().T

    def spot(p):
        u, v = X * p[3].cos() + Y * p[3].sin(), Y * p[3].cos() - X * p[3].sin()
        return p[0] * (-((u / p[1]) ** 2) - (v / p[2]) ** 2).exp()

    for angle in (0.2, 0.6, 1.2):
        image, p = spot(X.new_tensor([10, 3.5, 1.7, angle])), leaf([8, 3, 3, 0])
        row = least_squares_batch(torch.vmap(lambda p, y=image: spot(p) - y), p[None])
        single = minimize(GuardedGaussNewton([p]), lambda p=p, y=image: spot(p) - y)
        assert max(row.loss, single.loss) < 1e-20
        assert max(row.x.abs().max(), p.abs().max()) < 1e3


@both
def test_a_dose_of_0_under_a_fitted_power(solver):
    def hill(x, y):
        return x[:, :1] + x[:, 1:2] / (1 + (TIMES / x[:, 2:3]) ** x[:, 3:]) - y

    truth = torch.tensor([[1, 4, 0.7, 0.6], [1, 4, 0.7, 1.5]], dtype=F64)
    report = solver(hill, torch.ones(2, 4, dtype=F64), hill(truth, 0))
    assert report.converged.all()
    torch.testing.assert_close(report.x, truth)


@both
def test_masked_times_and_a_start_on_the_bounds(solver):
    t = TIMES.where(torch.arange(30) % 4 > 0, math.nan)
    report = solver(
        lambda x: (x[:, :1] * (-x[:, 1:] * t).exp() - 4 * (-0.7 * t).exp()).where(~t.isnan(), 0),
        torch.zeros(1, 2, dtype=F64),
        lower=[0, 0],
    )
    assert report.x[0].tolist() == pytest.approx([4, 0.7])


def test_an_exact_fit_ends_although_floats_are_dense_at_0():
    start = torch.ones(1, 2, dtype=F64)
    report = least_squares_batch(lambda x: x[:, :1] + (x[:, 1:] - 2) * TIMES, start, max_evals=20)
    assert report.converged.all()
    assert report.x[0].tolist() == pytest.approx([0, 2])


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("units", [(1e6, 1e-6, 1e6), (1e-5, 1e3, 1), (1, 1e6, 1e-6)])
def test_units_do_not_change_the_answer(units, dtype):
    (start, y), units = signals(8, dtype), torch.tensor(units, dtype=dtype)
    start[:, 2] = 0
    report = by_loss(lambda x, y: decay(x / units, y), start * units, y)
    torch.testing.assert_close(report.loss, by_loss(decay, start, y).loss, rtol=1e-3, atol=0)


@both
def test_a_tol_that_can_be_met_is_met(solver):
    report = solver(decay, *signals(40), tol=1e-9)
    assert report.converged.all()
    assert report.grad_norm.max() <= 1e-9


@both
@pytest.mark.parametrize("result", [F32, F64])
def test_float32_inside_a_float64_function(solver, result):
    start, y = signals(20)
    report = solver(lambda x, y: decay(x.float(), y).to(result), start, y)
    assert report.converged.all()
    torch.testing.assert_close(report.x, solver(decay, start, y).x, rtol=0, atol=1e-2)


def test_a_start_of_0_hides_no_function_that_lacks_a_second_derivative():
    def fun(x, y):
        return x[:, :1] * Once.apply(x[:, 1:] - TIMES) - y

    truth = torch.tensor([[2.0, 1.3]] * 4, dtype=F64)
    report = least_squares_batch(fun, torch.tensor([[0.0, 1.0]] * 4, dtype=F64), fun(truth, 0))
    torch.testing.assert_close(report.x, truth)


def test_a_nan_row_costs_the_others_no_passes():
    def passes(bad):
        (start, y), count = signals(9), []
        start[bad] = math.nan

        def fun(x, y):
            x.register_hook(count.append)
            return decay(x, y)

        least_squares_batch(fun, start, y, max_evals=3)
        return len(count)

    assert passes([0]) == passes([4]) == passes([]) < 30


@both
@pytest.mark.parametrize("order", [1, -1])
def test_mixing_is_found_whichever_row_is_the_largest(solver, order):
    start, y = signals(40)
    y = y * torch.linspace(1, 9, 40)[:, None] ** order
    with pytest.raises(ValueError, match="changes with the other rows"):
        solver(lambda x, y: decay(x, y / y.max()), start, y)


@both
def test_too_many_unknowns_are_refused_before_any_call(solver):
    with pytest.raises(ValueError, match="30,000 unknowns, and the limit is 1,000"):
        solver(pytest.fail, torch.ones(1, 30_000))


def test_max_time_cuts_a_check_short(monkeypatch):
    def loss(x):
        calls.append(1)
        # Rounding keeps this gradient from being exactly 0, which would need no check.
        return 1 + (3 * x - torch.linspace(0, 1, 300)).square().sum(1)

    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: len(calls))
    report = minimize_batch(loss, torch.ones(1, 300), max_time=30)
    assert report.status == [Status.BUDGET]
    assert len(calls) < 35


def test_a_list_in_args_is_named():
    start, y = signals(5)
    with pytest.raises(ValueError, match=r"args\[0\] is a list.*as_tensor"):
        least_squares_batch(decay, start, (y.tolist(),))


@both
def test_one_entry_leaves_a_bound_that_another_stays_on(solver):
    def fun(x):
        return torch.stack([x[:, 0] ** 2 - 1, 3 * x[:, 1]], 1)

    start = torch.zeros(1, 2, dtype=F64)
    assert solver(fun, start, lower=0).x[0].tolist() == pytest.approx([1, 0])
    assert solver(fun, start, lower=0, max_evals=1).status == [Status.BUDGET]


def test_a_loss_with_no_minimum_does_not_converge_where_rounding_hides_all():
    def fun(x):
        scaled = (2 - x[:, :1] - x[:, 1:2] * torch.linspace(0, 1, 20)) * (-x[:, 2:]).exp()
        return 20 * x[:, 2] + scaled.square().sum(1) / 2

    assert not minimize_batch(fun, torch.zeros(1, 3)).converged


def test_early_steps_do_not_stick_on_the_bounds():
    """A planar arm with seven joints, whose hand and one elbow have to reach given places."""

    def places(angles):
        return torch.polar(torch.ones_like(angles), angles.cumsum(1)).cumsum(1)[:, [2, 6]]

    targets = places(4 * torch.rand(200, 7, dtype=F64) - 2)
    start = torch.zeros(200, 7, dtype=F64)
    report = least_squares_batch(lambda x, y: places(x) - y, start, targets, lower=-2, upper=2)
    assert (report.loss < 1e-12).sum() >= 170  # Plain projection reaches 161.


def test_a_converged_row_cannot_fall_further_when_it_is_started_again():
    """Some of these pass through lifetimes of 10⁻³⁰, which are no rounding of 0."""
    t = torch.linspace(0, 10, 60, dtype=F64)

    def fun(x, y):
        return x[:, :1] * (-((t / x[:, 1:2]) ** x[:, 2:])).exp() - y

    y = fun(t.new_tensor([[3, 2, 0.6]]), 0) + torch.randn(200, 60, dtype=F64) / 50
    report = least_squares_batch(fun, torch.ones(200, 3, dtype=F64), y, max_evals=200)
    again = least_squares_batch(fun, report.x, y, max_evals=200)
    assert (again.loss > 0.999 * report.loss)[report.converged].all()
    assert report.converged.sum() > 190


def test_an_entry_that_has_run_off_is_undetermined():
    y = 1 + TIMES / 10 + torch.randn(1, 30, dtype=F64) / 100
    start = torch.ones(1, 2, dtype=F64)
    report = least_squares_batch(lambda x: x[:, :1] * (-TIMES / x[:, 1:]).exp() - y, start, lower=0)
    assert report.stderr.isinf().tolist() == [[False, True]]


def test_squares_that_underflow_are_named():
    def fun(x):
        return 1e-23 * ((-TIMES.float() / x).exp() - (-TIMES.float() / 2).exp())

    report = least_squares_batch(fun, torch.ones(1, 1))
    assert "underflow" in report.message(0) and not report.converged and report.stderr.isnan()
    with pytest.warns(RuntimeWarning, match="underflow"):
        minimize(GuardedGaussNewton([x := leaf([1.0], F32)]), lambda: fun(x))


def test_an_unfinished_row_has_no_errors():
    assert least_squares_batch(decay, *signals(3), max_evals=2).stderr.isnan().all()


def test_a_loss_that_is_0_by_cancellation_is_not_taken_for_mixing():
    A = torch.randn(36, 118)

    def fun(x):
        return (x @ A + 1).cosh().mean(1) - math.cosh(1) + 1e-7 * len(x) ** -1

    assert minimize_batch(fun, torch.zeros(3, 36), max_evals=5).loss.max() < 0
