"""A parameter that is cut from the graph is named. One that is merely idle raises no alarm."""

import math

import pytest
import torch
from torch import nn

from tests.helpers import F32, F64, leaf
from torch_guarded_agd import (
    LBFGS,
    Constrained,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    covariance,
    least_squares_batch,
    minimize,
    minimize_batch,
)

solvers = pytest.mark.parametrize("make", [GuardedQuasiNewton, GuardedAGD, GuardedGaussNewton])
dtypes = pytest.mark.parametrize("dtype", [F64, F32])
CUTS = {
    "item": lambda rate: math.exp(rate.item()),
    "detach": lambda rate: rate.detach().exp(),
    "zero": lambda rate: rate.detach().exp() + 0 * rate,
}


def misfit(height, rate, floor):
    t = torch.linspace(0, 2, 30, dtype=height.dtype)
    return height * (-t * rate).exp() + floor - (3 * (-2.5 * t).exp() + 1 + (40 * t).sin() / 50)


def fit(make, params, residuals, **options):
    closure = residuals if make is GuardedGaussNewton else lambda: residuals().square().sum()
    return minimize(make(params, **options), closure)


@solvers
@dtypes
@pytest.mark.parametrize("cut", CUTS)
def test_a_parameter_is_named_among_unused_ones(make, dtype, cut):
    p = {name: leaf(0.0, dtype) for name in ("unused", "height", "rate", "floor")}
    with pytest.warns(RuntimeWarning, match="depends on parameter 'rate', but no gradient"):
        report = fit(make, p.items(), lambda: misfit(p["height"], CUTS[cut](p["rate"]), p["floor"]))
    assert report.message.startswith("The loss depends on parameter 'rate'")
    assert p["unused"] == 0


@solvers
@dtypes
@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"lower": 0}, {"upper": [9, 0.5, 9]}])
def test_one_entry_of_a_vector_is_named(make, dtype, options):
    x = leaf([1.0, 0.5, 1.0], dtype)
    options = {k: torch.tensor(v) if isinstance(v, list) else v for k, v in options.items()}
    with pytest.warns(RuntimeWarning, match="depends on entry 1 of parameter 0"):
        fit(make, [x], lambda: misfit(x[0], x[1].item(), x[2]), **options)


@solvers
def test_a_far_start_hides_nothing(make):
    x, rate = leaf([1e3, 1e3], F32), leaf(0.5, F32)
    with pytest.warns(RuntimeWarning, match="depends on parameter 1"):
        fit(make, [x, rate], lambda: misfit(x[0], rate.item(), x[1]))


def test_a_run_of_lbfgs_steps_is_warned():
    x = leaf([1.0, 0.5, 1.0])
    optimizer = LBFGS([x], max_iter=100)
    with pytest.warns(RuntimeWarning, match="depends on entry 1"):
        optimizer.step(lambda: misfit(x[0], x[1].item(), x[2]).square().sum())


@pytest.mark.parametrize("is_network", [False, True])
def test_a_constrained_run_is_warned(is_network):
    model, rate = nn.Linear(1, 2).double(), leaf(0.5)
    x, one = leaf([1.0, 1.0]), torch.ones(1, dtype=F64)

    def closure():
        height, floor = model(one) if is_network else x
        return Constrained(misfit(height, rate.item(), floor).square().sum(), zero=floor - 1)

    with pytest.warns(RuntimeWarning, match="depends on parameter 0"):
        minimize(GuardedQuasiNewton([rate, *(model.parameters() if is_network else [x])]), closure)


@pytest.mark.filterwarnings("ignore:The loss depends on")
def test_the_budget_holds_and_the_parameters_are_the_result():
    def run(max_evals):
        x, calls = leaf([1.0, 0.5, 1.0]), []

        def closure():
            calls.append(x.detach().clone())
            return misfit(x[0], x[1].item(), x[2]).square().sum()

        report = minimize(GuardedQuasiNewton([x], tol=1e-6), closure, max_evals=max_evals)
        assert len(calls) == report.evaluations <= max_evals
        assert x[1] == 0.5
        return report, calls[-1].equal(x)

    whole, ends_at_the_result = run(1000)
    assert ends_at_the_result
    for short in range(1, 6):
        run(whole.evaluations - short)


@solvers
def test_equal_bounds_hold_an_entry_in_silence(make):
    x, lower, upper = leaf([1.0, 0.5, 1.0]), torch.tensor([-9, 0.5, -9]), torch.tensor([9, 0.5, 9])
    report = fit(make, [x], lambda: misfit(x[0], x[1].item(), x[2]), lower=lower, upper=upper)
    assert report.status is Status.CONVERGED
    assert "no gradient" not in report.message


@solvers
@dtypes
@pytest.mark.parametrize(
    "idle",
    [lambda z: 0 * z, lambda z: (-z).relu(), lambda z: z - 1, lambda z: (1 - z).relu() * 1e3],
    ids=["redundant", "dead", "at its answer", "about to wake"],
)
def test_an_idle_parameter_raises_no_alarm(make, dtype, idle):
    x, z = leaf([1.0, 2.0, 1.0], dtype), leaf([1.0], dtype)
    report = fit(make, [x, z, leaf(7.0, dtype)], lambda: torch.cat([misfit(*x), idle(z)]))
    assert "no gradient" not in report.message


@dtypes
def test_a_redundant_entry_at_a_loss_of_0_raises_no_alarm(dtype):
    """Nudging `shift` changes only the rounding, but that is all the loss has."""
    data = torch.linspace(0.1, 0.9, 9, dtype=dtype)

    def message(size):
        x, shift = leaf(data, dtype), leaf(size, dtype)
        return fit(GuardedQuasiNewton, [x, shift], lambda: (x + shift) - shift - data).message

    assert not any("no gradient" in message(size) for size in (0.3, 0.7, 1.3, 3.1, 7.7))


def test_a_closure_with_a_memory_raises_no_alarm():
    """As with a solver that starts from its last result, each call is off by a little."""
    x, unused, calls = leaf([1.0, 2.0, 1.0]), leaf(1.0), []

    def closure():
        calls.append(0)
        return misfit(*x).square().sum() + 1e-9 / len(calls)

    assert "no gradient" not in minimize(GuardedQuasiNewton([x, unused], tol=1e-4), closure).message


def test_covariance_doubts_the_point():
    x = leaf([1.0, 0.5, 1.0])
    doubt = covariance(x, lambda: misfit(x[0], x[1].item(), x[2])).doubt
    assert "no gradient reaches entry 1" in doubt


def test_the_residuals_of_other_tensors_are_not_blamed_on_backward():
    x, other = leaf([1.0, 2.0, 1.0]), leaf([1.0, 2.0, 1.0])
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match="reaches none") as raised:
        covariance(x, lambda: misfit(*other))
    assert "backward" not in str(raised.value)
    assert (x.grad == 1).all()


@dtypes
@pytest.mark.parametrize("solver", [least_squares_batch, minimize_batch])
def test_rows(solver, dtype):
    def solve(rate, *unused):
        def fun(x):
            residuals = misfit(x[:, :1], rate(x[:, 1:2]), x[:, 2:3])
            return residuals if solver is least_squares_batch else residuals.square().sum(1)

        start = torch.tensor([[0.0, 2.0, 1.0, *unused]] * 20, dtype=dtype)
        start[0, 0] = math.nan
        return solver(fun, start)

    with pytest.warns(RuntimeWarning, match="depends on entry 1 of each row"):
        solve(torch.detach)
    assert solve(torch.clone, 5.0).converged[1:].all()  # Here any warning is an error.
