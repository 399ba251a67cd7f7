"""Calling the user's callback, and noticing what it has done to the optimizer."""

from __future__ import annotations

from collections.abc import Callable

from ..core.optim.owner import RunOwner
from ..core.report import Report

_READ_ONCE = (
    *("lower", "upper", "max_step", "tol", "weight_decay"),
    *("robust", "robust_scale", "compile"),
)
"""Options that may change between steps. One `minimize` is like one step."""


def asks_to_stop(callback: Callable[[Report], object], owner: RunOwner) -> bool:
    """Freezing a parameter counts as a change of the loss. An edited option gets a warning."""
    options, trained = _options(owner), _trained(owner)
    try:
        stops = bool(callback(owner.report))
    except StopIteration:  # SciPy's convention.
        stops = True
    if _trained(owner) != trained:
        owner.loss_changed()
    for (name, old), (_, new) in zip(options, _options(owner), strict=False):
        is_same = old is new or (
            type(old) is type(new) and isinstance(old, (float, str, dict)) and old == new
        )
        if not (is_same or stops):
            owner._keeper.warn_once(
                "edited",
                f"The callback has edited {name}, which minimize reads only when it starts. To use "
                "the new value, return True from the callback and call minimize again.",
            )
    return stops


def _options(owner: RunOwner) -> list[tuple[str, object]]:
    found = [(name, group.get(name)) for group in owner.param_groups for name in _READ_ONCE]
    return [(name, dict(own) if isinstance(own, dict) else own) for name, own in found]


def _trained(owner: RunOwner) -> list[bool]:
    return [param.requires_grad for group in owner.param_groups for param in group["params"]]
