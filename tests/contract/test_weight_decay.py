"""`weight_decay` as a number."""

import pickle

import pytest
import torch

from tests.helpers import F32, F64, START, bowl, leaf, through_file
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, classic, minimize

takers = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS, GuardedAGD.paper])


def distance(*tensors):
    return sum((tensor - 3).abs().square().sum() for tensor in tensors) / 2


@takers
@pytest.mark.parametrize("dtype", [F32, F64, torch.complex128])
def test_each_group_has_its_own_penalty(make, dtype):
    a, b, c, unused = (leaf([1.0, 2.0], dtype) for _ in range(4))
    groups = [{"params": [a, unused]}, {"params": [b], "weight_decay": 2}]
    optimizer = make([*groups, {"params": [c], "weight_decay": 0}], weight_decay=0.5)
    assert optimizer.step(lambda: distance(a, b, c)).item() == 7.5
    report = minimize(optimizer, lambda: distance(a, b, c))
    assert torch.cat([a, b, c]).real.tolist() == pytest.approx([2, 2, 1, 1, 3, 3], rel=1e-3)
    assert report.loss == pytest.approx(5 + 0.5 / 2 * 8 + 2 / 2 * 2, rel=1e-5)
    assert unused.tolist() == [1, 2]
    assert report.weight_decay is None


@takers
def test_the_iterates_are_those_of_a_penalty_in_the_closure(make):
    x, y = leaf(START), leaf(START)
    minimize(make([x], weight_decay=0.25), lambda: bowl(x), max_evals=8)
    minimize(make([y]), lambda: bowl(y) + y @ y / 8, max_evals=8)
    torch.testing.assert_close(x, y)


@takers
def test_it_is_saved_and_can_be_edited(make):
    x = leaf([0.0])
    optimizer = make([x], weight_decay=2)
    minimize(optimizer, lambda: distance(x))
    assert pickle.loads(pickle.dumps(optimizer)).param_groups[0]["weight_decay"] == 2
    loaded = make([x])
    assert loaded.param_groups[0]["weight_decay"] == 0
    loaded.load_state_dict(through_file(optimizer.state_dict()))
    assert minimize(loaded, lambda: distance(x)).loss == pytest.approx(3)
    loaded.param_groups[0]["weight_decay"] = 0.5
    assert minimize(loaded, lambda: distance(x)).status is Status.CONVERGED
    assert x.item() == pytest.approx(2)


@takers
@pytest.mark.parametrize("value", [-1, float("nan"), "strong", None, True, torch.ones(2)])
def test_a_bad_value_is_named(make, value):
    x = leaf(START)
    with pytest.raises(ValueError, match="weight_decay must be"):
        make([x], weight_decay=value)
    optimizer = make([x])
    optimizer.param_groups[0]["weight_decay"] = value
    with pytest.raises(ValueError, match="weight_decay must be"):
        optimizer.step(lambda: bowl(x))
    assert x.tolist() == START


def test_a_classic_method_says_what_to_do():
    with pytest.raises(TypeError, match="Add the penalty to the loss"):
        classic.Newton([leaf(START)], weight_decay=0.1)


def test_it_holds_with_bounds_and_when_maximising():
    x = leaf([0.0, 0.0])
    optimizer = LBFGS([x], maximize=True, weight_decay=2, upper=torch.tensor([0.5, 9]))
    report = minimize(optimizer, lambda: -distance(x))
    assert x.tolist() == pytest.approx([0.5, 1])
    assert report.loss == pytest.approx(-distance(x).item() - 1.25)


def test_the_curvature_includes_it():
    x = leaf([0.0])
    optimizer = GuardedQuasiNewton([x], weight_decay=3, second_order=True)
    assert minimize(optimizer, lambda: x.cos().sum()).lowest_curvature == pytest.approx(2)


def test_lbfgs_leaves_out_the_decay_of_another_optimizers_groups():
    x = leaf([0.0])
    adam = torch.optim.AdamW([x], lr=1, weight_decay=0.5)
    minimize(LBFGS(adam.param_groups), lambda: distance(x))
    assert x.item() == pytest.approx(3)
    assert adam.param_groups[0]["weight_decay"] == 0.5


def test_a_backward_pass_between_steps_is_not_taken_for_accumulation():
    x = leaf(START)
    optimizer = GuardedAGD([x], weight_decay=5, max_iter=2)
    for _ in range(3):
        optimizer.zero_grad()
        bowl(x).backward()
        optimizer.step(lambda: bowl(x))
    assert optimizer.report.iterations == 6
