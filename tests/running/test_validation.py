"""`validate`, `patience`, `max_time` and `weight_decay="auto"`."""

import itertools
import math

import pytest
import torch

from tests.geometry.test_trust import noisy_fit
from tests.helpers import F64, START, Counted, bowl, gradient, leaf, rosenbrock, through_file
from tests.registry import ENDS, LOSS, every
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, minimize

main_three = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])


def recording(validate):
    errors = []
    return errors, lambda: errors.append(float(validate())) or errors[-1]


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("budget", [12, 300])
def test_the_parameters_and_the_report_end_at_the_lowest_validation_error(make, budget):
    x = leaf(START)
    errors, validate = recording(lambda: (bowl(x).detach() - 3).abs())
    optimizer = make([x])
    report = minimize(
        optimizer, lambda: (bowl(x), {"x": x[0]}), max_evals=budget, validate=validate
    )
    assert report.validation_error == min(errors) == validate()
    assert (report.loss, report.terms) == (bowl(x).item(), {"x": x[0].item()})
    assert torch.equal(x.grad, gradient(bowl, x))
    assert report.status in (Status.BUDGET, Status.STOPPED)
    assert "lowest validation error" in report.message
    after = minimize(optimizer, lambda: bowl(x), max_evals=200)
    assert after.loss < report.loss
    assert after.validation_error is None


@main_three
def test_a_run_whose_validation_agrees_converges_as_without(make):
    x, y = leaf(START), leaf(START)
    report = minimize(make([x]), lambda: bowl(x), validate=lambda: bowl(x).round(decimals=6))
    assert report.status is Status.CONVERGED
    assert report.evaluations == minimize(make([y]), lambda: bowl(y)).evaluations


@pytest.mark.parametrize(
    ("patience", "best", "last"), [(7, 4, 11), (None, 4, 104), (None, 120, 240)]
)
def test_patience_counts_iterations_from_the_lowest_error(patience, best, last):
    x = leaf(torch.zeros(100))
    optimizer = GuardedQuasiNewton([x])
    report = minimize(
        optimizer,
        lambda: rosenbrock(x),
        validate=lambda: abs(optimizer.report.iterations - best),
        patience=patience,
    )
    assert (report.status, report.iterations) == (Status.STOPPED, last)
    assert f"has not improved for {last - best} iterations" in report.message


def test_max_time_ends_a_run_that_can_go_on(monkeypatch):
    clock, x = itertools.count(), leaf(START)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    optimizer = GuardedAGD([x])
    report = minimize(optimizer, lambda: bowl(x), max_time=4.5)
    assert (report.status, report.iterations) == (Status.BUDGET, 5)
    assert "max_time=4.5 seconds" in report.message
    assert minimize(optimizer, lambda: bowl(x)).status is Status.CONVERGED


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"validate": lambda: math.nan}, ValueError, "validate returned nan"),
        ({"validate": lambda: None}, TypeError, "validate returned None"),
        ({"validate": lambda: torch.ones(3)}, TypeError, "shape"),
        ({"validate": 0.5}, ValueError, "validate must be"),
        ({"patience": 3}, ValueError, "needs validate"),
        ({"validate": float, "patience": 0}, ValueError, "patience must be"),
        ({"max_time": 0}, ValueError, "max_time must be"),
    ],
)
def test_bad_input_is_named_and_moves_nothing(options, error, cause):
    x = leaf(START)
    optimizer = GuardedAGD([x])
    with pytest.raises(error, match=cause):
        minimize(optimizer, lambda: bowl(x), **options)
    assert x.tolist() == START
    assert minimize(optimizer, lambda: bowl(x)).status is Status.CONVERGED


def test_a_later_nan_is_passed_over_and_reported():
    x = leaf(START)
    validate = Counted(lambda: bowl(x), lambda call, error: math.nan if call > 3 else error)
    report = minimize(GuardedQuasiNewton([x]), lambda: bowl(x), validate=validate)
    assert report.validation_error == bowl(x).item() > 1e-3
    assert f"At {validate.calls - 3} points validate returned nan" in report.message


