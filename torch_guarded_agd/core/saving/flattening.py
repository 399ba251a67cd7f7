"""The first param group of a `state_dict`, whose run stays one run when torch flattens it.

With `flatten_optimizer_state_dict=True`, torch.distributed.checkpoint does this:

    names = group.pop("params")
    for name in names:
        for key, value in group.items():
            flat[f"param_groups.{name}.{key}"] = value

That suits options, but would write the run once for each tensor. torch reads back only the values
of the first name, so the group lists the run for that name alone. In any other loop it is listed
each time, which costs space and loses nothing.

No plainer layout opens the released checkpoints. `load` refuses one that lacks a key of the new
optimizer, and those of format 2 have the run under the first name alone.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from functools import cache
from typing import Any

from ..internals import register_mapping
from .checkpoint import KEY


def first_group(values: dict[str, Any]) -> dict[str, Any]:
    """`values` as such a group; or as they are, if this torch could not look into one."""
    return SavedGroup(values) if _tell_torch() else values


class SavedGroup(dict[str, Any]):
    """A dict that hides the run from `items` while a loop is past the first of its popped names."""

    hides_run = False

    def pop(self, key: str, /, *default: Any) -> Any:
        value = super().pop(key, *default)
        named = key == "params" and isinstance(value, list) and value and isinstance(value[0], str)
        return _Names(value, self) if named else value

    def items(self) -> Any:
        if not self.hides_run:
            return super().items()
        return {key: self[key] for key in self if key != KEY}.items()

    def __reduce__(self) -> tuple[Any, ...]:
        """Saved as an OrderedDict: `weights_only=True` can build that, but not a `dict`."""
        return OrderedDict, (), None, None, iter(super().items())


class _Names(list[str]):
    """The names of a group's tensors. A loop over them tells the group how far it is."""

    def __init__(self, names: list[str], group: SavedGroup) -> None:
        super().__init__(names)
        self._group = group

    def __iter__(self) -> Iterator[str]:
        try:
            for name in super().__iter__():
                yield name
                self._group.hides_run = True
        finally:
            self._group.hides_run = False

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self[:],)


@cache
def _tell_torch() -> bool:
    """`full_state_dict=True` looks for tensors only in containers that a private registry knows."""
    return register_mapping(SavedGroup)
