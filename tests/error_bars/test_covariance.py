import math

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.gauss_newton.problems import SIGNAL, TIMES, curve, decay
from tests.helpers import F32, F64, Counted, leaf
from torch_guarded_agd import GuardedGaussNewton, covariance, minimize


def fitted(dtype=F64, **options):
    (p,), closure = curve(dtype)
    p.data.clamp_(max=options.get("upper", math.inf))
    minimize(GuardedGaussNewton([p], **options), closure)
    return p, closure


@pytest.mark.parametrize(("dtype", "digits"), [(F64, 1e-5), (F32, 1e-3)])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_it_is_curve_fits(absolute_sigma, dtype, digits):
    p, closure = fitted(dtype)
    before, grad = p.tolist(), p.grad
    result = covariance([p], closure, absolute_sigma=absolute_sigma)
    _, expected = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-t / b) + c,
        TIMES.numpy(),
        SIGNAL.numpy(),
        before,
        absolute_sigma=absolute_sigma,
    )
    assert result.matrix.numpy() == pytest.approx(expected, rel=digits)
    assert result.stderr[0].tolist() == pytest.approx(np.sqrt(expected.diagonal()), rel=digits)
    assert result.is_minimum
    assert (p.tolist(), p.grad is grad, result.stderr[0].dtype) == (before, True, dtype)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.square()

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad.detach() * ctx.saved_tensors[0].detach()


@pytest.mark.parametrize(("centre", "unit"), [(0, 1), (0, 1e-9), (1e6, 1), (3e8, 1e8)])
@pytest.mark.parametrize("style", ["loss", "backward", "terms", "once"])
def test_a_normal_likelihood(style, centre, unit):
    data = torch.randn(50, dtype=F64)
    data = (data - data.mean()) * unit + centre
    mean, sigma = leaf(data.mean()), leaf(data.std(correction=0))

    def closure():
        z = (data - mean) / sigma
        loss = (Once.apply(z) if style == "once" else z * z).sum() / 2 + 50 * sigma.log()
        if style == "backward":
            loss.backward()
        return (loss, {"sigma": sigma}) if style == "terms" else loss

    result = covariance([mean, sigma], closure)
    expected = [sigma.item() / math.sqrt(50), sigma.item() / 10]
    assert [error.item() for error in result.stderr] == pytest.approx(expected, rel=1e-5, abs=0)
    assert result.is_minimum


@pytest.mark.parametrize("dtype", [F64, F32])
@pytest.mark.parametrize("as_loss", [False, True])
def test_undetermined_entries_spoil_no_others(as_loss, dtype):
    p, closure = fitted(dtype)
    q, unused = leaf([p[0].item() / 7, *p[1:].tolist(), 7], dtype), leaf(1.0, dtype)

    def errors(params, residuals):
        return covariance(params, lambda: residuals().square().sum() if as_loss else residuals())

    result = errors([q, unused], lambda: decay(torch.stack([q[0] * q[3], q[1], q[2]])))
    assert result.undetermined[0].tolist() == [True, False, False, True]
    assert result.stderr[0][0] == result.stderr[1] == math.inf
    torch.testing.assert_close(
        result.stderr[0][1:3], errors([p], closure).stderr[0][1:], rtol=1e-3, atol=0
    )
    assert "do not determine 3" in str(result)
    assert result.is_minimum


@pytest.mark.parametrize("in_groups", [False, True])
def test_an_entry_on_a_bound_is_held(in_groups):
    p, closure = fitted(upper=2.5)
    groups = GuardedGaussNewton([p], upper=2.5).param_groups
    result = covariance(groups, closure) if in_groups else covariance(p, closure, upper=2.5)
    rest = leaf(p[1:].detach())
    expected = covariance(rest, lambda: decay(torch.cat([p[:1].detach(), rest])))
    assert result.on_bound[0].tolist() == [True, False, False]
    torch.testing.assert_close(result.matrix[1:, 1:], expected.matrix)
    assert result.is_minimum
    assert "on a bound" in str(result)
    assert not covariance(p, closure).is_minimum
    assert not covariance(p, closure, lower=torch.tensor([2.5, 0, 0])).is_minimum
    with pytest.raises(ValueError, match="outside"):
        covariance(p, closure, upper=1)


def test_a_point_that_is_no_minimum_is_flagged():
    (p,), closure = curve()
    x = leaf([0.0, 0.0])
    assert "still falls" in str(covariance(p, closure))
    assert "bends down" in covariance(x, lambda: x[0] ** 2 - x[1] ** 2).doubt
    assert "bends down" in covariance(x, lambda: x[0] * x[1]).doubt
    assert "bends down" in covariance(x, lambda: [x / 10, 1 - x.square()]).doubt
    assert "still falls" in covariance(x, lambda: x[0] ** 2 + x[1]).doubt


@pytest.mark.parametrize("dtype", [F64, F32])
def test_an_exact_fit_is_a_minimum(dtype):
    p, t = leaf([1.0, 1.0], dtype), TIMES.to(dtype)
    minimize(
        GuardedGaussNewton([p]), closure := lambda: p[0] * (p[1] * t).sin() - (1.1 * t).sin() / 3
    )
    result = covariance(p, closure)
    assert result.is_minimum
    assert result.stderr[0].max() < 1e-6


def test_the_table_has_names_values_and_errors():
    line, frozen = torch.nn.Linear(1, 1).double(), torch.ones(2)
    minimize(
        GuardedGaussNewton(line.parameters()),
        closure := lambda: line(TIMES[:, None])[:, 0] - SIGNAL,
    )
    result = covariance([*line.named_parameters(), ("frozen", frozen)], closure)
    header, weight, bias = (row.split("  ") for row in str(result).splitlines())
    assert (header[0], weight[0], bias[0]) == ("name", "weight[0, 0]", "bias[0]")
    assert float(bias[-1]) == pytest.approx(result.stderr[1].item(), rel=1e-2)
    assert result.stderr[2].tolist() == [0, 0]


def test_a_complex_mean():
    data = torch.randn(20, dtype=torch.complex128)
    z = data.mean().requires_grad_()
    result = covariance({"z": z}, lambda: data - z, absolute_sigma=True)
    assert result.names == ["z.real", "z.imag"]
    assert result.stderr[0].item() == pytest.approx((1 + 1j) / math.sqrt(20))


def test_a_robust_fit_has_errors_that_outliers_do_not_inflate():
    p, closure = fitted()
    clean, options = covariance(p, closure).stderr[0], {"robust": "cauchy", "robust_scale": 0.05}

    def spoiled():
        return closure() + 9.0 * (torch.arange(30) == 9)

    minimize(GuardedGaussNewton([p], **options), spoiled)
    result = covariance(p, spoiled, **options)
    assert result.is_minimum
    assert (result.stderr[0] < 1.5 * clean).all()


def test_bad_input_is_named():
    p = leaf([1.0, 2.0])
    for closure, words in [
        (lambda: p - 1, "absolute_sigma=True"),
        (lambda: p.sum().backward() or p, "calls backward"),
        (lambda: p * math.nan, "not finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            covariance(p, closure)
    with pytest.raises(ValueError, match="no parameters"):
        covariance([], lambda: p)
    with pytest.raises(TypeError, match="not a tensor"):
        covariance({"a": 1.0}, lambda: p)


def test_one_graph_serves_all_columns_of_the_hessian():
    x = leaf(torch.zeros(60))
    closure = Counted(lambda: x.cosh().sum())
    torch.testing.assert_close(covariance(x, closure).matrix, torch.eye(60, dtype=F64))
    assert closure.calls < 15
