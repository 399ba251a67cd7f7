"""Levenberg-Marquardt steps for rows. Each fresh Jacobian is a check of the ending too."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.formulas import MARGIN, ULPS, VANISHED, allowance, leads
from ..core.vectors.box import Box
from ..core.vectors.kernels import has_float64
from ..gauss_newton.robust import Robust
from ..gauss_newton.spectrum import Spectrum
from . import algebra
from .algebra import diagonal, dot, masked, outer, pick, reciprocal
from .pool import SUSPECT, Rows, Solver
from .problem import RowProblem, pull_back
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
        lost: Whether the steps have become too short to gain anything.
    """

    gram: Tensor
    squares: Tensor
    noise: Tensor
    D: Tensor
    mu: Tensor
    growth: Tensor
    v: Tensor
    lost: Tensor


class RowMarquardt(Solver[Fits]):
    """A row whose steps fail for good ends as `NO_STEP`, for another method to look at."""

    def __init__(
        self,
        problem: RowProblem,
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
        self._accuracy = max(torch.finfo(self._dtype).eps, MARGIN * self.eps**2)  # That of JᵀJ.
        self._least = MARGIN * start.shape[1] * self._accuracy

    def begin(self, index: Tensor, x: Tensor, calls: Tensor) -> Fits:
        found = self._evaluate(index, x)
        reason, ones = torch.zeros_like(calls, dtype=torch.int8), torch.ones_like(found["D"][:, 0])
        found |= {"mu": _FIRST_MU * ones, "growth": 2 * ones, "v": x, "lost": ones < 0}
        rows = Fits(index, calls=calls, reason=reason, **found)
        return self._aim(rows.ended(~(rows.f + rows.grad_norm).isfinite(), Reason.NOT_FINITE))

    def step(self, rows: Fits) -> Fits:
        box, running = self.problem.box(rows.index), rows.reason == 0
        new = self._evaluate(rows.index, box.project(rows.x + rows.v))
        f, s = new["f"], (new["x"] - rows.x).to(self._dtype)
        slopes = rows.g * s
        promised = -slopes.sum(1) - dot(s, algebra.times(rows.gram, s))
        # An entry that has led the step, and whose column has vanished, is on a plateau.
        gone = leads(slopes, slopes.sum(1, keepdim=True)) & (new["D"] < VANISHED * rows.D)
        stranded = gone.any(1) & (f > new["noise"])
        lower = running & (f < rows.f) & new["grad_norm"].isfinite() & ~stranded

        quality = ((rows.f - f) / promised).clamp_(0, 1)  # Nielsen's rule.
        change = (1 - (2 * quality - 1) ** 3).clamp_(min=_FASTEST).where(lower, rows.growth)
        new["D"] = new["D"].maximum(rows.D * _MEMORY)
        rows = rows.but(
            calls=rows.calls + running,
            mu=(rows.mu * change).clamp_(min=self._least).where(running, rows.mu),
            growth=(rows.growth * (1 + running)).masked_fill_(lower, 2),
            **{name: pick(lower, value, getattr(rows, name)) for name, value in new.items()},
        )
        lost = ~lower & (promised.abs() <= rows.noise / MARGIN) & (rows.mu > 1) | rows.mu.isinf()
        return self._aim(rows.but(lost=lost.where(running, rows.lost)))

    def check(self, rows: Fits, max_evals: int) -> Fits:
        """A row ends if the undamped step would gain nothing."""
        free, squares = (
            self.problem.box(rows.index).standing(rows.x, rows.g)[0],
            diagonal(rows.gram),
        )
        scale, least = (
            masked(reciprocal(squares.sqrt()), free),
            torch.full_like(rows.mu, self._least),
        )
        # A column that is too long or too short for its square shows nothing.
        unseen = ((squares == 0) & (masked(rows.g, free) != 0)).any(1)
        is_done = (self._solution(rows.gram, rows.g, scale, least)[1] <= rows.noise) & ~unseen
        rows = rows.but(reason=rows.reason * 0).ended(is_done, self.at_the_answer)
        return rows.ended(rows.lost, Reason.NO_STEP)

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
        grad_norm = algebra.norm(masked(g, self.problem.box(index).standing(x, g)[0]))
        # Rounding the unknowns moves each residual by this much. One that is 0 has not been moved.
        size = r.abs()
        moves = algebra.times(J.abs_(), x.abs() * self.eps).fmin(size)
        noise = allowance(self.eps, f, ULPS * (algebra.norm(size * moves) + dot(moves, moves)))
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
        """Choose the next step, and stop the rows for which it promises nothing."""
        free, _ = self.problem.box(rows.index).standing(rows.x, rows.g.clone())
        v, fall = self._solution(rows.gram, rows.g, masked(reciprocal(rows.D), free), rows.mu)
        return rows.but(v=v.to(rows.x)).ended((fall <= rows.noise) | rows.lost, SUSPECT)

    @staticmethod
    def _solution(gram: Tensor, g: Tensor, scale: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and at least half the fall that it promises."""
        roots, exists = algebra.factor(gram * outer(scale, scale), mu)
        v = (algebra.solve(roots, g * scale / -2) * scale).nan_to_num_(0.0, 0.0, 0.0)
        return v * exists[:, None], (dot(g, v) / -2).where(exists, math.inf)

    def _standard_errors(self, rows: Fits) -> Tensor:
        box, known = self.problem.box(rows.index), rows.f.isfinite()[:, None].expand_as(rows.x)
        if isinstance(box, Box):
            known = known & (rows.x > box.lower) & (rows.x < box.upper)
        spectrum = Spectrum.of(rows.gram, self._accuracy, known)
        scatter = spectrum.scatter(rows.squares, self._residuals)
        unit = torch.ones_like(scatter) if self._absolute_sigma else scatter
        return diagonal(spectrum.covariance(unit)).sqrt()
