"""`max_step` holds for every call."""

from functools import partial

import pytest
import torch

from tests.guarded.test_guard import give_up
from tests.helpers import F32, F64, START, bowl, leaf, rosenbrock, through_file, wavy
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, classic, minimize
from torch_guarded_agd.guarded.momentum import Momentum

MAKERS = {
    "AGD": GuardedAGD,
    "QuasiNewton": GuardedQuasiNewton,
    "LBFGS": partial(LBFGS, tolerance_grad=0),
    "second order": partial(GuardedQuasiNewton, second_order=True),
    "bounds": partial(GuardedQuasiNewton, lower=-3, upper=4),
}
makers = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def farthest(optimizer, x, f, **options):
    """The report, and the largest move of an entry from where its iteration began."""
    origin, moves = x.detach().clone(), []

    def closure():
        moves.append((x.double() - origin.double()).abs().max().item())
        (loss := f(x)).backward()  # So that Hessian products are differences.
        return loss

    def note(_):
        origin.copy_(x.detach())

    return minimize(optimizer, closure, callback=note, **options), max(moves)


@makers
@pytest.mark.parametrize("f", [rosenbrock, wavy])
@pytest.mark.parametrize(("dtype", "size"), [(F64, 1), (F32, 5)])
def test_no_call_goes_further_and_the_run_still_converges(make, f, dtype, size):
    x = leaf(START * size, dtype)
    report, move = farthest(make([x], max_step=0.1), x, f)
    assert 0.09 < move <= 0.1
    assert report.status is Status.CONVERGED
    assert report.grad_norm < 2e-3


@makers
def test_a_limit_below_the_probes_holds_and_is_no_convergence(make):
    x = leaf([3.0, -2.0], F32)
    for limit in (1e-5, 1e-9):
        report, move = farthest(make([x], max_step=limit), x, bowl, max_evals=300)
        assert move <= limit
        assert report.status in (Status.BUDGET, Status.STALLED)
    assert "max_step" in report.message


def test_it_holds_in_audits_and_in_the_papers_variant(monkeypatch):
    monkeypatch.setattr(Momentum, "step", give_up)
    for make in (GuardedAGD, GuardedAGD.paper):
        x = leaf(START)
        report, move = farthest(make([x], max_step=0.05, tol=1e-4), x, wavy)
        assert report.status is Status.CONVERGED
        assert move <= 0.05


@makers
def test_it_is_saved_and_a_cut_run_goes_on_exactly(make):
    x, twin = leaf(START), leaf(START)
    expected = minimize(make([twin], max_step=0.2), lambda: wavy(twin))
    optimizer = make([x], max_step=0.2)
    while not optimizer.done:
        minimize(optimizer, lambda: wavy(x), max_evals=4)
        state, optimizer = through_file(optimizer.state_dict()), make([x])
        optimizer.load_state_dict(state)
    assert optimizer.report.iterations == expected.iterations
    assert torch.equal(x, twin)


@makers
@pytest.mark.parametrize("value", [0, -1.0, float("nan"), "far"])
def test_a_bad_value_is_named(make, value):
    with pytest.raises(ValueError, match="max_step must be"):
        make([leaf(START)], max_step=value)


def test_a_classic_method_refuses_it():
    with pytest.raises(TypeError, match="max_step"):
        classic.Newton([leaf(START)], max_step=1)
