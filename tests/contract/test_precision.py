import pytest
import torch

from tests.helpers import F32, F64, START, bowl, gradient, leaf, quadratic, rosenbrock
from tests.registry import ENDS, GUARDED, LOSS, OWN_OPTIONS, UNIT_FREE, UNTIL_PRECISION, every, over
from torch_guarded_agd import GuardedAGD, Status, minimize


def calls_at_each_scale(make, f, start, dtype, tol):
    calls = []
    for scale in (1e-12, 1.0, 1e12):
        x = leaf(start, dtype)
        report = minimize(make([x], tol=tol * scale), lambda x=x, scale=scale: scale * f(x))
        assert report.status is Status.CONVERGED
        assert torch.allclose(x, torch.ones_like(x), atol=10 * tol)
        calls.append(report.evaluations)
    return calls


@every(UNIT_FREE, long=True)
@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-7), (F32, 1e-4)])
def test_the_loss_has_no_preferred_scale(make, dtype, tol):
    calls = calls_at_each_scale(make, bowl, START, dtype, tol)
    assert max(calls) <= 1.3 * min(calls)


@over(GUARDED)
@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-7), (F32, 1e-3)])
def test_nor_has_rosenbrock(make, dtype, tol):
    calls = calls_at_each_scale(make, rosenbrock, [-1.2, 1.0], dtype, tol)
    assert max(calls) <= 1.3 * min(calls)


@every(ENDS, long=True)
@pytest.mark.parametrize("cancel", [0.0, 1e3])
def test_goes_on_by_gradients_when_values_no_longer_differ(make, cancel):
    x = leaf(START, F32)
    offset = cancel or 1e6
    report = minimize(make([x], tol=1e-4), lambda: (offset + bowl(x)) - cancel)
    assert report.status is Status.CONVERGED


@over(GUARDED)
def test_rosenbrock_beside_a_large_constant(make):
    x = leaf([-1.2, 1.0], F32)
    minimize(make([x]), lambda: 1e6 + rosenbrock(x))
    assert torch.allclose(x, torch.ones(2), atol=1e-3)


@every(LOSS, OWN_OPTIONS, ENDS, UNTIL_PRECISION)
def test_tol_zero_ends_at_the_precision_limit_with_no_witness(make):
    A, b = quadratic(torch.linspace(1, 6, 20), dtype=F32)
    x = leaf(torch.zeros(20), F32)
    report = minimize(make([x], tol=0), lambda: x @ A @ x / 2 - b @ x)
    assert report.status is Status.PRECISION_LIMIT
    assert "float64" in report.message
    assert report.witnesses_found == 0
    assert report.grad_norm < 2e-5


@every(ENDS, UNTIL_PRECISION, long=True)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("minimum", [0.0, 1.0])
def test_no_tol_converges_to_the_dtypes_limit(make, dtype, minimum):
    x = leaf(START, dtype)
    report = minimize(make([x]), lambda: bowl(x + (1 - minimum)), max_evals=20_000)
    assert report.status is Status.CONVERGED
    assert (x - minimum).abs().max() < 300 * torch.finfo(dtype).eps


@every(ENDS)
def test_a_start_with_zero_gradient(make):
    x = leaf([1.0, 1.0])
    report = minimize(make([x]), lambda: bowl(x))
    assert report.status is Status.CONVERGED
    assert x.tolist() == [1, 1]


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sixteen_bit_parameters(make, dtype):
    def f(x):
        return bowl(x.float() - 0.3)  # Its minimum is no 16-bit number.

    x = leaf(START, dtype)
    report = minimize(make([x], tol=1e-6), lambda: f(x))
    assert report.status is Status.PRECISION_LIMIT
    assert x.dtype == dtype
    assert (x.float() - 1.3).abs().max() < 0.15
    assert report.loss == f(x).item()
    assert report.grad_norm == pytest.approx(gradient(f, x).float().norm().item())


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_kink_is_named_and_never_taken_for_convergence(make, dtype):
    def f(x):
        return bowl(x) + 2 * (x - 0.7).abs().sum()

    x = leaf(START, dtype)
    start = f(x).item()
    report = minimize(
        make([x], tol=1e-6), lambda: f(x), max_evals=5000 if make in GUARDED else 1500
    )
    assert report.loss == f(x).item() < start / 2
    assert report.status is not Status.CONVERGED
    if make.name in ("GradientDescent-fixed", "HeavyBall"):  # Their steps jump over the kinks.
        assert "not suit this loss" in report.message
    elif make in GUARDED or report.status is not Status.BUDGET:  # The others may creep on and on.
        assert "not smooth" in report.message


@pytest.mark.parametrize("precondition", [True, False])
def test_steps_lost_to_bad_scaling_do_not_end_the_run(precondition):
    x = leaf([1000.0, 0.02], F32)
    optimizer = GuardedAGD([x], precondition=precondition)
    report = minimize(optimizer, lambda: (x[0] - 2000) ** 2 + 1e15 * (x[1] ** 2 - 2e-4) ** 2)
    assert report.status is Status.CONVERGED
    assert x.abs().tolist() == pytest.approx([2000, 2e-4**0.5], rel=1e-5)
