"""Levenberg-Marquardt steps for rows. Each fresh Jacobian is a check of the ending too."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation.rounding import MARGIN, ULPS
from ..core.vectors.kernels import has_float64
from ..core.vectors.point import PLATEAU, VANISHED
from ..gauss_newton.robust import Robust
from . import algebra
from .algebra import diagonal, dot, masked, outer, pick, reciprocal
from .pool import Rows, Solver
from .problem import Problem, pull_back
from .report import BatchReport, Reason

_FIRST_MU = 1e-3
"""The first damping, for columns of length 1."""

_FASTEST = 0.02
"""After a step that went just as predicted, the damping falls to this share."""

_MEMORY = 0.5
"""D keeps at least this share from one point to the next."""


@dataclass
class Fits(Rows):
    """Rows, with the linear model of their residuals.

    Attributes:
        gram: JᵀJ, in float64 where the device has it.
        squares: The sum of the squared residuals, with the weights of a robust loss.
        noise: A fall of the loss that the rounding of the residuals explains.
        D: For each entry, about the length of its column of J.
        mu, growth: The damping, and its factor if the step fails.
        v: The step to try next.
    """

    gram: Tensor
    squares: Tensor
    noise: Tensor
    D: Tensor
    mu: Tensor
    growth: Tensor
    v: Tensor


class Marquardt(Solver[Fits]):
    """A row whose steps fail for good ends as `NO_STEP`, for another method to look at."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        robust: Robust,
        by_columns: bool,
        residuals: int,
        absolute_sigma: bool,
    ) -> None:
        super().__init__(problem, tol)
        self._robust, self._residuals, self._absolute_sigma = robust, residuals, absolute_sigma
        start = problem.start
        self._by_columns = by_columns and start.shape[1] < residuals
        self._dtype = torch.float64 if has_float64(start.device) else torch.float32
        self._least = (
            MARGIN * start.shape[1] * max(torch.finfo(self._dtype).eps, MARGIN * self.eps**2)
        )

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Fits:
        found = self._evaluate(index, x)
        reason, ones = torch.zeros_like(calls, dtype=torch.int8), torch.ones_like(found["D"][:, 0])
        rows = Fits(
            index, calls=calls, reason=reason, mu=_FIRST_MU * ones, growth=2 * ones, v=x, **found
        )
        return self._aim(rows.ended(~(rows.f + rows.grad_norm).isfinite(), Reason.NOT_FINITE))

    def step(self, rows: Fits) -> Fits:
        new = self._evaluate(rows.index, self.problem.project(rows.index, rows.x + rows.v))
        f, s = new["f"], (new["x"] - rows.x).to(self._dtype)
        slopes = rows.g * s
        promised = -slopes.sum(1) - dot(s, algebra.times(rows.gram, s))
        # An entry that has led the step, and whose column has vanished, is on a plateau.
        leads = slopes < PLATEAU * slopes.sum(1, keepdim=True)
        stranded = (leads & (new["D"] < VANISHED * rows.D)).any(1) & (f > new["noise"])
        lower = (f < rows.f) & new["grad_norm"].isfinite() & ~stranded

        quality = ((rows.f - f) / promised).clamp_(0, 1)  # Nielsen's rule.
        change = (1 - (2 * quality - 1) ** 3).clamp_(min=_FASTEST).where(lower, rows.growth)
        new["D"] = new["D"].maximum(rows.D * _MEMORY)
        rows = rows.but(
            calls=rows.calls + 1,
            mu=(rows.mu * change).clamp_(min=self._least),
            growth=(2 * rows.growth).masked_fill_(lower, 2),
            **{name: pick(lower, value, getattr(rows, name)) for name, value in new.items()},
        )
        lost = ~lower & (promised.abs() <= rows.noise / MARGIN) & (rows.mu > 1)
        return self._aim(rows).ended(lost | rows.mu.isinf(), Reason.NO_STEP)

    def write(self, rows: Fits, report: BatchReport) -> None:
        super().write(rows, report)
        assert report.stderr is not None
        report.stderr[rows.index] = self._standard_errors(rows).to(rows.x)

    def _evaluate(self, index: Tensor, x: Tensor) -> dict[str, Tensor]:
        """The fields of `Fits` that belong to a point."""
        leaf, output = self.problem.call(index, x)
        r, J = output.detach().to(x), self._jacobian(leaf, output).to(x)  # Jᵀ, in fact.
        squares = self.problem.squares(r)
        f = self._robust.costs(squares).sum(1)
        if (weights := self._robust.weights(squares)) is not None:
            weights = weights.repeat_interleave(r.shape[1] // squares.shape[1], 1)
            r, J = r * weights, J * weights[:, None]
        wide = J.to(self._dtype)
        g, gram = 2 * algebra.times(wide.mT, r.to(self._dtype)).to(x), wide @ wide.mT
        grad_norm = algebra.norm(masked(g, self.problem.free(index, x, g)))
        # Rounding the unknowns moves each residual by this much. One that is 0 has not been moved.
        size = r.abs()
        moves = algebra.times(J.abs_(), x.abs() * self.eps).fmin(size)
        noise = ULPS * (self.eps * f + algebra.norm(size * moves) + dot(moves, moves))
        D, squares = diagonal(gram.nan_to_num_(0.0, 0.0, 0.0)).sqrt(), dot(r, r)
        point = {"x": x, "f": f, "g": g, "grad_norm": grad_norm}
        return point | {"gram": gram, "squares": squares, "noise": noise, "D": D}

    def _jacobian(self, leaf: Tensor, output: Tensor) -> Tensor:
        """One pass serves a column, or a residual, of all rows."""
        if self._by_columns:
            u = torch.ones_like(output).requires_grad_()
            with torch.enable_grad():  # uᵀJ is linear in u.
                output, leaf = pull_back(output, leaf, u, create_graph=True), u
        units = torch.eye(output.shape[1], dtype=output.dtype, device="cpu").to(output.device)
        passes = [pull_back(output, leaf, e.expand_as(output), retain_graph=True) for e in units]
        return torch.stack(passes, 1 if self._by_columns else 2)

    def _aim(self, rows: Fits) -> Fits:
        """Choose the next step, and end the rows whose undamped step would gain nothing."""
        free = self.problem.free(rows.index, rows.x, rows.g)
        v, fall = self._solution(rows.gram, rows.g, masked(reciprocal(rows.D), free), rows.mu)
        rows = rows.but(v=v.to(rows.x))
        if not len(near := (fall <= rows.noise).nonzero()[:, 0]):
            return rows
        gram, least = rows.gram[near], torch.full_like(fall[near], self._least)
        scale = masked(reciprocal(diagonal(gram).sqrt()), None if free is None else free[near])
        # A column that is too long or too short for its square shows nothing.
        unseen = ((diagonal(gram) == 0) & (masked(rows.g, free)[near] != 0)).any(1)
        _, undamped = self._solution(gram, rows.g[near], scale, least)
        fall[near] = undamped.masked_fill_(unseen, math.inf)
        return rows.ended(fall <= rows.noise, self.at_the_answer)

    @staticmethod
    def _solution(gram: Tensor, g: Tensor, scale: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and at least half the fall that it promises."""
        roots, exists = algebra.factor(gram * outer(scale, scale), mu)
        v = (algebra.solve(roots, g * scale / -2) * scale).nan_to_num_(0.0, 0.0, 0.0)
        return v * exists[:, None], (dot(g, v) / -2).where(exists, math.inf)

    def _standard_errors(self, rows: Fits) -> Tensor:
        """The variance of an undetermined entry comes mostly from the least damping."""
        box, lengths = self.problem.box(rows.index), diagonal(rows.gram).sqrt()
        inside = box and (rows.x > box[0]) & (rows.x < box[1])
        scale, least = masked(reciprocal(lengths), inside), torch.full_like(rows.mu, self._least)
        inverse = algebra.inverse(algebra.factor(rows.gram * outer(scale, scale), least)[0])
        variance = diagonal(inverse)
        undetermined = self._least * dot(inverse, inverse) > variance / MARGIN
        spare = self._residuals - (1 - self._least * variance).sum(1).round()
        if not self._absolute_sigma:
            variance = variance * (rows.squares / spare).where(spare > 0, math.nan)[:, None]
        errors = (variance.sqrt() * scale).masked_fill_(undetermined, math.inf)
        known = rows.f.isfinite()[:, None]
        return errors.where(known if inside is None else known & inside, math.nan)
