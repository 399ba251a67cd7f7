"""A run's steps with the constraints' Jacobian: sequential quadratic programming on one row."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.record import Record
from ..core.run import Run
from ..core.stopping.endings import Ending
from ..core.vectors.point import Point
from . import endings
from .derivatives import LEARNED, SPARSE, Derivatives, Graphs
from .merit import Merit
from .secants import Learned, tangents
from .sqp.assessment import (
    STRETCH,
    Assessment,
    Finding,
    agrees,
    assess,
    conflicts,
    inward_step,
)
from .sqp.inward import Looks, after_look, needs_look
from .sqp.matrices import DenseMatrices
from .sqp.proposal import Proposal, Scaled, propose
from .sqp.search import Arc, advanced, is_stranded, jumped, retreated
from .sqp.state import Course, Expansion


@dataclass(eq=False)
class JacobianSteps(Record):
    """The matrices are no part of the state: an interrupted step forms them again.

    `step` raises `Stuck` to leave the run to the rounds of the plain method.

    Attributes:
        multipliers, gradient, grad_norm: The latest estimate, and the Lagrangian's gradient for it.
        c: The constraints at the best point, to notice when they change.
        arc, probed: The search, or the check of a minimum, that is under way.
        seen: The gradients that a look inwards from the bounds has found so far.
        is_stretched: Whether a check has failed, so that the next takes longer steps.
    """

    ON_HOST = ("multipliers", "c", "probed", "seen")

    multipliers: Tensor
    c: Tensor
    gradient: Tensor
    grad_norm: float
    derivatives: Derivatives | None = None
    course: Course | None = None
    learned: Learned | None = None
    arc: Arc | None = None
    probed: Tensor | None = None
    seen: Tensor | None = None
    is_stretched: bool = False

    def forget_matrices(self) -> None:
        """Drop them when a step opens, since its closure may be another one."""
        self._at: Expansion | None = None

    def step(self, run: Run, merit: Merit) -> Ending | None:
        """One iteration, under the rules of `Method.iterate`."""
        run.oracle.expect_graphs(True)
        at = self._at = self._at or self._first_expansion(run, merit)
        course = self.course = self.course or Course.start(at, self.multipliers[None])
        if isinstance(at.matrices, DenseMatrices) and self._way == LEARNED:
            self.learned = self.learned or Learned.start(course)
            at = at._replace(matrices=at.matrices._replace(H=self.learned.B[None]))
        far = torch.full_like(run.best.x, math.inf)
        near = at._replace(
            lower=_row(run.oracle.allowed(-far)), upper=_row(run.oracle.allowed(far))
        )
        step, learned = propose(course, model := Scaled.of(course, near)), self.learned
        is_measured = learned is not None and learned.is_measured(at, course)
        found = assess(
            course, model, step, run.tol, bool(is_measured and learned and learned.bends_down)
        )
        finding = Finding(int(found.findings))
        if finding is Finding.STEP:
            self._search(run, merit, course, model, step, found)
            return None
        if finding is Finding.JUMP:
            self._jump(run, merit, course, at)
            return None
        if finding is Finding.STUCK:
            raise Stuck
        is_end = finding in (Finding.MINIMUM, Finding.WITHIN_TOL)
        if is_end and self._leaves_bounds(run, merit, course, model, step, found.noise):
            return None
        if finding is Finding.MINIMUM and not is_measured:
            if not self._is_confirmed(run, merit, course, at, step, found):
                was_stretched, self.probed, self.is_stretched = self.is_stretched, None, True
                return endings.WRONG_GRADIENT if was_stretched else None
            if learned:
                return None
        self._show(run, at, step.multipliers)
        if finding is Finding.INFEASIBLE:
            is_constant = at.matrices.power(1).times(course.sizes) == 0
            return endings.infeasible(merit, conflicts(model, step)[0], is_constant[0])
        return endings.of_steps(run, finding, self.grad_norm)

    @property
    def _way(self) -> str:
        assert self.derivatives
        return self.derivatives.way

    def _first_expansion(self, run: Run, merit: Merit) -> Expansion:
        self.derivatives = self.derivatives or Derivatives.start(run, merit)
        self.derivatives.look(run, merit)
        multipliers = self.course.multipliers[0] if self.course else self.multipliers
        return self._expansion(run, merit, run.best, multipliers)

    def _expansion(self, run: Run, merit: Merit, point: Point, multipliers: Tensor) -> Expansion:
        assert self.derivatives
        graphs, far = Graphs(run, merit, point, self.derivatives.batch), 0 * point.x + math.inf
        matrices, is_rough = self.derivatives.matrices(run, graphs, multipliers)
        run.count("jacobians")
        run.findings["jacobian_way"] = "sparse passes" if self._way == SPARSE else "passes"
        run.findings["jacobian_note"] = endings.LEARNS * (self._way == LEARNED)
        x, names = _row(point.x), graphs.latest.names
        return Expansion(
            x,
            x.new_tensor([point.f]),
            _row(point.g),
            _row(graphs.latest.c),
            matrices,
            _row(run.bounds.project(-far)),
            _row(run.bounds.project(far)),
            names.equalities(x.device)[None],
            max(run.rounding.loss_eps, names.eps),
            torch.tensor([is_rough], device="cpu"),
        )

    def _search(
        self,
        run: Run,
        merit: Merit,
        course: Course,
        model: Scaled,
        step: Proposal,
        found: Assessment,
    ) -> None:
        at, arc, point = model.at, self.arc or Arc.start(course, model, step, found), run.best
        while arc.is_open:
            self.arc = arc
            point = _evaluated(run, arc.point(at, step))
            c = _row(merit.latest.c) if point.ok and merit.latest else at.c
            arc = arc.after(model, step, at.f.new_tensor([point.f]), c)
        before, course = course, advanced(course, model, step, found, arc)
        if not arc.is_taken:
            learned = None if course.failures else self.learned  # Noise does not discredit B.
            self.course, self.arc, self.learned, self._at = course, None, learned, None
            return
        ahead, learned = self._expansion(run, merit, point, course.multipliers[0]), self.learned
        if is_stranded(before, at, ahead):
            self.course, self.arc = retreated(before, at, ahead), None
            return
        if learned:
            change = ahead.gradient(course.multipliers) - at.gradient(course.multipliers)
            learned = learned.updated((ahead.x - at.x)[0], change[0])
        self._move(run, point, ahead, course, learned)

    def _jump(self, run: Run, merit: Merit, course: Course, at: Expansion) -> None:
        random = run.space.gaussian(0, int(course.jumps), run.reached)
        course, x = jumped(course, at, _row(random))
        if (point := _evaluated(run, x)).ok:
            ahead = self._expansion(run, merit, point, course.multipliers[0])
            self._move(run, point, ahead, course, None)
        else:
            self.course, self._at = course, None

    def _leaves_bounds(
        self, run: Run, merit: Merit, course: Course, model: Scaled, step: Proposal, noise: Tensor
    ) -> bool:
        """Look inwards from the bounds, and move if the Lagrangian falls that way."""
        at, prices = model.at, step.multipliers
        if not needs_look(course, at, noise):
            return False
        looks = Looks.of(course, model, step, noise)
        seen = at.x[:0] if self.seen is None else self.seen
        for move in (looks.near, looks.far)[len(seen) :]:
            slopes = _probe(run, merit, at.x + move, prices)[1] if move.any() else move
            seen = self.seen = torch.cat([seen, slopes])
        way = looks.way(at, *seen.split(1))
        if way.any() and (point := _evaluated(run, at.x + way)).ok:
            ahead = self._expansion(run, merit, point, prices[0])
            self.seen, self.is_stretched = None, False
            self._move(run, point, ahead, after_look(course, at, has_moved=True), None)
            return True
        self.seen, self.course = None, after_look(course, at, has_moved=False)
        return False

    def _is_confirmed(
        self,
        run: Run,
        merit: Merit,
        course: Course,
        at: Expansion,
        step: Proposal,
        found: Assessment,
    ) -> bool:
        """Whether values nearby confirm the gradients. A learned curvature is measured there."""
        multipliers, n = step.multipliers, at.x.shape[1]
        first = inward_step(course, at, _row(run.space.gaussian(0, 0, run.reached)))
        along = first[:0]
        if self.learned and isinstance(at.matrices, DenseMatrices):
            along = tangents(at, course, step, at.matrices.J[0])
        here = at.gradient(multipliers)
        probed = at.x.new_zeros(0, 2 * n) if self.probed is None else self.probed
        needs_first = not len(along) or at.is_on_bound.any()
        steps = torch.cat([first, along]) if needs_first else along
        for move in steps[len(probed) :]:
            self.probed = probed
            stretch = at.eps**-STRETCH if self.is_stretched else 1.0
            point, slopes, c = _probe(run, merit, at.x + stretch * move, multipliers)
            s, y, f = _row(point.x) - at.x, slopes - here, at.f.new_tensor([point.f])
            if not agrees(at, multipliers, found, s, y, f, c):
                return False
            probed = torch.cat([probed, torch.cat([s, y], 1)])
        if self.learned:
            self.learned = self.learned.measured(
                at, course, *probed[len(steps) - len(along) :].chunk(2, 1)
            )
        self.probed = None
        return True

    def _move(
        self, run: Run, point: Point, at: Expansion, course: Course, learned: Learned | None
    ) -> None:
        run.accept(point)
        self.course, self.learned, self.arc, self._at, self.c = course, learned, None, at, at.c[0]
        self._show(run, at, course.multipliers)

    def _show(self, run: Run, at: Expansion, multipliers: Tensor) -> None:
        gradient = at.gradient(multipliers)
        self.multipliers, self.gradient = multipliers[0], run.space.upload(gradient[0])
        self.grad_norm = at.slopes(multipliers).norm().item()


def _evaluated(run: Run, row: Tensor) -> Point:
    """Each search keeps its own place, so no call has to be remembered."""
    point = run.oracle.evaluate(run.space.upload(row[0]))
    run.oracle.settle()
    return point


def _probe(run: Run, merit: Merit, row: Tensor, prices: Tensor) -> tuple[Point, Tensor, Tensor]:
    """The point, with the Lagrangian's gradient and the constraints there."""
    graphs = Graphs(run, merit, point := _evaluated(run, row))
    return point, _row(point.g) - graphs.pull(prices[0]), _row(graphs.latest.c)


def host_double(vector: Tensor) -> Tensor:
    """On the host, in float64 and with no graph."""
    return vector.detach().cpu().double()


def _row(vector: Tensor) -> Tensor:
    return host_double(vector)[None]
