"""Runs whose states a release saves, beyond those of the registry.

Each sample is stopped when its state holds the record that it is named for. The problems draw
nothing, so they are the same in any torch.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import torch

from tests.helpers import F32, F64, leaf, rosenbrock, small_network
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton
from torch_guarded_agd.guarded.ledger import Ledger
from torch_guarded_agd.problems import Problem


class Sample(NamedTuple):
    """`holds` is a record's name, and the fields that it must have when the run is stopped."""

    make: Callable
    problem: Callable[[], Problem]
    holds: tuple[str, dict]
    context: Callable = nullcontext


def valley():
    x = leaf([-0.4, 0.3] * 3)
    return Problem([x], lambda: rosenbrock(x))


def offset_bowl(size):
    x, weights = leaf(torch.ones(size)), torch.linspace(1, 9, size, dtype=F64)
    return Problem([x], lambda: 1 + (weights * (x - 2).cosh()).sum())


def two_groups(make, params):
    bounds = {"lower": -0.6, "upper": torch.full((3,), 0.7, dtype=F64)}
    return make([{"params": params[:1], **bounds}, {"params": params[1:], "lower": -0.8}])


_FACTORS, _BOX = ("Choice", {"kind": 2}), ("Box", {})
_never_paid = partial(patch.object, Ledger, "is_paid", False)  # Healthy runs are seldom audited.

SAMPLES = {
    "bounds-AGD": Sample(partial(two_groups, GuardedAGD), small_network, _BOX),
    "bounds-QuasiNewton": Sample(partial(two_groups, GuardedQuasiNewton), small_network, _BOX),
    "bounds-LBFGS": Sample(partial(two_groups, LBFGS), small_network, _BOX),
    "bounds-full-matrix": Sample(partial(GuardedQuasiNewton, upper=0.9), valley, ("Dense", {})),
    "factors-AGD": Sample(GuardedAGD, partial(small_network, F32), _FACTORS),
    "factors-QuasiNewton": Sample(GuardedQuasiNewton, partial(small_network, F32), _FACTORS),
    "full-matrix": Sample(GuardedQuasiNewton, valley, ("Dense", {})),
    "LBFGS": Sample(partial(LBFGS, history_size=10), small_network, ("Pairs", {"count": 25})),
    "audit": Sample(GuardedAGD, small_network, ("UntilGuilty", {"t": 3}), _never_paid),
    "check-small": Sample(GuardedAGD, partial(offset_bowl, 5), ("Check", {"directions": 2})),
    "check-large": Sample(GuardedAGD, partial(offset_bowl, 20), ("Check", {"directions": 2})),
}

DISTRIBUTED = ("bounds-QuasiNewton", "factors-AGD")
"""These are also saved through torch.distributed.checkpoint, nested and flattened."""
