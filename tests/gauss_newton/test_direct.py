"""A small fit's later Jacobians, which need no quote and no backward pass of their own."""

import pytest
import torch

from tests.helpers import F64, leaf
from torch_guarded_agd import GuardedGaussNewton, Status, minimize
from torch_guarded_agd.gauss_newton import turns

T = torch.linspace(0, 3, 20, dtype=F64)
Y = 2 * (-T / 1.5).exp() + (5 * T).sin() / 20 + (T == 3)


def fit(**options):
    a, b, passes = leaf([1.0, 0.0]), leaf(0.5), []

    def closure():
        (curve := a[0] * (-T / b).exp()).register_hook(passes.append)
        return {"data": (curve + a[1] - Y).view(4, 5), "prior": a[1:] / 10}

    report = minimize(GuardedGaussNewton([a, b], **options), closure)
    assert report.status is Status.CONVERGED
    return report, torch.cat([a, b[None]]), len(passes)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust": {"data": "cauchy"}, "robust_scale": 0.1},
        {"upper": 1.6},
        {"weight_decay": 0.1},
    ],
)
def test_they_give_the_same_fit_in_fewer_passes(options, monkeypatch):
    report, found, passes = fit(**options)
    monkeypatch.setattr(turns, "CHEAP", 0)
    quoted, expected, more = fit(**options)
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
    assert report.jacobians <= quoted.jacobians + 1
    assert passes <= report.evaluations + 4 < more
