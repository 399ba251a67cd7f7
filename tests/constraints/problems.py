"""Small problems whose answers and multipliers are known."""

import math
from typing import NamedTuple

import pytest
import torch

from tests.helpers import F64, leaf
from torch_guarded_agd import Constrained, GuardedAGD, GuardedGaussNewton, GuardedQuasiNewton


class Known(NamedTuple):
    """`parts(x)` gives residuals, equalities and inequalities, along the last axis."""

    parts: object
    start: list
    answer: list
    lower: float = -math.inf


def _disc(x):
    return x - 2, x[..., :0], 2 - x.square().sum(-1, True)


def _sphere(x):
    return x - x.new_tensor([3, 0, 4]), x.square().sum(-1, True) - 1, x[..., :0]


def _simplex(x):
    return x - x.new_tensor([0.9, 0.5, -0.3]), x.sum(-1, True) - 1, 0.6 - x


def _valley(x):
    a, b = x[..., :1], x[..., 1:]
    return torch.cat([10 * (b - a * a), 1 - a], -1), a - b - 0.25, torch.cat([a + 5, 3 - b], -1)


def _interior(x):
    return (x - 1).sinh(), x[..., :0], 9 - x.square().sum(-1, True)


VALLEY = 0.623477282  # By a search along the line.
KNOWN = {
    "disc": Known(_disc, [3.0, -1.0], [1.0, 1.0]),
    "sphere from its centre": Known(_sphere, [0.0, 0.0, 0.0], [0.6, 0.0, 0.8]),
    "simplex": Known(_simplex, [2.0, 0.0, 1.0], [0.6, 0.4, 0.0], lower=0.0),
    "valley": Known(_valley, [-1.2, 1.0], [VALLEY, VALLEY - 0.25]),
    "inactive": Known(_interior, [2.0, 4.0], [1.0, 1.0]),
}
WAYS = ("exact", "learned", "plain", "AGD, plain", "Gauss-Newton", "Gauss-Newton, plain")
EACH_WAY = [pytest.param(way, marks=[pytest.mark.slow] * ("," in way)) for way in WAYS]


def closure_for(way, parts, x, unit=1.0):
    """The closure of the learned way calls backward, so it cannot be differentiated twice."""

    def closure():
        r, zero, nonnegative = parts(x)
        if way.startswith("Gauss-Newton"):
            return Constrained(r * unit**0.5, zero=zero, nonnegative=nonnegative)
        loss = r.square().sum() * unit
        if way == "learned":
            loss.backward(retain_graph=True)
        return Constrained(loss, zero=zero, nonnegative=nonnegative)

    return closure


def optimizer_for(way, x, monkeypatch, **options):
    """A network gets the plain method, so these ways pass for one."""
    if way.endswith("plain"):
        monkeypatch.setattr("torch_guarded_agd.constraints.driver.is_network", lambda _: True)
    kinds = {"AGD": GuardedAGD, "Gauss-Newton": GuardedGaussNewton}
    return kinds.get(way.split(",")[0], GuardedQuasiNewton)([x], **options)


def set_up(name, way, monkeypatch, dtype=F64, **options):
    known = KNOWN[name]
    x = leaf(known.start, dtype)
    bounds = {"lower": known.lower} if known.lower > -math.inf else {}
    optimizer = optimizer_for(way, x, monkeypatch, **bounds, **options)
    return x, optimizer, closure_for(way, known.parts, x)


def glider(intervals, dtype=F64, device="cpu"):
    """A sparse problem: the least effort that takes a damped pendulum up by one radian."""
    z = torch.zeros(intervals + 1, 3, dtype=dtype).to(device).requires_grad_()

    def closure():
        angle, spin, push = z.unbind(1)
        rates = torch.stack([spin, push - angle.sin() - spin / 5], 1)
        motion = z[:, :2].diff(dim=0) - (rates[1:] + rates[:-1]) / intervals
        zero = {"motion": motion, "first": z[0, :2], "last": angle[-1] - 1}
        limits = {"speed": 0.6 - spin, "total": 1.2 - push.mean()}
        return Constrained(push.square().mean(), zero=zero, nonnegative=limits)

    return z, closure
