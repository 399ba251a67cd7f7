"""BFGS for rows. One call of `fun` serves the line searches of all."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..constraints.sqp.rows import chosen, dot
from ..core import formulas
from ..core.vectors.box import Bounds, Box
from . import algebra
from .algebra import diagonal, masked, outer
from .check import Searches, checked
from .pool import SPOILED, SUSPECT, Solver
from .problem import Loss, RowProblem, pull_back
from .report import Reason

_ARMIJO = 1e-4
"""The share of the first-order fall that a step must achieve."""

_FIRST_STEP = 0.1
"""The first trial changes the unknowns by about this share."""

_SHORTER = (0.1, 0.5)
"""The least and the most share of a failed trial that the next one keeps."""

_GROWTH = 2.0
"""H grows by this factor after a step that met no curvature."""

_RECOVERY = 3.0
"""After a short step, t returns to 1 by this factor. Returning at once costs a tenth more calls."""

_MOST_GROWTH = 100.0
"""The most by which one step scales H up."""

_IDLE = 10
"""A row is checked after so many calls in a row that show no progress."""

_MIXED_UNITS = (1e5, 1e2)
"""A row begins with a check, to find its units, if two entries of its gradient differ by the first
factor. Their values must differ by the second the other way, or else that may be chance."""

_PERIOD = (40, 5)
"""A row is also checked after 40 calls plus 5 for each unknown, since a check finds its units."""


class BFGS(Solver[Searches]):
    """`loss` turns what `fun` returns into a number for each row."""

    def __init__(self, problem: RowProblem, tol: float | None, loss: Loss) -> None:
        super().__init__(problem, tol)
        self._loss = loss

    def loss(self, output: Tensor) -> Tensor:
        return self._loss(output)

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Searches:
        f, g, grad_norm, free = self._evaluate(index, x)
        pull, zeros = masked(g, free), torch.zeros_like(calls)
        extent = dot(pull.abs(), x.abs()) / grad_norm
        length = (_FIRST_STEP * extent).where(extent > 0, 1)
        H = torch.diag_embed((length / grad_norm).nan_to_num_(1.0, 1.0)[:, None].expand_as(x))
        rows = Searches(
            index=index,
            x=x,
            f=f,
            g=g,
            grad_norm=grad_norm,
            calls=calls,
            reason=zeros,
            H=H,
            v=x,
            t=torch.ones_like(f),
            first_x=x,
            first_f=f,
            mark=torch.full_like(f, math.inf),
            age=zeros,
            idle=zeros,
            looks=zeros,
            noise=torch.zeros_like(f),
            scaled=zeros > 0,
        )
        rows = rows.ended(self.is_spoiled(f, grad_norm), SPOILED)
        rows = rows.ended(~(f + grad_norm).isfinite(), Reason.NOT_FINITE)
        rows = rows.ended(_has_mixed_units(x, pull.abs()), SUSPECT)
        return self._aim(rows.ended(grad_norm == 0, self.at_the_answer), self.problem.box(index))

    def step(self, rows: Searches) -> Searches:
        box, running = self.problem.box(rows.index), rows.reason == 0
        x = box.project(torch.addcmul(rows.x, rows.v, rows.t[:, None]))
        f, g, grad_norm, free = self._evaluate(rows.index, x)
        s, y = x - rows.x, g - rows.g
        slope, bend = dot(rows.g, s), dot(y, s)

        # Where the values agree with the slopes to within rounding, the slopes are more exact.
        allowance = formulas.allowance(self.eps, rows.f, self.eps * dot(rows.g.abs(), rows.x.abs()))
        if self.tol:  # Then steps go on below the noise that the values have shown.
            allowance += 2 * rows.noise
        rise, trapezoid = f - rows.f, slope + bend / 2
        mismatch = (rise - trapezoid).abs()
        rise = trapezoid.where(mismatch <= allowance, rise)
        # On a short step, even across a kink, the mean slope is between those at the two ends.
        is_short = (s.abs() <= self.eps ** (1 / 3) * x.abs()).all(1)
        noise = rows.noise.fmax((mismatch - bend.abs() / 2).mul_(is_short & running & f.isfinite()))
        good = running & (slope < 0) & (rise <= _ARMIJO * slope) & (f <= rows.first_f)
        good &= grad_norm.isfinite() & ~self._overshoots(rows, box, x, g, (rise, slope, bend))
        # As in a single run, errors are taken to shrink as √f, like those of a sum of squares.
        noise = noise.fmin(noise * (f / rows.f).abs_().sqrt_()).where(good, noise)

        shorter = (slope / (2 * (slope - rise))).nan_to_num_(0.0).clamp_(*_SHORTER)
        visible = (rise.abs() > allowance) | ~f.isfinite()
        faster = good & (grad_norm < rows.grad_norm / 2)
        is_far = good & self._is_far(rows, box, x, f)
        rows = rows.but(
            x=chosen(good, x, rows.x),
            f=f.where(good, rows.f),
            g=chosen(good, g, rows.g),
            grad_norm=grad_norm.where(good, rows.grad_norm),
            H=self._updated(rows, s, y, good, free),
            calls=rows.calls + running,
            t=(rows.t * shorter.masked_fill_(good, _RECOVERY)).clamp_(max=1).where(running, rows.t),
            age=rows.age + running,
            idle=(rows.idle + running).masked_fill_(running & (visible | faster), 0),
            noise=noise,
            scaled=rows.scaled | (good & (bend > 0)),
        )
        rows = rows.ended(is_far, Reason.UNBOUNDED).ended(rows.grad_norm == 0, self.at_the_answer)
        return self._aim(rows.ended(self.is_spoiled(f, grad_norm), SPOILED), box)

    def check(self, rows: Searches, last: Tensor, deadline: float) -> Searches:
        def gradient(index: Tensor, x: Tensor) -> Tensor:
            return self._evaluate(index, x)[1]

        rows = checked(self, rows, gradient, last, deadline)
        return self._aim(rows, self.problem.box(rows.index))

    def _evaluate(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The loss, its gradient, `grad_norm` and the free entries."""
        leaf, output = self.problem.call(index, x)
        with torch.enable_grad():
            loss = self._loss(output)
        ones, keep = torch.ones_like(loss), self.problem.is_careful
        g = self.problem.derivative(lambda: pull_back(loss, leaf, ones, retain_graph=keep))
        return loss.detach().to(x), (g := g.contiguous()), *self.standing(index, x, g)

    def _overshoots(
        self, rows: Searches, box: Bounds, x: Tensor, g: Tensor, secant: tuple[Tensor, ...]
    ) -> Tensor:
        """The rows whose step has gone onto a plateau. `secant` is its rise, slope and bend."""
        vanished = (g.abs() <= formulas.VANISHED * rows.g.abs()).all(1)
        if (stranded := box.stranded(x, g, rows.g)) is not None:
            vanished |= formulas.leads(dot(stranded, x - rows.x), secant[1])
        return formulas.flattens(*secant) | formulas.is_stranded(vanished, *secant)

    def _is_far(self, rows: Searches, box: Bounds, x: Tensor, f: Tensor) -> Tensor:
        losses, sizes = (f[:, None], rows.first_f[:, None]), (x.abs(), rows.first_x.abs())
        out = formulas.is_out_of_range(self.eps, *losses, *sizes).any(1)
        if isinstance(box, Box):
            out &= (box.lower.where(rows.g > 0, box.upper).isinf() & (rows.g != 0)).any(1)
        return out

    def _updated(
        self, rows: Searches, s: Tensor, y: Tensor, good: Tensor, free: Tensor | None
    ) -> Tensor:
        """The BFGS update of H. A small H is scaled up first, since BFGS is slow to grow it."""
        H = rows.H
        if free is not None:  # A held entry is cut loose, so that H is right for the others.
            free = free | ~good[:, None]
            s, y, H = s * free, y * free, H * outer(free, free)
            diagonal(H).copy_(diagonal(rows.H))
        Hy, bend = algebra.times(H, y), dot(s, y)
        yHy = dot(y, Hy)
        learns = good & (bend > 0) & (yHy > 0)
        ratio = bend / yHy
        tau = ratio.clamp(1, _MOST_GROWTH).where(rows.scaled, ratio)
        tau = tau.where(learns, 1 + (_GROWTH - 1) * good.to(tau))
        zero = s.new_zeros(1, 1)
        a = chosen(learns, s / bend[:, None], zero)
        b = chosen(learns, s * ((1 + tau / ratio) / 2)[:, None] - Hy * tau[:, None], zero)
        return (H * tau[:, None, None]).baddbmm_(torch.stack([a, b], 2), torch.stack([b, a], 1))

    def _aim(self, rows: Searches, box: Bounds) -> Searches:
        """Choose the next trial, and stop the rows that seem to be at their end."""
        if not isinstance(box, Box):
            v = algebra.times(rows.H, -rows.g)
        else:  # Bertsekas's two-metric projection: what would meet a bound alone goes there.
            t = rows.t[:, None]
            alone = torch.addcmul(rows.x, diagonal(rows.H) * t, rows.g, value=-1)
            ahead = alone.clamp(box.lower, box.upper)
            clear = (ahead == alone) & (box.lower < box.upper)
            # Twice as far, so that the projection meets the bound exactly.
            v = algebra.times(rows.H, -rows.g * clear).where(clear, (ahead - rows.x) * (2 / t))
        rows = rows.but(v=v.nan_to_num_(0.0))

        step, fallen = rows.v * rows.t[:, None], rows.first_f - rows.f
        promise, lost = -dot(rows.g, step), (step.abs() <= self.eps * rows.lengths()).all(1)
        small = promise <= self.eps / formulas.MARGIN * rows.f.abs().minimum(fallen)
        small &= not self.tol  # The gradient may still fall.
        tired = (rows.idle >= _IDLE) | (rows.age >= _PERIOD[0] + _PERIOD[1] * v.shape[1])
        has_stepped = (rows.age > 0) | (rows.looks == 0)
        return rows.ended(has_stepped & (small | lost | tired), SUSPECT)


def _has_mixed_units(x: Tensor, slopes: Tensor) -> Tensor:
    most, steep = slopes.max(1, keepdim=True)
    least, level = slopes.where(slopes != 0, math.inf).min(1, keepdim=True)
    small, large = x.abs().gather(1, steep), x.abs().gather(1, level)
    may_be_units = (large >= _MIXED_UNITS[1] * small) | (large == 0)
    return ((most > _MIXED_UNITS[0] * least) & may_be_units)[:, 0]
