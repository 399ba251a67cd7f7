"""Two gloo ranks on loopback, against one process. The ranks run `on_ranks.py` once for all."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict

from tests.devices.on_ranks import (
    FSDP_RUNS,
    ITERATIONS,
    METHODS,
    RESIDUAL_FITS,
    bounded,
    constrained_line,
    faulty,
    lbfgs_steps,
    line_errors,
    loss_on,
    network,
    operator_fit,
    outcome,
    residual_fit,
)
from tests.helpers import Counted, iterate
from torch_guarded_agd import GuardedQuasiNewton, lowest_curvature

pytestmark = [pytest.mark.slow, pytest.mark.timeout(200), pytest.mark.xdist_group("ranks")]
fsdp = pytest.mark.skipif(not FSDP_RUNS, reason="this torch cannot run FSDP2 on a CPU")
both_wrappers = pytest.mark.parametrize("wrapper", ["ddp", pytest.param("fsdp", marks=fsdp)])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.devices.on_ranks", str(rank), str(folder)],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        errors = [process.communicate(timeout=150)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], "\n".join(errors)
    return folder, errors, [torch.load(folder / f"{r}.pt", weights_only=False) for r in range(2)]


def agreed(job, *key):
    first, second = (results[key] for results in job[2])
    assert torch.equal(first["x"], second["x"])
    assert (first["calls"], first["loss"]) == (second["calls"], second["loss"])
    return first


def alone(make, closure_of, iterations):
    model = network()
    optimizer, closure = make(model.parameters()), closure_of(model)
    iterate(optimizer, closure, iterations)
    return outcome(model, optimizer, closure)


def whole_batch(model):
    def closure():
        loss = loss_on(model, slice(None))
        loss.backward()
        return loss

    return Counted(closure)


def assert_matches(result, expected):
    assert result["calls"] == expected["calls"]
    assert result["loss"] == pytest.approx(expected["loss"], rel=1e-6)
    assert torch.allclose(result["x"], expected["x"], rtol=0, atol=1e-6)


@both_wrappers
@pytest.mark.parametrize("method", METHODS)
def test_two_ranks_are_one_process(job, wrapper, method):
    expected = alone(METHODS[method], whole_batch, ITERATIONS.get(method, 15))
    assert_matches(agreed(job, "plain", wrapper, method), expected)


@fsdp
def test_fsdp_state_is_sharded_like_the_parameters(job):
    assert [results["plain", "fsdp", "agd"]["widths"] for results in job[2]] == [{10}, {3}]


@pytest.mark.parametrize(
    ("wrapper", "kind"),
    [("ddp", "nan"), ("ddp", "cholesky"), pytest.param("fsdp", "nan", marks=fsdp)],
)
def test_a_failure_on_one_rank_backs_both_off(job, wrapper, kind):
    expected = alone(GuardedQuasiNewton, lambda model: faulty(model, slice(None), kind), 10)
    assert_matches(agreed(job, "one_rank_fails", wrapper, kind), expected)


@both_wrappers
def test_ranks_validate_and_keep_time_alike(job, wrapper):
    result = agreed(job, "validated", wrapper)
    report, timed = result["validated"], result["timed"]
    assert (report.iterations, report.validation_error, report.terms) == (7, 4, {"rank": 0.5})
    assert (timed.iterations, timed.status.name) == (8, "BUDGET")
    expected = alone(partial(GuardedQuasiNewton, weight_decay=0.1), whole_batch, 4)
    assert result["loss"] == pytest.approx(expected["loss"], rel=1e-6)
    assert torch.allclose(result["x"], expected["x"], rtol=0, atol=1e-6)


@both_wrappers
def test_full_batch_weights_unequal_shards(job, wrapper):
    result = agreed(job, "unequal_chunks", wrapper)
    assert_matches(result, alone(GuardedQuasiNewton, whole_batch, 10))
    assert wrapper == "fsdp" or result["reductions"] == result["calls"]


@both_wrappers
@pytest.mark.parametrize("method", ["lanczos", "noise"])
def test_ranks_leave_a_saddle_together(job, wrapper, method):
    assert agreed(job, "random_directions", wrapper, method)["x"][:-1].norm() > 1e-2


@both_wrappers
@pytest.mark.parametrize("keys", ["nested", "flat"])
def test_distributed_checkpoint_resumes_exactly(job, wrapper, keys):
    uninterrupted = agreed(job, "plain", wrapper, "quasi-newton")
    assert torch.equal(agreed(job, "checkpointed", wrapper, keys)["x"], uninterrupted["x"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@fsdp
def test_a_sharded_checkpoint_is_refused_by_another_layout(job):
    model = network()
    _, state = get_state_dict(model, METHODS["quasi-newton"](model.parameters()))
    with pytest.raises(dcp.CheckpointException, match=r"Missing key.*shard 0 of 1"):
        dcp.load({"optimizer": state}, checkpoint_id=job[0] / "fsdp-nested")


def test_separate_problems_need_the_option(job):
    for rank, results in enumerate(job[2]):
        assert "process_group=False" in results["separate_problems",]["refusal"]
        assert results["separate_problems",]["ends"] == pytest.approx([1 + rank] * 2)


def test_a_raise_before_backward_says_why_it_cannot_be_retried(job):
    assert "without calling backward" in job[2][0]["raises_before_backward",]


@both_wrappers
@pytest.mark.parametrize("method", ["agd", "quasi-newton"])
def test_bounds_on_two_ranks_are_those_of_one_process(job, wrapper, method):
    model, result = network(), agreed(job, "with_bounds", wrapper, method)
    expected = bounded(model, whole_batch(model), method)
    assert_matches(result, expected)
    assert result["active"] == expected["active"] > 0


@pytest.mark.parametrize("how", ["validation", "no reshard"])
@fsdp
def test_fsdp_never_evaluates_stale_parameters(job, how):
    assert_matches(agreed(job, "kept_gathered", how), agreed(job, "plain", "fsdp", "agd"))


@fsdp
def test_one_shard_is_treated_as_more_shards_are(job):
    (value, refusal), model = job[2][0]["one_shard",], network()
    expected, _ = lowest_curvature(model.parameters(), lambda: loss_on(model, slice(None)))
    assert value == pytest.approx(expected, rel=1e-4)
    assert "make the loss NaN" in refusal


@fsdp
def test_bfloat16_compute_ends_at_its_precision(job):
    assert job[2][0]["bfloat16_compute",] == "PRECISION_LIMIT"


def test_millions_of_float32_parameters_start_and_are_copied_with_their_group(job):
    assert job[2][0]["many_parameters",] == 1


def test_a_python_infinity_on_one_rank_backs_both_off(job):
    assert agreed(job, "infinity_in_float32")["loss"] < loss_on(network(), slice(None))


def test_full_batch_with_a_static_graph(job):
    assert_matches(agreed(job, "static_graph"), alone(GuardedQuasiNewton, whole_batch, 10))


def test_a_raise_before_the_buffers_are_sent_is_refused(job):
    assert "broadcast_buffers=False" in job[2][0]["raises_before_the_buffers",]


def test_only_rank_0_draws_progress(job):
    assert ["call/s" in stderr for stderr in job[1]] == [True, False]


@pytest.mark.parametrize("size", RESIDUAL_FITS)
def test_gauss_newton_on_unequal_shares_is_one_process(job, size):
    assert_matches(agreed(job, "gauss_newton", *size), residual_fit(*size))


def test_an_operators_sketch_on_unequal_shares_is_that_of_one_process(job):
    assert_matches(agreed(job, "shared_operator"), operator_fit())


def test_the_ranks_data_are_one_set_for_the_covariance(job):
    torch.testing.assert_close(job[2][1]["shared_covariance",], line_errors())


@pytest.mark.parametrize("name", ["quasi-newton", "gauss-newton"])
def test_all_ranks_constraints_are_met(job, name):
    result, expected = agreed(job, "shared_constraints", name), constrained_line()
    reports = [results["shared_constraints", name]["report"] for results in job[2]]
    assert [report.status.name for report in reports] == ["CONVERGED"] * 2
    assert reports[0].violation == reports[1].violation < 1e-9
    torch.testing.assert_close(result["x"], expected["x"])
    prices = torch.cat([report.multipliers["nonnegative"] for report in reports]) / 2
    torch.testing.assert_close(
        prices, expected["report"].multipliers["nonnegative"], atol=1e-5, rtol=0
    )
    assert prices.any()


def test_sparse_steps_are_refused_by_name_and_the_fit_goes_on(job):
    for results in job[2]:
        (message,), loss = results["sparse_under_ddp",]
        assert "not supported under DistributedDataParallel" in message and loss < 1e-3


@fsdp
def test_gauss_newton_refuses_shards_by_name(job):
    assert "FSDP2" in job[2][0]["sharded_gauss_newton",]


@pytest.mark.parametrize("wrapper", ["ddp", "by hand", pytest.param("fsdp", marks=fsdp)])
def test_lbfgs_joins_the_ranks_if_the_closure_talks_to_them(job, wrapper):
    model = network()
    assert_matches(agreed(job, "lbfgs_together", wrapper), lbfgs_steps(model, whole_batch(model)))


def test_lbfgs_on_one_rank_does_not_wait_for_the_other(job):
    model = network()
    assert_matches(job[2][0]["lbfgs_on_rank_0",], lbfgs_steps(model, whole_batch(model)))


def test_the_rank_with_less_memory_sizes_the_history(job):
    assert [results["unequal_memory",] for results in job[2]] == [6, 6]


@both_wrappers
def test_a_compiled_model_is_compiled_once(job, wrapper):
    assert job[2][0]["compilations", wrapper] == [1] * 4


def test_compile_runs_eagerly_on_ranks_and_says_so(job):
    result = agreed(job, "asked_to_compile")
    assert "several ranks" in result["note"]
    assert result["warned"] == [True]
    assert torch.equal(result["x"], agreed(job, "plain", "ddp", "agd")["x"])
