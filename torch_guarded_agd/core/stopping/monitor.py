"""Watching a run for its end, by a list of tests. The first that has a ruling decides."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Literal, NamedTuple

from ..ray import Ray
from ..record import Record
from ..run import Method, Run
from ..vectors.box import further, least_step, steep_step
from ..vectors.point import Point
from . import endings
from .check import FAR_MORE, Check
from .checks import sizes, start_check
from .diagnosis import Cause, Diagnosis
from .endings import Ending
from .progress import Progress
from .repeatability import Repeatability
from .runaway import Retreat, Trend
from .saddles import Series

_LOOKS = 5
"""After this many checks with no progress of the method's own, a check's way down is no longer
taken at once. When the method's `patience` has run out too, the run is diagnosed and may end."""

_INWARD = 0.1
"""From a bound at which the gradient is 0, an entry is tried this share of its size further in."""

_INWARD_RAY = (10.0, 12)
"""The growth and the most steps of the ray that follows. Near the bound, any `tol` is still met."""


class Ruling(NamedTuple):
    """The ending that a run has reached, if any, and which way the monitor has moved it."""

    ending: Ending | None = None
    moved: Literal["down", "back"] | None = None


class Case(NamedTuple):
    """What the monitor reviews: an iteration in which the method has moved, or is `stuck`."""

    run: Run
    method: Method
    stuck: bool
    repeatability: Repeatability


