"""Newton's method with a dense Hessian, and Levenberg-Marquardt damping (Ma, (4) and (9))."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.optim.groups import Params, params_of
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import NON_NEGATIVE, SEED, Rules
from ..core.record import Record
from ..core.run import Method, Run
from ..search.backtracking import Backtracking
from ..search.hessian import Hessian
from ..search.second_order import SecondOrder
from .hessian_method import NewtonSteps

MAX_DIMENSION = 4096
"""The most parameters for a dense Hessian: 128 MB a copy, and some seconds to factorise."""


class Newton(FullBatchOptimizer):
    """x⁺ = x − (∇²f(x) + λI)⁻¹∇f(x), at one Hessian product per parameter and iteration.

    The source assumes strong convexity. To descend on any loss, negative eigenvalues are replaced
    by their magnitudes and the step backtracks. Neither happens near a strict minimum.

    Args:
        damping: λ.
        seed: Picks the random start of the search for negative curvature at a stationary point.

    Example:
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = Newton([x], tol=1e-3)
        >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
        'CONVERGED'
    """

    _RULES: ClassVar[Rules] = {"damping": NON_NEGATIVE, "seed": SEED}

    def __init__(
        self, params: Params, *, damping: float = 0.0, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(params, damping=damping, seed=seed, **options)
        trained = (p for p in params_of(self.param_groups) if p.requires_grad)
        _check_size(sum(p.numel() * (1 + p.is_complex()) for p in trained))

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        _check_size(run.space.dimension)
        return SecondOrder(DenseNewton(options["damping"]), seed=options["seed"])


def _check_size(dimension: int) -> None:
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"Newton forms the dense Hessian, so its limit is {MAX_DIMENSION} parameters, and "
            f"there are {dimension}. NewtonCG, TrustRegion and CubicNewton are matrix-free."
        )


@dataclass(eq=False)
class DenseHessian(Record):
    """The Hessian, a row at a time."""

    hessian: Hessian
    axes: Tensor
    rows: Tensor
    filled: int = 0

    def solve(self, run: Run, damping: float) -> Tensor:
        """Newton's step, with each eigenvalue made positive."""
        space, point = run.space, self.hessian.point
        # An axis has a single 1, or none on the ranks that do not hold its entry.
        own, columns = self.axes.max(1) if self.axes.shape[1] else (self.rows[0] * 0, None)

        def entries(vector: Tensor) -> Tensor:
            return space.ranks.total(own if columns is None else vector[columns] * own)

        while self.filled < len(self.axes):
            product = self.hessian.times(run, self.axes[self.filled])
            self.rows[self.filled] = entries(product)
            self.filled += 1
        H, g = self.rows.cpu().double(), entries(point.g).cpu().double()
        H = (H + H.T).div_(2)
        H.diagonal().add_(damping)
        lower, failed = torch.linalg.cholesky_ex(H)
        if not failed and lower.diagonal().min() ** 2 > run.rounding.eps**0.5 * H.diagonal().max():
            return space.combine(self.axes, -torch.cholesky_solve(g[:, None], lower)[:, 0])
        values, vectors = torch.linalg.eigh(H)
        values = values.abs()
        # A flat direction gets a long step, not an infinite one.
        flat = run.rounding.eps * values.max().item() or point.grad_norm / max(point.norm, 1.0)
        slopes = g @ vectors
        return space.combine(self.axes, -vectors @ (slopes / values.clamp(min=flat)))


@dataclass(eq=False)
class DenseNewton(NewtonSteps):
    damping: float
    dense: DenseHessian | None = None

    def iterate(self, run: Run) -> None:
        if self.search is None:
            if self.dense is None:
                axes = run.space.axes(run.reached)
                self.dense = DenseHessian(Hessian(run.best), axes, axes.new_zeros(2 * [len(axes)]))
            self.direction = self.dense.solve(run, self.damping)
            self.dense, self.search = None, Backtracking.newton()
        self._backtrack(run)

    def resumed(self, run: Run) -> Method:
        return DenseNewton(self.damping, plain_step=self.plain_step)
