"""`minimize_batch` and `least_squares_batch`."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..core.optim.bounds import Bound
from ..core.options import FLAG
from ..gauss_newton.robust import Robust
from ..implicit.options import with_graph
from .batch import BatchCall, BatchOptions
from .goals import LeastSquares, LowestLoss
from .implicit import attacher
from .problem import Function
from .report import BatchReport

_MAX_EVALS = 2000


def minimize_batch(
    fun: Function,
    start: Tensor,
    args: Any = (),
    *,
    lower: Bound = None,
    upper: Bound = None,
    tol: float | None = None,
    max_evals: int = _MAX_EVALS,
    max_time: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    likelihood: bool = False,
    compile: bool = False,
    differentiable: bool = False,
) -> BatchReport:
    """Minimise many independent problems at once, each by its own BFGS.

    No row can spoil another, and with no constraints none ends above its start. If an exception or
    Ctrl-C ends the call, the rows' progress is in the exception's `batch_report`.

    Args:
        fun: `fun(x, *args)` gets some of the rows, and returns a loss for each. It may wrap
            that in `Constrained`, whose rows then take the steps of docs/constraints.md.
        start: A float32 or float64 tensor with a row for each problem, of up to 1,000
            unknowns in any shape. It is not changed.
        args: Tensors with a row for each problem. `fun` gets the rows that belong to its `x`.
        lower, upper: Bounds: a number, or a tensor or list that broadcasts to `start`.
        tol: A row converges when its gradient's norm is at most this. With None, it runs until
            its loss cannot fall by more than rounding.
        max_evals: The most evaluations of one row.
        max_time: Stop after this many seconds.
        chunk_size: The most rows that run at a time. The default suits the device.
        progress: Whether to draw a bar. None draws one on a terminal or in a notebook.
        likelihood: The loss is a negative log-likelihood, summed over a row's data. The report then
            has `stderr` and `covariance`, from the inverse of each Hessian.
        compile: Run `fun`, its derivatives and the steps as compiled code. That takes about half a
            minute once, and skips the side effects of `fun`. See docs/compiling.md.
        differentiable: `report.x` carries gradients to `args`, the bounds, and every other tensor
            that `fun` uses. See docs/differentiating.md.

    Example:
        >>> import torch
        >>> centres = torch.tensor([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
        >>> fun = lambda x, centre: (x - centre).cosh().sum(1)
        >>> report = minimize_batch(fun, torch.zeros(3, 2), (centres,))
        >>> report.x.round(decimals=2).tolist()
        [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
    """
    options = BatchOptions(tol, max_evals, max_time, chunk_size, progress, compile).checked()
    goal = LowestLoss(has_errors=FLAG.check("likelihood", likelihood))
    attach = attacher(differentiable, args=args, lower=lower, upper=upper)
    return BatchCall(fun, start, args, lower, upper, options, attach).solve(goal)


def least_squares_batch(
    fun: Function,
    start: Tensor,
    args: Any = (),
    *,
    lower: Bound = None,
    upper: Bound = None,
    robust: str | None = None,
    robust_scale: float = 1.0,
    absolute_sigma: bool = False,
    tol: float | None = None,
    max_evals: int = _MAX_EVALS,
    max_time: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    compile: bool = False,
    differentiable: bool = False,
) -> BatchReport:
    """Fit many independent problems at once by Levenberg-Marquardt, with standard errors.

    A row's loss is the sum of its squared residuals, with no ½.

    Args:
        fun: `fun(x, *args)` gets some of the rows, and returns the residuals of each: real or
            complex, in any shape after the first axis. It may wrap them in `Constrained`.
        robust, robust_scale: As for `GuardedGaussNewton`.
        absolute_sigma: As for `covariance`.
        start, args, lower, upper, tol, max_evals, max_time, chunk_size, progress, compile: As for
            `minimize_batch`.
        differentiable: As there. A `robust_scale` that is a tensor gets a gradient too.

    Example:
        >>> import torch
        >>> t = torch.linspace(0, 2, 9)
        >>> signals = (-t / torch.tensor([[0.5], [3.0]])).exp()
        >>> fun = lambda x, signal: (-t / x).exp() - signal
        >>> report = least_squares_batch(fun, torch.ones(2, 1), (signals,))
        >>> report.x.round(decimals=3).tolist()
        [[0.5], [3.0]]
    """
    options = BatchOptions(tol, max_evals, max_time, chunk_size, progress, compile).checked()
    cost = Robust.checked(robust, robust_scale)
    FLAG.check("absolute_sigma", absolute_sigma)
    attach = attacher(
        differentiable, args=args, lower=lower, upper=upper, robust_scale=robust_scale
    )
    goal = LeastSquares(cost, with_graph(robust_scale, cost.scale), absolute_sigma)
    return BatchCall(fun, start, args, lower, upper, options, attach).solve(goal)
