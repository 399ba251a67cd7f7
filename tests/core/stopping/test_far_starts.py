"""A start far from the answer must not make the rounding at the answer look larger."""

from functools import partial

import pytest
import torch

from tests.core.stopping.test_endings import normal
from tests.helpers import F32, F64, leaf
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, Status, minimize, minimize_batch


def line(dtype, units, seed=0):
    """The loss of a line's slope and offset in these units, and the relative error of a fit."""
    t, units = torch.linspace(0, 1, 50, dtype=F64), torch.tensor(units, dtype=dtype)
    A = torch.stack([t, torch.ones_like(t)], 1).to(dtype)
    y = (3 * t + 1 + normal(50, seed=seed) / 100).to(dtype)
    answer = torch.linalg.lstsq(A.double(), y.double()).solution

    def loss(x):
        return ((x / units) @ A.T - y).square().sum(-1)

    return loss, lambda x: (x.detach() / units / answer - 1).abs().max().item()


@over(GUARDED)
@pytest.mark.parametrize(("dtype", "unit"), [(F32, 1e-6), (F32, 1e-8), (F64, 1e-19)])
def test_one_entry_in_tiny_units_does_not_hide_the_other(make, dtype, unit):
    for seed in range(6):
        (loss, error), x = line(dtype, [unit, 1], seed), leaf(torch.ones(2), dtype)
        assert minimize(make([x]), partial(loss, x)).status is Status.CONVERGED
        assert error(x) < 5e-5


def test_nor_does_it_in_rows():
    loss, error = line(F32, [3e-6, 1])
    report = minimize_batch(loss, (1 + 0.003 * normal(200, 2)).float())
    assert set(report.status) == {Status.CONVERGED}
    assert error(report.x) < 4e-4


def test_an_answer_that_counts_as_zero_is_named_and_the_advice_finds_it():
    (loss, error), x = line(F32, [1e-13, 1e-13]), leaf(torch.ones(2), F32)
    assert "count as 0" in minimize(GuardedAGD([x]), lambda: loss(x)).message
    report = minimize(GuardedAGD([x]), lambda: loss(x))
    assert report.status is Status.CONVERGED
    assert "count as 0" not in report.message
    assert error(x) < 5e-5