def test_an_interrupt_leaves_the_best_validated_point():
    def interrupt(call, loss):
        if call == 9:
            raise KeyboardInterrupt
        return loss

    x = leaf(START)
    errors, validate = recording(lambda: (bowl(x).detach() - 3).abs())
    with pytest.raises(KeyboardInterrupt):
        minimize(GuardedAGD([x]), Counted(lambda: bowl(x), interrupt), validate=validate)
    assert errors[-1] > min(errors) == validate()


@main_three
def test_auto_needs_validate(make):
    x = leaf(START)
    optimizer, closure = make([x], weight_decay="auto"), Counted(lambda: bowl(x))
    for start in (optimizer.step, lambda closure: minimize(optimizer, closure)):
        with pytest.raises(ValueError, match="needs held-out data"):
            start(closure)
    assert (closure.calls, x.tolist()) == (0, START)


@main_three
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.slow
def test_auto_finds_the_best_ridge_penalty(make, warm):
    A, held = torch.randn(40, 30, dtype=F64), torch.randn(400, 30, dtype=F64)
    truth = torch.randn(30, dtype=F64) / 5
    b = A @ truth + torch.randn(40, dtype=F64)

    def ridge(decay):
        return torch.linalg.solve(A.T @ A + decay * torch.eye(30), A.T @ b)

    x, free = leaf(ridge(0) * warm), leaf([0.0])
    optimizer = make([{"params": [x], "weight_decay": "auto"}, {"params": [free]}])

    def loss():
        return ((A @ x - b).square().sum() + (free[0] - 1) ** 2) / 2

    def error(weights):
        return (held @ (weights - truth)).square().mean().item()

    report = minimize(optimizer, loss, validate=lambda: error(x) + (free[0] - 1) ** 2)
    assert error(x) <= 1.02 * min(error(ridge(decay)) for decay in torch.logspace(-2, 3, 100))
    assert report.loss == pytest.approx((loss() + report.weight_decay * x @ x / 2).item())
    assert report.status is Status.STOPPED
    loaded = make([{"params": [x]}, {"params": [free]}])
    loaded.load_state_dict(through_file(optimizer.state_dict()))
    assert loaded.report == report


@pytest.mark.slow
def test_auto_beats_stopping_early_on_a_noisy_network():
    def error_with(decay):
        params, loss, error = noisy_fit()
        optimizer = GuardedQuasiNewton(params, weight_decay=decay)
        return minimize(optimizer, loss, validate=error, max_evals=500).validation_error

    assert error_with("auto") < error_with(0)


def test_auto_undoes_a_penalty_that_only_harms():
    x, decays = leaf(START), set()
    report = minimize(
        GuardedQuasiNewton([x], weight_decay="auto"),
        lambda: bowl(x),
        validate=lambda: bowl(x),
        callback=lambda report: decays.add(report.weight_decay),
    )
    strongest = max(decays)
    assert sorted(decays) == pytest.approx([0, *(strongest / 8**k for k in (3, 2, 1, 0))])
    assert (report.weight_decay, report.loss) == (0, pytest.approx(0, abs=1e-20))


def test_running_statistics_go_back_with_the_parameters():
    x = 4 * torch.rand(60, 1, dtype=F64) - 2
    y, nn = (3 * x).sin() + 0.3 * torch.randn_like(x), torch.nn
    model = nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1)).double()

    def error(rows, training):
        return (model.train(training)(x[rows]) - y[rows]).square().mean()

    report = minimize(
        GuardedQuasiNewton(model.parameters()),
        lambda: error(slice(30), True),
        validate=lambda: error(slice(30, 60), False),
        max_evals=150,
    )
    assert report.validation_error == error(slice(30, 60), False).item()


@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize("budget", [4, 5, 30, 500])
def test_the_report_is_never_of_a_loss_that_has_changed_since(budget, validates):
    x, weights = leaf([0.0, 0.0]), [1.0]
    optimizer = GuardedQuasiNewton([x])

    def closure():
        return weights[-1] * (x - 3).cosh().sum()

    def callback(report):
        if len(weights) < 20:
            weights.append(2 * weights[-1])
            optimizer.loss_changed()

    validate = x.norm if validates else None
    report = minimize(optimizer, closure, callback=callback, validate=validate, max_evals=budget)
    if math.isnan(report.loss):
        assert report.evaluations == budget
        assert "The loss has changed since" in report.message
    else:
        assert report.loss == closure().item()
