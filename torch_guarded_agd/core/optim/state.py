"""Saving, loading and copying an optimizer.

Its own work is done in hooks that run innermost, so the user's hooks see what they see in torch.
"""

from __future__ import annotations

from typing import Any

from ..saving import checkpoint
from ..saving.flattening import first_group
from .driver import Driver
from .group import NEW_OPTIONS, Group
from .groups import JointGroups
from .keeper import Keeper
from .per_group import checked_per_group


class SavedGroups(JointGroups):
    """Param groups whose run can be saved and resumed."""

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of the run on the host, which `torch.load(weights_only=True)` can read."""
        with (
            self.register_state_dict_pre_hook(lambda _: self._tidy()),
            self.register_state_dict_post_hook(lambda _, saved: self._seal(saved), prepend=True),
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a saved run. State that does not fit raises ValueError and changes nothing."""
        driver: Driver | None = None

        def take_run(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            nonlocal driver
            groups = saved.get("param_groups") or [{}]
            if not all(isinstance(group, dict) for group in groups):
                raise ValueError("This state is damaged: a param group is not a dict.")
            first = dict(groups[0])
            packed = first.pop(checkpoint.KEY, None)
            driver, new = self._keeper.unpack(self._params(), packed)
            groups = [first, *groups[1:]]
            if len(new) == len(groups):
                groups = [options | group for options, group in zip(new, groups, strict=True)]
            return {"state": {}, "param_groups": self._loadable(groups)}

        def adopt(_: object) -> None:
            self._keeper.driver = driver
            self._show_step_size()
            self._pack()

        with (
            self.register_load_state_dict_pre_hook(take_run),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._tidy()
        return super().__getstate__() | {"_built": self._built, "_warned": self._keeper.warned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable")  # torch's own addition, and no option here.
        for key in self._new_options():
            self.defaults.setdefault(key, NEW_OPTIONS[key])
        self.param_groups = [self._listed(group) for group in self.param_groups]
        self._fill_state()
        if packed := self.param_groups[0].get(checkpoint.KEY):  # `load_state_dict` has none here.
            self._keeper = Keeper(self._name(), warned=vars(self).pop("_warned", frozenset()))
            self._keeper.driver, _ = self._keeper.unpack(self._params(), packed)
            self._pack()

    def _tidy(self) -> None:
        self._take_unsaved_options(self.param_groups)
        self.param_groups[:] = [self._listed(group) for group in self.param_groups]
        self._fill_state()
        self._pack()

    def _listed(self, group: dict[str, Any]) -> Group:
        return Group.of(group, self._new_options())

    def _seal(self, saved: dict[str, Any]) -> dict[str, Any]:
        del saved["param_groups"][0][checkpoint.KEY]
        # torch.distributed.checkpoint would lose the options that a new optimizer does not list.
        new = [{key: group[key] for key in self._new_options()} for group in self.param_groups]
        saved, new = self._keeper.snapshots.take([saved, new], lend=False)
        run = {checkpoint.KEY: self._keeper.seal(self._params(), new)}
        saved["param_groups"][0] = first_group(saved["param_groups"][0] | run)
        return saved

    def _loadable(self, saved: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Saved groups with their options checked. Those that a release lacked stay as they are."""
        if len(saved) != len(self.param_groups):
            return saved  # torch refuses this.
        groups = []
        for index, (group, own) in enumerate(zip(saved, self.param_groups, strict=True)):
            group = {key: own[key] for key in self._new_options()} | group
            missing = {*self._rules(), "lr_option", "lr_shown", "params"} - group.keys()
            if missing:
                raise ValueError(f"This state is damaged: group {index} lacks {sorted(missing)}.")
            group |= checked_per_group(group | {"params": own["params"]}, index, self._PER_GROUP)
            groups.append(group)
        self._options(groups)
        return groups
