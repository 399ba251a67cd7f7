"""The options that may differ between param groups."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..evaluation.penalty import Penalty
from ..options import WEIGHT_DECAY
from ..vectors.flat import FlatView
from .bounds import NO_BOUND, checked_bounds

PER_GROUP = (*NO_BOUND, "weight_decay")


def checked_per_group(
    group: Mapping[str, Any], index: int, names: Collection[str] = PER_GROUP
) -> dict[str, Any]:
    """Those of group `index` that are among `names`, as types that any checkpoint can hold."""
    values = {**checked_bounds(group, index), "weight_decay": _decay(group)} if names else {}
    return {name: values[name] for name in names}


def penalty_of(groups: Sequence[Mapping[str, Any]], flat: FlatView) -> Penalty:
    """The weight decay of all groups, for the parameters of `flat`."""
    decays = [_decay(group) for group in groups]
    if not any(decays):
        return Penalty()
    rates = {id(p): decay for g, decay in zip(groups, decays, strict=True) for p in g["params"]}
    return Penalty([rates[id(param)] for param in flat.params])


def _decay(group: Mapping[str, Any]) -> float | str:
    return WEIGHT_DECAY.check("weight_decay", group.get("weight_decay", 0.0))
