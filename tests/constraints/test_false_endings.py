"""Problems that invite a wrong ending: flat constraints, steep bounds, far starts and offsets."""

import math
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import F32, F64, leaf
from torch_guarded_agd import Constrained, GuardedQuasiNewton, Status, minimize, minimize_batch
from torch_guarded_agd.constraints.endings import met
from torch_guarded_agd.core.stopping.endings import Ending


def entropy(p):
    mean = p @ torch.arange(1, 7, dtype=p.dtype)
    return Constrained(torch.xlogy(p, p).sum(-1), zero={"sum": p.sum(-1) - 1, "mean": mean - 2})


def production(x):
    return Constrained(x[..., 0] + 2 * x[..., 1], nonnegative=x.prod(-1).sqrt() - 1)


def chance(x):
    return Constrained((x - 20).square().sum(-1), nonnegative=0.5 - torch.special.ndtr(x))


def bump(x):
    return Constrained(x.square().sum(-1), nonnegative=(-(x - 5).square().sum(-1)).exp() - 0.5)


def disc(x):
    return Constrained(x.sum(-1), nonnegative=1 - x.square().sum(-1))


def beside_a_stiff_entry(x):
    a, b, huge = x.unbind(-1)
    loss = 100 * (b - a * a).square() + (1 - a).square() + (huge - 2e11).square()
    return Constrained(loss, nonnegative=1 - a * a - b * b)


def complex_equality(x):
    return Constrained(x.square().sum(-1), zero=torch.complex(x[..., 0] - 1, x[..., 1] - 1))


CASES = {  # The start, the lower bound, the dtype and the least loss.
    entropy: ([1 / 6] * 6, 0.0, F64, -1.3674650),
    production: ([5.0, 5.0], 0.0, F64, 8**0.5),
    chance: ([-5.0], None, F32, 400.0),
    bump: ([0.0, 0.0], None, F64, (50**0.5 - math.log(2) ** 0.5) ** 2),
    disc: ([1e9, 2e9], None, F32, -(2**0.5)),
    beside_a_stiff_entry: ([-1.2, 1.0, 2e11], None, F32, 0.0456748),
    complex_equality: ([0.0, 0.0], None, F64, 2.0),
}


@pytest.mark.parametrize("is_row", [False, True])
@pytest.mark.parametrize("function", CASES)
def test_the_answer_is_reached(function, is_row):
    start, lower, dtype, least = CASES[function]
    x = leaf(start, dtype)
    if is_row:
        report = minimize_batch(function, x.detach()[None], lower=lower)
    else:
        report = minimize(GuardedQuasiNewton([x], lower=lower), lambda: function(x))
    assert report.status in (Status.CONVERGED, [Status.CONVERGED]), report
    assert float(report.loss) == pytest.approx(least, rel=1e-5) and report.violation < 1e-6


def test_a_stiff_entry_hides_nothing_from_the_rounds(monkeypatch):
    monkeypatch.setattr("torch_guarded_agd.constraints.driver.is_network", lambda _: True)
    start, _, dtype, least = CASES[beside_a_stiff_entry]
    x = leaf(start, dtype)
    report = minimize(GuardedQuasiNewton([x]), lambda: beside_a_stiff_entry(x))
    assert report.status is Status.CONVERGED and report.loss == pytest.approx(least, rel=1e-4)


def test_a_conflict_beside_a_large_offset_is_not_called_met():
    x = leaf([1.7e9, 1.7e9])

    def closure():
        return Constrained((x - 1.7e9).square().sum(), nonnegative=x - x.flip(0) - 0.1)

    report = minimize(GuardedQuasiNewton([x]), closure)
    assert report.status in (Status.INFEASIBLE, Status.PRECISION_LIMIT)
    assert "violation of a constraint is 0.1" in report.message


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_stiff_penalty_advises_float64_only_to_a_run_without_it(dtype):
    run = SimpleNamespace(rounding=SimpleNamespace(loss_eps=torch.finfo(dtype).eps))
    ending = met(run, Ending(Status.CONVERGED.name, ""), is_stationary=False)
    assert ending.status == Status.PRECISION_LIMIT.name
    assert ("Use float64" in ending.message) == (dtype is F32)
