"""Errors that are hard to get right, and what can be asked of a result."""

import math
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.error_bars.test_covariance import Once, fitted
from tests.gauss_newton.problems import SIGNAL, TIMES
from tests.helpers import F32, F64, leaf
from torch_guarded_agd import (
    GuardedGaussNewton,
    Status,
    covariance,
    least_squares_batch,
    minimize,
    minimize_batch,
)


def linear(A, y):
    """The exact coefficients and errors."""
    A, y = A.double(), y.double()
    Q, R = torch.linalg.qr(A / (lengths := A.norm(dim=0)))
    scatter = (y - Q @ (Q.T @ y)).norm() / math.sqrt(len(y) - len(lengths))
    return torch.linalg.solve(R, Q.T @ y) / lengths, R.inverse().norm(dim=1) / lengths * scatter


@pytest.mark.parametrize("robust", [None, "huber"])
@pytest.mark.parametrize("hidden", ["y", "times", "product"])
def test_masked_points_are_no_data(hidden, robust):
    p, options = fitted()[0], {"robust": robust, "robust_scale": 0.02}
    seen = torch.arange(30) % 3 == 0
    t = TIMES.where(seen, math.nan) if hidden == "times" else TIMES
    y = SIGNAL.where(seen, math.nan) if hidden == "y" else SIGNAL

    def residuals():
        r = p[0] * (-t / p[1]).exp() + p[2] - y
        return r * seen if hidden == "product" else r.where(seen, 0)

    result = covariance(p, residuals, **options)
    expected = covariance(p, lambda: residuals()[seen], **options)
    torch.testing.assert_close(result.matrix, expected.matrix)
    assert result.degrees_of_freedom == expected.degrees_of_freedom == 7


@pytest.mark.parametrize("as_loss", [False, True])
@pytest.mark.parametrize(("dtype", "most"), [(F32, 16), (F64, 28)])
def test_no_error_is_too_small_as_the_digits_run_out(dtype, most, as_loss):
    finite = 0
    for size in range(2, most):
        A, y = (torch.linspace(0, 1, 50)[:, None] ** torch.arange(size)).to(dtype), torch.randn(50)
        b, exact = linear(A, y)
        p = leaf(b, dtype)
        scale = (A.double() @ b - y).square().sum().item() / (50 - size)

        def closure(A=A, p=p, y=y, scale=scale):
            return (A @ p - y).square().sum() / (2 * scale) if as_loss else A @ p - y

        errors = covariance(p, closure).stderr[0]
        assert (errors > 0.9 * exact).all(), size
        finite += bool(errors.isfinite().all())
    assert finite >= 3


def test_a_column_that_rounding_hides_still_widens_the_others():
    s = torch.linspace(0, 1, 50)
    A, y = torch.stack([s**0, 1e7 + 4 * s, s + torch.randn(50) / 10], 1), torch.randn(50)
    b, exact = linear(A, y)
    p = leaf(b, F32)
    assert covariance(p, lambda: A @ p - y).stderr[0][2] > 0.9 * exact[2]


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_kink_is_a_doubt(dtype):
    data = torch.randn(101, dtype=dtype)
    middle, scale = leaf(data.median(), dtype), leaf((data - data.median()).abs().mean(), dtype)
    named = {"scale": scale, "middle": middle}
    result = covariance(named, lambda: (data - middle).abs().sum() / scale + 101 * scale.log())
    assert "kink in middle" in result.doubt


@pytest.mark.parametrize("is_likelihood", [False, True])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_partly_detached_parameter_is_a_doubt(dtype, is_likelihood):
    t = torch.linspace(0, 1, 30, dtype=dtype)
    y = 2 * t + 1 + 0.1 * (99 * t).sin()
    p = leaf(torch.linalg.lstsq(torch.stack([t, t**0], 1), y).solution, dtype)

    def doubt(share):
        def closure():
            r = p[0].lerp(p[0].detach(), share) * t + p[1] - y
            return 50 * r.square().sum() if is_likelihood else r

        return covariance(p, closure).doubt

    assert not doubt(0.0) and "not that of the loss" in doubt(0.5)


@pytest.mark.parametrize("backward", [False, True])
def test_probes_stay_near_a_large_mean(backward):
    data, seen = torch.randn(100) + 1e5, []
    mean, sigma = leaf(data.mean(), F32), leaf(data.std(correction=0), F32)

    def closure():
        seen.append(mean.item())
        loss = -torch.distributions.Normal(mean, sigma).log_prob(data).sum()
        return loss.backward() or loss if backward else loss

    errors = [error.item() for error in covariance([mean, sigma], closure).stderr]
    assert errors == pytest.approx([sigma.item() / 10, sigma.item() / 200**0.5], rel=0.02)
    assert max(seen) - min(seen) < 10


def test_a_probe_backs_off_where_a_distribution_raises():
    def closure():
        if abs(x.item() - 1) > 1e-7:
            raise ValueError("outside the support")
        return Once.apply(x - 1).sum() / 2

    x = leaf([1.0])
    assert covariance(x, closure).stderr[0].item() == pytest.approx(1)


