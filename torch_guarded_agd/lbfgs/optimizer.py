"""`LBFGS`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.closure import Closure, as_step, check_closure
from ..core.internals import LBFGS_HELPERS
from ..core.optim.bounds import Bound
from ..core.optim.group import NEW_OPTIONS, Group
from ..core.optim.groups import Params
from ..core.optim.keeper import Keeper
from ..core.optim.per_group import PER_GROUP, checked_per_group
from ..core.optim.session import Session, open_session
from ..core.optim.unsaved import WithUnsavedOptions
from ..core.options import DEFAULT_RETRY_ON, RetryOn
from ..core.report import Report
from ..core.saving import checkpoint
from ..core.vectors.ranks import GroupOption
from .mini_batches import WARNING, MiniBatchWatch, looks_like_a_pinn
from .options import NEW, Options
from .plan import plan_of
from .step import take_step
from .torch_state import TORCH_KEYS, check_torch_state, last_move

_FEWEST_CALLS = 2
"""One where the parameters stand, and one trial. torch's line search makes both at any max_eval."""

_FOREIGN_KEYS = {"betas", "momentum", "eps", "foreach"}
"""Each optimizer of torch that has a weight decay has one of these options too."""

_COUNTERS = ("n_iter", "func_evals", "short_steps")


class LBFGS(WithUnsavedOptions, torch.optim.LBFGS):
    """`GuardedQuasiNewton` with the constructor, options and state of torch.optim.LBFGS.

    Args:
        params: Parameters, named parameters, or param groups, even another optimizer's.
        lr: Scales the first trial step. With a line search, a value below 1 counts as 1. At 0 a
            step stands still.
        max_iter, max_eval: Iterations and closure calls in one `step`. The default `max_eval` is
            1.25·`max_iter`. A step may always make two calls, and the first 25 until it has moved.
        tolerance_grad: Converge when no entry of the gradient is larger.
        tolerance_change: End a step after ten iterations in a row that changed the loss, or else
            every parameter, by less.
        history_size: Curvature pairs to keep, at two vectors each.
        line_search_fn: None or "strong_wolfe". Steps are safeguarded either way.
        maximize: Maximise what the closure returns.
        lower, upper, weight_decay, max_step, precondition, retry_on: As for `GuardedQuasiNewton`.
        process_group: The same. With None, `step` runs alone if the closure talks to no other rank.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LBFGS([x], tolerance_grad=1e-4, line_search_fn="strong_wolfe")
        >>> loss = optimizer.step(lambda: (x - 3).cosh().sum())
        >>> optimizer.report.message
        'Each entry of the gradient is within tolerance_grad=0.0001.'
    """

    _numel_cache = None

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        maximize: bool = False,
        lower: Bound = None,
        upper: Bound = None,
        weight_decay: float | str = 0,
        max_step: float | None = None,
        precondition: bool = True,
        retry_on: RetryOn = DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "maximize": maximize,
            "max_step": max_step,
            "precondition": precondition,
        }
        Options.of([defaults])
        self._take_unsaved_options([{"retry_on": retry_on, "process_group": process_group}])
        self._adopt(Keeper("LBFGS"))
        if max_eval is None and max_iter < torch.inf:
            defaults["max_eval"] = max_iter * 5 // 4
        per_group = {"lower": lower, "upper": upper, "weight_decay": weight_decay}
        torch.optim.Optimizer.__init__(self, params, defaults | per_group)
        Options.of(self.param_groups)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Groups may differ only in bounds and `weight_decay`."""
        given = {key: value for key, value in param_group.items() if key != checkpoint.KEY}
        self._take_unsaved_options([given])
        super().add_param_group(self._own_decay(given))
        group = self.param_groups.pop()
        self.param_groups.append(_listed(group | checked_per_group(group, len(self.param_groups))))

    @as_step
    def step(self, closure: Closure) -> Any:
        """Iterate until an option ends the step, and return the closure's first loss."""
        check_closure(closure, "LBFGS")
        if not any(torch.nn.parameter.is_lazy(p) or p.numel() for p in self._params):
            with torch.enable_grad():
                return closure()
        options = Options.of(self.param_groups)
        with self._open(closure, max(options.max_eval, _FEWEST_CALLS), is_step=True) as session:
            run, first, state = session.run, session.run.best.f, self._counters()
            state |= last_move(run, take_step(session, options, state), self._params)
        if (
            "mini-batches" not in self._keeper.warned
            and self._watch.is_wasteful(first, run.best.f, session.has_new_data)
            and not looks_like_a_pinn(session.first_loss, self._params)
        ):
            self._keeper.warn_once("mini-batches", WARNING)
        return session.first_loss

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that another step on the same data would do nothing."""
        return self._has_run and self._keeper.done

    @property
    def report(self) -> Report:
        """Where the run stands, and which option ended the last step."""
        report = self._keeper.report if self._has_run else Report()
        return replace(report, loss=-report.loss) if self.param_groups[0]["maximize"] else report

    def loss_changed(self) -> None:
        """Call this from `minimize`'s callback after it has resampled or reweighted the loss."""
        self._keeper.loss_changed()

    def state_dict(self) -> dict[str, Any]:
        """torch's layout. The run is in the first parameter's state, beside torch's keys."""

        def add_run(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            state = {key: dict(values) for key, values in saved["state"].items()}
            if self._has_run:
                state[0][checkpoint.KEY] = self._keeper.seal(self._params, compact=True)
            return saved | {"state": state}

        with (
            self.register_state_dict_pre_hook(lambda _: self._tidy()),
            self.register_state_dict_post_hook(add_run, prepend=True),
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a state of this class or of torch's. One that does not fit changes nothing."""
        keeper = Keeper("LBFGS", warned=self._keeper.warned)

        def take_run(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            if len(saved["param_groups"]) != len(self.param_groups):
                return saved  # torch refuses this.
            groups = self._loadable(saved["param_groups"])
            first = next(iter(groups[0]["params"]), None)
            state = dict(saved["state"].get(first, {}))
            if not all(isinstance(state.get(key, 0), int) for key in _COUNTERS):
                raise ValueError("This state is damaged: a counter is not an integer.")
            check_torch_state(state, self._params)
            if checkpoint.KEY in state:
                keeper.driver, _ = keeper.unpack(self._params, state.pop(checkpoint.KEY))
            return {"state": {first: state} if state else {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(take_run),
            self.register_load_state_dict_post_hook(lambda _: self._adopt(keeper), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._tidy()
        kept = {"_run": self._keeper.pack(self._params), "_warned": self._keeper.warned}
        return super().__getstate__() | kept

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "weight_decay" not in self.defaults:  # A pickle of release 0.2.
            self._retry_on, self._process_group = DEFAULT_RETRY_ON, None
            self.defaults |= {key: NEW_OPTIONS[key] for key in NEW}
            self.param_groups = [self._own_decay(group) for group in self.param_groups]
        self.param_groups = [_listed(group) for group in self.param_groups]
        if hasattr(self, "_keeper"):  # `load_state_dict` comes here too.
            return
        self._adopt(keeper := Keeper("LBFGS", warned=vars(self).pop("_warned", frozenset())))
        if engine := vars(self).pop("_own_engine", None):
            keeper.driver, _ = keeper.unpack(*engine.saved_run())
        elif packed := vars(self).pop("_run", None):
            keeper.driver, _ = keeper.unpack(self._params, packed)

    @property
    def _params(self) -> list[Tensor]:
        first, *rest = (group["params"] for group in self.param_groups)
        return sum(rest, first)

    @_params.setter
    def _params(self, params: list[Tensor]) -> None:
        self.param_groups[0]["params"] = params

    @property
    def _has_run(self) -> bool:
        """False again after `state.clear()`, which is how torch's optimizer is reset."""
        return any("n_iter" in s for s in self.state.values())

    def _adopt(self, keeper: Keeper) -> None:
        self._keeper, self._watch = keeper, MiniBatchWatch()

    def _tidy(self) -> None:
        """Take up what a framework has changed: options in the groups, and swapped tensors."""
        self._take_unsaved_options(self.param_groups)
        for swapped in self.state.keys() - set(self._params):
            self.state[self._params[0]] |= self.state.pop(swapped)

    def _counters(self) -> dict[str, Any]:
        self._tidy()
        state: dict[str, Any] = self.state[self._params[0]]
        for key in _COUNTERS:
            state.setdefault(key, 0)
        return state

    @staticmethod
    def _own_decay(group: dict[str, Any]) -> dict[str, Any]:
        """A group that was Adam's or SGD's does not bring its weight decay along, as in torch."""
        if not group.keys() & _FOREIGN_KEYS:
            return group
        return {k: value for k, value in group.items() if k not in {*_FOREIGN_KEYS, "weight_decay"}}

    def _loadable(self, saved: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Checked groups. torch's have no bounds, and older ones no `maximize`."""
        groups = []
        for index, (group, own) in enumerate(zip(saved, self.param_groups, strict=True)):
            group = {
                "maximize": False,
                **{key: own.get(key, NEW_OPTIONS[key]) for key in (*PER_GROUP, *NEW)},
                **self._own_decay(group),
            }
            groups.append(group | checked_per_group(group | {"params": own["params"]}, index))
        Options.of(groups)
        return groups

    def _refuse_overrides(self) -> None:
        for name in LBFGS_HELPERS:
            own = getattr(self, name, None)
            if getattr(own, "__func__", own) is not getattr(torch.optim.LBFGS, name, None):
                raise TypeError(
                    f"{type(self).__name__} overrides {name}, which this LBFGS never calls. Change "
                    "the gradient in the closure, and keep parameters in a range with lower and "
                    "upper. For anything else, derive from torch.optim.LBFGS."
                )

    @contextmanager
    def _open(
        self, closure: Closure, budget: float, validates: bool = False, is_step: bool = False
    ) -> Iterator[Session]:
        """A session. torch's counters are kept, and are up to date inside the closure too."""
        check_closure(closure, "LBFGS")
        self._refuse_overrides()
        if not self._has_run:
            self._adopt(Keeper("LBFGS"))
        keeper, state = self._keeper, self._counters()
        loaded = {key: state[key] for key in TORCH_KEYS if key in state and "old_stps" in state}
        plan = plan_of(self.param_groups, loaded)
        plan.retry_on, plan.process_group = self._retry_on, self._process_group
        plan.may_be_alone = is_step and self._process_group is None
        n_iter, func_evals = state["n_iter"], state["func_evals"]
        iterations, calls = keeper.counts

        @wraps(closure)
        def counted() -> Any:
            ended, begun = keeper.counts  # The first call of a step belongs to no iteration.
            state["n_iter"] = n_iter + ended - iterations + (begun > calls + 1)
            state["func_evals"] = func_evals + max(begun - calls - 1, 0)
            return closure()

        try:
            with open_session(keeper, plan, counted, budget, validates) as session:
                for key in loaded:
                    del state[key]
                yield session
        finally:  # A step that has nothing left to do counts as one: DeepXDE ends on that.
            state["n_iter"] = n_iter + max(keeper.counts[0] - iterations, 1)
            state["func_evals"] = func_evals + keeper.counts[1] - calls


def _listed(group: dict[str, Any]) -> Group:
    return Group.of(group, NEW)
