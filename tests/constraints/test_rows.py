"""Both batch functions take `Constrained`, with a status for each row."""

import math

import pytest
import torch

from tests.constraints.problems import KNOWN
from tests.error_bars.test_covariance import Once
from tests.helpers import F32, F64
from torch_guarded_agd import Constrained, Status, least_squares_batch, minimize_batch


def in_a_disc(x, centre, square):
    return Constrained((x - centre).square().sum(1), nonnegative={"disc": square - (x * x).sum(1)})


def discs(count=6):
    centres = torch.linspace(-3, 4, 2 * count, dtype=F64).view(count, 2)
    return torch.zeros_like(centres), centres, torch.ones(count, dtype=F64)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("way", ["loss", "residuals", "once", "float32"])
def test_known_answers(name, way):
    parts, start, answer, lower = KNOWN[name]
    start = torch.tensor(start, dtype=F32 if way == "float32" else F64)

    def fun(x):
        r, zero, nonnegative = parts(x)
        loss = r if way == "residuals" else (Once.apply(r) if way == "once" else r * r).sum(1)
        return Constrained(loss, zero=zero, nonnegative=nonnegative)

    solve = least_squares_batch if way == "residuals" else minimize_batch
    report = solve(fun, torch.stack([start, start + 0.1, 2 * start]), lower=lower)
    assert report.converged.all() and report.stderr is None, report
    atol = 1e-3 if way == "float32" else 1e-7
    torch.testing.assert_close(report.x, start.new_tensor(answer).expand(3, -1), atol=atol, rtol=0)
    torch.testing.assert_close(report.loss, parts(report.x)[0].square().sum(1))


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_each_row_has_its_own_ending(chunk_size):
    start, centres, squares = discs()
    squares[1], centres[4] = -1, math.nan
    report = minimize_batch(in_a_disc, start, (centres, squares), chunk_size=chunk_size)
    names = ["CONVERGED", "INFEASIBLE", "CONVERGED", "CONVERGED", "STALLED", "CONVERGED"]
    assert [status.name for status in report.status] == names
    assert "conflict is in 'disc'" in report.message(1) and "not finite" in report.message(4)
    assert report.violation[1] == pytest.approx(1)
    lengths, good = centres.norm(dim=1).clamp(min=1), report.converged
    torch.testing.assert_close(report.x[good], (centres / lengths[:, None])[good])
    torch.testing.assert_close(report.multipliers["disc"][good], lengths[good] - 1)


@pytest.mark.parametrize("max_evals", [1, 2, 3, 6])
@pytest.mark.parametrize("is_once", [False, True])
def test_a_budget_is_kept_and_the_report_is_true(max_evals, is_once):
    (start, *args), seen = discs(), torch.zeros(6, dtype=torch.long)

    def fun(x, centre, square, rows):
        seen[rows] += 1
        own = in_a_disc(x, centre, square)
        return (
            Constrained(Once.apply(x - centre).sum(1), nonnegative=own.nonnegative)
            if is_once
            else own
        )

    report = minimize_batch(fun, start + 5, (*args, torch.arange(6)), max_evals=max_evals)
    assert (report.evaluations <= max_evals).all() and report.status[0] is Status.BUDGET
    assert (seen - report.evaluations).max() <= 4  # The calls before a batch are not counted.
    own = in_a_disc(report.x, *args)
    assert torch.equal(report.loss, own.loss)
    assert torch.equal(report.violation, own.nonnegative["disc"].neg().clamp(min=0))
    assert f"{report.violation[0]:.3g}" in report.message(0)


def test_a_wrong_gradient_and_an_unbounded_row():
    def fun(x, kind):
        loss = (x - 2).square().sum(1) + (kind == 1) * x[:, 0].detach()
        return Constrained(loss.where(kind != 2, x.sum(1)), zero=x.diff())

    report = minimize_batch(fun, torch.ones(3, 2, dtype=F64), torch.arange(3))
    assert report.status == [Status.CONVERGED, Status.STALLED, Status.UNBOUNDED]


def test_a_robust_fit_and_no_constraints_at_all():
    y, start = torch.tensor([[1.0, 1.1, 0.9, 50.0]], dtype=F64), torch.zeros(1, 1, dtype=F64)
    options = {"args": (y,), "robust": "huber", "robust_scale": 0.2}
    free = least_squares_batch(lambda x, y: x - y, start, **options)
    for rules in (lambda x: 9 - x, lambda x: x[:, :0]):
        found = least_squares_batch(
            lambda x, y, rules=rules: Constrained(x - y, nonnegative=rules(x)), start, **options
        )
        torch.testing.assert_close((found.x, found.loss), (free.x, free.loss))
        assert found.violation.tolist() == [0]


def test_what_is_not_done_is_said():
    start, *args = discs()
    with pytest.warns(UserWarning, match="Constrained rows"):
        assert minimize_batch(in_a_disc, start, args, compile=True).converged.all()
    with pytest.raises(ValueError, match="likelihood=True"):
        minimize_batch(in_a_disc, start, args, likelihood=True)
    with pytest.raises(ValueError, match="a row for each row"):
        minimize_batch(lambda x: Constrained(x.sum(1), zero=x.sum()), start)
    with pytest.raises(ValueError, match="changes with the other rows"):
        minimize_batch(lambda x: Constrained(x.sum(1), zero=x - x.mean(0)), start + args[0])
