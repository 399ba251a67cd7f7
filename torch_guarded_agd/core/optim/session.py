"""One `step` or `minimize`: open, iterate, close."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..evaluation.evaluator import Closure, Evaluation, Evaluator
from ..evaluation.oracle import Oracle, OutOfBudget
from ..evaluation.penalty import Penalty, WeightDecay
from ..evaluation.returned import TEMPLATE
from ..geometry import Geometry
from ..options import AUTO
from ..report import RUNS_EAGERLY
from ..run import Method, Run
from ..vectors.flat import FlatView
from ..vectors.point import Point
from ..vectors.ranks import GroupOption
from .bounds import bounds_of
from .driver import Driver, Setup, Steering
from .groups import params_of
from .keeper import Keeper

_Result = TypeVar("_Result")


@dataclass
class Plan:
    """What an optimizer asks of a session, as read from its groups just before.

    Attributes:
        start: Makes the method, ready to iterate from `run.best`. It must not evaluate anything.
        geometry: Makes its geometry, given the point that it starts at, if it starts anew.
        options: Those that the method is started with. If one changes, it starts again.
        may_be_alone, hurries: See `Evaluator.begin` and `Oracle`.
        evaluator: The class of the evaluator to use.
        on_show: Called whenever the parameters have been set to the best point.
    """

    groups: Sequence[Mapping[str, Any]]
    start: Callable[[Run], Method]
    geometry: Callable[[Run, Point | None], Geometry]
    options: dict[str, Any]
    tol: float | None
    retry_on: tuple[type[BaseException], ...]
    process_group: GroupOption
    maximize: bool = False
    max_step: float | None = None
    may_be_alone: bool = False
    hurries: bool = False
    evaluator: type[Evaluator] = Evaluator
    steering: Steering = field(default_factory=Steering)
    on_show: Callable[[], None] = lambda: None


def check_closure(closure: object, owner: str) -> None:
    """Refuse a step without a closure."""
    if not callable(closure):
        raise TypeError(
            f"{owner} needs a closure, since it evaluates the loss many times a step: "
            f"optimizer.step(closure), with\n{TEMPLATE}\nFloat16 loss scaling (GradScaler, "
            "precision='16-mixed') passes no closure and cannot work: use float32."
        )


@contextmanager
def open_session(
    keeper: Keeper, plan: Plan, closure: Closure, budget: float, validates: bool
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
                session.open()
                yield session
                session.review(is_last=True)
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
        changes: How often the user's code has said that the loss has changed.
    """

    def __init__(self, keeper: Keeper, plan: Plan, oracle: Oracle, grad_enabled: bool) -> None:
        self._keeper, self._plan, self._oracle = keeper, plan, oracle
        self._grad_enabled = grad_enabled
        layout = oracle.flat.layout + (" bounded" if oracle.bounds.count else "")
        self._setup = Setup(layout, plan.options)
        self._best_before = keeper.driver and keeper.driver.run.best
        self._given: Tensor | None = None
        self.has_new_data, self.changes = False, 0

    def open(self) -> None:
        """Evaluate where the parameters stand."""
        self._move_inside_bounds()
        self.driver, self.first_loss = self._evaluate()
        self.run, self._best_before, self._given = self.driver.run, None, None
        self.run.findings.update(validation_error=None, weight_decay=None)
        self._show_penalties()
        self._first = weakref.ref(self.run.best) if self.run.iterations == 0 else lambda: None
        with suppress(OutOfBudget):
            self.driver.prepare(self._plan.tol)
        self.review()

    @property
    def must_move(self) -> bool:
        """Whether a guarded run's first step has not moved, and so may exceed its limits.

        Otherwise a loop that makes a new optimizer for each step would repeat one failed trial.
        """
        return self.driver.method.takes_help and self.run.best is self._first()

    def iterate(self) -> None:
        """One iteration. It raises `OutOfBudget` if it needs one call too many."""
        self.refresh()
        if not self.driver.done:
            self.driver.iterate()
            self.review()

    def review(self, is_last: bool = False) -> None:
        """Give the evaluator its turn to check itself."""
        if evaluator := self._keeper.evaluator:
            evaluator.review(self, is_last)
            if evaluator.note:
                self._keeper.warn_once("compile", RUNS_EAGERLY.format("closure", evaluator.note))

    def refresh(self) -> None:
        """Evaluate the best point again if the loss has changed, and go on from there."""
        if self.run.is_stale:
            self._oracle.flat.write(self.run.best.x)
            self.driver.reopen(self._oracle, self._setup, self._start)
            self.driver.prepare(self._plan.tol)
            self.review()

    def penalise(self, penalties: Sequence[Penalty]) -> None:
        """Add these to the loss from now on, in place of the present ones."""
        self.run.is_stale = True
        self._oracle.penalise(penalties, self.run.reached)
        self._show_penalties()

    def go_back(self, point: Point, penalties: Sequence[Penalty]) -> None:
        """Make an earlier point the best, with the `penalties` that it was evaluated with."""
        if penalties != self._oracle.penalties:
            self.penalise(penalties)
        self.driver.start_over(point, self.driver.method.resumed)

    def start_again(self, point: Point) -> None:
        """Make an earlier point of this loss the best, with a new method and a new geometry."""
        self.driver.start_over(point, self._start)

    def users_turn(self, users_code: Callable[..., _Result], *arguments: object) -> _Result:
        """Run the user's code other than the closure. The parameters hold the best point."""
        self.show()
        was_stale = self.run.is_stale
        try:
            with torch.set_grad_enabled(self._grad_enabled):
                return self._oracle.outside(users_code, *arguments)
        finally:
            self.changes += self.run.is_stale > was_stale

    def show(self) -> None:
        """Put the best point into the parameters, and its gradient into `.grad`."""
        flat = self._oracle.flat
        flat.write(self.run.best.x)
        flat.write_grads(self._oracle.signed(self.driver.gradient), self.run.reached)
        self._keeper.watch.leave(flat)
        self._plan.on_show()

    def close(self) -> None:
        """Give the parameters back."""
        self._oracle.close()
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
        self._oracle.close()
        if driver:
            driver.run.detach()

    def _evaluate(self) -> tuple[Driver, Any]:
        keeper, steering = self._keeper, self._plan.steering
        steering.before(keeper.driver, self._start, self._oracle.space.ranks.rank)
        if keeper.driver is None:
            driver, call = Driver.begin(self._oracle, self._setup, self._start)
        else:
            driver, call = keeper.driver, self._reopen(keeper.driver)
        keeper.driver, returned = steering.after(driver, self._start, call)
        return keeper.driver, returned

    def _reopen(self, driver: Driver) -> Evaluation:
        keeper, oracle = self._keeper, self._oracle
        run, foreign = driver.run, keeper.watch.foreign_gradient(oracle.flat)
        call, self.has_new_data = driver.reopen(oracle, self._setup, self._start)
        if type(run.geometry) is Geometry:  # It may have been saved before there was another.
            run.geometry = self._plan.geometry(run, None)
        if run.best is self._best_before:
            keeper.watch.check(run.space, foreign, call.gradient)
        return call

    def _show_penalties(self) -> None:
        for penalty in self._oracle.penalties:
            self.run.findings.update(penalty.findings)

    def _start(self, run: Run) -> Method:
        run.geometry = self._plan.geometry(run, run.best)
        return self._plan.start(run)

    def _move_inside_bounds(self) -> None:
        flat, bounds = self._oracle.flat, self._oracle.bounds
        if not bounds.count:
            return
        x = self._given = flat.read()
        if self._oracle.is_outside(x):
            self._keeper.warn_once(
                "outside",
                "Some parameters are outside lower and upper, and are moved to the nearest bound.",
            )
        flat.write(torch.where(x.isnan(), x, bounds.project(x)))


