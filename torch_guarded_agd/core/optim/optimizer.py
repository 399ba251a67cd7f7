"""The base of all optimizers but `LBFGS`: `step`, written once, and a run in the param groups."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from ..evaluation.evaluator import Closure, Evaluator
from ..geometry import Geometry
from ..options import COMMON_RULES, DEFAULT_RETRY_ON, FOREIGN, RetryOn, Rules
from ..record import map_tensors
from ..run import Method, Run
from ..saving.checkpoint import FORMAT, KEY, host_copy
from ..saving.flattening import first_group
from ..vectors.flat import check_parameter
from ..vectors.point import Point
from ..vectors.ranks import GroupOption
from .bounds import NO_BOUND
from .driver import Steering
from .group import NEW_OPTIONS
from .groups import Params, groups_in, params_of
from .keeper import Keeper
from .owner import RunOwner, as_step
from .session import Plan, Session, open_session

_LIVE = ("tol", "max_iter", "max_step", "compile")
"""The options that can change without a restart of the method."""

_LR_BEFORE_START = 1.0
"""What `lr=None` shows until there is a step size, since schedulers and loggers need a number."""


class FullBatchOptimizer(RunOwner):
    """The options and members that all the optimizers share. Do not build one directly.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        tol: Converge when the gradient's Euclidean norm is at most this; 0 means never. With
            None, run for as long as progress can be measured.
        max_iter: Iterations per `step`. It has no effect on the iterates.
        lr: A first guess at the step size. The groups' "lr" then shows the one in use.
        retry_on: Exceptions of the closure that mean "step too long" rather than "bug".
        process_group: The ranks that share this problem: None for the default group, if
            torch.distributed is initialised, or False to run alone.
    """

    # A subclass names its options and starts its `Method`. The first group holds the run as plain
    # data. A group's "lr" shows the step size in use, "lr_option" keeps the option, and "lr_shown"
    # what was last written, to notice a scheduler.

    _KEYS: ClassVar[Mapping[str, str]] = {"lr": "lr_option"}
    _built = True

    def __init__(
        self,
        params: Params,
        *,
        tol: float | None = None,
        max_iter: int = 20,
        lr: float | None = None,
        retry_on: RetryOn = DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
        **own: Any,
    ) -> None:
        self._take_unsaved_options([{"retry_on": retry_on, "process_group": process_group}])
        self._built = False
        per_group = {key: own.pop(key, NEW_OPTIONS[key]) for key in self._PER_GROUP}
        common = {"tol": tol, "max_iter": max_iter, "lr": lr}
        super().__init__(params, self._checked(common | own) | per_group)
        self.defaults |= self._per_group({"params": [], **per_group}, 0)
        if not params_of(self.param_groups):
            raise ValueError("The optimizer got no parameters: every group is empty.")
        self._built = True
        self._adopt(Keeper(self._name()))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, at any time. Their options must be those of the other groups."""
        given = self._checked(
            {key: param_group[key] for key in self._rules() if key in param_group}
        )
        self._refuse(param_group, FOREIGN.keys() - {*given, *self._PER_GROUP})
        for key in param_group.keys() & {"retry_on", "process_group"}:
            raise ValueError(f"{key} cannot be set for one group: pass it to {self._name()}.")
        super().add_param_group(param_group | (self._options() if self._built else {}) | given)
        group, index = self.param_groups.pop(), len(self.param_groups)
        names = group.get("param_names", range(len(group["params"])))
        for name, param in zip(names, group["params"], strict=True):
            check_parameter(param, f"{name} of group {index}")
        group |= self._per_group(group, index) | {"lr_option": group["lr"]}
        self._options([*self.param_groups, group])
        self.param_groups.append(self._listed(group))
        if self._built:
            self._adopt(self._keeper)

    @as_step
    def step(self, closure: Closure) -> Any:
        """Evaluate `closure`, run up to `max_iter` iterations, and return that first loss.

        Afterwards, even after an exception, the parameters hold the best accepted point and
        `.grad` its gradient. A guarded optimizer's first step goes on until it has moved.
        """
        with self._open(closure, math.inf) as session:
            run = session.run
            last = run.iterations + self.param_groups[0]["max_iter"]
            while not self.done and (run.iterations < last or session.must_move):
                session.iterate()
        return session.first_loss

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._options().items())
        return f"{self._name()}({settings})"

    def _rules(self) -> Rules:
        return {**COMMON_RULES, **self._RULES}

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        """The method, ready to iterate from `run.best`. This must not evaluate anything."""
        raise NotImplementedError

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return Geometry()

    def _evaluator(self, options: Mapping[str, Any]) -> type[Evaluator]:
        return Evaluator

    def _steering(self, validates: bool) -> Steering:
        return Steering()

    @contextmanager
    def _open(self, closure: Closure, budget: float, validates: bool = False) -> Iterator[Session]:
        options, groups = self._options(), self.param_groups
        if any(group["lr"] != group.get("lr_shown") for group in groups):
            self._keeper.warn_once(
                "lr",
                f"Something, probably a scheduler, overwrote lr. {self._name()} sets its own step "
                "size and only shows it there, so the new value is ignored. Remove the scheduler.",
            )
        self._take_unsaved_options(groups)
        foreign = NO_BOUND.keys() - self._PER_GROUP
        for group in groups:
            self._refuse(group, [key for key in foreign if group.get(key) is not None])
        plan = Plan(
            [group | self._per_group(group, index) for index, group in enumerate(groups)],
            lambda run: self._start(run, options),
            lambda run, start: self._geometry(run, options, start),
            {key: value for key, value in options.items() if key not in _LIVE},
            options["tol"],
            self._retry_on,
            self._process_group,
            max_step=options.get("max_step"),
            evaluator=self._evaluator(options),
            steering=self._steering(validates),
            on_show=self._show_step_size,
        )
        try:
            with open_session(self._keeper, plan, closure, budget, validates) as session:
                yield session
        finally:
            groups[0][KEY] = self._keeper.pack_when_read(params_of(groups))

    def _show_step_size(self) -> None:
        driver, given = self._keeper.driver, self.param_groups[0]["lr_option"]
        shown = driver.method.shown_lr if driver else given or _LR_BEFORE_START
        for group in self.param_groups:
            group["lr"] = group["lr_shown"] = shown

    def _adopt(self, keeper: Keeper) -> None:
        super()._adopt(keeper)
        self._show_step_size()
        self._tidy()

    def _tidy(self) -> None:
        """Also fill `state`: if it is empty, torch.distributed.checkpoint calls a bare `step()`."""
        super()._tidy()
        params = params_of(self.param_groups)
        for swapped in self.state.keys() - set(params):
            del self.state[swapped]
        for param in params:
            self.state[param]["format"] = FORMAT
        self.param_groups[:] = map(self._listed, self.param_groups)
        self.param_groups[0][KEY] = self._keeper.pack(params)

    def _add_run(self, saved: dict[str, Any]) -> dict[str, Any]:
        del saved["param_groups"][0][KEY]
        # torch.distributed.checkpoint would lose the options that a new optimizer does not list.
        new = [{key: group[key] for key in self._new_options()} for group in self.param_groups]
        saved = map_tensors(saved, host_copy)
        run = {KEY: self._keeper.seal(params_of(self.param_groups), new)}
        saved["param_groups"][0] = first_group(saved["param_groups"][0] | run)
        return saved

    def _take_run(self, saved: dict[str, Any], keeper: Keeper) -> dict[str, Any]:
        groups = groups_in(saved)
        new = keeper.unpack(params_of(self.param_groups), groups[0].pop(KEY, None))
        if len(new) == len(groups):
            groups = [options | group for options, group in zip(new, groups, strict=True)]
        return {"state": {}, "param_groups": self._loadable(groups)}

    def _unpickle_run(self, keeper: Keeper) -> None:
        keeper.unpack(params_of(self.param_groups), self.param_groups[0][KEY])
