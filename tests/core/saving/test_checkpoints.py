"""What earlier releases saved still opens, whole, and resumes. The files are never rewritten.

A file holds states of one registry entry, taken in the middle of each kind of work.
"""

import json
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from tests.helpers import inverse_hessian, iterate, leaf, small_network, tensors_in, wavy
from tests.registry import ENDS, REGISTRY
from tests.released import interface
from tests.released.record import holder, records_in
from tests.released.samples import SAMPLES, results
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Report, Status, minimize
from torch_guarded_agd.core.record import decode
from torch_guarded_agd.core.saving.checkpoint import FORMAT, migrate, unseal

ENTRIES = {entry.name: entry for entry in REGISTRY}
FOLDER = Path(__file__).parents[2] / "checkpoints"

MEASURED_AFRESH = ("sensitivity", "lopsided", "measured_iteration")  # By each check of an ending.
IN_THE_RUN = ("grad_noise", "measured_norm")
IN_ALPHA = (
    "M",
    "least_M",
    "owed",
    "defaults",
    "length",
)  # The ledger's α now stands for all of these.


def files(pattern):
    paths = sorted(FOLDER.glob(f"format-*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("file", paths, ids=lambda p: p.relative_to(FOLDER).as_posix())


def opened(value):
    """A state with each sealed run as plain records."""
    if isinstance(value, dict) and "@rows" in value:
        return decode(value, "cpu")
    if isinstance(value, dict):
        value = unseal(value) if "text" in value else value
        return {key: opened(value[key]) for key in value.keys() - {"text", "tensors", "checksum"}}
    return [opened(item) for item in value] if isinstance(value, (list, tuple)) else value


def format_1_H(metric):
    size = metric["size"]
    Q, M = metric["Q"][:size], metric["M"][:size, :size]
    return metric["gamma"] * (torch.eye(Q.shape[1], dtype=Q.dtype) - Q.T @ Q) + Q.T @ M @ Q


def holds(now, then):
    """Whether each value of the old state is in the new one: under its name, or under a new one."""
    if isinstance(then, dict) and then.get("@type") == "SelfScaledBFGS":
        kept = {key: then[key] for key in ("scaled", "failed", "fall", "search")}
        same_H = torch.allclose(inverse_hessian(decode(now, "cpu")), format_1_H(then["metric"]))
        return same_H and now["scaling"]["shortness"] == then["shortness"] and holds(now, kept)
    if isinstance(then, dict) and isinstance(then.get("mark"), dict):
        then = then | {"mark": then["mark"]["f"]}  # Of that point, only the loss is still used.
    if isinstance(then, dict) and "owed" in then:  # The guard's round is now in a race.
        now = now | {"audit": now["audit"] and now["audit"]["round"]}
    if isinstance(then, dict) and "retreated" in then:  # A check under way begins again.
        of_the_check = {"moved", "retreated", "check", "checked_grad"}
        then = {key: then[key] for key in then.keys() - of_the_check}
    if isinstance(then, dict) and then.get("@type") == "Monitor":
        then = {key: then[key] for key in then.keys() - {"check", "diagnosis"}}  # They begin again.
        now = now | now["progress"]
    if isinstance(then, dict) and then.get("@type") == "Run":
        now = now | now["findings"] | {"decay": now["findings"]["weight_decay"]}
        now = now | {"rounding": now["rounding"] | {key: now[key] for key in IN_THE_RUN}}
        now |= {"box": now["bounds"] if now["bounds"]["@type"] == "Box" else None}
    if isinstance(then, dict) and then.get("@type") == "Geometry" and not then.get("units"):
        return now == {"@type": "Geometry"}
    if isinstance(then, dict):
        renamed = [now[key] for key in now.keys() - then.keys()]
        return all(
            any(holds(value, then[key]) for value in ([now[key]] if key in now else renamed))
            for key in then.keys() - {"format", "@type", "setup", *MEASURED_AFRESH, *IN_ALPHA}
        )
    if isinstance(then, (list, tuple)):
        return all(holds(*pair) for pair in zip(now, then, strict=True))
    if isinstance(then, torch.Tensor):
        return now.shape == then.shape and torch.allclose(now, then, 0, 0, equal_nan=True)
    return type(now) is type(then) and (now == then or (now != now and then != then))


def accuracy(groups):
    """Another processor may sum a float32 loss in another order."""
    return 1e-5 if groups[0]["params"][0].dtype == torch.float32 else 1e-6


def true_loss(optimizer, closure):
    """What `report.loss` should be, by a new optimizer with the same options."""
    groups = [
        {"params": group["params"], "weight_decay": group.get("weight_decay", 0)}
        for group in optimizer.param_groups
    ]
    for group in (group for group in groups if group["weight_decay"] == "auto"):
        group["weight_decay"] = optimizer.report.weight_decay
    if "robust" in (first := optimizer.param_groups[0]):
        new = GuardedGaussNewton(groups, robust=first["robust"], robust_scale=first["robust_scale"])
    else:
        new = GuardedQuasiNewton(groups)
    return pytest.approx(minimize(new, closure, max_evals=1).loss, rel=accuracy(groups))


def assert_opens_whole(optimizer, saved, loss):
    optimizer.load_state_dict(saved["state"])
    state = optimizer.state_dict()
    assert f"'format': {FORMAT}, 'optimizer'" in repr(state)
    assert holds(opened(state), opened(saved["state"]))
    assert optimizer.report.evaluations == saved["evaluations"]
    assert optimizer.report.loss == true_loss(optimizer, loss)


def test_each_guarded_optimizer_has_one():
    names = {file.stem for file in FOLDER.glob("format-1/*.pt")}
    assert names >= {"GuardedAGD", "GuardedQuasiNewton", "paper", "theory-L2", "theory-L3"}


@files("*.pt")
def test_a_released_state_resumes(file):
    make = ENTRIES[file.stem]
    for saved in torch.load(file, weights_only=True):
        x = leaf(saved["x"][0] if isinstance(saved["x"], list) else saved["x"])
        optimizer = make([x])
        assert_opens_whole(optimizer, saved, lambda x=x: wavy(x))

        report = minimize(
            optimizer, lambda x=x: wavy(x), max_evals=20 if ENDS in make.exempt else 9999
        )
        assert report.status is (Status.BUDGET if ENDS in make.exempt else Status.CONVERGED)
        assert report.evaluations > saved["evaluations"]


@files("network/*.pt")
def test_a_networks_state_resumes_with_its_curvature(file):
    for saved in torch.load(file, weights_only=True):
        network = small_network()
        for param, value in zip(network.params, saved["x"], strict=True):
            param.data.copy_(value)
        optimizer = ENTRIES[file.stem](network.params)
        assert_opens_whole(optimizer, saved, network.loss)

        before = minimize(optimizer, network.loss, max_evals=1)
        assert optimizer.param_groups[0]["lr"] == saved["state"]["param_groups"][0]["lr"]
        optimizer.param_groups[0]["tol"] = 1e-4
        assert iterate(optimizer, network.loss, 30).loss < before.loss


@files("pickled/*.pickle")
def test_a_released_pickle_resumes(file):
    saved = pickle.loads(file.read_bytes())
    assert isinstance(saved["report"], Report)
    assert saved["running"].report == saved["report"]
    assert "closure calls" in str(saved["report"])
    for optimizer in (saved["fresh"], saved["running"]):
        assert type(optimizer) is type(ENTRIES[file.stem]([leaf([0.0])]))
        (x,) = optimizer.param_groups[0]["params"]
        before = optimizer.report.evaluations
        optimizer.step(lambda x=x: wavy(x))
        assert optimizer.report.evaluations > before
        assert optimizer.report.loss == wavy(x).item()
    assert saved["running"]._retry_on == (ZeroDivisionError,)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["GuardedAGD", "GuardedQuasiNewton"])
def test_a_released_state_loads_through_distributed_checkpoint(name, tmp_path):
    saved = torch.load(FOLDER / "format-1" / "network" / f"{name}.pt", weights_only=True)[-1]
    groups = {"param_groups": saved["state"]["param_groups"]}
    dcp.save(groups, checkpoint_id=tmp_path)
    optimizer = ENTRIES[name](small_network().params)
    groups = {"param_groups": optimizer.state_dict()["param_groups"]}
    dcp.load(groups, checkpoint_id=tmp_path)
    optimizer.load_state_dict({"state": {}, **groups})
    assert optimizer.report.evaluations == saved["evaluations"]
    assert optimizer.param_groups[0]["precondition"] is True


def restored(name, saved):
    problem = SAMPLES[name].problem()
    for param, value in zip(problem.params, saved["x"], strict=True):
        param.data.copy_(value)
    return problem


def assert_goes_on(name, optimizer, problem):
    before = optimizer.report
    assert before.loss == true_loss(optimizer, problem.loss)
    seen = []

    def watch(report):
        seen.append(report)
        return len(seen) == 20

    after = SAMPLES[name].run(optimizer, problem, callback=watch)
    assert after.iterations > before.iterations
    if name == "diagnosis":
        assert (after.status, "not smooth" in after.message) == (Status.STALLED, True)
    else:
        assert seen[-1].loss < before.loss or after.status is Status.CONVERGED


@files("samples/*.pt")
def test_a_samples_state_resumes(file):
    saved = torch.load(file, weights_only=True)
    problem = restored(file.stem, saved)
    optimizer = SAMPLES[file.stem].make(problem.params)
    assert_opens_whole(optimizer, saved, problem.loss)
    assert_goes_on(file.stem, optimizer, problem)


@files("samples/*.pickle")
def test_a_samples_pickle_resumes(file):
    optimizer, report = pickle.loads(file.read_bytes())
    saved = torch.load(file.with_suffix(".pt"), weights_only=True)
    assert optimizer.report == report
    assert holds(opened(optimizer.state_dict()), opened(saved["state"]))
    problem = restored(file.stem, saved)
    params = iter(problem.params)
    for group in optimizer.param_groups:
        group["params"] = [next(params) for _ in group["params"]]
    assert_goes_on(file.stem, optimizer, problem)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@files("samples/*/.metadata")
def test_a_samples_distributed_checkpoint_resumes(file):
    name, _, keys = file.parent.name.rpartition("-")
    saved = torch.load(file.parents[1] / f"{name}.pt", weights_only=True)
    problem = restored(name, saved)
    model, optimizer = holder(problem.params), SAMPLES[name].make(problem.params)
    options = StateDictOptions(flatten_optimizer_state_dict=keys == "flattened")
    state = get_optimizer_state_dict(model, optimizer, options=options)
    dcp.load(state, checkpoint_id=file.parent)
    set_optimizer_state_dict(model, optimizer, state, options=options)
    assert holds(opened(optimizer.state_dict()), opened(saved["state"]))
    assert_goes_on(name, optimizer, problem)


ADDED_SINCE = {"format-3": ("covariance", "degrees_of_freedom")}
"""Fields that the results of that release never held."""


@files("results/*.pickle")
def test_a_released_result_has_all_that_a_new_one_has(file):
    (old, printed), new = pickle.loads(file.read_bytes()), results()[file.stem]
    assert (type(old), str(old)) == (type(new), printed)
    for name in (name for name in dir(new) if not name.startswith("_")):
        then, now = getattr(old, name), getattr(new, name)
        if name in ADDED_SINCE[file.parent.parent.name]:
            assert then is None, name
        elif tensors_in(now) and name not in ("evaluations", "grad_norm"):
            torch.testing.assert_close(then, now, equal_nan=True, atol=1e-6, rtol=1e-5)
        elif not (tensors_in(now) or callable(now)):
            assert then == now, name


@files("records.json")
def test_every_released_record_migrates_to_one_of_todays(file):
    """This fails if a record or a field is renamed, added or removed without a migration."""
    states = [torch.load(path, weights_only=True) for path in sorted(file.parent.rglob("*.pt"))]
    samples = {record["@type"]: record for record in records_in(opened(states))}
    today, number = interface.records(), int(file.parent.name.removeprefix("format-"))
    for name, fields in json.loads(file.read_text("utf-8"))["records"].items():
        if name == "Check" and number < 3:  # The monitor's migration drops it.
            continue
        if name == "Rounding" and number < 3:  # The run's migration takes two of its fields.
            migrated = migrate(samples["Run"], number)["rounding"]
        else:
            migrated = migrate(samples.get(name, {"@type": name, **dict.fromkeys(fields)}), number)
        assert migrated.keys() - {"@type"} == set(today[migrated["@type"]]), name


def test_loading_leaves_the_old_state_as_it_was():
    path = FOLDER / "format-1" / "paper.pt"
    saved, untouched = (torch.load(path, weights_only=True)[-1] for _ in range(2))
    ENTRIES["paper"]([leaf(saved["x"])]).load_state_dict(saved["state"])
    assert repr(saved) == repr(untouched)
