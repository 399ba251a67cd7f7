"""Closures that a trace could get wrong. Each has one minimum, and is made from a start `p`."""

import itertools
import math
import random

import numpy as np
import torch
from torch import nn

from tests.helpers import F64

T = torch.linspace(-1, 1, 12, dtype=F64)
Y = 1 + 2 * T + (9 * T).sin() / 5
NEAR = 13.34
"""A little above the least `loss`."""

CLOSURES = {}
"""By name: the maker, and words from `compile_note`. With None, the note may be anything."""


def closure(note=""):
    def enter(make):
        CLOSURES[make.__name__] = make, note
        return make

    return enter


def residuals(p):
    return p[0] + p[1] * T + p[2] * T**2 - Y


def loss(p):
    return residuals(p).cosh().sum() + p.pow(4).sum() / 10


@closure()
def plain(p):
    return lambda: loss(p)


@closure()
def with_backward(p):
    def call():
        p.grad = None
        (value := loss(p)).backward()
        return value

    return call


@closure()
def with_terms(p):
    return lambda: (loss(p), {"size": p.square().sum(), "fixed": 2.5})


@closure()
def inner_derivative(p):
    def call():
        t = T.detach().requires_grad_()
        (slope,) = torch.autograd.grad((p[1] * t).tanh().sum(), t, create_graph=True)
        return loss(p) + slope.square().mean()

    return call


@closure()
def points_that_collect_gradients(p):
    t = T.clone().requires_grad_()

    def call():
        (value := loss(p) + (p[0] * t).square().mean()).backward()
        return value

    return call


@closure()
def functional(p):
    slopes = torch.func.vmap(torch.func.grad(lambda t: (p[1] * t).tanh()))
    return lambda: loss(p) + slopes(T).square().mean()


@closure()
def logging(p):
    log, calls = [], itertools.count()

    def call():
        log.append((value := loss(p) * Y.max().item()).item())
        if next(calls) % 3 == 0:
            log.append((residuals(p).detach().abs().max(), value.detach().cpu().numpy()))
        return value

    return call


@closure()
def adds_up_in_place(p):
    def call():
        total = torch.tensor(0.5, dtype=F64)
        parts = torch.zeros(3, dtype=F64)
        parts[1:] += p[:2].square()
        total += loss(p)
        return total + parts.sum()

    return call


@closure()
def fixed_mask(p):
    def call():
        r = residuals(p)
        return loss(p) + r[T > 0].square().sum() + r.masked_select(T < -0.5).square().sum()

    return call


@closure()
def distribution(p):
    return lambda: loss(p) - torch.distributions.Normal(p[0], p[2].exp()).log_prob(Y).mean()


@closure()
def custom_function(p):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.abs() ** 3

        @staticmethod
        def backward(ctx, grad):
            return 3 * grad * ctx.saved_tensors[0] * ctx.saved_tensors[0].abs()

    return lambda: loss(p) + Cube.apply(p).sum()


@closure()
def batch_norm(p):
    norm = nn.BatchNorm1d(1, affine=False, dtype=F64)
    return lambda: loss(p) + (norm((p[1] * T + T**3 + 9 * T)[:, None])[:, 0] - T).square().mean()


@closure()
def factor_that_may_fail(p):
    def call():
        matrix = torch.eye(2, dtype=F64) * 4 - p[1] * torch.ones(2, 2, dtype=F64)
        return loss(p) - torch.linalg.cholesky(matrix).diagonal().log().sum() / 100 - 30 * p[1]

    return call


@closure(None)
def branch(p):
    return lambda: loss(p) + (5 * (p[1] - 1) ** 2 if p[1] > 1 else 0)


@closure(None)
def branch_on_the_loss(p):
    return lambda: value if (value := loss(p)).item() > NEAR else value + (value - NEAR) / 10


@closure("closures.py")
def branch_on_a_float(p):
    return lambda: loss(p) + (5 * (p[1] - 1) ** 2 if p[1].item() > 1 else 0)


@closure("closures.py")
def barrier_on_a_list(p):
    return lambda: loss(p) - 30 * p[1] + 50 * p[1] ** 2 if abs(p.tolist()[1]) < 1.2 else math.inf


@closure(None)
def moving_mask(p):
    return lambda: loss(p) + (r := residuals(p))[r > 0].pow(3).sum()


@closure(None)
def catches_a_failure(p):
    def call():
        try:
            torch.linalg.cholesky((1 - p[1]).detach().view(1, 1))
        except torch.linalg.LinAlgError:
            return loss(p) + 5 * (p[1] - 1) ** 2
        return loss(p)

    return call


@closure("reads a value")
def uses_a_float(p):
    return lambda: loss(p) + (p[0] - p[0].item()) * 2 * p[0].item() + p[0].item() ** 2


@closure("replaced by another")
def numpy_in_backward(p):
    class Cosh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.cosh()

        @staticmethod
        def backward(ctx, grad):
            return grad * torch.from_numpy(np.sinh(ctx.saved_tensors[0].detach().numpy()))

    return lambda: loss(p) + Cosh.apply(p).sum()


@closure()
def complex_numbers(p):
    return lambda: loss(p) + ((1j * p[0] * T).exp() / 2j - 1).abs().square().mean()


@closure()
def table_with_an_end(p):
    """Its index is out of range at some trials."""

    def call():
        index = (7 * p[1].detach().abs()).long().expand(2)
        try:
            found = Y[index] * Y.index_select(0, index)
        except IndexError:
            return math.inf
        return loss(p) + (found - found).sum()

    return call


@closure("reads a value")
def through_numpy(p):
    def call():
        x = p.detach().numpy()
        p.grad = torch.from_numpy(np.sinh(x - 1) * [1, 5, 9])
        return (np.cosh(x - 1) * [1, 5, 9]).sum()

    return call


@closure("random numbers")
def seeded_noise(p):
    noise = torch.Generator()
    return lambda: loss(p + torch.rand(3, generator=noise.manual_seed(0), dtype=F64))


@closure()
def seeded_python_noise(p):
    return lambda: loss(p + random.Random(0).random())


@closure("NaN")
def masked_nans(p):
    data = Y.where(T < 0.5, math.nan)
    return lambda: loss(p) + torch.where(data.isnan(), 0, (p[0] * data).square()).sum()


@closure("sparse")
def sparse_matrix(p):
    matrix = torch.eye(3, dtype=F64).to_sparse()
    return lambda: loss(p) + torch.sparse.mm(matrix, p[:, None]).square().sum()
