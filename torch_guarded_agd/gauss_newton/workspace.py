"""Where the large matrices live, and how much memory they may take."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.vectors.capacity import card_memory
from ..core.vectors.kernels import has_float64
from ..core.vectors.ranks import Ranks
from .prices import Prices, prices_on

BUDGET = 2**30
"""The default `max_memory` on a CPU. It allows a matrix of about 5,800 rows."""

_SHARE = 0.25
"""The default on a GPU, as a share of its memory. The graph and its reading need room beside it."""


@dataclass(frozen=True)
class Workspace:
    """Matrices are float64 whatever the model is, since JᵀJ has half the digits of J.

    A quarter of the `budget` each is for the square matrix, its factor, J, and scratch space.
    """

    device: torch.device
    budget: float
    ranks: Ranks

    @classmethod
    def near(cls, device: torch.device, budget: float | None, ranks: Ranks) -> Workspace:
        """On `device`, or on the host if that has no float64.

        With a `budget` of None, all ranks take the smallest of their defaults.
        """
        own = device if has_float64(device) else torch.device("cpu")
        if budget is None:
            memory = card_memory(own)
            budget = -int(ranks.highest([-(_SHARE * memory if memory else BUDGET)], device)[0])
        return cls(own, budget, ranks)

    @property
    def prices(self) -> Prices:
        """What work costs on this device."""
        return prices_on(self.device)

    def holds(self, entries: float) -> bool:
        """Whether a matrix fits into its quarter."""
        return 8 * entries <= self.budget / 4

    def take(self, tensor: Tensor) -> Tensor:
        """`tensor` in float64, on this device."""
        return tensor.to(self.device).double()

    def empty(self, *shape: int) -> Tensor:
        """A new float64 tensor on this device."""
        return torch.empty(shape, dtype=torch.float64, device=self.device)

    def mean(self, own: Tensor) -> Tensor:
        """The mean over the ranks. The loss is such a mean too."""
        return self.ranks.total(own)

    def counts(self, own: float) -> list[int]:
        """The number that each rank has passed, rounded."""
        if self.ranks.size == 1:
            return [round(own)]
        numbers = self.empty(self.ranks.size).zero_()
        numbers[self.ranks.rank] = own * self.ranks.size
        return [round(number) for number in self.mean(numbers).tolist()]

    def stacked(self, rows: Tensor) -> Tensor:
        """All ranks' rows, scaled so that their sum of squares is the mean over the ranks."""
        if self.ranks.size == 1:
            return rows
        counts = self.counts(len(rows))
        whole = rows.new_zeros((sum(counts), *rows.shape[1:]))
        whole.split(counts)[self.ranks.rank].copy_(rows).mul_(self.ranks.size**0.5)
        return self.mean(whole)
