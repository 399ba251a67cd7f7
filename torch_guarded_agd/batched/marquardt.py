"""Levenberg-Marquardt steps for rows. Each fresh Jacobian is a check of the ending too."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constraints.sqp.rows import chosen, dot
from ..core.formulas import MARGIN, VANISHED, leads
from ..core.vectors.box import Box
from ..core.vectors.kernels import has_float64
from ..error_bars import scatter
from ..gauss_newton.finish import rounding_of_a_fit
from ..gauss_newton.model import WARY_STEPS, outgrows, wary_damping
from ..gauss_newton.robust import Robust
from . import algebra
from .algebra import diagonal, masked, outer, reciprocal
from .errors import enter_errors
from .jacobians import Jacobians
from .pool import SPOILED, SUSPECT, Rows, Solver
from .problem import RowProblem
from .report import BatchReport, Reason

_FIRST_MU = 1e-3
"""The first damping, for columns of length 1."""

_FASTEST = 0.02
"""After a step that went just as predicted, the damping falls to this share."""

_MEMORY = 0.5
"""D keeps at least this share from one point to the next."""

_STRIDE, _EARLY, _MOST_HELD = 10.0, 8, 1e4
"""A model that is far smaller than its data has short columns, and would leap onto a plateau. So in
its first 8 calls, a step of 10 times an entry's size costs as much as the whole loss. That damping
is at most 10⁴ times JᵀJ's diagonal, for a start near 0. Of 1,800 poor starts, about 1,650 then find
the fit, and 1,450 without."""

_RUN_OFF = 1e3
"""An entry has run off if it has grown by this factor, and its error is this much larger still."""

_SAFE = 1e4
"""JᵀJ has kept enough digits if its eigenvalues are this many times above their errors."""


@dataclass
class Fits(Rows):
    """Rows, with the linear model of their residuals.

    Attributes:
        matrix, pull: JᵀJ and Jᵀr, or what stands for them. In float64 where the device has it.
        lengths: The lengths of the columns of J.
        data: How many residuals are not masked.
        noise: A fall of the loss that the rounding of the residuals explains.
        first_f, highest: The loss where this solver began, and the highest where any began.
        reach: The largest |x| so far.
        D: For each entry, about the length of its column of J.
        mu, growth: The damping, and its factor if the step fails.
        v: The step to try next.
        wary: The steps since one would have met a bound, as far as `WARY_STEPS` counts them.
        bends, promised: How often that step was bent after a failure, and what it first promised.
        lost: Whether the steps have become too short to gain anything.
    """

    matrix: Tensor
    pull: Tensor
    lengths: Tensor
    data: Tensor
    noise: Tensor
    first_f: Tensor
    highest: Tensor
    reach: Tensor
    D: Tensor
    mu: Tensor
    growth: Tensor
    v: Tensor
    wary: Tensor
    bends: Tensor
    promised: Tensor
    lost: Tensor


class Fitting:
    """What the solvers of one batch share: the options, and notes on each row as it last stopped.

    Attributes:
        highest: The highest loss from which a solver has begun the row.
        is_doubtful: Whether the row's matrix was singular, or too near that for JᵀJ.
        has_errors: Whether the report's standard errors are final for the row.
    """

    def __init__(self, start: Tensor, robust: Robust, absolute_sigma: bool) -> None:
        self.robust, self.absolute_sigma, self.jacobians = robust, absolute_sigma, Jacobians()
        self.dtype = torch.float64 if has_float64(start.device) else torch.float32
        self.mu = start.new_full((len(start),), _FIRST_MU, dtype=self.dtype)
        self.noise, self.highest = start.new_zeros(2, len(start))
        self.is_doubtful, self.has_errors = self.noise > 0, self.noise > 0


class RowMarquardt(Solver[Fits]):
    """Solves the normal equations. A row whose steps fail for good ends as `NO_STEP`.

    Attributes:
        least: The least damping.
    """

    def __init__(self, problem: RowProblem, tol: float | None, fitting: Fitting) -> None:
        super().__init__(problem, tol)
        self.fitting = fitting
        accuracy = max(torch.finfo(fitting.dtype).eps, MARGIN * self.eps**2)  # That of JᵀJ.
        self.least = MARGIN * problem.start.shape[1] * accuracy

    def by_row(self) -> list[Tensor]:
        return super().by_row() + self._notes()[1:]

    def setting(self) -> object:
        return super().setting(), self.fitting.robust

    def loss(self, output: Tensor) -> Tensor:
        return self.fitting.robust.costs(self.problem.squares(output)).sum(1)

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Fits:
        start, highest, mu = (self.problem.take(own, index) for own in self._notes())
        found = self._evaluate(index, x, x.abs().maximum(start.abs()), highest)
        found["highest"] = highest.fmax(found["f"])
        reason = torch.zeros_like(calls)
        found |= {"mu": mu, "growth": 0 * mu + 2, "v": x, "lost": mu < 0, "D": found["lengths"]}
        found["wary"] = (calls > WARY_STEPS) * (WARY_STEPS + 1)
        found |= {"bends": 0 * calls, "promised": 0 * mu}
        rows = Fits(index, calls=calls, reason=reason, first_f=found["f"], **found)
        rows = rows.ended(self.is_spoiled(rows.f, rows.grad_norm), SPOILED)
        is_tiny = rows.f.maximum(rows.highest) < torch.finfo(x.dtype).tiny
        rows = rows.ended(is_tiny & (rows.pull != 0).any(1), Reason.UNDERFLOW)
        return self._aim(rows.ended(~(rows.f + rows.grad_norm).isfinite(), Reason.NOT_FINITE))

    def step(self, rows: Fits) -> Fits:
        box, running = self.problem.box(rows.index), rows.reason == 0
        x = box.project(rows.x + rows.v)
        new = self._evaluate(rows.index, x, rows.reach.maximum(x.abs()), rows.highest)
        f, lengths, s = new["f"], new["lengths"], (x - rows.x).to(rows.D)
        slopes = rows.g * s
        promised = rows.promised.where(rows.bends > 0, -slopes.sum(1) - self._curvature(rows, s))
        quality = ((rows.f - f) / promised).clamp_(0, 1)
        lower = f < rows.f
        if self.tol:  # Where the values show nothing more, the gradient may still fall.
            is_level = promised.abs() <= rows.noise
            is_level &= f <= rows.first_f.fmin(rows.f + rows.noise)
            lower = lower.where(~is_level, new["grad_norm"] < rows.grad_norm)
            quality.masked_fill_(is_level, 1)
        # An entry that has led the step, and whose column has vanished, is on a plateau.
        gone = leads(slopes, slopes.sum(1, keepdim=True)) & (lengths < VANISHED * rows.D)
        lower &= running & new["grad_norm"].isfinite() & ~(gone.any(1) & (f > new["noise"]))
        leapt = lower[:, None] & outgrows(self.eps, lengths, rows.D, s, rows.f[:, None])
        moves = lower & ~leapt.any(1)

        change = self._damping_change(quality).where(moves, rows.growth.masked_fill(lower, 1))
        old = rows
        rows = rows.but(
            promised=promised.where(running, rows.promised),
            bends=rows.bends * ~running,
            calls=rows.calls + running,
            mu=(rows.mu * change).clamp_(min=self.least).where(running, rows.mu),
            growth=(rows.growth * (1 + running)).masked_fill_(lower, 2),
            D=chosen(moves, lengths.maximum(rows.D * _MEMORY), lengths.where(leapt, rows.D)),
            **{name: chosen(moves, value, getattr(rows, name)) for name, value in new.items()},
        )
        lost = ~lower & (promised.abs() <= rows.noise / MARGIN) & (rows.mu > 1) | rows.mu.isinf()
        rows = rows.ended(self.is_spoiled(f, new["grad_norm"]), SPOILED)
        rows = self._aim(rows.but(lost=lost.where(running, rows.lost)))
        return self._bent(rows, old, old.but(**new), ~lower)

    def check(self, rows: Fits, last: Tensor, deadline: float) -> Fits:
        """A row ends if the undamped step would gain nothing."""
        free, least = self._free(rows), torch.full_like(rows.mu, self.least)
        fall = self._solution(rows, masked(reciprocal(rows.lengths), free), least)[1]
        # A column that is too long or too short for its square shows nothing.
        unseen = ((rows.lengths == 0) & (masked(rows.g, free) != 0)).any(1)
        rows = rows.but(reason=rows.reason * 0)
        rows = rows.ended((fall <= rows.noise) & ~unseen, self.at_the_answer)
        return rows.ended(rows.lost, Reason.NO_STEP)

    def write(self, rows: Fits, report: BatchReport) -> None:
        super().write(rows, report)
        fitting, index = self.fitting, rows.index
        fitting.mu[index], fitting.noise[index] = rows.mu.clamp(max=_FIRST_MU), rows.noise
        fitting.highest[index] = rows.highest
        matrices, is_final = self._covariance(rows, self.problem.inside(index, rows.x, rows.f))
        fitting.is_doubtful[index] = ~is_final | diagonal(matrices).isinf().any(1)
        fitting.has_errors[index] = is_final = is_final & (fitting.robust.name is None)
        self.enter(report, index, matrices.masked_fill_(~is_final[:, None, None], math.nan))

    def enter(self, report: BatchReport, index: Tensor, matrices: Tensor) -> None:
        """Enter the errors. An entry that has run off (see `_RUN_OFF`) counts as undetermined."""
        x, start = report.x[index].abs(), self.problem.start[index].abs()
        is_lost = (x > _RUN_OFF * start) & (start > 0) & (diagonal(matrices).sqrt() > _RUN_OFF * x)
        matrices.masked_fill_(is_lost[:, None] | is_lost[:, :, None], math.nan)
        diagonal(matrices).masked_fill_(is_lost, math.inf)
        enter_errors(report, index, matrices)

    def linearise(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and Jᵀ."""
        leaf, output = self.problem.call(index, x)
        J = self.fitting.jacobians.transposed(self.problem, leaf, output)
        return output.detach().to(x), J.to(x)

    def _covariance(self, rows: Fits, kept: Tensor) -> tuple[Tensor, Tensor]:
        """As `Spectrum.covariance`, and the rows for which this solver has the digits."""
        scale = reciprocal(rows.lengths) * kept
        scaled = rows.matrix * (scales := outer(scale, scale))
        diagonal(scaled).add_(~kept)
        roots, exists = algebra.factor(scaled, torch.zeros_like(rows.mu))
        inverse = algebra.inverse(roots)
        is_safe = exists & (diagonal(inverse).sum(1) < 1 / (_SAFE * self.least))
        scales *= self._variance(rows, kept.sum(1))[:, None, None]
        return (inverse * scales).masked_fill_(~outer(kept, kept), math.nan), is_safe

    def _variance(self, rows: Fits, rank: Tensor) -> Tensor:
        return scatter.plain(rows.f.to(rows.mu), rows.data - rank, self.fitting.absolute_sigma)

    def model(self, J: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From Jᵀ: half the gradient, and `matrix`, `pull` and `lengths`."""
        half, gram = algebra.times(J.mT, r), (J @ J.mT).nan_to_num_(0.0, 0.0, 0.0)
        return half, gram, half, diagonal(gram).sqrt()

    def _damping_change(self, quality: Tensor) -> Tensor:
        """Nielsen's rule, for a step that gave this share of its promise."""
        return (1 - (2 * quality - 1) ** 3).clamp_(min=_FASTEST)

    def _bent(self, rows: Fits, old: Fits, trial: Fits, failed: Tensor) -> Fits:
        """`rows` after the step from `old` to `trial`, with a better plan for those that failed."""
        return rows

    def _gram(self, matrix: Tensor) -> Tensor:
        """JᵀJ."""
        return matrix

    def _curvature(self, rows: Fits, s: Tensor) -> Tensor:
        """‖Js‖²."""
        return dot(s, algebra.times(rows.matrix, s))

    def _solution(self, rows: Fits, scale: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and at least half the fall that it promises."""
        roots, exists = algebra.factor(rows.matrix * outer(scale, scale), mu)
        pull = rows.pull.where(scale != 0, 0)
        v = (algebra.solve(roots, pull * -scale) * scale).nan_to_num_(0.0, 0.0, 0.0)
        return v * exists[:, None], (-dot(pull, v)).where(exists, math.inf)

    def _evaluate(
        self, index: Tensor, x: Tensor, reach: Tensor, highest: Tensor
    ) -> dict[str, Tensor]:
        """The fields of `Fits` that belong to a point."""
        (r, J), robust, dtype = self.linearise(index, x), self.fitting.robust, self.fitting.dtype
        squares = self.problem.squares(r)
        f = robust.costs(squares).sum(1)
        if (weights := robust.weights(squares)) is not None:
            r, J = r * (weights := self.problem.spread(weights)), J * weights[:, None]
        half, matrix, pull, lengths = self.model(J.to(dtype), r.to(dtype))
        grad_norm, _ = self.standing(index, x, g := 2 * half.to(x))
        # Floats are dense at 0, so at a loss of about 0 no entry counts as far below its reach.
        least = reach * ((f < self.eps * highest).to(x) * self.eps**0.5)[:, None]
        ulps = (x.abs().maximum(least) * self.eps).clamp_(min=torch.finfo(x.dtype).tiny ** 0.9)
        size, moves = r.abs(), algebra.times(J.abs_(), ulps)
        noise, data = rounding_of_a_fit(self.eps, f, size, moves), (moves + size).count_nonzero(1)
        # A residual that is 0 may have hidden a move. So a fall also counts as rounding if it is
        # below the mean rounding of the residuals that any one entry feeds.
        fed = algebra.times(self._gram(matrix).abs(), ulps.to(dtype)) / lengths
        noise += fed.nan_to_num_(math.inf).amin(1).nan_to_num_(posinf=0.0).square_() / r.shape[1]
        point = {"x": x, "f": f, "g": g, "grad_norm": grad_norm, "reach": reach, "noise": noise}
        return point | {"matrix": matrix, "pull": pull, "lengths": lengths, "data": data}

    def _notes(self) -> list[Tensor]:
        return [self.problem.start, self.fitting.highest, self.fitting.mu]

    def _free(self, rows: Fits) -> Tensor | None:
        return self.problem.box(rows.index).standing(rows.x, rows.g.clone())[0]

    def _aim(self, rows: Fits) -> Fits:
        """Choose the next step, and stop the rows for which it promises nothing."""
        box, D = self.problem.box(rows.index), rows.D
        early = (rows.f[:, None] / (_STRIDE * rows.reach).square()).nan_to_num_(0.0, 0.0)
        early = early.minimum(_MOST_HELD * D * D)
        extra = early * ((early > D * D).any(1) & (rows.calls <= _EARLY))[:, None]
        is_wary = (rows.wary > 0) & (rows.wary <= WARY_STEPS)
        if isinstance(box, Box):
            start = self.problem.take(self.problem.start, rows.index)
            extra += wary_damping(box, start, rows.x, rows.g).where(is_wary[:, None], 0)
        D = (D * D + extra / rows.mu[:, None]).sqrt_()
        v, fall = self._solution(rows, masked(reciprocal(D), self._free(rows)), rows.mu)
        if isinstance(box, Box):  # The first step that would meet a bound goes half way.
            room = box.upper.where(v > 0, box.lower) - rows.x
            share = (room / v).abs().where((room != 0) & (v != 0), math.inf).amin(1)
            meets = (share < 1) & (rows.wary == 0)
            v = v * (share / 2).where(meets, 1)[:, None]
            rows = rows.but(wary=rows.wary + ((meets | is_wary) & (rows.reason == 0)))
        is_over = rows.lost | (fall <= (0 if self.tol else rows.noise))
        return rows.but(v=chosen(rows.reason == 0, v.to(rows.x), rows.v)).ended(is_over, SUSPECT)
