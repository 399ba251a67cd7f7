"""A tiny gradient must not make the first step size huge."""

import pytest
import torch

from tests.helpers import F64, leaf
from tests.registry import ENDS, LOSS, UNIT_FREE, every
from torch_guarded_agd import classic, minimize

WEIGHTS = torch.linspace(0.5, 2, 12, dtype=F64)


def end(make, start, **options):
    x = leaf([start] * 12)
    report = minimize(make([x], **options), lambda: WEIGHTS @ (1 + x.cos()), max_evals=3000)
    return report.loss, x.abs().max().item()


@every(LOSS, ENDS, UNIT_FREE, long=True)
def test_from_beside_it(make):
    loss, furthest = end(make, 1e-4, tol=1e-6)
    assert loss < 1e-9
    assert furthest < 200


@pytest.mark.parametrize("make", [classic.PerturbedGD, classic.PerturbedAGD])
def test_from_the_very_top(make):
    assert end(make, 0.0, tol=1e-6) == pytest.approx((0, torch.pi), abs=1e-4)
