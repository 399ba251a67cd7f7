"""One `step` or `minimize`: open, iterate, close."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..evaluation.closure import Caller, Closure, check_closure
from ..evaluation.oracle import Oracle, OutOfBudget, Tally
from ..geometry import Geometry
from ..options import AUTO, DEFAULT_RETRY_ON
from ..run import Method, Run
from ..vectors.flat import FlatView
from ..vectors.point import Point
from ..vectors.ranks import GroupOption
from .bounds import bounds_of
from .driver import Driver, Setup
from .keeper import Keeper
from .per_group import penalty_of

_Result = TypeVar("_Result")


@dataclass
class Plan:
    """What an optimizer asks of a session, as read from its groups just before.

    Attributes:
        start: Makes the method, ready to iterate from `run.best`. It must not evaluate anything.
        geometry: Makes its geometry, given the point that it starts at, if it starts anew.
        options: Those that the method is started with. If one changes, it starts again.
        may_be_alone: See `Caller`.
        on_show: Called whenever the parameters have been set to the best point.
    """

    groups: Sequence[Mapping[str, Any]]
    start: Callable[[Run], Method]
    geometry: Callable[[Run, Point | None], Geometry]
    options: dict[str, Any]
    tol: float | None
    retry_on: tuple[type[BaseException], ...] = DEFAULT_RETRY_ON
    process_group: GroupOption = None
    maximize: bool = False
    max_step: float | None = None
    may_be_alone: bool = False
    on_show: Callable[[], None] = lambda: None


def params_of(groups: Sequence[Mapping[str, Any]]) -> list[Tensor]:
    """The parameters of all groups."""
    return [param for group in groups for param in group["params"]]


@contextmanager
def open_session(
    keeper: Keeper, plan: Plan, closure: Closure, budget: float, validates: bool = False
) -> Iterator[Session]:
    """Lend the parameters to the run for `budget` calls, and put them right whatever happens."""
    check_closure(closure, keeper.name)
    if not validates and any(group.get("weight_decay") == AUTO for group in plan.groups):
        raise ValueError(
            'weight_decay="auto" needs held-out data: call minimize(optimizer, closure, '
            "validate=...). Otherwise give a number, such as the weight_decay of an earlier report."
        )
    grad_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.no_grad():
        oracle = _new_oracle(keeper, plan, closure, budget)
        with oracle.precision.for_a_step():
            session = Session(keeper, plan, oracle, grad_enabled)
            try:
                session.open(closure)
                yield session
                session.close()
            except BaseException as error:  # Ctrl-C can come at any line, those of `close` too.
                session.rescue(error)
                raise
    if oracle.closure_moves:
        keeper.warn_once(
            "clamp",
            "The closure changes the parameters in place, which hides the true slope. To keep "
            "them in a range, remove that and pass lower and upper to GuardedQuasiNewton.",
        )


class Session:
    """A run that has the closure.

    Attributes:
        first_loss: What the closure returned where the parameters stood.
        has_new_data: Whether the loss has changed since the last step, and the parameters have not.
    """

    def __init__(self, keeper: Keeper, plan: Plan, oracle: Oracle, grad_enabled: bool) -> None:
        self._keeper, self._plan, self._oracle = keeper, plan, oracle
        self._grad_enabled = grad_enabled
        layout = oracle.flat.layout + (" bounded" if oracle.bounds.count else "")
        self._setup = Setup(layout, plan.options)
        self._best_before = keeper.driver and keeper.driver.run.best
        self._given: Tensor | None = None
        self.has_new_data = False

    def open(self, closure: Closure) -> None:
        """Evaluate where the parameters stand."""
        oracle = self._oracle
        self._move_inside_bounds()
        self.driver, self.first_loss = self._evaluate()
        self.run, self._best_before, self._given = self.driver.run, None, None
        self.run.decay = oracle.penalty.chosen if AUTO in oracle.penalty.rates else None
        self.run.validation_error = None
        buffers = oracle.flat.grad_buffers
        self._keeper.grad_buffers = (_code(closure), buffers) if buffers else None
        with suppress(OutOfBudget):
            self.driver.prepare(self._plan.tol)

    def iterate(self) -> None:
        """One iteration. It raises `OutOfBudget` if it needs one call too many."""
        self.refresh()
        if not self.driver.done:
            self.driver.iterate()

    def refresh(self) -> None:
        """Evaluate the best point again if the loss has changed, and go on from there."""
        if self.run.is_stale:
            self._oracle.flat.write(self.run.best.x)
            self.driver.reopen(self._oracle, self._setup, self._start)
            self.driver.prepare(self._plan.tol)

    def choose_decay(self, decay: float) -> None:
        """Say what weight_decay="auto" stands for from now on."""
        self.run.decay = self._oracle.penalty.chosen = decay
        self.run.is_stale = True

    def go_back(self, point: Point, decay: float | None) -> None:
        """Make an earlier point the best, with the `decay` that it was evaluated with."""
        self.run.decay, self._oracle.penalty.chosen = decay, decay or 0.0
        self._oracle.weigh(self.run.reached)
        self.driver.start_over(point, self.driver.method.resumed)

    def users_turn(self, users_code: Callable[..., _Result], *arguments: object) -> _Result:
        """Run the user's code other than the closure. The parameters hold the best point."""
        self.show()
        with torch.set_grad_enabled(self._grad_enabled):
            return self._oracle.outside(users_code, *arguments)

    def show(self) -> None:
        """Put the best point into the parameters, and its gradient into `.grad`."""
        flat, best = self._oracle.flat, self.run.best
        flat.write(best.x)
        flat.write_grads(self._oracle.signed(best.g), self.run.reached)
        self._keeper.watch.leave(flat)
        self._plan.on_show()

    def close(self) -> None:
        """Give the parameters back."""
        self._oracle.remember()
        self.show()
        self.run.detach()
        self._oracle.users_error = None  # Its traceback would keep the oracle alive.

    @torch.no_grad()
    def rescue(self, error: BaseException) -> None:
        """`close` after an exception. If no step could start, the parameters are as they came."""
        driver = self._keeper.driver
        if driver and driver.run.best is not self._best_before:
            if error is not self._oracle.users_error:  # The method may be half updated.
                driver.setup = None
            self.driver, self.run = driver, driver.run
            self.close()
            return
        if self._given is not None:
            self._oracle.flat.write(self._given)
        if driver:
            driver.run.detach()

    def _evaluate(self) -> tuple[Driver, Any]:
        keeper, oracle, setup = self._keeper, self._oracle, self._setup
        if keeper.driver is None:
            try:
                keeper.driver, first_loss = Driver.begin(oracle, setup, self._start)
            finally:
                keeper.false_starts = oracle.tally.calls
            return keeper.driver, first_loss
        run, foreign = keeper.driver.run, keeper.watch.foreign_gradient(oracle.flat)
        before = run.best
        first_loss, self.has_new_data = keeper.driver.reopen(oracle, setup, self._start)
        if type(run.geometry) is Geometry:  # It may have been saved before there was another.
            run.geometry = self._plan.geometry(run, None)
        if run.best is before:
            keeper.watch.check(run, foreign if foreign is None else oracle.signed(foreign))
        return keeper.driver, first_loss

    def _start(self, run: Run) -> Method:
        run.geometry = self._plan.geometry(run, run.best)
        return self._plan.start(run)

    def _move_inside_bounds(self) -> None:
        flat, bounds = self._oracle.flat, self._oracle.bounds
        if not bounds.count:
            return
        x = self._given = flat.read()
        inside = torch.where(x.isnan(), x, bounds.project(x))
        if self._oracle.space.any((inside - x).abs() > flat.eps * x.abs()):
            self._keeper.warn_once(
                "outside",
                "Some parameters are outside lower and upper, and are moved to the nearest bound.",
            )
        flat.write(inside)


