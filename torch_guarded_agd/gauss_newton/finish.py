"""Ending a small fit by its Jacobian, which knows more than a check's differences could.

If the undamped step would gain no more than rounding, one call confirms that J is the residuals'
true slope. Two more confirm that any direction which J lacks is redundant, and no saddle or
plateau. Every other case is left to the monitor.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.formulas import MARGIN, ULPS, allowance
from ..core.run import Run
from ..core.stopping.blame import blamed
from ..core.stopping.endings import negligible_fall
from .residuals import Residuals
from .systems import Orthogonal, System, scaled_svd

_AGREEMENT = 0.01
"""The share by which the residuals' change may differ from what J predicts."""

_FAR = (0.5, 0.97)
"""Redundant entries are tried these shares of the way to 0, where a plateau's edge is likely."""


def rounding_of_a_fit(eps: float, f: Tensor | float, sizes: Tensor, moves: Tensor) -> Tensor:
    """A fall that rounding explains. Leading axes are those of a batch's rows.

    Rounding the unknowns `moves` each residual. One whose size is 0 has not been moved.
    """
    moves = moves.fmin(sizes)
    largest = sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)
    crossed = (sizes / largest * moves).square().sum(-1).sqrt() * largest[..., 0]
    return allowance(eps, f, ULPS * (crossed + moves.square().sum(-1)))


class Finish:
    """What the Jacobian at the best point says about ending the run.

    Attributes:
        left: What the undamped step would gain, in rounding errors. Infinite if J cannot tell.
        is_regular: Whether the residuals feel every mix of the free entries.
    """

    def __init__(self, run: Run, system: System) -> None:
        self.left, self.is_regular, best, eps = math.inf, False, run.best, run.rounding.fine_eps
        if not isinstance(system, Orthogonal) or run.tol is not None or run.space.ranks.size > 1:
            return
        self._run, self._jacobian, take = run, system.jacobian, system.workspace.take
        moves = torch.cat([tile.abs() @ take(best.x).abs() for _, tile in self._jacobian.tiles()])
        sizes = self._jacobian.residuals.abs()
        # A gross outlier is only a constant in a robust loss. The gradient can see beneath it.
        pulls = sizes if self._jacobian.weights is None else sizes * self._jacobian.weights
        f = best.f if pulls is sizes else min(best.f, MARGIN**2 * pulls.square().sum().item())
        self._noise = rounding_of_a_fit(eps, f, sizes, eps * moves).item()
        self._noise += run.rounding.floor(best)
        self._x, g = best.x.cpu().double(), best.g.cpu().double()
        # An entry that is lost in rounding at its own size has run off, or is on a plateau.
        is_large = self._x.abs() > run.rounding.start_norm * eps**0.5
        effects = system.column_squares().cpu() * self._x.square()
        is_lost = is_large & (effects <= self._noise)
        self._free = torch.ones_like(is_lost) if best.free is None else best.free.cpu() | (g == 0)
        (lengths, _, values, vectors), counts = system.svd, self._free & ~is_lost
        if (missing := len(g) - len(system.reduced)) or not counts.all():
            padded = torch.nn.functional.pad(system.reduced, (0, 0, 0, missing))
            lengths, _, values, vectors = scaled_svd(padded * counts)
        is_seen, self._lengths = values > MARGIN * eps * values[0], lengths.where(lengths > 0, 1)
        self._seen, self.is_regular = vectors[is_seen], bool(is_seen.sum() == self._free.sum())
        fall = (self._seen @ (g / self._lengths) / values[is_seen]).square().sum().item() / 4
        self.left = fall / self._noise if self._noise and is_seen.any() else math.inf

    def evidence(self) -> str:
        """The run's last message; empty if the calls do not confirm J."""
        run, x, seen = self._run, self._x, self._seen
        random = run.space.gaussian(0, 0, run.reached).cpu().double() * self._free
        flat = []
        if not self.is_regular:
            inward = -x.where(x != 0, 1) * self._lengths * (1 - random.abs().tanh() / MARGIN)
            level = (inward - (seen @ inward) @ seen) / self._lengths * self._free
            if not all(self._is_level(share * level) for share in _FAR):
                return ""
            is_idle = self._free & (seen.square().sum(0) < 1 - _AGREEMENT)
            flat = [blamed(run, is_idle.to(run.best.x.dtype).to(run.best.x.device), partly=True)]
        change = max((self._lengths * x * seen.square().sum(0)).norm().item(), run.best.f**0.5)
        step = (seen @ random) @ seen / self._lengths * change * run.rounding.eps**0.5
        error, predicted = self._error(step)
        return negligible_fall(run, flat) if error < _AGREEMENT * predicted else ""

    def _is_level(self, step: Tensor) -> bool:
        return sum(self._error(step)) ** 2 <= self._noise

    def _error(self, step: Tensor) -> tuple[float, float]:
        """How far the residuals after `step` are from what J predicts, and the size of that."""
        run, jacobian = self._run, self._jacobian
        end = run.oracle.evaluate(run.best.x + step.to(run.best.x.dtype).to(run.best.x.device))
        if not isinstance(residuals := end.ok and run.oracle.traced(end), Residuals):
            return math.inf, 0.0
        predicted = jacobian.times(jacobian.workspace.take(end.x - run.best.x))
        error = jacobian.arrange(residuals) - jacobian.residuals - predicted
        return error.norm().item(), predicted.norm().item()
