"""The oracle: turns flat vectors into points. Nothing else asks the evaluator for a call."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..record import Record
from ..vectors.box import Bounds, Box
from ..vectors.point import Point, Secant
from .evaluator import Evaluation, Evaluator, NoGradient
from .measuring import NO_GAUGES, Gauges, PendingSecant
from .penalty import Penalty
from .precision import Precision
from .returned import Traced
from .rounding import Rounding
from .strong_zeros import StrongZeros

_Result = TypeVar("_Result")

_RECALL = 3
"""Evaluations remembered across an interruption: see `Method.iterate`."""

_CONFIRMING = 2
"""The most calls that `confirm` can need: a plain one, and then one with `StrongZeros`."""

_MAX_FAILURES = 100
"""Failed trials in a row after which no shorter step is worth trying."""


class OutOfBudget(BaseException):
    """The next closure call would exceed `max_evals`. No `retry_on` can catch this."""


class BadStart(ValueError):
    """The closure fails where the parameters stand."""


class Stuck(Exception):
    """The method has no step left to try."""


@dataclass(eq=False)
class Tally(Record):
    """The oracle's memory.

    Attributes:
        calls: Closure calls so far.
        failures: The method's failed evaluations since its last good one.
        failed_call, minus_infinity_call: The latest call that failed, and that returned −inf.
        failure: What went wrong in `failed_call`.
        recall: The last points of an interrupted iteration.
        needs_strong_zeros: Whether the last gradient would have been NaN without `StrongZeros`.
    """

    calls: int = 0
    failures: int = 0
    failed_call: int = -1
    minus_infinity_call: int = -1
    failure: str = ""
    recall: list[Point] = field(default_factory=list)
    needs_strong_zeros: bool = False


class Oracle:
    """Evaluates the loss for one `step` or `minimize`, within a budget of calls.

    Every point is first projected into `bounds` and cut to `max_step`, so no method can call the
    closure beyond either.

    Attributes:
        penalties: They are added to the closure's loss, or with `maximize` to its negative.
        hurries: Whether a search should settle for any lower point when the budget ends.
        rounding: That of the run so far. A new run gets one from `first_sight`.
        closure_moves: Whether the closure has changed the parameters, as by clamping them.
        graph_calls: The calls that `traced` has made. Their number depends on where steps begin.
        users_error: The latest exception that has left `outside`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        tally: Tally,
        bounds: Bounds,
        budget: float = math.inf,
        penalties: Sequence[Penalty] = (),
        max_step: float = math.inf,
        maximize: bool = False,
        hurries: bool = False,
        rounding: Rounding | None = None,
    ) -> None:
        self._evaluator, self.flat, self.space = evaluator, evaluator.flat, evaluator.space
        self.tally, self._last_call, self.hurries = tally, tally.calls + budget, hurries
        self._second_call = tally.calls + 2
        self.bounds, self.max_step, self._within_reach = bounds, max_step, Bounds()
        self.penalties, self._maximize, self.precision = penalties, maximize, Precision()
        if rounding:
            self.rounding = rounding
        self._recent: list[Point] = []
        self._called_at: Tensor | None = None
        self._writes, self.graph_calls = -1, 0
        self.closure_moves = self._limits_failures = False
        self.users_error: BaseException | None = None

    @property
    def calls_left(self) -> float:
        """The closure calls that the budget still allows."""
        return self._last_call - self.tally.calls

    def grant(self, calls: int) -> None:
        """Add to the budget."""
        self._last_call += calls

    def signed(self, value: Tensor) -> Tensor:
        """The closure's loss or gradient from the one that is minimised, or the reverse."""
        return value.neg() if self._maximize else value

    def tether(self, anchor: Tensor) -> None:
        """From now on, no entry of a trial is further than `max_step` from `anchor`."""
        eps = self.flat.eps  # Rounding a trial must not take it further either.
        room = anchor.abs().mul_(-eps).add_(self.max_step * (1 - 2 * eps)).clamp_(min=0)
        self._within_reach = Box(anchor - room, anchor + room)

    def allowed(self, x: Tensor) -> Tensor:
        """The nearest point at which the closure may be called."""
        return self._within_reach.project(self.bounds.project(x))

    def is_outside(self, x: Tensor) -> bool:
        """Whether some entry is beyond its bound by more than rounding. A NaN is not."""
        return self.space.any((self.bounds.project(x) - x).abs() > self.flat.eps * x.abs())

    def longest(self, direction: Tensor) -> float:
        """The largest t, with a little to spare, for which `max_step` allows t·direction."""
        if self.max_step == math.inf:
            return math.inf
        own = direction.abs().max().item() / self.max_step if direction.numel() else 0.0
        (over,) = self.space.ranks.highest([own], self.space.device)
        return 0.99 / over if 0 < over < math.inf else math.inf

    def penalise(self, penalties: Sequence[Penalty], reached: Sequence[bool]) -> None:
        """Add these to the loss from now on."""
        self.penalties = penalties
        for penalty in penalties:
            penalty.prepare(self.space, reached)

    def open(self, *bases: Point) -> tuple[Point, list[Secant], Evaluation]:
        """Evaluate where the parameters stand, with secants from `bases`. This must succeed."""
        x, memory, first_call = self.flat.read(), self.flat.grads(), partial(self._call, True)
        try:
            call = first_call()
        except (NoGradient, AttributeError, TypeError):  # It may need `.grad` to be a tensor.
            if not (self.calls_left and (again := self._evaluator.refill(memory, first_call))):
                raise
            call = again
        self._loss_eps = torch.finfo(call.loss.dtype).eps
        self.penalise(self.penalties, call.reached)
        # A session must open. So a budget of 1 has to allow the call with `StrongZeros` too.
        last_call, self._last_call = self._last_call, max(self._last_call, self._second_call)
        point, secants = self._measure(x, call, bases)
        self._last_call = max(last_call, self.tally.calls)
        if not point.ok:
            traced = self._evaluator.traced
            raise BadStart(
                f"Cannot step from the present parameters: {self.tally.failure}. "
                f"{traced.blame(self.flat.params) if traced else ''}Check the data and the "
                "starting point. The parameters are untouched."
            ) from call.error
        return point, secants, call

    def first_sight(self, point: Point) -> Rounding:
        """Take `point` for the first of a new objective, and return that one's rounding model."""
        (cast,) = self.space.ranks.highest([self._evaluator.shards.eps], self.space.device)
        eps = max(self.flat.eps, cast)
        loss_eps = max(eps, self._loss_eps)
        self.rounding = Rounding(eps, loss_eps, point.f, point.grad_norm, point.norm, point.extent)
        self.settle()
        return self.rounding

    def evaluate(self, x: Tensor) -> Point:
        """The point at `x`, in one closure call and one read from the device."""
        return self._trial(x, ())[0]

    def probe(self, x: Tensor, base: Point, gauges: Gauges = NO_GAUGES) -> Secant:
        """The point at `x` as the end of a secant from `base`, at the same cost.

        The `gauges` measure the secant too, in the same read.
        """
        return self._trial(x, (base,), gauges)[1][0]

    def glance(self, x: Tensor) -> tuple[Tensor, float, Traced | None]:
        """`x` as it was tried, the loss there, and the closure's result. It has no gradient."""
        if self.space.ranks.size > 1:  # The ranks agree on a failure in the backward pass.
            point = self.evaluate(x)
            return point.x, point.f, self.traced(point) if point.ok else None
        self._spend()
        x, self._called_at = self.flat.write(self.allowed(x)), None
        if (traced := self.outside(self._evaluator.glance)) is None:
            return x, math.inf, None
        f = float(sum((p.at(x)[0] for p in self.penalties), self.signed(traced.loss.detach())))
        return (x, f, traced) if math.isfinite(f) else (x, math.inf, None)

    def survey(self, x: Tensor, *bases: Point) -> list[Secant]:
        """`probe` from several bases at once."""
        return self._trial(x, bases)[1]

    def repeat(self, point: Point) -> Secant:
        """A new call at a known point, never answered from memory."""
        (again,) = self._revisit(point, point)
        if again.end.ok and not self.rounding.is_random(again):
            self.rounding.observe_repeat(again)
        return again

    def confirm(self, point: Point) -> Secant:
        """`repeat` for a check of compiled code. It is not counted, and no jitter is learned."""
        tally, self._last_call = replace(self.tally), self._last_call + _CONFIRMING
        try:
            return self._revisit(point, point)[0]
        finally:
            vars(self.tally).update(vars(tally))
            self._last_call -= _CONFIRMING

    def expect_graphs(self, is_expected: bool) -> None:
        """Say whether the next calls will be `traced`, so that none has to be made twice."""
        self._evaluator.needs_graphs = is_expected

    def return_to(self, point: Point) -> None:
        """Call the closure at `point`, unless that is where it was called last."""
        if self._called_at is not point.x:
            self._revisit(point)

    def traced(self, point: Point) -> Traced | None:
        """The closure's result at `point` with its graph; None if it fails there."""
        if not (self._has_graph_at(point.x) and self._evaluator.has_graph):
            needed, self._evaluator.needs_graphs = self._evaluator.needs_graphs, True
            self._revisit(point)
            self.graph_calls, self._evaluator.needs_graphs = self.graph_calls + 1, needed
        return self._evaluator.traced if self.tally.failed_call < self.tally.calls else None

    def slope(self, point: Point) -> Tensor | None:
        """The closure's gradient at `point` with its graph; None if the closure forbids that.

        Under a budget this always takes a call, so that the budget bounds Hessian products too.
        """
        evaluator = self._evaluator
        is_kept = evaluator.slope is not None and self._has_graph_at(point.x)
        if evaluator.can_keep_graph and not (is_kept and self.calls_left == math.inf):
            self._spend()
            self._called_at, self._writes = self.flat.write(point.x), self.flat.writes
            self.outside(evaluator.keep_graph)
        return evaluator.slope

    def passes(self) -> AbstractContextManager[Any]:
        """The context in which to run a backward pass through `slope`."""
        return self._evaluator.passes()

    def forget_errors(self, noise: tuple[float, float] | None = None) -> None:
        """See `Rounding.forget`."""
        self.rounding.forget(noise)

    def excuse(self, secant: Secant) -> Secant:
        """`secant` again, once its values' disagreement with its slopes counts as their noise."""
        self.rounding.observe_noise(secant)
        return self._observed(secant)

    def secant(self, start: Point, end: Point, gauges: Gauges = NO_GAUGES) -> Secant:
        """The secant between two known points, in one read."""
        own = PendingSecant(self.space, self.bounds, start, end, gauges)
        values = iter(self.space.dots(*own.pairs, sums=own.sums))
        return self._observed(own.finish(values, values))

    def settle(self) -> None:
        """Forget the evaluations of a finished piece of work."""
        self._recent, self.tally.recall = [], []

    def close(self) -> None:
        """Keep the latest evaluations for when the interrupted iteration is entered again."""
        self.tally.recall = self.tally.recall or self._recent
        self._evaluator.end()

    def with_few_failures(self, move: Callable[[], _Result]) -> _Result:
        """Run `move`. Inside it, a trial raises `Stuck` if too many in a row have failed."""
        try:
            self._limits_failures = True
            return move()
        finally:
            self._limits_failures = False

    def outside(self, users_code: Callable[..., _Result], *arguments: object) -> _Result:
        """Run the user's code, where an exception leaves the method's state whole."""
        try:
            self.precision.to_users()
            return users_code(*arguments)
        except BaseException as error:
            self.users_error = error
            raise
        finally:
            self.precision.to_own()

    def _call(self, first: bool = False) -> Evaluation:
        self._spend()
        self._evaluator.strong_zeros = StrongZeros() if self.tally.needs_strong_zeros else None
        return self.outside(self._evaluator.call, first)

    def _revisit(self, point: Point, *bases: Point) -> list[Secant]:
        self.flat.write(point.x)
        return self._measure(point.x, self._call(), bases)[1]

    def _has_graph_at(self, x: Tensor) -> bool:
        """Autograd refuses a graph once the parameters have been written."""
        last = self._called_at if self._writes == self.flat.writes else None
        return last is x or (last is not None and self.space.norm(last - x) == 0)

    def _spend(self) -> None:
        if self.calls_left <= 0:
            self.users_error = OutOfBudget()  # Like the closure's own, it leaves the state whole.
            raise self.users_error
        self.tally.calls += 1

    def _trial(
        self, x: Tensor, bases: Sequence[Point], gauges: Gauges = NO_GAUGES
    ) -> tuple[Point, list[Secant]]:
        if self._limits_failures and self.tally.failures >= _MAX_FAILURES:
            self.tally.failures = 0
            raise Stuck
        inside = self.allowed(x)
        clipped = None if inside is x else (inside != x).any()
        x = self.flat.write(inside)
        point = self._recalled(x) if self.tally.recall else None
        if point is not None:
            secants = [self.secant(base, point, gauges) for base in bases]
            for secant in secants:
                secant.clipped = clipped is not None and self.space.any(clipped)
        else:
            point, secants = self._measure(x, self._call(), bases, gauges, clipped)
            if self._limits_failures:
                self.tally.failures = 0 if point.ok else self.tally.failures + 1
        self._recent = [*self._recent[1 - _RECALL :], point]
        return point, secants

    def _recalled(self, x: Tensor) -> Point | None:
        for point in self.tally.recall:
            if self.space.norm(point.x - x) == 0:
                self.tally.recall = [other for other in self.tally.recall if other is not point]
                return point
        self.tally.recall = []
        return None

    def _measure(
        self,
        x: Tensor,
        call: Evaluation,
        bases: Sequence[Point],
        gauges: Gauges = NO_GAUGES,
        clipped: Tensor | None = None,
    ) -> tuple[Point, list[Secant]]:
        """Everything that is wanted of a call at `x`, in one read from the device."""
        space, found, g = self.space, x if call.x is None else call.x, self.signed(call.gradient)
        counts = {} if (gap := space.gap(found, x)) is None else {"moved": gap}
        for value, gradient in (penalty.at(found) for penalty in self.penalties):
            counts["penalty"], g = value + counts.get("penalty", 0), g + gradient
        point = Point(found, math.nan, g, math.nan, math.nan)
        if self.bounds.count:  # Look for NaNs now, since `standing` overwrites those on a bound.
            counts["nans"] = g.isnan().any().to(x.dtype)
        point.free, active = self.bounds.standing(point.x, g)
        if active is not None:
            counts["active"], g = active, point.projected
        if clipped is not None:
            counts["clipped"] = clipped.to(x.dtype)
        counts["leverage"] = (g * point.x).abs_().sum()

        pairs, sums = [(g, g), (point.x, point.x)], [*counts.values()]
        pending = [PendingSecant(space, self.bounds, base, point, gauges) for base in bases]
        for own in pending:
            pairs += own.pairs
            sums += own.sums
        values = space.dots(*pairs, sums=sums, means=[call.loss, *call.terms.values()])
        dots, rest = iter(values), iter(values[len(pairs) :])
        counted = dict(zip(counts, rest, strict=False))
        loss, *terms = values[len(pairs) + len(sums) :]

        point.f = (-loss if self._maximize else loss) + counted.get("penalty", 0.0)
        point.terms = dict(zip(call.terms, terms, strict=True)) if terms else None
        point.grad_norm, point.norm = math.sqrt(next(dots)), math.sqrt(next(dots))
        if self._wants_strong_zeros(point.f, math.isnan(point.grad_norm) or counted.get("nans")):
            return self._measure(x, self._call(), bases, gauges, clipped)
        if point.grad_norm < (root := torch.finfo(g.dtype).tiny ** 0.5):  # Its square underflows.
            point.grad_norm = space.norm(g / root) * root
        typical = counted["leverage"] / (point.grad_norm or 1.0)
        point.extent = min(point.norm, typical * math.sqrt(space.dimension))
        point.active, moved = round(counted.get("active", 0)), counted.get("moved", 0) > 0
        point.x, self.closure_moves = found if moved else x, self.closure_moves or moved
        self._called_at, self._writes = point.x, self.flat.writes
        if failure := _failure(point, call):
            self.tally.failure, self.tally.failed_call = failure, self.tally.calls
            if point.f == -math.inf:
                self.tally.minus_infinity_call = self.tally.calls
            point.f = point.grad_norm = math.inf
        secants = [self._observed(own.finish(dots, rest)) for own in pending]
        for secant in secants:
            secant.clipped = moved or counted.get("clipped", 0) > 0
        return point, secants

    def _wants_strong_zeros(self, loss: float, has_nan: object) -> bool:
        """Whether to call again with `StrongZeros`. They stay on for as long as they are needed."""
        evaluator, tally = self._evaluator, self.tally
        if used := evaluator.strong_zeros:
            is_needed = used.was_needed or not math.isfinite(loss)
            tally.needs_strong_zeros = self.space.ranks.any(is_needed, self.space.device)
            return False
        tally.needs_strong_zeros = bool(has_nan) and math.isfinite(loss) and evaluator.runs_backward
        return tally.needs_strong_zeros

    def _observed(self, secant: Secant) -> Secant:
        if secant.start.ok and secant.end.ok:
            if secant.start.active == secant.end.active:  # A slope on a bound may be false.
                self.rounding.observe(secant)
            secant.rise = self.rounding.rise(secant)
        return secant


def _failure(point: Point, call: Evaluation) -> str:
    if call.error is not None:
        return f"the closure raised {type(call.error).__name__}: {call.error}"
    if not math.isfinite(point.norm):
        return "the parameters are not finite"
    if not math.isfinite(point.f):
        return f"the loss is not finite ({point.f})"
    if not math.isfinite(point.grad_norm):
        return f"the gradient is not finite (its norm is {point.grad_norm})"
    return ""