def _new_oracle(keeper: Keeper, plan: Plan, closure: Closure, budget: float) -> Oracle:
    params = params_of(plan.groups)
    if (flat := keeper.flat) is None or not flat.is_of(params):
        if any(map(is_lazy, params)):  # A lazy module gets its shapes from a forward pass.
            keeper.false_starts, budget = keeper.false_starts + 1, budget - 1
            with torch.enable_grad():
                closure()
        flat = keeper.flat = FlatView(params, _names(plan.groups))
    code, buffers = keeper.grad_buffers or (None, None)
    flat.grad_buffers = buffers if code and code is _code(closure) else None
    keeper.recall()
    if keeper.driver and keeper.driver.run.best.x.device != flat.device:
        keeper.driver, _ = keeper.unpack(params, keeper.pack(params))
    tally = keeper.driver.run.tally if keeper.driver else Tally(keeper.false_starts)
    caller = Caller(closure, flat, plan.process_group, plan.retry_on, plan.may_be_alone)
    oracle = Oracle(caller, tally, budget)
    oracle.after_user = keeper.recall
    oracle.bounds, oracle.maximize = bounds_of(plan.groups, flat, oracle.space), plan.maximize
    oracle.penalty, oracle.max_step = penalty_of(plan.groups, flat), plan.max_step or math.inf
    oracle.penalty.chosen = (keeper.driver and keeper.driver.run.decay) or 0.0
    return oracle


def _names(groups: Sequence[Mapping[str, Any]]) -> dict[int, str]:
    """The names that the parameters were given, by their `id`."""
    named = (zip(group["params"], group.get("param_names", ()), strict=False) for group in groups)
    return {id(param): name for pairs in named for param, name in pairs}


def _code(closure: Closure) -> object:
    """The same for closures that one `def` has made."""
    closure = inspect.unwrap(closure)
    return getattr(closure, "__code__", type(closure))
