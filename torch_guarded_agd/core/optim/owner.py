"""What all optimizers do with their run: show it, save it, load it and copy it.

Saving and loading are done in hooks that run innermost, so the user's hooks see what they see in
torch.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import torch

from ..evaluation.evaluator import Closure
from ..report import Report
from .group import NEW_OPTIONS
from .groups import JointGroups
from .keeper import Keeper
from .session import Session


def as_step(step: Callable[[Any, Closure], Any]) -> Callable[..., Any]:
    """Make a method into an optimizer's `step`.

    Its signature requires the closure, which is how neurodiffeq knows to pass one, yet a call
    without one reaches `check_closure`. `torch.compile` leaves it alone.
    """
    uncompiled = torch.compiler.disable(step)

    @functools.wraps(step)
    def lenient(self: Any, closure: Any = None) -> Any:
        return uncompiled(self, closure)

    return lenient


class RunOwner(JointGroups):
    """An optimizer with a run. A subclass says where its `state_dict` and pickle hold that run."""

    _KEEPER: ClassVar[type[Keeper]] = Keeper
    _keeper: Keeper

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that another step on the same data would do nothing."""
        return self._keeper.driver is not None and self._keeper.driver.done

    @property
    def report(self) -> Report:
        """Where the run stands, and why it ended if it has."""
        driver, evaluator = self._keeper.driver, self._keeper.evaluator
        if driver is None:
            return Report(evaluations=self._keeper.tally.calls)
        return driver.report(evaluator.note if evaluator else "")

    def loss_changed(self) -> None:
        """Call this from `minimize`'s callback after it has resampled or reweighted the loss."""
        if self._keeper.driver is not None:
            self._keeper.driver.run.is_stale = True

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of the run on the host, which `torch.load(weights_only=True)` can read."""
        with (
            self.register_state_dict_pre_hook(lambda _: self._tidy()),
            self.register_state_dict_post_hook(lambda _, saved: self._add_run(saved), prepend=True),
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a saved run. State that does not fit raises ValueError and changes nothing."""
        keeper = self._KEEPER(self._name(), self._keeper.warned)
        with (
            self.register_load_state_dict_pre_hook(lambda _, saved: self._take_run(saved, keeper)),
            self.register_load_state_dict_post_hook(lambda _: self._adopt(keeper), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._tidy()
        kept = {"_retry_on": self._retry_on, "_process_group": self._process_group}
        return super().__getstate__() | kept | {"_warned": self._keeper.warned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable")  # torch's own addition, and no option here.
        for key in self._new_options():
            self.defaults.setdefault(key, NEW_OPTIONS[key])
        self.param_groups = [self._listed(group) for group in self.param_groups]
        if not hasattr(self, "_keeper"):  # `load_state_dict` comes here too.
            keeper = self._KEEPER(self._name(), vars(self).pop("_warned", frozenset()))
            self._unpickle_run(keeper)
            self._adopt(keeper)

    def __deepcopy__(self, memo: dict[int, Any]) -> RunOwner:
        state = self.__getstate__()
        memo[id(self._process_group)] = self._process_group  # The copy talks to the same ranks.
        memo[id(self)] = twin = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin

    def _adopt(self, keeper: Keeper) -> None:
        self._keeper = keeper

    def _tidy(self) -> None:
        """Take up what a framework has changed since the last step."""
        self._take_unsaved_options(self.param_groups)

    def _add_run(self, saved: dict[str, Any]) -> dict[str, Any]:
        """torch's `state_dict`, with the sealed run."""
        raise NotImplementedError

    def _take_run(self, saved: dict[str, Any], keeper: Keeper) -> dict[str, Any]:
        """The reverse of `_add_run`: `keeper` gets the run, and the rest is checked for torch."""
        raise NotImplementedError

    def _unpickle_run(self, keeper: Keeper) -> None:
        """Give `keeper` the run of a pickle that is being opened."""
        raise NotImplementedError

    def _open(
        self, closure: Closure, budget: float, validates: bool = False
    ) -> AbstractContextManager[Session]:
        """A session of up to `budget` calls."""
        raise NotImplementedError
