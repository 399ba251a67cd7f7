"""`GuardedQuasiNewton`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import DEFAULT_RETRY_ON, FLAG, RetryOn, Rules, at_least
from ..core.run import Method, Run
from ..core.vectors.ranks import GroupOption
from ..guarded.guard import Guard
from ..guarded.ledger import Ledger
from ..search.second_order import SecondOrder
from .metric import Metric
from .steps import SelfScaledBFGS

_BASIS_ALLOWANCE = 170
"""Vectors' worth of memory for Q and M. With the points in use and a compression's scratch space,
that stays below the 200 of torch's L-BFGS at history 100."""

_TAPER, _FEWEST = 1200, 20
"""Passes over Q come to dominate as d grows, so it holds at most this over d^(1/4) vectors (120 at
ten thousand parameters, 38 at a million), down to this many."""


class GuardedQuasiNewton(FullBatchOptimizer):
    """Self-scaled quasi-Newton steps under the guard of Carmon et al.: the fewest closure calls.

    Each iteration searches along −H∇f, then scales H and applies the BFGS update. H is kept in the
    span of the gradients seen. Whenever these steps lower the loss more slowly than the paper's
    Theorem 1 promises, a round of its Algorithm 3 takes over.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        history_size: Stored vectors, of which L-BFGS needs two per unit of its own history. The
            default is at most 170, and shrinks to 20 as the model grows.
        second_order: At a stationary point, look for negative curvature and go on along it.
        tol, max_iter, lr, retry_on, process_group: See `FullBatchOptimizer`.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.tensor([-1.2, 1.0], requires_grad=True)
        >>> rosenbrock = lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> minimize(GuardedQuasiNewton([x]), rosenbrock).status.name
        'CONVERGED'

    Reference:
        Carmon, Duchi, Hinder and Sidford, "Convex Until Proven Guilty", ICML 2017, for the guard.
    """

    _RULES: ClassVar[Rules] = {"history_size": at_least(2).or_none(), "second_order": FLAG}

    def __init__(
        self,
        params: Params,
        *,
        history_size: int | None = None,
        second_order: bool = False,
        tol: float | None = None,
        max_iter: int = 20,
        lr: float | None = None,
        retry_on: RetryOn = DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
        **others: Any,
    ) -> None:
        super().__init__(
            params,
            history_size=history_size,
            second_order=second_order,
            tol=tol,
            max_iter=max_iter,
            lr=lr,
            retry_on=retry_on,
            process_group=process_group,
            **others,
        )

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        space = run.space
        size = options["history_size"] or default_history(space.dimension, space.dtype.itemsize)
        metric = Metric.scalar(space, min(size, space.dimension), run.first_step(options["lr"]))
        guard = Guard(SelfScaledBFGS(metric), Ledger.start(run), "regenerate")
        return SecondOrder(guard) if options["second_order"] else guard


def default_history(dimension: int, itemsize: int) -> int:
    """The most vectors m for which Q, and M with its 8m² bytes, fit the allowance."""
    row = dimension * itemsize / 8
    fits = int((math.sqrt(row * row + 4 * _BASIS_ALLOWANCE * row) - row) / 2)
    return min(fits, max(round(_TAPER / dimension**0.25), _FEWEST))
