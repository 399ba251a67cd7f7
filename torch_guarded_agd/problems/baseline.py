"""The optimizer that the examples and benchmarks compare with."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor


def torch_lbfgs(params: Iterable[Tensor], calls: int, history: int = 100) -> torch.optim.LBFGS:
    """torch's L-BFGS at its best. One `step` goes on for about `calls` closure calls."""
    return torch.optim.LBFGS(
        params,
        max_iter=calls,
        max_eval=calls,
        history_size=history,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )
