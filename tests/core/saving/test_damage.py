"""A damaged state is refused, with the optimizer unchanged, or else it runs correctly."""

import math
import random
from pathlib import Path

import pytest
import torch

from tests.helpers import START, iterate, leaf, tensors_in, wavy
from tests.registry import REGISTRY, every
from torch_guarded_agd import GuardedQuasiNewton
from torch_guarded_agd.core.record import map_tensors

MISSING = object()
RELEASED = Path(__file__).parents[2] / "checkpoints" / "format-1"


def places(value, path=()):
    """The path to each field, at any depth."""
    if isinstance(value, (dict, list, tuple)):
        for key in value if isinstance(value, dict) else range(len(value)):
            if not isinstance(value, tuple):
                yield (*path, key)
            yield from places(value[key], (*path, key))


def damages(value):
    yield from (MISSING, *(() if value is None else ("garbage",)))
    if isinstance(value, str) and value.startswith("{"):  # The text of a run: alter a digit.
        yield value.replace("1", "2", 1)
    if isinstance(value, float) and not math.isnan(value):
        yield math.nan
    if isinstance(value, torch.Tensor) and value.numel() > 1:
        yield from (value[..., :-1], value.half(), value * math.nan)


def damaged_copies(state, generator):
    """One damage for each field."""
    for path in places(state["param_groups"]):
        copy = map_tensors(state, lambda tensor: tensor)
        parent = copy["param_groups"]
        for key in path[:-1]:
            parent = parent[key]
        damage = generator.choice(list(damages(parent[path[-1]])))
        if damage is MISSING:
            del parent[path[-1]]
        else:
            parent[path[-1]] = damage
        yield path, copy


def assert_refused_or_correct(make, start, state, harmless=()):
    def outcome(optimizer):
        (x,) = optimizer.param_groups[0]["params"]
        return iterate(optimizer, lambda: wavy(x), 2).loss

    reference, untouched = make([leaf(start)]), make([leaf(start)])
    reference.load_state_dict(state)
    expected, before, refused = outcome(reference), repr(untouched.state_dict()), 0
    for path, damaged in damaged_copies(state, random.Random(0)):
        if path[-1] in harmless:
            continue
        try:
            untouched.load_state_dict(damaged)
        except ValueError:
            refused += 1
            assert untouched._keeper.driver is None, path
        else:
            assert outcome(untouched) == expected, str(path)
            untouched = make([leaf(start)])
    assert repr(untouched.state_dict()) == before
    assert refused > 10


@every(long=True)
def test_each_field_of_each_state(make):
    x = leaf(START)
    optimizer = make([x])
    iterate(optimizer, lambda: wavy(x), 3)
    assert_refused_or_correct(make, x.detach(), optimizer.state_dict())


@pytest.mark.parametrize("name", ["GuardedAGD", "GuardedQuasiNewton", "TrustRegion"])
def test_each_field_of_a_released_state(name):
    """Format 1 has no checksum, and any text is a possible message."""
    make = next(entry for entry in REGISTRY if entry.name == name)
    saved = torch.load(RELEASED / f"{name}.pt", weights_only=True)[-1]
    start = saved["x"][0] if isinstance(saved["x"], list) else saved["x"]
    assert_refused_or_correct(make, start, saved["state"], harmless=("message", "failure"))


@pytest.mark.parametrize(
    "damage",
    [torch.neg, lambda v: v.flip(0), lambda v: v * v.new_tensor([-1, -1, 1, 1])],
    ids=["negated", "reversed", "two signs"],
)
def test_changes_that_cancel_in_a_sum_are_noticed(damage):
    x = leaf(START)
    iterate(optimizer := GuardedQuasiNewton([x]), lambda: wavy(x), 3)
    state = optimizer.state_dict()
    vectors = [t for t in tensors_in(state) if t.shape == (4,) and not torch.equal(t, damage(t))]
    assert len(vectors) > 2
    for vector in vectors:
        with pytest.raises(ValueError, match="checksum"):
            optimizer.load_state_dict(
                map_tensors(state, lambda t, vector=vector: damage(t) if t is vector else t)
            )
