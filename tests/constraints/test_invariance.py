"""No harmless change alters a constrained run's verdict or answer."""

from dataclasses import replace

import pytest
import torch

from tests.constraints.random_problems import draw, solve
from tests.core.stopping.random_problems import CHANGES, F32, assert_true_endings, seed_groups
from torch_guarded_agd import Status

EACH = [(name, value) for name, values in CHANGES.items() for value in values]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), EACH)
def test_one_change_keeps_the_status_and_the_answer(name, value):
    case = draw(4 * EACH.index((name, value)) + 1, kinds=("linear", "logistic")).plain()
    plain, changed = solve(case), solve(replace(case, changes={name: value}))
    assert plain.report.status is changed.report.status is Status.CONVERGED
    assert not changed.is_untrue
    torch.testing.assert_close(changed.x, plain.x, rtol=0, atol=2e-3 if case.dtype == F32 else 1e-6)


@pytest.mark.parametrize("seeds", seed_groups(132, quick=12), ids=str)
def test_an_independent_solver_confirms_the_endings(seeds):
    assert_true_endings(solve(draw(seed), 600) for seed in seeds)
