"""`flatten_optimizer_state_dict=True` stores the run once, and takes nothing else away."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.utils._pytree import tree_map_only, tree_map_with_path

from tests.helpers import iterate, small_network, tensors_in
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton
from torch_guarded_agd.classic import NonlinearCG
from torch_guarded_agd.core.saving import flattening

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
each = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, NonlinearCG])
FLAT = StateDictOptions(flatten_optimizer_state_dict=True)


def build(make, layout="plain", width=4):
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(width, width) for _ in range(5)))
    inputs = torch.randn(20, width)
    if layout == "tied":
        model[3].weight = model[0].weight
    if layout == "frozen":
        model[0].weight.requires_grad_(False)
    params = list(model.parameters())
    groups = [{"params": params[5:]}, {"params": params[:5]}] if layout == "groups" else params
    return model, make(groups), lambda: (model(inputs) - inputs.sin()).square().mean()


def load(model, optimizer, folder):
    saved = get_optimizer_state_dict(model, optimizer, options=FLAT)
    dcp.load(saved, checkpoint_id=folder)
    set_optimizer_state_dict(model, optimizer, saved, options=FLAT)


def torch_unflattens_tied_weights():
    model, adam, _ = build(torch.optim.Adam, "tied")
    flat = get_optimizer_state_dict(model, adam, options=FLAT)
    try:
        set_optimizer_state_dict(model, adam, flat, options=FLAT)
    except KeyError:
        return False
    return True


@each
@pytest.mark.parametrize("layout", ["plain", "tied", "frozen", "groups"])
def test_a_flattened_state_holds_one_run_and_resumes(make, layout, tmp_path):
    if layout == "tied" and not torch_unflattens_tied_weights():
        pytest.skip("this torch cannot load a flattened state of tied weights, even for Adam")
    (model, source, loss), (twin, optimizer, twin_loss) = build(make, layout), build(make, layout)
    iterate(source, loss, 3)
    flat = get_optimizer_state_dict(model, source, options=FLAT)
    assert sum(key.endswith(".run") for key in flat) == 1
    assert sum(key.endswith(".max_iter") for key in flat) == len(list(model.parameters()))
    dcp.save(flat, checkpoint_id=tmp_path)

    twin.load_state_dict(model.state_dict())
    load(twin, optimizer, tmp_path)
    assert iterate(optimizer, twin_loss, 3) == iterate(source, loss, 3)
    assert all(map(torch.equal, twin.parameters(), model.parameters()))


def test_flattening_adds_little_to_the_files(tmp_path):
    model, optimizer, loss = build(GuardedAGD, width=100)
    iterate(optimizer, loss, 3)
    sizes = []
    for name, options in {"nested": None, "flat": FLAT}.items():
        saved = get_optimizer_state_dict(model, optimizer, options=options)
        dcp.save(saved, checkpoint_id=tmp_path / name)
        sizes.append(sum(file.stat().st_size for file in (tmp_path / name).iterdir()))
    assert sizes[1] < 1.2 * sizes[0]


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
def test_a_released_state_with_a_run_for_each_tensor_still_loads(make, tmp_path):
    folder = Path(__file__).parents[2] / "checkpoints" / "format-1" / "network"
    released = torch.load(folder / f"{make.__name__}.pt", weights_only=True)[-1]
    model = nn.ParameterList(small_network().params)
    writer = make(model.parameters())
    writer.state_dict = lambda: released["state"]
    flat = get_optimizer_state_dict(model, writer, options=FLAT)
    assert sum(key.endswith(".run") for key in flat) == len(model)
    dcp.save(flat, checkpoint_id=tmp_path)

    optimizer = make(model.parameters())
    load(model, optimizer, tmp_path)
    assert optimizer.report.evaluations == released["evaluations"]


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("carry", [through_a_file, copy.deepcopy])
@pytest.mark.parametrize("loop", [list, any])  # `any` leaves the loop early.
def test_a_loop_over_the_popped_names_leaves_the_group_whole(loop, carry):
    model, source, loss = build(GuardedAGD)
    iterate(source, loss, 3)
    saved = get_optimizer_state_dict(model, source)
    group = saved["param_groups"][0]
    names = group.pop("params")
    loop(name.startswith("1") for name in names)
    assert "run" in dict(group.items())
    assert b"torch_guarded_agd" not in pickle.dumps([group, names])

    group["params"] = list(names)
    optimizer = GuardedAGD(model.parameters())
    set_optimizer_state_dict(model, optimizer, carry(saved))
    assert optimizer.report == source.report


def test_torch_finds_the_tensors_in_the_group():
    _, optimizer, loss = build(GuardedAGD)
    iterate(optimizer, loss, 3)
    saved = optimizer.state_dict()
    moved = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), saved)
    assert {tensor.device.type for tensor in tensors_in(moved)} == {"meta"}
    paths = tree_map_with_path(lambda path, _: path, saved)
    assert paths["param_groups"][0]["max_iter"][-1].key == "max_iter"


def test_a_torch_without_that_registry_gets_a_plain_group(monkeypatch):
    monkeypatch.delattr("torch.utils._pytree.register_pytree_node")
    monkeypatch.setattr(flattening, "_tell_torch", flattening._tell_torch.__wrapped__)
    model, source, loss = build(GuardedAGD)
    iterate(source, loss, 3)
    saved, optimizer = source.state_dict(), GuardedAGD(model.parameters())
    assert type(saved["param_groups"][0]) is dict
    optimizer.load_state_dict(saved)
    assert optimizer.report == source.report
