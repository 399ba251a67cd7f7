"""With `validate`, a network that has stopped improving starts again with a timid geometry."""

import re

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from tests.geometry.test_trust import noisy_fit
from tests.helpers import small_network, through_file
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize


def is_timid(optimizer):
    return optimizer._keeper.driver.run.geometry.trust.is_timid


def lowest_at(optimizer, *iterations):
    """A validation error with a dip at each of these, each deeper than the one before."""
    return lambda: min(
        abs(optimizer.report.iterations - at) - depth for depth, at in enumerate(iterations)
    )


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
@pytest.mark.parametrize("dips", [(4,), (4, 130)])
@pytest.mark.slow
def test_the_better_try_is_returned_and_its_pace_is_kept(make, dips):
    params, loss, _ = noisy_fit()
    optimizer, seen, start = make(params), {}, loss().item()

    def keep(report):
        seen[report.iterations] = report.loss, parameters_to_vector(params).detach()

    report = minimize(optimizer, loss, validate=lowest_at(optimizer, *dips), callback=keep)
    has_won = len(dips) > 1
    best, again = map(int, re.findall(r"iteration (\d+)", report.message))
    assert report.status is Status.STOPPED
    assert abs(best - dips[-1]) < 10  # An iteration that has not moved is not validated.
    assert 100 < again < 115
    assert max(best, again) + 90 < report.iterations <= max(best, again) + 100
    assert seen[again][0] < seen[10][0] < seen[again + 1][0] <= start
    assert torch.equal(parameters_to_vector(params), seen[best][1])
    assert report.loss == loss().item()
    assert ("did better" if has_won else "did no better") in report.message
    (twin := make(params)).load_state_dict(through_file(optimizer.state_dict()))
    assert is_timid(twin) == has_won
    assert minimize(twin, loss, max_evals=20).loss < report.loss


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
def test_a_second_order_run_gets_its_second_try_too(make):
    params, loss, _ = noisy_fit()
    optimizer = make(params, second_order=True)
    report = minimize(optimizer, loss, validate=lowest_at(optimizer, 4, 130))
    assert "did better" in report.message
    assert is_timid(optimizer)


def test_a_budget_that_ends_in_the_second_try_loses_nothing():
    params, loss, _ = noisy_fit()
    optimizer = GuardedAGD(params)
    report = minimize(optimizer, loss, validate=lowest_at(optimizer, 4), max_evals=190)
    assert (report.status, report.validation_error) == (Status.BUDGET, 0)
    assert "did no better" in report.message
    assert report.loss == loss().item()
    assert not is_timid(optimizer)


@pytest.mark.parametrize(
    "cause", ["patience", "under way", "new loss", "max_step", "plain", "full matrix"]
)
def test_there_is_no_second_try_where_it_is_unwanted_or_of_no_use(cause):
    params, loss, _ = noisy_fit()
    optimizer = GuardedAGD(params, precondition=cause != "plain")
    options = {"patience": 100} if cause == "patience" else {}
    if cause == "under way":
        minimize(optimizer, loss, max_evals=4)
    elif cause == "new loss":
        options = {"callback": lambda report: report.iterations == 2 and optimizer.loss_changed()}
    elif cause == "max_step":
        optimizer = GuardedAGD(params, max_step=1.0)
    elif cause == "full matrix":
        network = small_network()
        optimizer, loss = GuardedQuasiNewton(network.params), network.loss
    report = minimize(optimizer, loss, validate=lowest_at(optimizer, 4), **options)
    assert report.status is Status.STOPPED
    assert report.iterations < 115


def test_a_run_that_converges_past_its_best_model_gets_a_second_try():
    params, loss, _ = noisy_fit()
    optimizer = GuardedAGD(params, tol=0.05)
    report = minimize(optimizer, loss, validate=lowest_at(optimizer, 2))
    assert int(re.findall(r"iteration (\d+)", report.message)[1]) < 100
    assert (report.status, report.loss) == (Status.STOPPED, loss().item())


def test_a_tie_goes_to_the_first_try():
    params, loss, _ = noisy_fit()
    optimizer = GuardedAGD(params)
    report = minimize(
        optimizer, loss, validate=lambda: float(10 < optimizer.report.iterations <= 100)
    )
    assert "did no better" in report.message


@pytest.mark.slow
def test_the_second_try_finds_a_better_model_of_noisy_data():
    def error(patience):
        params, loss, error = noisy_fit()
        return minimize(GuardedAGD(params), loss, validate=error, patience=patience)

    assert error(None).validation_error < error(100).validation_error
