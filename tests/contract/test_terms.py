"""Closures that return `(loss, terms)`, and callbacks that change the loss."""

import numpy as np
import pytest
import torch

from tests.helpers import START, bowl, leaf, rosenbrock, small_network, through_file
from tests.registry import LOSS, every
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, minimize

main_three = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])


@every(LOSS)
def test_the_terms_are_those_of_the_reported_point(make):
    x = leaf(START)

    def closure():
        return bowl(x), {"first": x[0], "float": x[1].item(), "numpy": np.float32(2), "count": 3}

    def check(report):
        assert report.terms == {"first": x[0].item(), "float": x[1].item(), "numpy": 2, "count": 3}

    optimizer = make([x])
    check(minimize(optimizer, closure, max_evals=25, callback=check))
    loaded = make([x])
    loaded.load_state_dict(through_file(optimizer.state_dict()))
    check(loaded.report)


@main_three
def test_they_are_returned_printed_and_drawn_and_change_no_iterate(make, capsys):
    x, y = leaf(START), leaf(START)
    optimizer, plain = make([x]), make([y])
    loss, terms = optimizer.step(lambda: (rosenbrock(x), {"size": x.norm()}))
    plain.step(lambda: rosenbrock(y))
    assert (loss, terms["size"]) == (rosenbrock(leaf(START)), leaf(START).norm())
    assert torch.equal(x, y)
    report = minimize(optimizer, lambda: (rosenbrock(x), {"size": x.norm()}), progress=True)
    assert f"size {x.norm():.4g}" in str(report)
    assert f"size={x.norm():.3g}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ([1.0], "a list after the loss"),
        ({"r": torch.ones(3)}, "'r' is .* shape"),
        ({1: "a"}, "str"),
    ],
)
def test_bad_terms_are_named(terms, cause):
    x = leaf(START)
    with pytest.raises(TypeError, match=cause):
        GuardedAGD([x]).step(lambda: (bowl(x), terms))
    assert x.tolist() == START


@main_three
def test_a_callback_that_changes_the_loss_gets_the_iterates_of_a_step_loop(make):
    def problem():
        network, weight = small_network(), [1.0]
        return network.params, weight, lambda: network.loss() + weight[0] * network.params[1].norm()

    (params, weight, loss), (twins, twin_weight, twin_loss) = problem(), problem()
    optimizer, looped = make(params), make(twins)

    def reweight(report):
        if report.iterations % 10 == 0:
            weight[0] /= 9
            optimizer.loss_changed()
        return report.iterations == 40

    report = minimize(optimizer, loss, callback=reweight)
    for done in range(10, 41, 10):
        minimize(looped, twin_loss, callback=lambda r, done=done: r.iterations == done)
        twin_weight[0] /= 9
    assert (report.status, report.loss) == (Status.STOPPED, loss().item())
    assert all(map(torch.equal, params, twins))


@main_three
def test_a_change_at_the_end_resumes_the_run(make):
    x, targets = leaf(START), [3.0, 2.0, 1.0]
    optimizer = make([x])

    def move_on(report):
        if report.status is Status.CONVERGED and len(targets) > 1:
            targets.pop()
            optimizer.loss_changed()

    report = minimize(optimizer, lambda: bowl(x - targets[-1]), callback=move_on)
    assert report.status is Status.CONVERGED
    assert x.tolist() == pytest.approx([4] * 4, abs=1e-5)


@main_three
def test_a_change_that_is_not_announced_is_noticed_in_the_end(make):
    x, shift = leaf(START), [0.0]

    def change(report):
        shift[0] += report.iterations in (5, 9)

    report = minimize(make([x]), lambda: bowl(x - shift[0]) + 5 * shift[0], callback=change)
    assert (report.status, report.loss) == (Status.CONVERGED, pytest.approx(5 * shift[0]))
    assert x.tolist() == pytest.approx([1 + shift[0]] * 4, abs=1e-5)