@dataclass(eq=False)
class Monitor(Record):
    """Decides after each iteration whether the run has ended.

    Attributes:
        check, diagnosis, inward, series: Work that is under way, and goes on after an interruption.
        looked_inward: Whether `leaves_bounds` has had its turn. It gets only one.
    """

    progress: Progress
    trend: Trend
    check: Check | None = None
    retreat: Retreat | None = None
    diagnosis: Diagnosis | None = None
    looked_inward: bool = False
    inward: Ray | None = None
    series: list[Series] | None = None

    @classmethod
    def start(cls, run: Run) -> Monitor:
        """Begin watching at `run.best`."""
        best, now = run.best, run.iterations
        progress = Progress(now, best.f, now - 1, best.grad_norm, now, run.tally.calls)
        return cls(progress, Trend(best.f, best.grad_norm))

    def review(self, case: Case) -> Ruling:
        """Most iterations are healthy. Any other gets a check, with fresh second derivatives."""
        run, progress = case.run, self.progress
        if self.check is None:
            if ruling := (
                self._has_no_minimum(run)
                or self._is_plain(case)
                or self._is_lost_in_noise(case)
                or self._is_healthy(case)
                or (case.repeatability.random and self._is_unsteady(case))
            ):
                return ruling
            self.check = start_check(run, case.method.step_size or run.first_step(None))
        check = self.check
        # Where the values are noisy, only the first check may follow the gradients alone.
        is_noisy = progress.quiet_until > 0 and not run.tol and check.is_noisy(run)
        check.complete(run, goes_on=progress.looks < _LOOKS and not is_noisy)
        ruling = (
            (self.diagnosis and self._diagnose(case, check))
            or self._is_plain(case, "down")
            or self._is_stationary(run, check)
            or self._has_way_down(case, check)
            or self._is_on_a_saddle(case, check)
            or self._has_converged(case, check)
            or self._is_unsteady(case)
            or self._may_go_on(case, check)
            or self._is_obstructed(run, check)
            or self._diagnose(case, check)
        )
        self.check = self.series = None
        progress.note_check(run)
        return ruling

    def leaves_bounds(self, run: Run, step_size: float, ending: Ending) -> bool:
        """Look inwards from the bounds, and move if the loss is lower there.

        Each slope is tested just inside: see `steep_step`. A slope of 0 is tested further in too.
        A NaN on a bound counts as 0. So if the closure fails inside, `ending` is corrected.
        """
        best, bounds, rounding = run.best, run.bounds, run.rounding
        if self.looked_inward or not best.active:
            return False
        if self.inward is None:
            signs = bounds.inward(best.x)
            near = run.oracle.evaluate(best.x + signs * least_step(best.x, rounding.eps))
            way = steep_step(best.x, rounding.eps, signs, near.g, rounding.allowance(best))
            if bounds.is_level(best, run.space):
                step = signs * sizes(run, step_size) * _INWARD * (best.g == 0)
                look = run.oracle.evaluate(best.x + step)
                way = further(way, step, look.g, rounding.allowance(best))
                if not (look.ok or best.grad_norm):
                    ending.status, ending.message = astuple(endings.walled_in(run))
            if run.space.any(way != 0):
                self.inward = Ray(best, way, 1.0, *_INWARD_RAY, heeds_tol=False)
        # The values decide first: a secant from a false slope says nothing.
        if self.inward and (tip := self.inward.follow(run)).f < best.f:
            run.accept(tip)
        elif self.inward:
            run.offer(tip)
        self.looked_inward, self.inward = True, None
        return run.best is not best

    def budget_message(self, run: Run, budget: str) -> str:
        """For a run that `minimize` has cut short. `budget` names what is spent."""
        recent = self.trend.recent_fall(run, self.progress.age(run))
        return endings.out_of_budget(run, budget, recent if self.progress.is_falling(run) else None)

    def _has_no_minimum(self, run: Run) -> Ruling | None:
        self.trend.check(run, self.progress.age(run))
        return Ruling(endings.not_attained(run)) if self.trend.ends_in_a_tail(run) else None

    def _is_plain(self, case: Case, moved: Literal["down"] | None = None) -> Ruling | None:
        ending = endings.plain_ending(case.run, case.method)
        return Ruling(ending, moved) if ending else None

    def _is_lost_in_noise(self, case: Case) -> Ruling | None:
        """If noise explains its fall, the run goes back to `retreat`. The second time, it ends."""
        run, calm = case.run, self.retreat
        if calm and (calm.times > 1 or calm.is_due(run)):
            if calm.times < 2:
                calm.go_back(run)
                if calm.has_changed(run) and not case.repeatability.random:
                    run.is_stale = True
                    return Ruling()
            self.progress.mark, self.progress.mark_iteration = run.best.f, run.iterations
            ending = endings.retreated(run, self._cause(run, 0.0)[0]) if calm.times > 1 else None
            return Ruling(ending, "back")
        if calm is None or run.best.grad_norm < calm.grad_norm or calm.has_dropped(run):
            self.retreat = Retreat.at_best(run, calm.times if calm else 0)
        return None

    def _is_healthy(self, case: Case) -> Ruling | None:
        run, progress = case.run, self.progress
        if progress.note(run):
            progress.looks = 0
        is_stuck = case.stuck or not run.best.grad_norm or progress.is_idle(run)
        return None if is_stuck or progress.promises_nothing(run, case.method) else Ruling()

    def _is_unsteady(self, case: Case) -> Ruling | None:
        """Evaluate the best point again. A random closure ends the run; a new loss restarts it."""
        case.repeatability.test(case.run, case.run.best)
        if case.repeatability.random:
            return Ruling(endings.random_closure(case.run), "down")
        return Ruling() if case.run.is_stale else None

    def _is_stationary(self, run: Run, check: Check) -> Ruling | None:
        """Only a method with `escape` leaves a point at which the gradient is exactly 0."""
        if run.best.grad_norm:
            return None
        return self._is_obstructed(run, check) or Ruling(endings.stationary(run, check), "down")

    def _has_way_down(self, case: Case, check: Check) -> Ruling | None:
        """Move to the check's lower point. A published method does so only when in trouble."""
        run, method, progress = case.run, case.method, self.progress
        in_trouble = case.stuck or progress.is_overdue(run, method)
        wants_help = (method.takes_help or in_trouble) and not method.caveat
        if not wants_help or progress.looks >= _LOOKS or progress.is_misled(run):
            return None
        return self._moved_to(case, check.way_down)

    def _is_on_a_saddle(self, case: Case, check: Check) -> Ruling | None:
        """A run that is about to end looks further than the checks before."""
        run = case.run
        if self.series is None:
            is_last = check.has_converged(run) or not self._may_go_on(case, check)
            self.series = Series.after(run, check) if is_last and case.method.takes_help else []
        while self.series:
            if ruling := self._moved_to(case, self.series[0].lower_point(run)):
                return ruling
            self.series = self.series[1:]
        return None

    def _has_converged(self, case: Case, check: Check) -> Ruling | None:
        """End the run if the check has found only rounding. Two cases are diagnosed first.

        A large gradient may be a kink, which can pass for a very stiff parabola. Noise in the
        values may be a wrong gradient.
        """
        run = case.run
        if not check.has_converged(run):
            return None
        if obstructed := self._is_obstructed(run, check):
            return obstructed
        has_fallen = self.progress.fell >= self.progress.born
        is_steep = has_fallen and FAR_MORE * run.best.grad_norm > run.rounding.start_grad
        if is_steep or check.is_noisy(run):
            return self._diagnose(case, check)
        return Ruling(endings.converged(run, check), "down")

    def _may_go_on(self, case: Case, check: Check) -> Ruling | None:
        """The run goes on, unless the method has had its turns or rounding leaves it no step."""
        run, progress, rounding = case.run, self.progress, case.run.rounding
        has_had_turns = progress.looks >= _LOOKS and progress.is_overdue(run, case.method)
        if case.stuck or has_had_turns or progress.is_misled(run):
            return None
        is_faint = run.best.grad_norm <= rounding.worst_grad_noise(0.0) and progress.is_idle(run)
        is_drowned = check.worst(run).amount * check.UNSEEN <= rounding.seen(run.best)
        is_drowned &= not run.tol and check.is_noisy(run)
        if (is_faint or is_drowned) and endings.is_blocked(run, check, case.method.step_size):
            return None
        return Ruling(None, "down" if check.newton_steps > 1 else None)

    def _is_obstructed(self, run: Run, check: Check) -> Ruling | None:
        ending = endings.obstacle(run, check, self.progress.mark_call)
        return Ruling(ending, "down") if ending else None

    def _diagnose(self, case: Case, check: Check) -> Ruling:
        """If it finds no cause for a stall, the run goes on along any way down that values show."""
        run = case.run
        cause, noise = self._cause(run, check.stiffest)
        is_excused = cause is None or (cause in ("noise", "rounding") and check.way_down is None)
        if is_excused and check.is_negligible(run):
            return Ruling(endings.converged(run, check), "down")
        lower = check.visible_way_down(run) if not cause and case.method.takes_help else None
        if ruling := self._moved_to(case, lower):
            self.progress.looks = 0
            return ruling
        return Ruling(endings.diagnosed(run, check, cause, noise, case.method.step_size), "down")

    def _cause(self, run: Run, stiffness: float) -> tuple[Cause, float]:
        self.diagnosis = self.diagnosis or Diagnosis()
        found = self.diagnosis.cause(run, run.rounding.resolution(run.best, stiffness))
        self.diagnosis = None
        return found

    def _moved_to(self, case: Case, lower: Point | None) -> Ruling | None:
        if lower is None or not case.run.offer(lower):
            return None
        self.progress.note(case.run)
        return Ruling(endings.plain_ending(case.run, case.method), "down")
