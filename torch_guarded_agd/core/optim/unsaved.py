"""The two options that are objects, and so cannot be saved in a param group."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

from torch.optim import Optimizer

from ..options import PROCESS_GROUP, check_retry_on
from ..vectors.ranks import GroupOption


class WithUnsavedOptions(Optimizer):
    """An optimizer that has `retry_on` and `process_group`. Copies and pickles keep them."""

    _retry_on: tuple[type[BaseException], ...]
    _process_group: GroupOption

    def _take_unsaved_options(self, groups: Iterable[dict[str, Any]]) -> None:
        """Remove them from `groups`, which is where skorch writes any option."""
        for group in groups:
            if "retry_on" in group:
                self._retry_on = check_retry_on(group.pop("retry_on"))
            if "process_group" in group:
                given = group.pop("process_group")
                self._process_group = PROCESS_GROUP.check("process_group", given)

    def __getstate__(self) -> dict[str, Any]:
        kept = {"_retry_on": self._retry_on, "_process_group": self._process_group}
        return super().__getstate__() | kept

    def __deepcopy__(self, memo: dict[int, Any]) -> WithUnsavedOptions:
        state = self.__getstate__()
        memo[id(self._process_group)] = self._process_group  # The copy talks to the same ranks.
        memo[id(self)] = twin = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin
