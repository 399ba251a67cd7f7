"""States saved by earlier releases still open, whole, and resume. The files are never rewritten.

Each holds states of one registry entry on `wavy`, taken in the middle of each kind of work.
"""

from pathlib import Path

import pytest
import torch

from tests.helpers import leaf, wavy
from tests.registry import ENDS, REGISTRY
from torch_guarded_agd import Status, minimize

ENTRIES = {entry.name: entry for entry in REGISTRY}
FILES = sorted(Path(__file__).parents[2].glob("checkpoints/format-*/*.pt"))


def assert_holds(now, then):
    """Everything in the old state is in the new one."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, (list, tuple)):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    elif isinstance(then, torch.Tensor):
        torch.testing.assert_close(now, then, rtol=0, atol=0, equal_nan=True)
    else:
        assert now == then or (now != now and then != then)


def test_each_guarded_optimizer_has_one():
    names = {file.stem for file in FILES}
    assert names >= {"GuardedAGD", "GuardedQuasiNewton", "paper", "theory-L2", "theory-L3"}


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_released_state_resumes(file):
    make = ENTRIES[file.stem]
    for saved in torch.load(file, weights_only=True):
        x = leaf(saved["x"])
        optimizer = make([x])
        optimizer.load_state_dict(saved["state"])
        assert_holds(optimizer.state_dict(), saved["state"])
        assert optimizer.report.evaluations == saved["evaluations"]
        assert optimizer.report.loss == pytest.approx(wavy(x).item())

        report = minimize(
            optimizer, lambda x=x: wavy(x), max_evals=20 if ENDS in make.exempt else 9999
        )
        assert report.status is (Status.BUDGET if ENDS in make.exempt else Status.CONVERGED)
        assert report.evaluations > saved["evaluations"]
