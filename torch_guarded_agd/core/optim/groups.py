"""Param groups that form one vector, and their options."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from operator import is_
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from ..options import PROCESS_GROUP, WEIGHT_DECAY, Rules, check_retry_on, unknown_options
from .bounds import NO_BOUND, checked_bounds
from .group import NEW_OPTIONS, Group

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]

PER_GROUP = (*NO_BOUND, "weight_decay")

_UNCHANGING = {bool, int, float, str, type(None)}
"""Options of these types need no second check while they are the same objects."""


def params_of(groups: Sequence[Mapping[str, Any]]) -> list[Tensor]:
    """The parameters of all groups."""
    return [param for group in groups for param in group["params"]]


def groups_in(saved: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Copies of the groups of a `state_dict`."""
    groups = saved.get("param_groups") or [{}]
    if not all(isinstance(group, dict) for group in groups):
        raise ValueError("This state is damaged: a param group is not a dict.")
    return [dict(group) for group in groups]


class JointGroups(Optimizer):
    """An optimizer whose groups share their options, apart from a few."""

    _RULES: ClassVar[Rules] = {}
    """The options that all groups share."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = ()
    """The options of this optimizer that may differ between groups."""

    _KEYS: ClassVar[Mapping[str, str]] = {}
    """For an option that a group holds under another key, that key."""

    def _name(self) -> str:
        return type(self).__name__

    def _rules(self) -> Rules:
        return self._RULES

    def _new_options(self) -> set[str]:
        return {*self._rules(), *self._PER_GROUP} & NEW_OPTIONS.keys()

    def _take_unsaved_options(self, groups: Iterable[dict[str, Any]]) -> None:
        """Move `retry_on` and `process_group` out of the groups, where skorch writes any option.

        They are objects, which a saved group cannot hold.
        """
        for group in groups:
            if "retry_on" in group:
                self._retry_on = check_retry_on(group.pop("retry_on"))
            if "process_group" in group:
                given = group.pop("process_group")
                self._process_group = PROCESS_GROUP.check("process_group", given)

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        rules = self._rules()
        self._refuse(values, values.keys() - rules.keys())
        return {key: rules[key].check(key, value) for key, value in values.items()}

    def _refuse(self, values: Mapping[str, Any], unknown: Container[str]) -> None:
        if given := {key: value for key, value in values.items() if key in unknown}:
            raise unknown_options(self._name(), given, [*self._rules(), *self._PER_GROUP])

    def _options(self, groups: list[dict[str, Any]] | None = None) -> dict[str, Any]:
        """The shared options as they stand in the groups, where the user may have edited them."""
        first, *rest = (
            {key: group[self._KEYS.get(key, key)] for key in self._rules()}
            for group in groups or self.param_groups
        )
        if not (known := vars(self).get("_known")) or not all(map(is_, first.values(), known[0])):
            known = [*first.values()], self._checked(first)
            self._known = known if _UNCHANGING.issuperset(map(type, known[0])) else None
        first = dict(known[1])
        for index, other in enumerate(rest, start=1):
            for key in (key for key in first if other[key] != first[key]):
                raise ValueError(
                    f"The groups differ in {key}: {key} is {other[key]!r} in group {index} but "
                    f"{first[key]!r} in group 0. All groups are optimized as one vector, so give "
                    f"them the same {key}."
                )
        return first

    def _per_group(self, group: Mapping[str, Any], index: int) -> dict[str, Any]:
        """The options that are a group's own, as types that any checkpoint can hold."""
        values = checked_bounds(group, index) if "lower" in self._PER_GROUP else {}
        if "weight_decay" not in group:
            return values
        return values | {"weight_decay": WEIGHT_DECAY.check("weight_decay", group["weight_decay"])}

    def _listed(self, group: Mapping[str, Any]) -> Group:
        return Group.of(group, self._new_options())

    def _loadable(self, saved: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Saved groups with their options checked. Those that they lack stay as they are."""
        if len(saved) != len(self.param_groups):
            return saved  # torch refuses this.
        groups = []
        for index, (group, own) in enumerate(zip(saved, self.param_groups, strict=True)):
            group = {key: own[key] for key in (*self._new_options(), *self._PER_GROUP)} | group
            if "compile" in own:  # It is a choice for this machine, so the saved one is ignored.
                group["compile"] = own["compile"]
            if missing := {*self._rules(), *self._KEYS.values(), "params"} - group.keys():
                raise ValueError(f"This state is damaged: group {index} lacks {sorted(missing)}.")
            groups.append(group | self._per_group(group | {"params": own["params"]}, index))
        self._options(groups)
        return groups
