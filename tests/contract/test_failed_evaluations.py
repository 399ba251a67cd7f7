import math

import pytest
import torch

from tests.helpers import F32, START, Counted, bowl, gradient, iterate, leaf
from tests.registry import ADAPTS, ENDS, LOSS, every
from torch_guarded_agd import Status, minimize
from torch_guarded_agd.core.run import Run

TOL = 1e-5


def fenced(x, outside):
    """A bowl whose minimum, at 1, is so near the edge of its domain that steps overshoot it."""
    return outside(x) if x.max() > 1.02 else 8 * bowl(x)


def not_positive_definite(x):
    return torch.linalg.cholesky(-torch.eye(2))


OUTSIDE = {
    "nan": lambda x: x.sum() * math.nan,
    "inf": lambda x: torch.tensor(math.inf),
    "python-inf": lambda x: math.inf,
    "nan-gradient": lambda x: (x - x.detach()).sqrt().sum() - 1,
    "cholesky": not_positive_definite,
}


@every(ENDS, long=True)
@pytest.mark.parametrize("outside", OUTSIDE)
def test_a_failed_trial_shortens_the_step(make, outside):
    x = leaf([-1.5, 0.3, 0.5])
    report = minimize(make([x], tol=TOL), lambda: fenced(x, OUTSIDE[outside]))
    assert report.status is Status.CONVERGED
    assert torch.allclose(x, torch.ones_like(x), atol=1e-4)


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize(
    ("f", "start"), [(lambda x: x - x.log(), 50.0), (lambda x: x - 2 * x.sqrt(), 9.0)]
)
def test_losses_with_a_domain(make, f, start):
    x = leaf(start)
    assert minimize(make([x], tol=TOL), lambda: f(x)).status is Status.CONVERGED
    assert x.item() == pytest.approx(1, abs=1e-4)


@every(ADAPTS)
def test_float32_overflow(make):
    x = leaf([60.0], F32)  # The gradient's square overflows here, and the loss does at 90.
    assert minimize(make([x], tol=1e-3), lambda: x.cosh().sum()).status is Status.CONVERGED


@every(ENDS)
def test_retry_on_takes_other_types(make):
    def refuse(x):
        raise ZeroDivisionError

    x = leaf([-1.5, 0.3, 0.5])
    optimizer = make([x], tol=TOL, retry_on=ZeroDivisionError)
    assert minimize(optimizer, lambda: fenced(x, refuse)).status is Status.CONVERGED


@every(LOSS, long=True)
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("call", [2, 3, 7])
def test_other_exceptions_propagate_and_change_nothing(make, error, call):
    def fault(calls, loss):
        if calls == call:
            raise error
        return loss

    x, twin = leaf(START), leaf(START)
    optimizer, closure = make([x]), Counted(lambda: bowl(x), fault)
    with pytest.raises(error):
        optimizer.step(closure)
    assert bowl(x).item() == optimizer.report.loss
    assert torch.equal(x.grad, gradient(bowl, x))

    iterate(optimizer, closure, 12 - optimizer.report.iterations)
    iterate(make([twin]), lambda: bowl(twin), 12)
    assert torch.equal(x, twin)
    assert optimizer.report.evaluations == closure.calls


@every(LOSS, ENDS)
def test_an_interrupt_inside_the_optimizer_leaves_it_usable(make, monkeypatch):
    x = leaf(START)
    optimizer = make([x], tol=TOL)
    iterate(optimizer, lambda: bowl(x), 1)

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "accept", interrupt)
        optimizer.step(lambda: bowl(x))
    assert bowl(x).item() == optimizer.report.loss
    assert minimize(optimizer, lambda: bowl(x)).status is Status.CONVERGED


@every(long=True)
@pytest.mark.parametrize(
    ("outside", "cause"),
    [
        ("nan", "loss is not finite"),
        ("inf", "loss is not finite"),
        ("nan-gradient", "gradient is not finite"),
        ("cholesky", "LinAlgError"),
    ],
)
def test_a_bad_start_is_an_error(make, outside, cause):
    x = leaf(START)
    optimizer, closure = make([x]), Counted(lambda: OUTSIDE[outside](x))
    with pytest.raises(ValueError, match=cause):
        optimizer.step(closure)
    assert x.tolist() == START

    closure.closure = lambda: bowl(x)
    optimizer.step(closure)
    assert optimizer.report.evaluations == closure.calls


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("f", [lambda x: x.sum(), lambda x: -x.square().sum()], ids=["line", "cap"])
def test_unbounded_below(make, f, dtype):
    x = leaf(START, dtype)
    report = minimize(make([x]), lambda: f(x))
    assert report.status is Status.UNBOUNDED
    assert x.isfinite().all()
    assert report.loss == f(x).item()


@every(long=True)
@pytest.mark.parametrize("start", [START, [0.0, 0.0]])
def test_every_trial_fails(make, start):
    x = leaf(start)
    report = minimize(make([x]), lambda: bowl(x) * (1 if x.tolist() == start else math.nan))
    assert report.status is Status.STALLED
    assert "not finite" in report.message
    assert report.evaluations < 1000
    assert x.tolist() == start
