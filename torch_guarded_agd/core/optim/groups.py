"""The torch-facing half of the base optimizer: param groups and their options."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import Any, ClassVar

from torch import Tensor

from .. import options
from ..options import RetryOn, Rule, Rules
from ..saving import checkpoint
from ..vectors.flat import check_parameter
from ..vectors.ranks import GroupOption
from .bounds import NO_BOUND
from .group import NEW_OPTIONS, Group
from .keeper import Keeper
from .per_group import checked_per_group
from .session import params_of
from .unsaved import WithUnsavedOptions

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]

_LR_BEFORE_START = 1.0
"""What `lr=None` shows until there is a step size, since schedulers and loggers need a number."""


class JointGroups(WithUnsavedOptions):
    """An optimizer whose param groups form one vector, with one set of options and one state.

    The state is in the first group as plain data. `_keeper` has its working form, written back
    there after every step. A group's "lr" shows the step size in use; "lr_option" keeps the
    option, and "lr_shown" what was last written, to notice a scheduler.
    """

    _RULES: ClassVar[Rules] = {}
    """The subclass's own options."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = ()
    """Which it has of the options that may differ between groups."""

    def __init__(
        self,
        params: Params,
        *,
        tol: float | None = None,
        max_iter: int = 20,
        lr: float | None = None,
        retry_on: RetryOn = options.DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
        **own: Any,
    ) -> None:
        self._take_unsaved_options([{"retry_on": retry_on, "process_group": process_group}])
        self._keeper = Keeper(self._name())
        self._built = False
        per_group = {key: own.pop(key, NEW_OPTIONS[key]) for key in self._PER_GROUP}
        common = {"tol": tol, "max_iter": max_iter, "lr": lr}
        super().__init__(params, self._checked(common | own) | per_group)
        self.defaults |= checked_per_group({"params": [], **per_group}, 0, self._PER_GROUP)
        if not self._params():
            raise ValueError("The optimizer got no parameters: every group is empty.")
        first = self.param_groups[0]
        for group in self.param_groups:
            group["lr_option"] = first["lr"]
        self._built = True
        self._show_step_size()
        self._pack()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, at any time. Their options must be those of the other groups."""
        given = {key: param_group[key] for key in self._rules() if key in param_group}
        given = self._checked(given)
        self._refuse(param_group, options.FOREIGN.keys() - {*given, *self._PER_GROUP})
        for key in param_group.keys() & {"retry_on", "process_group"}:
            raise ValueError(f"{key} cannot be set for one group: pass it to {self._name()}.")
        if self._built:
            given = self._options() | given

        super().add_param_group(param_group | given)
        group = self.param_groups.pop()
        names = group.get("param_names", range(len(group["params"])))
        for name, param in zip(names, group["params"], strict=True):
            check_parameter(param, f"{name} of group {len(self.param_groups)}")
        group |= checked_per_group(group, len(self.param_groups), self._PER_GROUP)
        if self.param_groups:
            first = self._options() if self._built else self.param_groups[0]
            self._check_same(first, group, len(self.param_groups))
        self.param_groups.append(group := Group.of(group, self._new_options()))
        self._fill_state()
        if self._built:
            group["lr_option"] = group["lr"]
            self._show_step_size()
            self._pack()

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._options().items())
        return f"{self._name()}({settings})"

    def _name(self) -> str:
        return type(self).__name__

    def _rules(self) -> dict[str, Rule]:
        return {**options.COMMON_RULES, **self._RULES}

    def _new_options(self) -> set[str]:
        return {*self._rules(), *self._PER_GROUP} & NEW_OPTIONS.keys()

    def _checked_groups(self) -> list[dict[str, Any]]:
        """The groups, with the options that this class takes. A bound that it cannot is refused."""
        for group in self.param_groups:
            foreign = [key for key in NO_BOUND if key not in self._PER_GROUP]
            self._refuse(group, [k for k in foreign if group.get(k) is not None])
        return [
            {key: group[key] for key in ("params", "param_names", *self._PER_GROUP) if key in group}
            for group in self.param_groups
        ]

    def _params(self) -> list[Tensor]:
        return params_of(self.param_groups)

    def _fill_state(self) -> None:
        """torch.distributed.checkpoint calls `step()` with no closure if `state` is empty.

        A framework may have swapped the tensors in the groups, so the old ones are dropped.
        """
        params = self._params()
        for swapped in self.state.keys() - set(params):
            del self.state[swapped]
        for param in params:
            self.state[param]["format"] = checkpoint.FORMAT

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        rules = self._rules()
        self._refuse(values, values.keys() - rules.keys())
        return {key: rules[key].check(key, value) for key, value in values.items()}

    def _refuse(self, values: Mapping[str, Any], unknown: Container[str]) -> None:
        if given := {key: value for key, value in values.items() if key in unknown}:
            raise options.unknown_options(self._name(), given, [*self._rules(), *self._PER_GROUP])

    def _check_same(self, first: Mapping[str, Any], other: Mapping[str, Any], index: int) -> None:
        for key in self._rules():
            if other[key] != first[key]:
                raise ValueError(
                    f"{key} is {other[key]!r} in group {index} but {first[key]!r} in group 0. All "
                    f"groups are optimized as one vector, so give them the same {key}."
                )

    def _options(self, groups: list[dict[str, Any]] | None = None) -> dict[str, Any]:
        """The options as they stand in the groups, where the user may have edited them."""
        first, *rest = (
            {key: group["lr_option" if key == "lr" else key] for key in self._rules()}
            for group in groups or self.param_groups
        )
        first = self._checked(first)
        for index, other in enumerate(rest, start=1):
            self._check_same(first, other, index)
        return first

    def _warn_of_scheduler(self) -> None:
        if any(group["lr"] != group["lr_shown"] for group in self.param_groups):
            self._keeper.warn_once(
                "lr",
                f"Something, probably a scheduler, overwrote lr. {self._name()} sets its own step "
                "size and only shows it there, so the new value is ignored. Remove the scheduler.",
            )

    def _show_step_size(self) -> None:
        shown = self.param_groups[0]["lr_option"] or _LR_BEFORE_START
        if self._keeper.driver is not None:
            shown = self._keeper.driver.method.shown_lr
        for group in self.param_groups:
            group["lr"] = group["lr_shown"] = shown

    def _pack(self) -> None:
        self.param_groups[0][checkpoint.KEY] = self._keeper.pack(self._params())
