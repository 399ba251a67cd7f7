"""Limits, interruptions and bad input."""

import math
from pathlib import Path

import pytest
import torch

from tests.batched.test_rows import both, by_loss, decay, signals
from tests.gauss_newton.test_jacobian import ThroughNumpy
from tests.helpers import F64
from torch_guarded_agd import Status, least_squares_batch, minimize_batch

START = torch.tensor([300.0, 20.0], dtype=F64)


@both
def test_finished_rows_cost_nothing_and_chunks_are_kept(solver):
    y, seen, sizes = signals(30), torch.zeros(30, dtype=torch.long), []

    def fun(x, y, row):
        sizes.append(len(x))
        seen[row] += len(sizes) > 4  # The first four calls only test the function.
        return decay(x, y)

    report = solver(
        fun, 10 ** (1 + torch.rand(30, 2, dtype=F64)), (y, torch.arange(30)), chunk_size=8
    )
    assert torch.equal(seen, report.evaluations)
    assert max(sizes) == 8


@both
def test_the_limits(solver):
    y, start = signals(4), START.expand(4, 2)
    first = decay(start, y).square().sum(1)
    for budget in (1, 3):
        report = solver(decay, start, y, max_evals=budget)
        assert (report.status, report.evaluations.tolist()) == ([Status.BUDGET] * 4, [budget] * 4)
        assert (report.loss <= first).all()
    timed = solver(decay, start, y, max_time=1e-9, chunk_size=2)
    assert (timed.status, timed.evaluations.tolist()) == ([Status.BUDGET] * 4, [1, 1, 0, 0])
    loose, exact = solver(decay, start, y, tol=50), solver(decay, start, y, tol=1e-30)
    assert loose.converged.all() and (loose.grad_norm <= 50).all()
    assert (loose.evaluations < exact.evaluations).all()
    assert exact.status == [Status.PRECISION_LIMIT] * 4


@both
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_progress_survives_an_exception(solver, error):
    y, start, calls = signals(9), START.expand(9, 2), iter(range(8))

    def fun(x, y):
        if next(calls, None) is None:
            raise error
        return decay(x, y)

    with pytest.raises(error) as caught:
        solver(fun, start, y, chunk_size=4)
    report = caught.value.batch_report
    assert report.status[8] is Status.RUNNING
    assert torch.equal(report.x[8], START)
    torch.testing.assert_close(report.loss[:4], decay(report.x, y).square().sum(1)[:4])
    assert (report.loss < decay(start, y).square().sum(1))[:4].all()
    assert solver(decay, report.x, y).converged.all()


@both
@pytest.mark.parametrize("rows", [0, 1, 2, 3])
def test_few_rows_or_none(solver, rows):
    report = solver(decay, START.expand(rows, 2), signals(rows), lower=0)
    assert (report.x.shape, report.converged.tolist()) == ((rows, 2), [True] * rows)
    assert str(report).startswith(f"{rows} rows")


DATA = torch.arange(10.0).view(5, 2)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: x.square().sum(), "a row for each row"),
        (lambda x: x.square().sum(0), "a row for each row"),
        (lambda x: None, "returned None"),
        (lambda x: x.square(), "least_squares_batch"),
        (lambda x: x.detach().sum(1), "does not depend on x"),
        (lambda x: (x - DATA).square().sum(1), "pass each tensor"),
        (lambda x: (x - x.mean(0)).cosh().sum(1), "changes with the other rows"),
        (lambda x: x.square().sum(1) / len(x), "changes with the other rows"),
        (lambda x: x.square().sum(1) + x.detach().sum(), "changes with the other rows"),
        (lambda x: (x * torch.rand_like(x)).sum(1), "at random"),
    ],
)
def test_a_malformed_function_is_named(fun, words):
    with pytest.raises(ValueError, match=words):
        minimize_batch(fun, torch.ones(5, 2))


@both
@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"args": (torch.ones(4, 16),)}, r"args\[0\] has 4 rows, but start has 5"),
        ({"args": (torch.ones(5, 16).numpy(),)}, "as_tensor"),
        ({"start": torch.ones(5, 2).long()}, "float32 or float64"),
        ({"start": [[1.0, 2.0]]}, "start is a list"),
        ({"lower": torch.ones(3)}, "does not broadcast"),
        ({"lower": 2, "upper": 1}, "lower is above upper"),
        ({"tol": math.nan}, "tol=nan"),
        ({"max_evals": 0}, "max_evals=0"),
    ],
)
def test_bad_input_is_named(solver, given, words):
    given = {"start": START.expand(5, 2), "args": (signals(5),)} | given
    with pytest.raises((TypeError, ValueError), match=words):
        solver(decay, given.pop("start"), given.pop("args"), **given)


@both
def test_a_start_outside_is_moved_with_a_warning(solver):
    with pytest.warns(UserWarning, match="outside"):
        assert solver(decay, START.expand(2, 2), signals(2), lower=25).converged.all()


@both
def test_the_callers_tensors_and_modes_are_left_alone(solver):
    layer, start = torch.nn.Linear(2, 5), torch.zeros(4, 2, requires_grad=True)
    y, before = layer(torch.randn(4, 2)).detach(), torch.get_rng_state()

    def fun(x, y, scale):
        assert torch.is_autocast_enabled("cpu")
        return scale * ((x[:, None] * layer.weight).sum(2) + layer.bias - y)

    with torch.inference_mode(), torch.autocast("cpu"):
        report = solver(fun, start, (y, 2.0))
    assert report.converged.all() and report.loss.max() < 1e-10
    assert start.grad is None and layer.weight.grad is None and not start.any()
    assert torch.equal(torch.get_rng_state(), before)


def test_a_function_with_no_second_derivative():
    t = torch.linspace(0, 1, 7, dtype=F64)
    start = torch.full((2, 1), 0.5, dtype=F64)
    report = least_squares_batch(lambda x: ThroughNumpy.apply(x * t) + x - 1 - t.sin(), start)
    assert report.x.flatten().tolist() == pytest.approx([1, 1])


def test_the_bar_counts_rows(capsys):
    by_loss(decay, START.expand(7, 2), signals(7), progress=True)
    assert "7/7" in capsys.readouterr().err


@both
def test_a_start_outside_the_bounds_is_warned_of_at_the_callers_line(solver):
    with pytest.warns(UserWarning, match="outside lower and upper") as caught:
        solver(decay, START.expand(2, 2), (signals(2),), lower=25.0)
    assert [Path(warning.filename).parent for warning in caught] == [Path(__file__).parent]


def test_a_covariance_beyond_the_memory_is_warned_of_at_the_callers_line(monkeypatch):
    monkeypatch.setattr("torch_guarded_agd.batched.batch.room", lambda device: 0)
    with pytest.warns(UserWarning, match="covariance would take") as caught:
        report = least_squares_batch(decay, START.expand(2, 2), (signals(2),))
    assert [warning.filename for warning in caught] == [__file__]
    assert report.covariance is None
    assert report.stderr.isfinite().all()
