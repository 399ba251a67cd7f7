"""What scripts read from the state of `LBFGS`, and what they do to the class."""

import copy
import pickle

import pytest
import torch

from tests.helpers import F64, START, bowl, gradient, leaf, state_bytes, through_file
from tests.lbfgs.test_lbfgs import EXACT, both, closure_of
from torch_guarded_agd import LBFGS, Status
from torch_guarded_agd.core.saving import checkpoint


@both
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("saved", [False, True])
def test_the_state_describes_the_last_move(make, saved):
    frozen, x = torch.zeros(2, dtype=F64), leaf(START)
    optimizer = make([frozen, x], max_iter=3)
    optimizer.step(closure_of(optimizer, lambda: bowl(x)))
    state = optimizer.state_dict()["state"][0] if saved else optimizer.state[frozen]
    before = x.detach() - (state["t"] * state["d"])[2:]
    assert state["prev_loss"] == pytest.approx(bowl(before).item())
    assert torch.allclose(state["prev_flat_grad"], torch.cat([frozen, gradient(bowl, before)]))
    assert not torch.equal(before, x)


@both
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_n_iter_counts_inside_the_closure(make):
    def loss():
        seen.append(optimizer.state[x]["n_iter"])
        return bowl(x)

    x, seen = leaf(START), []
    optimizer = make([x], max_iter=3, max_eval=30, line_search_fn="strong_wolfe")
    for _ in range(2):
        optimizer.step(closure_of(optimizer, loss))
    assert seen == sorted(seen)
    assert set(seen) == set(range(7))


def large(size=20_000):
    x, scales = leaf(torch.ones(size)), torch.logspace(0, 3, size, dtype=F64)
    return x, lambda: (scales * x.cumsum(0) ** 2).sum()


def test_a_state_holds_only_the_pairs_in_use():
    x, loss = large()
    optimizer = LBFGS([x], max_iter=3)
    optimizer.step(loss)
    assert state_bytes(optimizer) < 20 * x.nbytes
    assert len(pickle.dumps(optimizer.state_dict())) < 20 * x.nbytes


def test_a_state_that_the_closure_drops_is_neither_copied_nor_summed(monkeypatch):
    def closure():
        optimizer.state_dict()
        addresses.add(optimizer._keeper.driver.method.cheap.pairs.rows.data_ptr())
        return loss()

    (x, loss), addresses = large(), set()
    optimizer = LBFGS([x], max_iter=5)
    optimizer.step(loss)
    monkeypatch.delattr(checkpoint, "checksum")
    optimizer.step(closure)
    assert len(addresses) == 1


def test_a_state_that_the_closure_keeps_stays_a_snapshot_and_is_sealed_when_saved():
    def closure():
        states.append(optimizer.state_dict())
        files.append(through_file(states[-1]))
        return loss()

    (x, loss), states, files = large(), [], []
    optimizer = LBFGS([x], max_iter=6, history_size=2)
    optimizer.step(closure)
    (kept,), (written,) = (
        next(iter(state["state"][0]["run"].values())) for state in (states[4], files[4])
    )
    assert all(map(torch.equal, kept["tensors"], written["tensors"]))
    LBFGS([x]).load_state_dict(states[4])
    max(written["tensors"], key=torch.numel).neg_()
    with pytest.raises(ValueError, match="checksum"):
        LBFGS([x]).load_state_dict(files[4])


@pytest.mark.parametrize("size", [3000, 30_000])
def test_a_huge_history_stays_within_its_memory(size):
    x, loss = large(size)
    optimizer = LBFGS([x], history_size=50_000, max_iter=2, **EXACT)
    optimizer.step(loss)
    rows = optimizer._keeper.driver.method.cheap.pairs.rows
    assert len(rows) < size
    assert rows.nbytes <= max(48 * 2**20, 500 * x.nbytes)


def test_lr_0_stands_still_until_it_is_raised():
    x = leaf(START)
    optimizer = LBFGS([x], lr=0)
    optimizer.step(lambda: bowl(x))
    assert (x.tolist(), optimizer.done) == (START, False)
    assert "lr=0" in optimizer.report.message
    optimizer.param_groups[0]["lr"] = 1
    optimizer.step(lambda: bowl(x))
    assert bowl(x) < 1e-9


def test_an_infinite_tolerance_is_met_at_once():
    x = leaf(START)
    optimizer = LBFGS([x], tolerance_grad=torch.inf, tolerance_change=torch.inf)
    optimizer.step(lambda: bowl(x))
    assert (x.tolist(), optimizer.report.status) == (START, Status.CONVERGED)
    assert "tolerance_grad=inf" in optimizer.report.message
    LBFGS([x]).load_state_dict(through_file(optimizer.state_dict()))


@pytest.mark.parametrize("name", ["_add_grad", "_gather_flat_grad", "_directional_evaluate"])
def test_an_overridden_helper_is_named(name):
    x = leaf(START)
    patched = LBFGS([x])
    setattr(patched, name, lambda *_: None)
    for optimizer in (type("Own", (LBFGS,), {name: lambda *_: None})([x]), patched):
        with pytest.raises(TypeError, match=name):
            optimizer.step(lambda: bowl(x))
    assert x.tolist() == START


@pytest.mark.parametrize("place", ["argument", "group", "edited group", "copy", "pickle"])
def test_retry_on(place):
    def closure():
        assert x.item() > 0.9
        return (x - 1).square().sum() + 10

    option = {"retry_on": AssertionError}
    group = {"params": [leaf([1.2])]} | (option if place == "group" else {})
    optimizer = LBFGS([group], **({} if "group" in place else option))
    if place == "edited group":
        optimizer.param_groups[0] |= option
    if place in ("copy", "pickle"):
        duplicate = copy.deepcopy if place == "copy" else lambda o: pickle.loads(pickle.dumps(o))
        optimizer = duplicate(optimizer)
    (x,) = optimizer.param_groups[0]["params"]
    optimizer.step(closure)
    assert x.item() == pytest.approx(1)
    assert "retry_on" not in through_file(optimizer.state_dict())["param_groups"][0]


def test_precondition_can_be_switched_off():
    def vectors(**options):
        x, loss = large()
        (optimizer := LBFGS([x], max_iter=3, **options)).step(loss)
        return state_bytes(optimizer) // x.nbytes

    assert vectors(precondition=False) < vectors()
