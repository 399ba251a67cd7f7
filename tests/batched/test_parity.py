"""Whatever a single fit gets right, a batch of one gets right."""

import math
import random

import pytest
import torch

from tests.core.stopping.random_problems import seed_groups
from tests.helpers import F64, leaf
from torch_guarded_agd import GuardedGaussNewton, Status, covariance, least_squares_batch, minimize

S = torch.linspace(0, 1, 40, dtype=F64)


def polynomial(pick):
    degree, offset, span = pick([(1, 1.7e9, 600), (1, 0, 1), (2, 1e4, 10), (4, 2000, 20)])
    A = (offset + span * S)[:, None] ** torch.arange(degree + 1)
    return (lambda p: A @ p), (5 * S).sin(), [[0] * (degree + 1), [1] * (degree + 1)]


def collinear(pick):
    column = torch.randn(40, 1, dtype=F64)
    A = column + pick([1e-3, 1e-6, 1e-9]) * torch.randn(40, 3, dtype=F64)
    return (lambda p: A @ p), A.sum(1), [[0, 0, 0], [1, 1, 1]]


def power(pick):
    def model(p):
        return p[0] * (S / p[1]) ** p[2] / (1 + (S / p[1]) ** p[2])

    return model, model([3, 0.3, pick([0.6, 0.9, 2.0])]), [[1, 1, 1], [2, 0.5, 0.5]]


def decays(pick):
    def model(p):
        return p[0] * (-p[1] * S).exp() + p[2] * (-p[3] * S).exp()

    return model, model([3, pick([0.5, 1]), 2, pick([8, 15])]), [[1] * 4, [0] * 4, [1, 3, 2, 3]]


def peaks(pick):
    def model(p):
        return sum(p[i] * (-(((S - p[4]) / p[i + 1]) ** 2)).exp() for i in (0, 2))

    return model, model([2, 0.07, 1, 0.3, pick([0.45, 0.55])]), [[1, 0.2, 1, 0.2, 0.5]]


def spot(pick):
    X, Y = torch.cartesian_prod(torch.arange(-3.0, 4), torch.arange(-3.0, 4)).double().T

    def model(p):
        u, v = X * p[3].cos() + Y * p[3].sin(), Y * p[3].cos() - X * p[3].sin()
        return p[0] * (-((u / p[1]) ** 2) - (v / p[2]) ** 2).exp()

    return model, model(S.new_tensor([5, 2.5, 1.2, pick([0.3, 0.6, 1.1])])), [[4, 2, 2, 0]]


def disagreement(seed):
    """None if the single fit has not converged, and else what the row has got wrong."""
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    model, y, starts = pick([polynomial, collinear, power, decays, peaks, spot])(pick)
    y = y + pick([1e-3, 0.02]) * torch.randn_like(y)
    y = y.masked_fill(torch.rand_like(y) < pick([0, 0.3]), math.nan)
    options = pick([{}, {}, {"robust": "soft_l1", "robust_scale": 0.1}])

    def residuals(p):
        return torch.where(y.isnan(), 0, model(p) - y)

    p = leaf(pick(starts))
    row = least_squares_batch(torch.vmap(residuals), p.detach()[None], **options)
    single = minimize(GuardedGaussNewton([p], **options), lambda: residuals(p), max_evals=400)
    if single.status is not Status.CONVERGED:
        return None
    if not (row.converged and row.loss < single.loss * (1 + 1e-4)):
        return f"{seed}: {row.status} at {row.x}, {row.loss}; single at {p}, {single.loss}"
    p = leaf(row.x[0])
    matrix = covariance(p, lambda: residuals(p), **options).matrix
    is_same = torch.allclose(row.covariance[0], matrix, 0.01, 0, equal_nan=True)
    return "" if is_same else f"{seed}: {row.covariance[0]}; single {matrix}"


@pytest.mark.parametrize("seeds", seed_groups(132, quick=12), ids=str)
def test_on_random_fits(seeds):
    found = [disagreement(seed) for seed in seeds]
    assert not any(found), found
    assert found.count(None) <= len(found) / 4