@pytest.mark.parametrize("joined", [False, True])
def test_a_faint_term_that_mixes_points_is_checked_by_itself(joined):
    X, Z, y = torch.randn(400, 8) * (torch.arange(8) < 7), torch.randn(100, 8), torch.randn(400)
    b, exact = linear(torch.cat([X, 1e-4 * Z.diff(dim=0)]), torch.cat([y, torch.zeros(99)]))
    model = nn.Linear(8, 1, bias=False)
    model.weight.data[0] = b

    def closure():
        terms = [model(X) - y[:, None], 1e-4 * model(Z).diff(dim=0)]
        return torch.cat(terms) if joined else terms

    errors = covariance(model.weight, closure).stderr[0][0]
    torch.testing.assert_close(errors.double(), exact, rtol=1e-3, atol=0)


def test_reentrant_checkpointing_is_refused():
    A, p = leaf(torch.randn(9, 2)), leaf([1.0, 2.0])
    with pytest.raises(ValueError, match="use_reentrant=False"):
        covariance(p, lambda: checkpoint(lambda A: A @ p, A, use_reentrant=True) - 1)


def test_a_pass_for_each_residual_gets_a_warning():
    t, p = torch.linspace(0, 1, 500, dtype=F64), leaf([1.0])
    with pytest.warns(UserWarning, match="no second derivative"):
        covariance(p, lambda: Once.apply(p * t) - t)
    with pytest.warns(UserWarning, match="no second derivative"):
        least_squares_batch(lambda x: Once.apply(x * t) - t, p[None], max_evals=2)


def test_correlations_and_errors_by_name():
    a, b = (leaf(value) for value in linear(torch.stack([TIMES**0, TIMES], 1), SIGNAL)[0])
    result = covariance({"a": a, "b": b}, lambda: a + b * TIMES - SIGNAL)
    expected = -TIMES.mean().item() / TIMES.square().mean().sqrt().item()
    assert result.correlation.flatten().tolist() == pytest.approx([1, expected, expected, 1])
    assert result.degrees_of_freedom == 28
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert own.stderr["b"] is own.stderr[1]
        assert not own.on_bound["a"]
    with pytest.raises(KeyError, match="'a', 'b'"):
        result.stderr["c"]
    assert covariance(a, lambda: a * a).degrees_of_freedom is None


@pytest.mark.parametrize("shape", [(), (2, 3), (700,)])
def test_propagated_errors_are_those_of_the_matrix(shape):
    (p, closure), t = fitted(), torch.rand(shape, dtype=F64)
    result = covariance(p, closure)

    def band(p):
        return p[0] * (-t / p[1]).exp()

    with torch.no_grad():
        value, error = result.propagate(lambda: band(p))
    J = torch.func.jacrev(band)(p.detach())
    assert torch.equal(value, band(p)) and not value.requires_grad
    torch.testing.assert_close(error, ((J @ result.matrix) * J).sum(-1).sqrt())
    assert result.propagate(lambda: 1j * band(p))[1].imag.equal(error)


def test_a_product_may_be_determined_where_its_factors_are_not():
    data, q, held = torch.randn(20, dtype=F64) + 6, leaf([2.0, 3.0]), leaf(0.0)
    q.data[0] = data.mean() / 3
    groups = [{"params": [q]}, {"params": [held], "lower": 0}]
    result = covariance(groups, lambda: [q.prod() - data, held + 0 * data[:0]])
    errors = result.propagate(lambda: torch.stack([q.prod(), q.sum(), held]))[1].tolist()
    assert errors == pytest.approx([data.std().item() / 20**0.5, math.inf, math.nan], nan_ok=True)


def test_a_normed_weight_has_the_errors_of_a_plain_one():
    x, y = torch.randn(400, 30, dtype=F64), torch.randn(400, 12, dtype=F64)
    plain = leaf(torch.linalg.lstsq(x, y).solution)
    g, v = leaf(plain.detach().norm(dim=0)), leaf(plain.detach() / 3)
    result = covariance([g, v], lambda: x @ (g * v / v.norm(dim=0)) - y)
    expected = covariance(plain, lambda: x @ plain - y).stderr[0]
    torch.testing.assert_close(result.propagate(lambda: g * v / v.norm(dim=0))[1], expected)


def test_propagate_refuses_what_it_would_get_wrong():
    p, closure = fitted()
    result = covariance(p, closure)
    for fn in (lambda: p.detach() * 2, lambda: leaf(1.0) * 2):
        with pytest.raises(ValueError, match="does not depend"):
            result.propagate(fn)
    with pytest.raises(TypeError, match="a float"):
        result.propagate(lambda: p[0].item())
    with pytest.raises(ValueError, match="saved result"):
        pickle.loads(pickle.dumps(result)).propagate(lambda: p)
    p.data += 1
    with pytest.raises(ValueError, match="have changed"):
        result.propagate(lambda: p)


