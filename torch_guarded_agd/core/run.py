"""A run as a method sees it, and what a method must supply in return."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from .evaluation.oracle import Oracle, Stuck, Tally
from .evaluation.rounding import Rounding
from .geometry import Geometry
from .record import Record
from .report import Event, Report, Status
from .vectors.box import Bounds
from .vectors.point import Point, Secant

_DRIFT = 4
"""Where rounding hides a change of the loss, a step is judged by its gradients. Such steps may
raise the loss above its lowest value so far, but by no more than this many rounding errors."""

_FIRST_STEP = 0.01
"""The first trial has length 1, or this share of `Point.extent`. Longer ones land on plateaus."""

_LR_RANGE = (1e-3, 1e2)
"""How far `lr` may move the first trial, so that a wild guess costs only a few calls."""


@dataclass(eq=False)
class Run(Record):
    """The best point so far, and the counts of a run.

    Attributes:
        best: The point that the parameters hold between steps.
        lowest: The lowest loss accepted, which `best` may exceed by rounding.
        gain: The fall in loss since a method last zeroed this, exact even below rounding.
        reached: For each parameter, whether the loss depends on it.
        draws: Random vectors drawn so far.
        double_backward: Whether a second backward pass gives Hessian products; None until tried.
        geometry: The P that the method steps in; the identity if it has no `precondition`.
        entrywise: Whether `tol` bounds each entry of the gradient, and not its norm.
        grad_noise, measured_norm: The gradient's error, and ‖x‖ at the point where it was measured.
        anchor: With `max_step`, the point at which the iteration began.
        is_stale: The loss is known to have changed since `best` was evaluated.
        findings: Fields of `Report` that only some methods have, by name. A method enters its own.
    """

    best: Point
    lowest: float
    rounding: Rounding
    tally: Tally
    reached: list[bool]
    tol: float | None = None
    gain: float = 0.0
    draws: int = 0
    double_backward: bool | None = None
    status: str = Status.RUNNING.name
    message: str = ""
    events: list[Event] = field(default_factory=list)
    iterations: int = 0
    geometry: Geometry = field(default_factory=Geometry)
    bounds: Bounds = field(default_factory=Bounds)
    entrywise: bool = False
    grad_noise: float = 0.0
    measured_norm: float = -1.0
    anchor: Tensor | None = None
    is_stale: bool = False
    findings: dict[str, Any] = field(default_factory=dict)

    def attach(self, oracle: Oracle) -> None:
        """Borrow an oracle for the length of a step. It is no part of the saved state."""
        self.oracle, self.space = oracle, oracle.space

    def detach(self) -> None:
        """Let go of the oracle, and with it the closure."""
        vars(self).pop("oracle", None)

    @property
    def is_attached(self) -> bool:
        """Whether a step is in progress."""
        return "oracle" in vars(self)

    def offer(self, candidate: Point | Secant) -> bool:
        """Make a point (or a secant's end) the best if it is lower, and say whether it was."""
        point = candidate if isinstance(candidate, Point) else candidate.end
        allowance = self.rounding.allowance(self.best)
        if point.f > self.lowest + _DRIFT * allowance or self.rounding.is_above_start(point):
            return False
        rise = point.f - self.best.f
        if abs(rise) <= allowance and point.x is not self.best.x:
            if isinstance(candidate, Point) or candidate.start.x is not self.best.x:
                candidate = self.oracle.secant(self.best, point)
            rise = candidate.rise
        if rise < 0:
            self.gain -= rise
            self.accept(point)
        return rise < 0

    def descend(self, step: Secant | None) -> None:
        """`offer` for a method that has nothing else to try."""
        if step is None or not self.offer(step):
            raise Stuck

    def accept(self, point: Point) -> None:
        """Make `point` the best, lower or not."""
        self.best, self.lowest = point, min(self.lowest, point.f)

    def accept_if_within_tol(self, point: Point) -> None:
        """Take a method's result, lower or not, if it is the first point to meet `tol`."""
        first = self.meets_tol(point) and not self.meets_tol(self.best)
        if first and not self.rounding.is_above_start(point):
            self.accept(point)

    def meets_tol(self, point: Point) -> bool:
        """Whether `point` is as stationary as the user asked."""
        if not self.tol or point.grad_norm <= self.tol:
            return bool(self.tol)
        if not self.entrywise or point.grad_norm > self.tol * math.sqrt(self.space.dimension):
            return False
        return not self.space.any(point.projected.abs() > self.tol)

    def note(self, event: Event) -> None:
        """Tell the callback what happened in this iteration."""
        if event not in self.events:
            self.events.append(event)

    def count(self, finding: str, more: int = 1) -> None:
        """Add to one of the report's counts."""
        self.findings[finding] = self.findings.get(finding, 0) + more

    def first_step(self, lr: float | None) -> float:
        """A first step size along −g: the user's guess, or one free of the loss's units."""
        best, slope = self.best, self.best.grad_norm or 1.0
        usual = max(1.0, _FIRST_STEP * best.extent)
        if usual < (far := self.bounds.distance_ahead(best, self.space)) < math.inf:
            usual = min(far, _LR_RANGE[1] * usual)
        # A parabola that is never negative, like most losses, bottoms out within 2f/‖g‖.
        length = min(usual, max(2 * abs(best.f) / slope, 1e-3 * min(usual, best.extent or usual)))
        if best.f <= 0 and far < math.inf:  # Then only the bounds suggest a length.
            length = usual
        if lr is not None:
            length = min(max(lr * slope, _LR_RANGE[0] * length), _LR_RANGE[1] * usual)
        return max(length, math.sqrt(self.rounding.eps) * best.extent) / slope

    def gaussian(self, seed: int) -> Tensor:
        """The next standard normal vector. Store it before evaluating anything."""
        self.draws += 1
        return self.space.gaussian(seed, self.draws, self.reached)

    def report(self, compile_note: str = "") -> Report:
        """Where the run stands, for the user."""
        message, known = self.message or "The run has not ended.", self.best
        if self.is_stale:
            message += " The loss has changed since this point was evaluated, so it is not known."
            known = replace(known, f=math.nan, grad_norm=math.nan, terms=None)
        return Report(
            status=Status[self.status],
            message=message,
            loss=known.f,
            grad_norm=known.grad_norm,
            iterations=self.iterations,
            evaluations=self.tally.calls,
            events=tuple(self.events),
            active_bounds=self.best.active,
            terms=dict(known.terms or {}),
            compile_note=compile_note,
            **self.findings,
        )


class Method(Record):
    """An algorithm and its state. Subclasses are dataclasses.

    Methods see flat vectors and floats, never change a point's vectors in place, and hand their
    results to `Run.offer`.
    """

    SAMPLES: ClassVar[bool] = False
    """A sampler has no ending to look for."""

    def iterate(self, run: Run) -> None:
        """Do one iteration, or raise `Stuck`.

        Any evaluation may raise (the budget ends, the user presses Ctrl-C), and `iterate` is then
        called again to carry on. So a loop keeps its place in a record, and other code changes
        state only after its last evaluation. Up to three evaluations that it repeats on the way
        back are answered from memory.
        """
        raise NotImplementedError

    def resumed(self, run: Run) -> Method:
        """This method afresh from `run.best`, keeping curvature but no point or value."""
        raise NotImplementedError

    def overtaken(self, run: Run) -> Method:
        """This method after the monitor has moved `run.best`, on the same objective."""
        return self.resumed(run)

    def conclusion(self, run: Run) -> str:
        """A sentence for the report, if a stopping rule of the method's source has been met."""
        return ""

    def promise(self, run: Run) -> float:
        """About how far the next step would lower the loss."""
        return run.best.grad_norm * self.step_size * run.best.grad_norm

    def doubt(self, run: Run) -> str:
        """After `escape` has failed: a sentence that turns `CONVERGED` into `PRECISION_LIMIT`.

        It is empty if the method has no reason to think that the answer is still far away.
        """
        return ""

    def escape(self, run: Run) -> bool | None:
        """Try to leave the stationary point `run.best`, under the rules of `iterate`.

        Returns True on reaching a lower point, False if there is none, and None to be called
        again in the next iteration.
        """
        return False

    @property
    def escapes(self) -> bool:
        """Whether `escape` must have its turn before a run may end."""
        return False

    @property
    def follows_geometry(self) -> bool:
        """Whether `Run.geometry` shapes its steps."""
        return False

    @property
    def takes_help(self) -> bool:
        """Whether a check may move the run before `patience` has run out.

        A published method keeps its own iterates for that long.
        """
        return False

    @property
    def step_size(self) -> float:
        """The t of a step −t·∇f that the method would trust."""
        return math.nan

    @property
    def shown_lr(self) -> float:
        """What the groups show as `lr`. Nothing is computed from it."""
        return self.step_size

    @property
    def caveat(self) -> str:
        """A cause of stalls that is this method's own, as a sentence for the report."""
        return ""

    @property
    def patience(self) -> float:
        """Iterations that a healthy run may go without a new best point."""
        return 0.0
