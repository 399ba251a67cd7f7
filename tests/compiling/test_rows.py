"""`compile=True` for the batch functions."""

import warnings

import pytest
import torch

from tests.helpers import F64
from torch_guarded_agd import least_squares_batch, minimize_batch
from torch_guarded_agd.batched import fused

T = torch.linspace(0, 2, 9, dtype=F64)
TRUTH = 1 + torch.rand(40, 2, generator=torch.Generator().manual_seed(0), dtype=F64)
SIGNALS = TRUTH[:, :1] * (-T * TRUTH[:, 1:]).exp() + (7 * T).sin() / 50


def decay(x, y):
    return x[:, :1] * (-T * x[:, 1:]).exp() - y


def same_results(fun, solve=least_squares_batch, signals=SIGNALS, **options):
    start = torch.ones_like(TRUTH) * 0.8
    plain = solve(fun, start, signals, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = solve(fun, start, signals, compile=True, **options)
    assert len(caught) == bool(report.compile_note)
    assert report.status == plain.status
    for name in ("x", "loss", "stderr"):
        own, expected = getattr(report, name), getattr(plain, name)
        torch.testing.assert_close(own, expected, rtol=1e-4, atol=1e-7, equal_nan=True)
    return report


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"upper": 1.5},
        {"lower": TRUTH / 4},
        {"robust": "huber"},
        {"chunk_size": 7},
        {"chunk_size": 64, "lower": 0.5},
        {"tol": 1e-7},
    ],
    ids=lambda options: "".join(options),
)
def test_fits(options, compiler):
    report = same_results(decay, **options)
    assert (report.compile_note, compiler.programs) == ("", 2)
    assert report.converged.all()


def test_losses_within_bounds_and_a_budget(compiler):
    def fun(x, y):
        return decay(x, y).cosh().sum(1)

    assert same_results(fun, minimize_batch, upper=1.5, likelihood=True).converged.all()
    assert same_results(fun, minimize_batch, max_evals=4).evaluations.max() == 4
    assert compiler.calls > 10


def test_a_bad_row_spoils_no_other(compiler):
    signals = SIGNALS.index_fill(0, torch.tensor([3, 39]), torch.nan)
    assert same_results(decay, signals=signals).converged.sum() == 38


def test_a_later_batch_uses_the_code_with_its_own_tensors(compiler):
    for scale in (1.0, 2.0):
        weights = scale + T
        assert not same_results(lambda x, y, w=weights: decay(x, y) * w).compile_note
    assert compiler.programs == 2


@pytest.mark.parametrize("made", [float, torch.tensor])
def test_a_later_batch_with_other_numbers_does_not(made, compiler):
    for shift in (0.0, 0.25):
        assert not same_results(lambda x, y, s=shift: decay(x, y) + made(s)).compile_note


@pytest.mark.parametrize("read", [lambda t: t, torch.Tensor.item], ids=["tensor", "float"])
@pytest.mark.slow
def test_a_branch_that_turns_later(read, compiler):
    def fun(x, y):
        return decay(x, y) + ((x[:, 1:] - 1.8).relu() if read(x[:, 1].max()) > 1.8 else 0)

    note = same_results(fun, chunk_size=64).compile_note
    assert "reads a value" in note if read is torch.Tensor.item else not note
    assert bool(compiler.calls) == (read is not torch.Tensor.item)


def test_a_branch_that_stays_turned_ends_the_compiled_steps(compiler):
    def fun(x, y):
        bend = (x[:, :1] - 1.2).relu() / 100 if x[:, 0].max() > 1.2 else 0
        return (decay(x, y) + bend).cosh().sum(1)

    assert "A branch or a mask" in same_results(fun, minimize_batch, chunk_size=64).compile_note
    assert fused._MOST_MISSES < compiler.calls < 2 * fused._MOST_MISSES


@pytest.mark.parametrize("options", [{"max_time": 1e-9}, {"max_evals": 1}], ids=str)
def test_the_least_budget(options, compiler):
    report = least_squares_batch(decay, torch.ones_like(TRUTH), SIGNALS, compile=True, **options)
    assert report.evaluations.max() == 1
    assert not report.compile_note


@pytest.mark.parametrize("columns", [[1, 0], torch.tensor([1, 0])], ids=["list", "tensor"])
def test_constant_indices(columns, compiler):
    assert not same_results(lambda x, y: decay(x[:, columns], y)).compile_note


def test_an_index_in_the_data_that_is_out_of_range(compiler):
    places = torch.zeros(40, 1, dtype=torch.long).index_fill(0, torch.tensor([30]), len(T))
    options = {"args": (SIGNALS, places), "chunk_size": 4, "compile": True}
    with pytest.raises(IndexError):
        least_squares_batch(lambda x, y, i: decay(x, y) + T[i], torch.ones_like(TRUTH), **options)
    assert compiler.calls


def test_a_float_that_goes_into_the_result(compiler):
    report = same_results(lambda x, y: decay(x, y) + (x.sum().item() - x.sum().detach()))
    assert "reads a value" in report.compile_note
    assert "Not compiled" in repr(report)
    assert not compiler.programs


def test_wrong_compiled_code_is_found_out(compiler):
    compiler.spoil = lambda results: [*results[:2], results[2] * 1.01, *results[3:]]
    assert "other losses" in same_results(decay).compile_note