@pytest.mark.parametrize(("dtype", "digits"), [(F64, 1e-5), (F32, 1e-2)])
@pytest.mark.parametrize("square", [torch.square, Once.apply])
def test_the_likelihoods_of_rows(square, dtype, digits):
    def fun(x, data):
        return square((data - x[:, :1]) / x[:, 1:]).sum(1) / 2 + 50 * x[:, 1].log()

    data = torch.randn(3, 50, dtype=dtype) * torch.tensor([[1e-3], [1], [100]])
    data[1] = math.nan
    start = torch.stack([data[:, 0], data.abs().amax(1)], 1)
    report = minimize_batch(fun, start, data, lower=[-math.inf, 1e-6], likelihood=True)
    expected = data.std(1, correction=0)[:, None] / torch.tensor([50**0.5, 10])
    torch.testing.assert_close(report.stderr, expected, rtol=digits, atol=0, equal_nan=True)
    torch.testing.assert_close(
        report.covariance.diagonal(0, 1, 2), report.stderr**2, equal_nan=True
    )


def test_a_row_whose_likelihood_is_at_a_saddle_gets_no_errors():
    start = torch.tensor([[0.0, 1.0], [0.5, 1.0]], dtype=F64)
    report = minimize_batch(lambda x: x[:, 0].cos() + x[:, 1] ** 2, start, likelihood=True)
    assert report.status == [Status.STALLED, Status.CONVERGED]
    assert report.stderr.isnan().all(1).tolist() == [True, False]


@pytest.mark.parametrize("count", [2, 9])
def test_a_bad_slope_spoils_no_other_output(count):
    (p, closure), doses = fitted(), torch.arange(count, dtype=F64)
    propagate = covariance(p, closure).propagate

    def errors(doses):
        return propagate(lambda: p[0] / (1 + (doses / p[1]) ** p[2]))[1]

    torch.testing.assert_close(errors(doses), errors(doses + 1e-100))
    with_a_gap = errors(doses.where(doses > 0, math.nan))
    assert with_a_gap[0].isnan()
    torch.testing.assert_close(with_a_gap[1:], errors(doses)[1:])
    assert propagate(lambda: (p - p.detach()).sqrt())[1].isnan().all()


def test_a_rejected_outlier_lends_no_precision():
    t, options = torch.linspace(0, 1, 30, dtype=F64), {"robust": "cauchy", "robust_scale": 0.2}
    t[-1], y = 9, torch.randn(30, dtype=F64) / 10
    y[-1] = 100
    row = least_squares_batch(lambda x: x * t - y, torch.zeros(1, 1, dtype=F64), **options)
    p = leaf(row.x[0])
    with_it, without = (covariance(p, lambda n=n: (p * t - y)[:n], **options) for n in (30, 29))
    assert [row.stderr.item(), with_it.stderr[0].item()] == pytest.approx(
        [without.stderr[0].item()] * 2, rel=0.1
    )


def test_a_row_whose_likelihood_has_kinks_gets_no_errors():
    def fun(x, data):
        return (x - data).abs().sum(1) + x[:, 0] ** 2 / 200

    data = torch.randn(9, 101, dtype=F64)
    report = minimize_batch(fun, torch.ones(9, 1, dtype=F64), data, likelihood=True)
    assert report.stderr.isnan().all()


def test_a_custom_function_gets_differences():
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.result = x.detach().exp()
            return ctx.result.clone()

        @staticmethod
        def backward(ctx, grad):
            return grad * ctx.result

    def errors(exp):
        return covariance(p, lambda: ((m := exp(p[0] - TIMES * p[1])) - k * m.log()).sum()).matrix

    p, k = leaf([2.0, 0.5]), torch.poisson((2 - TIMES / 2).exp())
    torch.testing.assert_close(errors(Exp.apply), errors(torch.exp), rtol=1e-6, atol=0)


def noisy_decay():
    t = torch.linspace(0, 10, 40, dtype=F64)
    return t, 5 * (-t / 3).exp() + 1 + (7 * t * t).sin() / 20


def test_an_optimizers_groups_bring_its_robust_loss():
    (t, y), p = noisy_decay(), leaf([4.0, 2.0, 1.0])
    y[::9] += 3
    options = {"robust": "huber", "robust_scale": 0.1}

    def closure():
        return p[0] * (-t / p[1]).exp() + p[2] - y

    minimize(optimizer := GuardedGaussNewton([p], **options), closure)
    found = covariance(optimizer.param_groups, closure).matrix
    assert torch.equal(found, covariance(p, closure, **options).matrix)
    assert found[0, 0] < covariance(p, closure).matrix[0, 0] / 10


def test_float64_scalars_on_float32_data_are_held_to_float32():
    t, y = (own.float() for own in noisy_decay())
    a, b, c, d = params = [leaf(value) for value in (1.0, 1.0, 0.0, 0.1)]

    def closure():
        return a * (d - t / b).exp() + c - y

    minimize(GuardedGaussNewton(params), closure)
    found = covariance(params, closure)
    assert [bool(own) for own in found.undetermined] == [True, False, False, True]
    assert (found.degrees_of_freedom, found.doubt) == (37, "")
