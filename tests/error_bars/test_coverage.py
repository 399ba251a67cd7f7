"""Intervals of 1.96 standard errors must hold the truth in 92 to 97% of simulated experiments."""

import math
from typing import NamedTuple

import pytest
import torch

from tests.helpers import F64, leaf
from torch_guarded_agd import (
    GuardedGaussNewton,
    GuardedQuasiNewton,
    covariance,
    least_squares_batch,
    minimize,
    minimize_batch,
)

pytestmark = pytest.mark.slow

TIMES = torch.linspace(0, 4, 80, dtype=F64)
TRUTH = torch.tensor([60.0, 0.9, 5.0], dtype=F64)
SIGMAS = 0.3 + TIMES / 2


def curve(x):
    return x[..., :1] * (-TIMES * x[..., 1:2]).exp() + x[..., 2:]


def difference(x, y):
    return curve(x) - y


def masked(x, y):
    return torch.where(y.isnan(), 0, curve(x) - y)


def weighted(x, y):
    return (curve(x) - y) / SIGMAS


def poisson(x, y):
    return (curve(x) - y * curve(x).log()).sum(-1)


def normal(mean):
    return mean + torch.randn_like(mean)


def with_gaps(mean):
    return normal(mean).masked_fill(torch.rand_like(mean) < 0.4, math.nan)


def uneven(mean):
    return mean + SIGMAS * torch.randn_like(mean)


def with_outliers(mean):
    return normal(mean) + 30 * torch.randn_like(mean) * (torch.rand_like(mean) < 0.1)


class Experiment(NamedTuple):
    fun: object
    draw: object
    robust: dict = {}  # noqa: RUF012
    absolute_sigma: bool = False


def robust(name, scale, absolute_sigma=False):
    options = {"robust": name, "robust_scale": scale}
    return Experiment(difference, with_outliers, options, absolute_sigma)


EXPERIMENTS = {
    "plain": Experiment(difference, normal),
    "masked": Experiment(masked, with_gaps),
    "weighted": Experiment(weighted, uneven),
    "known errors": Experiment(weighted, uneven, absolute_sigma=True),
    "huber": robust("huber", 1.345),
    "narrow huber": robust("huber", 0.1),
    "soft_l1": robust("soft_l1", 1.0),
    "cauchy": robust("cauchy", 2.0),
    "narrow cauchy": robust("cauchy", 0.3),
    "huber, known errors": robust("huber", 1.345, absolute_sigma=True),
    "likelihood": Experiment(poisson, torch.poisson),
}


def as_rows(experiment, data):
    fun, _, options, absolute_sigma = experiment
    start = (1.05 * TRUTH).expand(len(data), 3)
    if fun is poisson:
        report = minimize_batch(fun, start, data, likelihood=True)
    else:
        report = least_squares_batch(fun, start, data, absolute_sigma=absolute_sigma, **options)
    assert report.converged.all()
    return report.x, report.stderr


def one_by_one(experiment, data):
    fun, _, options, absolute_sigma = experiment

    def fit(y):
        x = leaf(1.05 * TRUTH)
        make = GuardedQuasiNewton if fun is poisson else GuardedGaussNewton
        minimize(make([x], tol=1e-3, **options), lambda: fun(x, y))
        result = covariance(x, lambda: fun(x, y), absolute_sigma=absolute_sigma, **options)
        return x.detach(), result.stderr[0]

    return map(torch.stack, zip(*map(fit, data), strict=True))


def coverage(name, interface, count):
    torch.manual_seed(1)
    data = EXPERIMENTS[name].draw(curve(TRUTH).expand(count, -1))
    x, errors = interface(EXPERIMENTS[name], data)
    return ((x - TRUTH).abs() < 1.96 * errors).double().mean(0)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_rows(name):
    shares = coverage(name, as_rows, 3000)
    assert ((shares > 0.92) & (shares < 0.97)).all(), shares


@pytest.mark.parametrize("name", ["plain", "masked", "known errors", "huber", "likelihood"])
def test_single_fits(name):
    """They are slower, so the three entries are pooled."""
    assert 0.92 < coverage(name, one_by_one, 400).mean() < 0.97
