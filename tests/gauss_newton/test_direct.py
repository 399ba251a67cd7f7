"""A small fit's Jacobians, which need no quote and no backward pass of their own."""

import pytest
import torch

from tests.helpers import F64, leaf
from torch_guarded_agd import GuardedGaussNewton, Status, covariance, minimize
from torch_guarded_agd.error_bars import curvature
from torch_guarded_agd.gauss_newton import beginning, reading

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
    monkeypatch.setattr(beginning, "is_small", lambda *_: False)
    quoted, expected, more = fit(**options)
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
    assert report.jacobians <= quoted.jacobians + 1
    assert passes <= report.evaluations + 4 < more


@pytest.mark.parametrize("robust", [None, "huber"])
def test_neither_the_fit_nor_its_errors_read_the_graph(robust, monkeypatch):
    def errors():
        a, b = leaf([1.0, 0.0]), leaf(0.5)
        options = {"robust": robust, "robust_scale": 0.1}

        def closure():
            return (a[0] * (-T / b).exp() + a[1] - Y) * (T != 0)

        assert minimize(GuardedGaussNewton([a, b], **options), closure).status is Status.CONVERGED
        return covariance([a, b], closure, **options)

    with monkeypatch.context() as patch:
        patch.setattr(reading.Reading, "of", None)
        found = errors()
    monkeypatch.setattr(curvature, "is_small", lambda *_: False)
    torch.testing.assert_close(found.matrix, (expected := errors()).matrix, rtol=1e-10, atol=0)
    assert found.degrees_of_freedom == expected.degrees_of_freedom == 16


def test_a_fit_with_few_residuals_and_large_insides_is_not_small():
    p, grid = leaf([1.0, 2.0, 0.5]), torch.linspace(0, 1, 200_000, dtype=F64)

    def closure():
        return (p[0] * (p[1] * grid).sin() + p[2]).view(10, -1).mean(1) - Y[:10]

    assert "Parameter" in minimize(GuardedGaussNewton([p]), closure, max_evals=3).jacobian_note


def test_a_robust_fit_resumes_exactly_inside_a_check():
    def run(*budgets):
        p = leaf([1.0, 0.2, 0.0])
        optimizer = GuardedGaussNewton([p], robust="cauchy", robust_scale=0.03, tol=0)
        for budget in budgets:
            minimize(optimizer, lambda: p[0] * (-T / p[1]).exp() + p[2] - Y, max_evals=budget)
        return p

    assert torch.equal(run(1000), run(*[3] * 100))


def test_a_gross_outlier_does_not_end_a_robust_fit_at_its_start():
    def run(outlier):
        p, y = torch.tensor([1.0, 0.2, 0.0], requires_grad=True), Y.float()
        y[7] = outlier
        optimizer = GuardedGaussNewton([p], robust="huber", robust_scale=0.1)
        report = minimize(optimizer, lambda: p[0] * (-T.float() / p[1]).exp() + p[2] - y)
        assert report.status is Status.CONVERGED
        return p

    torch.testing.assert_close(run(1e9), run(10.0), atol=2e-3, rtol=0)
