"""A param group that lists the same keys in every release. Pickles name this module."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

NEW_OPTIONS = {
    "precondition": True,
    "certify_every": 1,
    "epsilon": None,
    "lower": None,
    "upper": None,
    "weight_decay": 0.0,
    "max_step": None,
    "compile": False,
}
"""Options that older states lack, with the value that a pickled optimizer gets. A `state_dict`
gets the value of the optimizer that loads it."""


class Group(dict[str, Any]):
    """An option that is newer than format 1 can always be read, but is listed only if it is set.

    torch.distributed.checkpoint loads a checkpoint only if that has each key that the group lists.
    """

    unset: Mapping[str, Any] = {}

    @classmethod
    def of(cls, values: Mapping[str, Any], new_options: set[str]) -> Group:
        """`values`, for an optimizer that has these of the new options."""
        group = values if isinstance(values, cls) else cls(values)
        group.unset = {key: NEW_OPTIONS[key] for key in new_options}
        group.drop_unset()
        return group

    def drop_unset(self) -> None:
        """Stop listing the new options that have their default."""
        for key, default in self.unset.items():
            if type(self[key]) is type(default) and self[key] == default:
                self.pop(key, None)

    def __missing__(self, key: str) -> Any:
        return self.unset[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self.unset

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(key, self.unset.get(key, default))
