"""Fits whose parameters have very different units, with default options."""

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from tests.helpers import F32, F64, leaf
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize

FINISHED = (Status.CONVERGED, Status.PRECISION_LIMIT)


def fit_line(make, x, y):
    p = leaf([0.0, 0.0], x.dtype)
    return minimize(make([p]), lambda: (p[0] + p[1] * x - y).square().mean(), max_evals=2000)


@over(GUARDED)
@pytest.mark.parametrize("scale", [1e-7, 1e4, 1e7])
def test_a_float32_line_in_any_unit(make, scale):
    x = torch.tensor([1.0, 2.0, 3.0])
    report = fit_line(make, scale * x, 10 + x)
    assert report.status in FINISHED
    assert report.loss < 1e-8


@over(GUARDED)
def test_a_line_with_a_small_slope(make):
    x = torch.linspace(500, 4000, 50, dtype=F64)
    report = fit_line(make, x, 3.5 + 0.003 * x)
    assert report.status is Status.CONVERGED
    assert report.loss < 1e-20


def test_a_line_over_timestamps_in_nanoseconds():
    days = torch.arange(30, dtype=F64)
    x, y = 1.7e18 + 8.64e13 * days, 5 + 0.1 * days
    assert fit_line(GuardedQuasiNewton, x, y).loss < 1e-12
    report = fit_line(GuardedAGD, x, y)
    assert (report.status is Status.CONVERGED) == (report.loss < 1e-12)


@over(GUARDED)
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_regression_on_unscaled_columns(make, family):
    generator = torch.Generator().manual_seed(0)
    standard = torch.randn(200, 4, generator=generator, dtype=F64) + 1
    standard[:, 0] = 1
    link = standard @ torch.tensor([0.3, -0.5, 0.4, 0.2], dtype=F64)
    if family == "logistic":
        y, loss = (
            torch.bernoulli(link.sigmoid(), generator=generator),
            binary_cross_entropy_with_logits,
        )
    else:
        y, loss = torch.poisson(link.exp(), generator), lambda z, y: (z.exp() - y * z).mean()

    def fit(units):
        w = leaf(torch.zeros(4))
        report = minimize(make([w]), lambda: loss(standard * units @ w, y), max_evals=2000)
        assert report.status is Status.CONVERGED
        return w.detach() * units

    assert torch.allclose(fit(torch.tensor([1, 40, 5e4, 1e-3], dtype=F64)), fit(1), rtol=1e-6)


@over(GUARDED)
def test_a_weibull_likelihood_with_a_scale_of_a_million(make):
    quantiles = (torch.arange(200, dtype=F64) + 0.5) / 200
    data, p = 2e6 * (-quantiles.log()) ** (1 / 1.5), leaf([1e6, 1.0])

    def loss():
        z = data / p[0]
        return (z ** p[1] - (p[1] / p[0]).log() - (p[1] - 1) * z.log()).mean()

    assert minimize(make([p]), loss, max_evals=500).status is Status.CONVERGED
    assert p.tolist() == pytest.approx([2e6, 1.5], rel=1e-2)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("top", "rate", "start"),
    [(240, 5e-4, [500, 1e-4]), (240, 5e-4, [250, 5e-4]), (210, 0.5, [100, 0.8])],
)
def test_a_saturating_curve_is_not_stepped_onto_its_plateau(dtype, top, rate, start):
    x, p = torch.linspace(0.05, 2, 12, dtype=dtype) / rate, leaf(start, dtype)
    y = top * (1 - (-rate * x).exp())
    minimize(GuardedQuasiNewton([p]), lambda: (p[0] * (1 - (-p[1] * x).exp()) - y).square().sum())
    assert p.tolist() == pytest.approx([top, rate], rel=1e-4)
