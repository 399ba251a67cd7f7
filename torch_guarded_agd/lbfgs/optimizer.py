"""`LBFGS`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.evaluator import Closure
from ..core.internals import LBFGS_HELPERS
from ..core.optim.bounds import Bound
from ..core.optim.groups import PER_GROUP, Params, groups_in
from ..core.optim.keeper import Keeper
from ..core.optim.owner import RunOwner, as_step
from ..core.optim.session import Session, check_closure, open_session
from ..core.options import DEFAULT_RETRY_ON, RetryOn, given_options
from ..core.record import map_tensors
from ..core.report import Report
from ..core.saving.checkpoint import KEY, host_copy
from ..core.vectors.ranks import GroupOption
from .mini_batches import WatchfulKeeper
from .options import NEW, RULES, Options
from .plan import plan_of
from .step import take_step
from .torch_state import TORCH_KEYS, check_torch_state, last_move

_FEWEST_CALLS = 2
"""One where the parameters stand, and one trial. torch's line search makes both at any max_eval."""

_FOREIGN_KEYS = {"betas", "momentum", "eps", "foreach"}
"""Each optimizer of torch that has a weight decay has one of these options too."""

_COUNTERS = ("n_iter", "func_evals", "short_steps")


class LBFGS(RunOwner, torch.optim.LBFGS):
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
        lower, upper, weight_decay, max_step, precondition, compile, retry_on: As for
            `GuardedQuasiNewton`.
        process_group: The same. With None, `step` runs alone if the closure talks to no other rank.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LBFGS([x], tolerance_grad=1e-4, line_search_fn="strong_wolfe")
        >>> loss = optimizer.step(lambda: (x - 3).cosh().sum())
        >>> optimizer.report.message
        'Each entry of the gradient is within tolerance_grad=0.0001.'
    """

    _RULES, _PER_GROUP, _KEEPER = RULES, PER_GROUP, WatchfulKeeper
    _keeper: WatchfulKeeper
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
        compile: bool = False,
        retry_on: RetryOn = DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
    ) -> None:
        defaults = given_options(locals())
        self._take_unsaved_options([defaults])
        self._options([defaults])
        self._keeper = WatchfulKeeper("LBFGS")
        if max_eval is None and max_iter < torch.inf:
            defaults["max_eval"] = max_iter * 5 // 4
        torch.optim.Optimizer.__init__(self, params, defaults)
        self._options()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Groups may differ only in bounds and `weight_decay`."""
        given = {key: value for key, value in param_group.items() if key != KEY}
        self._take_unsaved_options([given])
        super().add_param_group(_own_decay(given))
        group = self.param_groups.pop()
        self.param_groups.append(
            self._listed(group | self._per_group(group, len(self.param_groups)))
        )

    @as_step
    def step(self, closure: Closure) -> Any:
        """Iterate until an option ends the step, and return the closure's first loss."""
        if not any(torch.nn.parameter.is_lazy(p) or p.numel() for p in self._params):
            check_closure(closure, "LBFGS")
            with torch.enable_grad():
                return closure()
        options = Options.of(self._options())
        with self._open(closure, max(options.max_eval, _FEWEST_CALLS), step=options) as session:
            run, first, state = session.run, session.run.best.f, self.state[self._params[0]]
            state |= last_move(run, take_step(session, options, state), self._params)
        self._keeper.watch_step(session, first, self._params)
        return session.first_loss

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that another step on the same data would do nothing."""
        return self._has_run and super().done

    @property
    def report(self) -> Report:
        """Where the run stands, and which option ended the last step."""
        report = super().report if self._has_run else Report()
        return replace(report, loss=-report.loss) if self.param_groups[0]["maximize"] else report

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_run": self._keeper.pack(self._params)}

    def _name(self) -> str:
        return "LBFGS"

    def _new_options(self) -> set[str]:
        return NEW

    def _add_run(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The run goes into the first parameter's state, beside torch's keys."""
        state = {key: dict(values) for key, values in saved["state"].items()}
        if self._has_run:
            state[0][KEY] = self._keeper.seal(self._params, compact=True)
        return saved | {
            "state": state,
            "param_groups": map_tensors(saved["param_groups"], host_copy),
        }

    def _take_run(self, saved: dict[str, Any], keeper: Keeper) -> dict[str, Any]:
        """It may be a state of torch's class. Older ones of those have no `maximize`."""
        groups = [{"maximize": False} | _own_decay(group) for group in groups_in(saved)]
        groups = self._loadable(groups)
        first = next((index for group in groups for index in group.get("params", ())), None)
        state = dict(saved["state"].get(first, {}))
        if not all(isinstance(state.get(key, 0), int) for key in _COUNTERS):
            raise ValueError("This state is damaged: a counter is not an integer.")
        check_torch_state(state, self._params)
        if KEY in state:
            keeper.unpack(self._params, state.pop(KEY))
        return {"state": {first: state} if state else {}, "param_groups": groups}

    def _unpickle_run(self, keeper: Keeper) -> None:
        if not hasattr(self, "_retry_on"):  # A pickle of release 0.2.
            self._retry_on, self._process_group = DEFAULT_RETRY_ON, None
            self.param_groups = [self._listed(_own_decay(group)) for group in self.param_groups]
        if engine := vars(self).pop("_own_engine", None):
            keeper.unpack(*engine.saved_run())
        elif packed := vars(self).pop("_run", None):
            keeper.unpack(self._params, packed)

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

    def _tidy(self) -> None:
        super()._tidy()
        for swapped in self.state.keys() - set(self._params):
            self.state[self._params[0]] |= self.state.pop(swapped)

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
        self, closure: Closure, budget: float, validates: bool = False, step: Options | None = None
    ) -> Iterator[Session]:
        """`step` is None under `minimize`. torch's counters are kept right inside the closure."""
        check_closure(closure, "LBFGS")
        self._refuse_overrides()
        if not self._has_run:
            self._keeper = WatchfulKeeper("LBFGS")
        self._tidy()
        keeper, state = self._keeper, self.state[self._params[0]]
        n_iter, func_evals, _ = (state.setdefault(key, 0) for key in _COUNTERS)
        loaded = {key: state[key] for key in TORCH_KEYS if key in state and "old_stps" in state}
        groups = [group | self._per_group(group, i) for i, group in enumerate(self.param_groups)]
        options = step or Options.of(self._options())
        plan = plan_of(groups, options, loaded, self._retry_on, self._process_group, bool(step))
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


def _own_decay(group: dict[str, Any]) -> dict[str, Any]:
    """A group that was Adam's or SGD's does not bring its weight decay along, as in torch."""
    if not group.keys() & _FOREIGN_KEYS:
        return group
    return {key: group[key] for key in group if key not in {*_FOREIGN_KEYS, "weight_decay"}}
