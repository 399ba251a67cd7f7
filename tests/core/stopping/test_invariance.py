"""No harmless change alters the verdict or the answer. `make test-endings` runs thousands more."""

from dataclasses import replace

import pytest
import torch

from tests.core.stopping.random_problems import CHANGES, F32, Case, solve
from torch_guarded_agd import Status

EACH = [(name, value) for name, values in CHANGES.items() for value in values]


@pytest.mark.parametrize("repeat", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "value"), EACH)
def test_one_change_keeps_the_status_and_the_answer(name, value, repeat):
    case = Case.draw(100 * repeat + EACH.index((name, value)), ("linear", "logistic")).plain()
    plain, changed = solve(case, 3000), solve(replace(case, changes={name: value}), 3000)
    assert plain.report.status is changed.report.status is Status.CONVERGED
    assert not changed.is_untrue
    torch.testing.assert_close(changed.x, plain.x, rtol=0, atol=2e-3 if case.dtype == F32 else 1e-6)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 12)) for s in range(150)]
)
def test_an_independent_solver_confirms_the_ending(seed):
    outcome = solve(Case.draw(seed))
    assert not outcome.is_untrue, outcome


@pytest.mark.parametrize("seed", [1095, 1283, 1364, 1891])
def test_a_warm_start_whose_loss_is_zero_by_cancellation(seed):
    case = Case.draw(seed)
    assert (case.start, case.changes["constant"]) == ("warm", "start")
    assert not solve(case).is_untrue


@pytest.mark.parametrize("seed", [190291459, 190291732, 190292784, 510483117])
@pytest.mark.slow
def test_a_run_ends_only_when_the_values_show_no_way_down(seed):
    assert not solve(Case.draw(seed)).is_untrue


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 8)) for s in range(80)]
)
def test_the_endings_of_gauss_newton_too(seed):
    outcome = solve(Case.draw(seed).as_residuals())
    assert not outcome.is_untrue, outcome
