"""No harmless change alters the verdict or the answer. `make test-endings` runs thousands more."""

from dataclasses import replace

import pytest
import torch

from tests.core.stopping.random_problems import (
    CHANGES,
    F32,
    Case,
    assert_true_endings,
    seed_groups,
    solve,
)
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


@pytest.mark.parametrize("seeds", seed_groups(156, quick=12), ids=str)
def test_an_independent_solver_confirms_the_endings(seeds):
    assert_true_endings(solve(Case.draw(seed)) for seed in seeds)


def test_a_warm_start_whose_loss_is_zero_by_cancellation():
    cases = [Case.draw(seed) for seed in (1095, 1283, 1364, 1891)]
    assert {(case.start, case.changes["constant"]) for case in cases} == {("warm", "start")}
    assert_true_endings(map(solve, cases))


@pytest.mark.slow
def test_a_run_ends_only_when_the_values_show_no_way_down():
    seeds = [190291459, 190291732, 190292784, 510483117]
    assert_true_endings(solve(Case.draw(seed), 3000) for seed in seeds)


def test_a_sharp_bend_in_an_entry_with_a_tiny_unit_is_not_taken_for_noise():
    assert_true_endings([solve(Case.draw(670562912).as_residuals(), 3000)])


@pytest.mark.parametrize("seeds", seed_groups(80, quick=8), ids=str)
def test_the_endings_of_gauss_newton_too(seeds):
    assert_true_endings(solve(Case.draw(seed).as_residuals()) for seed in seeds)