def _new_oracle(keeper: Keeper, plan: Plan, closure: Closure, budget: float) -> Oracle:
    params, evaluator = params_of(plan.groups), keeper.evaluator
    if not (evaluator and type(evaluator) is plan.evaluator and evaluator.flat.is_of(params)):
        if any(map(is_lazy, params)):  # A lazy module gets its shapes from a forward pass.
            keeper.tally.calls, budget = keeper.tally.calls + 1, budget - 1
            with torch.enable_grad():
                closure()
        named = (zip(g["params"], g.get("param_names", ()), strict=False) for g in plan.groups)
        names = {id(param): name for pairs in named for param, name in pairs}
        evaluator = plan.evaluator(FlatView(params, names), keeper.driver is not None)
        keeper.evaluator = evaluator
    closure = keeper.with_drafts(plan.steering.wrapped(closure))
    evaluator.begin(closure, plan.process_group, plan.retry_on, plan.may_be_alone)
    flat = evaluator.flat
    if keeper.driver and keeper.driver.run.best.x.device != flat.device:
        keeper.unpack(params, keeper.pack(params))
    run = keeper.driver.run if keeper.driver else None
    return Oracle(
        evaluator,
        keeper.tally,
        bounds_of(plan.groups, flat, evaluator.space),
        budget,
        _penalties(plan.groups, flat, run),
        plan.max_step or math.inf,
        plan.maximize,
        plan.hurries,
        run.rounding if run else None,
    )


def _penalties(
    groups: Sequence[Mapping[str, Any]], flat: FlatView, run: Run | None
) -> list[Penalty]:
    if not any(group.get("weight_decay") for group in groups):
        return []
    rates = {id(p): group["weight_decay"] for group in groups for p in group["params"]}
    chosen = (run and run.findings.get("weight_decay")) or 0.0
    return [WeightDecay([rates[id(param)] for param in flat.params], chosen)]
